"""(K + ξD)⁻¹ for very many sensors, without the representers or their Gram matrix."""

from functools import cached_property

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from petsc4py import PETSc

from ..algebra import spaces, sparse
from ..algebra.krylov import DIRECT, set_up
from ..algebra.riesz import RieszSolver
from ..runtime.errors import FemdaError
from ..runtime.exchange import bounds_of, slabs
from ..runtime.parallel import total
from .gram import DEPENDENT

_PREFIX = "femda_saddle_"
_COLUMNS = 16
_PROBES = 48


class SaddleCovariance:
    """A `Covariance` by the sparse matrix [[A, Lᵀ], [L, −ξI]], with L scaled by D^(-1/2). All calls are collective.

    One factor is kept, for the last ξ that was used.
    """

    def __init__(self, riesz: RieszSolver, columns: scipy.sparse.csr_matrix, variances: np.ndarray) -> None:
        self._riesz, self._comm, self._scale = riesz, spaces.comm_of(riesz.space), 1 / np.sqrt(variances)
        self._columns = scipy.sparse.diags(1.0 - riesz.fixed) @ columns @ scipy.sparse.diags(self._scale)
        self._owned, self._xi = len(riesz.fixed), np.nan
        # A rank's rows are its unknowns, then its slab of the sensors.
        self._slabs, unknowns = slabs(self._comm, len(variances)), bounds_of(self._comm, self._owned)
        self._mine = slice(*self._slabs[self._comm.rank : self._comm.rank + 2])

        def of_unknown(indices: np.ndarray) -> np.ndarray:
            return indices + self._slabs[np.searchsorted(unknowns, indices, side="right") - 1]

        def of_sensor(indices: np.ndarray) -> np.ndarray:
            return indices + unknowns[np.searchsorted(self._slabs, indices, side="right")]

        first, product, reads = (
            unknowns[self._comm.rank],
            sparse.owned_rows(riesz.matrix).tocoo(),
            self._columns.tocoo(),
        )
        corner, left, top = (
            of_sensor(np.arange(len(variances))[self._mine]),
            of_unknown(first + reads.row),
            of_sensor(reads.col),
        )
        rows = np.concatenate([of_unknown(first + product.row), left, top, corner])
        others = np.concatenate([of_unknown(product.col), top, left, corner])
        values = np.concatenate([product.data, reads.data, reads.data, -np.ones(len(corner))])
        size = unknowns[-1] + len(variances)
        own = sparse.assemble_rows(self._comm, self._owned + len(corner), rows, others, values, size)
        self._matrix = sparse.to_petsc(self._comm, own, own.shape[0])
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._solver: PETSc.KSP = None
        self._options = {**DIRECT, "pc_type": "cholesky"}
        # The matrix is quasi-definite, so it has a factor in any order. Where sensors crowd the unknowns that they
        # read, a search for pivots would put off most sensors to one dense block.
        if 2 * len(variances) > total(self._comm, np.count_nonzero(np.diff(self._columns.tocsr().indptr))):
            self._options["mat_mumps_cntl_1"] = 0

    @cached_property
    def largest(self) -> float:
        def gram(weights: np.ndarray) -> np.ndarray:
            return total(self._comm, self._columns.T @ self._riesz.solve_one(self._columns @ weights))

        m = len(self._scale)
        operator, start = scipy.sparse.linalg.LinearOperator((m, m), gram, dtype=float), 1 + self._signs(1)[:, 0] / 2
        if m < 3:
            return float(np.linalg.eigvalsh(np.column_stack([gram(unit) for unit in np.eye(m)]))[-1]) or 1.0
        try:
            return float(scipy.sparse.linalg.eigsh(operator, 1, v0=start, tol=1e-8, maxiter=12)[0][0])
        except scipy.sparse.linalg.ArpackError:  # a flat spectrum, where any large eigenvalue will do
            return float(np.linalg.norm(gram(start)) / np.linalg.norm(start)) or 1.0

    def _signs(self, count: int) -> np.ndarray:
        return np.random.default_rng(0).choice([-1.0, 1.0], (len(self._scale), count))

    def _factor(self, xi: float) -> PETSc.Mat:
        xi = xi or DEPENDENT * self.largest
        if xi != self._xi:
            diagonal = self._matrix.getDiagonal()
            diagonal.array[self._owned :] = -xi
            self._matrix.setDiagonal(diagonal)
            self._solver = None  # frees the last factor first
            self._solver = set_up(self._matrix, _PREFIX, self._options)
            if self._solver.getPC().getFailedReason():
                raise FemdaError(
                    f"The system of {len(self._scale):,} sensors is singular at ξ = {xi:.3g}. "
                    'Use a larger regularization, or "auto".'
                )
            self._xi = xi
        return self._solver.getPC().getFactorMatrix()

    def rotate(self, readings: np.ndarray) -> np.ndarray:
        return self._scale[:, None] * readings

    rotate_back = rotate

    def solve(self, xi: float, columns: np.ndarray) -> np.ndarray:
        if xi == np.inf:
            return columns
        factor, solutions = self._factor(xi), np.zeros(columns.shape)
        for start in range(0, columns.shape[1], _COLUMNS):
            part = columns[self._mine, start : start + _COLUMNS]
            right = PETSc.Mat().createDense(
                (self._matrix.getSizes()[0], (PETSc.DECIDE, part.shape[1])), comm=self._comm
            )
            right.setUp()
            right.getDenseArray()[self._owned :] = -part
            right.assemble()
            left = right.duplicate()
            factor.matSolve(right, left)
            solutions[self._mine, start : start + _COLUMNS] = left.getDenseArray()[self._owned :]
            right.destroy()
            left.destroy()
        return total(self._comm, solutions)

    def diagonal(self, xi: float) -> np.ndarray:
        """Estimated by probing."""
        signs = self._signs(_PROBES)
        return np.abs(np.mean(signs * self.solve(xi, signs), axis=1)) * self._scale**2

    def dependent(self) -> np.ndarray:
        """What K cannot reach passes through ξ (K + ξI)⁻¹ unchanged."""
        share = np.mean((DEPENDENT * self.largest * self.solve(0.0, self._signs(16))) ** 2, axis=1)
        return np.flatnonzero(share > max(1e-3, 1e-2 * share.max()))

    def orthonormalize(self, xi: float, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # QR first, so that only W's own condition enters the small Gram matrix.
        orthogonal, triangle = np.linalg.qr(columns)
        weighted = self.solve(xi, orthogonal)
        values, vectors = np.linalg.eigh((orthogonal.T @ weighted + weighted.T @ orthogonal) / 2)
        root = np.sqrt(np.maximum(values, 1e-16 * values[-1]))
        return orthogonal @ (vectors / root), weighted @ (vectors / root), (vectors * root).T @ triangle
