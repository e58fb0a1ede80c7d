"""The posterior of the field's coefficients x = (a, b). Every band, sample, peak and leave-one-out asks it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.special

from .roots import root
from .terms.modes import Prior

_INFORMED = 0.99  # the largest share of its prior variance that a direction keeps, if the readings say anything of it


@dataclass(frozen=True)
class Mixture:
    """The posterior of a, as a weighted sum of Gaussians."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    priors: np.ndarray  # for each, the number of the local prior that it comes from; −1 for the single Gaussian

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        arms = self.means - (mean := self.weights @ self.means / self.weights.sum())
        return mean, np.tensordot(self.weights, self.covariances, 1) + arms.T * self.weights @ arms

    def draws(self, normal: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """From columns of standard normal numbers, and one uniform number for each."""
        chances = np.cumsum(self.weights)
        picks, drawn = np.searchsorted(chances, uniform * chances[-1]), np.empty(normal.shape)
        for pick in np.unique(picks):
            own = picks == pick
            drawn[:, own] = self.means[pick, :, None] + root(self.covariances[pick]) @ normal[:, own]
        return drawn


@dataclass(frozen=True)
class Frame:
    """One frame's posterior. It is averaged over the hyperparameters by its moments. Under local priors, a follows the
    `mixture`, and all else follows a linearly."""

    mean: np.ndarray
    covariance: np.ndarray
    prior: Prior  # of a, as far as it has been inflated
    mixture: Mixture | None = None

    def likelihood(self) -> tuple[np.ndarray, np.ndarray]:
        """T and c such that the readings' −2 log likelihood is |T a − c|²: the posterior over the single Gaussian."""
        n, prior, mixture = len(self.prior.mean), self.prior, self.mixture
        mean, covariance = self.mean[:n], self.covariance[:n, :n]
        if mixture and mixture.priors[0] < 0:
            mean, covariance = mixture.means[0], mixture.covariances[0]
        whiten = np.linalg.inv(prior.spread)
        variances, directions = np.linalg.eigh(whiten @ covariance @ whiten.T)
        variances = np.maximum(variances, 1e-16)
        sizes = np.sqrt(np.maximum(1 / variances - 1, 0)) * (variances < _INFORMED)
        target = directions.T @ whiten @ (mean - prior.mean) / variances / np.where(sizes > 0, sizes, np.inf)
        triangle = (directions * sizes).T @ whiten
        return triangle, target + triangle @ prior.mean

    def chance_above(self, rows: np.ndarray, variances: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """That the errors of rows · x exceed the limits. Their `variances` may hold further, Gaussian errors."""
        if self.mixture is None:
            return chance_above(0.0, np.sqrt(variances), limits)
        n, mixture = len(self.prior.mean), self.mixture
        factor = root(self.covariance[:n, :n])
        explained = np.linalg.solve(factor, (rows @ self.covariance[:, :n]).T)
        slopes, rest = np.linalg.solve(factor.T, explained).T, variances - (explained**2).sum(axis=0)
        each = (slopes @ mixture.covariances * slopes).sum(axis=2) + np.maximum(rest, 0)
        means = (mixture.means - self.mean[:n]) @ slopes.T
        return mixture.weights @ chance_above(means, np.sqrt(np.maximum(each, 0)), limits)


class Posterior(Protocol):
    """Of some frames. Arrays have a row for each."""

    def variance(self, modes: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Of the functionals modes · a + error · b."""

    def frame(self, k: int) -> Frame: ...

    def modes(self, k: int) -> Frame:
        """Of a alone, which is much quicker."""

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each reading less the prediction from all others, and that miss's deviation."""


class Linearised(Posterior, Protocol):
    """Of one frame by itself. Columns have a row for each reading that it has."""

    def response(self, changes: np.ndarray) -> np.ndarray:
        """(columns, x): what these changes in the readings do to the mean."""

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """Columns whose plain products are those of these under the readings' precision."""


@dataclass(frozen=True)
class Unobserved:
    """The `Posterior` of frames without readings."""

    prior: Prior
    functions: int
    frames: int

    def variance(self, modes: np.ndarray, error: np.ndarray) -> np.ndarray:
        return np.tile(((modes @ self.prior.spread) ** 2).sum(axis=1), (self.frames, 1))

    def frame(self, k: int) -> Frame:
        own = self.modes(k)
        return Frame(np.pad(own.mean, (0, self.functions)), np.pad(own.covariance, (0, self.functions)), self.prior)

    def modes(self, k: int) -> Frame:
        return Frame(self.prior.mean, self.prior.spread @ self.prior.spread.T, self.prior)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        return np.empty((self.frames, 0)), np.empty((self.frames, 0))


@dataclass(frozen=True)
class Certain(Unobserved):
    """The `Posterior` of frames whose states were solved for, given those states. Their spread comes on top of it."""

    checks: np.ndarray  # (2, frames, sensors)

    def variance(self, modes: np.ndarray, error: np.ndarray) -> np.ndarray:
        return np.zeros((self.frames, len(modes)))

    def modes(self, k: int) -> Frame:
        return Frame(self.prior.mean, np.zeros(self.prior.spread.shape), self.prior)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        return self.checks[0], self.checks[1]


def chance_above(values: np.ndarray | float, deviations: np.ndarray | float, limit: np.ndarray | float) -> np.ndarray:
    return scipy.special.ndtr(np.clip(np.subtract(values, limit) / np.maximum(deviations, 1e-150), -40, 40))


def chance_of_magnitude_above(values: np.ndarray, variances: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """For complex values with circular errors: Rice's distribution, which far from zero is the normal one."""
    sizes, limits = (own / np.sqrt(np.maximum(variances, 1e-300) / 2) for own in (np.abs(values), np.maximum(limit, 0)))
    near = 1 - scipy.special.chndtr(np.minimum(limits, 1e3) ** 2, 2, np.minimum(sizes, 100) ** 2)
    return np.where(sizes < 100, near, chance_above(sizes, 1.0, limits))
