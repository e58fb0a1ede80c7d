"""The sections that reports are made of. They are gathered by all ranks, and drawn by one."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from dolfinx import fem

from ..derived.formulas import plain
from ..estimators.error_bars import BAND
from ..estimators.estimate import Estimate
from ..estimators.model import Model, components_of, units_of
from ..runtime import stack
from ..runtime.errors import FemdaError
from ..runtime.journal import Journal
from ..workflow.checking import Check, Comparison
from ..workflow.findings import Derived, Findings
from . import charts, summaries
from .page import Page
from .painter import Painter, Panel
from .residuals import Residuals, held_out_bands, residual_map

_MOST_ROWS = 12

Groups = dict[str, tuple[np.ndarray, np.ndarray]]


def agreement_of(estimate: Estimate) -> tuple[Groups, np.ndarray | None]:
    """One frame's readings, with any bias removed, and what the estimate predicts for them. Collective."""
    fitted = estimate.internal
    predictions, scores = estimate.predict(fitted.pipeline.sensors), None
    with suppress(FemdaError):  # there may be no error bars
        scores = estimate.leave_one_out(standardised=True)
    outliers = np.where(estimate.outliers, fitted.joined_parts(fitted.given[0]), np.nan)
    return {"fitted": (fitted.corrected()[0], predictions), "outliers, left out": (outliers, predictions)}, scores


class Sections:
    """Of the frame that is shown. Only the constructor and `add_derived` are collective."""

    def __init__(self, model: Model, estimate: Estimate, field: fem.Function, std: fem.Function | None) -> None:
        pipeline = estimate.internal.pipeline
        self._model, self._sensors = model, pipeline.sensors
        self.painter = Painter(model.space, self._sensors, model.fields, model.length_unit)
        self._answer = [self.painter.panel("estimate", field)]
        if std is not None:
            self._answer.append(self.painter.deviation(std))
        self._groups, self._scores = agreement_of(estimate)
        self._components, units = np.array(components_of(model, self._sensors)), set(units_of(model, self._sensors))
        self._unit = units.pop() if len(units) == 1 else ""
        self._modes, self._betas = (
            len(model.background),
            {} if estimate.internal.solution.solved[0] else pipeline.betas(),
        )
        self._parameters: list[tuple[str, Painter, list[Panel]]] = []
        self._derived: list[tuple[str, Painter, list[Panel]]] = []
        self._sources: list[tuple[str, Painter, list[Panel]]] = []

    def add_derived(self, findings: Findings, derived: Derived, summary: Mapping[str, Any]) -> None:
        """And the sources, and the parameters that are fields. Collective."""
        fields, peaks = findings.fields, summary.get("peaks", {})
        for name, load in findings.sources.loads.items():
            (values, std), largest = derived[name], summary["source"]["largest"]
            painter = self.painter.of_derived(values.function_space, name, load.unit)
            painter.marks = [largest[name]["position"]] if name in largest else []
            panels = [painter.panel(name, values), *([] if std is None else [painter.deviation(std)])]
            self._sources.append((name, painter, panels))
        for name in findings.unknown_fields:
            (values, std), unit = derived[name], self._model.parameter_units.get(name, "")
            painter = self.painter.of_derived(values.function_space, name, unit)
            self._parameters.append((name, painter, [painter.panel(name, values), painter.deviation(std)]))
        for name in fields:
            values, std = derived[name]
            painter = self.painter.of_derived(values.function_space, name, fields[name].unit)
            painter.marks = [peak["position"] for peak in peaks.values() if plain(peak["of"]) == plain(name)]
            panels = [painter.panel(name, values), *([] if std is None else [painter.deviation(std)])]
            if fields[name].shape == (2, 2):
                symmetric = all(
                    np.allclose(image.T[1], image.T[2], atol=0, equal_nan=True) for image in panels[0].images
                )
                painter = painter.by_component(["yx"] if symmetric else []) or painter
            self._derived.append((name, painter, panels))

    def opening(self, lead: str, kept: Journal, findings: Mapping[str, Any]) -> tuple[Page, bytes]:
        """A page with the answer, and its picture."""
        page = Page(f"femda: {self._model.name}")
        page.text(lead)
        for warning in kept.warnings:
            page.text(warning, kind="warning")
        caption = "The estimated field with its sensors, and how sure it is. " + self.painter.remark
        picture = page.figure(self.painter.draw(self._answer), caption)
        if components := self.painter.by_component():
            page.figure(components.draw(self._answer), "The same, for each component.")
        add_tables(page, findings, "quantities", "peaks", "limits", "jumps", "parameters", "combinations", "forecast")
        for name, painter, panels in self._parameters:
            page.figure(painter.draw(panels), f"The parameter {name}, and how sure it is. {painter.remark}")
        if self._derived:
            page.text("Derived fields", "h2")
        for name, painter, panels in self._derived:
            mark = " The ring marks the peak." if painter.marks else ""
            page.figure(painter.draw(panels), f"{name}, and how sure it is.{mark} {painter.remark}")
        if self._sources:
            page.text("What the PDE lacks", "h2")
            page.text(summaries.verdict_on_sources(findings["source"]))
            add_tables(page, findings, "source")
        for name, painter, panels in self._sources:
            mark = " The ring marks where it is largest." if painter.marks else ""
            caption = f"The {name} that would explain the misfit, and how sure it is.{mark} {painter.remark}"
            page.figure(painter.draw(panels), caption)
        return page, picture

    def agreement(self, page: Page, held_out: Comparison | None = None) -> None:
        groups = self._groups | ({"held out": (held_out.readings, held_out.predictions)} if held_out else {})
        page.text("Readings against predictions", "h2")
        caption = (
            "Left: the fitted readings, with any known bias removed, should lie on the line. Right: each reading less "
            "its prediction from the others; a sensor far outside the band disagrees with them."
        )
        page.figure(charts.agreement(groups, self._scores, self._unit), caption)

    def residuals(self, page: Page, check: Check | None, held_out: Comparison | None) -> None:
        groups = []
        if self._scores is not None:
            groups.append(Residuals("fitted", self._sensors.positions, self._components, self._scores))
        if check and held_out:
            groups.append(Residuals("held out", check.held_out.sensors.positions, check.components, held_out.scores))
        if figure := residual_map(groups, self._model.length_unit):
            caption = (
                "Where the readings differ from their predictions. Noise looks like salt and pepper; a patch of one "
                "sign is an error that sensors share, or something that the model lacks."
            )
            page.figure(figure, caption)

    def modes(self, page: Page, spectra: Mapping[str, np.ndarray], sweeps: Mapping[str, Any], measure: str) -> None:
        page.text("The number of modes", "h2")
        caption = (
            "More modes describe the snapshots better (left), but are harder to tell apart by the sensors (right). "
            "Exact PBDW magnifies noise by 1/β; the default regularisation does not."
        )
        page.figure(charts.decay(spectra, self._modes, self._betas), caption)
        if any(sweeps.values()):
            page.figure(charts.errors(sweeps, measure), f"The {measure} against: {', '.join(sweeps)}.")

    def closing(self, page: Page, kept: Journal, summary: Mapping[str, Any]) -> None:
        page.text("To repeat this run", "h2")
        page.text(kept.command or "It was started from Python.", "pre")
        page.table(summaries.facts(summary), False)
        training = {f"training {name}": value for name, value in self._model.training.items()}
        page.table(summaries.facts({"versions": stack.versions(), **training}), False)


def add_tables(page: Page, summary: Mapping[str, Any], *names: str) -> None:
    for name in names:
        if summary.get(name) and (rows := summaries.TABLES[name](summary[name])):
            page.table(rows)


def add_held_out(page: Page, check: Check, found: Comparison, summary: Mapping[str, Any]) -> None:
    page.text("Held-out readings", "h2")
    page.text(
        "These were not fitted. Beside the estimate's error stand those of two baselines: the snapshots' mean, "
        "which uses no reading, and interpolation between the readings, which uses no PDE."
    )
    add_tables(page, summary, "check")
    if np.iscomplexobj(found.readings):  # the curves over frequency show them
        return
    units = {name: entry["unit"] for name, entry in summary["check"]["components"].items()}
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
