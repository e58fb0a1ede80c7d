"""The filter through which a bias is regressed. It finds the outliers, each sensor's noise and the hyperparameters.

Steady frames get a law under which nothing changes, so its rate of forgetting tells how many independent states the
series holds.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import hyperprior
from ..forecast.dynamics import Dynamics
from ..forecast.system import Readings, System
from ..forecast.transitions import TICKS
from ..model import StateSpace
from ..terms import lasting
from . import search
from .innovations import Innovations

_TURNS, _STEADY_FRAMES = 5, 128
_MOST_WANDERING = 48  # sensors whose offsets may wander


@dataclass(frozen=True)
class Filtered:
    innovations: Innovations
    hyper: np.ndarray
    pattern: np.ndarray  # each sensor's noise, where the hyperparameter is 1


class BiasFilter:
    def __init__(
        self,
        model: StateSpace,
        expected: np.ndarray,
        stated: float | None,
        dynamics: Dynamics | None,
        readings: np.ndarray,
        steps: np.ndarray,
    ) -> None:
        """`expected` are the readings of the prior's mean. `steps` are the moments in the dynamics' time steps; without
        dynamics, in frames."""
        self.model, self.expected, self._stated, self._length = model, expected, stated, steps[-1] - steps[0]
        self._ticks = np.diff(np.round(steps * TICKS).astype(np.int64), prepend=round(steps[0] * TICKS)).tolist()
        self.dynamics = dynamics or Dynamics.unchanging(len(model.prior.mean), int(self._length) + 1)
        self.given = ~np.isnan(readings)
        self.usual = np.nansum(readings, axis=0) / np.maximum(self.given.sum(axis=0), 1)
        self.errors = [lasting.model_error(model, kind)[0] for kind in model.kinds]
        changes = np.nansum(np.diff(readings, axis=0) ** 2) / (np.nansum((readings - self.usual) ** 2) or 1)
        self._is_slow = dynamics is not None or changes < 0.4
        self.design = model.channels.floor[:, None] * model.design

    def _system(self, pattern: np.ndarray) -> System:
        """Its terms last for at most a third of the series, since what lasts longer is for the regression. Where the
        state changes slowly, a real sensor's own small wander shows, and must not be taken for a bias."""
        model, scales = self.model, (self.model.channels.floor / pattern)[:, None]
        terms = [replace(error, columns=scales * error.columns) for error in self.errors]
        longest = max(self._length / 3, 1.0)
        axes = {"noise": hyperprior.noise_axis(self._stated, model.truncation)}
        axes |= hyperprior.error_axes(longest if self._is_slow else 0.1, model.kinds)
        if self._is_slow and len(model) <= _MOST_WANDERING:
            terms.append(lasting.GaussMarkov("offsets", np.diag(scales[:, 0])))
            axes |= hyperprior.offset_axes(longest, hyperprior.USUAL)
        # A jump of the terms would be a step.
        return System(self.dynamics, self.design / pattern[:, None], terms, axes, model.channels, terms_jump=False)

    def _frames(self, corrected: np.ndarray, used: np.ndarray, pattern: np.ndarray) -> list[Readings]:
        values = np.where(used, (corrected - self.expected) / pattern, np.nan)
        return [Readings(ticks, np.ones(1), own) for ticks, own in zip(self._ticks, values, strict=True)]

    def tuned(self, corrected: np.ndarray, inflate: bool, before: Filtered | None, is_corrected: bool) -> Filtered:
        """The sensors' noise is judged before any term is, or a noisy sensor would seem to have a gain. Unless the run
        `before` was corrected for the same terms, a bias has passed for noise or for outliers in it."""
        floor = self.model.channels.floor
        pattern, hyper, used = floor, before.hyper if before else None, self.given
        if before and is_corrected:
            pattern, used = before.pattern, before.innovations.present
        for turn in range(_TURNS):
            system, frames = self._system(pattern), self._frames(corrected, used, pattern)
            hyper = search.likeliest(system, frames if self.dynamics.order else frames[:_STEADY_FRAMES], [0], hyper)
            innovations, noise = Innovations.of(system, hyper, frames, inflate), hyper["noise"][0]
            if turn == _TURNS - 1:
                break
            if (found := innovations.spikes()).any() and turn < _TURNS - 2:
                used = used & ~found
                continue
            least = (self._stated or 0) * (floor / pattern) ** 2 / noise * (1 - 1e-9)
            if ((factors := innovations.noise_factors(noise, least)) == 1).all():
                break
            pattern = pattern * np.sqrt(factors)
        assert hyper is not None
        return Filtered(innovations, hyper, pattern)

    def again(self, corrected: np.ndarray, inflate: bool, before: Filtered) -> Filtered:
        """With the same hyperparameters, noise and outliers."""
        frames = self._frames(corrected, before.innovations.present, before.pattern)
        return replace(before, innovations=Innovations.of(self._system(before.pattern), before.hyper, frames, inflate))

    def are_independent(self, hyper: np.void) -> bool:
        """Whether steady frames have nothing to do with each other."""
        return bool(not self.dynamics.order and hyper["forgetting"] * np.median(self._ticks[1:]) > 0.5 * TICKS)

    def level_columns(self, innovations: Innovations) -> np.ndarray:
        """As far as the series spreads less than the snapshots do, its mean state may lie anywhere among them."""
        n, count = self.dynamics.n, len(innovations.steps)
        means = np.array([step.posterior.mean[0, :n, 0] for step in innovations.steps])
        within = np.mean([step.posterior.covariance[0, :n, :n] for step in innovations.steps], axis=0)
        spreads, directions = np.linalg.eigh(np.atleast_2d(np.cov(means.T)) + within * (not self._is_slow))
        free = np.maximum(1 - spreads * (1 + np.sqrt(8 / count)), 1 / self.model.prior.count)
        return self.design @ (directions * np.sqrt(free) @ directions.T)
