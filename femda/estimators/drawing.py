"""One frame's posterior as fields: samples of the state, derived fields with their deviations, and peaks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ..algebra import spaces
from ..algebra.basis import Basis
from ..derived.formulas import Extreme, Field
from ..derived.linear import Linear
from ..inference.posterior import chance_above
from ..runtime.parallel import total
from .error_bars import BAND, ErrorFields
from .fitted import Fitted

_PAIRS = 128  # of opposite draws, for what is not linear: a deviation from so many is right to 6 %
_BLOCK = 32  # fields at a time


@dataclass(frozen=True)
class Peak:
    """The largest or smallest value of an estimated field, as `estimate.peak` gives it.

    Attributes:
        value: That of the estimated field.
        std: Its root mean square distance from the true peak.
        band: The true peak lies between these two with a chance of 95 %. Errors rather raise a maximum than lower it.
        position: Where the estimated field has it.
        unit: Empty if it is unknown.

    Examples:
        >>> peak = estimate.peak("max(temperature)")
        >>> round(peak.value, 1), round(peak.position[1], 1)
        (1.1, 0.5)
    """

    value: float
    std: float
    band: tuple[float, float]
    position: tuple[float, ...]
    unit: str


@dataclass(frozen=True)
class Maximum:
    """The posterior of a maximum, as draws. All is times the extreme's sign."""

    extreme: Extreme
    value: float
    position: np.ndarray
    drawn: np.ndarray
    there: np.ndarray  # the draws of the field at that position
    is_gaussian: bool  # whether the field's posterior is

    @property
    def _std_there(self) -> float:
        return float(np.sqrt(np.mean((self.there - self.value) ** 2)))

    def peak(self) -> Peak:
        low, high = map(float, np.quantile(self.drawn, [0.025, 0.975]))
        # The field has at least its value at that place. The draws alone would take their roughness for granted.
        low, high = min(low, self.value - BAND * self._std_there), max(high, self.value + BAND * self._std_there)
        sign, std = self.extreme.sign, float(np.sqrt(np.mean((self.drawn - self.value) ** 2)))
        low, high = (low, high) if sign > 0 else (-high, -low)
        return Peak(sign * self.value, std, (low, high), tuple(self.position.tolist()), self.extreme.unit)

    def chance_above(self, limit: float) -> float:
        sign = self.extreme.sign
        there = chance_above(self.value, self._std_there, sign * limit) if self.is_gaussian else 0
        beyond = np.maximum(np.mean(self.drawn > sign * limit), there)
        return float(beyond if sign > 0 else 1 - beyond)


def base_values(fitted: Fitted, frames: np.ndarray, states: Basis, linear: Linear) -> np.ndarray:
    """This rank's rows of a linear field, for these frames and their states. Collective."""
    values = linear.changes(states)
    if linear.dependence:
        some, added = fitted.some(frames), np.empty((len(frames), len(linear.dependence.modes)))
        for pipeline, own in some.groups():
            added[own] = pipeline.regression(linear)(some.solution.coefficients[own])
        values.add(linear.dependence.modes, added.T)
    return values.array + linear.offset[:, None]


def peak_values(fitted: Fitted, frames: np.ndarray, states: Basis, extreme: Extreme) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's peak, and its position. Collective."""
    values = extreme.sign * extreme.field(base_values(fitted, frames, states, extreme.field.base))[extreme.points]
    top, positions, _ = _highest(extreme, values)
    return extreme.sign * top, positions


def _highest(extreme: Extreme, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each column: the top, its position, and the rows that have it. Among equals, the lowest coordinates win."""
    sites = extreme.field.base.sites
    comm, places = sites.geometry.comm, sites.places[extreme.points]
    top = total(comm, values.max(axis=0, initial=-np.inf), MPI.MAX)
    tied, positions = values >= top - 1e-10 * np.abs(top), np.empty((len(top), places.shape[1]))
    for axis, coordinates in enumerate(places.T):
        lowest = np.where(tied, coordinates[:, None], np.inf).min(axis=0, initial=np.inf)
        positions[:, axis] = total(comm, lowest, MPI.MIN)
        tied &= coordinates[:, None] <= positions[:, axis] + 1e-12 * np.abs(sites.geometry.mesh_high).max()
    positions[np.abs(positions) < 1e-14 * np.abs(sites.geometry.mesh_high).max()] = 0  # and not 1e-18
    return top, positions, tied


class Drawing:
    """Of one frame. All calls are collective."""

    def __init__(self, fitted: Fitted, k: int) -> None:
        self._fitted, self._frame = fitted, np.array([fitted.index(k)])
        self._state, self._bases = fitted.states(self._frame), dict[Linear, np.ndarray]()

    @cached_property
    def _errors(self) -> ErrorFields:
        return self._fitted.errors.fields(self._fitted.solution[self._frame])

    def samples(self, count: int, seed: int) -> Iterator[fem.Function]:
        generator = np.random.default_rng(seed)
        for start in range(0, count, _BLOCK):
            states = self._errors.states(self._errors.weights(generator, min(_BLOCK, count - start)))
            states.array += self._state.array
            yield from (states[i] for i in range(len(states)))

    def _base(self, linear: Linear) -> np.ndarray:
        if linear not in self._bases:
            self._bases[linear] = base_values(self._fitted, self._frame, self._state, linear)
        return self._bases[linear]

    def field(self, field: Field) -> fem.Function:
        return spaces.function(field.space, field(self._base(field.base))[:, 0])

    def _misses(self, bases: set[Linear], weights: np.ndarray, drawn: bool) -> Iterator[dict[Linear, np.ndarray]]:
        """What blocks of these errors do to the linear fields. Each has errors of its own too, from its regression:
        they are `drawn` along, or else follow in a last block."""
        ordered = sorted(bases, key=list(self._bases).index)  # alike on all ranks
        pipeline = next(self._fitted.some(self._frame).groups())[0]
        regressions = {base: pipeline.regression(base) for base in ordered if base.dependence}
        generators = {base: np.random.default_rng(1) for base in regressions}
        for start in range(0, weights.shape[1], _BLOCK):
            some = weights[:, start : start + _BLOCK]
            states, misses = self._errors.states(some), {}
            for base in ordered:
                changes = base.changes(states)
                if base.dependence:
                    regression = regressions[base]
                    own = generators[base].standard_normal((some.shape[1], regression.spread.shape[1])).T
                    through = regression.slope @ (self._errors.modes @ some)
                    changes.add(base.dependence.modes, through + drawn * regression.spread @ own)
                misses[base] = changes.array.copy(order="F")
            yield misses
        if not drawn:
            yield {b: b.dependence.modes.array @ regressions[b].spread for b in ordered if b.dependence}

    def _draws(self, fields: Sequence[Field]) -> Iterator[list[np.ndarray]]:
        """Blocks of draws of each field."""
        if not fields:
            return
        moves = (np.add,) if self._errors.reshape else (np.add, np.subtract)  # a mixture has no symmetry
        weights = self._errors.weights(np.random.default_rng(0), 2 * _PAIRS // len(moves))
        means = [self._base(field.base) for field in fields]
        for misses in self._misses({field.base for field in fields}, weights, drawn=True):
            for move in moves:
                yield [field(move(mean, misses[field.base])) for field, mean in zip(fields, means, strict=True)]

    def deviations(self, fields: Sequence[Field]) -> list[fem.Function]:
        """Exact for linear fields. For others, the draws' root mean square distance from the estimate."""
        values = {field: field(self._base(field.base)) for field in fields}
        variances = {field: np.zeros(len(value)) for field, value in values.items()}
        linear, others = ([field for field in values if field.is_linear == kind] for kind in (True, False))
        each = np.eye(self._errors.modes.shape[1] if linear else 0)
        for misses in self._misses({field.base for field in linear}, each, drawn=False):
            for field in (field for field in linear if field.base in misses):
                zero = field(np.zeros((len(misses[field.base]), 1)))  # a scale of temperature has an offset
                variances[field] += ((field(misses[field.base]) - zero) ** 2).sum(axis=1)
        for block in self._draws(others):
            for field, drawn in zip(others, block, strict=True):
                variances[field] += ((drawn - values[field]) ** 2).sum(axis=1) / (2 * _PAIRS)
        return [spaces.function(field.space, np.sqrt(variances[field])) for field in fields]

    def maxima(self, extremes: Sequence[Extreme]) -> list[Maximum]:
        comm, found = self._state.comm, []
        blocks: list[list[np.ndarray]] = [[] for _ in extremes]
        for extreme in extremes:
            found.append(
                _highest(extreme, extreme.sign * extreme.field(self._base(extreme.field.base))[extreme.points])
            )
        for block in self._draws([extreme.field for extreme in extremes]):
            for extreme, drawn, (_, _, tied), kept in zip(extremes, block, found, blocks, strict=True):
                values = extreme.sign * drawn.T.take(extreme.points, axis=1)
                kept.append(np.array([some.max(axis=1, initial=-np.inf) for some in (values, values[:, tied[:, 0]])]))
        maxima = []
        for extreme, (top, positions, _), kept in zip(extremes, found, blocks, strict=True):
            anywhere, there = total(comm, np.hstack(kept), MPI.MAX)
            maxima.append(Maximum(extreme, float(top[0]), positions[0], anywhere, there, not self._errors.reshape))
        return maxima
