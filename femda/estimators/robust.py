"""Finds wild readings, and leaves them out."""

import numpy as np
import scipy.special

from .posterior import Posterior
from .solution import Engine, Solution
from .solver import Solver

_SUSPECT = 2.5  # robust deviations
_FALSE_ALARM = 0.005  # the chance that a clean frame loses a reading
_MOST_WILD = 0.45
_FEW, _POOR = 50, 0.1  # readings; and a misfit, as a share of a typical reading


class Robust:
    """Wild readings hide each other by inflating the noise. So first all suspects go, the worst first; then those
    come back that the others predict well enough."""

    def __init__(self, solver: Solver, engine: Engine) -> None:
        self._solver, self._engine = solver, engine

    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        if like is not None:
            return self._engine.solve(np.where(np.isnan(like.readings), np.nan, readings), gain, like)
        return Solution.joined([self._solve_frame(readings[k], gain) for k in range(len(readings))])

    def _solve_frame(self, readings: np.ndarray, gain: float) -> Solution:
        solver, given = self._solver, ~np.isnan(readings)
        fewest = max((1 - _MOST_WILD) * given.sum(), 3, solver.unknowns() + 1)
        kept = given.copy()

        def fit(gain: float = gain) -> Solution:
            return self._engine.solve(np.where(kept, readings, np.nan)[None], gain)

        # Held to a stated noise, the update would swallow wild readings. So the first pass sets that aside.
        for trial_gain in [gain] if solver.noise is None or solver.xi is not None else [np.nan, gain]:
            solution = fit(trial_gain)
            while kept.sum() - fewest >= 1 and len(worst := self._suspects(solution, int(kept.sum() - fewest))):
                kept[worst] = False
                solution = fit(trial_gain)

        while (given & ~kept).any():
            posterior = Posterior(solver, solution)
            variance = posterior.variance(solver.observation.sensors) + posterior.noise_variance()
            misses = np.abs(readings - solver.fitted(solution)[0]) - 1e-9 * np.abs(readings[kept]).max()
            freedom = max(kept.sum() - len(solver.background), kept.sum() / 2) if solver.noise is None else 30
            limit = -scipy.special.stdtrit(freedom, _FALSE_ALARM / 2 / given.sum())
            if not (cleared := given & ~kept & (misses <= limit * np.sqrt(variance))).any():
                break
            kept |= cleared
            solution = fit()
        return solution

    def _suspects(self, solution: Solution, most: int) -> np.ndarray:
        misfit = (solution.readings - self._solver.explained(solution))[0]
        scores = np.abs(Posterior(self._solver, solution).leave_one_out(misfit)[1])
        if np.isnan(scores).all():
            return np.empty(0, dtype=int)
        scores = np.nan_to_num(scores / min(1.0, 1.4826 * np.nanmedian(scores) + 1e-12))
        # A wild reading spoils its neighbours' scores too, so only a few go at a time.
        worst = np.argsort(-scores.round(9), kind="stable")[: min(most, 1 + len(scores) // 50)]
        # Among few readings, several wild ones can look ordinary. While the fit is poor, the worst goes regardless.
        present = ~np.isnan(misfit)
        squares = np.mean(misfit[present] ** 2 / self._solver.variances[present])
        poor = present.sum() <= _FEW and squares > _POOR**2 * self._solver.fit(present).typical
        return worst[scores[worst] > max(0 if poor else _SUSPECT, 0.7 * scores.max())]
