"""The figures that an estimate comes to, in plain sentences."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from ..algebra import spaces
from ..algebra.complex_spaces import is_complex
from ..estimators.error_bars import BAND
from ..estimators.model import Model
from ..runtime.errors import listing
from ..runtime.parallel import total
from .digest import Frame
from .phrases import MOST, banded, chance, place, rounded, the, with_unit


def answer(model: Model, summary: Mapping[str, Any], frame: Frame) -> Iterator[str]:
    """Collective."""
    for name, entry in list(summary.get("quantities", {}).items())[:MOST]:
        phase = f", at a phase of {entry['phase']:.0f}°" if "phase" in entry else ""
        yield f"{the(name)} is {banded(entry)}{phase}."
    for name, peak in list(summary.get("peaks", {}).items())[:MOST]:
        half = (peak["band"][1] - peak["band"][0]) / 2 if peak["band"] else None
        band = " (between {} and {})".format(*(rounded(end, half) for end in peak["band"])) if half else ""
        yield f"{the(name)} is {with_unit(rounded(peak['value'], half), peak['unit'])}{band}, at {place(peak)}."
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
        subject = f"The {pieces} of {name} run" if pieces else f"{the(name)} runs"
        step = max(bands / count, (high + low) / 100)
        words = f"{subject} from {rounded(0 - low, step)} to {with_unit(rounded(high, step), unit)}"
        band = ". The band is ± {} on average, and ± {} at its widest".format(
            *(with_unit(f"{x:.2g}", unit) for x in (bands / count, widest))
        )
        yield words + band * bool(widest) + "."
    known = {name: entry for name, entry in summary.get("parameters", {}).items() if entry["identified"]}
    if known:
        each = [f"{name} = {banded(entry)}" for name, entry in known.items()]
        yield f"The readings give the parameter{'s' * (len(each) > 1)} {listing(each, MOST)}."
    if vague := [name for name in summary.get("parameters", {}) if name not in known]:
        yield f"The readings do not determine the parameter{'s' * (len(vague) > 1)} {listing(vague, MOST)}."
        if seen := [f"{name} = {banded(entry)}" for name, entry in summary.get("combinations", {}).items()]:
            yield f"Of those, they tell only that {listing(seen, 3)}."
    if lines := summary.get("peak_frequencies"):
        yield f"The whole response peaks at {listing((f'{line:.6g}' for line in lines), 12)} Hz."
    if forecast := summary.get("forecast"):
        each = [f"{name} at {banded(entry)}" for name, entry in forecast.get("quantities", {}).items()]
        if each:
            yield f"The forecast for {forecast['time']} has {listing(each, 3)}."
    if frame.std is not None:
        yield 'Each "±" and each "between" gives a 95 % band.'


def on_limits(summary: Mapping[str, Any], frame: Frame) -> Iterator[tuple[str, bool]]:
    """A sentence for each, and whether it is an alarm."""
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
        sentence = f"The limit {label} {words}: the probability is {chance(now)}."
        if then != frame.index and most >= 0.05 and most > now + 0.01:
            sentence = f"{sentence[:-1]} in frame {frame.index}, and {chance(most)} in frame {then}."
        yield sentence, max(now, most) >= 0.5
