"""Kalman's filter, for several settings at once, and Bryson and Frazier's smoother, which inverts no covariance.

The state is s = (x, u). x follows the learnt dynamics. u is the misfit that persists: what the PDE lacks, and the
sensors' offsets. The readings are z = C s + noise, scaled so that the noise is white.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .dynamics import Dynamics
from .transitions import TICKS

# What the readings have to tell.
SETTING = np.dtype(
    [
        ("law", int),
        ("forgetting", float),  # the rate, per step, at which x falls back to the snapshots' statistics
        ("forcing", float),  # the random forcing's variance, over that in training
        ("noise", float),  # its variance
        ("misfit", float),  # u's variance
        ("fading", float),  # the rate at which u changes
    ]
)
_SURPRISE = np.log(1e6)  # of a shock
_SHOCKS = 10.0 ** np.arange(-10, 5.0)


class Seen(NamedTuple):
    """One frame: z = rows · s + noise, and `spare` further readings of noise alone with this sum of squares."""

    ticks: int  # since the frame before
    drive: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    spare: int = 0
    squares: float = 0.0


class Belief(NamedTuple):
    """Arrays have the settings first."""

    mean: np.ndarray  # (settings, size, 1)
    covariance: np.ndarray


@dataclass(frozen=True)
class Step:
    """What the smoother needs of one frame, for the first setting."""

    move: np.ndarray
    rows: np.ndarray
    gain: np.ndarray
    precision: np.ndarray  # of the innovation
    weighted: np.ndarray  # the innovation times that
    squares: float  # their product
    belief: Belief
    is_shocked: bool = False


class Filters:
    def __init__(self, dynamics: Dynamics, persistent: int, settings: np.ndarray) -> None:
        self.settings, self._dynamics = settings, dynamics
        self._own, self._size = dynamics.size, dynamics.size + persistent
        self._noise = settings["noise"][:, None, None]
        self._spans = lru_cache(64)(self._span)
        self._resting = self._diagonal(np.ones(len(settings)), settings["misfit"])
        noises = np.array([dynamics.laws[law].step.noise for law in settings["law"]])
        # A shock is a blow of the kind that the training knew, or any change of state.
        self._shock = self._diagonal(np.full(len(settings), 1e-2), 1e-2 * settings["misfit"])
        self._shock[:, : self._own, : self._own] += noises / (np.einsum("hii->h", noises)[:, None, None] + 1e-300)

    def _diagonal(self, own: np.ndarray, persistent: np.ndarray) -> np.ndarray:
        sizes = np.where(np.arange(self._size) < self._own, own[:, None], persistent[:, None])
        return sizes[:, None] * np.eye(self._size)

    def start(self) -> Belief:
        return Belief(np.zeros((len(self.settings), self._size, 1)), self._resting)

    def _span(self, ticks: int) -> tuple[np.ndarray, ...]:
        settings, own = self.settings, self._own
        spans = [self._dynamics.laws[law].over(ticks) for law in settings["law"].tolist()]
        kept, lasting = (np.exp(-settings[name] * (ticks / TICKS)) for name in ("forgetting", "fading"))
        move, noise = (
            self._diagonal(0 * kept, lasting),
            self._diagonal(1 - kept**2, (1 - lasting**2) * settings["misfit"]),
        )
        push = np.zeros((len(settings), self._size, spans[0].push.shape[1]))
        move[:, :own, :own] = kept[:, None, None] * [span.move for span in spans]
        push[:, :own] = kept[:, None, None] * [span.push for span in spans]
        noise[:, :own, :own] += (kept**2 * settings["forcing"])[:, None, None] * [span.noise for span in spans]
        return move, np.ascontiguousarray(move.swapaxes(1, 2)), push, noise

    def predict(self, belief: Belief, ticks: int, drive: np.ndarray) -> Belief:
        move, flipped, push, noise = self._spans(ticks)
        mean = move @ belief.mean + push @ drive[:, None] if len(drive) else move @ belief.mean
        return Belief(mean, move @ belief.covariance @ flipped + noise)

    def update(self, belief: Belief, seen: Seen, shocks: bool = True, scored: bool = True) -> tuple[Step, np.ndarray]:
        """From a prediction. If it is `scored`, it also gives each setting's log likelihood of the readings."""
        (mean, covariance), rows, count = belief, seen.rows, len(seen.values)
        innovation, across = seen.values[:, None] - rows @ mean, covariance @ rows.T
        spread = rows @ across
        spread.reshape(len(spread), -1)[:, :: count + 1] += self._noise[:, 0]
        precision = _inverse(spread)
        weighted = precision @ innovation
        squares = (innovation.swapaxes(1, 2) @ weighted)[:, 0, 0]
        if shocks and max(squares.tolist()) > count + 2 * _SURPRISE:
            sizes = self._shocks(spread, innovation, rows, squares > count + 2 * _SURPRISE)
            if sizes.any():
                step, score = self.update(Belief(mean, covariance + sizes[:, None, None] * self._shock), seen, False)
                return replace(step, is_shocked=bool(sizes[0])), score - _SURPRISE * (sizes > 0)
        gain = across @ precision
        flipped = gain.swapaxes(1, 2)
        covariance = covariance - gain @ across.swapaxes(1, 2)
        covariance -= (covariance @ rows.T - self._noise * gain) @ flipped  # Joseph's form: this mends the rounding
        belief = Belief(mean + across @ weighted, (covariance + covariance.swapaxes(1, 2)) / 2)
        score = np.abs(squares) + np.linalg.slogdet(spread)[1] if scored else squares
        if seen.spare and scored:
            score += seen.squares / self.settings["noise"] + seen.spare * np.log(self.settings["noise"])
        return Step(
            self._spans(seen.ticks)[0][0], rows, gain[0], precision[0], weighted[0], squares[0], belief
        ), -score / 2

    def _shocks(self, spread: np.ndarray, innovation: np.ndarray, rows: np.ndarray, suspect: np.ndarray) -> np.ndarray:
        """For each setting the likeliest size of a shock, or 0 if the readings are likelier without."""
        sizes, found = np.append(0, _SHOCKS), np.zeros(len(spread))
        trials = spread[suspect, None] + sizes[:, None, None] * (rows @ self._shock[suspect] @ rows.T)[:, None]
        trials += 1e-13 * np.einsum("hsii->hs", trials)[..., None, None] * np.eye(len(rows))
        each = np.broadcast_to(innovation[suspect, None], (*trials.shape[:3], 1))
        costs = (each * np.linalg.solve(trials, each)).sum(axis=(2, 3)) + np.linalg.slogdet(trials)[1]
        found[suspect] = sizes[np.argmin(costs + 2 * _SURPRISE * (sizes > 0), axis=1)]
        return found


def _inverse(stack: np.ndarray) -> np.ndarray:
    """For one small positive matrix, LAPACK's own call takes half of NumPy's time."""
    if len(stack) == 1 and stack.size:
        factor, failed = scipy.linalg.lapack.dpotrf(stack[0].T)
        if not failed:
            upper = scipy.linalg.lapack.dtrtri(factor, overwrite_c=True)[0]
            return upper.dot(upper.T)[None]
    return np.linalg.inv(stack)


class Hindsight(NamedTuple):
    """What all later frames say of a filtered state: its mean moves by P · pull, its covariance by −P · sure · P."""

    pull: np.ndarray
    sure: np.ndarray

    @classmethod
    def none(cls, size: int) -> "Hindsight":
        return cls(np.zeros((size, 1)), np.zeros((size, size)))

    def smoothed(self, step: Step) -> tuple[np.ndarray, np.ndarray]:
        mean, covariance = step.belief.mean[0], step.belief.covariance[0]
        return (mean + covariance @ self.pull)[:, 0], covariance - covariance @ self.sure @ covariance

    def before(self, step: Step) -> "Hindsight":
        """For the frame before this step's."""
        seen = step.rows @ step.move
        left = step.move - step.gain @ seen
        return Hindsight(
            seen.T @ step.weighted + left.T @ self.pull, seen.T @ step.precision @ seen + left.T @ self.sure @ left
        )
