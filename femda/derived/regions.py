"""Named parts of a mesh. Each has a byte for every owned cell: one bit for each facet, and one for the cell itself."""

from collections.abc import Callable, Mapping
from typing import Any

import basix
import numpy as np

from ..runtime.errors import FemdaError, listing
from ..runtime.parallel import total, users_code
from ..sensors.cells import Cells
from ..sensors.surface import exterior_facets

WHOLE = 128
BOUNDARY = "boundary"  # every mesh has this one

Regions = dict[str, np.ndarray]


def packed(facets: np.ndarray) -> np.ndarray:
    """From (cells, facets of a cell)."""
    return (facets @ (1 << np.arange(facets.shape[1]))).astype(np.uint8)


def unpacked(cells: Cells, marks: np.ndarray) -> np.ndarray:
    return (marks[:, None] >> np.arange(len(basix.topology(cells.cell_type)[cells.dim - 1])) & 1).astype(bool)


def region(cells: Cells, regions: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    """Collective."""
    if name in regions:
        return regions[name]
    if name == BOUNDARY:
        return packed(exterior_facets(cells))
    known = sorted([*regions, BOUNDARY], key=str.isdigit)
    raise FemdaError(
        f"The model has no region '{name}'. It has: {listing(known, 30)}. "
        "Regions are the groups of a problem's `domain`, and its `regions`."
    )


def marked(cells: Cells, name: str, marker: Callable[[np.ndarray], Any]) -> np.ndarray:
    """The cells whose corners all satisfy the marker; if there are none, such facets of the boundary. Collective."""
    corners = cells.nodes[:, : len(basix.geometry(cells.cell_type))]
    points = np.pad(corners.reshape(-1, cells.gdim), ((0, 0), (0, 3 - cells.gdim))).T
    with users_code(cells.comm, f"The region '{name}'"):
        inside = np.asarray(marker(points), dtype=bool).reshape(corners.shape[:2])
    facets = inside[:, basix.topology(cells.cell_type)[cells.dim - 1]].all(axis=2) & exterior_facets(cells)
    for marks in (WHOLE * inside.all(axis=1).astype(np.uint8), packed(facets)):
        if total(cells.comm, np.count_nonzero(marks)):
            return marks
    raise FemdaError(f"The region '{name}' holds no whole cell and no facet of the boundary. Check its function.")
