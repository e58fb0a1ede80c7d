"""The report that `run` and `estimate` leave in their folder. Fields are sampled by all ranks, and drawn by one."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..algebra import spaces
from ..estimators.estimate import Estimate
from ..estimators.model import Model
from ..estimators.pbdw import PBDW
from ..runtime import stack
from ..runtime.errors import FemdaError
from ..runtime.parallel import on_root
from ..workflow.checking import BAND, Check, Comparison
from ..workflow.reconstruction import Estimation, findings
from ..workflow.study import Study
from . import charts, summaries
from .page import Page
from .painter import Painter, Panel
from .residuals import Residuals, held_out_bands, residual_map
from .style import METHODS

_MOST_ROWS = 12

Groups = dict[str, tuple[np.ndarray, np.ndarray]]


def agreement_of(estimate: Estimate) -> tuple[Groups, np.ndarray | None]:
    """One frame's readings, with any bias removed, and what the estimate predicts for them. Collective."""
    predictions, scores = estimate.predict(estimate._fitter.observation.sensors), None
    with suppress(FemdaError):  # there may be no error bars
        scores = estimate.leave_one_out(standardised=True)
    wild = np.where(estimate.outliers, estimate._given[0], np.nan)
    return {"fitted": (estimate._solution.readings[0], predictions), "wild, left out": (wild, predictions)}, scores


@dataclass
class _Report:
    """Its parts are gathered by all ranks."""

    model: Model
    estimator: PBDW
    estimate: Estimate  # of the frame that is shown
    summary: Mapping[str, Any]
    lead: str
    check: Check | None = None
    held_out: Comparison | None = None  # of the frame that is shown
    maps_residuals: bool = False

    def __post_init__(self) -> None:
        sensors = self.estimator.observation.sensors
        self.painter = Painter(self.model.space, sensors, self.model.fields, self.model.length_unit)
        self.answer = [self.painter.panel("estimate", self.estimate.field())]
        groups, self._scores = agreement_of(self.estimate)
        if self._scores is not None:
            self.answer.append(self.painter.deviation(self.estimate.std()))
        self._residuals = []
        if self._scores is not None:
            components = np.array(self.model._components_of(sensors))
            self._residuals.append(Residuals("fitted", sensors.positions, components, self._scores))
        if self.check and self.held_out:
            groups["held out"], places = (
                (self.held_out.readings, self.held_out.predictions),
                self.check.held_out.sensors.positions,
            )
            self._residuals.append(Residuals("held out", places, self.check.components, self.held_out.scores))
        self._groups, units = groups, set(self.model._units_of(sensors))
        self._unit = units.pop() if len(units) == 1 else ""
        self._betas = self.estimator._betas()

    def page(
        self, folder: Path, compared: list[Panel], spectra: Mapping[str, np.ndarray], sweeps: Any, measure: str
    ) -> None:
        summary, page = self.summary, Page(f"femda: {self.model.name}")
        page.text(self.lead)
        for warning in summary["warnings"]:
            page.text(warning, kind="warning")
        caption = "The estimated field with its sensors, and how sure it is. " + self.painter.remark
        picture = page.figure(self.painter.draw(self.answer), caption)
        if components := self.painter.by_component():
            page.figure(components.draw(self.answer), "The same, for each component.")
        for name in ("quantities", "jumps", "parameters"):
            if summary.get(name):
                page.table(summaries.TABLES[name](summary[name]))

        page.text("Readings against predictions", "h2")
        caption = (
            "Left: the fitted readings, with any known bias removed, should lie on the line. Right: each reading less "
            "its prediction from the others; a sensor far outside the band disagrees with them."
        )
        page.figure(charts.agreement(self._groups, self._scores, self._unit), caption)
        if self.maps_residuals and (figure := residual_map(self._residuals, self.model.length_unit)):
            caption = (
                "Where the readings differ from their predictions. Noise looks like salt and pepper; a patch of one "
                "sign is an error that sensors share, or something that the model lacks."
            )
            page.figure(figure, caption)
        if self.check and self.held_out:
            self._held_out_section(page, self.check, self.held_out)

        if compared:
            page.text("The methods side by side" if len(summary.get("errors", "12")) > 1 else "Against the truth", "h2")
            for name in ("errors", "variants"):
                if summary.get(name):
                    page.table(summaries.TABLES[name](summary[name]))
            side_by_side = page.figure(self.painter.draw(compared), "The same frame as above.")
            picture = side_by_side if "errors" in summary else picture

        page.text("The number of modes", "h2")
        caption = (
            "More modes describe the snapshots better (left), but are harder to tell apart by the sensors (right). "
            "Exact PBDW magnifies noise by 1/β; the default regularisation does not."
        )
        page.figure(charts.decay(spectra, len(self.estimator.background), self._betas), caption)
        if any(sweeps.values()):
            page.figure(charts.errors(sweeps, measure), f"The {measure} against: {', '.join(sweeps)}.")

        page.text("To repeat this run", "h2")
        page.text(summary["command"], "pre")
        page.table(
            summaries.facts({name: value for name, value in summary.items() if name not in ("warnings", "command")}),
            False,
        )
        training = {f"training {name}": value for name, value in self.model.training.items()}
        page.table(summaries.facts({"versions": stack.versions(), **training}), False)
        (folder / "report.html").write_text(page.html(), encoding="utf-8")
        (folder / "estimate.png").write_bytes(picture)

    def _held_out_section(self, page: Page, check: Check, found: Comparison) -> None:
        figures = self.summary["check"]
        page.text("Held-out readings", "h2")
        page.text(
            "These were not fitted. Beside the estimate's error stand those of two baselines: the snapshots' mean, "
            "which uses no reading, and interpolation between the readings, which uses no PDE."
        )
        page.table(summaries.TABLES["check"](figures))
        units = {name: entry["unit"] for name, entry in figures["components"].items()}
        caption = "About 95 % of the readings should lie in the band, which holds the estimate's error and their noise."
        page.figure(held_out_bands(found, check.components, units), caption)
        sizes = np.abs(np.where(np.isnan(found.scores), found.readings - found.predictions, found.scores))
        worst = np.argsort(-sizes, kind="stable")[: min(_MOST_ROWS, np.count_nonzero(~np.isnan(sizes)))]
        names, rows = check.held_out.sensors.names, [["sensor", "reading", "prediction", "95 % band", ""]]
        for i in worst:
            band = "" if np.isnan(found.deviations[i]) else f"± {BAND * found.deviations[i]:.2g}"
            mark = "outside" if band and not found.inside[i] else ""
            rows.append([names[i], f"{found.readings[i]:.6g}", f"{found.predictions[i]:.6g}", band, mark])
        page.text("The readings of this frame that lie farthest out. check.csv has every one.")
        page.table(rows)


def of_estimation(estimation: Estimation, summary: Mapping[str, Any], folder: Path) -> None:
    """Collective."""
    model, frame, check = estimation.model, estimation.shown, estimation.check
    lead = f"Reconstructed by {METHODS[summary['method']]} from {summary['sensors']} sensors."
    if summary["frames"] > 1:
        time = f", at {frame.time}" if frame.time else ""
        lead += f" This is frame {frame.index} of {summary['frames']}{time}; frames.csv has them all."
    if check:
        error, coverage = (summary["check"][name] for name in ("relative_error", "coverage"))
        lead += f" The held-out readings are predicted with an error of {summaries.percent(error)}"
        lead += "." if coverage is None else f", and {coverage:.0%} of them lie in the 95 % bands."
    report = _Report(
        model, estimation.estimator, frame.estimate, summary, lead, check, frame.held_out, maps_residuals=True
    )
    estimates, curves = estimation.compare()
    compared = [report.painter.panel(METHODS[method], estimate.field()) for method, estimate in estimates.items()]
    spectra, measure = {"snapshots": model.background.spectrum}, "held-out error" if check else "leave-one-out error"
    on_root(spaces.comm_of(model.space), lambda: report.page(folder, compared, spectra, {"modes": curves}, measure))


def of_study(study: Study, summary: Mapping[str, Any], folder: Path) -> None:
    """Collective."""
    model, method = study.model, study.model.methods[-1]
    result, errors = study.results[method], summary["errors"][method]
    estimate = result.estimate._only(study.typical)
    lead = (
        f"{METHODS[method]} reconstructs {len(study.truths)} unseen states from {len(study.observation)} sensors with "
        f"a mean error of {summaries.percent(errors['mean'])}, which is {summaries.percent(errors['of_variation'])} of their "
        f"variation. The readings are {study.origin}. "
        "Shown is the state with the median error."
    )
    found = findings(model, estimate, bool(study.coverage))
    report = _Report(model, result.estimator, estimate, {**summary, **found}, lead)
    truth, *panels = (
        report.painter.panel(METHODS.get(label, label), state) for label, state in study.examples().items()
    )
    misses = [Panel(f"error of {p.title}", list(map(np.subtract, p.images, truth.images)), "error") for p in panels]
    compared = [truth, *panels, *misses]
    on_root(
        spaces.comm_of(model.space),
        lambda: report.page(folder, compared, study.spectra, study.sweeps, "relative L2 error"),
    )
