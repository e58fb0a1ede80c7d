"""A direct solver for many sparse right-hand sides: each rank factorises its interior, and the ranks' thin interface
is solved densely. Parallel MUMPS spends more time sharing out a block of solutions than one rank needs to find them."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ..runtime.exchange import bounds_of
from ..runtime.parallel import together, total
from . import sparse
from .krylov import DIRECT, set_up

_MOST_INTERFACE = 1500  # each of its unknowns costs a solve, once
_COLUMNS = 128
_MOST_BY_DEGREE = 10**6  # unknowns
_PREFIX = "femda_interior_"


def interface(comm: MPI.Comm, rows: scipy.sparse.csr_matrix) -> np.ndarray | None:
    """The unknowns that touch a higher rank's, by global number; or None if they are too many. Collective."""
    bounds = bounds_of(comm, rows.shape[0])
    own = bounds[comm.rank] + np.unique(rows[:, bounds[comm.rank + 1] :].nonzero()[0])
    return np.concatenate(comm.allgather(own)) if comm.allreduce(len(own)) <= _MOST_INTERFACE else None


class Substructured:
    """For a positive definite matrix; any other raises LinAlgError. All calls are collective."""

    def __init__(self, comm: MPI.Comm, rows: scipy.sparse.csr_matrix, shared: np.ndarray, dim: int) -> None:
        self._comm, first = comm, bounds_of(comm, rows.shape[0])[comm.rank]
        self._own = np.flatnonzero((shared >= first) & (shared < first + rows.shape[0]))  # places in the interface
        self._edge = shared[self._own] - first
        # The interface's rows are cut off by a unit diagonal, so that solutions need no renumbering.
        self._inside = scipy.sparse.diags(1.0 - np.isin(np.arange(rows.shape[0]), self._edge)).tocsr()
        self._coupling = (self._inside @ rows[:, shared]).tocsc()
        local = self._inside @ rows[:, first : first + rows.shape[0]] @ self._inside
        with together(comm):
            self._factor = (
                _factor(local + (scipy.sparse.identity(rows.shape[0]) - self._inside), dim) if rows.shape[0] else None
            )
        schur = np.zeros((len(shared), len(shared)))
        schur[self._own] = rows[self._edge][:, shared].toarray()
        schur -= self._through_interior(self._coupling)
        self._schur = scipy.linalg.cho_factor(total(comm, schur)) if len(shared) else None

    def _through_interior(self, loads: Any) -> np.ndarray:
        """This rank's share of A_ΓI A_II⁻¹ loads."""
        result = np.zeros((self._coupling.shape[1], loads.shape[1]))
        used = np.flatnonzero(np.diff(loads.indptr) if scipy.sparse.issparse(loads) else loads.any(axis=0))
        near = np.unique(self._coupling.indices)
        solutions = np.empty((loads.shape[0], min(len(used), _COLUMNS)), order="F")
        for start in range(0, len(used) if len(near) else 0, _COLUMNS):
            columns = used[start : start + _COLUMNS]
            self._solve_interior(loads[:, columns], solutions[:, : len(columns)])
            result[:, columns] = self._coupling[near].T @ solutions[near, : len(columns)]
        return result

    def _solve_interior(self, loads: Any, out: np.ndarray) -> None:
        few = scipy.sparse.issparse(loads) and loads.nnz <= 0.02 * out.size
        if self._factor is None or (few and not loads.nnz):
            out[:] = 0
            return
        left = PETSc.Mat().createDense(out.shape, array=out.T.reshape(-1), comm=PETSc.COMM_SELF)
        if few:  # MUMPS skips the part of its factor that a sparse column does not reach
            used = [sparse.to_petsc(MPI.COMM_SELF, loads.T)]
            used.insert(0, PETSc.Mat().createTranspose(used[0]))
        else:
            used = [PETSc.Mat().createDense(out.shape, array=dense(loads), comm=PETSc.COMM_SELF)]
        self._factor.matSolve(used[0], left)
        for matrix in (left, *used):
            matrix.destroy()

    def solve(self, loads: Any, out: np.ndarray) -> None:
        """This rank's rows of A⁻¹ loads, from a sparse or dense array, into a column-major one."""
        is_sparse = scipy.sparse.issparse(loads)
        loads = loads.tocsc() if is_sparse else loads
        if self._schur is None:
            self._solve_interior(loads, out)
            return
        inner = (self._inside @ loads).tocsc() if is_sparse else loads * self._inside.diagonal()[:, None]
        reduced = -self._through_interior(inner)
        reduced[self._own] += dense(loads[self._edge])
        on_interface = scipy.linalg.cho_solve(self._schur, total(self._comm, reduced))
        pushed = self._coupling @ (scipy.sparse.csc_matrix(on_interface) if is_sparse else on_interface)
        self._solve_interior(inner - pushed, out)
        out[self._edge] = on_interface[self._own]


def dense(array: Any) -> np.ndarray:
    return array.toarray(order="F") if scipy.sparse.issparse(array) else np.asfortranarray(array)


def _factor(local: scipy.sparse.spmatrix, dim: int) -> PETSc.Mat:
    matrix = sparse.to_petsc(MPI.COMM_SELF, local)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    # On a plane mesh, nested dissection takes longer to find than it saves over minimum degree.
    ordering = {"mat_mumps_icntl_7": 0} if dim == 2 and local.shape[0] <= _MOST_BY_DEGREE else {}
    solver = set_up(matrix, _PREFIX, {**DIRECT, "pc_type": "cholesky", "mat_mumps_icntl_27": 32, **ordering})
    factor = solver.getPC().getFactorMatrix()
    if solver.getPC().getFailedReason() or factor.getMumpsInfog(12):
        raise np.linalg.LinAlgError("a pivot is zero or negative")
    return factor
