"""An ensemble's deterministic square-root analysis, in Andrews's form (1968). Members are columns.

    members ← members + (taper ∘ A Yᵀ) D,        D = S⁻¹ d 1ᵀ / √(N − 1) − (S + √S)⁻¹ Y,        S = taper ∘ Y Yᵀ + I

A are the members' anomalies, Y those of their readings over √(N − 1), and d the innovations; Y and d are over the
noise. Without a taper this is the ensemble transform Kalman filter.
"""

from dataclasses import dataclass

import numpy as np

from ..noise.outliers import Check
from .localization import Batch, Tapers


def anomalies(members: np.ndarray) -> np.ndarray:
    return members - members.sum(axis=1, keepdims=True) / members.shape[1]


def draws_apart(gram: np.ndarray, sizes: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A row of standard normal numbers for each of the `sizes`, with a column for each member. Chance would correlate
    them with the members' anomalies, whose products are the `gram`, and with each other. For the leading directions
    and the largest sizes, that is taken out (as in Pham's second-order exact sampling, 2001)."""
    count, (values, vectors) = len(gram), np.linalg.eigh(gram)
    least = max(values[count // 2], 1e-6 * values[-1], 1e-300)  # a soft limit, which rounding does not move
    draws = anomalies(generator.standard_normal((len(sizes), count))) @ (
        vectors / (1 + np.abs(values) / least) @ vectors.T
    )
    leading = np.argsort(-(sizes / (sizes.max() or 1)).round(7), kind="stable")[: count // 4]
    left, _, right = np.linalg.svd(draws[leading], full_matrices=False)
    draws[leading] = left @ right
    return draws * np.sqrt((count - 1) / (draws**2).sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class Gain:
    """Of one batch of sensors. It serves any rows of the members."""

    batch: Batch
    rows: np.ndarray  # Y
    shifts: np.ndarray  # D

    def apply(self, members: np.ndarray, tapers: Tapers, share: float = 1.0) -> None:
        if self.batch.taper is None:
            members += anomalies(members) @ self.rows.T @ (share * self.shifts)
            return
        for rows, near, taper in tapers(self.batch):
            members[rows] += (taper * (anomalies(members[rows]) @ self.rows[near].T)) @ (share * self.shifts[near])


class Innovations:
    """One batch's, in the eigenvectors of their covariance. The members' readings and the values are over the noise."""

    def __init__(self, batch: Batch, readings: np.ndarray, values: np.ndarray) -> None:
        self._batch, self._count, used = batch, readings.shape[1], ~np.isnan(values)
        self._rows = rows = anomalies(readings) * (used[:, None] / np.sqrt(self._count - 1))
        misses = np.where(used, values - readings.sum(axis=1) / self._count, 0)
        self._used, self._squares = int(used.sum()), float(misses @ misses)
        if batch.taper is None and len(rows) > self._count:
            basis, self._rows = np.linalg.qr(rows)
            rows, misses = self._rows, basis.T @ misses
        sizes, self._vectors = np.linalg.eigh(rows @ rows.T if batch.taper is None else batch.taper * (rows @ rows.T))
        self._sizes, self._misses = np.maximum(sizes, 0), self._vectors.T @ misses

    def finite_size_inflation(self) -> float:
        """The likeliest factor of the covariance, given that it comes from so few members (Bocquet's EnKF-N, 2011)."""
        weights, factor = self._misses**2 * self._sizes / (self._count * self._batch.regions), 1.0
        for _ in range(4):
            factor = 1 + float(weights @ (factor / (1 + factor * self._sizes)) ** 2)
        return factor

    def log_likelihoods(self, noises: np.ndarray) -> np.ndarray:
        """If the noise had so many times its variance."""
        variances = 1 + self._sizes / noises[:, None]
        squares = (self._squares - (1 - 1 / variances) @ self._misses**2) / noises
        return -(self._used * np.log(noises) + np.log(variances).sum(axis=1) + squares) / 2

    def gain(self, inflation: float) -> Gain:
        """For members whose covariance has been multiplied by this since."""
        variances, rows = 1 + inflation * self._sizes, np.sqrt(inflation) * self._rows
        shifts = (self._misses / variances / np.sqrt(self._count - 1))[:, None]
        shifts = shifts - self._vectors.T @ rows / (variances + np.sqrt(variances))[:, None]
        return Gain(self._batch, rows, self._vectors @ shifts)


def check(batches: list[Batch], readings: np.ndarray, values: np.ndarray, used: np.ndarray) -> Check:
    """Each value against the members and the other values of its batch that are used. All is over the noise."""
    rows, misses = anomalies(readings) / np.sqrt(readings.shape[1] - 1), values - readings.mean(axis=1)
    variances = np.empty(len(values))
    for batch in batches:
        own = rows[batch.sensors]
        covariance = own @ own.T * (1 if batch.taper is None else batch.taper) + np.eye(len(own))
        inside, outside = batch.sensors[kept := used[batch.sensors]], batch.sensors[~kept]
        precision, across = np.linalg.inv(covariance[np.ix_(kept, kept)]), covariance[np.ix_(~kept, kept)]
        weighted = precision @ misses[inside]
        misses[outside] -= across @ weighted
        variances[outside] = covariance.diagonal()[~kept] - (across @ precision * across).sum(axis=1)
        misses[inside], variances[inside] = weighted / precision.diagonal(), 1 / precision.diagonal()
    return Check(misses, np.sqrt(np.maximum(variances, 1)))
