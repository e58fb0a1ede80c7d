"""The derivatives of a run's states by the unknown parameters. All calls are collective.

A problem's code stands between its parameters and its forms, so UFL alone cannot differentiate by them. So the run is
recorded once, and replayed with a parameter changed a little. In a replay, each solve of the `pde` is one Newton step
from the recorded solution, with the recorded factor of UFL's Jacobian. For a field in a steady problem, one replay
shows how the form's coefficients follow it; UFL then gives the loads of all its modes at once.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from ..algebra import spaces
from ..algebra.basis import Basis
from ..runtime.parallel import total
from .equation import Call, Equation, Jacobian, assembled
from .random_field import Expansion
from .unknowns import Unknowns

# From θ, and a shift of each field by name, to this rank's rows of each state.
Run = Callable[[np.ndarray, dict[str, float]], Iterator[np.ndarray]]

_DIFFERENCE = 1e-3  # in θ. It has to stand out from an iterative solver's error
COARSE = 0.05  # in θ, to either side
_REPLAYED = 1e-5  # in θ. A replay has no such error
_MOST_FACTORS, _MOST_NUMBERS = 64, 2**26  # on a tape
_AGREEMENT = 1e-3  # of the modes' derivatives with a replay's
_COLUMNS = 64  # at a time


class _AnotherPathError(Exception):
    """A replay has called the solver more or less often than the run did."""


@dataclass(frozen=True)
class _Solve:
    solution: np.ndarray  # with its ghosts
    residual: np.ndarray
    jacobian: Jacobian


class _Tape:
    def __init__(self, equation: Equation) -> None:
        self.equation, self.solves, self._factors = equation, list[_Solve](), 0
        self._room = _MOST_NUMBERS * spaces.comm_of(equation.space).size // spaces.sizes(equation.space)[1]
        self.is_whole = True

    def record(self, call: Call) -> None:
        call.solve()
        if self.is_whole:
            jacobian = call.jacobian(last := self.solves[-1].jacobian if self.solves else None)
            self.solves.append(_Solve(self.equation.solution.x.array.copy(), call.residual(), jacobian))
            self._factors += jacobian is not last
            if self._factors > _MOST_FACTORS or len(self.solves) > max(self._room, 1):
                self.is_whole, self.solves = False, []

    def replayed(self, states: Iterator[np.ndarray], see: Callable[[], None] | None = None) -> Iterator[np.ndarray]:
        """`see` is called at each solve, while the form stands at the recorded solution."""
        remaining, solution = iter(self.solves), self.equation.solution.x

        def step(call: Call) -> None:
            if (recorded := next(remaining, None)) is None:
                self.is_whole = False
                call.solve()
                return
            solution.array[:] = recorded.solution
            loads = call.residual() - recorded.residual
            if see:
                see()
            solution.array[: len(loads)] -= recorded.jacobian.solve_one(loads)
            solution.scatter_forward()

        with self.equation.around(step):
            yield from states
        if not self.is_whole or next(remaining, None):
            raise _AnotherPathError


class Tangents:
    def __init__(self, unknowns: Unknowns, equation: Equation | None, comm: MPI.Comm) -> None:
        self._unknowns, self._equation, self._comm = unknowns, equation, comm
        self.is_coarse = False  # for a solve that is too inexact for small steps, or that remembers the one before
        self._forms: dict[fem.Function, fem.Form] = {}  # the residual's derivative by each coefficient

    def __call__(self, run: Run, theta: np.ndarray, out: np.ndarray) -> None:
        """`out` is (states, 1 + unknowns, this rank's rows): each state, and its derivatives."""
        if self.is_coarse:
            _fill(out[:, 0], run(theta, {}))
            for index, step in enumerate(COARSE * np.eye(len(theta))):
                _fill(out[:, 1 + index], run(theta - step, {}))
                _slopes(run(theta + step, {}), 2 * COARSE, out[:, 1 + index], out[:, 1 + index])
            return
        if self._equation is None:
            _fill(out[:, 0], run(theta, {}))
        else:
            with self._equation.around((tape := _Tape(self._equation)).record):
                _fill(out[:, 0], run(theta, {}))
            with suppress(_AnotherPathError):
                if tape.solves:
                    self._by_replays(tape, run, theta, out)
                    return
        for index, unit in enumerate(np.eye(len(theta))):
            step = -_DIFFERENCE if theta[index] > 0 else _DIFFERENCE  # away from the end of its range
            _slopes(run(theta + step * unit, {}), step, out[:, 0], out[:, 1 + index])

    def _by_replays(self, tape: _Tape, run: Run, theta: np.ndarray, out: np.ndarray) -> None:
        def along(direction: np.ndarray, slopes: np.ndarray) -> np.ndarray:
            _slopes(tape.replayed(run(theta + _REPLAYED * direction, {})), _REPLAYED, out[:, 0], slopes)
            return slopes

        done, is_steady = np.zeros(len(theta), dtype=bool), len(tape.solves) == len(out) == 1
        for name, (field, span) in self._unknowns.fields.items() if is_steady else ():
            if self._by_modes(tape, run, theta, name, field, own := out[0, 1:][span]):
                direction = np.zeros(len(theta))
                direction[span] = np.random.default_rng(0).standard_normal(len(own)) / np.sqrt(len(own))
                exact = along(direction, np.empty(out[:, 0].shape))[0]
                miss, size = total(self._comm, np.sum(np.square([direction[span] @ own - exact, exact]), axis=1))
                done[span] = miss <= _AGREEMENT**2 * size
        for index in np.flatnonzero(~done):
            along(np.eye(1, len(theta), index)[0], out[:, 1 + index])

    def _by_modes(self, tape: _Tape, run: Run, theta: np.ndarray, name: str, field: Expansion, out: np.ndarray) -> bool:
        """If the form's coefficients on the field's space are functions of it, place by place."""
        equation, step, owned = tape.equation, _REPLAYED * field.std, spaces.sizes(field.space)[0]
        own = [c for c in equation.residual.coefficients() if c.ufl_function_space() == field.space]
        own, seen, terms = [c for c in own if c is not equation.solution], [], []

        def see() -> None:
            seen.append([c.x.array[:owned].copy() for c in own])
            for coefficient, shifted, plain in zip(own, *seen, strict=True) if len(seen) == 2 else ():
                if total(self._comm, np.count_nonzero(shifted != plain)):
                    terms.append((assembled(self._form(equation, coefficient)), (shifted - plain) / step))

        for shift in (step, 0.0) if own else ():
            list(tape.replayed(run(theta, {name: shift}), see))
        for start in range(0, len(out) if terms else 0, _COLUMNS):
            modes = field.modes.array[:, start : start + _COLUMNS]
            loads = Basis(equation.space, modes.shape[1])
            for matrix, rates in terms:
                changes = Basis.of(field.space, rates[:, None] * modes)
                with changes.as_matrix() as right:
                    loads.array -= (product := matrix.matMult(right)).getDenseArray()
                product.destroy()
            tape.solves[0].jacobian.solve(loads.array, out[start : start + _COLUMNS].T)
        return bool(terms)

    def _form(self, equation: Equation, coefficient: fem.Function) -> fem.Form:
        if coefficient not in self._forms:
            trial = ufl.TrialFunction(coefficient.function_space)
            self._forms[coefficient] = fem.form(ufl.derivative(equation.residual, coefficient, trial))
        return self._forms[coefficient]


def _fill(out: np.ndarray, states: Iterator[np.ndarray]) -> None:
    for row, state in zip(out, states, strict=True):
        row[:] = state


def _slopes(states: Iterator[np.ndarray], step: float, plain: np.ndarray, out: np.ndarray) -> None:
    for row, state, base in zip(out, states, plain, strict=True):
        row[:] = (state - base) / step
