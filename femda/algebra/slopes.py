"""How steep fields are, roughly and for any element."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem, la

from . import spaces


def slopes(space: fem.FunctionSpace, fields: Iterable[np.ndarray]) -> np.ndarray:
    """At this rank's unknowns, the root of the sum of the fields' squared slopes. In a cell, a component's slope is its
    range over the cell's diameter. Collective."""
    cells, geometry = spaces.cell_dofs(space), space.mesh.geometry
    corners = np.asarray(geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap)[: len(cells)].T
    diameters = sum(np.ptp(axis[corners], axis=0) ** 2 for axis in geometry.x.T) if len(cells) else np.ones(0)
    labels = spaces.function(space, spaces.component_masks(space).argmax(axis=0)).x.array
    components = [cells[:, labels[cells[0]] == label].T for label in np.unique(labels[cells[:1]])]
    squares = np.zeros((len(components), len(cells)))
    for values in (spaces.function(space, field).x.array for field in fields):
        for own, dofs in zip(squares, components, strict=True):
            own += np.ptp(values[dofs], axis=0) ** 2 / diameters

    def summed(each: np.ndarray) -> np.ndarray:
        sums = spaces.function(space, np.empty(0)).x
        for own, dofs in zip(each, components, strict=True):
            sums.array[:] += np.bincount(dofs.ravel(), np.tile(own, len(dofs)), len(sums.array))
        sums.scatter_reverse(la.InsertMode.add)
        return sums.array[: spaces.sizes(space)[0]].copy()

    return np.sqrt(summed(squares) / np.maximum(summed(np.ones(squares.shape)), 1))
