"""The posterior of a PDE's parameters θ, with the PDE linearised about some values of them (Laplace's approximation):

    y_k − g_k(θ) = J_k δ + H s_k + e_k,        θ + δ ~ N(0, I)

s holds the terms that last, and e is the noise, as in any series. The frames count as its clock. The filter takes the
columns of J along with the readings, which leaves a regression on their innovations. All is over the sensors' floor.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .. import hyperprior
from ..forecast.dynamics import Dynamics
from ..forecast.system import System, Whitened, covariance_axis
from ..forecast.transitions import TICKS
from ..hyperprior import Axis
from ..model import StateSpace
from ..noise.outliers import Check
from ..roots import root
from ..terms import lasting
from . import search
from .kalman import Adjoint, Kalman, Step, smoothed
from .serial import State, check

_SAMPLE = 128  # frames, from which the hyperparameters are found
_COLLINEAR = 10.0  # the usual limit of a variance inflation factor
_NUMBERS = 10**7  # in the innovations of the hyperparameters that are tried together


def system_beside_the_pde(model: StateSpace, frames: int, stated: float | None) -> tuple[System, np.ndarray]:
    """It has no modes. The matrix takes its state to b."""
    error, lift = lasting.model_error(model, "error")
    terms, axes = [error], hyperprior.exact_axes("error", hyperprior.USUAL, frames)
    axes |= {
        "covariance": covariance_axis(model, stated, 0.0),
        "noise": hyperprior.wide_noise_axis(stated),
        "forgetting": Axis(np.zeros(1), np.zeros(1)),
    }
    if frames > 1:
        terms.append(lasting.offsets(model, [error]))
        axes |= hyperprior.exact_axes("offsets", hyperprior.USUAL_NOISE, frames)
    if model.operator.widths[1]:
        terms, axes = [*terms, lasting.groups(model)], axes | hyperprior.group_axes(100 * frames)
    still, nothing = Dynamics.unchanging(0, frames), np.empty((len(model), 0))
    system = System(still, nothing, terms, axes, model.channels, list(model.covariances))
    return system, np.pad(lift, ((0, 0), (0, system.size - lift.shape[1])))


class Regression:
    """Of some frames' columns (frames, sensors, width): first the misfit, with NaN for no reading, and then J."""

    def __init__(
        self, system: System, columns: np.ndarray, covariances: Sequence[int], most: int | None = None
    ) -> None:
        """Of more than `most` frames, it takes some stretches."""
        self._system, self._covariances, self.width = system, covariances, columns.shape[2]
        frames = np.flatnonzero(search.stretches(len(columns), most or len(columns)))
        self._ticks = (TICKS * np.diff(frames, prepend=0)).tolist()
        self._outside = np.zeros((len(covariances), self.width, self.width))  # the products that no term can touch
        self._frames = [self._whitened(columns[k]) for k in frames]

    def _whitened(self, columns: np.ndarray) -> Whitened:
        used, each = ~np.isnan(columns[:, 0]), []
        for covariance, outside in zip(self._covariances, self._outside, strict=True):
            whitener, basis, rows, determinant = self._system.pattern(used.tobytes(), covariance, True)
            values = whitener @ columns[used]
            if basis is not None:
                rest = values - basis @ (values := basis.T @ values)
                outside += rest.T @ rest
            each.append((rows, values, determinant))
        rows, values, determinants = map(np.array, zip(*each, strict=True))
        return Whitened(rows, values, int(used.sum()) - rows.shape[1], np.zeros(len(each)), determinants)

    def filtered(self, hyper: np.ndarray) -> tuple[list[Step], np.ndarray, np.ndarray]:
        """The filter's steps; and for each of the hyperparameters, the columns' products in the readings' precision,
        and its log determinant."""
        state, steps, logs = (kalman := Kalman(self._system, hyper)).start, list[Step](), np.zeros(len(hyper))
        for ticks, frame in zip(self._ticks, self._frames, strict=True):
            state = kalman.forecast(state, ticks, np.ones(1)) if steps else state
            step, own = kalman.analysis(state, search.stacked(frame, self._covariances, hyper), ticks, False, True)
            state, logs = step.posterior, logs + own
            steps.append(step)
        plain, weighted = (np.concatenate(each, axis=1) for each in zip(*(s.innovations for s in steps), strict=True))
        inside = plain.swapaxes(1, 2) @ weighted
        outside = self._outside[np.searchsorted(self._covariances, hyper["covariance"])] / hyper["noise"][:, None, None]
        return steps, inside + outside, 2 * logs + np.abs(inside[:, 0, 0])

    def log_evidence(self, hyper: np.ndarray, theta: np.ndarray) -> np.ndarray:
        numbers = self.width * (self.width + sum(frame.rows.shape[1] + self._system.size for frame in self._frames))
        logs = []
        for some in np.array_split(hyper, min(len(hyper), 1 + len(hyper) * numbers // _NUMBERS)):
            for products, determinant in zip(*self.filtered(some)[1:], strict=True):
                factor, failed = scipy.linalg.lapack.dpotrf(products[1:, 1:] + np.eye(len(theta)), lower=True)
                pull = scipy.linalg.lapack.dtrtrs(factor, products[1:, 0] - theta, lower=True)[0]
                cost = np.inf if failed else abs(products[0, 0] + theta @ theta - pull @ pull)
                logs.append((determinant - cost) / 2 - np.log(np.abs(factor.diagonal()) + 1e-300).sum())
        return np.array(logs)


def likeliest(
    system: System, columns: np.ndarray, theta: np.ndarray, covariances: Sequence[int], start: np.ndarray | None
) -> np.ndarray:
    regression = Regression(system, columns, covariances, _SAMPLE)
    return search.pattern_search(system, lambda hyper: regression.log_evidence(hyper, theta), covariances, start)


class Confounded(NamedTuple):
    """What a wrong PDE does to some parameters, since in part it looks like other ones. No number of frames helps."""

    spread: np.ndarray  # the root of their further covariance
    are_alike: np.ndarray  # whether each changes the readings much as the others can

    @classmethod
    def of(cls, products: np.ndarray, variance: float, sensors: int) -> "Confounded":
        """From the mean products of J's columns, and the model error's variance."""
        sizes, vectors = np.linalg.eigh(products * min(sensors, hyperprior.ERROR_FREEDOM) / variance)
        lengths = np.sqrt(products.diagonal()) + 1e-150
        inflations = np.linalg.inv(products / lengths / lengths[:, None] + 1e-9 * np.eye(len(sizes))).diagonal()
        return cls(vectors / np.sqrt(1 + np.maximum(sizes, 0)) @ vectors.T, inflations > _COLLINEAR)


def cost(system: System, hyper: np.ndarray, misfit: np.ndarray, theta: np.ndarray) -> float:
    """−2 log posterior, up to a constant."""
    products = Regression(system, misfit[..., None], hyper["covariance"].tolist()).filtered(hyper)[1]
    return float(products[0, 0, 0] + theta @ theta)


@dataclass(frozen=True, eq=False)
class Laplace:
    """For one set of hyperparameters. `columns` are as for `Regression`, but have the readings that are not `used`."""

    system: System
    hyper: np.ndarray
    theta: np.ndarray
    columns: np.ndarray
    used: np.ndarray

    @cached_property
    def _filtered(self) -> tuple[list[Step], np.ndarray, np.ndarray]:
        columns = np.where(self.used[..., None], self.columns, np.nan)
        return Regression(self.system, columns, self.hyper["covariance"].tolist()).filtered(self.hyper)

    @property
    def cost(self) -> float:
        return float(self._filtered[1][0, 0, 0] + self.theta @ self.theta)

    @property
    def information(self) -> np.ndarray:
        """What the readings alone say of θ."""
        return self._filtered[1][0, 1:, 1:]

    @cached_property
    def spread(self) -> np.ndarray:
        """The symmetric root of θ's covariance."""
        sizes, vectors = np.linalg.eigh(self.information)
        return vectors / np.sqrt(1 + np.maximum(sizes, 0)) @ vectors.T

    @cached_property
    def _pull(self) -> np.ndarray:
        return self.spread @ (self._filtered[1][0, 1:, 0] - self.theta)

    @property
    def step(self) -> np.ndarray:
        """δ's mean, which is the Gauss–Newton step."""
        return self.spread @ self._pull

    @property
    def decrement(self) -> float:
        """By how much that step would lower the cost, if the PDE were linear."""
        return float(self._pull @ self._pull)

    @property
    def log_evidence(self) -> float:
        return float(self._filtered[2][0] - self.cost + self.decrement) / 2 + np.linalg.slogdet(self.spread)[1]

    def terms(self, step: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, Check]]:
        """For each frame, if δ is this: the mean of s, its errors, and the readings' check. The first errors are those
        of `spread`."""
        means, covariances, _ = smoothed(self._filtered[0], Adjoint.none(self.system.size))
        for columns, used, own, covariance in zip(self.columns, self.used, means, covariances, strict=True):
            mean, errors = own[:, 0] - own[:, 1:] @ step, np.hstack([-own[:, 1:] @ self.spread, root(covariance)])
            rows = self.system.rows @ errors
            rows[:, : len(step)] += columns[:, 1:] @ self.spread
            misses = columns[:, 0] - columns[:, 1:] @ step - self.system.rows @ mean
            unit = State(np.zeros(rows.shape[1]), np.eye(rows.shape[1]), self.hyper[0], used)
            yield mean, errors, check(self.system, unit, misses, rows)

    def check(self) -> Check:
        """Of all frames."""
        return Check(*np.array([own[:2] for _, _, own in self.terms(self.step)]).swapaxes(0, 1))
