"""Overlapping bumps that sum to 1, spread evenly over a mesh, and the same on any number of ranks."""

import numpy as np
import scipy.sparse
from dolfinx import fem
from mpi4py import MPI
from scipy.spatial import cKDTree

from . import spaces

_BINS, _SMOOTHINGS = 12, 8  # for each bump; steps of Lloyd's method


def hats(space: fem.FunctionSpace, count: int) -> scipy.sparse.csr_matrix | None:
    """Their values at this rank's unknowns; None if those have no places, or too few. Collective."""
    if (places := _places(space)) is None or len(bins := _occupied(space, places, _BINS * count)) < _BINS * count:
        return None
    near = 2 * space.mesh.topology.dim + 1
    distances, nearest = cKDTree(_centres(bins, count)).query(places, near + 1)
    weights = (1 - distances[:, :-1] / distances[:, -1:]) ** 2 + 1e-30
    rows = (
        (weights / weights.sum(axis=1, keepdims=True)).ravel(),
        nearest[:, :-1].ravel(),
        near * np.arange(len(places) + 1),
    )
    return scipy.sparse.csr_matrix(rows, (len(places), count))


def _places(space: fem.FunctionSpace) -> np.ndarray | None:
    if any(part.ufl_element().family_name not in ("P", "Lagrange") for part in spaces.components(space)):
        return None
    places = np.empty((len(spaces.global_dofs(space)), space.mesh.geometry.dim))
    for part in spaces.parts(space):
        own, unknowns = part.collapse() if space.ufl_element().is_mixed else (part, np.arange(len(places)))
        places[np.ravel(unknowns)] = np.repeat(
            own.tabulate_dof_coordinates()[:, : places.shape[1]], own.dofmap.bs, axis=0
        )
    return places[: spaces.sizes(space)[0]]


def _occupied(space: fem.FunctionSpace, places: np.ndarray, least: int) -> np.ndarray:
    """The middles of the boxes that hold an unknown, in a grid that is just fine enough for so many."""
    comm: MPI.Comm = spaces.comm_of(space)
    (low, _), size = spaces.bounding_box(space), spaces.extent(space) / least ** (1 / space.mesh.topology.dim)
    for _ in range(12):
        shape = (int(spaces.extent(space) / size) + 3,) * len(low)
        # The shift keeps the nodes of a regular mesh off the boxes' sides, where rounding would decide.
        own = np.ravel_multi_index(((places - low) / size + 2**-0.5).astype(np.int64).T, shape, mode="clip")
        boxes = np.unique(np.concatenate(comm.allgather(np.unique(own))))
        middles = low + size * (np.column_stack(np.unravel_index(boxes, shape)) + 0.5 - 2**-0.5)
        if len(boxes) >= least:
            break
        size *= min(0.9, (len(boxes) / least) ** (1 / space.mesh.topology.dim))
    return middles


def _centres(points: np.ndarray, count: int) -> np.ndarray:
    """Each the farthest from those before it, and then moved to the middle of what is nearest to it."""
    chosen, room = [len(points) // 3], np.full(len(points), np.inf)
    while len(chosen) < count:
        room = np.minimum(room, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(room.argmax()))
    centres = points[chosen]
    for _ in range(_SMOOTHINGS):
        owners = cKDTree(centres).query(points)[1]
        sums = centres + np.column_stack([np.bincount(owners, axis, count) for axis in points.T])
        centres = sums / (1 + np.bincount(owners, minlength=count))[:, None]
    return centres
