"""The small dense algebra behind every estimator: one set of sensors, any number of frames.

The readings are y = G a + L η + ε with a = mean + spread · θ. The update η has covariance t A⁻¹ and the noise ε has
t ξ D, so L η + ε has t (K + ξD). For ξ = ∞ there is no update and the noise has t D. The prior on θ is either
standard normal or flat; a flat one gives PBDW as the paper writes it. Frames are columns here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..covariance import Covariance

# ξ is chosen among largest · 10^(step / 4); the step past these stands for ξ = ∞.
_LOWEST_STEP, _NO_UPDATE = -40, 8
_COARSE = 8
# The size of L η + ε is chosen among these multiples of a typical squared reading.
_SIZES = 10 ** np.arange(-30, 16, 1 / 12)
# Few readings often make no noise, or only noise, the likeliest. A weak prior around 3 % keeps off those edges.
_SIZE_PRIOR = 0.5 * np.abs(np.log(_SIZES / 1e-3))
_MOST_CACHED = 4 * 10**6  # numbers in the levels that are kept
_UPDATE_PENALTY = 2.0  # Akaike's, for one more parameter: where the readings cannot tell, misfit is noise


@dataclass(frozen=True)
class Prior:
    mean: np.ndarray
    spread: np.ndarray
    flat: bool


class Level:
    """The fit at one ξ, through the singular values of the whitened G · spread."""

    def __init__(self, fit: "Fit", xi: float) -> None:
        self.xi, self._covariance, self._prior, self._typical = xi, fit.covariance, fit.prior, fit.typical
        basis, dual, triangle = fit.covariance.orthonormalize(xi, fit.design)
        left, self.singular, right = np.linalg.svd(triangle)
        self.basis, self.dual = basis @ left, dual @ left
        self._all_directions = fit.prior.spread @ right.T
        self.directions = self._all_directions[:, : len(self.singular)]
        self.freedom = len(basis) - len(self.singular)

    def parts(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates along the observed background, and the rest."""
        along = self.dual.T @ columns
        return along, columns - self.basis @ along

    def split(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals' coordinates along the observed background, and the squared W-norm of the rest."""
        along, rest = self.parts(residuals)
        return along, np.einsum("ij,ij->j", rest, self._covariance.solve(self.xi, rest))

    def filters(self, scale: np.ndarray) -> np.ndarray:
        """The share of each coordinate that the background takes: all of it under a flat prior."""
        squares = self.singular[:, None] ** 2
        return np.ones((len(squares), 1)) if self._prior.flat else squares / (squares + scale)

    def coefficients(self, along: np.ndarray, scale: np.ndarray) -> np.ndarray:
        singular = self.singular[:, None]
        gains = 1 / singular if self._prior.flat else singular / (singular**2 + scale)
        return self._prior.mean[:, None] + self.directions @ (gains * along)

    def posterior_spread(self, scale: float) -> np.ndarray:
        """S with S Sᵀ the posterior covariance of the coefficients."""
        squares = np.zeros(self._all_directions.shape[1])
        squares[: len(self.singular)] = self.singular**2
        return self._all_directions * np.sqrt(scale / (squares if self._prior.flat else squares + scale))

    def scale_of(self, noise: float) -> float:
        """t, for a stated noise variance."""
        return noise if self.xi == np.inf else noise / self.xi

    def evidence(self, residuals: np.ndarray, noise: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each frame, −2 log marginal likelihood at its best scale t, that scale, and the coefficients."""
        along, rest = self.split(residuals)
        if noise is None:
            scales, inverses, constants = self._table
            costs = np.vstack([along**2, rest]).T @ inverses + constants
            best = costs.argmin(axis=1)
            cost, scale = costs[np.arange(len(best)), best], scales[best]
        else:
            scale = np.full(len(rest), self.scale_of(noise))
            variances = self.singular[:, None] ** 2 + scale
            cost = (along**2 / variances + np.log(variances)).sum(axis=0) + rest / scale + self.freedom * np.log(scale)
        cost += self._log_determinant + (_UPDATE_PENALTY if self.xi < np.inf else 0)
        return cost, scale, self.coefficients(along, scale)

    @cached_property
    def _log_determinant(self) -> float:
        return self._covariance.log_determinant(self.xi)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        scales = self._typical * _SIZES / np.exp(self._log_determinant / len(self.basis))
        variances = self.singular[:, None] ** 2 + scales
        constants = np.log(variances).sum(axis=0) + self.freedom * np.log(scales) + _SIZE_PRIOR
        return scales, 1 / np.vstack([variances, scales]), constants


class Fit:
    """The observed modes and the prior, for one set of present sensors."""

    def __init__(self, covariance: Covariance, observed: np.ndarray, prior: Prior, typical: float) -> None:
        """`observed` is G in the covariance's coordinates, and `typical` a squared reading's usual size."""
        self.covariance, self.observed, self.prior, self.typical = covariance, observed, prior, typical
        self.design = observed @ prior.spread
        self._levels: dict[float, Level] = {}

    def level(self, xi: float) -> Level:
        if xi not in self._levels:
            if len(self._levels) * self.design.size > _MOST_CACHED:
                self._levels.clear()
            self._levels[xi] = Level(self, xi)
        return self._levels[xi]

    def residuals(self, readings: np.ndarray) -> np.ndarray:
        """What the prior's mean leaves of the readings, in the covariance's coordinates."""
        return self.covariance.rotate(readings) - (self.observed @ self.prior.mean)[:, None]

    def likeliest(self, residuals: np.ndarray, noise: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ξ, t and the coefficients of each frame by marginal likelihood: a coarse sweep, then bisection."""
        frames = residuals.shape[1]
        lowest, steps, scales = np.full(frames, np.inf), np.full(frames, _NO_UPDATE), np.ones(frames)
        coefficients = np.empty((len(self.prior.mean), frames))

        def attempt(step: int, chosen: np.ndarray) -> None:
            level = self.level(self._xi(step))
            cost, scale, found = level.evidence(residuals[:, chosen], noise)
            better = cost < lowest[chosen] - 1e-6  # rounding must not decide between equals
            won = chosen[better]
            lowest[won], steps[won], scales[won], coefficients[:, won] = (
                cost[better],
                step,
                scale[better],
                found[:, better],
            )

        for step in range(_NO_UPDATE, _LOWEST_STEP - 1, -_COARSE):
            attempt(step, np.arange(frames))
        for stride in (_COARSE // 2, _COARSE // 4, _COARSE // 8):
            _around(steps.copy(), stride, attempt)
        return np.array([self._xi(step) for step in steps]), scales, coefficients

    def _xi(self, step: int) -> float:
        return np.inf if step == _NO_UPDATE else self.covariance.largest * 10 ** (step / 4)


def _around(steps: np.ndarray, stride: int, attempt: Callable[[int, np.ndarray], None]) -> None:
    for step in sorted({int(s + side) for s in set(steps.tolist()) for side in (stride, -stride)}, reverse=True):
        if _LOWEST_STEP <= step < _NO_UPDATE:
            attempt(step, np.flatnonzero(np.abs(steps - step) == stride))
