"""The slow family as the estimator sees it: observed atoms, and how alike they are."""

import copy
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..algebra.products import l2
from ..manifold.snapshots import Snapshots
from ..runtime.errors import FemdaError

_UNSEEN = 1e-8  # of the best seen atom's readings
_NEAR = 0.3  # the relative difference up to which an atom is a small shift of another


@dataclass(frozen=True)
class Jump:
    """One chosen atom. `intervals` spans the parameters of the `candidates`: the atoms that fit about as well."""

    index: int
    amplitude: float
    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    candidates: tuple[int, ...]


class Atoms:
    """Only the constructor touches the mesh."""

    def __init__(self, slow: Snapshots, observed: np.ndarray, variances: np.ndarray) -> None:
        self.slow = slow
        gram = slow.internal.gram(l2(slow.space))
        lengths = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
        self._adopt(observed, np.abs(gram) / lengths / lengths[:, None], variances)

    def _adopt(self, observed: np.ndarray, likeness: np.ndarray, variances: np.ndarray) -> None:
        self.observed, self.likeness = np.ascontiguousarray(observed), likeness
        weighted = self.observed / np.sqrt(variances)[:, None]
        self.sizes, self.peaks = np.linalg.norm(weighted, axis=0), np.abs(weighted).max(axis=0)
        self.visible = self.sizes > _UNSEEN * self.sizes.max()
        if not self.visible.any():
            raise FemdaError("The sensors read nothing of any atom. Place some where the jumps are.")
        self._units = (weighted / np.where(self.visible, self.sizes, np.inf)).T.copy()
        self._shifts: dict[int, tuple[list[int], np.ndarray]] = {}

    def with_spikes(self, variances: np.ndarray) -> "Atoms":
        """These, then for each sensor an atom that it alone reads."""
        spiked, alone = copy.copy(self), np.eye(len(variances))
        spikes = self.peaks.max() * np.sqrt(variances) * alone
        spiked._adopt(np.hstack([self.observed, spikes]), scipy.linalg.block_diag(self.likeness, alone), variances)
        return spiked

    def shifts(self, atom: int) -> tuple[list[int], np.ndarray]:
        """The nearest atom to either side that reads differently, and the factor that gives it this one's size."""
        if atom not in self._shifts:
            cosines = self._units @ self._units[atom]
            gaps = 2 - 2 * np.abs(cosines)
            remaining = (gaps > 1e-12) & (gaps < _NEAR**2)
            near: list[int] = []
            while remaining.any() and len(near) < 2:
                near.append(int(np.where(remaining, gaps.round(12), np.inf).argmin()))
                remaining &= 2 - 2 * np.abs(self._units @ self._units[near[-1]]) > gaps + 1e-12  # not behind that one
            self._shifts[atom] = near, np.sign(cosines[near]) * self.sizes[atom] / self.sizes[near]
        return self._shifts[atom]

    def middle(self, candidates: np.ndarray, weights: np.ndarray) -> int:
        """The candidate that is most like all the others."""
        closeness = self.likeness[np.ix_(candidates, candidates)] @ weights
        return int(candidates[np.argmax(closeness >= closeness.max() * (1 - 1e-10))])

    def jump(self, atom: int, amplitude: float, candidates: np.ndarray) -> Jump:
        table = self.slow.parameters
        return Jump(
            atom,
            float(amplitude),
            {name: float(values[atom]) for name, values in table.items()},
            {
                name: (float(values[candidates].min()), float(values[candidates].max()))
                for name, values in table.items()
            },
            tuple(candidates.tolist()),
        )
