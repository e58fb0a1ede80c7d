"""The terms that may make up a bias, their rivals, and the choice among them.

Two rivals compete with the terms: a model error that is smooth in space, and a series that keeps to a part of the
trained range. A vector of values has the terms first, and then the rivals.
"""

from dataclasses import dataclass

import numpy as np

from .. import hyperprior
from ..terms.bias import DRIFT, GAIN, OFFSET, STEP, shapes_at
from .bias_filter import BiasFilter
from .scan import window_for
from .selection import SURE, Choice

_SMOOTH = 24  # directions of the model error
_CONSTANT, _PROPORTIONAL, _GROWING, _LEAK, _GROUP_GAIN, _GROUP_OFFSET, _SCALE, _LEVEL, _BEYOND = range(
    9
)  # sorts of rivals
_LONE, _SHARED, _DRIFTING, _STEPPING = range(4)  # families of blocks


@dataclass(frozen=True)
class Owners:
    """Who may have a bias: so many `lone` sensors or groups, and then sets that span several of those."""

    members: np.ndarray  # (m, owners)
    labels: list[str]
    lone: int
    groups: np.ndarray  # (m, groups): the members of those that were declared
    sizes: tuple[float | None, float | None, float | None]  # of gains, offsets and drifts, as the user gave them


@dataclass(frozen=True)
class Patterns:
    """What each term adds to each frame's readings, for a value of 1."""

    weights: np.ndarray  # (m, terms)
    shapes: np.ndarray  # (frames, terms)
    is_gain: np.ndarray

    def gains(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of each sensor's."""
        return self.weights @ (values * self.is_gain)

    def offsets(self, values: np.ndarray) -> np.ndarray:
        return self.shapes * (values * ~self.is_gain) @ self.weights.T


class Candidates:
    def __init__(self, kalman: BiasFilter, owners: Owners, readings: np.ndarray, moments: np.ndarray) -> None:
        """Missing `readings` are zeros."""
        self._owners, self._moments, self._truncation = owners, moments, kalman.model.truncation
        floor, counts = kalman.model.channels.floor, np.maximum(kalman.given.sum(axis=0), 1)
        # The model error may be constant, follow the state, or change slowly. Declared groups have their small errors.
        errors = np.hstack([error.columns for error in kalman.errors]) / np.sqrt(len(kalman.errors))
        left, sizes, _ = np.linalg.svd(errors, full_matrices=False)
        smooth, groups = floor[:, None] * (left * sizes)[:, :_SMOOTH], owners.groups
        sizes = np.maximum(np.sqrt((readings**2).sum(axis=0) / counts), floor)
        rivals = {
            _CONSTANT: smooth,
            _PROPORTIONAL: smooth / sizes[:, None],
            _GROWING: smooth,
            _LEAK: _local_load(kalman),
            _GROUP_GAIN: groups,
            _GROUP_OFFSET: hyperprior.GROUP_OFFSET * floor[:, None] * groups,
            _SCALE: _beyond_the_modes(kalman)[:, None],
            _LEVEL: kalman.design,
            _BEYOND: kalman.design,
        }
        self._rivals = np.hstack(list(rivals.values()))
        self._sort = np.repeat(list(rivals), [columns.shape[1] for columns in rivals.values()])
        self._courses = np.where(self._sort == _GROWING, np.linspace(-0.5, 0.5, len(moments))[:, None], 1)
        self.is_level = self._sort >= _LEVEL  # of the rivals: whether it is the state's
        self.signal = floor @ owners.members / owners.members.sum(axis=0)

    def set_levels(self, columns: np.ndarray) -> None:
        self._rivals[:, self._sort == _LEVEL] = columns

    def level(self, values: np.ndarray) -> np.ndarray:
        """What these values of the rivals add to the state's readings."""
        return self._rivals @ (values * self.is_level)

    def patterns(self, terms: np.ndarray) -> Patterns:
        weights = np.hstack([self._owners.members[:, terms["owner"]], self._rivals])
        shapes = np.hstack([shapes_at(terms, self._moments, (self._moments[0], self._moments[-1])), self._courses])
        return Patterns(
            weights, shapes, np.append(terms["shape"] == GAIN, np.isin(self._sort, (_PROPORTIONAL, _GROUP_GAIN)))
        )

    def _keys(self, terms: np.ndarray) -> np.ndarray:
        """Of their blocks. A lone sensor's gain goes with its offset, and the three shapes of a drift go together."""
        keys = terms.copy()
        keys["shape"] = np.array([GAIN, OFFSET, DRIFT, DRIFT, DRIFT, STEP])[terms["shape"]]
        keys["shape"][(keys["shape"] == GAIN) & (keys["owner"] < self._owners.lone)] = OFFSET
        return keys

    def present(self, terms: np.ndarray, choice: Choice) -> set[bytes]:
        return {key.tobytes() for key in self._keys(terms)[choice.present[choice.blocks[: len(terms)]]]}

    def _sizes(self, terms: np.ndarray, scale: float, error: float, beyond: float, leak: float) -> np.ndarray:
        """A bias that a whole set shares is hard to tell from the state, so a small one is not looked for."""
        (gain, offset, drift), is_shared = self._owners.sizes, terms["owner"] >= self._owners.lone
        scales = np.where(is_shared, max(scale, 1), scale)
        most = np.minimum(scales, 1)  # of a size that the user gave
        offsets = scales * hyperprior.OFFSET * self.signal[terms["owner"]] if offset is None else offset * most
        gains = np.minimum(scales, 3) * hyperprior.GAIN if gain is None else gain * most
        drifts = offsets if drift is None else drift * most
        own = np.select([terms["shape"] == GAIN, np.isin(terms["shape"], (OFFSET, STEP))], [gains, offsets], drifts)
        variances = [error + self._truncation] * 3 + [leak] + [np.median(list(hyperprior.GROUP_SIZES))] * 2
        return np.append(own, np.sqrt([*variances, hyperprior.USUAL, 1, beyond**2])[self._sort])

    def choose(
        self, terms: np.ndarray, information: np.ndarray, score: np.ndarray, start: set[bytes] | None
    ) -> tuple[Choice, float]:
        """From the blocks that `start` names, or else from none and from all lone ones. With the sizes' log prior."""
        keys, blocks = np.unique(self._keys(terms), return_inverse=True)
        lone = self._owners.lone
        kinds = [keys["shape"] == STEP, keys["shape"] == DRIFT, keys["owner"] >= lone]
        families, odds = (
            np.select(kinds, [_STEPPING, _DRIFTING, _SHARED], _LONE),
            np.array(hyperprior.bias_odds(lone, any(self._owners.sizes))),
        )
        blocks = np.pad(blocks.ravel(), (0, len(self._sort)), constant_values=-1)

        tables = *hyperprior.BIAS_SIZES, hyperprior.LEAKS if _LEAK in self._sort else {0.0: 1.0}

        def tried(present: np.ndarray, sizes: tuple[float, ...]) -> tuple[Choice, float]:
            choice = Choice(information, score, self._sizes(terms, *sizes), blocks, families, odds, present)
            chances = [table[size] for table, size in zip(tables, sizes, strict=True)]
            return choice, choice.evidence + np.log(chances).sum()

        def resized(present: np.ndarray, sizes: tuple[float, ...]) -> tuple[float, ...]:
            for axis, table in enumerate(tables):
                others = [(*sizes[:axis], size, *sizes[axis + 1 :]) for size in table]
                sizes = max(others, key=lambda own: tried(present, own)[1])
            return sizes

        def settled(present: np.ndarray, sizes: tuple[float, ...]) -> tuple[Choice, float]:
            for _ in range(4):
                present = tried(present, sizes)[0].improved().present
                if sizes == (sizes := resized(present, sizes)):
                    break
            # A bias that a whole set shares moves the whole field, so it is removed only if it is sure.
            while (
                unsure := present & (families == _SHARED) & ((gains := tried(present, sizes)[0].gains) > -SURE)
            ).any():
                present = present & (np.arange(len(present)) != np.where(unsure, gains, -np.inf).argmax())
            return tried(present, sizes)

        given, plain = np.array([key.tobytes() in (start or ()) for key in keys]), (1.0, 0.0, 0.0, 0.0)
        starts = [given & (families != _LONE), *([families == _LONE] if start is None else [])]
        found = [settled(given, plain), *(settled(present, resized(present, plain)) for present in starts)]
        # A sensor is blamed only if that is clearly likelier than an error of the PDE.
        return max(found, key=lambda pair: pair[1] - SURE * pair[0].present[families == _LONE].any())


def _local_load(kalman: BiasFilter) -> np.ndarray:
    """What the sensors read of a leak that the mean frame shows. Those that feel it must not be blamed for it."""
    model, mean = kalman.model, np.where(kalman.given.any(axis=0), kalman.usual - kalman.expected, np.nan)
    if (window := window_for(model, mean)) is None:
        return np.empty((len(model), 0))
    seen = model.operator.triangle[:, model.operator.error] @ model.load_in(window)[1]
    return model.channels.floor[:, None] * (model.operator.basis @ seen)


def _beyond_the_modes(kalman: BiasFilter) -> np.ndarray:
    """The direction in which the mean's readings lie outside the modes', as large as the signal. A gain that all
    sensors share shows there, but so does the least error of the PDE."""
    floor = kalman.model.channels.floor
    design, mean = kalman.design / floor[:, None], kalman.expected / floor
    rest = mean - design @ np.linalg.lstsq(design, mean, rcond=None)[0]
    return floor * rest / (np.sqrt(np.mean(rest**2)) + 1e-9 * np.abs(mean).max() + 1e-300)
