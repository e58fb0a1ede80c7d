"""The smooth model error: Φ b, a Matérn field on the smoothest functions Φ of a product."""

import numpy as np

from .. import hyperprior

_DECAY = 3  # with it, samples have a gradient in up to three dimensions
_COVERED = 0.02  # sensors that leave less of the longest length's variance unseen are near everything
_BROAD = 24  # functions that hold all but a trace of the longest length's variance


def spectra(eigenvalues: np.ndarray, count: int) -> np.ndarray:
    """(lengths, count): variances ∝ (1 + ℓ²λ)⁻³ that sum to 1, from the domain's length to the basis's shortest."""
    variances = np.zeros((hyperprior.ERROR_LENGTHS, count))
    if len(eigenvalues):
        roughness = eigenvalues - eigenvalues[0]
        shortest = max(roughness[len(roughness) // 2], 1e-9 * eigenvalues[0])
        longest = max(roughness[min(2, len(roughness) - 1)], shortest / count**2)
        knees = np.geomspace(longest, shortest, len(variances))
        variances[:, : len(roughness)] = (1 + roughness / knees[:, None]) ** -_DECAY
        variances /= variances.sum(axis=1, keepdims=True)
    return variances


def remote(columns: np.ndarray, spectrum: np.ndarray, components: int) -> np.ndarray:
    """Independent errors of b, as columns, in the regions that no sensor is near.

    The readings tell the model error's size only where they are taken. Elsewhere it keeps its prior size. `columns` are
    the sensors' readings of Φ over the signal, and `spectrum` is that of the longest length.
    """
    found = []
    for own in np.split(np.arange(len(spectrum)), components):
        broad = own[:_BROAD][spectrum[own[:_BROAD]] > 0]
        sizes = np.sqrt(spectrum[broad])
        seen = columns[:, broad] * sizes
        if not seen.any():  # the PDE ties a component that nothing reads to the others, and so its error
            continue
        values, vectors = np.linalg.eigh(seen.T @ seen / hyperprior.USUAL)
        unseen = vectors / np.sqrt(1 + np.maximum(values, 0)) @ vectors.T
        if (share := np.sum((sizes[:, None] * unseen) ** 2) / np.sum(sizes**2) - _COVERED) > 0:
            found.append(np.zeros((len(spectrum), len(broad))))
            found[-1][broad] = share * np.sqrt(hyperprior.REMOTE) * sizes[:, None] * unseen
    return np.hstack([np.empty((len(spectrum), 0)), *found])
