"""Finds wild readings, and leaves them out."""

import numpy as np
import scipy.special

from .error_bars import ErrorBars
from .solution import Engine, Solution
from .wild import borne_out, log_odds, predictive_deviations

_SUSPECT = 2.5  # robust deviations
_FALSE_ALARM = 0.005  # the chance that a clean frame loses a reading
_MOST_WILD = 0.45
_GOOD_PER_WILD = 10  # a priori
_STRETCHED = 2.0  # a widening of the prior that ordinary states hardly need
_FEW, _POOR = 50, 0.1  # readings; and a misfit, as a share of a typical reading
_ROUNDS, _CROWDED = 6, 0.01  # the share of wild readings from which they hide each other


class Robust:
    """Wild readings hide each other by inflating the noise. So first all suspects go, the worst first; then those
    come back that the others predict well enough."""

    def __init__(self, errors: ErrorBars, engine: Engine) -> None:
        self._errors, self._fitter, self._engine = errors, errors.fitter, engine

    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        if like is not None:
            return self._engine.solve(like.masking(readings), gain, like)
        return Solution.joined([self._solve_frame(readings[k], gain) for k in range(len(readings))])

    def _solve_frame(self, readings: np.ndarray, gain: float) -> Solution:
        fitter, given = self._fitter, ~np.isnan(readings)
        spare = int(given.sum() - max((1 - _MOST_WILD) * given.sum(), 3, fitter.unknowns() + 1))
        if fitter.xi is not None:
            return self._readmitted(readings, self._thinned(readings, spare, gain), gain)
        # The default could explain wild readings away, as uneven noise or by its update. So it takes a first look.
        kept = ~np.isnan(self._thinned(readings, spare, np.nan).readings[0])
        thinned = self._thinned(np.where(kept, readings, np.nan), spare - int((given & ~kept).sum()), gain)
        solution = self._readmitted(readings, thinned, gain)
        if spare < 1 or given.sum() > _FEW or solution.found["widening"][0] < _STRETCHED:
            return solution
        # Among few readings, several wild ones can pose as an unusual state. So start again from the most usual ones.
        oddness = np.nan_to_num(np.abs(readings - fitter.expected) / fitter.channels(fitter.sensors).floor)
        fewer = readings.copy()
        fewer[np.argsort(-oddness.round(9), kind="stable")[:spare]] = np.nan
        other = self._readmitted(readings, self._engine.solve(fewer[None], gain), gain)
        return max(solution, other, key=lambda trial: log_odds(fitter, readings, trial, _GOOD_PER_WILD))

    def _thinned(self, readings: np.ndarray, spare: int, gain: float) -> Solution:
        """Without the suspects, of which there may be `spare`."""
        solution = self._engine.solve(readings[None], gain)
        while spare >= 1 and len(worst := self._suspects(solution, spare)):
            readings, spare = readings.copy(), spare - len(worst)
            readings[worst] = np.nan
            solution = self._engine.solve(readings[None], gain)
        return solution

    def _readmitted(self, readings: np.ndarray, solution: Solution, gain: float) -> Solution:
        """With those readings again that the others predict well enough."""
        fitter, given, kept = self._fitter, ~np.isnan(readings), ~np.isnan(solution.readings[0])
        while (given & ~kept).any():
            deviations = predictive_deviations(self._errors, solution)
            misses = np.abs(readings - fitter.fitted(solution)[0]) - 1e-9 * np.abs(readings[kept]).max()
            freedom = max(kept.sum() - len(fitter.background), kept.sum() / 2) if fitter.noise is None else 30
            cleared = misses <= -scipy.special.stdtrit(freedom, _FALSE_ALARM / 2 / given.sum()) * deviations
            if fitter.xi is None:
                cleared |= borne_out(fitter, readings, solution, deviations)
            if not (cleared := cleared & given & ~kept).any():
                break
            kept |= cleared
            solution = self._engine.solve(np.where(kept, readings, np.nan)[None], gain)
        return solution

    def _suspects(self, solution: Solution, most: int) -> np.ndarray:
        misfit = (solution.readings - self._fitter.explained(solution))[0]
        scores = np.abs(self._errors.leave_one_out(solution)[1][0])
        if np.isnan(scores).all():
            return np.empty(0, dtype=int)
        scores = np.nan_to_num(scores / min(1.0, 1.4826 * np.nanmedian(scores) + 1e-12))
        # A wild reading spoils its neighbours' scores too, so only a few go at a time.
        worst = np.argsort(-scores.round(9), kind="stable")[: min(most, 1 + len(scores) // 50)]
        # Among few readings, several wild ones can look ordinary. While the fit is poor, the worst goes regardless.
        present = ~np.isnan(misfit)
        squares = np.mean(misfit[present] ** 2 / self._fitter.variances[present])
        poor = present.sum() <= _FEW and squares > _POOR**2 * self._fitter.typical(present)
        return worst[scores[worst] > max(0 if poor else _SUSPECT, 0.7 * scores.max())]


class DenseRobust:
    """Among thousands of sensors no reading has much say in its own fit, so the plain residuals show all wild ones at
    once. Those that were left out come back if the next fit bears them out."""

    def __init__(self, errors: ErrorBars) -> None:
        self._errors, self._fitter = errors, errors.fitter

    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        if like is not None:
            return self._fitter.solve(like.masking(readings), gain, like)
        return Solution.joined([self._solve_frame(row, gain) for row in readings])

    def _solve_frame(self, readings: np.ndarray, gain: float) -> Solution:
        fitter, count = self._fitter, np.count_nonzero(~np.isnan(readings))
        # The default could explain wild readings away as uneven noise, so the first look takes it as white.
        solution, wild = fitter.solve(readings[None], np.nan if count else gain), np.zeros(len(readings), dtype=bool)
        limit = -float(scipy.special.ndtri(_FALSE_ALARM / 2 / max(int(count), 1)))
        for turn in range(_ROUNDS if count else 0):
            misses = np.abs(readings - fitter.fitted(solution)[0]) - 1e-9 * np.nanmax(np.abs(solution.readings))
            deviations = np.sqrt(self._errors.noise_variance(solution, fitter.sensors)[0])
            typical = 1.4826 * float(np.nanmedian(misses / deviations))
            deviations *= max(typical, 1e-6) if not turn else max(typical, 1)
            found = misses > limit * deviations
            if not turn and found.sum() > _CROWDED * count:
                found = misses > _SUSPECT * deviations
            if turn:
                found &= ~borne_out(fitter, readings, solution, deviations)
                if np.count_nonzero(found != wild) <= 1e-4 * count:
                    break
            wild = found & (misses / deviations > np.nanquantile(misses / deviations, 1 - _MOST_WILD))
            solution = fitter.solve(np.where(wild, np.nan, readings)[None], gain)
        return solution
