"""Moments of x = (θ, b) under the weights of all nodes. They hold the spread between the nodes too."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .levels import Levels, Seen
from .sizes import Nodes

_NEGLIGIBLE = np.log(1e-9)  # of the largest weight
_MOST_NUMBERS = 4 * 10**6  # in a scratch array


@dataclass
class Term:
    """One shape of noise. `weights` and `widening`, g's mean, are arrays of (levels, frames, nodes)."""

    shape: int
    levels: Levels
    nodes: Nodes
    inverses: np.ndarray  # 1 / (s² + t), as (levels, nodes, n)
    seen: Seen
    weights: np.ndarray
    widening: np.ndarray

    def matters_beside(self, top: np.ndarray) -> bool:
        """From the weights' logarithms, and each frame's largest in another term."""
        return bool((self.weights.max(axis=(0, 2)) > top + _NEGLIGIBLE).any())

    def among(self, frames: np.ndarray) -> "Term":
        """Its frames are those that this mask has, and in the others its weights' logarithms are −∞."""

        def spread(array: np.ndarray, axis: int, elsewhere: float = 0.0) -> np.ndarray:
            whole = np.full((*array.shape[:axis], len(frames), *array.shape[axis + 1 :]), elsewhere, dtype=float)
            np.moveaxis(whole, axis, 0)[frames] = np.moveaxis(array, axis, 0)
            return whole

        own = self.seen
        seen = Seen(spread(own.along, 1), spread(own.rest, 1), spread(own.apart, 2), spread(own.apart_along, 1))
        return replace(self, seen=seen, weights=spread(self.weights, 1, -np.inf), widening=spread(self.widening, 1, 1))

    def exponentiated(self, top: np.ndarray) -> "Term":
        """From the weights' logarithms, and each frame's largest. Sizes that no frame has a use for are dropped."""
        kept = np.flatnonzero((self.weights.max(axis=0) > top + _NEGLIGIBLE).any(axis=0))
        logs = self.weights.take(kept, axis=2) - top
        weights = np.exp(np.maximum(logs, _NEGLIGIBLE)) * (logs > _NEGLIGIBLE)
        widening = self.widening.take(kept, axis=2)
        return replace(
            self, nodes=self.nodes[kept], inverses=self.inverses[:, kept], weights=weights, widening=widening
        )

    @cached_property
    def _scaled(self) -> np.ndarray:
        """weight · g · t."""
        return self.weights * self.widening * self.nodes.totals[:, None]

    @cached_property
    def _filters(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        taken = self.weights @ self.inverses * self.levels.singular[:, None]
        return self.weights.sum(axis=2), taken, (self.weights * self.nodes.totals[:, None]) @ self.inverses

    def mean(self, seen: Seen) -> np.ndarray:
        return np.vstack(self.levels.mean(seen, *self._filters))

    def _forms(self, modes: np.ndarray, lifted: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Each level that has weight, its nodes' s / (s² + t), and `Levels.linear_form`."""
        for level in np.flatnonzero(self.weights.any(axis=(1, 2))).tolist():
            gains = self.inverses[level] * self.levels.singular[level]
            yield level, gains, *self.levels.linear_form(self.seen, level, modes, lifted)

    def _update_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """For each length and frame, the update's prior size; and what the readings take of it in each direction."""
        levels = self.levels
        by_length = (levels.length == np.arange(len(levels.spectra))[:, None]) * levels.shares
        scaled = self._scaled.sum(axis=2)
        return by_length @ scaled, (by_length[:, None] * levels.shares * scaled.T) @ levels.inverse

    def variance(self, modes: np.ndarray, update: np.ndarray, means: np.ndarray) -> np.ndarray:
        """This term's share of the variance of modes · θ + update · b about `means`: (frames, functionals)."""
        lifted, (prior, taken) = update @ self.levels.lifts, self._update_sizes()
        unseen = prior.T @ (self.levels.spectra @ update.T**2) - (taken @ lifted.swapaxes(1, 2) ** 2).sum(axis=0)
        variance = np.maximum(unseen, 0)
        for level, gains, slope, base in self._forms(modes, lifted):
            frames, nodes = (np.flatnonzero(self.weights[level].any(axis=axis)) for axis in (1, 0))
            variance[frames] += self._scaled[level, frames] @ self.inverses[level] @ slope.T**2
            gaps = (self.seen.along[level, frames, None] * slope) @ gains[nodes].T + (base.T - means)[frames, :, None]
            variance[frames] += (gaps**2 @ self.weights[level][np.ix_(frames, nodes)][..., None])[..., 0]
        return variance

    def covariance(self, mean: np.ndarray, columns: int) -> np.ndarray:
        """This term's share of the first columns of x's covariance about `mean`, for one frame."""
        levels, n = self.levels, self.levels.n
        lifted, lefts, rights = np.pad(levels.lifts, ((0, 0), (n, 0), (0, 0))), [], []
        for level, gains, slope, base in self._forms(np.eye(len(mean), n), lifted):
            weights, fits = self.weights[level, 0], gains * self.seen.along[level, 0]
            middle = weights @ fits / weights.sum()
            within = (fits - middle).T * weights @ (fits - middle)
            within += np.diag(self._scaled[level, 0] @ self.inverses[level])
            gap = base[:, 0] + slope @ middle - mean
            lefts += [slope, gap[:, None]]
            rights += [within @ slope[:columns].T, weights.sum() * gap[None, :columns]]
        covariance = np.hstack(lefts) @ np.vstack(rights)
        if columns > n:
            prior, taken = self._update_sizes()
            covariance[n:, n:] += np.diag(prior[:, 0] @ levels.spectra)
            for lift, share in zip(levels.lifts, taken[:, 0], strict=True):
                covariance[n:, n:] -= (lift * share) @ lift.T
        return covariance

    def misfit_covariance(self) -> np.ndarray:
        """The mean of g t Σ over this term's nodes, for one frame."""
        levels, sizes = self.levels, self._update_sizes()[0][:, 0]
        noise = self._scaled.sum(axis=(1, 2)) @ (1 - levels.shares)
        parts = zip(sizes, levels.rotations, levels.values, strict=True)
        covariance = np.sum([(vectors * size * values) @ vectors.T for size, vectors, values in parts], axis=0)
        return (covariance + noise * np.eye(len(covariance))) / self.weights.sum()


@dataclass
class Average:
    """Some frames, weighed."""

    terms: list[Term]
    log_evidence: np.ndarray
    source: Any = field(default=None, kw_only=True)  # the mixture that has weighed them
    unread: Callable[[], np.ndarray] | None = field(default=None, kw_only=True)  # errors of x from filled gaps

    @cached_property
    def _unread(self) -> np.ndarray:
        return self.unread() if self.unread else np.empty((len(self.mean), 0))

    @cached_property
    def _active(self) -> list[Term]:
        return [term for term in self.terms if term.weights.any()]

    @cached_property
    def mean(self) -> np.ndarray:
        """(x, frames)."""
        return np.sum([term.mean(term.seen) for term in self._active], axis=0)

    def variance(self, modes: np.ndarray, update: np.ndarray) -> np.ndarray:
        """Of the functionals modes · θ + update · b: (frames, functionals)."""
        n, frames = modes.shape[1], len(self.log_evidence)
        variances, step = [], max(1, _MOST_NUMBERS // max(frames * max(n, 50), update.shape[1]))
        for rows in (slice(start, start + step) for start in range(0, len(modes), step)):
            means = (modes[rows] @ self.mean[:n] + update[rows] @ self.mean[n:]).T
            variances.append(np.sum([term.variance(modes[rows], update[rows], means) for term in self._active], axis=0))
        return np.hstack(variances) + ((modes @ self._unread[:n] + update @ self._unread[n:]) ** 2).sum(axis=1)

    def covariance(self, modes_only: bool = False) -> np.ndarray:
        """Of x, for one frame; or only its columns for θ."""
        columns = self.terms[0].levels.n if modes_only else len(self.mean)
        own = np.sum([term.covariance(self.mean[:, 0], columns) for term in self._active], axis=0)
        return own + self._unread @ self._unread[:columns].T

    def noise(self) -> np.ndarray:
        """(terms, frames): each one's share of the noise's variance."""
        return np.array([np.einsum("lfn,lfn,ln->f", t.weights, t.widening, t.nodes.noise) for t in self.terms])

    def update_below(self, variance: float) -> np.ndarray:
        """For each frame, the chance that the update is absent, or smaller than this."""
        small = (np.einsum("lfn,ln->f", t.weights, 1 / (1 + t.nodes.update / variance)) for t in self.terms)
        return np.sum(list(small), axis=0)

    def update_over_noise(self) -> np.ndarray:
        """For each frame, the ratio of the mean shares that update and noise have in the misfit."""
        chances, shares = np.sum([t.weights.sum(axis=2) for t in self.terms], axis=0), self.terms[0].levels.shares
        return shares @ chances / ((1 - shares) @ chances)

    @cached_property
    def likeliest(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each frame the likeliest shape and level, and typical values of t and g there."""
        chances = np.array([term.weights.sum(axis=2) for term in self.terms])
        flat = chances.reshape(-1, chances.shape[2])
        shapes, levels = np.unravel_index(np.argmax(flat >= flat.max(axis=0) * (1 - 1e-6), axis=0), chances.shape[:2])
        totals, widenings = np.empty((2, len(shapes)))
        for index, term in enumerate(self.terms):
            frames = np.flatnonzero(shapes == index)
            at = levels[frames], frames
            weights = term.weights[at] / chances[index][at][:, None]
            totals[frames] = np.exp((weights * np.log(term.nodes.totals[at[0]])).sum(axis=1))
            widenings[frames] = np.exp((weights * np.log(term.widening[at])).sum(axis=1))
        return np.array([term.shape for term in self.terms])[shapes], levels, totals, widenings
