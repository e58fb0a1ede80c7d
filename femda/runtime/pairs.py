"""Complex arrays as real ones, in which each number's two parts lie side by side along the last axis."""

import numpy as np


def as_pairs(values: np.ndarray) -> np.ndarray:
    """A number is missing as a whole, if either part is."""
    return np.ascontiguousarray(np.where(np.isnan(values), complex(np.nan, np.nan), values), complex).view(float)


def as_complex(pairs: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(pairs, float).view(complex)


def pair_sums(pairs: np.ndarray) -> np.ndarray:
    return pairs[..., ::2] + pairs[..., 1::2]


def real_form(matrix: np.ndarray) -> np.ndarray:
    """The real matrix that does to pairs what this one does to complex numbers."""
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0.0, -1.0], [1.0, 0.0]])
