"""Solves A r = ℓ for Riesz representers."""

from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem
from petsc4py import PETSc

from ..runtime.errors import DivergedError, FemdaError
from . import spaces, sparse, substructuring
from .basis import Basis
from .krylov import DIRECT, is_solution, iterating, require_converged, set_up

_PREFIX = "femda_riesz_"
_MEND = f"Check the options that begin with -{_PREFIX}."
_MOST_DIRECT = {1: np.inf, 2: 5e6, 3: 2.5e5}  # unknowns, by dimension: past them the factor takes gigabytes
_MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_threshold": 0.01}
_COLUMNS = 32  # dense loads at a time: they are copied, and MUMPS collects them on one rank


class RieszSolver:
    """A⁻¹ on the functions that vanish at the `fixed` unknowns, set up once. All calls are collective."""

    def __init__(self, space: fem.FunctionSpace, matrix: PETSc.Mat, fixed: np.ndarray) -> None:
        self.space, self.fixed, comm = space, fixed, spaces.comm_of(space)
        self.matrix, diagonal = matrix.copy(), matrix.getDiagonal()
        if diagonal.min()[1] <= 0:
            raise _not_definite()
        self.matrix.zeroRowsColumns((np.flatnonzero(fixed) + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))
        self.matrix.setDiagonal(diagonal)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)

        direct = spaces.sizes(space)[1] <= _MOST_DIRECT[space.mesh.topology.dim]
        self._split: substructuring.Substructured | None = None
        if direct and not PETSc.Options(_PREFIX).getAll():
            rows = sparse.owned_rows(self.matrix)
            if (shared := substructuring.interface(comm, rows)) is not None:
                try:
                    self._split = substructuring.Substructured(comm, rows, shared, space.mesh.topology.dim)
                except np.linalg.LinAlgError:
                    raise _not_definite() from None
        if self._split is None:
            self._set_up({**DIRECT, "pc_type": "cholesky"} if direct else _MULTIGRID)
        # One step of inverse iteration finds a null space, such as the constants of a gradient-only form.
        load = diagonal.array_r * ~fixed * np.random.default_rng(0).random(len(fixed))
        probe = spaces.vector(space, self.solve_one(load))
        if not probe.dot(self.matrix @ probe) >= 1e-14 * probe.dot(diagonal * probe):
            raise _not_definite()
        if self._split is None and not is_solution(self._ksp, self.matrix, spaces.vector(space, load), probe):
            raise DivergedError(f"The Riesz problem's solver stops far from the solution. {_MEND}")

    def _set_up(self, defaults: dict[str, Any]) -> None:
        self._ksp = set_up(self.matrix, _PREFIX, iterating(_PREFIX, {**defaults, "ksp_rtol": 1e-11}, {}, "cg"))
        pc = self._ksp.getPC()
        by_mumps = pc.getType() == "cholesky" and pc.getFactorSolverType() == "mumps"
        if pc.getFailedReason() or (by_mumps and pc.getFactorMatrix().getMumpsInfog(12)):  # negative pivots
            raise _not_definite()

    def solve_one(self, load: np.ndarray) -> np.ndarray:
        """This rank's share of A⁻¹ load."""
        solution = self.solve(load[:, None])
        return solution.array[:, 0].copy()

    def solve(self, loads: Any) -> Basis:
        """A⁻¹ loads, from this rank's rows of a dense or sparse array."""
        solutions, free = Basis(self.space, loads.shape[1]), scipy.sparse.diags(1.0 - self.fixed)
        at_once = self._split is not None and scipy.sparse.issparse(loads)
        step = len(solutions) if at_once else _COLUMNS
        for columns in (slice(start, start + step) for start in range(0, len(solutions), step)):
            part = (
                free @ loads[:, columns] if scipy.sparse.issparse(loads) else loads[:, columns] * ~self.fixed[:, None]
            )
            if self._split is not None:
                self._split.solve(part, solutions.array[:, columns])
                continue
            given, found = Basis.of(self.space, substructuring.dense(part)), Basis(self.space, part.shape[1])
            with given.as_matrix() as right, found.as_matrix() as left:
                self._ksp.matSolve(right, left)
            require_converged(self._ksp, "The Riesz problem", _MEND)
            solutions.array[:, columns] = found.array
        solutions.array[self.fixed] = 0
        return solutions


def _not_definite() -> FemdaError:
    return FemdaError(
        "The ambient product is not positive definite, so sensors have no Riesz representers in it. Give every part "
        "of the space a weight above zero, and keep the term ∫ u·v or Dirichlet conditions."
    )
