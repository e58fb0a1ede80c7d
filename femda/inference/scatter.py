"""The shapes that noise can have: a floor, a share of the signal, and a reach over which sensors err alike."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.spatial import cKDTree

_REGION = 0.3  # the reach of an error of scale
_MOST_EXACT = 400  # sensors whose correlations are factorised as a whole
_FEW = 64  # sensors, for which a sparse matrix costs more than it saves
_NEIGHBOURS = 8  # that each of more sensors is conditioned on


@dataclass(frozen=True)
class Channels:
    """What the noise's shapes know of each sensor. Only sensors with a place, and a direction in common, correlate."""

    places: np.ndarray  # in units of the domain's size; NaN for none
    directions: np.ndarray  # unit vectors over the field's components
    floor: np.ndarray  # the typical signal of sensors of its kind, anywhere
    signal: np.ndarray  # its own typical signal
    kinds: np.ndarray  # the part of the state that it reads, or −1 for a form, whose unit is unknown

    def __getitem__(self, chosen: Any) -> "Channels":
        return Channels(*(getattr(self, column.name)[chosen] for column in fields(self)))

    def neighbours(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Distances and indices of the nearest sensors that read the same way. Those without any are far."""
        apart = 1e3 * (1 + np.arange(len(self.places)))[:, None]
        points = np.hstack([np.where(np.isnan(self.places), apart, self.places), self.directions])
        return cKDTree(points.round(12)).query(points.round(12), np.arange(1, min(count, len(points)) + 1))


@dataclass(frozen=True)
class Shape:
    """Variances (1 − share) floor² + share · signal², with the correlations alike · exp(−distance / reach). On top
    comes an error of scale that a whole region shares, such as one camera's, with the variance gain · signal²."""

    odds: float  # a priori
    share: float = 0.0
    reach: float = 0.0
    alike: float = 0.0
    gain: float = 0.0

    @property
    def is_white(self) -> bool:
        return not (self.share or self.reach or self.gain)

    def variances(self, channels: Channels) -> np.ndarray:
        return (1 - self.share) * channels.floor**2 + (self.share + self.gain) * channels.signal**2

    def whitener(self, channels: Channels) -> tuple[Any, float]:
        """A matrix W with WᵀW the inverse covariance, and that covariance's log determinant."""
        m = len(channels.floor)
        if not (self.reach or self.gain):
            weights = self.variances(channels) ** -0.5
            whitener = np.diag(weights) if m <= _FEW else scipy.sparse.diags(weights).tocsr()
        elif m <= _MOST_EXACT:
            factor = np.linalg.cholesky(self._among(channels, np.arange(m)))
            whitener = scipy.linalg.solve_triangular(factor, np.eye(m), lower=True)
        else:
            whitener = self._by_neighbours(channels)
        return whitener, -2 * float(np.log(whitener.diagonal()).sum())

    def _among(self, channels: Channels, groups: np.ndarray) -> np.ndarray:
        """The covariance within each group of sensors, which lie along the last axis."""
        own = channels[groups]
        squares = sum((axis[..., None] - axis[..., None, :]) ** 2 for axis in np.moveaxis(own.places, -1, 0))
        distances = np.nan_to_num(np.sqrt(squares), nan=np.inf)
        covariance = np.zeros(distances.shape)
        local = self.alike * (self.variances(own) - self.gain * own.signal**2)
        for variances, reach in ((local, self.reach), (self.gain * own.signal**2, _REGION)):
            if reach:
                aimed = np.sqrt(variances)[..., None] * own.directions
                covariance += np.exp(-distances / reach) * (aimed @ aimed.swapaxes(-1, -2))
        diagonal = np.arange(groups.shape[-1])
        covariance[..., diagonal, diagonal] = self.variances(own)
        return covariance

    def _by_neighbours(self, channels: Channels) -> scipy.sparse.csr_matrix:
        """Vecchia's approximation: in a sweep through space, each reading is predicted from the nearest before it."""
        m = len(channels.floor)
        turn = np.argsort(np.lexsort(np.nan_to_num(channels.places).round(12).T))
        near = channels.neighbours(3 * _NEIGHBOURS)[1]
        nearest = np.argsort(turn[near] >= turn[:, None], axis=1, kind="stable")[:, :_NEIGHBOURS]
        groups = np.column_stack([np.take_along_axis(near, nearest, axis=1), np.arange(m)])
        used, alone = turn[groups] < turn[:, None], np.eye(groups.shape[1])
        used[:, -1] = True
        rows = np.empty(groups.shape)
        for some in np.array_split(np.arange(m), -(-m // 10_000)):
            covariance = np.where(used[some, :, None] & used[some, None], self._among(channels, groups[some]), alone)
            rows[some] = np.linalg.solve(covariance, alone[None, :, -1:])[..., 0]
        rows /= np.sqrt(rows[:, -1:])
        return scipy.sparse.csr_matrix((rows.ravel(), (np.repeat(np.arange(m), len(alone)), groups.ravel())), (m, m))


_WHITE = 0.5  # its chance, a priori
# The reaches are short: misfit that reaches farther is the update's to explain.
# share, reach, alike, gain
_OTHERS = [(0, 0.007, 0.8, 0), (0, 0.03, 0.6, 0), (0.1, 0.03, 0.6, 0.1), (0.5, 0.03, 0.6, 0.5), (0.98, 0, 0, 0)]


def shapes(channels: Channels) -> list[Shape]:
    """White noise, then the others that these sensors can tell apart."""
    distances = channels.neighbours(2)[0]
    spacing = np.quantile(distances[:, -1], 0.25, method="lower") if len(distances) > 1 else np.inf
    odds = {(0.0, 0.0, 0.0, 0.0): _WHITE}
    for share, reach, alike, gain in _OTHERS:
        seen = (share, reach, alike, gain) if spacing < reach else (share, 0.0, 0.0, 0.0)
        odds[seen] = odds.get(seen, 0.0) + (1 - _WHITE) / len(_OTHERS)
    return [Shape(value, *numbers) for numbers, value in odds.items()]
