"""How sensors were placed, as data, so that they can be placed again in a mesh of another shape.

A recipe is a row: the kind, the weight of each component, the place, the sizes, and the axes.
A form's has its number instead.
"""

from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra import spaces

UNKNOWN, POINT, BOX, GATE, GAUSSIAN, FORM = range(6)  # a gate is a box whose centre must lie in the mesh


def blank(space: fem.FunctionSpace, count: int) -> np.ndarray:
    gdim = space.mesh.geometry.dim
    return np.zeros((count, 1 + spaces.value_size(space) + 2 * gdim + gdim**2))


def written(kind: int, directions: np.ndarray, places: np.ndarray, sizes: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return np.column_stack(
        [np.full(len(sizes), kind), directions, places, sizes, np.tile(axes.ravel(), (len(sizes), 1))]
    )


def parts(space: fem.FunctionSpace, recipes: np.ndarray) -> list[Any]:
    """The directions, the places, the sizes and the axes."""
    return np.split(recipes[:, 1:], spaces.value_size(space) + space.mesh.geometry.dim * np.arange(3), axis=1)
