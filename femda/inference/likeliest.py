"""One level of the mixture as a plain Gaussian model, for the checks and searches that need a single metric."""

from functools import cached_property

import numpy as np

from .compression import Compression, Span
from .levels import Levels

_COLUMNS = 64  # at a time


class Likeliest:
    """At the size t the readings have the precision P = (G Gᵀ + t Σ)⁻¹. Frames are columns."""

    def __init__(self, span: Span, compression: Compression, levels: Levels, level: int) -> None:
        self._span, self._compression, self._levels, self._level = span, compression, levels, level
        self.singular, self._noise = levels.singular[level], 1 - levels.shares[level]
        self._all_inside = span.basis.shape[1] == levels.m

    def parts(self, columns: np.ndarray) -> np.ndarray:
        """Rows that are independent under the model: n along the observed modes, and then the rest."""
        coordinates, outside = self._compression(*self._span.split(columns))
        parts = self._levels.separated(self._level, coordinates)
        return np.vstack(parts if self._all_inside else (*parts, outside / np.sqrt(self._noise)))

    def variances(self, total: float, rows: int) -> np.ndarray:
        """Of the rows of `parts`."""
        return total + np.pad(self.singular**2, (0, rows - len(self.singular)))

    def _back(self, rotated: np.ndarray, outside: np.ndarray | None = None) -> np.ndarray:
        return self._compression.back(self._levels.unrotated(self._level, rotated), outside)

    @cached_property
    def _diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        """P's diagonal is duals² · 1 / (s² + t) + rest / t."""
        levels = self._levels
        duals, inverse = self._back(levels.dual[self._level]), levels.inverse[self._level]
        own = self._compression.precisions / self._noise
        rest, lessened = own - (duals**2).sum(axis=1), np.diag(np.sqrt(np.maximum(1 / self._noise - inverse, 0)))
        for start in range(0, len(inverse) if self._level else 0, _COLUMNS):
            rest -= (self._back(lessened[:, start : start + _COLUMNS]) ** 2).sum(axis=1)
        return duals, np.where(rest > 1e-13 * own, rest, 0)

    def leave_one_out(self, readings: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each reading less its prediction from the others, and that prediction's variance."""
        (duals, diagonal), inverse = self._diagonals, self._levels.inverse[self._level]
        along, rest, outside = np.split(self.parts(readings), np.cumsum([len(self.singular), len(inverse)]))
        apart = self._back(np.sqrt(inverse)[:, None] * rest, outside / np.sqrt(self._noise) if len(outside) else None)
        inverses = 1 / (self.singular[:, None] ** 2 + totals)
        precisions = duals**2 @ inverses + diagonal[:, None] / totals
        return (duals @ (inverses * along) + (diagonal[:, None] > 0) * apart / totals) / precisions, 1 / precisions
