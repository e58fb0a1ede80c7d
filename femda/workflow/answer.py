"""The figures that an estimate comes to, in plain sentences."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ..algebra import spaces
from ..algebra.complex_spaces import is_complex
from ..estimators.error_bars import BAND
from ..estimators.model import Model
from ..estimators.solved import SolvedPipeline
from ..runtime.errors import listing
from ..runtime.parallel import total
from .digest import Frame
from .phrases import MOST, banded, chance, place, rounded, the, timed, with_unit

_CROSSED = {0.95: "is crossed", 0.5: "is probably crossed", 0.05: "may be crossed", -1.0: "is not crossed"}


def _over_all_frames(extremes: Mapping[str, Any] | None, half: float | None) -> str:
    if not extremes:
        return ""
    low, high = (rounded(extremes[end], half) for end in ("lowest", "highest"))
    words = f" Over all frames it runs from {low} to {with_unit(high, extremes['unit'])}"
    return f"{words}, and is highest in frame {extremes['frame_of_highest']}." * (low != high)


def _spans(
    space: fem.FunctionSpace, parts: Mapping[str, str], field: fem.Function, std: fem.Function | None
) -> Iterator[str]:
    """The range of each part of a field, and the width of its band. Collective."""
    comm, owned = spaces.comm_of(space), spaces.sizes(space)[0]
    values, halves = field.x.array[:owned], np.zeros(owned) if std is None else BAND * std.x.array[:owned]
    for (name, unit), mask, part in zip(parts.items(), spaces.part_masks(space), spaces.parts(space), strict=True):
        low, high, widest = total(comm, [own[mask].max(initial=-np.inf) for own in (-values, values, halves)], MPI.MAX)
        mean = float(np.divide(*total(comm, [halves[mask].sum(), mask.sum()])))
        pieces = "real and imaginary parts" if is_complex(space) else "components" if part.value_shape else ""
        subject = f"The {pieces} of {name} run" if pieces else f"{the(name)} runs"
        step = max(mean, (high + low) / 100)
        words = f"{subject} from {rounded(0 - low, step)} to {with_unit(rounded(high, step), unit)}"
        band = ". The band is ± {} on average, and ± {} at its widest".format(
            *(with_unit(f"{x:.2g}", unit) for x in (mean, widest))
        )
        yield words + band * bool(widest) + "."


def answer(model: Model, summary: Mapping[str, Any], frame: Frame) -> Iterator[str]:
    """Collective."""
    ranges, said = summary.get("ranges", {}), set()
    for name, entry in list(summary.get("quantities", {}).items())[:MOST]:
        phase = f", at a phase of {entry['phase']:.0f}°" if "phase" in entry else ""
        yield f"{the(name)} is {banded(entry)}{phase}." + _over_all_frames(ranges.get(name), BAND * (entry["std"] or 0))
    for name, peak in list(summary.get("peaks", {}).items())[:MOST]:
        if (key := (peak["of"], peak["value"])) in said:  # a limit may spell out a peak that the model has named
            continue
        said.add(key)
        half = (peak["band"][1] - peak["band"][0]) / 2 if peak["band"] else None
        band = " (between {} and {})".format(*(rounded(end, half) for end in peak["band"])) if half else ""
        words = f"{the(name)} is {with_unit(rounded(peak['value'], half), peak['unit'])}{band}, at {place(peak)}."
        yield words + _over_all_frames(ranges.get(name), half)
    if isinstance(pipeline := frame.estimate.internal.pipeline, SolvedPipeline):
        for name, space in pipeline.unknown_fields.items():
            parts = {f"parameter field {name}": model.parameter_units.get(name, "")}
            yield from _spans(space, parts, *frame.derived[name])
    yield from _spans(model.space, model.fields, frame.field, frame.std)
    for jump in summary.get("jumps", [])[:MOST]:
        where = listing(f"{name} = {value:.4g}" for name, value in jump["parameters"].items())
        yield f"There is a jump of {jump['amplitude']:.3g}" + f", with {where}" * bool(where) + "."
    known = {name: entry for name, entry in summary.get("parameters", {}).items() if entry["identified"]}
    for words, is_exact in (("The readings give the", False), ("That is with the known", True)):
        if each := [f"{name} = {banded(entry)}" for name, entry in known.items() if (entry["std"] == 0) == is_exact]:
            yield f"{words} parameter{'s' * (len(each) > 1)} {listing(each, MOST)}."
    if vague := [name for name in summary.get("parameters", {}) if name not in known]:
        yield f"The readings do not determine the parameter{'s' * (len(vague) > 1)} {listing(vague, MOST)}."
        if seen := [f"{name} = {banded(entry)}" for name, entry in summary.get("combinations", {}).items()]:
            yield f"Of those, they tell only that {listing(seen, 3)}."
    if lines := summary.get("peak_frequencies"):
        yield f"The whole response peaks at {listing((f'{line:.6g}' for line in lines), 12)} Hz."
    if forecast := summary.get("forecast"):
        each = [f"{name} at {banded(entry)}" for name, entry in forecast.get("quantities", {}).items()]
        if each:
            yield f"The forecast for {timed(forecast['time'], frame.seconds_per_unit)} has {listing(each, 3)}."
    if frame.std is not None:
        yield 'Each "±" and each "between" gives a 95 % band.'


def on_limits(summary: Mapping[str, Any], frame: Frame, frames: int) -> Iterator[tuple[str, bool]]:
    """A sentence for each, on the frame in which it is likeliest to be crossed; and whether it is an alarm.

    `frames` counts those that were read. A forecast's come after them.
    """
    for label, entry in summary.get("limits", {}).items():
        now, then = entry["probability"], entry["frame_of_highest"]
        most = max(now, entry["highest"])
        words = next(words for least, words in _CROSSED.items() if most >= least)
        if then != frame.index and most >= 0.05 and most > now + 0.01:
            when = f"in frame {then}" + ", which is forecast" * ("forecast" in summary and then >= frames)
            rest = f" {when}: the probability is {chance(most)} there, and {chance(now)} in frame {frame.index}"
        elif frames > 1 and most < 0.05:
            rest = f" in any frame: the probability is {'at most ' * (most >= 0.01)}{chance(most)}"
        else:
            rest = f": the probability is {chance(now)}"
        yield f"The limit {label} {words}{rest}.", most >= 0.5
