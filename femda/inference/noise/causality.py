"""Whether spectral lines have the other sign of time. Under exp(+iωt), the phase of a response falls with frequency."""

import numpy as np

_COHERENT = 0.9  # the cosine between two neighbouring lines, from which their phases can be compared
_SURE = 5.0  # standard errors
_FEWEST = 12  # pairs of lines


def is_anticausal(frequencies: np.ndarray, readings: np.ndarray) -> bool:
    """For complex rows. Lines that each have a phase of their own, as from separate records, say nothing."""
    order = np.argsort(frequencies, kind="stable")
    rows = np.nan_to_num(readings[order])
    products, sizes = np.sum(rows[:-1].conj() * rows[1:], axis=1), np.linalg.norm(rows, axis=1)
    used = (np.abs(products) > _COHERENT * sizes[:-1] * sizes[1:]) & (np.diff(frequencies[order]) > 0)
    rises = np.sign(products[used].imag) * (np.abs(np.angle(products[used])) > 1e-6)
    if len(rises) < _FEWEST:
        return False
    # By sign and by energy: noise turns the phase either way, but little at a resonance.
    energies = products[used].imag
    is_often = rises.sum() > _SURE * np.sqrt(len(rises))
    return bool(energies.sum() > 0.5 * np.abs(energies).sum() and (is_often or np.mean(products[used].real > 0) > 0.8))
