"""Splits cells of any kinds into simplices that fit each other, since DOLFINx takes one kind.

A quadrilateral face is cut from its lowest-numbered node, so that both of its cells cut it alike. A larger face, and a
polyhedron, get a node in the middle, whose place and values are the mean of their own nodes'.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import scipy.sparse

from ...runtime.errors import FemdaError
from ...sensors.collection import format_point
from .grids import Block

_FACES: dict[str, list[tuple[int, ...]]] = {
    "tetra": [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
KINDS = (*_FACES, "polyhedron", "triangle", "quad", "polygon")


def is_collapsed(nodes: np.ndarray) -> np.ndarray:
    return (np.diff(np.sort(nodes, axis=1), axis=1) == 0).any(axis=1)


class Splitter:
    def __init__(self, points: np.ndarray, path: Path) -> None:
        self._points, self._path = points, path
        self._middles: dict[tuple[int, ...], int] = {}

    def _middle(self, nodes: Sequence[int]) -> int:
        return self._middles.setdefault(tuple(sorted(set(nodes))), len(self._points) + len(self._middles))

    def means(self) -> scipy.sparse.csr_matrix:
        """The nodes that were added, from the others."""
        counts = np.array([len(nodes) for nodes in self._middles], dtype=int)
        columns = [node for nodes in self._middles for node in nodes]
        return scipy.sparse.csr_matrix(
            (np.repeat(1 / counts, counts), columns, np.append(0, counts.cumsum())), (len(counts), len(self._points))
        )

    def triangles(self, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of faces in space, all with one count of nodes; and the face that each comes from."""
        count, width = faces.shape
        if width == 4:
            turned = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
            parts = turned[:, [[0, 1, 2], [0, 2, 3]]]
        elif width > 4:
            middles = np.array([self._middle(face) for face in faces.tolist()])
            parts = np.stack([faces, np.roll(faces, -1, axis=1), np.repeat(middles[:, None], width, axis=1)], axis=2)
        else:
            parts = faces[:, None]
        parents, parts = np.repeat(np.arange(count), parts.shape[1]), parts.reshape(-1, 3)
        return parts[(sound := ~is_collapsed(parts))], parents[sound]

    def cells(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The simplices, and the cell that each comes from."""
        if block.dim == 2:
            return self._of_polygons(block.nodes)
        parts, parents = map(np.concatenate, zip(*self._cones(block), strict=True))
        order = np.argsort(parents, kind="stable")
        order = order[~is_collapsed(parts[order])]
        return parts[order], parents[order]

    def _cones(self, block: Block) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """From one node to each triangle of the surface. Those that hold the node themselves come out collapsed."""
        if block.kind == "polyhedron":
            tips, by_width = (
                np.array([self._middle(nodes) for nodes in block.nodes.tolist()]),
                dict[int, list[list[int]]](),
            )
            for cell, listed in enumerate(block.faces):
                for face in listed:
                    by_width.setdefault(len(face), []).append([cell, *face])
            sides = [(rows[:, 1:], rows[:, 0]) for rows in map(np.array, by_width.values())]
        else:
            tips, every = block.nodes.min(axis=1), np.arange(len(block.nodes))
            sides = [(block.nodes[:, face], every) for face in _FACES[block.kind]]
        for faces, cells in sides:
            triangles, own = self.triangles(faces)
            yield np.column_stack([triangles, tips[cells[own]]]), cells[own]

    def _of_polygons(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A convex one is cut as a face is. Any other loses one ear after another."""
        corners = self._points[nodes]
        sides = np.roll(corners, -1, axis=1) - corners
        normals = np.cross(corners - corners[:, :1], sides).sum(axis=1)
        turns = np.einsum("cnx,cx->cn", np.cross(np.roll(sides, 1, axis=1), sides), normals)
        least = 1e-9 * (normals**2).sum(axis=1, keepdims=True) * (1 if nodes.shape[1] == 4 else -1)
        is_convex = (turns > least).all(axis=1) | (nodes.shape[1] == 3)
        triangles, parents = self.triangles(nodes[is_convex])
        ears = [(ear, cell) for cell in np.flatnonzero(~is_convex) for ear in self._ears(nodes[cell], normals[cell])]
        parents = np.append(np.flatnonzero(is_convex)[parents], [cell for _, cell in ears]).astype(int)
        triangles = np.vstack([triangles, *(ear for ear, _ in ears)])
        return triangles[order := np.argsort(parents, kind="stable")], parents[order]

    def _ears(self, nodes: np.ndarray, normal: np.ndarray) -> Iterator[np.ndarray]:
        ring, least = nodes[nodes != np.roll(nodes, 1)], 1e-9 * normal @ normal
        while len(ring) >= 3:
            for shift in range(len(ring)):
                ear, others = np.split(self._points[np.roll(ring, -shift)], [3])
                edges = np.roll(ear, -1, axis=0) - ear
                sides = np.cross(edges, others[:, None] - ear) @ normal
                if np.cross(edges[0], edges[1]) @ normal > least and not (sides >= -least).all(axis=1).any():
                    break
            else:
                place = format_point(self._points[nodes].mean(axis=0))
                raise FemdaError(f"{self._path}: the cell at {place} has no area, or crosses itself. Mend the mesh.")
            ring = np.roll(ring, -shift)
            yield ring[:3]
            ring = np.delete(ring, 1)
