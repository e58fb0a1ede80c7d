"""The report's plots, as Matplotlib figures. They need no display. All calls are collective."""

from collections.abc import Mapping
from typing import Any

from dolfinx import fem

from .estimators.estimate import Estimate
from .estimators.pbdw import PBDW
from .report import charts
from .report.charts import errors
from .report.outputs import agreement_of
from .report.painter import Painter
from .sensors import Sensors

__all__ = ["errors", "fields", "modes", "readings"]


def fields(
    states: fem.Function | Mapping[str, fem.Function],
    sensors: Sensors | None = None,
    *,
    std: fem.Function | None = None,
    units: Mapping[str, str] | None = None,
    length_unit: str = "",
) -> Any:
    """A state, or several by title on one colour scale: curves in 1-D, maps in 2-D, slices in 3-D.

    `std` is the last state's standard deviation, and `units` gives each part's name and unit.
    """
    titled = {"estimate": states} if isinstance(states, fem.Function) else states
    painter = Painter(next(iter(titled.values())).function_space, sensors, units, length_unit)
    panels = [painter.panel(title, state) for title, state in titled.items()]
    return painter.draw(panels if std is None else [*panels, painter.deviation(std)])


def readings(estimate: Estimate, k: int = 0) -> Any:
    """Frame k's readings against their predictions, and its leave-one-out residuals."""
    return charts.agreement(*agreement_of(estimate._only(estimate._frame(k))))


def modes(estimator: PBDW) -> Any:
    """POD's decay, and β, against the count of modes."""
    return charts.decay({"snapshots": estimator.background.spectrum}, len(estimator.background), estimator._betas())
