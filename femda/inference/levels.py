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
        roots = (update if read.all() else update[:, read]) * np.sqrt(self.spectra[:, None, read])
        values, self.rotations = np.linalg.eigh(roots @ _flipped(roots))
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
        # Each length's side by side, so that one product serves all its levels.
        self._duals = (
            self.dual[1:].reshape(len(spectra), -1, *self.dual.shape[1:]).swapaxes(1, 2).reshape(*self.values.shape, -1)
        )
        self._within = (self._modes.T @ self.rotations)[self.length] @ self.dual

    def padded(self, columns: np.ndarray) -> np.ndarray:
        """Rows of zeros make up for sensors that are fewer than the modes."""
        return np.pad(columns, ((0, self.n - self._rows), (0, 0))) if self._rows < self.n else columns

    def see(self, coordinates: np.ndarray, outside: np.ndarray) -> Seen:
        """`outside` is each frame's sum of squares that the coordinates leave."""
        whole, (lengths, rows) = self.padded(coordinates), self.values.shape
        # What the modes cannot explain is split off first, so that nothing cancels when that is tiny.
        within = self._modes.T @ whole
        apart = _flipped(self.rotations) @ (whole - self._modes @ within)
        apart_along, squares = np.empty((len(self.shares), whole.shape[1], self.n)), apart**2
        apart_along[0] = apart[0].T @ self.dual[0]
        by_length = (_flipped(apart) @ self._duals).reshape(lengths, -1, len(SHARES), self.n)
        apart_along[1:].reshape(lengths, len(SHARES), -1, self.n)[:] = by_length.swapaxes(1, 2)
        along = apart_along + within.T @ self._within
        shrunk = self.inverse[1:].reshape(lengths, -1, rows) @ squares
        squares = np.vstack([squares[0].sum(axis=0), shrunk.reshape(-1, whole.shape[1])])
        rest = np.maximum(squares - np.einsum("lfn,lfn->lf", apart_along, apart_along), 0) + outside / (
            1 - self.shares[:, None]
        )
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
        # As `weighted_misfit`, but the levels of each length are summed before they have an axis of size ρ.
        (lengths, rows), shares = self.values.shape, self.shares[:, None] * weights
        along = self.shares[:, None, None] * left * seen.along - shares[..., None] * seen.apart_along
        along = (
            along[1:].reshape(lengths, len(SHARES), -1, self.n).swapaxes(2, 3).reshape(lengths, -1, seen.apart.shape[2])
        )
        scales = _flipped(self.inverse[1:].reshape(lengths, -1, rows)) @ shares[1:].reshape(lengths, len(SHARES), -1)
        update = (self.lifts @ (scales * seen.apart + self._duals @ along)).sum(axis=0)
        return modes, update

    def leverages(self, inverses: np.ndarray) -> np.ndarray:
        """At each node, the mean share that a reading has in its own fit. `inverses` are 1 / (s² + t)."""
        noise = 1 - self.shares[:, None]
        modes = (inverses @ ((self.dual**2).sum(axis=1) * self.singular**2)[..., None])[..., 0]
        return ((1 - noise * self.inverse).sum(axis=1)[:, None] + noise * modes) / self.m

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
