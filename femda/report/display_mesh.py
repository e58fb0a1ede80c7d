"""The simplices on which the page draws a field. Unlike a mesh, they are few enough to gather."""

import itertools

import basix
import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..runtime import compat
from ..runtime.parallel import total
from ..sensors.cells import Cells, require_pointwise

_MOST_STEPS = {1: 64, 2: 6, 3: 3}  # into which a cell's edge is divided, by its dimension
_CELLS_A_POINT = {1: 1, 2: 2, 3: 6}


def _subdivided(dim: int, steps: int, is_simplex: bool) -> tuple[np.ndarray, np.ndarray]:
    """Freudenthal's triangulation of the reference cell: its points, and its simplices."""
    paths = [
        np.cumsum([np.zeros(dim), *np.eye(dim)[list(axes)]], axis=0) for axes in itertools.permutations(range(dim))
    ]
    corners = np.array([start + path for start in np.ndindex(*[steps] * dim) for path in paths])
    if is_simplex:  # the part of the cube with x ≥ y ≥ z, sheared
        corners = corners[(np.diff(corners.mean(axis=1)) < 0).all(axis=1)]
        corners[..., :-1] -= corners[..., 1:].copy()
    points, simplices = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
    return points / steps, simplices.reshape(-1, dim + 1)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of rows of up to four numbers below 2¹⁶: one place of each kind, and the kind of each."""
    keys = rows.astype(np.uint64) @ (np.uint64(2**16) ** np.arange(rows.shape[1], dtype=np.uint64))
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _outer_faces(points: np.ndarray, tetrahedra: np.ndarray, same: np.ndarray) -> np.ndarray:
    """The triangles that have no tetrahedron on one side. Points with the `same` number coincide."""
    turned = np.vstack([np.roll(tetrahedra, k, axis=1) for k in range(4)])
    faces = np.take_along_axis(turned, np.argsort(same[turned[:, :3]], axis=1), axis=1)
    proper = (np.diff(same[faces], axis=1) > 0).all(axis=1)
    faces, (a, b, c), apex = faces[proper], points[faces[proper].T], points[turned[proper, 3]]
    sides = np.einsum("ij,ij->i", np.cross(b - a, c - a), apex - a) * (faces != turned[proper, 3:]).all(axis=1)
    first, kinds = _distinct(same[faces])
    return faces[first[(np.bincount(kinds, sides > 0) == 0) | (np.bincount(kinds, sides < 0) == 0)]]


class DisplayMesh:
    """A small mesh is subdivided where its fields are curved. A large one is thinned by vertex clustering: the nodes in
    each box of a grid merge into one of them. Either way, each point has a field's exact value. All calls are
    collective.
    """

    points: np.ndarray
    simplices: np.ndarray

    def __init__(self, space: fem.FunctionSpace, most: int, enough: int) -> None:
        """It has at `most` about so many points, and is not subdivided past `enough`."""
        require_pointwise(space)
        self._cells = cells = Cells(space)
        self._comm, self.dim, self._others = cells.comm, cells.dim, [cells]
        count, broken = int(total(cells.comm, len(cells.nodes))), spaces.is_discontinuous(space)

        def size(steps: int) -> float:
            points, simplices = _subdivided(cells.dim, steps, cells.is_simplex)
            return count * (len(points) if broken else len(simplices) / _CELLS_A_POINT[cells.dim])

        self.is_thinned, steps = size(1) > most, 1
        if cells.degree > 1 or cells.is_curved or cells.dim == 1 < cells.gdim:
            while steps < _MOST_STEPS[cells.dim] and size(steps + 1) <= (most if steps == 1 else min(most, enough)):
                steps += 1
        same = self._cluster(most) if self.is_thinned else self._subdivide(steps, broken)
        self.faces = _outer_faces(self.points, self.simplices, same) if cells.dim == 3 else None
        self.simplices = self.simplices[(np.diff(np.sort(self.simplices), axis=1) > 0).all(axis=1)]

    def _subdivide(self, steps: int, broken: bool) -> np.ndarray:
        cells, every = self._cells, np.arange(len(self._cells.nodes))
        reference, simplices = _subdivided(cells.dim, steps, cells.is_simplex)
        slabs = self._comm.allgather(cells.push_forward(every, reference).reshape(-1, cells.gdim))
        points, start = np.vstack(slabs), sum(map(len, slabs[: self._comm.rank]))
        rounded = ((points - cells.mesh_low) / (cells.mesh_high - cells.mesh_low).max() + np.pi).round(9)
        _, first, same = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
        kept, numbers = (np.arange(len(points)),) * 2 if broken else (first, same.ravel())
        self.points = points[kept]
        self.simplices = numbers.reshape(-1, len(reference))[:, simplices].reshape(-1, cells.dim + 1)
        self._own = np.flatnonzero((start <= kept) & (kept < start + len(slabs[self._comm.rank])))
        within, places = np.divmod(kept[self._own] - start, len(reference))
        self._at = within, reference[places]
        return same.ravel()[kept]

    def _cluster(self, most: int) -> np.ndarray:
        cells, comm, mesh = self._cells, self._comm, self._cells.space.mesh
        vertices = basix.geometry(cells.cell_type)
        corners = compat.geometry_dofmap(mesh)[: len(cells.nodes), : len(vertices)]
        somewhere = np.full(len(mesh.geometry.x), -1)  # each node's place among the corners
        somewhere[corners.ravel()] = np.arange(corners.size)
        nodes = mesh.geometry.x[used := np.flatnonzero(somewhere >= 0), : cells.gdim]
        sides, fineness = cells.mesh_high - cells.mesh_low, most ** (1 / cells.gdim) / 2
        wanted = most * (0.7 if cells.dim == 3 else 0.9)
        for _ in range(8):  # the boxes' middles lie on the bounding box, so that its faces stay
            ticks = np.maximum(np.round(fineness * sides / sides.max()), 2).astype(int)
            scaled = (nodes - cells.mesh_low) / np.where(sides > 0, sides, 1) * ticks + 1e-7
            trial = np.ravel_multi_index(np.round(scaled).astype(int).T, ticks + 1)
            taken = np.unique(np.concatenate(comm.allgather(np.unique(trial))))
            if len(taken) <= most:
                boxes, filled, distances = trial, taken, ((scaled - np.round(scaled)) ** 2).sum(axis=1).round(12)
                if len(taken) > 0.8 * wanted:
                    break
            fineness *= min((wanted / len(taken)) ** (1 / cells.dim), 4)

        def nearest(boxes: np.ndarray, distances: np.ndarray) -> np.ndarray:
            order = np.lexsort([distances, boxes])
            return order[np.diff(boxes[order], prepend=-1) > 0]

        own = nearest(boxes, distances)
        offers = comm.allgather((boxes[own], distances[own], nodes[own]))
        start, (*rivals, points) = (
            sum(len(own[0]) for own in offers[: comm.rank]),
            map(np.concatenate, zip(*offers, strict=True)),
        )
        self.points = points[kept := nearest(*rivals)]
        self._own = np.flatnonzero((start <= kept) & (kept < start + len(own)))
        within, places = np.divmod(somewhere[used[own[kept[self._own] - start]]], len(vertices))
        self._at = within, vertices[places]

        numbers = np.zeros(len(somewhere), np.uint16)
        numbers[used] = np.searchsorted(filled, boxes)
        reference, pattern = _subdivided(cells.dim, 1, cells.is_simplex)
        pattern = (reference[:, None] == vertices).all(axis=2).argmax(axis=1)[pattern]
        merged = numbers[corners]
        merged = np.sort(merged[(merged != merged[:, :1]).any(axis=1)][:, pattern].reshape(-1, cells.dim + 1))
        # A tetrahedron that has become a triangle may be all that is left of a thin wall.
        merged = merged[np.count_nonzero(np.diff(merged), axis=1) >= min(cells.dim, 2)]
        merged = np.vstack(comm.allgather(merged[_distinct(merged)[0]]))
        self.simplices = merged[_distinct(merged)[0]].astype(int)
        return np.arange(len(self.points))

    def _cells_of(self, space: fem.FunctionSpace) -> Cells:
        if not (known := [cells for cells in self._others if cells.space is space]):
            self._others = [self._cells, *self._others[-7:], *(known := [self._cells.on(space)])]
        return known[0]

    def __call__(self, state: fem.Function) -> np.ndarray:
        """(components, points), of any function on the same mesh."""
        cells = self._cells_of(state.function_space)
        values = np.zeros((len(self.points), spaces.value_size(cells.space)))
        values[self._own] = cells.evaluate(state, *self._at)
        return total(self._comm, values).T

    def extremes(self, state: fem.Function, components: range) -> list[list[float]]:
        """The lowest and the highest value at the element's nodes, of one component or of the size of several. Each is
        followed by its place. The points of a thinned mesh may miss them."""
        parts, found = list(spaces.components(state.function_space)), list[list[float]]()
        dofs = [parts[k].dofmap.list[: len(self._cells.nodes)].ravel() for k in components]
        somewhere = np.full(len(state.x.array), -1)
        somewhere[dofs[0]] = np.arange(len(dofs[0]))
        somewhere, nodes = somewhere[somewhere >= 0], parts[components[0]].ufl_element().basix_element.points
        values = np.array([state.x.array[own[somewhere]] for own in dofs])
        values = values[0] if len(values) == 1 else np.linalg.norm(values, axis=0)
        for index in (values.argmin(), values.argmax()) if len(values) else ():
            cell, node = divmod(int(somewhere[index]), len(nodes))
            found.append(
                [float(values[index]), *self._cells.push_forward(np.array([cell]), nodes[[node]])[0, 0].tolist()]
            )
        found = list(itertools.chain.from_iterable(self._comm.allgather(found)))
        return [min(found), max(found)]
