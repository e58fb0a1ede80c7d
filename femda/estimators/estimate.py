"""What an estimator returns."""

import numbers
from collections.abc import Iterator, Sequence

import numpy as np
from dolfinx import fem

from .. import spaces
from ..basis import Basis
from ..errors import FemdaError
from ..sensors import Sensors
from .solution import Solution
from .solver import Solver

_FIELDS_AT_ONCE = 64


class Estimate:
    """The result for one frame or many. Fields are built only when asked for, by collective calls.

    Arrays have a leading axis of frames exactly if the readings had one.
    """

    def __init__(self, solver: Solver, solution: Solution, single: bool) -> None:
        self._solver, self._solution, self._single = solver, solution, single
        self._space = solver.background.space

    def __len__(self) -> int:
        return len(self._solution.coefficients)

    def _shaped(self, rows: np.ndarray) -> np.ndarray:
        return rows[0] if self._single else rows

    def _frame(self, k: int) -> int:
        if not isinstance(k, numbers.Integral) or not -len(self) <= k < len(self):
            raise FemdaError(f"There is no frame {k!r}: the estimate has frames 0 to {len(self) - 1}.")
        return k % len(self)

    @property
    def coefficients(self) -> np.ndarray:
        """The coefficients a of the background's modes."""
        return self._shaped(self._solution.coefficients)

    @property
    def regularization(self) -> np.ndarray:
        """The ξ used. Infinity means that the background explains the readings without an update."""
        return self._shaped(self._solution.xi)

    @property
    def iterations(self) -> np.ndarray:
        """The steps of bias correction taken: 0 where there is a closed form, or no noise model."""
        return self._shaped(self._solution.iterations)

    @property
    def converged(self) -> np.ndarray:
        """False where the bias correction did not reach its limit."""
        return self._shaped(self._solution.converged)

    def field(self, k: int = 0) -> fem.Function:
        """The state of frame k."""
        return next(self.fields([k]))

    def fields(self, frames: Sequence[int] | None = None) -> Iterator[fem.Function]:
        """The states of these frames, or of all: faster than `field`, one by one."""
        chosen = np.arange(len(self)) if frames is None else np.array([self._frame(k) for k in frames], dtype=int)
        for start in range(0, len(chosen), _FIELDS_AT_ONCE):
            states = self._states(chosen[start : start + _FIELDS_AT_ONCE])
            yield from (states[k] for k in range(len(states)))

    def predict(self, sensors: Sensors) -> np.ndarray:
        """The ideal readings of other sensors on the estimated states."""
        spaces.require_same_space(self._space, sensors.space, "The estimate and the sensors")
        return self._shaped(self._predict(sensors))

    def _states(self, frames: np.ndarray) -> Basis:
        return self._solver.states(self._solution, frames)

    def _predict(self, sensors: Sensors) -> np.ndarray:
        return self._solver.predict(self._solution, sensors)
