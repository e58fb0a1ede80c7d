"""The sections that the pages are made of. They are gathered by all ranks, and written by one."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..algebra import spaces
from ..algebra.complex_spaces import is_complex
from ..derived.formulas import plain
from ..estimators.error_bars import BAND
from ..estimators.estimate import Estimate
from ..estimators.model import Model, components_of, units_of
from ..inference.terms.bias import Bias
from ..runtime import stack
from ..runtime.errors import FemdaError
from ..runtime.journal import Journal
from ..workflow.checking import Check, Comparison
from ..workflow.digest import Digest, Frame
from ..workflow.findings import Findings
from ..workflow.phrases import timed
from ..workflow.verdict import HEADINGS
from . import curves, figures, summaries
from .figures import Compared
from .layers import Fields, Layers, Source, deflection_shape
from .page import Page

_MOST_ROWS = 12
_BANDED = 600_000  # unknowns, in all the other frames that get a deviation
_STATE, _SHAPE = "state", "deflection shape"
_MOST_DEVIATIONS = 20_000  # sensors


def readings_of(estimate: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    """Of one frame: the readings with any bias removed, which are outliers, their predictions, and their scores if
    there are error bars. Collective."""
    fitted, scores = estimate.internal, None
    with suppress(FemdaError):
        scores = estimate.leave_one_out(standardised=True)
    return fitted.with_outliers()[0], estimate.outliers, estimate.predict(fitted.pipeline.sensors), scores


def _in_words(units: Any, components: Any) -> tuple[np.ndarray, np.ndarray]:
    """A form's unit is not known, which is not to say that it has none."""
    is_form = np.asarray(components) == "forms"
    return np.where(is_form, "in the form's unit", units), np.where(is_form, "a linear form", components)


def fitted_sensors(model: Model, estimate: Estimate) -> Compared:
    """Collective."""
    sensors, (readings, outliers, predictions, scores) = estimate.internal.pipeline.sensors, readings_of(estimate)
    deviations = np.full(len(sensors), np.nan)
    if scores is not None and len(sensors) <= _MOST_DEVIATIONS:
        deviations = estimate.predict_std(sensors, noise=True)
    scores = deviations if scores is None else scores
    labels = *_in_words(units_of(model, sensors), components_of(model, sensors)), sensors.positions
    return Compared("fitted", sensors.names, *labels, readings, predictions, deviations, scores, outliers)


def held_out_sensors(check: Check, found: Comparison) -> Compared:
    sensors, values = check.held_out.sensors, (found.readings, found.predictions, found.deviations, found.scores)
    labels = *_in_words(check.units, check.components), sensors.positions
    return Compared("held out", sensors.names, *labels, *values, np.zeros(len(sensors), bool))


class FieldView:
    """The estimate's fields, and any `others` of the frame that is shown. Collective, but for `add_to`."""

    def __init__(
        self,
        model: Model,
        findings: Findings,
        summary: Mapping[str, Any],
        is_series: bool,
        others: Mapping[str, Source] | None = None,
    ) -> None:
        self.model, self.findings, self._order = model, findings, list[int]()
        peaks, largest = summary.get("peaks", {}).values(), summary.get("source", {}).get("largest", {})

        def marks(*names: str) -> list[Sequence[float]]:
            return [peak["position"] for peak in peaks if plain(peak["of"]) in map(plain, names)]

        sources = {_STATE: Source(model.space, model.fields, "the estimate", _STATE, marks(*model.fields))}
        if is_complex(model.space):
            shapes = {f"deflection shape of {name}": unit for name, unit in model.fields.items()}
            sources[_SHAPE] = Source(model.space.real, shapes, "the estimate")
        for name, space in findings.spaces.items():
            if name in findings.fields:
                own = Source(space, {name: findings.fields[name].unit}, "derived fields", marks=marks(name))
            elif name in findings.sources.loads:
                place = [largest[name]["position"]] if name in largest else []
                own = Source(space, {name: findings.sources.loads[name].unit}, "what the PDE lacks", marks=place)
            else:
                own = Source(space, {name: model.parameter_units.get(name, "")}, "parameters")
            sources[f" {name}"] = own  # no key of ours starts so
        self._layers = Layers(sources | dict(others or {}), is_series)

    def _label(self, frame: Frame) -> str:
        if frame.time and is_complex(self.model.space):
            return f"{float(frame.time):.6g} Hz"
        return f"frame {frame.index}" + f", at {timed(frame.time, frame.seconds_per_unit)}" * bool(frame.time)

    def add(self, frame: Frame, others: Fields | None = None) -> None:
        fields = {_STATE: (frame.field, frame.std), **{f" {name}": own for name, own in frame.derived.items()}}
        if is_complex(self.model.space):
            fields[_SHAPE] = deflection_shape(frame.field), None
        self._layers.add(frame.index, self._label(frame), fields | dict(others or {}))
        self._shown = frame.index

    def keep_last(self, most: int) -> None:
        self._layers.keep_last(most)

    def add_series(self, digest: Digest) -> None:
        """As many of its frames as there is room for. Of what is derived, they have only the values."""
        shown, pictures = self._shown, digest.pictures()
        each = [_STATE, _STATE, *(f" {name}" for name in self.findings.spaces), *[_SHAPE] * digest.is_spectrum]
        chosen = [number for number in pictures if number != shown][: max(self._layers.room(each), 2)]
        banded = _BANDED // spaces.sizes(self.model.space)[1] * self.findings.has_error_bars
        for rank, number in enumerate(chosen):
            stamp, estimate = pictures[number]
            derived, std = self.findings.derived(estimate, 0, banded=False), estimate.std() if rank < banded else None
            self.add(Frame(number, stamp, estimate, estimate.field(), std, None, derived, digest.seconds_per_unit))
        self._shown = shown
        if digest.is_spectrum:
            self._order = sorted({shown, *chosen}, key=lambda number: float(pictures[number][0]))

    def add_to(self, page: Page) -> None:
        page.section("field", "The field")
        page.controls("explorer")
        units = {"lengthUnit": self.model.length_unit, "isSpectrum": is_complex(self.model.space)}
        page.data["explorer"] = self._layers.data(self._shown, self._order) | units


def opening(model: Model, lead: str, verdict: Mapping[str, Any], warnings: Sequence[str]) -> Page:
    page = Page(f"femda: {model.name}")
    page.section("verdict")
    page.text(verdict["headline"], kind=f"headline {verdict['level']}")
    for alarm in verdict["alarms"]:
        page.text(alarm, kind="headline poor alarm")
    page.points({heading: verdict[key] for key, heading in HEADINGS.items()}, "verdict")
    page.text(lead, kind="note")
    for warning in warnings:
        page.text(warning, kind="warning")
    return page


def add_sensors(
    page: Page,
    groups: list[Compared],
    verdict: Mapping[str, Any],
    series: curves.Curves | None = None,
    learnt: Bias | None = None,
    when: Callable[[float], str] = str,
) -> None:
    page.section("sensors", "The sensors")
    page.controls("sensors")
    notes = {entry["name"]: entry["reasons"] for entry in verdict["suspects"]}
    page.data["sensors"] = curves.listed(groups, notes, series, learnt, when)
    page.data["sensorCount"] = sum(len(group.names) for group in groups)


def add_figures(page: Page, summary: Mapping[str, Any], series: curves.Curves | None, findings: Findings) -> None:
    names = "quantities", "peaks", "ranges", "limits", "jumps", "parameters", "combinations", "source", "forecast"
    charts = series.of_findings(findings.limits) if series else []
    if series:
        page.data["axis"] = series.axis
    if any(summary.get(name) for name in names if name != "source") or charts:
        page.section("figures", "Quantities and parameters")
        add_tables(page, summary, *names)
        caption = "The shaded band holds the true value with a probability of 95 %."
        if series and series.axis["forecast"] is not None:
            caption += " The grey stretch is the forecast."
        page.charts(charts, caption + " A dashed line is a limit." * bool(findings.limits))


def add_checks(page: Page, groups: list[Compared], length_unit: str) -> None:
    page.section("checks", "How the readings fit")
    caption = (
        "The readings, with any bias removed, should lie on the line. A residual is a reading less its prediction from "
        "the other sensors, and about 95 % of them should lie within two standard deviations. Neighbours whose "
        "residuals have one sign share an error, or see something that the model lacks."
    )
    page.charts(figures.agreement(groups) + figures.residuals(groups, length_unit), caption)


def on_readings(
    page: Page,
    view: FieldView,
    groups: list[Compared],
    summary: Mapping[str, Any],
    series: curves.Curves | None,
    learnt: Bias | None,
    when: Callable[[float], str],
) -> None:
    """What follows the verdict in a report, in the live view and in a notebook."""
    view.add_to(page)
    add_sensors(page, groups, summary["verdict"], series, learnt, when)
    add_figures(page, summary, series, view.findings)
    if learnt:
        page.section("bias", "The sensors' bias")
        caption = "This is the bias at the end of the series, with 95 % bands."
        page.charts(figures.bias(learnt, groups[0].names, groups[0].units.tolist()), caption)
    add_checks(page, groups, view.model.length_unit)


def add_modes(page: Page, charts: list[figures.Chart]) -> None:
    page.section("modes", "The number of modes")
    caption = (
        "More modes describe the snapshots better, but the sensors tell them apart less well. A dashed line marks the "
        "number in use. β runs from 0 to 1, and says how well the sensors see the worst mix of modes. A small β does "
        "no harm unless the regularisation is fixed, which then magnifies noise by up to 1/β."
    )
    page.charts(charts, caption)


def closing(page: Page, model: Model, kept: Journal, summary: Mapping[str, Any]) -> None:
    page.section("record", "To repeat this run")
    page.text(kept.command or "It was started from Python.", "pre")
    page.table(summaries.facts(summary), False)
    training = {f"training {name}": value for name, value in model.training.items()}
    page.table(summaries.facts({"versions": stack.versions(), **training}), False)


def add_tables(page: Page, summary: Mapping[str, Any], *names: str) -> None:
    for name in names:
        if summary.get(name) and (rows := summaries.TABLES[name](summary[name])):
            page.table(rows)


def add_held_out(page: Page, group: Compared, summary: Mapping[str, Any]) -> None:
    page.section("held-out", "Held-out readings")
    page.text(
        "These readings were not fitted. Beside the estimate's error stand those of two baselines: the snapshots' "
        "mean, which uses no reading, and interpolation between the readings, which uses no PDE."
    )
    add_tables(page, summary, "check")
    if np.iscomplexobj(group.readings):  # the curves over frequency show them
        return
    caption = "About 95 % of the readings should lie in the band, which holds the estimate's error and their noise."
    page.charts(figures.held_out_bands(group), caption)
    misses, half = np.abs(group.readings - group.predictions), BAND * group.deviations
    sizes = np.where(np.isnan(group.scores), misses, np.abs(group.scores))
    rows = [["sensor", "reading", "prediction", "95 % band", "", ""]]
    for i in np.argsort(-sizes, kind="stable")[: min(_MOST_ROWS, np.count_nonzero(~np.isnan(sizes)))]:
        band, mark = "" if np.isnan(half[i]) else f"± {half[i]:.2g}", "outside" * bool(misses[i] > half[i])
        rows.append(
            [group.names[i], f"{group.readings[i]:.6g}", f"{group.predictions[i]:.6g}", band, group.units[i], mark]
        )
    page.text("These readings of the frame lie farthest out. The file check.csv has all of them.")
    page.table(rows)
