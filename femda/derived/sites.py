"""The points at which a derived field is known: the nodes of discontinuous elements, in cells or on the boundary."""

from functools import cached_property

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem
from scipy.spatial import cKDTree

from ..algebra import spaces
from ..algebra.numbering import Numbering
from ..runtime.errors import FemdaError
from ..runtime.exchange import Exchange, ranking, slabs
from ..runtime.parallel import total
from ..sensors.cells import Cells
from ..sensors.surface import exterior_facets, facets_of
from . import regions


class Sites:
    """Arrays have a row for each owned node of `space()`, in its order. Calls that make something are collective."""

    def __init__(self, geometry: Cells, degree: int, boundary: np.ndarray | None = None) -> None:
        """`boundary` marks facets, as a region does."""
        self.geometry, self.degree, self.boundary = geometry, degree, boundary
        self.mesh, self._spaces = geometry.space.mesh, dict[tuple[int, ...], fem.FunctionSpace]()
        cells, sides = np.arange(len(geometry.nodes)), np.zeros(len(geometry.nodes), dtype=int)
        if boundary is not None:
            cells, sides = self._take_facets(regions.unpacked(geometry, boundary))
        scalar = self.space(())
        nodes, lattice = scalar.dofmap.list[: spaces.owned_cells(scalar)], scalar.ufl_element().basix_element.points
        # (sides, points, dim): the reference points in a cell, or on each of its facets.
        self.lattice = lattice[None] if boundary is None else _on_facets(geometry, lattice)
        entity, point = np.indices(nodes.shape)
        if boundary is not None:
            here = geometry.at(np.repeat(cells, len(lattice)), self.lattice[sides].reshape(-1, geometry.dim))[0]
            there = Cells(scalar).push_forward(np.arange(len(nodes)), lattice)
            entity, point = _matched(here.reshape(there.shape), there) if len(cells) else (entity, point)
        order = np.argsort(nodes.ravel())
        entity, self.points = entity.ravel()[order], point.ravel()[order]
        self.cells, self.sides = cells[entity], sides[entity]
        self.reference = self.lattice[self.sides, self.points]

    def _take_facets(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        geometry = self.geometry
        count, inner = total(geometry.comm, [chosen.sum(), (chosen & ~exterior_facets(geometry)).sum()])
        if geometry.dim == 1 or inner or not count:
            raise FemdaError(
                "A field on a boundary needs a group of outer facets, of a mesh in two or three dimensions. "
                "Declare it on the whole domain, or make it one of the `quantities`."
            )
        facets = np.sort(facets_of(geometry)[chosen]).astype(np.int32)
        self.mesh = dolfinx.mesh.create_submesh(self.mesh, geometry.dim - 1, facets)[0]
        cells, sides = np.nonzero(chosen)
        return cells, sides

    def __len__(self) -> int:
        return len(self.cells)

    def space(self, shape: tuple[int, ...]) -> fem.FunctionSpace:
        if shape not in self._spaces:
            element = basix.ufl.element(
                "Lagrange",
                self.mesh.basix_cell(),
                self.degree,
                lagrange_variant=basix.LagrangeVariant.equispaced,
                discontinuous=True,
                shape=shape or None,
            )
            self._spaces[shape] = fem.functionspace(self.mesh, element)
        return self._spaces[shape]

    @cached_property
    def places(self) -> np.ndarray:
        return self.geometry.at(self.cells, self.reference)[0]

    def lasting(self, numbering: Numbering) -> Exchange:
        """To and from slabs in an order that no partition changes: by cell, by facet, and by point."""
        sides, points = self.lattice.shape[:2]
        numbers = ranking(
            numbering.comm, (numbering.cell_numbers[self.cells] * sides + self.sides) * points + self.points
        )
        return Exchange(numbering.comm, numbers, slabs(numbering.comm, int(total(numbering.comm, len(self)))))

    def within(self, marks: np.ndarray) -> np.ndarray:
        """Which points lie in a region. A cell's only point, in its middle, stands for its facets too."""
        geometry, whole = self.geometry, marks[self.cells] >= regions.WHOLE
        facets = regions.unpacked(geometry, marks)[self.cells]
        if total(geometry.comm, np.count_nonzero(marks >= regions.WHOLE)):
            facets &= (marks[self.cells, None] & regions.BESIDE) > 0
        return whole | self._on(facets)

    def _on(self, facets: np.ndarray) -> np.ndarray:
        geometry = self.geometry
        if self.boundary is not None:
            return facets[np.arange(len(self)), self.sides]
        if self.degree == 0:
            return facets.any(axis=1)
        corners = basix.geometry(geometry.cell_type)[basix.topology(geometry.cell_type)[geometry.dim - 1]]
        normals = basix.cell.facet_normals(geometry.cell_type) if geometry.dim > 1 else np.ones((2, 1))
        heights = self.reference @ normals.T - (corners[:, 0] * normals).sum(axis=1)
        return (facets & (np.abs(heights) < 1e-9)).any(axis=1)


def _on_facets(geometry: Cells, lattice: np.ndarray) -> np.ndarray:
    corners = basix.geometry(geometry.cell_type)[basix.topology(geometry.cell_type)[geometry.dim - 1]]
    return corners[:, :1] + lattice @ (corners[:, 1 : geometry.dim] - corners[:, :1])


def _matched(here: np.ndarray, there: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """DOLFINx orders and turns a submesh's cells as the partition has it. For each of their nodes, `there`, this finds
    the facet and the point in the same place."""
    facets = cKDTree(here.mean(axis=1)).query(there.mean(axis=1))[1]
    points = np.linalg.norm(there[:, :, None] - here[facets, None], axis=3).argmin(axis=2)
    return np.broadcast_to(facets[:, None], points.shape), points
