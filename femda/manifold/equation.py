"""A solver's equation F(u; v) = 0 in UFL, and its linearisation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from ..algebra import spaces
from ..algebra.basis import Basis
from ..algebra.krylov import is_solution, require_converged, set_up
from ..algebra.products import fixed_unknowns
from ..runtime.errors import DivergedError, FemdaError

_REMEMBERED = 4  # solutions, which is enough for any usual scheme in time
_COLUMNS = 32  # loads at a time: MUMPS collects them on one rank


class Call(NamedTuple):
    """What a solver can do when it is called. All are collective."""

    solve: Callable[[], None]
    residual: Callable[[], np.ndarray]  # this rank's rows, at the solution as it stands, with its Dirichlet values set
    jacobian: Callable[["Jacobian | None"], "Jacobian"]  # after a solve. The one that is given is kept if it is equal


@dataclass(frozen=True, eq=False)
class Equation:
    residual: ufl.Form
    solution: fem.Function
    bcs: list[fem.DirichletBC]
    prefix: str
    options: Mapping[str, Any]
    loads: dict[str, ufl.Form]  # none, for the default
    handlers: list[Callable[[Call], None]] = field(default_factory=list)  # the last one takes the solver's calls

    @property
    def space(self) -> fem.FunctionSpace:
        return self.solution.function_space

    @contextmanager
    def around(self, handler: Callable[[Call], None]) -> Iterator[None]:
        self.handlers.append(handler)
        try:
            yield
        finally:
            self.handlers.remove(handler)

    @contextmanager
    def watched(self) -> Iterator["History"]:
        with self.around((history := History(self)).see):
            yield history

    @cached_property
    def fixed(self) -> np.ndarray:
        return fixed_unknowns(self.space, self.bcs)

    def jacobian(self, past: Sequence[fem.Function] = (), share: float = 0.0) -> "Jacobian":
        """At the current solution. The Functions of the `past` change by this share of the solution's change."""
        form = ufl.derivative(self.residual, self.solution, trial := ufl.TrialFunction(self.space))
        for earlier in past:
            form += fem.Constant(self.space.mesh, float(share)) * ufl.derivative(self.residual, earlier, trial)
        return Jacobian(self, assembled(form, self.bcs))


class History:
    """Finds the Functions of a time step's form that hold earlier solutions. All calls are collective."""

    def __init__(self, equation: Equation) -> None:
        self._solution, self._comm = equation.solution, spaces.comm_of(equation.space)
        others = (own for own in equation.residual.coefficients() if own is not equation.solution)
        self._others = [own for own in others if own.ufl_function_space() == equation.space]
        self._owned, self._recent = spaces.sizes(equation.space)[0], list[np.ndarray]()
        self.solves, self._sum, self._matches = 0, np.zeros(self._owned), np.zeros(len(self._others))

    def see(self, call: Call) -> None:
        self._recent = [*self._recent, self._solution.x.array[: self._owned].copy()][-_REMEMBERED:]
        self._sum += self._recent[-1] * (self.solves > 0)
        self.solves += 1
        for index, other in enumerate(self._others):
            same = np.array([np.array_equal(other.x.array[: self._owned], own) for own in self._recent])
            self._comm.Allreduce(MPI.IN_PLACE, same, MPI.LAND)
            self._matches[index] += same.any()
        call.solve()

    @property
    def past(self) -> list[fem.Function]:
        enough = max(self.solves / 2, 1)
        return [other for other, count in zip(self._others, self._matches, strict=True) if count > enough]

    @property
    def mean(self) -> np.ndarray:
        """Of the solutions so far."""
        return (self._sum + self._solution.x.array[: self._owned]) / self.solves


class Jacobian:
    """Factorised once, with the solver's own options. Changes vanish on the Dirichlet values. Calls are collective."""

    def __init__(self, equation: Equation, matrix: PETSc.Mat, used: PETSc.SNES | None = None) -> None:
        """A solver that was just `used` with this matrix has the factor, for as long as it lives."""
        self.space, self.matrix, self._prefix, self.fixed = equation.space, matrix, equation.prefix, equation.fixed
        self._used, self._is_checked = used, used is not None
        self._solver = set_up(matrix, equation.prefix, equation.options) if used is None else used.getKSP()

    def solve_one(self, load: np.ndarray) -> np.ndarray:
        found = (given := spaces.vector(self.space, load * ~self.fixed)).duplicate()
        self._solver.solve(given, found)
        require_converged(self._solver, "The linearised PDE", f"Check the options that begin with -{self._prefix}.")
        return found.array_r.copy()

    def solve(self, loads: np.ndarray, out: np.ndarray) -> None:
        """For this rank's rows of some loads."""
        for start in range(0, loads.shape[1], _COLUMNS):
            given = Basis.of(self.space, loads[:, start : start + _COLUMNS] * ~self.fixed[:, None])
            found = Basis(self.space, len(given))
            with given.as_matrix() as right, found.as_matrix() as left:
                self._solver.matSolve(right, left)
            require_converged(self._solver, "The linearised PDE", f"Check the options that begin with -{self._prefix}.")
            if not self._is_checked:
                self._require_solution(*(spaces.vector(self.space, own.array.sum(axis=1)) for own in (given, found)))
            out[:, start : start + _COLUMNS] = found.array

    def _require_solution(self, load: PETSc.Vec, found: PETSc.Vec) -> None:
        if not np.isfinite(found.norm()) or not is_solution(self._solver, self.matrix, load, found):
            raise DivergedError(
                "The linearised PDE is singular. Fix its level or its rigid motion by a boundary condition."
            )
        self._is_checked = True


def assembled(form: ufl.Form | fem.Form, bcs: Sequence[fem.DirichletBC] = ()) -> PETSc.Mat:
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form), bcs=list(bcs))
    matrix.assemble()
    return matrix


def named_loads(loads: Any, solution: fem.Function) -> dict[str, ufl.Form]:
    if loads is None:
        return {}
    named = dict(loads) if isinstance(loads, Mapping) and loads else {"source": loads}
    for name, form in named.items():
        arguments = form.arguments() if isinstance(form, ufl.Form) else ()
        if len(arguments) != 2 or any(own.ufl_function_space() != solution.function_space for own in arguments):
            raise FemdaError(
                f"The load '{name}' must be a form of a trial function f, which is the load, and a test function v, "
                "both on the solution's space. Write f * v * ufl.dx for a source, or f * v * ds(1) for a flux."
            )
    return named
