"""The nonlinear functions that a model file can name. Each takes and gives arrays of (points, *shape, columns)."""

import itertools
from collections.abc import Callable

import numpy as np

from ..runtime.errors import FemdaError

Step = Callable[[np.ndarray], np.ndarray]


def magnitude(values: np.ndarray) -> np.ndarray:
    return np.sqrt(sum(values[(slice(None), *index)] ** 2 for index in np.ndindex(values.shape[1:-1])))


def _symmetric(tensors: np.ndarray) -> np.ndarray:
    return (tensors + tensors.swapaxes(1, 2)) / 2


def von_mises(tensors: np.ndarray) -> np.ndarray:
    """A 2 × 2 stress is a plane stress."""
    squares = sum(tensors[:, i, i] ** 2 for i in range(tensors.shape[1]))
    for i, j in itertools.combinations(range(tensors.shape[1]), 2):
        squares += 0.75 * (tensors[:, i, j] + tensors[:, j, i]) ** 2 - tensors[:, i, i] * tensors[:, j, j]
    return np.sqrt(np.maximum(squares, 0))


def in_space(tensors: np.ndarray, poisson: float) -> np.ndarray:
    """From 2 × 2 to 3 × 3, with σ_zz = ν (σ_xx + σ_yy). That is plane strain, and for ν = 0 plane stress."""
    whole = np.pad(tensors, ((0, 0), (0, 1), (0, 1), (0, 0)))
    whole[:, 2, 2] = poisson * (tensors[:, 0, 0] + tensors[:, 1, 1])
    return whole


def principal(tensors: np.ndarray) -> np.ndarray:
    """The eigenvalues of the symmetric part, falling. Closed forms are many times faster than LAPACK here."""
    size = tensors.shape[1]
    mean = np.trace(tensors, axis1=1, axis2=2) / size
    rest = _symmetric(tensors) - mean[:, None, None] * np.eye(size)[..., None]
    radius = magnitude(rest) * np.sqrt((size - 1) / size)
    if size < 3:
        return np.stack([mean + radius, mean - radius][:size], axis=1)
    rest /= np.where(radius > 0, radius, 1)[:, None, None]
    determinant = (rest[:, 0] * np.cross(rest[:, 1], rest[:, 2], axis=1)).sum(axis=1)
    angle = np.arccos(np.clip(4 * determinant, -1, 1)) / 3
    return np.stack([mean + radius * np.cos(angle - 2 * np.pi * i / 3) for i in range(3)], axis=1)


PLANES = ("plane_stress", "plane_strain")
FUNCTIONS = ("magnitude", "von_mises", "principal", "principal_1", "principal_2", "principal_3", *PLANES)


def step(function: str, shape: tuple[int, ...]) -> tuple[Step, tuple[int, ...]]:
    """One of `FUNCTIONS` but the `PLANES`, for a field of this shape; and the shape that it gives."""
    if function == "magnitude":
        return magnitude, ()
    which = int(function[-1]) if function[-1].isdigit() else 0
    if len(shape) != 2 or shape[0] != shape[1] or not which <= shape[0] <= 3:
        sizes = "3 × 3" if which == 3 else "2 × 2 or 3 × 3"
        raise FemdaError(f"{function}() takes a {sizes} tensor, such as a stress. This field has the shape {shape}.")
    if function == "von_mises":
        return von_mises, ()
    return (lambda tensors: principal(tensors)[:, which - 1], ()) if which else (principal, shape[:1])
