"""One candidate of the grid as a plain Gaussian, for the checks and searches that need a single metric."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, cg, splu

from ..noise.covariance import Whitener
from ..roots import root
from .grid import Grid

_COLUMNS = 64  # at a time
_MOST_DIRECT = 128  # gaps, past which conjugate gradients are tried first
_ROUNDING = 1e-14  # of a diagonal, by which a precision is kept positive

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
        rotated, half = self._rotation.T @ self._compression(inside, outside)[0], self._grid.root[self._index]
        along = self._duals.T @ rotated
        return along, half * rotated - self._duals / half @ along, self._compression.rest(outside) / self._noise**0.5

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
            half = self._grid.root[self._index]
            left = self._duals / half
            rest = (back(self._rotation @ (half * (np.eye(len(left)) - left @ left.T))) ** 2).sum(axis=1)
            return duals, np.where(rest > 1e-22 * own, rest, 0)
        for start in range(0, len(lessened) if self._noise < 1 else 0, _COLUMNS):
            rest -= (back(lessened[:, start : start + _COLUMNS]) ** 2).sum(axis=1)
        return duals, np.where(rest > 1e-13 * own, rest, 0)

    def _weighted(self, columns: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """The precision times columns of readings, over their floor."""
        (duals, diagonal), (along, rest, outside) = self._diagonals, self._parts(columns)
        rest = self._rotation @ (self._grid.root[self._index] * rest)
        apart = self._compression.back(rest, outside / self._noise**0.5)
        return duals @ (along / (self.singular[:, None] ** 2 + totals)) + (diagonal[:, None] > 0) * apart / totals

    def leave_one_out(
        self, readings: np.ndarray, totals: np.ndarray, gaps: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each reading less its prediction from the others, and that miss's variance. One frame may have `gaps`, whose
        values then do not count."""
        grid, (duals, diagonal) = self._grid, self._diagonals
        if (mean := grid.means[self._index]).any():
            operator = grid.model.operator
            expected = operator.basis @ (operator.triangle[:, grid.components.columns] @ mean)
            readings = readings - self._floor * expected[:, None]
        weighted = self._weighted(readings, totals)
        precisions = duals**2 @ (1 / (self.singular[:, None] ** 2 + totals)) + diagonal[:, None] / totals
        if gaps is not None:
            columns = self._weighted(self._floor * (np.arange(len(readings))[:, None] == gaps), totals)
            slopes = np.linalg.solve(columns[gaps] + _ROUNDING * np.diag(columns[gaps].diagonal()), columns.T).T
            weighted -= slopes @ weighted[gaps]
            slopes[gaps] = 0
            precisions = np.maximum(precisions - (slopes * columns).sum(1, keepdims=True), _ROUNDING * precisions)
        return self._floor * weighted / precisions, self._floor**2 / precisions

    def _low(self, weights: np.ndarray, total: float) -> np.ndarray:
        """The readings' precision is proportional to R⁻¹ − U Uᵀ. These are the rows of U that have such weights in the
        coordinates."""
        rotated, squares = weights @ self._rotation, self.singular**2
        taken = rotated @ self._duals * np.sqrt(squares / (squares + total))
        return self._noise**0.5 * np.hstack([rotated * self._lessened, taken])

    def impute(
        self, scaled: np.ndarray, inside: np.ndarray, gaps: np.ndarray, total: float, tolerance: float = 1e-9
    ) -> float:
        """Moves the gaps of one frame over its floor to their expected values, given all other readings; and its
        coordinates `inside` likewise. It gives the fall of the Mahalanobis distance."""
        (precision, weights, rows), own, coordinates = self._compression.rows_of(gaps), self._compression, inside
        if not own.covariance.is_white:
            coordinates = own(inside[:, None], self._grid.model.operator.rest(scaled, inside)[:, None])[0][:, 0]
        squares, block = self.singular**2, precision[:, gaps]

        def explained(coordinates: np.ndarray) -> np.ndarray:
            rotated = coordinates @ self._rotation
            taken = self._duals @ (rotated @ self._duals * (squares / (squares + total)))
            return weights @ (self._rotation @ (self._noise * (self._lessened**2 * rotated + taken)))

        pull, failed = explained(coordinates) - precision @ scaled, True
        if len(gaps) > _MOST_DIRECT:
            shape, diagonal = (len(gaps), len(gaps)), block.diagonal()
            matrix = LinearOperator(shape, lambda x: block @ x - explained(x @ weights), dtype=float)
            scaling = LinearOperator(shape, lambda x: x / diagonal, dtype=float)
            steps, failed = cg(matrix, pull, rtol=tolerance, maxiter=_MOST_DIRECT // 2, M=scaling)
        if failed:
            steps = downdated_solver(block, self._low(weights, total))(pull[:, None])[:, 0]
        scaled[gaps] += steps
        inside += steps @ rows
        return float(steps @ pull) / (total * self._noise)

    def unread(self, gaps: np.ndarray, total: float) -> np.ndarray:
        """Independent errors of the values that are imputed at these gaps, as columns."""
        precision, weights, _ = self._compression.rows_of(gaps)
        solve = downdated_solver(precision[:, gaps], self._low(weights, total))
        return root(total * self._noise * solve(np.eye(len(gaps))))

    def unread_coordinates(self, gaps: np.ndarray, total: float) -> np.ndarray:
        """Likewise for the frame's compressed coordinates, which may be far fewer."""
        precision, weights, _ = self._compression.rows_of(gaps)
        solve = downdated_solver(precision[:, gaps], self._low(weights, total))
        return root(total * self._noise * weights.T @ solve(weights))


def downdated_solver(block: Whitener, low: np.ndarray) -> Solver:
    """With block − low lowᵀ; by Woodbury's identity, if the block is sparse and that is the smaller system."""
    if isinstance(block, np.ndarray) or len(low) <= low.shape[1]:
        dense = (1 + _ROUNDING) * (block if isinstance(block, np.ndarray) else block.toarray())
        return partial(np.linalg.solve, dense - low @ low.T)
    is_diagonal, diagonal = block.nnz == len(low), block.diagonal()[:, None]
    first = (lambda columns: columns / diagonal) if is_diagonal else splu(block.tocsc()).solve
    spread = first(low)
    inner = scipy.linalg.cho_factor(np.eye(low.shape[1]) - low.T @ spread)
    return lambda columns: first(columns) + spread @ scipy.linalg.cho_solve(inner, spread.T @ columns)
