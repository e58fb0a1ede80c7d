"""The default estimator with its hyperparameters fixed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..inference import hyperprior
from ..inference.analysis.freezing import Hyperparameters
from ..inference.analysis.frozen import FrozenAnalysis, Held
from ..inference.model import StateSpace
from ..inference.posterior import Posterior
from ..inference.terms.bias import Bias
from ..inference.terms.local import is_bimodal
from .bayesian import BayesianFitter
from .conditioning import Known
from .fitter import Setting
from .solution import FOUND, Solution, require_finite


@dataclass(frozen=True, eq=False)
class InTime:
    """A filter's hyperparameters, and what they were found for."""

    hyper: np.ndarray
    driven: bool
    step: float  # the usual seconds between the frames


@dataclass(frozen=True, eq=False)
class Frozen:
    """What some readings have left."""

    static: Hyperparameters
    unresolved: float  # as in FOUND
    xi: float
    present: np.ndarray  # the sensors that had readings
    known: Known  # the parameters that were given
    bias: Bias | None  # as it was learnt, and stood at the last frame
    series: InTime | None

    @property
    def given(self) -> dict[str, tuple[float, float]]:
        return {name: (value, deviation) for name, value, deviation in self.known}


class FrozenFitter(BayesianFitter):
    """It leaves outliers out by itself. With atoms, the default does that, since it has to look for both."""

    def __init__(self, setting: Setting, frozen: Frozen, robust: bool) -> None:
        super().__init__(setting)
        self.frozen, self._outliers = frozen, hyperprior.COMMON if robust else hyperprior.RARE
        known = self.background.coefficients
        self._middle, self._reach = (known.max(axis=0) + known.min(axis=0)) / 2, 0.6 * np.ptp(known, axis=0)

    @cached_property
    def held(self) -> FrozenAnalysis:
        return FrozenAnalysis(self.model, self.frozen.static, self._outliers)

    @cached_property
    def as_frozen(self) -> StateSpace:
        """With the sensors that the readings had, since a region that none was near keeps its remote error."""
        present = self.frozen.present
        return replace(self.model if present.all() else self.model.subset(present), local=self.held.local)

    @cached_property
    def _usual(self) -> np.ndarray:
        found, hyper = np.zeros((), FOUND), self.frozen.static
        found["noise"], found["is_stated"] = self.held.noise * np.array(hyper.covariance.shares), hyper.is_stated
        found["error"], found["groups"], found["inflation"] = hyper.error, hyper.groups, hyper.inflation
        found["load"] = hyper.is_load and hyper.error > hyperprior.least_load(self.model.truncation)
        found["unresolved"] = self.frozen.unresolved
        return found

    def _blocks(self, count: int) -> Iterator[slice]:
        return (slice(start, start + self.held.block) for start in range(0, count, self.held.block))

    def posteriors(self, solution: Solution) -> Iterator[tuple[np.ndarray, np.ndarray, StateSpace, Posterior]]:
        for own in self._blocks(len(solution)):
            frames = np.arange(len(solution))[own]
            yield frames, self.everyone, self.as_frozen, self.held(solution.weighed[own] - self.expected)

    def posterior(self, frame: Solution) -> Held:
        return self.held(frame.weighed - self.expected)

    def expect(self, readings: np.ndarray) -> None:
        pass

    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        n = len(self.prior.mean)
        solution = Solution.blank(
            like.masking(readings) if like else readings, n, len(self.error), self.frozen.xi, gain
        )
        solution.found[:] = self._usual
        if like and like.slow[0]:
            slow = self.with_amplitudes(solution, like.slow[0], self.posterior(solution))
            solution.slow[0], solution.weighed = slow, solution.readings - slow.readings
        for own in self._blocks(len(readings)):
            require_finite(values := solution.weighed[own])
            held = self.held(values - self.expected, sift=like is None and self.slow is None)
            solution.coefficients[own], solution.update[own] = held.mean[:, :n], held.mean[:, n:]
            self._judge(solution.found[own], held)
            if held.gaps is not None and (held.gaps > np.isnan(values)).any():
                if solution.readings is readings:  # the caller's
                    solution.readings = solution.weighed = readings.copy()
                solution.readings[own][held.gaps] = np.nan
        for k in np.flatnonzero(self.out_of_bounds(solution.coefficients)).tolist() if self.bounds else ():
            self.bound(solution, k, self.posterior(solution[[k]]).frame(0))
        return solution

    def _judge(self, found: np.ndarray, held: Held) -> None:
        counts = len(self.expected) - (0 if held.gaps is None else held.gaps.sum(axis=1))
        found["squares"], found["count"] = held.squares, counts
        for k, centres in enumerate(held.centres.swapaxes(0, 1) if self.held.local else ()):
            found["is_split"][k] = is_bimodal(held.weights[1:, k], centres[1:], self.prior)

    def are_unusual(self, solution: Solution) -> np.ndarray:
        """Whether a frame has a coefficient that no snapshot comes near."""
        return solution.strained | (np.abs(solution.coefficients - self._middle) > self._reach).any(axis=1)

    def same_choices(self, one: Solution, other: Solution) -> bool:
        return one.atoms() == other.atoms() and np.array_equal(np.isnan(one.readings), np.isnan(other.readings))
