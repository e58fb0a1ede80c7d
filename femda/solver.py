"""A forward solver for problem modules that works alike on every supported DOLFINx."""

from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from . import spaces
from .errors import DivergedError, FemdaError
from .krylov import DIRECT, default_options, require_converged
from .parallel import total

_DEFAULTS = {**DIRECT, "pc_type": "lu", "ksp_rtol": 1e-12}
_NEWTON = {"snes_rtol": 1e-10, "snes_stol": 1e-10, "snes_atol": 0, "snes_max_it": 30}


class Solver:
    """Solves `a == L`, or `F == 0` by Newton's method from the current `solution`. Collective.

    The forms are compiled once; change their Constants between calls. PETSc options override the defaults (a direct
    solve by MUMPS): first `options`, then the command line's, which carry the `prefix`, as in `-pde_ksp_type cg`.
    """

    def __init__(
        self,
        equation: ufl.equation.Equation,
        solution: fem.Function,
        bcs: Sequence[fem.DirichletBC] = (),
        *,
        options: Mapping[str, Any] | None = None,
        prefix: str = "pde_",
    ) -> None:
        if not isinstance(equation, ufl.equation.Equation):
            raise FemdaError("A Solver needs an equation between UFL forms: a == L, or F == 0.")
        self._solution, self._bcs, self._prefix = solution, list(bcs), prefix
        self._linear = isinstance(equation.rhs, ufl.Form)
        residual = ufl.action(equation.lhs, solution) - equation.rhs if self._linear else equation.lhs
        self._residual = fem.form(residual)
        self._jacobian = fem.form(equation.lhs if self._linear else ufl.derivative(residual, solution))
        self._matrix = dolfinx.fem.petsc.create_matrix(self._jacobian)
        self._options = {**_DEFAULTS, **({"snes_type": "ksponly"} if self._linear else _NEWTON), **(options or {})}
        self._snes = PETSc.SNES().create(spaces.comm_of(solution.function_space))
        self._snes.setOptionsPrefix(prefix)
        with default_options(prefix, self._options):
            self._snes.setFromOptions()

    def __call__(self) -> fem.Function:
        """Solve, or raise DivergedError and leave the solution as it was."""
        space, values = self._solution.function_space, self._solution.x.array
        before = values.copy()
        if self._linear:
            values[:] = 0
        for bc in self._bcs:
            bc.set(values)
        unknowns = spaces.vector(space, spaces.owned_values(space, self._solution))
        self._snes.setFunction(self._assemble_residual, unknowns.duplicate())
        self._snes.setJacobian(self._assemble_jacobian, self._matrix)
        try:
            with default_options(self._prefix, self._options):  # factorisations read theirs late
                self._snes.solve(None, unknowns)
            mend = f"Narrow the parameters' ranges, or watch it with -{self._prefix}snes_monitor."
            require_converged(self._snes, "The solve", mend)
            if total(spaces.comm_of(space), np.count_nonzero(~np.isfinite(unknowns.array_r))):
                raise DivergedError(f"The solve diverged: its result is not finite. {mend}")
        except DivergedError:
            values[:] = before
            raise
        finally:  # PETSc would keep this solver alive through its callbacks
            self._snes.setFunction(_idle, None)
            self._snes.setJacobian(_idle)
        self._load(unknowns)
        return self._solution

    def _load(self, unknowns: PETSc.Vec) -> None:
        self._solution.x.array[: unknowns.getLocalSize()] = unknowns.array_r
        self._solution.x.scatter_forward()

    def _assemble_residual(self, snes: PETSc.SNES, unknowns: PETSc.Vec, result: PETSc.Vec) -> None:
        self._load(unknowns)
        residual = fem.assemble_vector(self._residual)
        residual.scatter_reverse(dolfinx.la.InsertMode.add)
        for bc in self._bcs:
            bc.set(residual.array, self._solution.x.array, -1.0)
        result.array[:] = residual.array[: result.getLocalSize()]

    def _assemble_jacobian(self, snes: PETSc.SNES, unknowns: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
        self._load(unknowns)
        matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, self._jacobian, bcs=self._bcs)
        matrix.assemble()


def _idle(*arguments: Any) -> None:
    """Stands in for a callback between solves."""
