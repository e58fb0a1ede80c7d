"""What femda needs to know of a function space: its owned unknowns, its parts and its components."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from dolfinx import fem, la
from mpi4py import MPI
from petsc4py import PETSc

from ..runtime import compat
from ..runtime.errors import FemdaError
from ..runtime.parallel import private, total


def comm_of(space: fem.FunctionSpace) -> MPI.Comm:
    return private(space.mesh.comm)


def sizes(space: fem.FunctionSpace) -> tuple[int, int]:
    """The number of unknowns that this rank owns, and the number of all."""
    index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
    return index_map.size_local * block, index_map.size_global * block


def owned_cells(space: fem.FunctionSpace) -> int:
    topology = space.mesh.topology
    return topology.index_map(topology.dim).size_local


def cell_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """The local unknowns of each owned cell, with blocks unrolled."""
    nodes, block = space.dofmap.list[: owned_cells(space)], space.dofmap.bs
    return (nodes[:, :, None] * block + np.arange(block, dtype=np.int32)).reshape(len(nodes), nodes.shape[1] * block)


def global_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """The global number of each local unknown, ghosts included."""
    index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
    nodes = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]).astype(np.int64)
    return (nodes[:, None] * block + np.arange(block)).ravel()


def parts(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The parts of a mixed space, such as velocity and pressure. Any other space is its own one part."""
    return [space.sub(i) for i in range(space.num_sub_spaces)] if space.ufl_element().is_mixed else [space]


def part_masks(space: fem.FunctionSpace) -> np.ndarray:
    """Which of the owned unknowns belong to each part."""
    return _masks(space, parts(space))


def component_masks(space: fem.FunctionSpace) -> np.ndarray:
    """Which of the owned unknowns belong to each component."""
    return _masks(space, list(components(space)))


def _masks(space: fem.FunctionSpace, pieces: list[fem.FunctionSpace]) -> np.ndarray:
    owned = np.arange(sizes(space)[0])
    if len(pieces) == 1:
        return np.ones((1, len(owned)), dtype=bool)
    return np.array([np.isin(owned, piece.dofmap.list) for piece in pieces])


def components(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """The innermost subspaces, in the order of the flattened value."""
    if space.num_sub_spaces == 0:
        yield space
    for i in range(space.num_sub_spaces):
        yield from components(space.sub(i))


def is_discontinuous(space: fem.FunctionSpace) -> bool:
    return any(component.ufl_element().discontinuous for component in components(space))


def value_size(space: fem.FunctionSpace) -> int:
    return int(np.prod(space.value_shape, dtype=int))


def component_ranges(space: fem.FunctionSpace) -> list[range]:
    """Where each part lies in the flattened value."""
    ends = np.cumsum([0, *map(value_size, parts(space))])
    return [range(start, end) for start, end in itertools.pairwise(ends)]


def require_whole(space: Any) -> None:
    if not isinstance(space, fem.FunctionSpace):
        raise FemdaError(f"Expected a DOLFINx function space, not {type(space).__name__}.")
    if len(space.component()):
        raise FemdaError(
            "This is a view into a larger space, such as W.sub(0). Use the whole space (sensors pick their "
            "`part=` or `direction=` in it), or collapse() the view."
        )


def require_same_space(space: fem.FunctionSpace, other: fem.FunctionSpace, names: str) -> None:
    """Refuse two spaces unless their unknowns mean the same, entry by entry. Collective."""
    if space._cpp_object is other._cpp_object:
        return
    require_whole(other)
    if space.mesh._cpp_object is not other.mesh._cpp_object:
        difference = "meshes"
    elif space.ufl_element() != other.ufl_element():
        difference = "elements"
        if hasattr(space, "real") != hasattr(other, "real"):
            raise FemdaError(f"{names} are not both complex. Build both on the HarmonicSolver's `space`.")
    elif not comm_of(space).allreduce(np.array_equal(space.dofmap.list, other.dofmap.list), MPI.LAND):
        difference = "numberings of the unknowns"
    else:
        return
    raise FemdaError(f"{names} have different {difference}. Build them on one function space, or interpolate.")


def owned_values(space: fem.FunctionSpace, state: Any) -> np.ndarray:
    """A view of this rank's share of a Function or PETSc vector on the space. Collective."""
    owned, size = sizes(space)
    if isinstance(state, fem.Function):
        require_same_space(space, state.function_space, "The function and the space that it is used with")
        return state.x.array[:owned]
    if not isinstance(state, PETSc.Vec):
        raise FemdaError(f"Expected a DOLFINx Function or a PETSc vector, not {type(state).__name__}.")
    if not comm_of(space).allreduce(state.getSizes() == (owned, size), MPI.LAND):
        raise FemdaError(
            f"The vector has {state.getSize()} entries, or is shared out otherwise than the space's {size} unknowns. "
            "Take it from a Function on that space: u.x.petsc_vec."
        )
    return state.array_r


def function(space: fem.FunctionSpace, owned: np.ndarray) -> fem.Function:
    """The Function with these owned values, its ghosts up to date. Collective."""
    result = compat.blank_function(space)
    result.x.__class__ = compat.LastingVector
    result.x.array[: len(owned)] = owned
    result.x.scatter_forward()
    return result


def vector(space: fem.FunctionSpace, owned: np.ndarray) -> PETSc.Vec:
    """A PETSc vector with a copy of these owned values. Collective."""
    return PETSc.Vec().createWithArray(np.array(owned, dtype=float), size=sizes(space), comm=comm_of(space))


def bounding_box(space: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest coordinates of the whole mesh's nodes. Collective."""
    nodes, comm = space.mesh.geometry.x[:, : space.mesh.geometry.dim], comm_of(space)
    low = total(comm, nodes.min(axis=0, initial=np.inf), MPI.MIN)
    return low, total(comm, nodes.max(axis=0, initial=-np.inf), MPI.MAX)


def positions(space: fem.FunctionSpace) -> np.ndarray:
    """(owned unknowns, gdim): each one's node; or for a moment, the middle of its points. Collective."""
    mesh, owned = space.mesh, sizes(space)[0]
    corners = mesh.geometry.x[compat.geometry_dofmap(mesh)[: owned_cells(space)], : mesh.geometry.dim]
    geometry = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
    *sums, visits = vectors = [compat.blank_function(space).x for _ in range(mesh.geometry.dim + 1)]
    for component in components(space):
        element = component.ufl_element().basix_element
        weights = np.abs(element.interpolation_matrix)
        weights = weights.reshape(len(weights), -1, len(element.points)).sum(axis=1)
        shapes = (weights / weights.sum(axis=1, keepdims=True)) @ geometry.tabulate(0, element.points)[0, :, :, 0]
        dofs = component.dofmap.list[: len(corners)]
        visits.array[dofs] = 1
        for axis, vector in enumerate(sums):
            vector.array[dofs] = corners[..., axis] @ shapes.T
    for vector in vectors:
        vector.scatter_reverse(la.InsertMode.add)
    return np.column_stack([vector.array[:owned] / visits.array[:owned] for vector in sums])


def extent(space: fem.FunctionSpace) -> float:
    """The bounding box's longest side. Collective."""
    return float(np.ptp(bounding_box(space), axis=0).max())


def named_parts(space: fem.FunctionSpace, fields: Mapping[str, str] | None) -> dict[str, str]:
    count = len(parts(space))
    if not fields:
        return {"u": ""} if count == 1 else {f"part{i}": "" for i in range(count)}
    if len(fields) != count:
        raise FemdaError(f"`fields` names {len(fields)} field(s), but the space has {count} part(s). Name each once.")
    return {str(name): str(unit or "") for name, unit in fields.items()}
