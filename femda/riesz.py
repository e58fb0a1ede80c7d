"""Solves A r = ℓ for Riesz representers."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from . import spaces
from .basis import Basis
from .errors import FemdaError
from .krylov import DIRECT, default_options, require_converged

_PREFIX = "femda_riesz_"


class RieszSolver:
    """A⁻¹ on the functions that vanish at the `fixed` unknowns, factorised once. All calls are collective."""

    def __init__(self, space: fem.FunctionSpace, matrix: PETSc.Mat, fixed: np.ndarray) -> None:
        self.space, self.fixed = space, fixed
        self.matrix = matrix.copy()
        rows = np.flatnonzero(fixed) + matrix.getOwnershipRange()[0]
        diagonal = matrix.getDiagonal()
        if diagonal.min()[1] <= 0:
            raise _not_definite()
        self.matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
        self.matrix.setDiagonal(diagonal)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._ksp = PETSc.KSP().create(spaces.comm_of(space))
        self._ksp.setOptionsPrefix(_PREFIX)
        self._ksp.setOperators(self.matrix)
        with default_options(_PREFIX, {**DIRECT, "pc_type": "cholesky", "ksp_rtol": 1e-12}):
            self._ksp.setFromOptions()
            self._ksp.setUp()
        self._require_definite(diagonal)

    def _require_definite(self, diagonal: PETSc.Vec) -> None:
        # One step of inverse iteration finds a null space, such as the constants of a gradient-only form.
        pc = self._ksp.getPC()
        if pc.getFailedReason():
            raise _not_definite()
        if pc.getType() == "cholesky" and pc.getFactorSolverType() == "mumps":
            negative_pivots = pc.getFactorMatrix().getMumpsInfog(12)
            if negative_pivots:
                raise _not_definite()
        load = diagonal.array_r * np.random.default_rng(0).random(len(self.fixed))
        probe = spaces.vector(self.space, self.solve_one(load))
        if not probe.dot(self.matrix @ probe) >= 1e-14 * probe.dot(diagonal * probe):
            raise _not_definite()

    def solve_one(self, load: np.ndarray) -> np.ndarray:
        """This rank's share of A⁻¹ load."""
        right = spaces.vector(self.space, np.where(self.fixed, 0.0, load))
        solution = right.duplicate()
        self._ksp.solve(right, solution)
        self._check()
        values = np.where(self.fixed, 0.0, solution.array_r)
        right.destroy()
        solution.destroy()
        return values

    def solve(self, loads: Basis) -> Basis:
        """A⁻¹ loads, as one block. Clears the loads at the fixed unknowns."""
        loads.array[self.fixed] = 0
        solutions = Basis(self.space, len(loads))
        with loads.as_matrix() as right, solutions.as_matrix() as left:
            self._ksp.matSolve(right, left)
        self._check()
        solutions.array[self.fixed] = 0
        return solutions

    def _check(self) -> None:
        require_converged(self._ksp, "The Riesz problem", f"Check the options that begin with -{_PREFIX}.")


def _not_definite() -> FemdaError:
    return FemdaError(
        "The ambient product is not positive definite, so sensors have no Riesz representers in it. Give every part "
        "of the space a weight above zero, and keep the term ∫ u·v or Dirichlet conditions."
    )
