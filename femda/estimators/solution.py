"""What the solver finds for each frame: small arrays, and nothing of mesh size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, Protocol

import numpy as np

_CHUNK = 2**20  # readings solved at a time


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

    @classmethod
    def blank(cls, readings: np.ndarray, coefficients: np.ndarray, xi: float | None, gain: float) -> "Solution":
        def each(value: Any, kind: type) -> np.ndarray:
            return np.full(len(readings), value, dtype=kind)

        return cls(
            readings, coefficients, each(xi, float), each(np.nan, float), each(gain, float), each(0, int), each(1, bool)
        )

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
        """With `like`, all that was chosen for it stays as it is, so that the result is continuous in the readings."""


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
