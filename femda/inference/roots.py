"""Square roots of covariances."""

import numpy as np


def settled(spread: np.ndarray) -> np.ndarray:
    """The lower triangle with the same spread · spreadᵀ and no negative diagonal. Unlike the factors of an SVD, it does
    not flip with rounding, so random draws through it are the same on any number of ranks."""
    triangle = np.linalg.qr(spread.T, mode="r") if spread.size else spread.T[:0]
    return (triangle * np.where(triangle.diagonal() < 0, -1, 1)[:, None]).T


def root(covariance: np.ndarray) -> np.ndarray:
    """Cholesky's factor of a covariance that rounding may have left a little short of positive."""
    sizes = np.sqrt(np.maximum(covariance.diagonal(), 0))
    scaled = covariance / np.where(sizes > 0, sizes, np.inf) / np.where(sizes > 0, sizes, np.inf)[:, None]
    for more in (1e-10, 1e-7, 1e-4):
        try:
            return sizes[:, None] * np.linalg.cholesky(scaled + more * np.eye(len(sizes)))
        except np.linalg.LinAlgError:
            continue
    values, vectors = np.linalg.eigh(scaled)
    return sizes[:, None] * (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)
