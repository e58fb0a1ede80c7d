"""Takes states on in time, by a problem's `advance`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..algebra import spaces
from ..runtime import compat
from ..runtime.errors import DivergedError, FemdaError
from ..runtime.parallel import users_code
from .problem import Problem
from .random_field import resolved

_MOST_STEPS = 10**6  # between two frames


def has_advance(problem: Problem) -> bool:
    return getattr(problem.advance, "__func__", None) is not Problem.advance


class Stepper:
    """All calls are collective."""

    def __init__(self, problem: Problem, longest: float | None) -> None:
        """A span that is longer than `longest` is cut into equal steps."""
        self._problem, self._longest, self._space = problem, longest, problem.space
        self._state, self._comm = compat.blank_function(problem.space), spaces.comm_of(problem.space)
        self._values, self._doing = self._state.x.array, f"{type(problem).__name__}.advance"

    def __call__(self, state: np.ndarray, time: float, span: float, values: Mapping[str, Any]) -> np.ndarray:
        """From this rank's rows of a state to those of a later one, which last until the next call."""
        steps, values = max(math.ceil(span / (self._longest or span) - 1e-6), 1), resolved(values)
        if steps > _MOST_STEPS:
            raise FemdaError(
                f"Two frames lie {steps:.3g} of the problem's time steps apart. Give the times in seconds."
            )
        for k in range(steps):
            self._values[: len(state)] = state
            if self._comm.size > 1:
                self._state.x.scatter_forward()
            with users_code(self._comm, self._doing):
                later = self._advanced(time + span * k / steps, span / steps, values)
            state = self._values[: len(state)] if later is self._state else spaces.owned_values(self._space, later)
        return state

    def _advanced(self, time: float, step: float, values: Mapping[str, Any]) -> fem.Function:
        try:
            later = self._problem.advance(self._state, time, step, **values)
        except (FloatingPointError, OverflowError, np.linalg.LinAlgError, PETSc.Error) as error:
            raise DivergedError(f"The step diverged: {type(error).__name__}: {error}") from None
        if not isinstance(later, fem.Function):
            gave = "nothing" if later is None else type(later).__name__
            raise FemdaError(
                f"{self._doing} gave {gave}. Return the later state, as a Function on the problem's space."
            )
        return later
