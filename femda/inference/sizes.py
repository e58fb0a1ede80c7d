"""The sizes that the default averages over, and how likely each is before and after the readings.

A node gives the misfit the covariance g t ((1 − f) I + f K): noise and update in the shares 1 − f and f. The factor g
also widens the modes' prior. It has an inverse gamma distribution, so the readings have a Student's t, and the prior
gives way to those that lie far outside it. Variances are relative to the square of the typical signal.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

_ODDS = np.array([3, 2, 1, 0, -1, -2, -3, -4, -5, -6.5, -8, -10]) * np.log(10)  # log of noise over update
SHARES = 1 / (1 + np.exp(_ODDS))  # f
_TOTALS = np.r_[-30:-12:3, -12:-8, -8:1:0.5, 1, 2] * np.log(10)  # log t
_TOTAL_WIDTHS, _ODDS_WIDTHS = np.log(np.gradient(_TOTALS)), -np.gradient(_ODDS)
_WIDENINGS = np.log([0.5, 1, 2, 4, 10, 30, 100, 1e3, 1e4, 1e6])  # log g, where the noise is stated
_WIDENING = ((20.0, 0.99), (1.5, 0.01))  # g's distribution has two parts: their degrees of freedom, and chances
USUAL, _LARGE = 0.02**2, 0.1**2
_DROWNED = 10.0
_NO_UPDATE = 0.5  # the chance that the modes and the noise are all there is
_UNDERSTATED = 0.01  # the chance that the noise is larger than stated


@dataclass(frozen=True)
class Updates:
    """What the prior has to know of each level. Level 0 has none; the others run through `SHARES` for each length."""

    shares: np.ndarray  # f
    seen: np.ndarray  # the update's variance at the sensors, over that in the domain
    distinct: np.ndarray  # from 0, where the sensors read the update as they read white noise, to 1


@dataclass(frozen=True)
class Nodes:
    """Arrays of (levels, nodes). The first `found` columns take the noise from the readings; the others as stated."""

    totals: np.ndarray  # t
    noise: np.ndarray  # t (1 − f)
    update: np.ndarray  # the update's variance, over the domain
    log_prior: np.ndarray
    found: int
    stated: float | None

    @classmethod
    def of(cls, updates: Updates, truncation: float, stated: float | None, as_stated: bool) -> "Nodes":
        """`truncation` is the variance that POD left out. Without `as_stated`, the noise is above `stated`."""
        shares = updates.shares[:, None]
        totals, widths = np.tile(np.exp(_TOTALS), (len(shares), 1)), _TOTAL_WIDTHS
        # Sensors that are more exact than the modes also read what POD left out, which scatters like noise.
        doubt = _UNDERSTATED + min(rough := truncation / _DROWNED / stated, rough**0.5) if stated else 1
        log_prior = widths + log_density(totals * (1 - shares)) + np.log(doubt)
        if stated and as_stated:
            totals = np.hstack([totals, stated / (1 - shares) / np.exp(_WIDENINGS)])
            chances = np.sum([_widening_chances(*kind) for kind in _WIDENING], axis=0)
            log_prior = np.hstack([log_prior, np.tile(np.log(chances), (len(shares), 1))])
        noise, update = totals * (1 - shares), totals * shares / updates.seen[:, None]
        lengths = (len(shares) - 1) // len(SHARES)
        # Where the readings cannot tell an update from noise, misfit counts as noise.
        cells = np.tile(_ODDS_WIDTHS, lengths) * np.maximum(updates.distinct[1:], 0.1) ** 2
        log_prior[0] += np.log(_NO_UPDATE)
        log_prior[1:] += np.log((1 - _NO_UPDATE) / lengths * cells[:, None]) + log_density(update[1:])
        # What POD left out is there, so the update should be as large, unless it drowns in the noise.
        log_prior += np.log(np.minimum((update + noise / _DROWNED) / truncation, 1))
        return cls(totals, noise, update, log_prior, len(_TOTALS), stated)

    def __getitem__(self, columns: np.ndarray) -> "Nodes":
        arrays = (array[:, columns] for array in (self.totals, self.noise, self.update, self.log_prior))
        totals, noise, update, log_prior = arrays
        return Nodes(totals, noise, update, log_prior, int(np.count_nonzero(columns < self.found)), self.stated)

    def without_update(self) -> "Nodes":
        """Level 0 alone, taken as certain."""
        log_prior = self.log_prior[:1] - np.log(_NO_UPDATE)
        return replace(self, totals=self.totals[:1], noise=self.noise[:1], update=self.update[:1], log_prior=log_prior)

    def score(self, squares: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
        """From the squared Mahalanobis distances at g = 1, (levels, frames, nodes): the log of prior times
        likelihood, but for the determinant at g = 1; and g's posterior mean."""
        scores, widening = np.empty(squares.shape), np.empty(squares.shape)
        found, rest = np.s_[..., : self.found], np.s_[..., self.found :]
        (usual, usual_g), (far, far_g) = (_student(squares[found], m, *kind) for kind in _WIDENING)
        odds = np.exp(np.clip(usual - far, -50, 50))  # NumPy's logaddexp is several times slower
        scores[found] = np.maximum(far + np.log(1 + odds), usual)
        widening[found] = usual_g + (far_g - usual_g) / (1 + odds)
        if self.stated:
            shortfall = self.stated / (widening[found] * self.noise[:, None][found])
            scores[found] -= (m + 2) * np.log(np.maximum(shortfall, 1))
            widening[rest] = exact = self.stated / self.noise[:, None][rest]
            scores[rest] = -(squares[rest] / exact + m * np.log(exact)) / 2
        return scores + self.log_prior[:, None], widening


def _student(squares: np.ndarray, m: int, freedom: float, chance: float) -> tuple[np.ndarray, np.ndarray]:
    constant = math.lgamma((freedom + m) / 2) - math.lgamma(freedom / 2) - m / 2 * math.log(freedom / 2)
    score = constant + math.log(chance) - (freedom + m) / 2 * np.log(1 + squares / freedom)
    return score, (freedom + squares) / max(freedom + m - 2, 1)


def _widening_chances(freedom: float, chance: float) -> np.ndarray:
    chances = np.gradient(_WIDENINGS) * np.exp(-freedom / 2 * (_WIDENINGS + np.exp(-_WIDENINGS)))
    return chance * chances / chances.sum()


def log_density(variances: np.ndarray) -> np.ndarray:
    """Of a variance's logarithm: wide around a deviation of 2 %, and falling faster past 10 %."""
    logs = np.log(variances)
    return -np.abs(logs - np.log(USUAL)) / 4 - 1.25 * np.maximum(logs - np.log(_LARGE), 0) - np.log(6.5)
