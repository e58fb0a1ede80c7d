"""A smooth map from parameters to coefficients that, unlike a polynomial of one degree, can bend more along some
parameters than along others: a Gaussian process with a length for each."""

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

MOST_POINTS, _TUNED = 1024, 200
_NUGGET = 1e-9
_STEPS = (2.0, 2**0.5)  # on a grid, so that rounding does not move the lengths


class KernelFit:
    """`misses` are those of each point when it is left out."""

    def __init__(self, points: np.ndarray, known: np.ndarray) -> None:
        self._points, self._mean = points, known.mean(axis=0)
        arms, some = known - self._mean, np.random.default_rng(0).permutation(len(points))[:_TUNED]
        self._lengths = _lengths(points[some], arms[some])
        self._weights, self.misses = _fitted(points / self._lengths, arms)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._mean + _kernel(points / self._lengths, self._points / self._lengths) @ self._weights


def _kernel(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.exp(-cdist(one, other, "sqeuclidean") / 2)


def _fitted(points: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    inverse = scipy.linalg.inv(_kernel(points, points) + _NUGGET * np.eye(len(points)))
    weights = inverse @ known
    return weights, weights / inverse.diagonal()[:, None]


def _lengths(points: np.ndarray, known: np.ndarray) -> np.ndarray:
    lengths = np.ones(points.shape[1])
    least = np.sum(_fitted(points, known)[1] ** 2)
    moves = np.vstack([np.ones(len(lengths)), np.eye(len(lengths))])
    for step in _STEPS:
        for _ in range(6):
            before = least
            for move in (sign * row for row in moves for sign in (1, -1)):
                if (error := np.sum(_fitted(points / (lengths * step**move), known)[1] ** 2)) < 0.97 * least:
                    lengths, least = lengths * step**move, error
            if least == before:
                break
    return lengths
