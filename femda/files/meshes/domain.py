"""Meshes from files, with their groups by name."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI

from ...runtime import compat, inputs
from ...runtime.errors import FemdaError, listing
from ...runtime.exchange import Exchange, bounds_of
from ...runtime.parallel import private, together
from .mesh_data import Groups, MeshData, emptied, mesh_data
from .sources import read_grid


@dataclass(frozen=True, eq=False)
class Domain:
    """A mesh and its groups, as `femda.read_mesh` gives them. Groups are picked by name or by number.

    Attributes:
        mesh: The DOLFINx mesh.
        cell_tags: The number of each cell's group.
        facet_tags: The number of each facet's group.

    Examples:
        >>> import femda.meshes
        >>> domain = femda.meshes.load("plate", MPI.COMM_WORLD)
        >>> round(fem.assemble_scalar(fem.form(1 * domain.ds("left", "right"))))
        40
    """

    mesh: dolfinx.mesh.Mesh
    cell_tags: dolfinx.mesh.MeshTags
    facet_tags: dolfinx.mesh.MeshTags
    _cell_groups: Groups
    _facet_groups: Groups

    def dx(self, *groups: str | int) -> ufl.Measure:
        """The UFL measure over these `groups` of cells, or over all cells."""
        measure = ufl.Measure("dx", self.mesh, subdomain_data=self.cell_tags)
        return measure(_tags_of(self._cell_groups, groups, "cells")) if groups else measure

    def ds(self, *groups: str | int) -> ufl.Measure:
        """The UFL measure over these `groups` of boundary facets, or over the whole boundary."""
        measure = ufl.Measure("ds", self.mesh, subdomain_data=self.facet_tags)
        return measure(_tags_of(self._facet_groups, groups, "facets")) if groups else measure

    def indicator(self, *groups: str | int) -> dolfinx.fem.Function:
        """1 in the cells of these `groups`, and 0 elsewhere: a factor for a material's property. Collective."""
        marks = dolfinx.fem.Function(dolfinx.fem.functionspace(self.mesh, ("DG", 0)))
        cells = self.cell_tags.indices[np.isin(self.cell_tags.values, _tags_of(self._cell_groups, groups, "cells"))]
        marks.x.array[marks.function_space.dofmap.list[cells]] = 1
        return marks

    def facets(self, *groups: str | int) -> np.ndarray:
        """This rank's facets in these `groups`, for `fem.locate_dofs_topological`."""
        return self.facet_tags.indices[np.isin(self.facet_tags.values, _tags_of(self._facet_groups, groups, "facets"))]


def facet_groups(domain: Domain) -> list[str | int]:
    return list(domain._facet_groups)


def tags_by_group(domain: Domain) -> list[dict[str | int, np.ndarray]]:
    """This rank's cells in each group of cells, and its facets in each group of facets."""
    return [
        {group: tags.indices[np.isin(tags.values, list(numbers))] for group, numbers in groups.items()}
        for tags, groups in ((domain.cell_tags, domain._cell_groups), (domain.facet_tags, domain._facet_groups))
    ]


def _tags_of(known: Groups, groups: tuple[str | int, ...], what: str) -> tuple[int, ...]:
    for group in groups:
        if group not in known:
            raise FemdaError(
                f"The mesh has no group of {what} {group!r}. It has: {listing(map(repr, known), 30) or 'none'}."
            )
    return tuple(sorted({tag for group in groups for tag in known[group]}))


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, *, scale: float = 1.0) -> Domain:
    """Read a mesh with its groups on rank 0, and share it out. Collective.

    Args:
        path: Gmsh, XDMF, VTK or another format of the page "Files". Cells of several kinds are split into simplices.
        comm: The ranks that share the mesh.
        scale: Multiplies the coordinates, such as 0.001 from millimetres to metres.

    Examples:
        >>> import femda.meshes
        >>> path = Path(femda.meshes.__file__).with_name("plate.msh")
        >>> float(femda.read_mesh(path, scale=0.001).mesh.geometry.x.max())
        0.08
    """
    inputs.broadcast("scale", scale, (), positive=True)
    with together(comm):
        data = mesh_data(read_grid(Path(path)), Path(path)) if comm.rank == 0 else None
    return distribute(comm, data and replace(data, points=scale * data.points))


def distribute(comm: MPI.Comm, data: MeshData | None) -> Domain:
    """The domain of the data that rank 0 holds. Collective."""
    comm = private(comm)
    empty = comm.bcast(data and emptied(data))
    own: MeshData = data or empty
    element = basix.ufl.element("Lagrange", own.shape, own.degree, shape=(own.points.shape[1],))
    mesh = compat.create_mesh(comm, own.cells, own.points, element)
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim, dim - 1)
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim)
    from_root = Exchange(comm, np.asarray(topology.original_cell_index), bounds_of(comm, len(own.cells)))
    facet_map = topology.index_map(dim - 1)
    facet_values = np.zeros(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
    facet_values[topology.connectivity(dim, dim - 1).array] = from_root.get(own.facet_tags).ravel()

    def tags(entity_dim: int, values: np.ndarray) -> dolfinx.mesh.MeshTags:
        return dolfinx.mesh.meshtags(mesh, entity_dim, np.flatnonzero(values).astype(np.int32), values[values != 0])

    cell_tags = tags(dim, from_root.get(own.cell_tags))
    return Domain(mesh, cell_tags, tags(dim - 1, facet_values), own.cell_groups, own.facet_groups)
