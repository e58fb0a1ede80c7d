"""A mesh file's contents as arrays, on one rank."""

import contextlib
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import basix
import dolfinx
import numpy as np

from ...runtime.errors import FemdaError
from ..atomic import reading, require_file
from . import vtk_xml, xdmf

# meshio's name: the shape, and the degree of the geometry
_CELLS = {
    "line": ("interval", 1),
    "line3": ("interval", 2),
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
    "hexahedron27": ("hexahedron", 2),
}

Groups = dict[str | int, tuple[int, ...]]  # a group's name or number: the tags that its entities carry


@dataclass
class MeshData:
    shape: str
    degree: int
    points: np.ndarray
    cells: np.ndarray  # in DOLFINx's order of nodes
    cell_tags: np.ndarray  # 0 for none
    facet_tags: np.ndarray  # (cells, facets of a cell)
    cell_groups: Groups
    facet_groups: Groups
    listed: np.ndarray  # each cell's place among those that the file lists


def read_source(path: Path) -> Any:
    """The file as a meshio mesh."""
    import meshio

    readers = {".msh": meshio.gmsh.read, ".vtk": meshio.vtk.read, ".vtu": vtk_xml.read_grid, ".pvtu": vtk_xml.read_grid}
    readers |= dict.fromkeys([".xdmf", ".xmf"], lambda path: xdmf.File(path).mesh())
    require_file(path, "mesh")
    if path.suffix.lower() not in readers:
        raise FemdaError(
            f"{path} is not in a mesh format that femda reads: {', '.join(readers)}. Convert it by meshio."
        )
    with reading(path), contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return readers[path.suffix.lower()](path)


def mesh_data(source: Any, path: Path) -> MeshData:
    """The cells of highest dimension of a meshio mesh, and its groups of cells and of facets."""
    dim = max((block.dim for block in source.cells if len(block.data)), default=0)
    kinds = sorted({block.type for block in source.cells if block.dim == dim and len(block.data)})
    if dim == 0:
        raise FemdaError(f"{path} holds no cells, only points. In Gmsh, put the domain in a physical group too.")
    if len(kinds) > 1:
        raise FemdaError(f"{path} mixes {' and '.join(kinds)} cells, and DOLFINx needs one kind. Mesh it with one.")
    if kinds[0] not in _CELLS:
        raise FemdaError(f"{path} has {kinds[0]} cells; femda reads {', '.join(_CELLS)}. Mesh it with one of those.")
    shape, degree = _CELLS[kinds[0]]
    listed = np.vstack([block.data for block in source.cells if block.dim == dim]).astype(np.int64)
    points = np.asarray(source.points, dtype=float)
    if listed.min() < 0 or listed.max() >= len(points) or not np.isfinite(points).all():
        raise FemdaError(f"{path} is damaged: its cells name points that it does not hold.")
    # Gmsh 2.2 lists a cell once for each of its groups.
    _, first, repeats = np.unique(np.sort(listed, axis=1), axis=0, return_index=True, return_inverse=True)
    order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(shape), listed.shape[1])
    cells = listed[np.sort(first)][:, order]
    cell_tags, cell_groups = _tags(source, dim, np.argsort(np.argsort(first))[repeats.ravel()], len(cells))

    corners = np.array(basix.topology(getattr(basix.CellType, shape))[dim - 1])
    facet_tags = np.zeros((len(cells), len(corners)), dtype=np.int32)
    facet_groups: Groups = {}
    marked = [block.data[:, : corners.shape[1]] for block in source.cells if block.dim == dim - 1]
    if marked and all(block.shape[1] == corners.shape[1] for block in marked):
        facets = np.sort(np.vstack([cells[:, corners].reshape(-1, corners.shape[1]), *marked]), axis=1)
        ids = np.unique(facets, axis=0, return_inverse=True)[1].ravel()
        tags, facet_groups = _tags(source, dim - 1, ids[facet_tags.size :], int(ids.max()) + 1)
        facet_tags = tags[ids[: facet_tags.size]].reshape(facet_tags.shape)

    used = points[np.unique(cells)]
    flat = np.abs(used).max(axis=0) <= 1e-12 * np.abs(used).max()
    gdim = max(dim, int(np.flatnonzero(~flat).max(initial=0)) + 1)
    return MeshData(
        shape, degree, points[:, :gdim], cells, cell_tags, facet_tags, cell_groups, facet_groups, np.sort(first)
    )


def _tags(source: Any, dim: int, entities: np.ndarray, count: int) -> tuple[np.ndarray, Groups]:
    """One tag for each entity. Where groups overlap, each overlap gets a new tag that belongs to all of them."""
    blocks = [i for i, block in enumerate(source.cells) if block.dim == dim]
    names = {
        name: int(entry[0]) for name, entry in source.field_data.items() if np.shape(entry) == (2,) and entry[1] == dim
    }
    members: dict[int, np.ndarray] = {}
    integers = [
        name for name, data in source.cell_data.items() if data[0].dtype.kind in "iu" and "geometrical" not in name
    ]
    if label := "gmsh:physical" if "gmsh:physical" in integers else next(iter(integers), None):
        numbers = np.concatenate([source.cell_data[label][i].ravel() for i in blocks])
        if len(numbers) == len(entities):
            members = {int(number): entities[numbers == number] for number in np.unique(numbers[numbers > 0])}
    starts = np.cumsum([0] + [len(source.cells[i].data) for i in blocks])
    for name in names.keys() & source.cell_sets.keys():  # Gmsh 4.1 tells of overlaps only here
        picks = [source.cell_sets[name][i].astype(int) + start for i, start in zip(blocks, starts, strict=False)]
        members[names[name]] = entities[np.concatenate(picks)]

    tags, tags_of = np.zeros(count, dtype=np.int32), {number: [number] for number in sorted(members)}
    unused = max(members, default=0) + 1
    for number in tags_of:
        held = tags[members[number]]
        for other in np.unique(held[held > 0]):
            for group in (g for g, own in tags_of.items() if other in own or g == number):
                tags_of[group].append(unused)
            tags[members[number][held == other]] = unused
            unused += 1
        tags[members[number][held == 0]] = number
    groups: Groups = {number: tuple(own) for number, own in tags_of.items()}
    return tags, groups | {name: groups[number] for name, number in names.items() if number in groups}
