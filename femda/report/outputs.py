"""The pictures that `run` and `estimate` leave in their folder. All calls are collective."""

from pathlib import Path

from .. import spaces
from ..parallel import on_root
from ..workflow.estimation import Estimation
from ..workflow.study import Study
from . import charts
from .fields import Painter, Panel
from .style import METHODS


def of_estimation(estimation: Estimation, folder: Path) -> None:
    model, frame = estimation.model, estimation.shown
    painter = Painter(model.space, estimation.data.sensors, model.fields, model.length_unit)
    panels = [painter.panel("estimate", frame.estimate.field())]
    if estimation.has_error_bars:
        panels.append(painter.panel("standard deviation", frame.estimate.std(), "deviation"))
    on_root(spaces.comm_of(model.space), lambda: painter.draw(panels).savefig(folder / "estimate.png"))


def of_study(study: Study, folder: Path) -> None:
    model = study.model
    painter = Painter(model.space, model.sensors, model.fields, model.length_unit)
    truth, *found = (painter.panel(METHODS.get(label, label), state) for label, state in study.examples().items())
    misses = [
        Panel(f"error of {panel.title}", [a - b for a, b in zip(panel.images, truth.images, strict=True)], "error")
        for panel in found
    ]
    on_root(
        spaces.comm_of(model.space), lambda: painter.draw([truth, *found, *misses]).savefig(folder / "estimate.png")
    )
    on_root(spaces.comm_of(model.space), lambda: charts.sweeps(study.sweeps).savefig(folder / "studies.png"))
    on_root(
        spaces.comm_of(model.space),
        lambda: charts.decay(study.spectra, len(model.background), study.betas).savefig(folder / "decay.png"),
    )
