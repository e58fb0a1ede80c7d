"""The default's algebra for one shape of noise, in coordinates where that noise is white. Frames are columns.

    z = G θ + H b + ε

θ is standard normal. At a *level*, H b + ε has the covariance t Σ, with Σ = (1 − f) I + f K for a share f and one
length's K = H diag(spectrum) Hᵀ. One SVD of Σ^(-1/2) G for each level makes every size t a diagonal.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .sizes import SHARES, Updates


@dataclass(frozen=True)
class Seen:
    """Frames as every level sees them."""

    along: np.ndarray  # (levels, frames, n): coordinates along the observed modes
    rest: np.ndarray  # (levels, frames): the squared Σ⁻¹-norm of all else
    apart: np.ndarray  # (lengths, ρ, frames): the part of z that is orthogonal to G, in each K's eigenvectors
    apart_along: np.ndarray  # its share of `along`


class Levels:
    """Level 0 has no update. Arrays have the levels first."""

    def __init__(self, design: np.ndarray, update: np.ndarray, spectra: np.ndarray, m: int) -> None:
        """`design` is G, `update` is H, and `spectra` are the variances of b for each length."""
        self.m, self.n, self._rows = m, design.shape[1], len(design)
        design, update = self.padded(design), self.padded(update)
        sizes = np.maximum(spectra @ (update**2).sum(axis=0) / m, 1e-30)
        self.spectra, self._update = spectra / sizes[:, None], update
        read = update.any(axis=0)
        roots = (update[:, read] * np.sqrt(row[read]) for row in self.spectra)
        values, self.rotations = np.linalg.eigh(np.array([root @ root.T for root in roots]))
        self.shares = np.append(0.0, np.tile(SHARES, len(spectra)))
        self.length = np.append(0, np.repeat(np.arange(len(spectra)), len(SHARES)))
        self.values = np.maximum(values, 0)
        evenness = self.values.sum(axis=1) ** 2 / np.maximum(m * (self.values**2).sum(axis=1), 1e-300)
        self.updates = Updates(self.shares, sizes[self.length], 1 - evenness[self.length])
        shifted = 1 - self.shares[:, None] + self.shares[:, None] * self.values[self.length]
        self.inverse, root = 1 / shifted, shifted[..., None] ** -0.5
        self.log_determinant = np.log(shifted).sum(axis=1) + (m - len(design)) * np.log1p(-self.shares)
        left, self.singular, self.right = np.linalg.svd(
            root * (_flipped(self.rotations) @ design)[self.length], full_matrices=False
        )
        self.dual, self._modes = root * left, np.linalg.qr(design)[0]

    def padded(self, columns: np.ndarray) -> np.ndarray:
        """Rows of zeros make up for sensors that are fewer than the modes."""
        return np.pad(columns, ((0, self.n - self._rows), (0, 0))) if self._rows < self.n else columns

    def see(self, coordinates: np.ndarray, outside: np.ndarray) -> Seen:
        """`outside` is each frame's sum of squares that the coordinates leave."""
        whole = self.padded(coordinates)
        # What the modes cannot explain is split off first, so that nothing cancels when that is tiny.
        both = _flipped(self.rotations) @ np.hstack([whole, whole - self._modes @ (self._modes.T @ whole)])
        along, apart_along = np.split(_flipped(both)[self.length] @ self.dual, 2, axis=1)
        apart = both[..., whole.shape[1] :]
        squares = (self.inverse[:, None] @ (apart**2)[self.length])[:, 0]
        rest = np.maximum(squares - (apart_along**2).sum(axis=2), 0) + outside / (1 - self.shares[:, None])
        return Seen(along, rest, apart, apart_along)

    @cached_property
    def lifts(self) -> np.ndarray:
        """(lengths, k, ρ): the covariance of b with the update's readings, in K's eigenvectors."""
        return self.spectra[..., None] * (self._update.T @ self.rotations)

    def weighted_misfit(self, seen: Seen, weights: np.ndarray, left: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(levels, ρ, frames): weight · Σ⁻¹ (z − G θ̂), where `left` is weight · t / (s² + t) for each mode."""
        own = weights[levels, None] * self.inverse[levels, :, None] * seen.apart[self.length[levels]]
        along = left[levels] * seen.along[levels] - weights[levels, :, None] * seen.apart_along[levels]
        return own + self.dual[levels] @ _flipped(along)

    def mean(
        self, seen: Seen, weights: np.ndarray, taken: np.ndarray, left: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """θ and b, summed over the levels. `taken` is weight · s / (s² + t), and `left` as above."""
        active = np.flatnonzero(weights.any(axis=1))
        modes = ((taken * seen.along)[active] @ self.right[active]).sum(axis=0).T
        misfits = self.shares[active, None, None] * self.weighted_misfit(seen, weights, left, active)
        by_length = (self.length[active] == np.arange(len(self.spectra))[:, None]).astype(float)
        return modes, (self.lifts @ np.tensordot(by_length, misfits, 1)).sum(axis=0)

    def linear_form(
        self, seen: Seen, level: int, modes: np.ndarray, lifted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Functionals `modes` · θ + X b, where `lifted` is X · lifts. At this level their posterior mean is
        slope · (s / (s² + t)) along + base, for any t. Returns the slope, and the base for each frame."""
        reach, one = self.shares[level] * lifted[self.length[level]], np.array([level])
        weighted = self.weighted_misfit(seen, np.ones(seen.rest.shape), np.ones((len(self.shares), 1, 1)), one)[0]
        return modes @ self.right[level].T - reach @ (self.dual[level] * self.singular[level]), reach @ weighted

    def separated(self, level: int, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Columns along the observed modes, and their rest, whitened by Σ."""
        rotated = self.rotations[self.length[level]].T @ self.padded(coordinates)
        along, root = self.dual[level].T @ rotated, np.sqrt(self.inverse[level])[:, None]
        return along, root * rotated - self.dual[level] / root @ along

    def unrotated(self, level: int, columns: np.ndarray) -> np.ndarray:
        """From K's eigenvectors back to the coordinates."""
        return self.rotations[self.length[level], : self._rows] @ columns


def _flipped(stack: np.ndarray) -> np.ndarray:
    return stack.swapaxes(-1, -2)
