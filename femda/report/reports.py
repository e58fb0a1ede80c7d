"""The two reports: on a table of readings, and on a trial with simulated ones. All calls are collective."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..algebra import spaces
from ..estimators.model import Model
from ..runtime.journal import Journal
from ..runtime.parallel import on_root
from ..sensors import Sensors
from ..workflow.reconstruction import Reconstruction
from ..workflow.study import Study
from . import figures, sections
from .curves import Curves
from .layers import Source
from .page import Page
from .painter import Painter, Panel
from .style import METHODS, save_cropped


def lead_of(job: Reconstruction) -> str:
    lead = (
        f"The field was reconstructed by {METHODS.get(job.method, job.method)} from {len(job.data.sensors):,} sensors."
    )
    lead += " The file frames.csv has the figures of all frames." * (job.diagnostics.frames > 1)
    if job.passes.way in ("filter", "smoother"):
        source = "the readings up to it" if job.passes.way == "filter" else "the whole series"
        lead += f" Each frame is estimated from {source}."
    return lead


def _beside(model: Model, words: str, group: str, scale: str) -> Source:
    return Source(model.space, {words.format(name): unit for name, unit in model.fields.items()}, group, scale)


def of_reconstruction(job: Reconstruction, summary: Mapping[str, Any], kept: Journal, folder: Path) -> None:
    model, frame, check, is_series = job.model, job.shown, job.check, job.digest.count > 1
    fields, errors = job.compare()
    others = {method: _beside(model, f"{{}} by {METHODS[method]}", "each method", "state") for method in fields}
    view = sections.FieldView(model, job.findings, summary, is_series, others)
    view.add(frame, {method: (field, None) for method, field in fields.items()})
    series = Curves(job.digest) if is_series else None
    if is_series:
        view.add_series(job.digest)
    groups = [sections.fitted_sensors(model, frame.estimate)]
    groups += [sections.held_out_sensors(check, frame.held_out)] if check and frame.held_out else []
    betas = {} if job.has_solver else frame.estimate.internal.pipeline.betas()
    painter = _painter(model, job.data.sensors)
    panels = [painter.panel("estimate", frame.field), *([] if frame.std is None else [painter.deviation(frame.std)])]

    def write() -> None:
        page = sections.opening(model, lead_of(job), summary["verdict"], kept.warnings)
        sections.on_readings(page, view, groups, summary, series, job.passes.run.bias, job.passes.when)
        if len(groups) > 1:
            sections.add_held_out(page, groups[1], summary)
        if not job.has_solver:
            charts = figures.decay({"snapshots": model.background.spectrum}, len(model.background), betas)
            measure = "held-out error" if check else "leave-one-out error"
            sections.add_modes(page, charts + figures.errors({"modes": errors}, measure))
        sections.closing(page, model, kept, summary)
        _write(page, painter.draw(panels), folder)

    on_root(spaces.comm_of(model.space), write)


def of_study(study: Study, summary: Mapping[str, Any], kept: Journal, folder: Path) -> None:
    model, (frame, findings, found), states = study.model, study.shown, dict(study.examples)
    truth = states.pop("truth")
    others, fields = {"truth": _beside(model, "true {}", "the simulation", "state")}, {"truth": (truth, None)}
    for method, state in states.items():
        name, owned = METHODS.get(method, f"the {method}"), spaces.sizes(model.space)[0]
        miss = spaces.function(model.space, (state.x.array - truth.x.array)[:owned])
        others[f"error {method}"] = _beside(model, f"error of {{}} by {name}", "the simulation", "error")
        fields[f"error {method}"] = miss, None
        if len(states) > 1:
            others[method], fields[method] = _beside(model, f"{{}} by {name}", "each method", "state"), (state, None)
    view = sections.FieldView(model, findings, found, False, others)
    view.add(frame, fields)
    groups, betas = [sections.fitted_sensors(model, frame.estimate)], frame.estimate.internal.pipeline.betas()
    painter = _painter(model, frame.estimate.internal.pipeline.sensors)
    true, *panels = (painter.panel(METHODS.get(label, label), state) for label, state in study.examples.items())
    panels += [
        Panel(f"error of {own.title}", [a - b for a, b in zip(own.images, true.images, strict=True)], "error")
        for own in panels
    ]

    def write() -> None:
        lead = f"The readings are {study.origin}."
        page = sections.opening(model, lead, summary["verdict"], kept.warnings)
        view.add_to(page)
        sections.add_sensors(page, groups, summary["verdict"])
        sections.add_figures(page, found, None, findings)
        page.section("errors", "The errors on unseen states")
        sections.add_tables(page, summary, "errors", "variants")
        settings = {name: sweep for name, sweep in study.sweeps.items() if name != "modes"}
        page.charts(figures.errors(settings, "relative L2 error"), "For each value, the model was trained anew.")
        sections.add_checks(page, groups, model.length_unit)
        charts = figures.decay(study.spectra, len(model.background), betas)
        sections.add_modes(page, charts + figures.errors({"modes": study.sweeps["modes"]}, "relative L2 error"))
        sections.closing(page, model, kept, summary)
        _write(page, painter.draw([true, *panels]), folder)

    on_root(spaces.comm_of(model.space), write)


def _painter(model: Model, sensors: Sensors) -> Painter:
    return Painter(model.space, sensors, model.fields, model.length_unit)


def _write(page: Page, figure: Any, folder: Path) -> None:
    (folder / "report.html").write_text(page.html(), encoding="utf-8")
    save_cropped(figure, folder / "estimate.png")
