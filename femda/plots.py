"""Plots for papers, as Matplotlib figures. They need no display. All calls are collective."""

from collections.abc import Mapping
from typing import Any

from dolfinx import fem

from .estimators.estimate import Estimate, single_frame
from .estimators.pbdw import PBDW
from .report import charts
from .report.charts import errors
from .report.painter import Painter
from .report.sections import readings_of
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
    """Draw states: as curves in 1-D, maps in 2-D, and slices in 3-D.

    Args:
        states: One Function, or several by title, which share a colour scale.
        sensors: Their places are marked.
        std: The last state's standard deviation.
        units: The name and unit of each part of the space, as in `model.fields`.
        length_unit: Of the axes.

    Examples:
        >>> femda.plots.fields(estimate.field(), sensors, std=estimate.std()).savefig("field.png")
    """
    titled = {"estimate": states} if isinstance(states, fem.Function) else states
    painter = Painter(next(iter(titled.values())).function_space, sensors, units, length_unit)
    panels = [painter.panel(title, state) for title, state in titled.items()]
    return painter.draw(panels if std is None else [*panels, painter.deviation(std)])


def readings(estimate: Estimate, k: int = 0) -> Any:
    """Draw one frame's readings against their predictions, and its leave-one-out residuals.

    Args:
        estimate: What an estimator returned.
        k: The frame.

    Examples:
        >>> femda.plots.readings(estimate).savefig("readings.png")
    """
    return charts.agreement(*readings_of(single_frame(estimate, k)))


def modes(estimator: PBDW) -> Any:
    """Draw POD's error, and the inf-sup constant β, against the count of modes.

    Args:
        estimator: Gives the background and the sensors.

    Examples:
        >>> femda.plots.modes(model.estimator()).savefig("modes.png")
    """
    return charts.decay(
        {"snapshots": estimator.background.spectrum}, len(estimator.background), estimator.internal.betas()
    )
