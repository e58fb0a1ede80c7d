"""The filter's and the smoother's error bars."""

import numpy as np

from ..algebra.basis import Basis
from ..inference.history import leave_one_out
from ..inference.roots import root
from ..sensors import Sensors
from .averaged import AveragedFitter
from .error_bars import ErrorBars, ErrorFields
from .signal import left_out
from .solution import Solution
from .timed import Timed, TimedSolution


def _timed(solution: Solution) -> TimedSolution:
    assert isinstance(solution, TimedSolution)
    return solution


class TimedErrors(ErrorBars):
    """The posterior of (θ, u), the update that no sensor sees, and what POD left out."""

    fitter: AveragedFitter

    def __init__(self, timed: Timed) -> None:
        super().__init__(timed.fitter)
        self._timed, self._dropped = timed, left_out(timed.fitter.background)
        self._unseen = np.diag(timed.spectrum) - timed.lift @ timed.lift.T

    def variance(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        modes, update, solution = self.fitter.readout(sensors).modes, self.fitter.update_at(sensors), _timed(solution)
        lifted = update @ self._timed.lift
        rows, unseen = (
            np.hstack([modes @ self.fitter.prior.spread, lifted]),
            update**2 @ self._timed.spectrum - (lifted**2).sum(axis=1),
        )
        own = np.array([(rows @ covariance * rows).sum(axis=1) for covariance in solution.covariance])
        rest = np.outer(solution.setting["misfit"], np.maximum(unseen, 0)) + ((modes @ self._dropped) ** 2).sum(axis=1)
        return np.maximum(own, 0) + rest

    def _covariance(self, frame: TimedSolution) -> np.ndarray:
        """Of (θ, b)."""
        n, lift = len(self.fitter.background), self._timed.lift
        onto = np.block([[np.eye(n), np.zeros((n, lift.shape[1]))], [np.zeros((len(lift), n)), lift]])
        return onto @ frame.covariance[0] @ onto.T + np.pad(frame.setting["misfit"][0] * self._unseen, (n, 0))

    def field_variance(self, frame: Solution) -> np.ndarray:
        fitter, modes = self.fitter, self.fitter.background.internal.modes.array
        own = fitter.smooth.variance(modes @ fitter.prior.spread, self._covariance(_timed(frame)))
        return own + ((modes @ self._dropped) ** 2).sum(axis=1)

    def fields(self, frame: Solution) -> ErrorFields:
        fitter, n, columns = self.fitter, len(self.fitter.background), root(self._covariance(_timed(frame)))

        def states(weights: np.ndarray) -> Basis:
            unknowns, rest = columns @ weights[: len(columns)], weights[len(columns) :]
            errors = fitter.background.internal.modes.combined(
                fitter.prior.spread @ unknowns[:n] + self._dropped @ rest
            )
            fitter.smooth.add_to(errors, unknowns[n:])
            return errors

        return ErrorFields(np.pad(fitter.prior.spread @ columns[:n], ((0, 0), (0, self._dropped.shape[1]))), states)

    def leave_one_out(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        timed, solution = self._timed, _timed(solution)
        values = (solution.readings - self.fitter.expected) / timed.pattern
        each = zip(values, solution.mean, solution.covariance, solution.setting["noise"], strict=True)
        misses, scores = np.array([leave_one_out(timed.rows, *frame) for frame in each]).swapaxes(0, 1)
        return misses * timed.pattern, scores

    def coefficient_likelihood(self, frame: Solution) -> tuple[np.ndarray, np.ndarray]:
        """The posterior, over the snapshots' statistics."""
        prior, n, frame = self.fitter.prior, len(self.fitter.background), _timed(frame)
        variances, directions = np.linalg.eigh(frame.covariance[0, :n, :n])
        variances = np.maximum(variances, 1e-16)
        sure = np.sqrt(np.maximum(1 / variances - 1, 0))
        target = directions.T @ frame.mean[0, :n] / variances / np.where(sure > 0.1, sure, np.inf)
        triangle = np.linalg.solve(prior.spread.T, directions * sure * (sure > 0.1)).T
        return triangle, target + triangle @ prior.mean

    def found_noise(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        return np.outer(_timed(solution).setting["noise"], self._timed.pattern**2), np.zeros(len(solution))

    def noise_variance(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        """Other sensors have offsets of their own."""
        offsets = self._timed.offsets * (sensors is not self.fitter.sensors) * self.fitter.channels(sensors).floor ** 2
        return super().noise_variance(solution, sensors) + np.outer(_timed(solution).setting["misfit"], offsets)
