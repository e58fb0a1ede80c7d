"""Priors on the modes' coefficients, a = mean + spread · θ, and on the smooth update's."""

from dataclasses import dataclass

import numpy as np

_LENGTHS = 4
_DECAY = 3  # with it, samples have a gradient in up to three dimensions


@dataclass(frozen=True)
class Prior:
    mean: np.ndarray
    spread: np.ndarray


def gaussian_prior(coefficients: np.ndarray) -> Prior:
    """The snapshots' mean and covariance. A term that fades as they grow many keeps it regular when they are few."""
    count, mean = len(coefficients), coefficients.mean(axis=0)
    floor = np.diag(np.sqrt(np.mean(coefficients**2, axis=0)) / count)
    stacked = np.vstack([(coefficients - mean) / np.sqrt(max(count - 1, 1)), floor])
    return Prior(mean, np.linalg.qr(stacked, mode="r").T)


def update_spectra(eigenvalues: np.ndarray, count: int) -> np.ndarray:
    """(lengths, count): variances ∝ (1 + ℓ²λ)⁻³ that sum to 1, from the domain's length to the basis's shortest."""
    spectra = np.zeros((_LENGTHS, count))
    if len(eigenvalues):
        roughness = eigenvalues - eigenvalues[0]
        shortest = max(roughness[len(roughness) // 2], 1e-9 * eigenvalues[0])
        longest = max(roughness[min(2, len(roughness) - 1)], shortest / count**2)
        knees = np.geomspace(longest, shortest, _LENGTHS)
        spectra[:, : len(roughness)] = (1 + roughness / knees[:, None]) ** -_DECAY
        spectra /= spectra.sum(axis=1, keepdims=True)
    return spectra
