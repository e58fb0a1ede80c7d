"""PBDW's algebra for a fixed ξ, as the paper writes it: one set of sensors, any number of frames as columns.

The readings are y = G a + L η + ε, with a flat prior on a = spread · θ. The update η has covariance t A⁻¹ and the noise
ε has t ξ D, so L η + ε has t (K + ξD). For ξ = ∞ there is no update, and the noise has t D.
"""

import numpy as np

from .covariance import Covariance


class RegularizedFit:
    """Through the singular values of the whitened G · spread."""

    def __init__(self, covariance: Covariance, xi: float, observed: np.ndarray, spread: np.ndarray) -> None:
        """`observed` is G in the covariance's coordinates."""
        self.covariance, self.xi, self.observed = covariance, xi, observed
        basis, dual, triangle = covariance.orthonormalize(xi, observed @ spread)
        left, self.singular, right = np.linalg.svd(triangle, full_matrices=False)
        self.basis, self.dual = basis @ left, dual @ left
        self._directions = spread @ right.T
        self.freedom = len(basis) - len(self.singular)

    def coefficients(self, columns: np.ndarray) -> np.ndarray:
        return self._directions @ (self.dual.T @ columns / self.singular[:, None])

    def rest(self, columns: np.ndarray) -> np.ndarray:
        """The squared norm, in (K + ξD)⁻¹, of what the modes cannot explain."""
        rest = columns - self.basis @ (self.dual.T @ columns)
        return np.einsum("ij,ij->j", rest, self.covariance.solve(self.xi, rest))

    def posterior_spread(self, scale: float) -> np.ndarray:
        """S with S Sᵀ the posterior covariance of the coefficients, for t = `scale`."""
        return self._directions * np.sqrt(scale) / self.singular

    def scale_of(self, noise: float) -> float:
        """t, for a stated noise variance."""
        return noise if self.xi == np.inf else noise / self.xi
