"""Finds wild readings, and leaves them out."""

import numpy as np
import scipy.special

from .error_bars import ErrorBars
from .solution import Engine, Solution
from .wild import borne_out, predictive_deviations

_SUSPECT = 2.5  # robust deviations
_FALSE_ALARM = 0.005  # the chance that a clean frame loses a reading
_MOST_WILD = 0.45
_FEW, _POOR = 50, 0.1  # readings; and a misfit, as a share of a typical reading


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
        fewest = max((1 - _MOST_WILD) * given.sum(), 3, fitter.unknowns() + 1)
        kept = given.copy()

        def fit(gain: float = gain) -> Solution:
            return self._engine.solve(np.where(kept, readings, np.nan)[None], gain)

        # The default could explain wild readings away, as uneven noise or by its update. So it takes a first look.
        for trial_gain in [gain] if fitter.xi is not None else [np.nan, gain]:
            solution = fit(trial_gain)
            while kept.sum() - fewest >= 1 and len(worst := self._suspects(solution, int(kept.sum() - fewest))):
                kept[worst] = False
                solution = fit(trial_gain)

        while (given & ~kept).any():
            deviations = predictive_deviations(self._errors, solution)
            misses = np.abs(readings - fitter.fitted(solution)[0]) - 1e-9 * np.abs(readings[kept]).max()
            freedom = max(kept.sum() - len(fitter.background), kept.sum() / 2) if fitter.noise is None else 30
            limit = -scipy.special.stdtrit(freedom, _FALSE_ALARM / 2 / given.sum())
            cleared = misses <= limit * deviations
            if fitter.xi is None:
                cleared |= borne_out(fitter, readings, solution, deviations)
            if not (cleared := cleared & given & ~kept).any():
                break
            kept |= cleared
            solution = fit()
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
