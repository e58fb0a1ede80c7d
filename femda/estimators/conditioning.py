"""A background for known parameters: the nearest snapshots, moved to where the parameters are as given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import scipy.special

from ..derived.formulas import Declared
from ..derived.linear import Rests
from ..inference.forecast.dynamics import Transients
from ..inference.parameters.kernel_fit import MOST_POINTS, KernelFit
from ..inference.parameters.regression import Regression
from ..inference.parameters.surrogate import Surrogate
from ..manifold.background import Background
from ..runtime import inputs
from ..runtime.errors import FemdaError, listing

R = TypeVar("R", bound=Rests)
Known = tuple[tuple[str, float, float], ...]  # names, values and deviations


class Steady(tuple[str, float, float]):
    """A parameter that is the same in all frames, so that there is no need to round it."""


_STEPS = 64  # to which a range is rounded, so that frames share their priors
_BEYOND = 0.25  # of the range: how far outside it a value may lie
_FEWEST, _FEWEST_RUNS = 96, 8
_BETTER = 0.8


def ranges_of(background: Background) -> dict[str, tuple[float, float]]:
    """Of the parameters that vary. A sample stops a little short of its ends."""
    table = {name: values for name, values in background.parameters.items() if np.ptp(values) > 0}
    margins = {name: np.ptp(values) / len(np.unique(values)) for name, values in table.items()}
    return {name: (values.min() - margins[name], values.max() + margins[name]) for name, values in table.items()}


def typical(frames: Sequence[Known]) -> Known:
    """Each parameter's median value and deviation."""
    entries: dict[str, list[tuple[float, float]]] = {}
    for name, value, std in (entry for known in frames for entry in known):
        entries.setdefault(name, []).append((value, std))
    medians = {name: np.median(pairs, axis=0).tolist() for name, pairs in entries.items()}
    return tuple((name, value, std) for name, (value, std) in medians.items())


def is_steady(entry: Any) -> bool:
    return not any(map(np.ndim, entry if isinstance(entry, tuple) and len(entry) == 2 else [entry]))


def as_columns(given: Any, frames: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each one's values and deviations, for each frame. A tuple is a value and a deviation."""
    if not isinstance(given, Mapping):
        raise FemdaError('`given` maps parameters to their values, as in {"flow": 1.0}; or to (value, deviation).')
    columns = {}
    for name, entry in given.items():
        pair = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, 0.0)
        values, deviations = (inputs.real_array(name, part, missing=True) for part in pair)
        if {values.shape, deviations.shape} - {(), (frames,)} or np.isinf(values).any() or (deviations < 0).any():
            raise FemdaError(
                f"`given` needs for '{name}' one number, or one for each of the {frames} frames; or a tuple of that "
                "and of a deviation that is not negative."
            )
        columns[name] = np.broadcast_to(values, frames), np.broadcast_to(np.nan_to_num(deviations), frames)
    return columns


class Conditioner:
    def __init__(self, background: Background) -> None:
        self._background, self.ranges = background, ranges_of(background)
        self._table = {name: background.parameters[name] for name in self.ranges}

    @cached_property
    def _surrogate(self) -> Surrogate:
        return Surrogate(self._table, self._background.coefficients)

    @cached_property
    def _map(self) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """From parameters to coefficients, and its misses. A kernel needs one state for each value of them."""
        polynomial, points = self._surrogate, self._surrogate.points
        if len(points) <= MOST_POINTS and len(np.unique(points, axis=0)) == len(points):
            kernel = KernelFit(points, polynomial.known)
            if np.linalg.norm(kernel.misses) < _BETTER * np.linalg.norm(polynomial.misses):
                return kernel, kernel.misses
        return lambda points: polynomial(points)[0], polynomial.misses

    def outside(self, name: str, values: np.ndarray) -> str:
        """What to warn of, if anything. Values far outside are refused."""
        if name not in self.ranges:
            raise FemdaError(
                f"'{name}' cannot be given. The parameters that vary among the snapshots: "
                f"{listing(self.ranges, 20) or 'none'}."
            )
        (low, high), known = self.ranges[name], values[~np.isnan(values)]
        beyond = np.maximum(low - known, known - high) / (high - low)
        if not len(known) or beyond.max() <= 0:
            return ""
        message = f"{name} = {known[beyond.argmax()]:.6g} lies outside the trained range, {low:.4g} to {high:.4g}."
        if beyond.max() > _BEYOND or (low > 0 and known.min() <= 0):
            raise FemdaError(f"{message} Check its unit, or train on a wider range.")
        return f"{message} The snapshots are extrapolated."

    def rounded(self, known: Known) -> Known:
        def step(name: str, value: float) -> float:
            low, high = self.ranges[name]
            return min(high - low, 2.0 ** np.floor(np.log2(abs(value))) if low > 0 else np.inf) / _STEPS

        def on_grid(name: str, value: float, std: float) -> tuple[str, float, float]:
            size = step(name, value)
            return name, round(value / size) * size, float(f"{max(std, size / 12**0.5):.1e}")

        return tuple(entry if isinstance(entry, Steady) else on_grid(*entry) for entry in known)

    def distances(self, known: Known) -> np.ndarray:
        """Of each snapshot's parameters from these."""
        values = np.column_stack(list(self._table.values()))
        if len(self._background.coefficients) < len(self._table) + 3:
            raise FemdaError("Known parameters need three more snapshots than there are parameters. Train on more.")
        (wanted, deviations), own = np.array([entry[1:] for entry in known]).T, values[:, self._columns(known)]
        return (((own - wanted) / np.hypot(own.std(axis=0), 3 * deviations)) ** 2).sum(axis=1).round(9)

    def _columns(self, known: Known) -> list[int]:
        return [list(self._table).index(name) for name, _, _ in known]

    def _set(self, values: np.ndarray, known: Known, runs: np.ndarray) -> np.ndarray:
        """Rows of parameters, with the known ones drawn anew for each run."""
        moved, generator, count = values.copy(), np.random.default_rng(0), runs.max() + 1
        for column, (name, value, std) in zip(self._columns(known), known, strict=True):
            low, high = min(self.ranges[name][0], value), max(self.ranges[name][1], value)
            low = max(low, self._table[name].min() / 2) if self._surrogate.logarithmic[column] else low
            ends = scipy.special.ndtr((np.array([low, high]) - value) / (std or 1))
            shares = (generator.permutation(count) + 0.5) / count
            moved[:, column] = value + std * scipy.special.ndtri(ends[0] + np.ptp(ends) * shares)[runs]
        return moved

    def _mean(self, values: np.ndarray) -> np.ndarray:
        distinct, rows = np.unique(values, axis=0, return_inverse=True)
        return self._surrogate(self._surrogate.points_of(distinct))[0][rows.ravel()]

    def __call__(self, known: Known) -> Background:
        """For frames that are independent."""
        values = np.column_stack(list(self._table.values()))
        distances = self.distances(known)[self._surrogate.rows]
        near = np.sort(np.argsort(distances, kind="stable")[: max(_FEWEST, len(distances) // 8)])
        (mapped, misses), moved = self._map, self._set(values[self._surrogate.rows[near]], known, np.arange(len(near)))
        return self._background_of(mapped(self._surrogate.points_of(moved)) + misses[near], moved, known)

    def in_time(self, known: Known) -> Background:
        """For a series: whole runs are moved, so that the dynamics can be learnt from them again."""
        transients, values = self._background.internal.learnt[Transients], np.column_stack(list(self._table.values()))
        runs = np.repeat(np.arange(len(transients.lengths)), transients.lengths)
        distances = np.bincount(runs, self.distances(known)) / transients.lengths
        near = np.sort(np.argsort(distances.round(9), kind="stable")[: max(_FEWEST_RUNS, len(distances) // 2)])
        rows = np.isin(runs, near)
        moved = self._set(values[rows], known, np.searchsorted(near, runs[rows]))
        coefficients = self._background.coefficients[rows] + self._mean(moved) - self._mean(values[rows])
        background = self._background_of(coefficients, moved, known)
        background.internal.learnt[Transients] = replace(
            transients,
            lengths=transients.lengths[near],
            times=None if transients.times is None else transients.times[rows],
            inputs={name: column[rows] for name, column in transients.inputs.items()},
        )
        return background

    def shifts(self, frames: Sequence[Known], reference: Known) -> np.ndarray:
        """(frames, n): how the prior's mean moves, where a frame's parameters are not those of the reference."""
        values = np.tile([np.median(column) for column in self._table.values()], (1 + len(frames), 1))
        for row, known in zip(values, ((), *frames), strict=True):
            row[self._columns((*reference, *known))] = [value for _, value, _ in (*reference, *known)]
        means = self._mean(values)
        return means[1:] - means[0]

    def _background_of(self, coefficients: np.ndarray, moved: np.ndarray, known: Known) -> Background:
        background, columns = self._background, self._columns(known)
        learnt: dict[type, Any] = {}
        if declared := background.internal.get(Declared):
            given = np.column_stack([self._table[name] for name, _, _ in known])
            move = partial(_moved, background.coefficients, given, coefficients, moved[:, columns])
            linear = {
                n: f.with_dependence(move(f.dependence)) if f.dependence else f for n, f in declared.linear.items()
            }
            quantities = declared.quantities and move(declared.quantities)
            learnt[Declared] = replace(declared, linear=linear, quantities=quantities)
        spectrum = background.spectrum * np.sqrt(len(moved) / len(background.coefficients))
        return Background(
            replace(background.internal, learnt=learnt),
            spectrum,
            coefficients,
            dict(zip(self._table, moved.T, strict=True)),
        )


def _moved(known: np.ndarray, given: np.ndarray, coefficients: np.ndarray, values: np.ndarray, dependence: R) -> R:
    """What the parameters add, for the moved snapshots. It goes with the products of those and of the
    coefficients, as a flux is a conductivity times a gradient."""

    def features(coefficients: np.ndarray, values: np.ndarray) -> np.ndarray:
        arms, offsets = coefficients - known.mean(axis=0), values - given.mean(axis=0)
        leading = arms[:, : max(1, len(dependence.snapshots) // 3 // offsets.shape[1])]
        return np.hstack([arms, offsets, (offsets[:, :, None] * leading[:, None]).reshape(len(arms), -1)])

    regression = Regression(features(known, given)[dependence.snapshots], dependence.coefficients)
    chance = np.random.default_rng(0).standard_normal((len(values), regression.spread.shape[1])) @ regression.spread.T
    table = regression(features(coefficients, values)) + chance - chance.mean(axis=0)
    return replace(dependence, snapshots=np.arange(len(values)), coefficients=table)
