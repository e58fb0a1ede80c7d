"""The solver of vibration and sound at one frequency."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from mpi4py import MPI

from ..algebra import spaces, sparse
from ..algebra.complex_spaces import complex_space
from ..algebra.krylov import DIRECT, is_solution, iterating, require_converged, set_up
from ..algebra.products import fixed_unknowns
from ..runtime import inputs
from ..runtime.errors import DivergedError, FemdaError
from ..runtime.parallel import users_code
from .equation import assembled

FREQUENCY = "frequency"  # the parameter's name
_DEFAULTS = {**DIRECT, "pc_type": "lu", "ksp_rtol": 1e-12}
_TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])


class Assembly(NamedTuple):
    """This rank's rows of a harmonic problem on the real space, as its forms stood at one call."""

    frequency: float
    matrices: list[scipy.sparse.csr_matrix]  # K, C and M, without the Dirichlet conditions
    load: np.ndarray  # complex
    fixed: np.ndarray
    values: np.ndarray  # at the fixed unknowns, and else zero


class _Form:
    """Call it for this rank's rows. It is assembled anew only if something in it has changed. Collective."""

    def __init__(self, form: ufl.Form) -> None:
        self._given, self._compiled, self._space = form, fem.form(form), form.arguments()[0].ufl_function_space()
        self._state, self._rows = np.empty(0), None

    def __call__(self) -> Any:
        form, space = self._given, self._space
        held = [*(own.value for own in form.constants()), *(own.x.array for own in form.coefficients())]
        state = np.concatenate([np.ravel(own) for own in (0.0, space.mesh.geometry.x, *held)])
        if spaces.comm_of(space).allreduce(not np.array_equal(state, self._state), MPI.LOR):
            if len(form.arguments()) == 2:
                self._rows = sparse.owned_rows(assembled(self._compiled))
            else:
                (vector := fem.assemble_vector(self._compiled)).scatter_reverse(dolfinx.la.InsertMode.add)
                self._rows = vector.array[: spaces.sizes(space)[0]].copy()
            self._state = state
        return self._rows


class HarmonicSolver:
    """Solves (K + iωC − ω²M) u = f from real forms. Call it with a frequency in Hz. Collective.

    The motion is the real part of u exp(+iωt). The forms are compiled once, so change their Constants between calls.

    Args:
        stiffness: K, a bilinear form on a space of scalars or of vectors.
        mass: M, on the same space.
        damping: C, likewise.
        load: f, a linear form; or a pair of them, its real and its imaginary part.
        bcs: Dirichlet conditions on that space.
        options: As for `femda.Solver`.
        prefix: As for `femda.Solver`.

    Attributes:
        space: That of the complex states, on which each sensor reads one complex number. The last axis of its values
            holds the real and the imaginary part, so `state.x.array.view(complex)` has those of the forms' space.

    Examples:
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> solve = femda.HarmonicSolver(stiffness=u * v * ufl.dx, mass=u * v * ufl.dx, load=v * ufl.dx)
        >>> middle = femda.sensors.points(solve.space, [(0.5, 0.5)])
        >>> bool(np.isclose(middle(solve(frequency=1.0))[0], 1 / (1 - (2 * np.pi) ** 2)))
        True
    """

    def __init__(
        self,
        stiffness: ufl.Form,
        mass: ufl.Form,
        damping: ufl.Form | None = None,
        load: ufl.Form | tuple[ufl.Form, ufl.Form] | None = None,
        bcs: Sequence[fem.DirichletBC] = (),
        *,
        options: Mapping[str, Any] | None = None,
        prefix: str = "pde_",
    ) -> None:
        loads = [] if load is None else list(load) if isinstance(load, tuple) and len(load) == 2 else [load]
        real = _space_of("stiffness", stiffness, 2)
        others = [("mass", mass, 2), *([("damping", damping, 2)] * (damping is not None))]
        for name, form, rank in (*others, *(("load", own, 1) for own in loads)):
            spaces.require_same_space(real, _space_of(name, form, rank), f"The stiffness and the {name}")
        self._bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs)
        if not loads and not self._bcs:
            raise FemdaError("Nothing drives this problem. Give a `load`, or a Dirichlet value that is not zero.")
        self.space, self._fixed = complex_space(real), fixed_unknowns(real, self._bcs)
        with users_code(spaces.comm_of(real), "Compiling the harmonic problem"):
            self._matrices = [None if form is None else _Form(form) for form in (stiffness, damping, mass)]
            self._loads = list(map(_Form, loads))
        self._prefix, self._options = prefix, iterating(prefix, _DEFAULTS, options or {}, "gmres")

    def __call__(self, frequency: float) -> fem.Function:
        """The state at this `frequency`, or DivergedError."""
        if (frequency := float(inputs.broadcast(FREQUENCY, frequency, ()))) < 0:
            raise FemdaError(f"The frequency is {frequency:g} Hz, but cannot be negative.")
        assembly = self._assembled(frequency)
        if handlers := self.space.handlers:
            handlers[-1](assembly)
            return spaces.function(self.space, np.ones(2 * len(self._fixed)))
        return spaces.function(self.space, self._solved(assembly))

    def _assembled(self, frequency: float) -> Assembly:
        (owned, size), values = spaces.sizes(self.space.real), np.zeros(len(spaces.global_dofs(self.space.real)))
        matrices = [form() if form else scipy.sparse.csr_matrix((owned, size)) for form in self._matrices]
        load = sum(
            (factor * form() for factor, form in zip((1, 1j), self._loads, strict=False)), np.zeros(owned, complex)
        )
        for bc in self._bcs:
            bc.set(values)
        return Assembly(frequency, matrices, load, self._fixed, values[:owned])

    def _solved(self, assembly: Assembly) -> np.ndarray:
        (stiffness, damping, mass), fixed, comm = assembly.matrices, self._fixed, spaces.comm_of(self.space)
        omega, free = 2 * np.pi * assembly.frequency, scipy.sparse.diags(1.0 - fixed, shape=(len(fixed), len(fixed)))
        # The rows of the Dirichlet values are as large as the others, so that the residual weighs both alike.
        size = max(comm.allgather(np.abs(stiffness.data).max(initial=0))) or 1.0
        own = np.flatnonzero(fixed), spaces.global_dofs(self.space.real)[: len(fixed)][fixed]
        held = scipy.sparse.csr_matrix((np.full(fixed.sum(), size), own), stiffness.shape)
        rows = scipy.sparse.kron(free @ (stiffness - omega**2 * mass) + held, np.eye(2), "csr")
        rows += scipy.sparse.kron(free @ (omega * damping), _TIMES_I, "csr")
        matrix = sparse.to_petsc(comm, rows, rows.shape[0])
        load = spaces.vector(self.space, np.where(fixed, size * assembly.values, assembly.load).view(float))
        solver, found = set_up(matrix, self._prefix, self._options), load.duplicate()
        solver.solve(load, found)
        mend = "Without damping a resonance has no solution, nor has a free body at 0 Hz. Add some, or move the band."
        require_converged(solver, f"The solve at {assembly.frequency:g} Hz", mend)
        if not np.isfinite(found.norm()) or not is_solution(solver, matrix, load, found):
            raise DivergedError(f"The solve at {assembly.frequency:g} Hz does not satisfy the equations. {mend}")
        solver.destroy()
        return found.array_r.copy()


def _space_of(name: str, form: Any, rank: int) -> fem.FunctionSpace:
    if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
        example = "a bilinear UFL form, such as u * v * dx" if rank == 2 else "a linear UFL form, such as f * v * dx"
        raise FemdaError(f"`{name}` must be {example}.")
    test, *trial = (argument.ufl_function_space() for argument in form.arguments())
    for other in trial:
        spaces.require_same_space(test, other, f"The {name}'s test and trial functions")
    return test
