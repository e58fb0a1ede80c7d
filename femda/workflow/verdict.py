"""What an estimate comes to, in plain sentences: the answer, whether to trust it, and what to do next."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI

from ..algebra import spaces
from ..algebra.complex_spaces import is_complex
from ..estimators.bayesian import BayesianFitter
from ..estimators.checks import doubt_message
from ..estimators.error_bars import BAND
from ..estimators.model import Model
from ..inference.hyperprior import least_load
from ..runtime.errors import listing
from ..runtime.parallel import total
from ..sensors.collection import format_point
from .checking import are_too_narrow
from .diagnostics import Diagnostics, doubts_of
from .digest import Frame

HEADINGS = {
    "answer": "The answer",
    "fit": "Do the readings fit the model?",
    "sensors": "Which sensors are suspect?",
    "model": "Where is the model wrong?",
    "next": "What to do next",
}
_HEADLINES = {
    "good": "The readings fit the model.",
    "caution": "The readings mostly fit the model, but some things need a look.",
    "poor": "Do not rely on this estimate. The reasons follow.",
}
_MOST = 6  # sentences of one kind
_SURE_LOAD = 0.9
_NOTABLE = 0.02  # of the signal: an update that is worth a word


@dataclass
class _Verdict:
    level: str = "good"
    lines: dict[str, list[str]] = field(default_factory=lambda: {key: [] for key in ("alarms", *HEADINGS)})

    def say(self, key: str, sentence: str, level: str = "good", advice: str = "") -> None:
        self.lines[key].append(sentence)
        self.level = max(self.level, level, key=list(_HEADLINES).index)
        if advice and advice not in self.lines["next"]:
            self.lines["next"].append(advice)

    def whole(self, suspects: Mapping[str, list[str]], headline: str = "") -> dict[str, Any]:
        each = [{"name": name, "reasons": reasons} for name, reasons in list(suspects.items())[:200]]
        return {"level": self.level, "headline": headline or _HEADLINES[self.level], **self.lines, "suspects": each}


def _sentence(words: str) -> str:
    return f"{words[:1].upper()}{words[1:]}."


def _the(name: str) -> str:
    """A symbol or a formula takes no article."""
    return f"The {name}" if len(name) > 2 and "(" not in name else name


def _share(share: float) -> str:
    return f"{100 * share:.0f} %" if share >= 0.095 or not share else f"{100 * share:.2g} %"


def _chance(share: float) -> str:
    return "over 99 %" if share > 0.99 else "under 1 %" if share < 0.01 else f"{100 * share:.0f} %"


def _rounded(value: float, half: float | None) -> str:
    """To the second digit of its band."""
    if not half or not value or not np.isfinite(half):
        return f"{value:.5g}"
    digits = int(np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(half)) + 2, 1, 9))
    return f"{float(f'{value:.{digits}g}'):.9g}"


def _with(number: str, unit: str) -> str:
    return f"{number} {unit}".strip()


def _banded(entry: Mapping[str, Any]) -> str:
    half = BAND * entry["std"] if entry["std"] else None
    return _with(_rounded(entry["value"], half) + (f" ± {_rounded(half, half)}" if half else ""), entry.get("unit", ""))


def _place(entry: Mapping[str, Any]) -> str:
    return _with(format_point(np.array([float(f"{x:.4g}") for x in entry["position"]])), entry["length_unit"])


def _answer(verdict: _Verdict, model: Model, summary: Mapping[str, Any], frame: Frame) -> None:
    """Collective."""
    for name, entry in list(summary.get("quantities", {}).items())[:_MOST]:
        phase = f", at a phase of {entry['phase']:.0f}°" if "phase" in entry else ""
        verdict.say("answer", f"{_the(name)} is {_banded(entry)}{phase}.")
    for name, peak in list(summary.get("peaks", {}).items())[:_MOST]:
        half = (peak["band"][1] - peak["band"][0]) / 2 if peak["band"] else None
        band = " (between {} and {})".format(*(_rounded(end, half) for end in peak["band"])) if half else ""
        verdict.say(
            "answer", f"{_the(name)} is {_with(_rounded(peak['value'], half), peak['unit'])}{band}, at {_place(peak)}."
        )
    comm, owned = spaces.comm_of(model.space), spaces.sizes(model.space)[0]
    values, deviations = (
        frame.field.x.array[:owned],
        np.zeros(owned) if frame.std is None else frame.std.x.array[:owned],
    )
    for (name, unit), mask, part in zip(
        model.fields.items(), spaces.part_masks(model.space), spaces.parts(model.space), strict=True
    ):
        tops = [own[mask].max(initial=-np.inf) for own in (-values, values, BAND * deviations)]
        (low, high, widest), (bands, count) = (
            total(comm, tops, MPI.MAX),
            total(comm, [BAND * deviations[mask].sum(), mask.sum()]),
        )
        pieces = "real and imaginary parts" if is_complex(model.space) else "components" if part.value_shape else ""
        subject = f"The {pieces} of {name} run" if pieces else f"{_the(name)} runs"
        step = max(bands / count, (high + low) / 100)
        words = f"{subject} from {_rounded(0 - low, step)} to {_with(_rounded(high, step), unit)}"
        band = ". The band is ± {} on average, and ± {} at its widest".format(
            *(_with(f"{x:.2g}", unit) for x in (bands / count, widest))
        )
        verdict.say("answer", words + band * bool(widest) + ".")
    known = {name: entry for name, entry in summary.get("parameters", {}).items() if entry["identified"]}
    if known:
        each = [f"{name} = {_banded(entry)}" for name, entry in known.items()]
        verdict.say("answer", f"The readings give the parameter{'s' * (len(each) > 1)} {listing(each, _MOST)}.")
    if lines := summary.get("peak_frequencies"):
        verdict.say("answer", f"The whole response peaks at {listing((f'{line:.6g}' for line in lines), 12)} Hz.")
    if forecast := summary.get("forecast"):
        each = [f"{name} at {_banded(entry)}" for name, entry in forecast.get("quantities", {}).items()]
        if each:
            verdict.say("answer", f"The forecast for {forecast['time']} has {listing(each, 3)}.")
    if frame.std is not None:
        verdict.say("answer", 'Each "±" and each "between" gives a 95 % band.')


def _limits(verdict: _Verdict, summary: Mapping[str, Any], frame: Frame) -> None:
    for label, entry in summary.get("limits", {}).items():
        now, most, then = entry["probability"], entry["highest"], entry["frame_of_highest"]
        words = (
            "is crossed"
            if now >= 0.95
            else "is probably crossed"
            if now >= 0.5
            else "may be crossed"
            if now >= 0.05
            else "is not crossed"
        )
        sentence = f"The limit {label} {words}: the probability is {_chance(now)}."
        if then != frame.index and most >= 0.05 and most > now + 0.01:
            sentence = f"{sentence[:-1]} in frame {frame.index}, and {_chance(most)} in frame {then}."
        verdict.say("alarms" if max(now, most) >= 0.5 else "answer", sentence)


def _fit(verdict: _Verdict, summary: Mapping[str, Any], frame: Frame, diagnostics: Diagnostics) -> None:
    frames = diagnostics.frames
    for doubt, (count, first) in diagnostics.doubts.items():
        finding, _, advice = doubt.partition("; ")
        which = f" of {count:,} of {frames:,} frames, first of frame {first}," if frames > 1 else ""
        level = "poor" if sum(own for own, _ in diagnostics.doubts.values()) > frames / 2 else "caution"
        verdict.say("fit", doubt_message(which, finding), level, advice and _sentence(advice))
    if frames > 1 and doubts_of(frame.estimate):
        verdict.say("fit", f"Frame {frame.index} is among them, so do not rely on its figures.")
    if not diagnostics.has_error_bars:
        verdict.say(
            "fit", "There are no error bars, so the fit cannot be judged.", "caution", "State the noise, with --sigma."
        )
    elif (counts := diagnostics.inside)[1]:
        many = "{} of the {}".format(*counts) if counts[1] < 100 else f"{_share(counts[0] / counts[1])} of the"
        verdict.say("fit", f"Predicted from the other sensors, {many} readings lie in their 95 % bands.")
        if are_too_narrow(counts[0] / counts[1], counts[1]):
            verdict.say(
                "fit", "That is too few, so the bands may be too narrow.", "caution", "Compare the sensors' residuals."
            )
    if excess := diagnostics.excess:
        advice = "Check the stated sigma and its unit, or leave it out."
        verdict.say(
            "fit",
            f"The readings scatter {excess**0.5:.2g} times as much as stated. The bands allow for that.",
            "caution",
            advice,
        )
    if check := summary.get("check"):
        rivals = [
            f"{_share(check['baselines'][key])} {words}"
            for key, words in (("interpolation", "by interpolation"), ("mean", "without any reading"))
        ]
        verdict.say(
            "fit",
            f"The held-out readings are predicted with an error of {_share(check['relative_error'])}, "
            f"against {' and '.join(rivals)}.",
        )
        if (share := check["coverage"]) is not None and are_too_narrow(share, check["readings"]):
            advice = "Fit readings from the held-out region too, and check the PDE there."
            verdict.say(
                "fit",
                f"Only {_share(share)} of them lie in their 95 % bands, so the bands are too narrow.",
                "poor",
                advice,
            )
        elif share is not None:
            verdict.say("fit", f"Of those, {_share(share)} lie in their 95 % bands.")


def _sensors(verdict: _Verdict, diagnostics: Diagnostics, biases: Sequence[Mapping[str, Any]]) -> dict[str, list[str]]:
    suspects, sentences = dict[str, list[str]](), list[tuple[str, str]]()
    for finding in biases:
        is_removed = finding.get("is_removed", True)
        tail = (
            "" if finding["kind"] in ("stuck", "noise") else ", and that is corrected" if is_removed else ", probably"
        )
        advice = (
            "Calibrate or replace the suspect sensors."
            if is_removed
            else "Run again with --noise auto, which learns and removes the sensors' bias."
        )
        sentences.append((_sentence(re.sub(r" ± \S+", "", finding["words"]) + tail), advice))
        for name in finding["sensors"]:
            suspects.setdefault(name, []).append(sentences[-1][0])
    for name, words in diagnostics.suspects():
        if name not in suspects:
            sentences.append(
                (f"Sensor '{name}' {words}.", "Check the place, the wiring and the unit of each suspect sensor.")
            )
            suspects[name] = [sentences[-1][0]]
    if len(sentences) > _MOST:
        verdict.say(
            "sensors", f"Of {diagnostics.sensor_count:,} sensors, {len(suspects):,} are suspect. These are the first."
        )
    for sentence, advice in sentences[: _MOST if len(sentences) <= _MOST else 3]:
        verdict.say("sensors", sentence, "caution", advice)
    if not sentences:
        few = " With so few sensors, a faulty one may not stand out." * (diagnostics.sensor_count < 5)
        verdict.say("sensors", f"No sensor stands out.{few}")
    return suspects


def _update(frame: Frame) -> tuple[float, int]:
    """The size of what the update adds at the sensors, over the signal; and where it is largest. Collective."""
    fitted, fitter = frame.estimate.internal, frame.estimate.internal.pipeline.fitter
    if not isinstance(fitter, BayesianFitter) or fitted.solution.solved[0] or fitted.is_complex:
        return 0.0, 0
    sizes = np.abs(fitter.read_updates(fitted.solution, fitter.sensors)[0]) / fitter.channels(fitter.sensors).floor
    size = float(np.sqrt(np.mean(sizes**2)))
    return size * (size**2 > least_load(fitter.model.truncation)), int(sizes.round(9).argmax())


def _model(verdict: _Verdict, model: Model, summary: Mapping[str, Any], frame: Frame, diagnostics: Diagnostics) -> None:
    source, (size, sensor) = summary.get("source", {}), _update(frame)
    advice = "Look there for a source, a boundary condition or a coefficient that the PDE lacks or has wrong."
    for name, found in source.get("largest", {}).items():
        verdict.say(
            "model",
            f"The PDE lacks a load: the field '{name}' reaches {_banded(found)} at {_place(found)}.",
            "caution",
            advice,
        )
    if not verdict.lines["model"] and size > _NOTABLE:
        where = frame.estimate.internal.pipeline.sensors.internal.describe(sensor)
        words = f"The model alone misses the readings by {_share(size)} of the signal, most near sensor {where}."
        verdict.say("model", f"{words} The estimate makes up for that near the sensors.", "caution", advice)
        if source.get("probability", 0) > _SURE_LOAD:
            verdict.say("model", "The PDE probably lacks a load, but the readings do not tell where.")
    if (correlation := diagnostics.structure) is not None:
        words = f"The residuals of neighbouring sensors correlate by {correlation:.2f}."
        verdict.say(
            "model",
            f"{words} They share errors, or the field has detail that the model lacks.",
            "caution",
            "Look for patches in the map of the residuals.",
        )
    if vague := [name for name, entry in summary.get("parameters", {}).items() if not entry["identified"]]:
        verdict.say(
            "answer", f"The readings do not determine the parameter{'s' * (len(vague) > 1)} {listing(vague, _MOST)}."
        )
        if seen := [f"{name} = {_banded(entry)}" for name, entry in summary.get("combinations", {}).items()]:
            verdict.say("answer", f"Of those, they tell only that {listing(seen, 3)}.")
        verdict.lines["answer"].sort(key=lambda line: line.startswith("Each "))
    if not verdict.lines["model"]:
        is_blind = verdict.level == "poor"
        verdict.say(
            "model",
            "That cannot be told until the readings fit."
            if is_blind
            else "The readings show no fault of the model. They cannot show one far from all sensors.",
        )


def verdict_of(
    model: Model,
    summary: Mapping[str, Any],
    frame: Frame,
    diagnostics: Diagnostics,
    biases: Sequence[Mapping[str, Any]],
    can_check: bool = True,
) -> dict[str, Any]:
    """On a table's readings. `biases` are findings as a summary has them. Collective."""
    verdict = _Verdict()
    if diagnostics.frames > 1 or frame.index:
        time = f", at {frame.time}{' Hz' * is_complex(model.space)}" if frame.time else ""
        verdict.say("answer", f"These figures are those of frame {frame.index}{time}.")
    _limits(verdict, summary, frame)
    _answer(verdict, model, summary, frame)
    _fit(verdict, summary, frame, diagnostics)
    suspects = _sensors(verdict, diagnostics, biases)
    _model(verdict, model, summary, frame, diagnostics)
    if not verdict.lines["next"]:
        untested = "To test the estimate where it has no readings, hold some sensors out, with --check."
        verdict.say("next", "Nothing needs mending." + f" {untested}" * (can_check and "check" not in summary))
    return verdict.whole(suspects)


def verdict_on_trial(
    model: Model, summary: Mapping[str, Any], found: Mapping[str, Any], frame: Frame
) -> dict[str, Any]:
    """On simulated readings, whose truth is known. `found` are the findings of the frame. Collective."""
    verdict, errors = _Verdict(), summary["variants"].get("smoother") or summary["errors"][model.methods[-1]]
    _answer(verdict, model, found, frame)
    verdict.lines["answer"].insert(0, "These figures are those of the state with the median error.")
    count, share = summary["unseen_states"], summary.get("coverage", {}).get("field values")
    words = f"The mean error is {_share(errors['of_variation'])} of the variation among the states"
    verdict.say("fit", f"{words}, and the worst state is off by {_share(errors['max'])} of its size.")
    if errors["of_variation"] > 0.5:
        verdict.say(
            "fit",
            "So the sensors tell little that the snapshots' mean does not.",
            "poor",
            "Add sensors; `femda place` says where.",
        )
    elif errors["mean"] > 0.2:
        verdict.say("fit", "That error is large.", "caution", "Add sensors; `femda place` says where.")
    if share is not None:
        is_narrow = share < 0.85
        advice = "Train with more snapshots and modes." * is_narrow
        verdict.say(
            "fit",
            f"The 95 % bands hold {_share(share)} of the true field values.",
            "caution" if is_narrow else "good",
            advice,
        )
    verdict.say("fit", "The readings are simulated, so measured ones will fit less well.")
    if model.training.get("enough_snapshots") is False:
        verdict.say(
            "model",
            "The snapshots are too few to describe unseen states.",
            "caution",
            "Train with more snapshots and modes.",
        )
    verdict.say("next", "Try measured readings: femda estimate model.h5 readings.csv")
    headline = f"From {summary['sensors']:,} sensors, {count} simulated states are reconstructed"
    return verdict.whole({}, f"{headline} with a mean error of {_share(errors['mean'])}.")


def as_text(verdict: Mapping[str, Any]) -> str:
    """For a terminal."""
    blocks = ["\n".join([verdict["headline"], *verdict["alarms"]])]
    for key, heading in HEADINGS.items():
        lines = [textwrap.fill(line, 100, initial_indent="  - ", subsequent_indent="    ") for line in verdict[key]]
        blocks += ["\n".join([heading, *lines])] * bool(lines)
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in "\n\n".join(blocks))
