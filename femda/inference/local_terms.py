"""The default's weights and moments under local backgrounds. These have white noise and no update: where the readings
need more, the single Gaussian wins."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .levels import Levels, Seen
from .neighbourhoods import Neighbourhoods
from .sizes import Nodes

_APART, _LEAST_SHARE, _VALLEY = 0.3, 0.15, 0.15


class Locals:
    """For one set of sensors. Arrays have the centres first."""

    def __init__(self, found: Neighbourhoods, levels: Levels, log_determinant: float) -> None:
        self.found, self._m, self._log_determinant = found, levels.m, log_determinant
        self._rows = min(levels.m, levels.n)
        design = (levels.singular[0, :, None] * levels.right[0])[: self._rows]
        self.left, self.singular, right = np.linalg.svd(design @ found.spreads, full_matrices=False)
        self.expected = (found.means @ design.T)[:, None] @ self.left
        self.directions = found.spreads @ right.swapaxes(1, 2)

    def along(self, seen: Seen) -> np.ndarray:
        """(centres, frames, rows): the readings, in each one's own directions."""
        return seen.along[0, :, : self._rows] @ self.left

    def term(self, seen: Seen, nodes: Nodes, missing: int, absent: np.ndarray) -> "LocalTerm":
        """With the logarithms of its weights, not yet normalised. So many readings are `missing`, which adds
        `absent` to each node's log determinant."""
        misses, totals = self.along(seen) - self.expected, nodes.totals[0]
        inverses = 1 / (self.singular[:, None] ** 2 + totals[:, None])
        scores, widening = nodes.score(
            misses**2 @ inverses.swapaxes(1, 2) + seen.rest[0, :, None] / totals, self._m - missing
        )
        determinants = (
            self._log_determinant - np.log(inverses).sum(axis=2) + (self._m - self._rows) * np.log(totals) + absent
        )
        return LocalTerm(
            self,
            nodes,
            inverses,
            misses,
            scores + (self.found.log_shares[:, None] - determinants / 2)[:, None],
            widening,
        )


@dataclass
class LocalTerm:
    """`weights` and `widening` are arrays of (centres, frames, nodes). The weights of a frame sum to 1."""

    locals: Locals
    nodes: Nodes
    inverses: np.ndarray
    misses: np.ndarray
    weights: np.ndarray
    widening: np.ndarray

    def normalise(self) -> np.ndarray:
        """Returns the log evidence."""
        top = self.weights.max(axis=(0, 2))[:, None]
        self.weights = np.exp(np.maximum(self.weights - top, -60))
        self.weights /= (whole := self.weights.sum(axis=(0, 2))[:, None])
        return (top + np.log(whole))[:, 0]

    @cached_property
    def shares(self) -> np.ndarray:
        return self.weights.sum(axis=2)

    @cached_property
    def _gains(self) -> np.ndarray:
        return self.weights @ self.inverses * self.locals.singular[:, None] / self.shares[..., None]

    @cached_property
    def centres(self) -> np.ndarray:
        """(centres, frames, n): the mean under each."""
        return self.locals.found.means[:, None] + (self._gains * self.misses) @ self.locals.directions.swapaxes(1, 2)

    @cached_property
    def mean(self) -> np.ndarray:
        return np.einsum("cf,cfn->nf", self.shares, self.centres)

    def response(self, seen: Seen) -> np.ndarray:
        """What other columns of readings add to the mean, under one frame's weights."""
        along = self.shares[..., None] * self._gains * self.locals.along(seen)
        return (along @ self.locals.directions.swapaxes(1, 2)).sum(axis=0).T

    @cached_property
    def noise(self) -> np.ndarray:
        return np.einsum("cfn,cfn,n->f", self.weights, self.widening, self.nodes.noise[0])

    def within(self, frame: int) -> tuple[np.ndarray, np.ndarray]:
        """The centres that matter, and the covariance under each."""
        used, locals = np.flatnonzero(self.shares[:, frame] > 1e-7), self.locals
        weights = self.weights[used, frame] / self.shares[used, frame, None]
        scaled, gains = weights * self.widening[used, frame], self.inverses[used] * locals.singular[used, None]
        spreads, directions = locals.found.spreads[used], locals.directions[used]
        steps = (gains - self._gains[used, frame, None]) * self.misses[used, frame, None]
        between = steps.swapaxes(1, 2) * weights[:, None] @ steps
        between -= (scaled[:, None] @ gains * locals.singular[used, None]) * np.eye(gains.shape[2])
        prior = scaled.sum(axis=1)[:, None, None] * spreads @ spreads.swapaxes(1, 2)
        return used, prior + directions @ between @ directions.swapaxes(1, 2)

    def covariance(self, frame: int) -> np.ndarray:
        used, within = self.within(frame)
        shares, arms = self.shares[used, frame], self.centres[used, frame] - self.mean[:, frame]
        return np.tensordot(shares, within, 1) + arms.T * shares @ arms

    def are_split(self, spread: np.ndarray) -> np.ndarray:
        """For each frame, whether the weight falls into two heaps, far apart and with little between them. `spread`
        takes θ to the modes' coefficients."""
        arms, shares = (self.centres - self.mean.T) @ spread.T / np.linalg.norm(spread), self.shares
        squares = (arms**2).sum(axis=2)
        split = (shares * squares).sum(axis=0) > _LEAST_SHARE * (1 - _LEAST_SHARE) * _APART**2
        for frame in np.flatnonzero(split):
            own, places = shares[:, frame], arms[:, frame]
            along = places @ np.linalg.svd(np.sqrt(own)[:, None] * places, full_matrices=False)[2][0]
            low, high = (np.average(along[side], weights=own[side] + 1e-300) for side in (along < 0, along >= 0))
            least, middle = (
                min(own[along < 0].sum(), own[along >= 0].sum()),
                np.abs(along - (low + high) / 2) < (high - low) / 4,
            )
            explained = own @ along**2 > 0.6 * own @ squares[:, frame]
            split[frame] = (
                explained and high - low > _APART and least > _LEAST_SHARE and own[middle].sum() < _VALLEY * least
            )
        return split
