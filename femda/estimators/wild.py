"""Tells wild readings from real peaks, and lets the default set aside the few that are grossly wild."""

from functools import partial

import numpy as np
import scipy.special

from .error_bars import ErrorBars
from .fitter import Fitter
from .solution import Solution

_GOOD_PER_WILD = 500  # a priori
_FALSE_ALARM = 0.01  # the chance that a clean frame is looked into
_MOST_WILD = 0.05
_MOST_SENSORS = 5000  # among more, the neighbours of a wild reading outvote it
_GROSS = 5.0  # deviations that a residual among dense sensors must have to be looked into
_ROUNDS = 4
_DOMINANT = np.array([4.0, 16.0])  # the update's and the noise's variance, over what they are without the wild
_PEAK, _FARTHEST = 4.0, 15.0  # a real peak's excess, in multiples of the update and of the deviation there


def predictive_deviations(errors: ErrorBars, frame: Solution) -> np.ndarray:
    """Of a new reading from each of the fitted sensors."""
    sensors = errors.fitter.sensors
    if errors.fitter.is_dense:  # the estimate's own error is small beside the noise there, and slow to find
        return np.sqrt(errors.noise_variance(frame, sensors))[0]
    return np.sqrt(errors.variance(frame, sensors) + errors.noise_variance(frame, sensors))[0]


def borne_out(fitter: Fitter, readings: np.ndarray, frame: Solution, deviations: np.ndarray) -> np.ndarray:
    """The peak of a real hot spot lies far above what the others predict. But they feel its flanks: the update that
    they call for points the same way."""
    update = fitter.read_updates(frame, fitter.sensors)[0]
    misses = readings - fitter.fitted(frame)[0]
    return (misses * update > 0) & (np.abs(misses) < np.minimum(_PEAK * np.abs(update), _FARTHEST * deviations))


def log_odds(fitter: Fitter, readings: np.ndarray, frame: Solution, good_per_wild: float = _GOOD_PER_WILD) -> float:
    """The log probability of all of a frame's readings, if those that its solution leaves out are wild.

    A wild reading is off by about the signal's size, with Cauchy's tails. The share of wild ones is unknown.
    """
    used = ~np.isnan(frame.readings[0])
    wild, sizes = ~used & ~np.isnan(readings), fitter.channels(fitter.sensors).floor
    misses = ((readings - fitter.fitted(frame)[0]) / sizes)[wild]
    densities = np.sqrt(2 / np.pi) / sizes[wild] / (1 + misses**2)  # times √(2π), which the evidence leaves out too
    count = scipy.special.betaln(wild.sum() + 1, used.sum() + good_per_wild)
    return float(frame.found["evidence"][0] + count + np.log(densities).sum())


class HeavyTails:
    """Measured noise has heavier tails than a Gaussian, and the update would turn a lone wild reading into a bump.
    Only frames with a reading that the others cannot predict are fitted again."""

    def __init__(self, errors: ErrorBars) -> None:
        self._errors, self._fitter = errors, errors.fitter

    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        if like is not None:
            return self._fitter.solve(like.masking(readings), gain, like)
        solution = self._fitter.solve(readings, gain)
        if not 1 / _MOST_WILD <= readings.shape[1] <= _MOST_SENSORS:
            return solution
        if self._fitter.is_dense:
            misses = self._fitter.fitted(solution)
            np.square(np.subtract(readings, misses, out=misses), out=misses)  # NaN is never suspect
            suspect = (misses > _GROSS**2 * self._errors.noise_variance(solution, self._fitter.sensors)).any(axis=1)
        else:
            suspect = self._suspicion(solution).any(axis=1)
        if not suspect.any():
            return solution
        solution.readings, solution.weighed = solution.readings.copy(), solution.weighed.copy()  # they are the caller's
        for k in np.flatnonzero(suspect).tolist():
            for name, values in vars(self._sifted(solution[[k]], gain)).items():
                getattr(solution, name)[k : k + 1] = values
        return solution

    def _suspicion(self, solution: Solution) -> np.ndarray:
        """The size of each leave-one-out score that chance hardly explains; 0 for the others."""
        scores = np.nan_to_num(np.abs(self._errors.leave_one_out(solution)[1]))
        return scores * (scores > -scipy.special.ndtri(_FALSE_ALARM / 2 / scores.shape[1]))

    def _sifted(self, frame: Solution, gain: float) -> Solution:
        """Suspects go a few at a time, by quick first looks. The best of those has to beat the whole model."""
        readings, path = frame.readings[0], [frame]
        room = int(_MOST_WILD * np.count_nonzero(~np.isnan(readings)))
        while room and len(path) <= _ROUNDS and (scores := self._suspicion(path[-1])[0]).any():
            worst = np.argsort(-scores.round(9), kind="stable")[:room]
            worst = worst[scores[worst] > 0.5 * scores.max()]
            fewer, room = path[-1].readings.copy(), room - len(worst)
            fewer[0, worst] = np.nan
            path.append(self._fitter.solve(fewer, np.nan))
        if len(path) == 1:
            return frame
        odds = partial(log_odds, self._fitter, readings)
        best = max(path[1:], key=odds)
        real = borne_out(self._fitter, readings, best, predictive_deviations(self._errors, best))
        fewer = np.where(real, readings, best.readings)
        if np.array_equal(fewer, frame.readings, equal_nan=True):
            return frame
        sifted = self._fitter.solve(fewer, gain)
        if odds(sifted) <= odds(frame) or not _is_dominated(frame, sifted):
            return frame
        # New readings will have their like. Their size is capped, lest one absurd reading swell all bands.
        misses = (readings - self._fitter.fitted(sifted)[0]) / predictive_deviations(self._errors, sifted)
        squares = np.minimum(misses**2, _FARTHEST**2)[np.isnan(fewer[0])]
        sifted.found["tails"] = np.nansum(squares) / np.count_nonzero(~np.isnan(readings))
        return sifted


def _is_dominated(frame: Solution, sifted: Solution) -> bool:
    """Whether the wild readings make up most of the frame's update, or of its noise. Milder ones do no harm,
    and those whose removal makes the update grow were holding it back."""
    sizes = [(np.sum(s.update**2), s.found["floor"][0] + s.found["share"][0]) for s in (frame, sifted)]
    before, after = np.array(sizes)
    return bool((before > _DOMINANT * after).any() and before[0] >= after[0])
