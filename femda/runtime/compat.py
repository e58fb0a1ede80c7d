"""All that differs between DOLFINx 0.9, 0.10 and 0.11, and what has to reach into them."""

import inspect
import sys
from typing import Any

import dolfinx
import numpy as np
import ufl
from mpi4py import MPI


def create_mesh(comm: MPI.Comm, cells: np.ndarray, points: np.ndarray, element: Any) -> dolfinx.mesh.Mesh:
    """A mesh with a layer of ghost cells, which integrals over inner facets need. Collective."""
    ghosts = dolfinx.mesh.GhostMode.shared_facet
    if comm.allreduce(len(cells)) < 2 * comm.size:
        # ParMETIS fails on so few cells, so each stays on the rank that brought it.
        owners = dolfinx.cpp.graph.AdjacencyList_int32(np.full((len(cells), 1), comm.rank, dtype=np.int32))

        def partitioner(*_: Any) -> Any:
            return owners
    elif "max_facet_to_cell_links" in inspect.signature(dolfinx.mesh.create_mesh).parameters:
        partitioner = dolfinx.mesh.create_cell_partitioner(ghosts, 2)
    else:
        partitioner = dolfinx.mesh.create_cell_partitioner(ghosts)
    cells, points = np.ascontiguousarray(cells, dtype=np.int64), np.ascontiguousarray(points, dtype=np.float64)
    return dolfinx.mesh.create_mesh(comm, cells=cells, x=points, e=ufl.Mesh(element), partitioner=partitioner)


def moved_mesh(mesh: dolfinx.mesh.Mesh, nodes: np.ndarray) -> dolfinx.mesh.Mesh:
    """A mesh with these (nodes, gdim), which shares this one's topology and partition. Collective."""
    own, element = mesh._cpp_object, mesh.ufl_domain().ufl_coordinate_element()
    geometry = type(own.geometry)(
        own.geometry.index_map(),
        np.array(geometry_dofmap(mesh), dtype=np.int32, order="C"),
        dolfinx.fem.coordinate_element(element.sub_elements[0].basix_element)._cpp_object,
        np.array(nodes, dtype=np.float64, order="C"),
        np.array(own.geometry.input_global_indices, dtype=np.int64),
    )
    return dolfinx.mesh.Mesh(type(own)(mesh.comm, own.topology, geometry), ufl.Mesh(element))


def geometry_dofmap(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The nodes of each cell."""
    several = getattr(mesh.geometry, "dofmaps", None)
    return several[0] if isinstance(several, list) else mesh.geometry.dofmap


def blank_function(space: dolfinx.fem.FunctionSpace) -> dolfinx.fem.Function:
    """A Function of zeros. Collective.

    A new vector takes two of MPICH's 2,048 communicators and a copy takes none, so these are copies of one.
    """
    if "_femda_zeros" not in (kept := vars(space)):
        kept["_femda_zeros"] = dolfinx.fem.Function(space).x._cpp_object
    return dolfinx.fem.Function(space, dolfinx.la.Vector(type(kept["_femda_zeros"])(kept["_femda_zeros"])))


class LastingVector(dolfinx.la.Vector):
    """DOLFINx destroys a Function's PETSc vector with it, so `estimate.field().x.petsc_vec` would crash."""

    def __del__(self) -> None:
        if sys.getrefcount(self._petsc_x) <= 2:  # held here, and by this call: nobody has taken it
            super().__del__()
