"""Finds the mode of the parameters' posterior, by Gauss–Newton steps with a line search."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Protocol

import numpy as np

from ...runtime.errors import DivergedError
from .. import hyperprior
from ..forecast.system import System
from ..noise import outliers
from ..noise.outliers import Check
from . import laplace
from .laplace import Laplace

MOST_STEPS = 60
_FREE = 40  # steps in which the hyperparameters may change. They are discrete, and could swing for ever
_SETTLED = 0.01  # a decrement: the mode is then a tenth of a deviation away
_ROUGH = 1.0  # one that will do if no step lowers the cost, as where the solver's own error shows
_LONGEST = 2.0  # step of any one unknown, in the prior's deviations
_HALVINGS = 10
_REVIEWS = 3
_GROSS = 4.0  # deviations, from which a miss is looked into


class Forward(Protocol):
    """The PDE and the sensors. Either call may raise DivergedError."""

    def misfit(self, theta: np.ndarray) -> np.ndarray:
        """(frames, sensors): the readings less what is predicted, over the floor."""

    def linearised(self, theta: np.ndarray) -> np.ndarray:
        """(frames, sensors, 1 + unknowns): that, and the prediction's derivatives."""


@dataclass(frozen=True)
class Fit:
    posterior: Laplace  # about the θ for which the PDE was linearised last
    steps: int
    converged: bool


def fit(system: System, forward: Forward, theta: np.ndarray, see: Callable[[np.ndarray], None]) -> Fit:
    """From this θ. Each new one is given to `see`."""
    columns, reviews = forward.linearised(theta), 0
    used, hyper = ~np.isnan(columns[..., 0]), None
    for count in range(MOST_STEPS):
        if hyper is None or count < _FREE:
            own = [0] if hyper is None else hyper["covariance"].tolist()
            hyper = laplace.likeliest(system, _only(used, columns), theta, own, hyper)
        found = Laplace(system, hyper, theta, columns, used)
        better = None if found.decrement < _SETTLED else _line_search(found, forward)
        while better is None and reviews < _REVIEWS:
            before, found, reviews = found, _reviewed(found), reviews + 1
            if found.hyper == before.hyper and (found.used == before.used).all():
                break
            better = None if found.decrement < _SETTLED else _line_search(found, forward)
        if better is None:
            return Fit(found, count, found.decrement < _ROUGH)
        see(theta := better)
        columns, used, hyper = forward.linearised(theta), found.used, found.hyper
    assert hyper is not None
    return Fit(found := Laplace(system, hyper, theta, columns, used), MOST_STEPS, found.decrement < _ROUGH)


def _only(used: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.where(used[..., None], columns, np.nan)


def _line_search(found: Laplace, forward: Forward) -> np.ndarray | None:
    """Armijo's. A trial that fails gets a second-order correction, without which a curved valley takes many steps."""

    def tried(theta: np.ndarray) -> tuple[float, np.ndarray | None]:
        try:
            misfit = np.where(found.used, forward.misfit(theta), np.nan)
        except DivergedError:
            return np.inf, None
        return laplace.cost(found.system, found.hyper, misfit, theta), misfit

    step = found.step
    for share in min(1, _LONGEST / np.abs(step).max()) * 0.5 ** np.arange(_HALVINGS):
        wanted, trial = found.cost - 0.2 * share * found.decrement, found.theta + share * step
        cost, misfit = tried(trial)
        if cost >= wanted and misfit is not None:
            there = replace(found, theta=trial, columns=np.dstack([misfit, found.columns[..., 1:]]))
            correction = there.step - (1 - share) * step
            if np.linalg.norm(correction) < share * np.linalg.norm(step):
                cost = tried(trial := trial + correction)[0]
        if cost < wanted:
            return trial
    return None


def _reviewed(found: Laplace) -> Laplace:
    """Near the mode, the residuals show the outliers, and the noise's covariance."""
    given, everyone = ~np.isnan(found.columns[..., 0]), range(len(found.system.covariances))

    def tuned(used: np.ndarray, covariances: list[int]) -> Laplace:
        hyper = laplace.likeliest(found.system, _only(used, found.columns), found.theta, covariances, found.hyper)
        return replace(found, hyper=hyper, used=used)

    @cache
    def checked(key: bytes, anew: bool) -> Check:
        used = np.frombuffer(key, dtype=bool).reshape(given.shape)
        return (tuned(used, found.hyper["covariance"].tolist()) if anew else replace(found, used=used)).check()

    whole, used = checked(given.tobytes(), False), given
    if whole.scores(given).max() > _GROSS * min(whole.robust_scale(given), 1):
        spare = outliers.room(int(given.sum()), hyperprior.RARE, 3)
        used = outliers.trimmed(given, spare, lambda used: checked(used.tobytes(), False), 0.5)
        used = outliers.readmitted(given, used, lambda used: checked(used.tobytes(), True), np.ones(1), hyperprior.RARE)
    return tuned(used, list(everyone))
