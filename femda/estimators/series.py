"""Joins the default estimator's model to the learnt dynamics: readings in, and solutions out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..inference import hyperprior
from ..inference.analysis.serial import KalmanFilter, State
from ..inference.analysis.states import States
from ..inference.forecast.dynamics import Dynamics, Transients
from ..inference.forecast.system import Readings, system_of
from ..inference.terms.modes import gaussian_prior
from ..manifold.background import Background
from .bayesian import BayesianFitter
from .signal import left_out
from .solution import Solution, require_finite


def dynamics_of(background: Background, transients: Transients, driven: bool) -> Dynamics:
    """Of the modes that the background has now. Undriven, the inputs count as chance."""
    standard = gaussian_prior(background.coefficients).standard(background.coefficients)
    columns = np.column_stack([standard, *(transients.inputs.values() if driven else ())])
    return Dynamics(transients.runs(columns), len(background))


@dataclass(frozen=True)
class InSeries:
    """What a solution keeps of a frame of the filter or the smoother."""

    series: "Series"
    state: State
    centre: np.ndarray  # the prior's mean of the modes' coefficients


@dataclass(frozen=True)
class Block:
    """Frames on their way to the filter."""

    readings: np.ndarray  # without their bias
    slow: np.ndarray  # each one's atoms, which are chosen for it alone
    centres: np.ndarray  # the prior's means, which known parameters move


class Series:
    """It makes no collective call."""

    def __init__(self, fitter: BayesianFitter, driven: bool, robust: bool, frozen: np.ndarray | None = None) -> None:
        """With `frozen` hyperparameters, local priors do not reweigh the states, since an exported step could not."""
        self._frozen, self.model = frozen, fitter.model if frozen is None else replace(fitter.model, local=None)
        self.fitter, self._prior = fitter, hyperprior.COMMON if robust else hyperprior.RARE
        self.dynamics = dynamics_of(fitter.background, fitter.background.internal.learnt[Transients], driven)
        self.system, self.onto = system_of(fitter.model, self.dynamics, fitter.stated(1.0))

    def filter(self) -> KalmanFilter:
        return KalmanFilter(self.system, self._prior, self._covariances, self._frozen)

    def _covariances(self, values: np.ndarray) -> Sequence[int]:
        """Among many sensors, only the one that the fullest frame's residuals favour competes with white noise."""
        fitter, own = self.fitter, self.system.covariances
        if not fitter.model.is_dense:
            return range(len(own))
        present = ~np.isnan(fullest := values[np.isnan(values).sum(axis=1).argmin()])
        if not present.any() or not (analysis := fitter.analysis(present)).model.is_dense:
            return [0]
        index = analysis.likeliest_covariances(analysis.model.operator.split(fullest[present, None])[1])[0]
        chosen = list(analysis.model.covariances)[index]
        return sorted({0, own.index(chosen) if chosen in own else 0})

    def _smooth_part(self, block: Block) -> np.ndarray:
        readings = block.readings.copy()
        for k in np.flatnonzero(block.slow):
            readings[k] -= block.slow[k].readings
        return readings

    def _values(self, smooth: np.ndarray, centres: np.ndarray) -> np.ndarray:
        return (smooth - self.fitter.offset - centres @ self.fitter.observed.T) / self.fitter.model.channels.floor

    def about_the_mean(self, readings: np.ndarray) -> np.ndarray:
        """The values of a frame without atoms or known parameters, at less cost."""
        return (readings - self.fitter.expected) / self.fitter.model.channels.floor

    def values(self, block: Block) -> np.ndarray:
        require_finite(block.readings)
        return self._values(self._smooth_part(block), block.centres)

    def frames(self, block: Block, ticks: np.ndarray, held: np.ndarray) -> list[Readings]:
        return list(map(Readings, ticks.tolist(), self.dynamics.drive(held), self.values(block)))

    def posterior(self, solution: Solution) -> States:
        centres, states = np.array([own.centre for own in solution.serial]), [own.state for own in solution.serial]
        return States(self.model, self.system, self.onto, states, self._values(solution.weighed, centres), centres)

    def solution(self, block: Block, states: Sequence[State]) -> Solution:
        fitter, n, used = self.fitter, self.dynamics.n, [state.used for state in states]
        solution = Solution.blank(np.where(used, block.readings, np.nan), n, len(fitter.error), np.nan, 1.0)
        solution.weighed, solution.slow[:] = np.where(used, self._smooth_part(block), np.nan), block.slow
        solution.serial[:] = [InSeries(self, *pair) for pair in zip(states, block.centres, strict=True)]
        posterior, found = self.posterior(solution), solution.found
        solution.coefficients, solution.update = posterior.mean[:, :n].copy(), posterior.mean[:, n:].copy()

        hyper, stated = np.array([state.hyper for state in states], self.system.dtype), fitter.stated(1.0)
        found["noise"] = hyper["noise"][:, None] * [self.system.covariances[own].shares for own in hyper["covariance"]]
        found["error"] = sum(hyper[kind] for kind in fitter.model.kinds)
        found["offsets"], found["unresolved"] = hyper["offsets"], 1
        found["squares"], found["count"] = [state.squares for state in states], np.sum(used, axis=1)
        found["load"] = hyper["load"] > hyperprior.least_load(fitter.model.truncation) if fitter.model.loaded else 0
        found["groups"] = hyper["groups"] if "groups" in self.system.axes else 0
        if stated:
            found["is_stated"] = hyper["noise"] == self.system.axes["noise"].values[0]
            found["noise"][found["is_stated"]] = stated, 0, 0
        for k in np.flatnonzero(fitter.out_of_bounds(solution.coefficients)).tolist():
            fitter.bound(solution, k, posterior.frame(k))
        return solution

    def migrated(self, state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A followed log of the release a9a5a99 has its recent readings over the stated noise, if there is one."""
        if "scaled" in state:
            return state
        fitter, pattern = self.fitter, self.fitter.model.channels.floor
        if fitter.noise is not None:
            dropped = np.linalg.norm(fitter.observed @ left_out(fitter.background), axis=1)
            pattern = np.hypot(np.maximum(np.sqrt(fitter.noise * fitter.variances), 1e-6 * pattern), dropped)
        return state | {"scaled": state["values"] * pattern / fitter.model.channels.floor}
