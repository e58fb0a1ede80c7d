"""The two ways to split a frame into its smooth part and its jumps."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ..inference.analysis.candidate import Candidate
from ..inference.noise.covariance import Covariance
from .atoms import Atoms
from .bayesian import BayesianFitter
from .fitter import Fitter
from .pursuit import Metric, Pursuit
from .solution import Slow, Solution

_MOST_JUMPS = 12  # when their number is not given
_FIRST_NOISE = 1e-4  # the variance assumed before the jumps are known, as a share of the signal's square
_HIGHEST = 2.0  # the prior deviation of a jump, in multiples of the largest reading
_MOST_SPIKES = 2000
_ROUNDS = 4


class JointSearch:
    """Fits the atoms' amplitudes together with the background. `guide` is a fitter with the default regularisation."""

    def __init__(self, fitter: Fitter, guide: BayesianFitter, atoms: Atoms, jumps: int | None, robust: bool) -> None:
        self._fitter, self._guide, self._atoms, self._jumps = fitter, guide, atoms, jumps
        # Two jumps can pose as one outlier. So where those are expected, they compete as atoms of their own.
        spiked = robust and len(fitter.offset) <= _MOST_SPIKES
        self._spiked = JointSearch(guide, guide, atoms.with_spikes(fitter.variances), None, False) if spiked else None
        self._prepared: WeakKeyDictionary[Candidate, np.ndarray] = WeakKeyDictionary()

    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        if like is not None:
            return self._fitter.solve(readings, gain, like)
        return Solution.joined([self._solve_frame(readings[[k]], gain) for k in range(len(readings))])

    def _solve_frame(self, readings: np.ndarray, gain: float) -> Solution:
        if self._spiked and (suspects := self._spiked._search(readings, gain).slow[0]):
            spikes = suspects.indices[: len(suspects.candidates)] - len(self._atoms.slow)
            cleaned = np.where(np.isin(np.arange(readings.shape[1]), spikes), np.nan, readings)
            readings = cleaned if np.count_nonzero(~np.isnan(cleaned)) > self._fitter.unknowns() else readings
        found = self._search(readings, gain)
        if self._guide is self._fitter:
            return found
        slow = found.slow[0]
        if slow is not None and self._fitter.xi is not None:  # without a prior there is nothing to hold the shifts
            count = len(slow.candidates)
            slow = replace(slow, indices=slow.indices[:count], observed=slow.observed[:, :count], mix=np.eye(count))
        return self._fitter.solve(readings, gain, replace(found, slow=np.array([slow])))

    def _search(self, readings: np.ndarray, gain: float) -> Solution:
        """The metric needs the noise level, and that needs the jumps out of the way: so take turns."""
        guide, present = self._guide, ~np.isnan(readings[0])
        if self._jumps == 0 or not present.any() or np.isinf(readings).any():
            return guide.solve(readings, gain)
        likeliest = guide.analysis(present).candidate(Covariance()), guide.stated(gain) or _FIRST_NOISE, 1.0
        tried: dict[tuple[int, ...], Solution] = {}
        for _ in range(_ROUNDS):
            pursuit = self._pursuit(readings[0], present, *likeliest)
            ties = pursuit.ties(pursuit.choose(self._jumps, min(_MOST_JUMPS, int(present.sum()) // 4)))
            key, slow = tuple(ties), None
            if ties:
                indices, mix = pursuit.columns(key)
                observed, amplitudes = self._atoms.observed[:, indices], pursuit.after(key).amplitudes
                slow = Slow(np.array(indices), observed, mix, list(ties.values()), amplitudes)
            if key in tried:
                break
            tried[key] = guide.solve(readings - (slow.readings if slow else 0), gain)
            likeliest = guide.average(tried[key]).likeliest(0)
        return guide.solve(readings, gain, replace(tried[key], slow=np.array([slow])))

    def _pursuit(
        self, readings: np.ndarray, present: np.ndarray, likeliest: Candidate, total: float, inflation: float
    ) -> Pursuit:
        """In the metric of the likeliest candidate, whose parts along the background and off it do not cancel."""
        guide, unexpected = self._guide, readings - self._guide.expected
        if likeliest not in self._prepared:
            self._prepared[likeliest] = likeliest.parts(self._atoms.observed[present])
        atoms, own = self._prepared[likeliest], likeliest.parts(unexpected[present, None])[:, 0]
        variances = inflation * likeliest.variances(total, len(own))
        weighted, squares = atoms / variances[:, None], likeliest.singular**2
        freedom = present.sum() - np.sum(squares / (squares + total))
        peak = np.nanmax(np.abs(unexpected) / np.sqrt(guide.variances)) or 1.0
        precision = (self._atoms.peaks / (_HIGHEST * peak)) ** 2
        return Pursuit(
            self._atoms, Metric(atoms.T, weighted, own @ weighted, own @ (own / variances), freedom, precision)
        )


class PaperSearch:
    """Matches atoms against the raw observation in W_m, takes them out, and leaves the rest to the background."""

    def __init__(self, fitter: Fitter, counter: JointSearch | None, atoms: Atoms, jumps: int | None) -> None:
        self._fitter, self._counter, self._atoms, self._jumps = fitter, counter, atoms, jumps
        self._metric: tuple[bytes, np.ndarray] | None = None

    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        return Solution.joined([self._solve_frame(readings[[k]], gain, like) for k in range(len(readings))])

    def _solve_frame(self, readings: np.ndarray, gain: float, like: Solution | None) -> Solution:
        present, observed = ~np.isnan(readings[0]), self._atoms.observed
        known = None if like is None else like.slow[0]
        if like is None and self._counter:  # the paper leaves its threshold open, so the joint search counts
            counted = self._counter._search(readings, gain).slow[0]
            count = len(counted.candidates) if counted else 0
        else:
            count = (self._jumps or 0) if like is None else len(known.indices) if known else 0
        if count == 0 or not present.any() or np.isinf(readings).any():
            return self._fitter.solve(readings, gain, like)
        weighted = self._weighted(present)
        norms = np.where(self._atoms.visible, np.einsum("ij,ij->j", weighted, observed[present]), np.inf)
        norms[norms <= 0] = np.inf
        rest, chosen, amplitudes, candidates = (readings[0] - self._fitter.offset)[present], [], [], []
        for i in range(count):
            gains = (rest @ weighted) ** 2 / norms
            tied = known.candidates[i] if known else np.flatnonzero(gains >= gains.max() * (1 - 1e-9))
            atom = self._atoms.middle(tied, np.ones(len(tied)))
            amplitudes.append(rest @ weighted[:, atom] / norms[atom])
            rest = rest - amplitudes[-1] * observed[present, atom]
            chosen.append(atom)
            candidates.append(tied)
        slow = Slow(np.array(chosen), observed[:, chosen], None, candidates, np.array(amplitudes))
        solution = self._fitter.solve(readings - slow.readings, gain, like and replace(like, slow=np.array([None])))
        return replace(solution, readings=readings, slow=np.array([slow]))

    def _weighted(self, present: np.ndarray) -> np.ndarray:
        """K⁻¹ times the observed atoms."""
        if self._metric is None or self._metric[0] != present.tobytes():
            covariance = self._fitter.observation.internal.noise_free(present)
            weighted = covariance.solve(0.0, covariance.rotate(self._atoms.observed[present]))
            self._metric = present.tobytes(), covariance.rotate_back(weighted)
        return self._metric[1]
