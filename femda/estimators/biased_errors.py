"""Adds the doubt about a learnt bias to an estimator's error bars."""

from collections.abc import Callable

import numpy as np

from ..algebra.basis import Basis
from ..inference.learnt import Learnt
from ..sensors import Sensors
from .averaged import AveragedFitter
from .error_bars import ErrorBars, ErrorFields
from .solution import Solution

_MOST_STORED = 500  # sensors whose response is kept as a matrix


class BiasedErrors(ErrorBars):
    """A wrong bias shifts the readings of every frame alike, so it passes through any way of estimating about as it
    does through a usual frame by itself."""

    fitter: AveragedFitter

    def __init__(self, inner: ErrorBars) -> None:
        super().__init__(inner.fitter)
        self._inner, self._responses = inner, dict[Learnt, Callable[[np.ndarray], np.ndarray]]()

    def _response(self, learnt: Learnt) -> Callable[[np.ndarray], np.ndarray]:
        """From columns of readings to (θ, b)."""
        present = ~np.isnan(learnt.frame)
        mixture = self.fitter.mixture(present)
        average = mixture.weigh((learnt.frame - self.fitter.expected)[present, None], self.fitter.stated(1.0))
        if len(present) > _MOST_STORED:
            return lambda columns: mixture.held(average, columns[present])
        return mixture.held(average, np.eye(len(present))[present]).__matmul__

    def _columns(self, solution: Solution, k: int) -> np.ndarray:
        """Independent errors of (θ, b)."""
        if (learnt := solution.learnt[k]) is None or not learnt.spread.size or np.isnan(learnt.frame).all():
            return np.zeros((len(self.fitter.background) + len(self.fitter.smooth), 1))
        if learnt not in self._responses:
            self._responses[learnt] = self._response(learnt)
        ideal = np.where(np.isnan(solution.readings[k]), self.fitter.expected, solution.readings[k])
        return self._responses[learnt](learnt.errors(ideal, solution.moment[k]))

    def variance(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        rows = np.hstack(
            [self.fitter.readout(sensors).modes @ self.fitter.prior.spread, self.fitter.update_at(sensors)]
        )
        own = [((rows @ self._columns(solution, k)) ** 2).sum(axis=1) for k in range(len(solution))]
        return self._inner.variance(solution, sensors) + own

    def _states(self, columns: np.ndarray) -> Basis:
        n = len(self.fitter.background)
        states = self.fitter.background.internal.modes.combined(self.fitter.prior.spread @ columns[:n])
        self.fitter.smooth.add_to(states, columns[n:])
        return states

    def field_variance(self, frame: Solution) -> np.ndarray:
        states = self._states(self._columns(frame, 0))
        return self._inner.field_variance(frame) + (states.array**2).sum(axis=1)

    def fields(self, frame: Solution) -> ErrorFields:
        inner, columns = self._inner.fields(frame), self._columns(frame, 0)
        count, n = inner.modes.shape[1], len(self.fitter.background)

        def states(weights: np.ndarray) -> Basis:
            errors, more = inner.states(weights[:count]), self._states(columns @ weights[count:])
            errors.array += more.array
            return errors

        def reshape(normal: np.ndarray) -> np.ndarray:
            return np.vstack([inner.reshape(normal[: count + 1]), normal[count + 1 :]]) if inner.reshape else normal

        return ErrorFields(
            np.hstack([inner.modes, self.fitter.prior.spread @ columns[:n]]), states, reshape if inner.reshape else None
        )

    def leave_one_out(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.leave_one_out(solution)

    def coefficient_likelihood(self, frame: Solution) -> tuple[np.ndarray, np.ndarray]:
        triangle, target = self._inner.coefficient_likelihood(frame)
        moved = triangle @ self.fitter.prior.spread @ self._columns(frame, 0)[: len(self.fitter.background)]
        whiten = np.linalg.inv(np.linalg.cholesky(np.eye(len(moved)) + moved @ moved.T))
        return whiten @ triangle, whiten @ target

    def found_noise(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.found_noise(solution)

    def noise_variance(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        return self._inner.noise_variance(solution, sensors)
