"""The serial posterior: the filter's or the smoother's states, as a posterior of the field's coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..forecast.system import System
from ..model import StateSpace
from ..posterior import Frame
from ..terms.local import refined
from .serial import State, check


@dataclass(frozen=True, eq=False)
class States:
    """A `Posterior`. The directions of the model error that the filter does not follow keep their prior."""

    model: StateSpace
    system: System
    onto: np.ndarray  # from the state to x, less the prior's mean
    states: Sequence[State]
    values: np.ndarray  # the readings, as the filter took them
    centres: np.ndarray  # the prior's mean of a in each frame, which known parameters move

    @cached_property
    def _lift(self) -> np.ndarray:
        return self.onto[self.centres.shape[1] :]

    def _short(self, k: int) -> Frame:
        """Of a, and of the rest of the state. Local priors reweigh it afterwards, since a filter cannot carry them."""
        state, prior, n = self.states[k], replace(self.model.prior, mean=self.centres[k]), self.centres.shape[1]
        mean, covariance = state.mean.copy(), state.covariance.copy()
        mean[:n], covariance[:n] = prior.mean + prior.spread @ mean[:n], prior.spread @ covariance[:n]
        covariance[:, :n] = covariance[:, :n] @ prior.spread.T
        frame = Frame(mean, covariance, prior)
        return refined(self.model.local, frame) if self.model.local else frame

    @cached_property
    def _from_short(self) -> np.ndarray:
        return np.vstack([np.eye(self.centres.shape[1], self.system.size), self._lift])

    @cached_property
    def mean(self) -> np.ndarray:
        if self.model.local:
            return np.array([self._short(k).mean for k in range(len(self.states))]) @ self._from_short.T
        mean = np.array([state.mean for state in self.states]) @ self.onto.T
        mean[:, : self.centres.shape[1]] += self.centres
        return mean

    def variance(self, modes: np.ndarray, error: np.ndarray) -> np.ndarray:
        rows, n, kinds = error @ self._lift, modes.shape[1], self.model.kinds
        unseen = [
            error**2 @ spectrum - (rows[:, self.system.span(kind)] ** 2).sum(axis=1) for kind, spectrum in kinds.items()
        ]
        rows[:, :n] = modes if self.model.local else modes @ self.model.prior.spread
        each = (self._short(k) if self.model.local else state for k, state in enumerate(self.states))
        own = np.array([(rows @ frame.covariance * rows).sum(axis=1) for frame in each])
        return np.maximum(own, 0) + [[state.hyper[kind] for kind in kinds] for state in self.states] @ np.maximum(
            unseen, 0
        )

    def frame(self, k: int) -> Frame:
        short, onto, n = self._short(k), self._from_short, self.centres.shape[1]
        covariance = onto @ short.covariance @ onto.T
        for kind, spectrum in self.model.kinds.items():
            lift = self._lift[:, self.system.span(kind)]
            covariance[n:, n:] += self.states[k].hyper[kind] * (np.diag(spectrum) - lift @ lift.T)
        return replace(short, mean=onto @ short.mean, covariance=covariance)

    def modes(self, k: int) -> Frame:
        short, n = self._short(k), self.centres.shape[1]
        return replace(short, mean=short.mean[:n], covariance=short.covariance[:n, :n])

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        each = [check(self.system, *pair)[:2] for pair in zip(self.states, self.values, strict=True)]
        misses, deviations = np.array(each).swapaxes(0, 1) * self.model.channels.floor
        return misses, deviations
