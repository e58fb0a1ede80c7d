"""What the solver finds for each frame: small arrays, and nothing of mesh size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, Protocol

import numpy as np

from ..errors import FemdaError

_CHUNK = 2**20  # readings solved at a time


@dataclass(frozen=True, eq=False)
class Slow:
    """One frame's slow part. The jumps' atoms come first; any others are neighbours that shift them a little."""

    indices: np.ndarray
    observed: np.ndarray  # (m, atoms)
    mix: np.ndarray | None  # the amplitudes are mix · θ, with the shifts' θ standard normal; None if they are fixed
    candidates: list[np.ndarray]  # for each jump
    amplitudes: np.ndarray

    @property
    def readings(self) -> np.ndarray:
        return self.observed @ self.amplitudes

    @property
    def heights(self) -> np.ndarray:
        """Each jump's amplitude, with the shares that it has lent to its neighbours."""
        count = len(self.candidates)
        if self.mix is None:
            return self.amplitudes
        shifts = self.amplitudes[count:] / np.where(self.mix.diagonal() != 0, self.mix.diagonal(), 1)[count:]
        return self.amplitudes[:count] - self.mix[:count, count:] @ shifts


@dataclass
class Solution:
    """Rows are frames. `readings` are the ones that were fitted, with NaN for those that were not."""

    readings: np.ndarray
    coefficients: np.ndarray
    xi: np.ndarray
    scale: np.ndarray  # t of `fit.py`; NaN where it was not needed
    gain: np.ndarray  # what the readings, and so their noise, were divided by
    iterations: np.ndarray
    converged: np.ndarray
    slow: np.ndarray  # of Slow or None
    strained: np.ndarray  # whether the bounds hold the estimate far from where the readings put it

    @classmethod
    def blank(cls, readings: np.ndarray, coefficients: np.ndarray, xi: float | None, gain: float) -> "Solution":
        def each(value: Any, kind: type) -> np.ndarray:
            return np.full(len(readings), value, dtype=kind)

        numbers = each(xi, float), each(np.nan, float), each(gain, float), each(0, int), each(True, bool)
        return cls(readings, coefficients, *numbers, each(None, object), each(False, bool))

    @classmethod
    def joined(cls, parts: Sequence["Solution"]) -> "Solution":
        return cls(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(cls)))

    def __len__(self) -> int:
        return len(self.readings)

    def __getitem__(self, frames: Any) -> "Solution":
        return Solution(*(getattr(self, column.name)[frames] for column in fields(self)))


class Engine(Protocol):
    """The solver, or a layer on top of it."""

    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        """With `like`, all that was chosen for it stays as it is, so that the result is continuous in the readings.

        `gain` divides the stated noise. NaN sets that aside, so that the noise is estimated.
        """


def require_finite(readings: np.ndarray) -> None:
    if np.isinf(readings).any():
        raise FemdaError("The readings hold infinity. Mark a reading that is missing or out of range as NaN.")


def patterns(readings: np.ndarray, frames: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each pattern of present readings, with the frames that have it, a bounded number at a time."""
    present = ~np.isnan(readings[frames])
    groups: dict[bytes, list[int]] = {}
    for row, key in enumerate(np.packbits(present, axis=1)):
        groups.setdefault(key.tobytes(), []).append(row)
    step = max(64, _CHUNK // max(readings.shape[1], 512))
    for rows in groups.values():
        for start in range(0, len(rows), step):
            yield present[rows[0]], frames[rows[start : start + step]]
