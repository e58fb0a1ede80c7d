"""What an estimate comes to, in plain sentences: the answer, whether to trust it, and what to do next."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..algebra.complex_spaces import is_complex
from ..estimators.bayesian import BayesianFitter
from ..estimators.checks import doubt_message
from ..estimators.model import Model
from ..inference.hyperprior import least_load
from .answer import answer, on_limits
from .checking import are_too_narrow
from .diagnostics import Diagnostics, doubts_of
from .digest import Frame
from .phrases import MOST, as_sentence, banded, percent, place, timed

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
_SURE_LOAD, _POOR_COVERAGE = 0.9, 0.85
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


def _fit(
    verdict: _Verdict, summary: Mapping[str, Any], frame: Frame, diagnostics: Diagnostics, is_biased: bool
) -> None:
    frames = diagnostics.frames
    for doubt, (count, first) in diagnostics.doubts.items():
        finding, _, advice = doubt.partition("; ")
        which = f" of {count:,} of {frames:,} frames, first of frame {first}," if frames > 1 else ""
        level = "poor" if sum(own for own, _ in diagnostics.doubts.values()) > frames / 2 else "caution"
        verdict.say("fit", doubt_message(which, finding), level, advice and as_sentence(advice))
    if frames > 1 and doubts_of(frame.estimate):
        verdict.say("fit", f"Frame {frame.index} is among them, so do not rely on its figures.")
    if not diagnostics.has_error_bars:
        verdict.say(
            "fit", "There are no error bars, so the fit cannot be judged.", "caution", "State the noise, with --sigma."
        )
    elif (counts := diagnostics.inside)[1]:
        many = "{} of the {}".format(*counts) if counts[1] < 100 else f"{percent(counts[0] / counts[1])} of the"
        out = sum(diagnostics.outliers.values())
        besides = f" That leaves out {out:,} outlier{'s' * (out > 1)}." * (out > 0)
        verdict.say("fit", f"Predicted from the other sensors, {many} readings lie in their 95 % bands.{besides}")
        if are_too_narrow(counts[0] / counts[1], counts[1]):
            verdict.say(
                "fit",
                "Too few lie in their bands, so those may be too narrow.",
                "caution",
                "Compare the sensors' residuals.",
            )
    if excess := diagnostics.excess:
        words = f"The readings scatter {excess**0.5:.2g} times as much as stated"
        if is_biased:
            verdict.say("fit", f"{words}, which a suspect sensor's bias may explain.", "caution")
        else:
            advice = "Check the stated sigma and its unit, or leave it out."
            verdict.say("fit", f"{words}. The bands allow for that.", "caution", advice)
    if check := summary.get("check"):
        rivals = [
            f"{percent(check['baselines'][key])} {words}"
            for key, words in (("interpolation", "by interpolation"), ("mean", "without any reading"))
        ]
        verdict.say(
            "fit",
            f"The held-out readings are predicted with an error of {percent(check['relative_error'])}, "
            f"against {' and '.join(rivals)}.",
        )
        if (share := check["coverage"]) is not None and are_too_narrow(share, check["readings"]):
            advice = "Fit readings from the held-out region too, and check the PDE there."
            verdict.say(
                "fit",
                f"Only {percent(share)} of them lie in their 95 % bands, so the bands are too narrow.",
                "poor",
                advice,
            )
        elif share is not None:
            verdict.say("fit", f"Of those, {percent(share)} lie in their 95 % bands.")


def _sensors(verdict: _Verdict, diagnostics: Diagnostics, biases: Sequence[Mapping[str, Any]]) -> dict[str, list[str]]:
    suspects, sentences = dict[str, list[str]](), list[tuple[str, str]]()
    outliers = diagnostics.outliers
    for finding in biases:
        is_removed = finding.get("is_removed", True)
        tail = " That is corrected." if is_removed else " That is not corrected, so the bands may miss the truth."
        tail *= finding["kind"] not in ("stuck", "noise")
        advice = (
            "Calibrate or replace the suspect sensors."
            if is_removed
            else "Run again with --noise auto, which learns and removes the sensors' bias."
        )
        words = as_sentence(re.sub(r" ± \S+", "", finding["words"])) + tail
        if len(finding["sensors"]) == 1 and (count := outliers.get(finding["sensors"][0])):
            words += f" It is left out as an outlier in {count:,} of {diagnostics.frames:,} frames."
        sentences.append((words, advice))
        for name in finding["sensors"]:
            suspects.setdefault(name, []).append(sentences[-1][0])
    for name, words in diagnostics.suspects():
        if name not in suspects:
            sentences.append(
                (f"Sensor '{name}' {words}.", "Check the place, the wiring and the unit of each suspect sensor.")
            )
            suspects[name] = [sentences[-1][0]]
    if len(sentences) > MOST:
        verdict.say(
            "sensors", f"Of {diagnostics.sensor_count:,} sensors, {len(suspects):,} are suspect. These are the first."
        )
    for sentence, advice in sentences[: MOST if len(sentences) <= MOST else 3]:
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


def _model(verdict: _Verdict, summary: Mapping[str, Any], frame: Frame, diagnostics: Diagnostics) -> None:
    source, (size, sensor) = summary.get("source", {}), _update(frame)
    advice = "Look there for a source, a boundary condition or a coefficient that the PDE lacks or has wrong."
    for name, found in source.get("largest", {}).items():
        verdict.say(
            "model",
            f"The PDE lacks a load: the field '{name}' reaches {banded(found)} at {place(found)}.",
            "caution",
            advice,
        )
    if not verdict.lines["model"] and size > _NOTABLE:
        where = frame.estimate.internal.pipeline.sensors.internal.describe(sensor)
        words = f"The model alone misses the readings by {percent(size)} of the signal, most near sensor {where}."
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
        time = f"{frame.time} Hz" if is_complex(model.space) else timed(frame.time, frame.seconds_per_unit)
        verdict.say("answer", f"These figures are those of frame {frame.index}{f', at {time}' * bool(frame.time)}.")
    for sentence, is_alarm in on_limits(summary, frame, diagnostics.frames):
        verdict.say("alarms" if is_alarm else "answer", sentence)
    verdict.lines["answer"] += answer(model, summary, frame)
    _fit(verdict, summary, frame, diagnostics, not all(own.get("is_removed", True) for own in biases))
    suspects = _sensors(verdict, diagnostics, biases)
    _model(verdict, summary, frame, diagnostics)
    if not verdict.lines["next"]:
        untested = "To test the estimate where it has no readings, hold some sensors out, with --check."
        verdict.say("next", "Nothing needs mending." + f" {untested}" * (can_check and "check" not in summary))
    return verdict.whole(suspects)


def _coverage(verdict: _Verdict, summary: Mapping[str, Any]) -> None:
    for kind, share in summary.get("coverage", {}).items():
        words = f"{percent(share)} of the true {kind}."
        # A state has thousands of field values, but only a few quantities and peaks.
        if share < _POOR_COVERAGE and ("values" in kind or are_too_narrow(share, summary["unseen_states"])):
            is_series = "smoother" in summary["variants"]
            why = " In a series, one error can last through a whole run." * is_series
            advice = "Train with more snapshots and modes."
            verdict.say("fit", f"The 95 % bands hold only {words}{why}", "caution", advice)
        elif kind == "field values":
            verdict.say("fit", f"The 95 % bands hold {words}")


def verdict_on_trial(
    model: Model, summary: Mapping[str, Any], found: Mapping[str, Any], frame: Frame
) -> dict[str, Any]:
    """On simulated readings, whose truth is known. `found` are the findings of the frame. Collective."""
    verdict, errors = _Verdict(), summary["variants"].get("smoother") or summary["errors"][model.methods[-1]]
    verdict.lines["answer"] = [
        "These figures are those of the state with the median error.",
        *answer(model, found, frame),
    ]
    verdict.say("fit", f"The worst estimate has an error of {percent(errors['max'])}.")
    verdict.say("fit", f"The mean error is {percent(errors['of_variation'])} of what it would be without any sensor.")
    if errors["of_variation"] > 0.5:
        verdict.say(
            "fit",
            "So the sensors tell little that the snapshots' mean does not.",
            "poor",
            "Add sensors; `femda place` says where.",
        )
    elif errors["mean"] > 0.2:
        verdict.say(
            "fit", "A mean error of more than 20 % is large.", "caution", "Add sensors; `femda place` says where."
        )
    _coverage(verdict, summary)
    verdict.say("fit", "The readings are simulated, so measured ones will fit less well.")
    if model.training.get("enough_snapshots") is False:
        verdict.say(
            "model",
            "The snapshots are too few to describe unseen states.",
            "caution",
            "Train with more snapshots and modes.",
        )
    verdict.say(
        "next", "Try measured readings, with the model beside this report: femda estimate model.h5 readings.csv"
    )
    headline = f"From {summary['sensors']:,} sensors, {summary['unseen_states']} simulated states are reconstructed"
    return verdict.whole({}, f"{headline} with a mean error of {percent(errors['mean'])}.")


def as_text(verdict: Mapping[str, Any]) -> str:
    """For a terminal."""
    blocks = ["\n".join([verdict["headline"], *verdict["alarms"]])]
    for key, heading in HEADINGS.items():
        lines = [textwrap.fill(line, 100, initial_indent="  - ", subsequent_indent="    ") for line in verdict[key]]
        blocks += ["\n".join([heading, *lines])] * bool(lines)
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in "\n\n".join(blocks))
