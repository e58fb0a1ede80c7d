"""Named parts of a mesh. Each has a byte for every owned cell: one bit for each facet, `BESIDE` and `WHOLE`."""

from collections.abc import Callable, Mapping
from typing import Any

import basix
import numpy as np

from ..runtime.errors import FemdaError, listing
from ..runtime.parallel import total, users_code
from ..sensors.cells import Cells
from ..sensors.surface import exterior_facets

WHOLE = 128
BESIDE = 64  # the facets count beside the cells. Otherwise they stand for the region only if it has no cells.
_ASIDE = 0.5  # of the way to a cell's centre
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
    """The cells and the outer facets on which the marker holds, and the inner facets that it singles out. Collective.

    Corners alone would not do: a cell between two walls has all of its own on them. But a facet on a curved boundary
    has only its corners on the curve.
    """

    def holds(points: np.ndarray) -> np.ndarray:
        flat = np.pad(points.reshape(-1, cells.gdim), ((0, 0), (0, 3 - cells.gdim))).T
        with users_code(cells.comm, f"The region '{name}'"):
            return np.asarray(marker(flat), dtype=bool).reshape(points.shape[:-1])

    corners = cells.nodes[:, : len(basix.geometry(cells.cell_type))]
    sides, centres = basix.topology(cells.cell_type)[cells.dim - 1], corners.mean(axis=1, keepdims=True)
    inside, middles = holds(corners), corners[:, sides].mean(axis=2)
    whole = inside.all(axis=1) & holds(centres)[:, 0]
    aside = _ASIDE * (centres - middles)
    is_thin = holds(middles) & ~holds(middles + aside) & ~holds(middles - aside)
    facets = inside[:, sides].all(axis=2) & (exterior_facets(cells) | is_thin)
    if not total(cells.comm, np.count_nonzero(whole) + np.count_nonzero(facets)):
        raise FemdaError(f"The region '{name}' holds no whole cell and no whole facet. Check its function.")
    return (WHOLE * whole + BESIDE).astype(np.uint8) | packed(facets)
