"""What is reported of each frame beside its field: quantities, peaks, limits, sources, jumps and parameters."""

import re
import warnings
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from ..derived.formulas import is_peak, plain
from ..estimators.drawing import Drawing, Maximum, peak_values
from ..estimators.estimate import Estimate
from ..estimators.fitted import doubted_parameters, unidentified
from ..estimators.model import Model
from ..estimators.pipeline import Pipeline
from ..estimators.solved import SolvedPipeline
from ..estimators.split import SplitEstimate
from ..files.results import with_unit
from ..inference.parameters.inversion import Inverted
from ..manifold import parameters
from ..runtime.errors import FemdaError, FemdaWarning, listing
from .sources import SourceFields

_FRAMES = 64  # whose fields are held at a time

Derived = dict[str, tuple[fem.Function, fem.Function | None]]  # each field, and its deviation


@dataclass(frozen=True)
class Requests:
    """`write_report`'s arguments of the same names."""

    derived: Sequence[str] = ()
    peaks: Sequence[str] = ()
    limits: Sequence[str] = ()


@dataclass(frozen=True)
class Limit:
    name: str
    above: bool
    value: float

    @property
    def label(self) -> str:
        return f"{self.name} {'>' if self.above else '<'} {self.value:.12g}"


def _entry(value: Any) -> dict[str, float]:
    if not np.iscomplexobj(value):
        return {"value": float(value)}
    return {"value": float(abs(value)), "phase": float(np.angle(value, deg=True))}


class Findings:
    """All calls are collective."""

    def __init__(self, model: Model, pipeline: Pipeline, requests: Requests) -> None:
        derivations, responses = pipeline.derivations, model.background.internal.responses
        self._model, self._names = model, model.quantities.names if model.quantities else []
        self.has_error_bars = True
        names = [] if "none" in requests.derived else model.derived
        self.fields = {name: derivations.field(name) for name in (*names, *requests.derived) if name != "none"}
        if whole := [name for name, field in self.fields.items() if field.is_complex]:
            raise FemdaError(
                f"'{whole[0]}' is complex. Ask for magnitude({whole[0]}), real({whole[0]}) or imaginary({whole[0]})."
            )
        loads = responses.loads if responses and pipeline.fitter.xi is None else []
        self.sources = SourceFields(model, loads, [*model.fields, *self.fields])
        self.unknown_fields = pipeline.unknown_fields if isinstance(pipeline, SolvedPipeline) else {}
        if taken := [name for name in self.unknown_fields if plain(name) in map(plain, [*model.fields, *self.fields])]:
            raise FemdaError(f"The parameter '{taken[0]}' is named like a field, and both are written. Rename one.")
        self.spaces = {name: field.space for name, field in self.fields.items()} | self.sources.spaces
        self.spaces |= self.unknown_fields
        self.limits = list(map(self._limit, requests.limits))
        limited = [limit.name for limit in self.limits if limit.name not in self._names]
        self._peaks = {name: derivations.extreme(name) for name in (*model.peaks, *requests.peaks, *limited)}
        self._every_frame_is_drawn = bool(limited)
        self._likeliest: dict[str, tuple[float, int]] = {}
        self.ranges: dict[str, dict[str, Any]] = {}  # of each quantity and peak, over the frames so far

    def _limit(self, text: str) -> Limit:
        match, known = (
            re.fullmatch(r"(.+?)(<=?|>=?|=)\s*([-+.\deE]+)\s*", str(text)),
            [*self._names, *self._model.peaks],
        )
        with suppress(ValueError):
            if match:
                name = next((name for name in known if plain(name) == plain(match[1])), match[1].strip())
                if name in known or is_peak(name):
                    return Limit(name, "<" not in match[2], float(match[3]))
        raise FemdaError(
            f"The limit '{text}' is not understood. Write NAME>NUMBER or NAME<NUMBER, in the model's unit. NAME is a "
            f"peak such as max({next(iter(self._model.fields))}), or one of the model's quantities: "
            f"{listing(known) or 'none'}."
        )

    def derived(self, estimate: Estimate, k: int, banded: bool = True) -> Derived:
        """One for each of the `spaces`: the derived fields, the sources, and the parameters that are fields."""
        sources = self.sources.fields(estimate, k, banded)
        if self.unknown_fields:
            sources |= estimate.internal.frame(k).solved[0].parameters.fields()
        if not (fields := list(self.fields.values())):
            return sources
        drawing = Drawing(estimate.internal, k)
        deviations = drawing.deviations(fields) if self.has_error_bars and banded else [None] * len(fields)
        return dict(zip(self.fields, zip(map(drawing.field, fields), deviations, strict=True), strict=True)) | sources

    def _quantities(self, estimate: Estimate) -> dict[str, tuple[np.ndarray, np.ndarray, str]]:
        if (quantities := self._model.quantities) is None:
            return {}
        values = np.atleast_2d(estimate.predict(quantities))
        deviations = np.atleast_2d(estimate.predict_std(quantities)) if self.has_error_bars else values * np.nan
        return dict(zip(self._names, zip(values.T, deviations.T, self._model.quantity_units, strict=True), strict=True))

    def _maxima(self, estimate: Estimate, k: int) -> dict[str, Maximum]:
        if not self._peaks or not self.has_error_bars:
            return {}
        return dict(zip(self._peaks, Drawing(estimate.internal, k).maxima(list(self._peaks.values())), strict=True))

    def _peak_values(self, estimate: Estimate) -> dict[str, list[np.ndarray]]:
        """Each frame's value, and its position."""
        found: dict[str, list[Any]] = {name: [] for name in self._peaks}
        for start in range(0, len(estimate) if found else 0, _FRAMES):
            states = estimate.internal.states(frames := np.arange(start, min(start + _FRAMES, len(estimate))))
            for name, extreme in self._peaks.items():
                found[name].append(peak_values(estimate.internal, frames, states, extreme))
        return {name: [np.concatenate(part) for part in zip(*blocks, strict=True)] for name, blocks in found.items()}

    def _chances(
        self, estimate: Estimate, quantities: dict[str, Any], maxima: list[dict[str, Maximum]]
    ) -> dict[str, np.ndarray]:
        chances = {}
        for limit in self.limits if self.has_error_bars else ():
            if limit.name in quantities:
                above = np.atleast_1d(estimate.exceeds(limit.name, limit.value))
            else:
                above = np.array([frame[limit.name].chance_above(limit.value) for frame in maxima])
            chances[limit.label] = above if limit.above else 1 - above
        if self.limits and not chances:
            raise FemdaError("A limit's probability needs error bars, and there are none. State `sigma`.")
        return chances

    def _parameters(self, estimate: Estimate) -> Inverted | None:
        with suppress(FemdaError):  # the snapshots may have come without parameters
            return (
                found
                if (found := estimate.internal.parameters()).names or not estimate.internal.solution.solved[0]
                else None
            )
        return None

    def _widen_range(self, name: str, unit: str, values: np.ndarray, first: int) -> None:
        if np.iscomplexobj(values):
            return
        own = self.ranges.setdefault(name, {"unit": unit})
        for end, sign in (("lowest", -1), ("highest", 1)):
            k = int(np.argmax(sign * values))
            if end not in own or sign * values[k] > sign * own[end]:
                own |= {end: float(values[k]), f"frame_of_{end}": first + k}

    def columns(self, estimate: Estimate, first: int, banded: Container[int]) -> dict[str, Any]:
        """For `frames.csv`. A peak's band takes many fields, so it is found for the `banded` frames of this block."""
        columns: dict[str, Any] = {}
        quantities = self._quantities(estimate)
        for name, (values, deviations, unit) in quantities.items():
            columns |= {with_unit(name, unit): values, with_unit(f"std of {name}", unit): deviations}
            self._widen_range(name, unit, values, first)
        drawn = (self._every_frame_is_drawn or k in banded for k in range(len(estimate)))
        maxima = [self._maxima(estimate, k) if wanted else {} for k, wanted in enumerate(drawn)]
        for name, (values, positions) in self._peak_values(estimate).items():
            peaks, unit = [frame[name].peak() if frame else None for frame in maxima], self._peaks[name].unit
            rows = [(peak.std, *peak.band) if peak else ("", "", "") for peak in peaks]
            columns[with_unit(name, unit)] = values
            self._widen_range(name, unit, values, first)
            for word, column in zip(("std", "band low", "band high"), zip(*rows, strict=True), strict=True):
                columns[with_unit(f"{word} of {name}", unit)] = column
            for axis, column in zip("xyz", positions.T, strict=False):
                columns[with_unit(f"{axis} of {name}", self._model.length_unit)] = column
        for label, chances in self._chances(estimate, quantities, maxima).items():
            columns[f"P({label})"] = chances
            if chances.max() > self._likeliest.get(label, (-1.0, 0))[0]:
                self._likeliest[label] = float(chances.max()), first + int(chances.argmax())
        if self.sources.loads:
            columns["P(the PDE lacks a load)"] = estimate.internal.solution.found["load"].round(4)
        if isinstance(estimate, SplitEstimate):
            columns["jumps"] = [
                "; ".join(
                    parameters.describe({"amplitude": j.amplitude, "atom": j.index, **j.parameters}) for j in jumps
                )
                for jumps in map(estimate.jumps, range(len(estimate)))
            ]
        if found := self._parameters(estimate):
            for name, values, deviations in zip(found.names, found.values.T, found.deviations.T, strict=True):
                unit = self._model.parameter_units.get(name, "")
                taken = name in (*self._names, *self._peaks) or re.fullmatch(r"frame|time|wild|doubt|jumps|a\d+", name)
                name = f"parameter {name}" if taken else name
                columns |= {with_unit(name, unit): values, with_unit(f"std of {name}", unit): deviations}
            columns["not identified"] = ["; ".join(np.array(found.names)[vague]) for vague in found.vague]
        return columns

    def of_frame(self, estimate: Estimate) -> dict[str, Any]:
        """For the summary, from an estimate of one frame."""
        quantities, maxima = self._quantities(estimate), self._maxima(estimate, 0)
        found: dict[str, Any] = {
            "quantities": {
                name: _entry(value) | {"std": float(std) if self.has_error_bars else None, "unit": unit}
                for name, ((value,), (std,), unit) in quantities.items()
            },
            "peaks": {
                name: {"value": float(value), "std": None, "band": None, "position": position.tolist()}
                | (asdict(maxima[name].peak()) if maxima else {})
                | {"of": self._peaks[name].of, "unit": self._peaks[name].unit, "length_unit": self._model.length_unit}
                for name, ((value,), (position,)) in self._peak_values(estimate).items()
            },
            "limits": {
                label: {"probability": float(chance)}
                | dict(zip(("highest", "frame_of_highest"), self._likeliest.get(label, (chance, 0)), strict=True))
                for label, (chance,) in self._chances(estimate, quantities, [maxima]).items()
            },
        }
        found = {name: entries for name, entries in found.items() if entries} | self.sources.summary(estimate)
        if isinstance(estimate, SplitEstimate):
            found["jumps"] = [asdict(jump) for jump in estimate.jumps()]
        for message in doubted_parameters(estimate.internal):
            warnings.warn(message, FemdaWarning, 1)
        if inverted := self._parameters(estimate):
            if message := unidentified(inverted):
                warnings.warn(message, FemdaWarning, 1)
            rows = zip(
                inverted.names,
                inverted.values[0].tolist(),
                inverted.deviations[0].tolist(),
                inverted.vague[0],
                strict=True,
            )
            units = self._model.parameter_units
            found["parameters"] = {
                name: {"value": value, "std": std, "unit": units.get(name, ""), "identified": not vague}
                for name, value, std, vague in rows
            }
            if seen := inverted.combinations():
                found["combinations"] = {name: {"value": value, "std": std} for name, (value, std) in seen.items()}
        return found
