"""The mesh's surface: its nearest point to a probe that just misses it, and its normal there."""

from dataclasses import dataclass

import basix
import dolfinx
import numpy as np
from mpi4py import MPI
from scipy.spatial import cKDTree

from ..runtime.parallel import total
from .cells import Cells

_NEAREST = 24  # simplices that are tried for each point
_FLOAT32 = 1e-6  # of the largest coordinate
_OUTSIDE, _INSIDE = 0.05, 0.002  # of a facet's size: the most that passes for rounding
_EDGE = np.radians(40)  # facets that turn by more meet at an edge, not on a curved surface
_AT_ONCE = 20_000


def exterior_facets(cells: Cells) -> np.ndarray:
    """(owned cells, facets of a cell): whether each lies on the boundary. Collective."""
    topology = cells.space.mesh.topology
    topology.create_connectivity(cells.dim - 1, cells.dim)
    return np.isin(facets_of(cells), dolfinx.mesh.exterior_facet_indices(topology))


def facets_of(cells: Cells) -> np.ndarray:
    """(owned cells, facets of a cell): their local numbers. Collective."""
    topology = cells.space.mesh.topology
    topology.create_connectivity(cells.dim, cells.dim - 1)
    count = len(basix.topology(cells.cell_type)[cells.dim - 1])
    return topology.connectivity(cells.dim, cells.dim - 1).array.reshape(-1, count)[: len(cells.nodes)]


def reference_normals(cells: Cells) -> np.ndarray:
    if cells.dim == 1:
        return np.array([[-1.0], [1.0]])
    return basix.cell.facet_outward_normals(cells.cell_type)


@dataclass(frozen=True)
class Nearest:
    """For each point, the same on all ranks. Far from the surface, the distance is infinite."""

    places: np.ndarray
    normals: np.ndarray  # outward; zero on a shell, where `tangents` tell
    tangents: np.ndarray  # (points, gdim, gdim): the projection onto the surface
    distances: np.ndarray
    allowed: np.ndarray  # the distance that Float32, and flat facets on a curved surface, can account for


class Surface:
    """The boundary of a solid mesh, or the whole of a shell or curve, as simplices. All calls are collective."""

    def __init__(self, cells: Cells) -> None:
        self._cells, self._is_shell = cells, cells.dim < cells.gdim
        pieces = basix.topology(cells.cell_type)[cells.dim if self._is_shell else cells.dim - 1]
        owners, sides = np.nonzero(np.ones((len(cells.nodes), 1)) if self._is_shell else exterior_facets(cells))
        vertices = np.array(pieces)[sides]
        if len(pieces[0]) == 4:
            owners, sides = np.tile(owners, 2), np.tile(sides, 2)
            vertices = np.vstack([vertices[:, :3], vertices[:, 1:]])
        self._owners, self._sides = owners, sides
        self._reference = basix.geometry(cells.cell_type)[vertices]
        self._corners = cells.nodes[owners[:, None], vertices]
        self._sizes = np.linalg.norm(np.ptp(self._corners, axis=1), axis=1)
        self._tree = cKDTree(self._corners.mean(axis=1))
        self._rounding = _FLOAT32 * np.abs([cells.mesh_low, cells.mesh_high]).max()
        self._widest = float(total(cells.comm, self._sizes.max(initial=0), MPI.MAX))

    def nearest(self, points: np.ndarray, reach: float = 0.0) -> Nearest:
        """Points that are farther off than `reach` and a facet's size are not followed up."""
        parts = [self._nearest(some, reach) for some in np.split(points, range(_AT_ONCE, len(points), _AT_ONCE))]
        return Nearest(*map(np.concatenate, zip(*parts, strict=True)))

    def _nearest(self, points: np.ndarray, reach: float) -> tuple[np.ndarray, ...]:
        comm, gdim, bound = self._cells.comm, self._cells.gdim, reach + 2 * self._widest + self._rounding
        found = self._tree.query(points, _NEAREST, distance_upper_bound=bound)[1]
        which, slot = np.nonzero(found < len(self._owners))
        simplices = found[which, slot]
        places, normals, tangents = self._project(simplices, points[which])
        gaps, sizes = np.linalg.norm(places - points[which], axis=1), self._sizes[simplices]

        distances = np.full(len(points), np.inf)
        np.minimum.at(distances, which, gaps)
        distances = total(comm, distances, MPI.MIN)
        tied = gaps <= distances[which] + 1e-3 * self._rounding
        sums = np.zeros((len(points), 2 + gdim + gdim**2))
        rows = np.column_stack([np.ones(len(gaps)), sizes, normals, tangents.reshape(len(gaps), gdim**2)])
        np.add.at(sums, which[tied], rows[tied])
        sums = total(comm, sums)
        size, normal, tangent = np.split(sums[:, 1:] / np.maximum(sums[:, :1], 1), [1, 1 + gdim], axis=1)
        tangent = tangent.reshape(-1, gdim, gdim)

        # Equally near places may lie apart, and their mean off the surface. So one is taken, by its coordinates.
        place = np.full(points.shape, np.inf)
        for axis in range(gdim):
            np.minimum.at(place[:, axis], which[tied], places[tied, axis])
            place[:, axis] = total(comm, place[:, axis], MPI.MIN)
            tied &= places[:, axis] <= place[which, axis] + 1e-9 * self._rounding

        # A facet of size h, whose neighbours turn by θ, lies about h θ / 8 off the curve that it stands for.
        turns = np.arcsin(np.minimum(np.linalg.norm(tangents - tangent[which], axis=(1, 2)) / np.sqrt(2), 1))
        smooth = (turns < _EDGE) & (gaps <= distances[which] + size[which, 0])
        # The true surface bulges out where it is convex, and in where it is concave.
        bends = ((normals - normal[which]) * (self._corners[simplices].mean(axis=1) - place[which])).sum(axis=1)
        smooth &= bends * ((points[which] - place[which]) * normal[which]).sum(axis=1) >= 0
        turn = np.zeros(len(points))
        np.maximum.at(turn, which[smooth], turns[smooth])
        # In map coordinates, Float32 would excuse a whole cell.
        is_inside = (np.nan_to_num(points - place, neginf=0) * normal).sum(axis=1) < 0
        rounding = np.minimum(self._rounding, np.where(is_inside, _INSIDE, _OUTSIDE) * size[:, 0])
        allowed = rounding + size[:, 0] * total(comm, turn, MPI.MAX) / 4
        normal /= np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), 1e-300)
        return np.where(np.isfinite(place), place, points), normal, tangent, distances, allowed

    def _project(self, simplices: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cells, owners, corners = self._cells, self._owners[simplices], self._corners[simplices]
        bulge = np.zeros(points.shape)
        for _ in range(1 if cells.is_simplex and not cells.is_curved else 6):
            weights = _nearest_weights(corners, points - bulge)
            reference = np.einsum("pk,pkr->pr", weights, self._reference[simplices])
            places, axes = cells.at(owners, reference)
            bulge = places - np.einsum("pk,pkx->px", weights, corners)
        duals = np.linalg.pinv(axes)
        if self._is_shell:
            return places, np.zeros(points.shape), duals @ axes
        normals = np.einsum("pxr,pr->px", duals, reference_normals(cells)[self._sides[simplices]])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        return places, normals, np.eye(cells.gdim) - normals[:, :, None] * normals[:, None]


def _nearest_weights(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of each simplex's nearest point to its own point."""
    count = corners.shape[1]
    if count == 1:
        return np.ones((len(points), 1))
    axes = corners[:, 1:] - corners[:, :1]
    along = np.linalg.solve(axes @ axes.swapaxes(1, 2), axes @ (points - corners[:, 0])[..., None])[..., 0]
    weights = np.column_stack([1 - along.sum(axis=1), along])
    beyond = np.flatnonzero((weights < 0).any(axis=1))
    corners, points = corners[beyond], points[beyond]
    sides = [np.insert(_nearest_weights(np.delete(corners, i, axis=1), points), i, 0, axis=1) for i in range(count)]
    gaps = [np.linalg.norm(np.einsum("pk,pkx->px", side, corners) - points, axis=1) for side in sides]
    weights[beyond] = np.array(sides)[np.argmin(gaps, axis=0), np.arange(len(beyond))]
    return weights


def snapped(cells: Cells, points: np.ndarray, tolerance: float | None) -> np.ndarray:
    """The points, with those that lie near enough to the surface moved onto it. Collective."""
    nearest = Surface(cells).nearest(points, tolerance or 0.0)
    near = nearest.distances <= (nearest.allowed if tolerance is None else tolerance)
    return np.where(near[:, None], nearest.places, points)
