"""Kalman's forecast and analysis, for several hyperparameters at once; and Bryson and Frazier's smoother, which inverts
no covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .. import hyperprior
from ..forecast.system import System, Whitened

SURPRISE = -np.log(hyperprior.INFLATION_ODDS)
_TINY = 10
INFLATIONS = np.append(0, 10.0 ** np.arange(-10, 5.0))


class Gaussian(NamedTuple):
    """Arrays have the hyperparameters first."""

    mean: np.ndarray  # (hyperparameters, size, 1)
    covariance: np.ndarray


@dataclass(frozen=True)
class Step:
    """One frame's analysis, and what the smoother needs of it for the first of the hyperparameters."""

    posterior: Gaussian
    move: np.ndarray
    rows: np.ndarray
    gain: np.ndarray
    precision: np.ndarray  # of the innovation
    weighted: np.ndarray  # the innovation times that
    squares: float  # their product, with the spare readings' squares
    count: int
    innovations: tuple[np.ndarray, np.ndarray]  # plain and weighted, for all of the hyperparameters
    is_inflated: bool = False


class Kalman:
    def __init__(self, system: System, hyper: np.ndarray) -> None:
        self.system, self.hyper, self._noise = system, hyper, hyper["noise"][:, None, None]
        self.transition = lru_cache(64 if len(hyper) == 1 else 4)(partial(_transition, system, hyper))
        self.start = Gaussian(
            np.zeros((len(hyper), system.size, 1)), system.variances(hyper)[:, None] * np.eye(system.size)
        )
        # A jump is a blow of the kind that the training knew, or with less weight any change of state.
        noises, own = np.array([system.dynamics.laws[law].step.noise for law in hyper["law"]]), system.dynamics.size
        self.jump = 1e-2 * self.start.covariance * ((np.arange(system.size) < own) | system.terms_jump)
        self.jump[:, :own, :own] += noises / (np.einsum("hii->h", noises)[:, None, None] + 1e-300)

    def forecast(self, state: Gaussian, ticks: int, drive: np.ndarray) -> Gaussian:
        move, flipped, push, noise = self.transition(ticks)
        return Gaussian(move @ state.mean + push @ drive[:, None], move @ state.covariance @ flipped + noise)

    def analysis(
        self, forecast: Gaussian, frame: Whitened, ticks: int, inflate: bool = True, scored: bool = False
    ) -> tuple[Step, np.ndarray]:
        """If it is `scored`, it also gives the readings' log likelihood under each of the hyperparameters. If they lie
        far from the forecast, its covariance is inflated, so that earlier frames count less."""
        (mean, covariance), rows, count = forecast, frame.rows, frame.values.shape[1]
        innovation, across = frame.values - rows @ mean, covariance @ rows.swapaxes(1, 2)
        spread = rows @ across
        spread.reshape(len(spread), -1)[:, :: count + 1] += self._noise[:, 0]
        precision, diagonals = _inverse(spread)
        weighted = precision @ innovation
        squares = (innovation[..., :1].swapaxes(1, 2) @ weighted[..., :1])[:, 0, 0]
        if inflate and max(squares.tolist()) > count + 2 * SURPRISE:
            sizes = self._inflations(spread, innovation, rows, squares > count + 2 * SURPRISE)
            if sizes.any():
                wider = Gaussian(mean, covariance + sizes[:, None, None] * self.jump)
                step, logs = self.analysis(wider, frame, ticks, False, scored)
                return replace(step, is_inflated=bool(sizes[0])), logs - SURPRISE * (sizes > 0)
        gain = across @ precision
        covariance = covariance - gain @ across.swapaxes(1, 2)
        if len(covariance) == 1:  # Joseph's form mends the rounding, which a search can do without
            covariance -= (covariance @ rows.swapaxes(1, 2) - self._noise * gain) @ gain.swapaxes(1, 2)
        posterior = Gaussian(mean + across @ weighted, (covariance + covariance.swapaxes(1, 2)) / 2)
        costs = squares = np.abs(squares) + frame.squares / self._noise[:, 0, 0]
        if scored:
            costs = squares + 2 * np.log(diagonals).sum(axis=1) + frame.spare * np.log(self._noise[:, 0, 0])
            costs += frame.log_determinants
        own = self.transition(ticks)[0][0], rows[0], gain[0], precision[0], weighted[0], squares[0]
        return Step(posterior, *own, count + frame.spare, (innovation, weighted)), -costs / 2

    def _inflations(self, spread: np.ndarray, innovation: np.ndarray, rows: np.ndarray, far: np.ndarray) -> np.ndarray:
        """For each of the hyperparameters the likeliest size of a jump, or 0 if the readings are likelier without."""
        rows, found = np.broadcast_to(rows, (len(spread), *rows.shape[1:]))[far], np.zeros(len(spread))
        values, vectors = np.linalg.eigh(spread[far])
        whiten = vectors.swapaxes(1, 2) / np.sqrt(np.maximum(values, 1e-15 * values[:, -1:]))[..., None]
        seen = whiten @ rows
        values, vectors = np.linalg.eigh(seen @ self.jump[far] @ seen.swapaxes(1, 2))
        along = (whiten @ innovation[far]).swapaxes(1, 2) @ vectors
        variances = 1 + INFLATIONS[:, None] * np.maximum(values, 0)[:, None]
        costs = (along**2 / variances + np.log(variances)).sum(axis=2) + 2 * SURPRISE * (INFLATIONS > 0)
        found[far] = INFLATIONS[costs.argmin(axis=1)]
        return found


def _transition(system: System, hyper: np.ndarray, ticks: int) -> tuple[np.ndarray, ...]:
    move, push, noise = system.transition(hyper, ticks)
    return move, np.ascontiguousarray(move.swapaxes(1, 2)), push, noise


def _inverse(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And numbers whose product is the root of each determinant. But for many tiny matrices, LAPACK's own calls take
    a third of NumPy's time."""
    if stack.size and (len(stack) == 1 or stack.shape[1] > _TINY):
        inverses, diagonals = np.empty(stack.shape), np.empty(stack.shape[:2])
        for matrix, inverse, diagonal in zip(stack, inverses, diagonals, strict=True):
            factor, failed = scipy.linalg.lapack.dpotrf(matrix.T)
            if failed:
                break
            diagonal[:], upper = factor.diagonal(), scipy.linalg.lapack.dtrtri(factor)[0]
            upper.dot(upper.T, out=inverse)
        else:
            return inverses, diagonals
    means = np.exp(np.linalg.slogdet(stack)[1] / max(2 * stack.shape[1], 1))
    return np.linalg.inv(stack), np.broadcast_to(means[:, None], stack.shape[:2])


class Adjoint(NamedTuple):
    """What all later frames say of a filtered state: its mean gains P · vector, its covariance −P · matrix · P."""

    vector: np.ndarray
    matrix: np.ndarray

    @classmethod
    def none(cls, size: int) -> "Adjoint":
        return cls(np.zeros((size, 1)), np.zeros((size, size)))


def smoothed(steps: Sequence[Step], later: Adjoint) -> tuple[np.ndarray, np.ndarray, Adjoint]:
    """Some frames' means and covariances, given what later frames say; and what is passed on to earlier ones. If the
    readings have several columns, so have the means."""
    size, width = len(later.vector), max((step.weighted.shape[1] for step in steps), default=1)
    means, covariances = np.empty((len(steps), size, width)), np.empty((len(steps), size, size))
    for k, step in reversed(list(enumerate(steps))):
        (mean,), (covariance,) = step.posterior
        means[k] = mean + covariance @ later.vector
        covariances[k] = covariance - covariance @ later.matrix @ covariance
        seen = step.rows @ step.move
        left = step.move - step.gain @ seen
        vector = seen.T @ step.weighted + left.T @ later.vector
        later = Adjoint(vector, seen.T @ step.precision @ seen + left.T @ later.matrix @ left)
    return means if width > 1 else means[..., 0], covariances, later
