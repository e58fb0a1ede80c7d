"""Places sensors again, by their recipes, in a mesh of another shape. All calls are collective."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from ..runtime.errors import OutsideMeshError
from ..runtime.parallel import total
from . import recipes
from .cells import Cells
from .collection import Sensors
from .positioned import boxes, gaussians, points


def placed_again(sensors: Sensors, space: fem.FunctionSpace) -> Iterator[tuple[np.ndarray, Sensors]]:
    """Groups of those that have a place and lie in this mesh, with their numbers."""
    table = sensors.internal.recipes()
    directions, places, sizes, axes = recipes.parts(space, table)
    sorts, which = np.unique(np.column_stack([table[:, 0], axes]), axis=0, return_inverse=True)
    for index, (kind, *turn) in enumerate(sorts):
        rows = np.flatnonzero((which.ravel() == index) & (kind not in (recipes.UNKNOWN, recipes.FORM)))
        if kind == recipes.GATE:
            rows = rows[inside(space, places[rows])]
        while len(rows):
            try:
                yield rows, _made(kind, space, places[rows], directions[rows], sizes[rows], np.array(turn))
                break
            except OutsideMeshError as error:
                rows = np.delete(rows, error.indices)


def _made(
    kind: int, space: fem.FunctionSpace, places: np.ndarray, directions: np.ndarray, sizes: np.ndarray, axes: np.ndarray
) -> Sensors:
    if kind == recipes.POINT:
        return points(space, places, directions, snap=None if np.isnan(sizes[0, 0]) else sizes[:, 0].max())
    if kind == recipes.GAUSSIAN:
        return gaussians(space, places, sizes, directions)
    return boxes(space, places, sizes, directions, axes=axes.reshape(places.shape[1], -1))


def inside(space: fem.FunctionSpace, places: np.ndarray) -> np.ndarray:
    cells, hits = Cells(space), np.zeros(len(places))
    for which, _, _ in cells.containing(places):
        hits[which] = 1
    return total(cells.comm, hits) > 0
