"""PBDW's algebra for a fixed ξ, as the paper writes it: one set of sensors, any number of frames as columns.

The readings are y = G a + L η + ε, with a flat prior on a = spread · θ. The update η has covariance t A⁻¹ and the noise
ε has t ξ D, so L η + ε has t (K + ξD). For ξ = ∞ there is no update, and the noise has t D.
"""

from typing import Protocol

import numpy as np


class Covariance(Protocol):
    """W = (K + ξD)⁻¹ for any ξ, and W = D⁻¹ for ξ = ∞, acting on columns in the coordinates that `rotate` gives."""

    def rotate(self, readings: np.ndarray) -> np.ndarray: ...

    def rotate_back(self, weighted: np.ndarray) -> np.ndarray:
        """The transpose of `rotate`: it takes results of `solve` to the sensors."""

    def solve(self, xi: float, columns: np.ndarray) -> np.ndarray: ...

    def diagonal(self, xi: float) -> np.ndarray:
        """Of W, for the sensors themselves."""

    def dependent(self) -> np.ndarray:
        """The sensors that take part in a combination whose representer vanishes."""

    def orthonormalize(self, xi: float, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """U, WU and T, with columns = UT and UᵀWU = I."""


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
