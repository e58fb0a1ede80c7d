"""The observation-error covariance R: a pattern of variances, and a length over which sensors err alike."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.spatial import cKDTree

from .. import hyperprior

DENSE = 1000  # sensors from which R's factor is approximated
_FEW = 64  # sensors, for which a sparse matrix costs more than it saves
_NEIGHBOURS = 8  # that each of many sensors is conditioned on

Whitener: TypeAlias = np.ndarray | scipy.sparse.csr_matrix


def precisions(whitener: Whitener) -> np.ndarray:
    """The diagonal of R⁻¹."""
    squares = whitener**2 if isinstance(whitener, np.ndarray) else whitener.multiply(whitener)
    return np.asarray(squares.sum(axis=0)).ravel()


@dataclass(frozen=True)
class Channels:
    """What the model knows of each sensor. Only sensors with a place, and a direction in common, correlate."""

    places: np.ndarray  # in units of the domain's size; NaN for none
    directions: np.ndarray  # unit vectors over the field's components
    floor: np.ndarray  # the typical signal of sensors of its kind, anywhere
    rest: np.ndarray  # what it reads of the level from which the signal is measured
    signal: np.ndarray  # its own typical signal
    slope: np.ndarray  # by how much that typically changes over the domain's size
    kinds: np.ndarray  # the part of the state that it reads, or −1 for a form, whose unit is unknown

    def __getitem__(self, chosen: Any) -> "Channels":
        return Channels(*(getattr(self, column.name)[chosen] for column in fields(self)))

    @cached_property
    def patterns(self) -> np.ndarray:
        """(3, m): the variances of additive noise, of multiplicative noise, and of misplacement."""
        return np.array([self.floor, self.signal, hyperprior.MISPLACEMENT * self.slope]) ** 2

    @cached_property
    def _tree(self) -> cKDTree:
        apart = 1e3 * (1 + np.arange(len(self.places)))[:, None]
        return cKDTree(np.hstack([np.where(np.isnan(self.places), apart, self.places), self.directions]).round(12))

    def neighbours(self, count: int, of: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Distances and indices of the nearest sensors that read the same way. Those without any are far."""
        return self._tree.query(self._tree.data[of], np.arange(1, min(count, len(self.places)) + 1))

    @cached_property
    def near(self) -> np.ndarray:
        """(m, 5): each sensor and its nearest. Itself stands for those that are much farther than is usual."""
        distances, near = self.neighbours(5)
        reach = min(2 * np.median(distances[:, -1]), 0.5)
        return np.where(distances <= reach, near, near[:, :1]).astype(np.int32)

    @cached_property
    def _turns(self) -> np.ndarray:
        return np.argsort(np.lexsort(np.nan_to_num(self.places).round(12).T))

    def predecessors(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of these sensors the nearest that a sweep through space meets before it, and last itself; and which
        of those entries count."""
        turns, near = self._turns, self.neighbours(3 * _NEIGHBOURS, rows)[1]
        nearest = np.argsort(turns[near] >= turns[rows, None], axis=1, kind="stable")[:, :_NEIGHBOURS]
        sets = np.column_stack([np.take_along_axis(near, nearest, axis=1), rows])
        used = turns[sets] < turns[rows, None]
        used[:, -1] = True
        return sets, used


@dataclass(frozen=True)
class Covariance:
    """Of readings over their floor, at unit size. The correlation is `shared` · exp(−distance / length)."""

    shares: tuple[float, float, float] = hyperprior.ADDITIVE  # of `Channels.patterns`
    length: float = 0.0
    shared: float = 0.0

    @property
    def is_white(self) -> bool:
        return self == Covariance()

    def variances(self, channels: Channels) -> np.ndarray:
        return np.tensordot(self.shares, channels.patterns, 1) / channels.patterns[0]

    def matrix(self, channels: Channels) -> np.ndarray:
        """Among the sensors that lie along the last axis."""
        variances = self.variances(channels)
        covariance = np.zeros((*variances.shape, variances.shape[-1]))
        if self.length:
            squares = sum((x[..., None] - x[..., None, :]) ** 2 for x in np.moveaxis(channels.places, -1, 0))
            aimed = np.sqrt(self.shared * variances)[..., None] * channels.directions
            distances = np.where(np.isnan(squares), np.inf, np.sqrt(squares))
            covariance = np.exp(-distances / self.length) * (aimed @ aimed.swapaxes(-1, -2))
        diagonal = np.arange(variances.shape[-1])
        covariance[..., diagonal, diagonal] = variances
        return covariance

    def whitener(self, channels: Channels) -> Whitener:
        """W with WᵀW = R⁻¹. It is triangular in some order, so its diagonal gives the determinant."""
        m = len(channels.floor)
        if not self.length:
            return np.diag(self.variances(channels) ** -0.5) if m <= _FEW else self.rows(channels, np.arange(m))
        if m < DENSE:
            return scipy.linalg.lapack.dtrtri(np.linalg.cholesky(self.matrix(channels)), lower=True)[0]
        pieces = np.array_split(np.arange(m), -(-m // 10_000))
        return scipy.sparse.vstack([self.rows(channels, rows) for rows in pieces], "csr")

    def rows(self, channels: Channels, rows: np.ndarray) -> scipy.sparse.csr_matrix:
        """Of W, by Vecchia's approximation: each reading is predicted from a few before it."""
        if self.length:
            sets, used = channels.predecessors(rows)
            alone = np.eye(sets.shape[1])
            covariance = np.where(used[:, :, None] & used[:, None], self.matrix(channels[sets]), alone)
            weights = np.linalg.solve(covariance, alone[None, :, -1:])[..., 0]
            weights /= np.sqrt(weights[:, -1:])
        else:
            sets, weights = rows[:, None], self.variances(channels)[rows, None] ** -0.5
        places = np.repeat(np.arange(len(rows)), sets.shape[1]), sets.ravel()
        return scipy.sparse.csr_matrix((weights.ravel(), places), (len(rows), len(channels.floor)))


def covariances(channels: Channels) -> dict[Covariance, np.ndarray]:
    """Those that these sensors can tell apart, white noise first. Each has its chance if the noise is to be found, and
    if its variances are as stated."""
    distances = channels.neighbours(2, slice(None, None, -(-len(channels.floor) // 4096)))[0]
    spacing = np.sort(distances[:, -1])[len(distances) // 4] if len(distances) > 1 else np.inf
    found: dict[Covariance, np.ndarray] = {}
    for shares, of_pattern in hyperprior.PATTERNS.items():
        for (length, shared), chance in hyperprior.CORRELATIONS.items():
            own = Covariance(shares, length, shared) if spacing < 2 * length else Covariance(shares)
            found[own] = found.get(own, 0) + chance * np.array([of_pattern, shares == hyperprior.ADDITIVE])
    return found
