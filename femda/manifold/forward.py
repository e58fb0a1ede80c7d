"""A forward solver for problem modules that works alike on every supported DOLFINx."""

from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..algebra import spaces
from ..algebra.krylov import DIRECT, default_options, is_solution, iterating, lacks_room, require_converged, rooms
from ..runtime.errors import DivergedError, FemdaError
from .equation import Call, Equation, Jacobian, named_loads

_DEFAULTS = {**DIRECT, "pc_type": "lu", "ksp_rtol": 1e-12}
_NEWTON = {"snes_rtol": 1e-10, "snes_stol": 1e-10, "snes_atol": 0, "snes_max_it": 30}


class Solver:
    """Solves a PDE, alike on every supported DOLFINx. Call it to solve. Collective.

    The forms are compiled once, so change their Constants between calls.

    Args:
        equation: `a == L`; or `F == 0`, for Newton's method from the current `solution`.
        solution: The Function that gets the result.
        bcs: Dirichlet conditions.
        options: PETSc's, without a prefix. They override the default, a direct solve by MUMPS.
        prefix: Of the options on the command line, which override both, as in `-pde_ksp_type cg`.
        loads: For a problem's `pde`: what its right side may lack, as `{"name [unit]": form}`. Each form is like a mass
            matrix's, with the load as its trial function, such as `f * v * ds(1)` for a flux. By default there is one,
            "source", all over the domain, in each equation that is no constraint such as continuity.

    Examples:
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
        >>> solve = femda.Solver(a == 3 * v * ufl.dx, fem.Function(V))
        >>> np.allclose(solve().x.array, 3)
        True
    """

    def __init__(
        self,
        equation: ufl.equation.Equation,
        solution: fem.Function,
        bcs: Sequence[fem.DirichletBC] = (),
        *,
        options: Mapping[str, Any] | None = None,
        prefix: str = "pde_",
        loads: Mapping[str, ufl.Form] | ufl.Form | None = None,
    ) -> None:
        if not isinstance(equation, ufl.equation.Equation):
            raise FemdaError("A Solver needs an equation between UFL forms: a == L, or F == 0.")
        self._solution, self._bcs, self._prefix = solution, list(bcs), prefix
        self._linear = isinstance(equation.rhs, ufl.Form)
        residual = ufl.action(equation.lhs, solution) - equation.rhs if self._linear else equation.lhs
        self._residual = fem.form(residual)
        self._jacobian = fem.form(equation.lhs if self._linear else ufl.derivative(residual, solution))
        self._matrix = dolfinx.fem.petsc.create_matrix(self._jacobian)
        defaults = {**_DEFAULTS, **({"snes_type": "ksponly"} if self._linear else _NEWTON)}
        self._options = iterating(prefix, defaults, options or {}, "gmres")
        self.internal = Equation(residual, solution, self._bcs, prefix, self._options, named_loads(loads, solution))
        self._room: int | None = None
        self._first_residual: PETSc.Vec = None
        self._snes = self._new_snes()

    def _new_snes(self) -> PETSc.SNES:
        snes = PETSc.SNES().create(spaces.comm_of(self._solution.function_space))
        snes.setOptionsPrefix(self._prefix)
        with default_options(self._prefix, self._options):
            snes.setFromOptions()
        return snes

    def __call__(self) -> fem.Function:
        """Solve, or raise DivergedError and leave the solution as it was."""
        if handlers := self.internal.handlers:
            handlers[-1](Call(self._solve, self._residual_as_it_stands, self._linearised))
        else:
            self._solve()
        return self._solution

    def _solve(self) -> None:
        values = self._solution.x.array
        before = values.copy()
        try:
            for room in rooms(self._room):
                values[:], self._room = 0 if self._linear else before, room
                start, unknowns = self._attempt()
                if not lacks_room(self._snes.getKSP()):
                    break
                self._snes = self._new_snes()
            self._require_solution(start, unknowns)
        except FemdaError:
            values[:] = before
            raise
        self._load(unknowns)

    def _linearised(self, last: Jacobian | None) -> Jacobian:
        """A linear solve gives its factor away."""
        if not self._linear:
            self._assemble_matrix(self._matrix)
        if last and last.matrix.equal(self._matrix):
            return last
        found = Jacobian(self.internal, self._matrix, self._snes if self._linear else None)
        self._matrix, self._snes = self._matrix.duplicate(), self._new_snes()
        return found

    def _attempt(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Where it starts, and where it ends."""
        space = self._solution.function_space
        for bc in self._bcs:
            bc.set(self._solution.x.array)
        start = spaces.vector(space, spaces.owned_values(space, self._solution))
        unknowns, self._first_residual = start.copy(), None
        self._snes.setFunction(self._assemble_residual, unknowns.duplicate())
        self._snes.setJacobian(self._assemble_jacobian, self._matrix)
        try:
            with default_options(self._prefix, self._options, self._room):  # factorisations read theirs late
                self._snes.solve(None, unknowns)
        finally:  # PETSc would keep this solver alive through its callbacks
            self._snes.setFunction(_idle, None)
            self._snes.setJacobian(_idle)
        return start, unknowns

    def _require_solution(self, start: PETSc.Vec, unknowns: PETSc.Vec) -> None:
        snes, step = self._snes, start - unknowns
        mend = f"Narrow the parameters' ranges, or watch it with -{self._prefix}snes_monitor."
        require_converged(snes, "The solve", mend)
        if not np.isfinite(step.norm()):
            raise DivergedError(f"The solve diverged: its result is not finite. {mend}")
        if self._linear:
            solved = is_solution(snes.getKSP(), self._matrix, self._first_residual, step)
        else:  # after a leap to a huge state, every further step looks small
            stalled = snes.getConvergedReason() == snes.ConvergedReason.CONVERGED_SNORM_RELATIVE
            leapt = step.norm() > 0.5 * unknowns.norm()
            solved = not (stalled and leapt and snes.getFunctionNorm() > 1e-3 * self._first_residual.norm())
        if not solved:
            raise DivergedError(
                "The solve diverged: its result does not satisfy the equations. If the PDE is singular, fix its level "
                f"or its rigid motion by a boundary condition; else check the options that begin with -{self._prefix}."
            )

    def _load(self, unknowns: PETSc.Vec) -> None:
        self._solution.x.array[: unknowns.getLocalSize()] = unknowns.array_r
        self._solution.x.scatter_forward()

    def _residual_values(self) -> np.ndarray:
        residual = fem.assemble_vector(self._residual)
        residual.scatter_reverse(dolfinx.la.InsertMode.add)
        for bc in self._bcs:
            bc.set(residual.array, self._solution.x.array, -1.0)
        return residual.array[: spaces.sizes(self.internal.space)[0]].copy()

    def _residual_as_it_stands(self) -> np.ndarray:
        for bc in self._bcs:
            bc.set(self._solution.x.array)
        self._solution.x.scatter_forward()
        return self._residual_values()

    def _assemble_residual(self, snes: PETSc.SNES, unknowns: PETSc.Vec, result: PETSc.Vec) -> None:
        self._load(unknowns)
        result.array[:] = self._residual_values()
        if self._first_residual is None:
            self._first_residual = result.copy()

    def _assemble_jacobian(self, snes: PETSc.SNES, unknowns: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
        self._load(unknowns)
        self._assemble_matrix(matrix)

    def _assemble_matrix(self, matrix: PETSc.Mat) -> None:
        matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, self._jacobian, bcs=self._bcs)
        matrix.assemble()


def _idle(*arguments: Any) -> None:
    """Stands in for a callback between solves."""
