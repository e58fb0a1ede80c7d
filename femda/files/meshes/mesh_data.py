"""From what a file lists to a mesh of one kind of cell, checked, with its groups. On one rank."""

from dataclasses import dataclass, replace
from pathlib import Path

import basix
import dolfinx
import numpy as np
import scipy.sparse

from ...runtime.errors import FemdaError
from ...sensors.collection import format_point
from . import splitting
from .grids import Block, Grid

# The kinds that DOLFINx takes: the shape, and the degree of the geometry
_NATIVE = {"line": ("interval", 1), "triangle": ("triangle", 1), "quad": ("quadrilateral", 1)}
_NATIVE |= {"line3": ("interval", 2), "triangle6": ("triangle", 2), "quad9": ("quadrilateral", 2)}
_NATIVE |= {"tetra": ("tetrahedron", 1), "hexahedron": ("hexahedron", 1)}
_NATIVE |= {"tetra10": ("tetrahedron", 2), "hexahedron27": ("hexahedron", 2)}
_COMPLETED = {"quad8": "quad9", "hexahedron20": "hexahedron27"}
_ROUND_OFF = 1e-7  # of the mesh's size: a coordinate that stays below it is none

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
    listed: np.ndarray  # the cell that each comes from, among those of the file's body
    added: scipy.sparse.csr_matrix  # the last points, which the file does not have, from the others


def is_native(grid: Grid) -> bool:
    kinds = {block.kind for block in grid.body}
    return (
        len(kinds) == 1
        and kinds <= _NATIVE.keys()
        and not any(splitting.is_collapsed(b.nodes).any() for b in grid.body)
    )


def mesh_data(grid: Grid, path: Path) -> MeshData:
    """The cells of highest dimension, and the groups of cells and of facets."""
    body, splitter, kinds = grid.body, splitting.Splitter(grid.points, path), sorted({b.kind for b in grid.body})
    starts, is_split = np.cumsum([0, *(len(block.nodes) for block in body)]), False
    if (
        len(kinds) == 1
        and kinds[0] in (*_NATIVE, *_COMPLETED)
        and not any(splitting.is_collapsed(b.nodes).any() for b in body)
    ):
        kind, parts, parents, added = kinds[0], np.vstack([block.nodes for block in body]), np.arange(starts[-1]), None
        if kind in _COMPLETED:
            kind, (parts, added) = _COMPLETED[kind], _completed(parts, len(grid.points))
    elif set(kinds) <= set(splitting.KINDS):
        each, kind, is_split, added = (
            list(map(splitter.cells, body)),
            "triangle" if grid.dim == 2 else "tetra",
            True,
            None,
        )
        parts = np.vstack([own for own, _ in each])
        parents = np.concatenate([start + own for start, (_, own) in zip(starts, each, strict=False)])
    else:
        raise FemdaError(
            f"{path} has {' and '.join(kinds)} "
            f"cells{', some with a node twice' * (kinds[0] in _NATIVE and len(kinds) == 1)}. "
            "Of second order femda reads simplices or bricks, of one kind, and none of higher. Save the mesh in "
            "first order."
        )
    shape, degree = _NATIVE[kind]
    corners = np.array(basix.topology(getattr(basix.CellType, shape))[grid.dim - 1])
    marked = [_facets(block, splitter, is_split) for block in grid.blocks if block.dim == grid.dim - 1 and block.groups]
    added = splitter.means() if added is None else added
    points = np.vstack([grid.points, added @ grid.points])

    # Gmsh 2.2 lists a cell once for each of its groups, and pieces may each list those that they share.
    _, first, repeats = np.unique(np.sort(parts, axis=1), axis=0, return_index=True, return_inverse=True)
    order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(shape), parts.shape[1])
    cells, numbers = parts[np.sort(first)][:, order], np.argsort(np.argsort(first))[repeats.ravel()]
    members = [
        {n: numbers[np.isin(parents, start + own)] for n, own in b.groups.items()}
        for b, start in zip(body, starts, strict=False)
    ]
    cell_tags, cell_groups = _tags(members, len(cells), grid, grid.dim)

    marked = [(nodes[:, : corners.shape[1]], groups) for nodes, groups in marked if nodes.shape[1] >= corners.shape[1]]
    facets = np.sort(
        np.vstack([cells[:, corners].reshape(-1, corners.shape[1]), *(nodes for nodes, _ in marked)]), axis=1
    )
    ids = _row_numbers(facets)
    own, *theirs = np.split(ids, np.cumsum([len(cells) * len(corners), *(len(nodes) for nodes, _ in marked)])[:-1])
    members = [
        {number: found[rows] for number, rows in groups.items()}
        for found, (_, groups) in zip(theirs, marked, strict=True)
    ]
    tags, facet_groups = _tags(members, int(ids.max()) + 1, grid, grid.dim - 1)

    used = points[np.unique(cells)]
    flat = np.abs(used).max(axis=0) <= _ROUND_OFF * np.ptp(used, axis=0).max()
    points = points[:, : max(grid.dim, int(np.flatnonzero(~flat).max(initial=0)) + 1)]
    data = MeshData(
        shape,
        degree,
        points,
        cells,
        cell_tags,
        tags[own].reshape(len(cells), -1),
        cell_groups,
        facet_groups,
        parents[np.sort(first)],
        added,
    )
    _require_sound(data, facets[: len(own)], own, is_split, path)
    return data


def _row_numbers(rows: np.ndarray) -> np.ndarray:
    order, numbers = np.lexsort(rows.T), np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(np.append(False, np.diff(rows[order], axis=0).any(axis=1)))
    return numbers


def _facets(block: Block, splitter: splitting.Splitter, is_split: bool) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    if not is_split or block.dim < 2:
        return block.nodes, block.groups
    triangles, parents = splitter.triangles(block.nodes)
    return triangles, {number: np.flatnonzero(np.isin(parents, own)) for number, own in block.groups.items()}


def _completed(nodes: np.ndarray, count: int) -> tuple[np.ndarray, scipy.sparse.csr_matrix]:
    """Serendipity cells with nodes in the middle of their faces and of themselves, where their polynomial puts them."""
    cell, own = ("quadrilateral", 9) if nodes.shape[1] == 8 else ("hexahedron", 27)
    order = np.argsort(dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(cell), own))
    places = basix.create_element(basix.ElementFamily.P, getattr(basix.CellType, cell), 2).points[order]
    powers = np.array([p for p in np.ndindex(*[3] * places.shape[1]) if p.count(2) < 2])
    table = (places[:, None] ** powers).prod(axis=2)
    weights = (table[nodes.shape[1] :] @ np.linalg.inv(table[: nodes.shape[1]])).round(12)
    # Cells that share a face share its new node.
    sources = np.sort(np.where(weights != 0, nodes[:, None], -1), axis=2).reshape(-1, nodes.shape[1])
    _, first, numbers = np.unique(sources, axis=0, return_index=True, return_inverse=True)
    cells, rows = np.divmod(first, len(weights))
    entries = weights[rows].ravel(), nodes[cells].ravel(), nodes.shape[1] * np.arange(len(first) + 1)
    return np.hstack([nodes, count + numbers.reshape(len(nodes), -1)]), scipy.sparse.csr_matrix(
        entries, (len(first), count)
    )


def _require_sound(data: MeshData, facets: np.ndarray, numbers: np.ndarray, is_split: bool, path: Path) -> None:
    """DOLFINx aborts on some of these, and femda's products fail on the others."""

    def refuse(nodes: np.ndarray, trouble: str) -> None:
        if len(nodes):
            place = format_point(data.points[nodes[0]].mean(axis=0))
            raise FemdaError(f"{path}: {trouble.format(place)}" + f" There are {len(nodes)} such." * (len(nodes) > 1))

    element = basix.create_element(basix.ElementFamily.P, getattr(basix.CellType, data.shape), 1)
    vertices = data.points[data.cells[:, : element.dim]]
    axes = element.tabulate(1, element.points.mean(axis=0, keepdims=True))[1:, 0, :, 0] @ (vertices - vertices[:, :1])
    sizes = (
        np.linalg.svd(axes, compute_uv=False) if axes.shape[1] < axes.shape[2] else np.abs(np.linalg.det(axes))[:, None]
    )
    lengths = np.linalg.norm(axes, axis=2)
    is_flat = sizes.prod(axis=1) <= 1e-12 * lengths.prod(axis=1)
    measure = ("length", "area", "volume")[axes.shape[1] - 1]
    refuse(data.cells[is_flat], f"the cell at {{}} has no {measure}. Remove it, or mesh anew.")
    counts = np.bincount(numbers)
    refuse(
        facets[counts[numbers] > 2][::3],
        "more than two cells meet in the facet at {}. Remove cells that overlap, or a branch.",
    )
    if is_split and axes.shape[1] == axes.shape[2] == 3:
        corners = data.points[facets]
        middles = np.repeat(vertices.mean(axis=1), 4, axis=0) - corners[:, 0]
        sides = np.sign((np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) * middles).sum(axis=1))
        refuse(
            facets[np.abs(np.bincount(numbers, sides))[numbers] > 1][::2],
            "the cell at {} is too concave to be split. Export tetrahedra.",
        )


def _tags(blocks: list[dict[int, np.ndarray]], count: int, grid: Grid, dim: int) -> tuple[np.ndarray, Groups]:
    """One tag for each entity. Where groups overlap, each overlap gets a new tag that belongs to all of them."""
    numbers = sorted({number for block in blocks for number in block})
    members = {number: np.concatenate([block[number] for block in blocks if number in block]) for number in numbers}
    tags, tags_of = np.zeros(count, dtype=np.int32), {number: [number] for number in numbers}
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
    return tags, groups | {name: groups[n] for (own, name), n in grid.names.items() if own == dim and n in groups}


def emptied(data: MeshData) -> MeshData:
    """What the other ranks have of it."""
    arrays = ("points", "cells", "cell_tags", "facet_tags", "listed")
    return replace(data, added=scipy.sparse.csr_matrix((0, 0)), **{name: getattr(data, name)[:0] for name in arrays})
