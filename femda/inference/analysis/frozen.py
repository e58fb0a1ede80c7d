"""The analysis of independent frames whose hyperparameters are fixed. A frame then costs a few products.

Frames are rows of readings, less those of the prior's mean, with NaN for a gap.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.special

from .. import hyperprior
from ..hyperprior import Outliers
from ..model import StateSpace
from ..noise import outliers
from ..posterior import Frame, Mixture
from ..roots import root
from .compression import Compression
from .freezing import Hyperparameters
from .marginal import Filled, Marginal

_MOST_LOCAL = 500  # sensors, up to which local priors are kept: each has a precision matrix of its own
_LEAST_NOISE = 1e-12  # of the readings' variances, summed: with less, rounding would spoil a gap's solve
_TOLERATED = 2.0  # times the variance that was frozen
_RARE = 4.75  # deviations: once in a million
_MOST_NUMBERS = 4 * 10**6  # in a scratch array


def are_unfit(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Whether so many readings with these χ² are beyond what was frozen, by Wilson and Hilferty's quantile."""
    variances = 2 / 9 / np.maximum(counts, 1)
    return squares > _TOLERATED * np.maximum(counts, 1) * (1 - variances + _RARE * variances**0.5) ** 3


class FrozenAnalysis:
    """The prior has `components`: the single Gaussian, which alone judges outliers, and then any local ones."""

    def __init__(self, model: StateSpace, hyper: Hyperparameters, prior: Outliers) -> None:
        operator, m = model.operator, len(model)
        self.model, self.local = model, model.local if m <= _MOST_LOCAL else None
        self.prior = replace(model.prior, spread=model.prior.spread * hyper.inflation**0.5)
        self.error = np.hstack([np.diag(hyper.variances**0.5)[:, hyper.variances > 0], hyper.factor])
        triangle = operator.triangle
        seen = triangle[:, operator.modes] @ self.prior.spread, triangle[:, operator.error] @ self.error
        self.noise = max(hyper.noise_for(model), _LEAST_NOISE * sum(np.sum(own**2) for own in seen))
        priors, chances = [(0 * model.prior.mean, self.prior.spread)], np.ones(1)
        if local := self.local:
            priors += zip(local.means @ model.prior.spread.T, model.prior.spread @ local.spreads, strict=True)
            chances = np.append(1 - hyperprior.LOCAL, hyperprior.LOCAL * local.chances)
        compression = Compression(operator.basis, hyper.covariance, model.channels)
        others = hyper.groups**0.5 * np.eye(operator.widths[1]), self.error
        self.components = [Marginal(model, compression, self.noise, *own, others) for own in priors]
        self.log_chances, self.rooms = np.log(chances), outliers.room(np.arange(m + 1), prior, 3)
        deviations = self.components[0].diagonal ** -0.5 / model.channels.floor
        self.limit = outliers.limit(float(np.median(deviations)), m, prior)
        self.block = int(np.clip(2**18 // m, 32, 1024)) // (4 if self.local else 1)  # frames at a time

    def __call__(self, readings: np.ndarray, sift: bool = False) -> "Held":
        """With `sift`, outliers are left out: the worst first, while its score is beyond the `limit`."""
        single, missing = self.components[0], np.isnan(readings)
        filled = single.filled(readings, missing if (has_gaps := missing.any()) else None)
        if not sift or (scores := _scores(filled)).max() <= self.limit**2:
            return Held(self, readings, missing if has_gaps else None, filled)
        precisions = np.array(np.broadcast_to(filled.precisions, readings.shape))
        filled = replace(filled, values=filled.values.copy(), precisions=precisions)
        frames, spare = np.arange(len(readings)), self.rooms[readings.shape[1] - missing.sum(axis=1)]
        while (going := (scores.max(axis=1) > self.limit**2) & (spare[frames] > 0)).any():
            frames, scores = frames[going], scores[going]
            if single.precision is None:  # among many sensors, outliers hardly touch each other's scores
                worst = scores > np.maximum(self.limit**2, scores.max(axis=1, keepdims=True) / 4)
                missing[frames] |= (worst := worst & (worst.cumsum(axis=1) <= spare[frames, None]))
                spare[frames] -= worst.sum(axis=1)
            else:
                missing[frames, scores.argmax(axis=1)], spare[frames] = True, spare[frames] - 1
            scores = _scores(again := single.filled(readings[frames], missing[frames]))
            for name, values in vars(again).items():
                getattr(filled, name)[frames] = values
        return Held(self, readings, missing, filled)

    def covariance(self, component: Marginal, size: int | None = None) -> np.ndarray:
        """Of the first so many entries of x, given a frame without gaps."""
        taken, error = component.lift[:, :size] * component.singular[:, None], self.error[: 0 if size else None]
        return scipy.linalg.block_diag(component.spread @ component.spread.T, error @ error.T) - taken.T @ taken


def _scores(filled: Filled) -> np.ndarray:
    """Each reading's miss against the others, in deviations and squared."""
    scores = np.square(filled.weighted)
    return np.divide(scores, filled.precisions, out=scores)


class Held:
    """A `Posterior`. Arrays have the prior's components first, and then the frames."""

    def __init__(self, analysis: FrozenAnalysis, readings: np.ndarray, gaps: np.ndarray | None, first: Filled) -> None:
        self._analysis, self._components, self.gaps = analysis, analysis.components, gaps
        self._filled = [first, *(own.filled(readings - own.mean, gaps) for own in self._components[1:])]
        self._means = [own.response(each.values) for own, each in zip(self._components, self._filled, strict=True)]
        for mean, own in zip(self._means, self._components, strict=True):
            mean += own.centre
        self.mean, self.squares = self._means[0], first.squares
        if analysis.local:
            self.mean = np.einsum("cf,cfx->fx", self.weights, self._means)
            self.squares = (self.weights * [own.squares for own in self._filled]).sum(axis=0)

    @cached_property
    def _logs(self) -> np.ndarray:
        costs = np.array([own.squares + own.log_determinants for own in self._filled])
        return self._analysis.log_chances[:, None] - costs / 2

    @cached_property
    def weights(self) -> np.ndarray:
        return scipy.special.softmax(self._logs, axis=0)

    @property
    def centres(self) -> np.ndarray:
        """Each component's mean of a."""
        return np.array([mean[:, : len(self._analysis.prior.mean)] for mean in self._means])

    def variance(self, modes: np.ndarray, error: np.ndarray) -> np.ndarray:
        found, step = np.zeros((len(self.mean), len(modes))), max(1, _MOST_NUMBERS // 32 // len(self.mean))
        rows, of_error = np.hstack([modes, error]).T, ((error @ self._analysis.error) ** 2).sum(axis=1)
        for own, weights, mean in zip(self._components, self.weights, self._means, strict=True):
            if weights.max() < 1e-14:
                continue
            reach, each = own.lift @ rows, np.empty(found.shape)
            each[:] = np.maximum(((modes @ own.spread) ** 2).sum(axis=1) + of_error - own.singular**2 @ reach**2, 0)
            for frames, errors in () if self.gaps is None else own.unread(self.gaps):
                for some in (slice(start, start + step) for start in range(0, len(modes), step)):
                    moved = (errors.reshape(-1, len(reach)) @ reach[:, some]).reshape(*errors.shape[:2], -1)
                    each[frames, some] += np.einsum("pgq,pgq->pq", moved, moved)[:, None]
            found += weights[:, None] * (each + ((mean - self.mean) @ rows) ** 2 if self._analysis.local else each)
        return found

    def _frame(self, k: int, size: int | None) -> Frame:
        analysis, n, covariances = self._analysis, len(self._analysis.prior.mean), []
        kept = np.flatnonzero((self.weights[:, k] > 1e-10) | (np.arange(len(self.weights)) == 0))
        for own in (self._components[c] for c in kept):
            covariances.append(analysis.covariance(own, size))
            for _, (errors,) in () if self.gaps is None else own.unread(self.gaps[[k]]):
                covariances[-1] += (moved := errors @ own.lift[:, :size]).T @ moved
        whole = Mixture(
            self.weights[kept, k], np.array([self._means[c][k, :size] for c in kept]), np.array(covariances), kept - 1
        )
        mixture = replace(whole, means=whole.means[:, :n], covariances=whole.covariances[:, :n, :n])
        return Frame(*whole.moments(), analysis.prior, mixture if len(kept) > 1 else None)

    def frame(self, k: int) -> Frame:
        return self._frame(k, None)

    def modes(self, k: int) -> Frame:
        return self._frame(k, len(self._analysis.prior.mean))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Without a reading, a component's weight is divided by the density that it gave to that reading."""
        variances = np.array([1 / own.precisions for own in self._filled])
        misses = np.array([own.weighted for own in self._filled]) * variances
        weights = scipy.special.softmax(self._logs[..., None] + (np.log(variances) + misses**2 / variances) / 2, axis=0)
        mean = (weights * misses).sum(axis=0)
        return mean, np.sqrt((weights * (variances + (misses - mean) ** 2)).sum(axis=0))

    # --- Of one frame, for columns with a row for each reading that it has

    def _columns(self, component: Marginal, columns: np.ndarray) -> Filled:
        if self.gaps is None:
            return component.filled(columns.T, None)
        values = np.zeros((columns.shape[1], self.gaps.shape[1]))
        values[:, ~self.gaps[0]] = columns.T
        return component.filled(values, np.broadcast_to(self.gaps, values.shape))

    def response(self, changes: np.ndarray) -> np.ndarray:
        each = zip(self.weights[:, 0], self._components, strict=True)
        return np.sum([weight * own.response(self._columns(own, changes).values) for weight, own in each], axis=0)

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        filled = self._columns(self._components[0], columns)
        return root(filled.values @ filled.weighted.T).T
