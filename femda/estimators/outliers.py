"""Leaves the outliers out of frames that are independent. `inference/noise/outliers.py` says what one is."""

from dataclasses import replace
from functools import cache

import numpy as np
import scipy.special

from ..inference import hyperprior
from ..inference.noise import outliers
from ..inference.noise.outliers import FEW, Check
from .bayesian_errors import BayesianErrors
from .solution import Engine, Solution

_GROSS = 5.0  # deviations, from which a miss is looked into unasked
_POOR = 0.1  # a misfit, as a share of the signal
_INFLATED = 2.0  # an inflation of the prior that ordinary states hardly need
_LOUD = 10.0  # deviations of the noise by which an outlier is off, in a spectral line that has no signal
_PEAK = 3.0  # deviations that a real peak may add to a miss


class WithoutOutliers:
    """`judge` is an engine with the default regularisation. If the `engine` is another, it gets what that has left."""

    def __init__(self, errors: BayesianErrors, judge: Engine, engine: Engine, robust: bool, fewest: int) -> None:
        self._errors, self._fitter, self._judge, self._engine = errors, errors.fitter, judge, engine
        self._prior, self._fewest = hyperprior.COMMON if robust else hyperprior.RARE, max(fewest, 3)
        self._floor, self._parts = self._fitter.channels(self._fitter.sensors).floor, 1 + self._fitter.model.is_complex

    def _sizes(self, frame: Solution) -> np.ndarray:
        """Of each reading's signal. Masks and checks have one entry for a reading, even if it takes two rows."""
        noise = _LOUD**2 * frame.found["noise"][0, 0] * (self._parts > 1)
        return self._floor[:: self._parts] * np.sqrt(self._fitter.strengths(frame)[0] + noise)

    def _rows(self, each: np.ndarray) -> np.ndarray:
        return np.repeat(each, self._parts)

    def _used(self, readings: np.ndarray) -> np.ndarray:
        return ~np.isnan(readings[..., :: self._parts])

    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        if like is not None:
            return self._engine.solve(like.masking(readings), gain, like)
        solution = self._judge.solve(readings, gain)
        if len(suspects := np.flatnonzero(self._are_suspect(solution))):
            solution.readings, solution.weighed = solution.readings.copy(), solution.weighed.copy()  # the caller's
        for k in suspects.tolist():
            solution.put([k], self._reweighted(self._sifted(readings[k], solution[[k]], gain), gain))
        return solution if self._engine is self._judge else self._engine.solve(solution.masking(readings), gain)

    def _reweighted(self, frame: Solution, gain: float) -> Solution:
        if self._prior.freedom == np.inf or self._engine is not self._judge:
            return frame
        noise = self._errors.noise_variance(frame, self._fitter.sensors)[0]
        misses, deviations = self._misses(frame.readings[0], frame, False)
        sizes = self._rows(self._fitter.model.magnitudes(misses)) / self._parts**0.5
        excess = misses * outliers.excess(Check(sizes, deviations), noise, self._prior)
        return replace(self._judge.solve(frame.readings - excess, gain, like=frame), readings=frame.readings)

    def _freedom(self, counts: np.ndarray) -> np.ndarray:
        """With which the readings show their own noise."""
        return np.maximum(counts - len(self._fitter.background), np.maximum(counts / 2, 3))

    def _are_poor(self, solution: Solution, counts: np.ndarray) -> np.ndarray:
        """Among few readings, outliers can pose as an unusual state, or as large noise."""
        if self._parts > 1:  # a line may have any size, but its noise is known from the others
            return (counts <= FEW) & ~solution.found["is_stated"]
        if counts.min() > FEW:
            return counts < 0
        squares = np.nansum(((solution.readings - self._fitter.explained(solution)) / self._floor) ** 2, axis=1)
        return (counts <= FEW) & ((squares > _POOR**2 * counts) | (solution.found["inflation"] > _INFLATED))

    def _are_suspect(self, solution: Solution) -> np.ndarray:
        counts, found = self._used(solution.readings).sum(axis=1), solution.found
        if self._prior is hyperprior.COMMON:
            return counts > self._fewest
        # An outlier swells the noise that is found, and so shrinks its own score.
        gross, freedom = np.maximum(_GROSS, 1 - scipy.special.ndtri(0.005 / (counts + 1))), self._freedom(counts)
        limits = gross * np.sqrt(freedom / (freedom - 1 + gross**2)) if self._parts == 1 else gross - 1
        return (counts > self._fewest) & ((found["surprise"] > limits) | self._are_poor(solution, counts))

    def _check(self, readings: np.ndarray, frame: Solution, outside: bool) -> Check:
        misses, deviations = self._misses(readings, frame, outside)
        if self._parts > 1:
            misses, deviations = self._fitter.model.magnitudes(misses), np.hypot(*deviations.reshape(-1, 2).T) / 2**0.5
        return Check(misses, deviations, self._are_poor(frame, self._used(frame.readings).sum(axis=1))[0])

    def _misses(self, readings: np.ndarray, frame: Solution, outside: bool) -> tuple[np.ndarray, np.ndarray]:
        """Of the readings that were used, or of those `outside`. Among many sensors, the plain residuals serve."""
        fitter, errors, used = self._fitter, self._errors, ~np.isnan(frame.readings[0])
        misses, deviations = np.zeros((2, len(readings)))
        if outside or fitter.is_dense:
            misses, variances = readings - fitter.fitted(frame)[0], errors.reading_variance(frame, fitter.sensors)[0]
            deviations = np.sqrt(
                variances if fitter.is_dense else variances + errors.variance(frame, fitter.sensors)[0]
            )
            # A high reading is not rejected as an outlier if nearby sensors also read high.
            update = fitter.read_updates(frame, fitter.sensors)[0] * misses
            update = self._rows(
                update.reshape(-1, self._parts).sum(axis=1) / (fitter.model.magnitudes(misses) + 1e-300)
            )
            deviations = np.hypot(deviations, np.clip(update, 0, _PEAK * deviations) * outside)
        else:
            weighed = ~np.isnan(frame.weighed[0])
            (misses[weighed],), (deviations[weighed],) = fitter.average(frame).leave_one_out(quick=True)
            misses[~used], deviations[~used] = 0, 0
        rounding = 1e-9 * np.abs(readings[used]).max()
        return np.where(np.abs(misses) > rounding, misses, 0), deviations

    def _log_posterior(self, readings: np.ndarray, frame: Solution) -> float:
        used = self._used(frame.readings[0])
        out = ~used & self._used(readings)
        misses, sizes = self._fitter.model.magnitudes(readings - self._fitter.fitted(frame)[0]), self._sizes(frame)
        of_outliers = outliers.log_density(misses[out], sizes[out], used.sum(), self._prior, self._parts)
        return frame.found["evidence"][0] + of_outliers

    def _sifted(self, readings: np.ndarray, whole: Solution, gain: float) -> Solution:
        fitter, given = self._fitter, self._used(readings)
        count, is_stated = int(given.sum()), fitter.known_sizes(1.0) is not None
        spare, freedom = outliers.room(count, self._prior, self._fewest), float(self._freedom(np.array(count)))
        first_look = not is_stated and not fitter.is_dense  # it takes the noise as white, which is quicker

        @cache
        def fitted(key: bytes, quick: bool) -> Solution:
            if np.array_equal(used := np.frombuffer(key, dtype=bool), given):
                return whole
            return self._judge.solve(np.where(self._rows(used), readings, np.nan)[None], np.nan if quick else gain)

        def settled(used: np.ndarray) -> Solution:
            for quick in dict.fromkeys((first_look, False)):
                used = outliers.readmitted(
                    given,
                    used,
                    lambda used, quick=quick: self._check(readings, fitted(used.tobytes(), quick), True),  # type: ignore[misc]
                    self._sizes(fitted(used.tobytes(), quick)),
                    self._prior,
                    np.inf if is_stated else freedom,
                    self._parts,
                )
            return fitted(used.tobytes(), False)

        share = 0.0 if fitter.is_dense else 0.5
        used = outliers.trimmed(
            given, spare, lambda used: self._check(readings, fitted(used.tobytes(), first_look), False), share
        )
        trials = [whole, settled(used)]
        if count <= FEW and trials[1].found["inflation"][0] > _INFLATED * fitter.strengths(trials[1])[0]:
            # Start again from the most usual readings.
            oddness, used = np.nan_to_num(np.abs(readings - fitter.expected) / self._floor), given.copy()
            used[np.argsort(-oddness.round(9), kind="stable")[:spare]] = False
            trials.append(settled(used))
        if all(trial is whole for trial in trials):
            return whole
        return max(trials, key=lambda trial: self._log_posterior(readings, trial))
