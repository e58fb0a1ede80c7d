"""The single Gaussian's average and the local backgrounds', each with its chance."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .averaging import Average
from .local_terms import LocalTerm
from .roots import root


@dataclass
class Blend(Average):
    local: LocalTerm
    chance: np.ndarray  # of the local backgrounds, for each frame

    @cached_property
    def _plain(self) -> Average:
        return Average(self.terms, self.log_evidence, unread=self.unread)

    @cached_property
    def _gap(self) -> np.ndarray:
        return np.pad(self.local.mean, ((0, len(self._plain.mean) - len(self.local.mean)), (0, 0))) - self._plain.mean

    @cached_property
    def mean(self) -> np.ndarray:
        return self._plain.mean + self.chance * self._gap

    def variance(self, modes: np.ndarray, update: np.ndarray) -> np.ndarray:
        chance, n = self.chance[:, None], modes.shape[1]
        own = np.array([(modes @ self.local.covariance(k) * modes).sum(axis=1) for k in range(len(chance))])
        gaps = (modes @ self._gap[:n] + update @ self._gap[n:]).T
        return (1 - chance) * (self._plain.variance(modes, update) + chance * gaps**2) + chance * np.maximum(own, 0)

    def covariance(self, modes_only: bool = False) -> np.ndarray:
        (chance,), gap, plain, n = (
            self.chance,
            self._gap[:, 0],
            self._plain.covariance(modes_only),
            len(self.local.mean),
        )
        covariance = (1 - chance) * (plain + chance * np.outer(gap, gap[: plain.shape[1]]))
        covariance[:n, :n] += chance * self.local.covariance(0)
        return covariance

    def noise(self) -> np.ndarray:
        noise = (1 - self.chance) * self._plain.noise()
        noise[0] += self.chance * self.local.noise
        return noise

    def update_below(self, variance: float) -> np.ndarray:
        return self.chance + (1 - self.chance) * self._plain.update_below(variance)

    def draws(self, normal: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Of θ for one frame, from columns of standard normal numbers, and one uniform number for each."""
        (used, within), n = self.local.within(0), len(normal)
        chances = np.cumsum([1 - self.chance[0], *(self.chance[0] * self.local.shares[used, 0])])
        means, covariances = (
            [self._plain.mean[:n, 0], *self.local.centres[used, 0]],
            [self._plain.covariance(True)[:n], *within],
        )
        picks, drawn = np.searchsorted(chances, uniform * chances[-1]), np.empty(normal.shape)
        for pick in np.unique(picks):
            drawn[:, picks == pick] = means[pick][:, None] + root(covariances[pick]) @ normal[:, picks == pick]
        return drawn

    def parameters(self, table: Mapping[str, np.ndarray], standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their means and variances under the local backgrounds, (frames, parameters). Around each centre they are
        regressed on θ, of which `standard` has each snapshot's."""
        found = self.local.locals.found
        values, count = np.column_stack(list(table.values()))[found.members], found.members.shape[1]
        middles, whiten = values.mean(axis=1), np.linalg.inv(found.spreads)
        arms, targets = (
            (standard[found.members] - found.means[:, None]) @ whiten.swapaxes(1, 2),
            values - middles[:, None],
        )
        weights = arms.swapaxes(1, 2) / (count - 1)  # their covariance is about the unit matrix
        slopes, hats = (weights @ targets).swapaxes(1, 2) @ whiten, arms @ weights
        misses = (targets - hats @ targets) / np.maximum(1 - np.einsum("cii->ci", hats) - 1 / count, 1 / count)[
            ..., None
        ]
        means, variances = np.empty((2, len(self.chance), len(table)))
        for k in range(len(self.chance)):
            used, within = self.local.within(k)
            own = middles[used] + np.einsum("cpn,cn->cp", slopes[used], self.local.centres[used, k] - found.means[used])
            shares, spread = (
                self.local.shares[used, k],
                (slopes[used] @ within * slopes[used]).sum(axis=2) + (misses[used] ** 2).mean(axis=1),
            )
            means[k] = shares @ own / shares.sum()
            variances[k] = shares @ (spread + (own - means[k]) ** 2)
        return means, variances
