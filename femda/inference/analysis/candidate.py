"""One candidate of the grid as a plain Gaussian, for the checks and searches that need a single metric."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from .grid import Grid

_COLUMNS = 64  # at a time

Solver = Callable[[np.ndarray], np.ndarray]


class Candidate:
    """At the size t and for g = 1, the readings have the covariance G S Sᵀ Gᵀ + t Σ. Frames are columns."""

    def __init__(self, grid: Grid, index: int) -> None:
        self._grid, self._index, self._floor = grid, index, grid.model.channels.floor[:, None]
        self._compression, self._noise = grid.compressions[grid.covariance[index]], 1 - grid.shares[index]
        self._rotation, self._duals = grid.rotations[grid.basis[index]], grid.duals[index]
        self._inverse, self.singular = grid.inverse[index], grid.singular[index]

    def _parts(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        inside, outside = self._grid.model.operator.split(columns / self._floor)
        rotated, root = self._rotation.T @ self._compression(inside, outside)[0], self._grid.root[self._index]
        along = self._duals.T @ rotated
        return along, root * rotated - self._duals / root @ along, self._compression.rest(outside) / self._noise**0.5

    def parts(self, columns: np.ndarray) -> np.ndarray:
        """Rows that are independent under the model: first those along the observed modes, and then the rest."""
        return np.vstack(self._parts(columns)[: 2 if self._compression.is_whole else 3])

    def variances(self, total: float, rows: int) -> np.ndarray:
        """Of the rows of `parts`."""
        return total + np.pad(self.singular**2, (0, rows - len(self.singular)))

    @cached_property
    def _lessened(self) -> np.ndarray:
        """The root of what the model error takes off the noise's precision."""
        return np.sqrt(np.maximum(1 / self._noise - self._inverse, 0))

    @cached_property
    def _diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        """The precision's diagonal is duals² · 1 / (s² + t) + rest / t."""
        back, own = self._compression.back, self._compression.precisions / self._noise
        duals, lessened = back(self._rotation @ self._duals), self._rotation * self._lessened
        rest = own - (duals**2).sum(axis=1)
        if self._compression.is_whole:  # a sum of squares, so that nothing cancels where the model error dominates
            root = self._grid.root[self._index]
            left = self._duals / root
            rest = (back(self._rotation @ (root * (np.eye(len(left)) - left @ left.T))) ** 2).sum(axis=1)
            return duals, np.where(rest > 1e-22 * own, rest, 0)
        for start in range(0, len(lessened) if self._noise < 1 else 0, _COLUMNS):
            rest -= (back(lessened[:, start : start + _COLUMNS]) ** 2).sum(axis=1)
        return duals, np.where(rest > 1e-13 * own, rest, 0)

    def leave_one_out(self, readings: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each reading less its prediction from the others, and that miss's variance."""
        grid, (duals, diagonal) = self._grid, self._diagonals
        if (mean := grid.means[self._index]).any():
            operator = grid.model.operator
            readings = (
                readings
                - self._floor * (operator.basis @ (operator.triangle[:, grid.components.columns] @ mean))[:, None]
            )
        along, rest, outside = self._parts(readings)
        apart = self._compression.back(self._rotation @ (grid.root[self._index] * rest), outside / self._noise**0.5)
        inverses = 1 / (self.singular[:, None] ** 2 + totals)
        precisions = duals**2 @ inverses + diagonal[:, None] / totals
        weighted = duals @ (inverses * along) + (diagonal[:, None] > 0) * apart / totals
        return self._floor * weighted / precisions, self._floor**2 / precisions

    def _downdate(
        self, gaps: np.ndarray, total: float
    ) -> tuple[scipy.sparse.csr_matrix, np.ndarray, np.ndarray, Solver]:
        """The gaps' block of the readings' precision is proportional to R⁻¹ − U Uᵀ, where U = rows · low. It costs a
        solve of the gaps' number, not one of the sensors'."""
        squares, (precision, rows) = self.singular**2, self._compression.rows_of(gaps)
        taken = self._duals * np.sqrt(squares / (squares + total))
        low = self._noise**0.5 * np.hstack([self._rotation * self._lessened, self._rotation @ taken])
        return precision, rows, low, downdated_solver(precision[:, gaps], rows @ low)

    def imputed(self, scaled: np.ndarray, inside: np.ndarray, gaps: np.ndarray, total: float) -> np.ndarray:
        """What to add at the gaps of one frame over its floor, so that they hold their expected values given all other
        readings. `inside` are its coordinates."""
        precision, rows, low, solve = self._downdate(gaps, total)
        if not self._compression.covariance.is_white:
            inside = self._compression(inside, self._grid.model.operator.rest(scaled, inside))[0]
        return solve(rows @ (low @ (low.T @ inside)) - precision @ scaled)

    def unread(self, gaps: np.ndarray, total: float) -> np.ndarray:
        """The covariance of a frame's compressed coordinates that comes from not knowing these gaps."""
        _, rows, _, solve = self._downdate(gaps, total)
        return total * self._noise * rows.T @ solve(rows)


def downdated_solver(sparse: scipy.sparse.csr_matrix, low: np.ndarray) -> Solver:
    """With sparse − low lowᵀ; by Woodbury's identity, if that is the smaller system."""
    if len(low) <= low.shape[1]:
        return partial(scipy.linalg.cho_solve, scipy.linalg.cho_factor(sparse.toarray() - low @ low.T))
    is_diagonal, diagonal = sparse.nnz == len(low), sparse.diagonal()[:, None]
    first = (lambda columns: columns / diagonal) if is_diagonal else scipy.sparse.linalg.splu(sparse.tocsc()).solve
    spread = first(low)
    inner = scipy.linalg.cho_factor(np.eye(low.shape[1]) - low.T @ spread)
    return lambda columns: first(columns) + spread @ scipy.linalg.cho_solve(inner, spread.T @ columns)
