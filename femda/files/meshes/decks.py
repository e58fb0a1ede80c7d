"""What solvers' input decks share: included files, nodes and elements under numbers of their own, and sets of those."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError
from ..atomic import require_file
from .grids import Block, Grid

_MOST_NESTED = 16
# The corners of each face, in the order in which Abaqus counts them.
_FACES: dict[str, list[tuple[int, ...]]] = {
    "line": [(0,), (1,)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "pyramid": [(0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)],
    "wedge": [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    "hexahedron": [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)],
}
# By dimension, and count of nodes.
KINDS = {(1, 2): "line", (1, 3): "line3", (2, 3): "triangle", (2, 4): "quad", (2, 6): "triangle6", (2, 8): "quad8"}
KINDS |= {(2, 9): "quad9", (3, 4): "tetra", (3, 5): "pyramid", (3, 6): "wedge", (3, 8): "hexahedron"}
KINDS |= {(3, 10): "tetra10", (3, 13): "pyramid13", (3, 15): "wedge15", (3, 20): "hexahedron20"}
# Nastran and CalculiX list a brick's upright edges before its upper ones.
UPRIGHT_FIRST = {"hexahedron20": [*range(12), *range(16, 20), *range(12, 16)]}


class Deck:
    """The lines of a file, and of those that it includes."""

    def __init__(self, path: Path) -> None:
        self.path, self.place = path, str(path)
        self._bytes, self._listed = 0, 0

    def lines(self, path: Path, depth: int = 0) -> Iterator[str]:
        if depth > _MOST_NESTED:
            raise FemdaError(f"{self.path}: its files include each other in a circle, as {path.name} does.")
        require_file(path, "file" if path == self.path else f"file that {self.path} includes,")
        self._bytes += path.stat().st_size + 2**20
        limits.require_memory(2 * self._bytes, f"Reading {self.path}", "Convert it to XDMF.")
        with path.open(encoding="utf-8-sig", errors="replace") as stream:
            for number, line in enumerate(stream, 1):
                self.place = f"{path}, line {number}"
                yield line.rstrip("\x1a\r\n")

    def included(self, name: str, beside: Path) -> Path:
        name = name.strip("'\" ").replace("\\", "/")
        return own if (own := beside.parent / name).exists() else self.path.parent / name

    def counted(self, first: int, last: int, step: int = 1) -> np.ndarray:
        self._listed += max(last - first, 0) // max(step, 1)
        limits.require(self._listed, limits.CELLS_AT_ONCE, f"The members of the sets of {self.path}", "Is it damaged?")
        return np.arange(first, last + 1, max(step, 1))


def places_of(numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each lies among the numbers; or −1."""
    if not len(numbers):
        return np.full(np.shape(wanted), -1)
    order = np.argsort(numbers, kind="stable")
    found = order[np.minimum(np.searchsorted(numbers, wanted, sorter=order), len(order) - 1)]
    return np.where(numbers[found] == wanted, found, -1)


@dataclass
class Sets:
    """By name, or by number. Nodes count along the grid's points, and cells along all its blocks."""

    nodes: dict[str | int, np.ndarray] = field(default_factory=dict)
    cells: dict[str | int, np.ndarray] = field(default_factory=dict)
    faces: dict[str | int, np.ndarray] = field(default_factory=dict)  # pairs of a cell, and its face from 0


def with_sets(grid: Grid, sets: Sets, other_names: Mapping[int, str] | None = None) -> Grid:
    """Each set becomes a group. One of nodes has the outer facets that lie on it, or else the inner ones."""
    starts, dim = np.cumsum([0, *(len(block.nodes) for block in grid.blocks)]), grid.dim
    keys = list(dict.fromkeys([*sets.cells, *sets.faces, *sets.nodes]))
    first = 1 + max((key for key in keys if isinstance(key, int)), default=0)
    numbers = {key: key if isinstance(key, int) else first + k for k, key in enumerate(keys)}
    nodes = dict(sets.nodes)
    for key, cells in sets.cells.items():
        own = [cells[(a <= cells) & (cells < b)] - a for a, b in itertools.pairwise(starts)]
        if key in nodes:  # a set of an edge or a face lists the cells that touch it too
            if not all(np.isin(b.nodes[rows], nodes[key]).all() for b, rows in zip(grid.blocks, own, strict=True)):
                continue
            del nodes[key]
        for block, rows in zip(grid.blocks, own, strict=True):
            block.groups |= {numbers[key]: np.unique(rows)} if len(rows) else {}
    facets = list(_facets(grid, starts)) if nodes or sets.faces else []
    for block, owners, _ in facets:
        for key, pairs in sets.faces.items():
            block.groups[numbers[key]] = np.flatnonzero(np.isin(owners, pairs @ [8, 1]))
    for key in nodes.keys() - sets.faces.keys():
        on = [np.isin(block.nodes, nodes[key]).all(axis=1) for block, _, _ in facets]
        outer = [own & is_outer for own, (_, _, is_outer) in zip(on, facets, strict=True)]
        for (block, _, _), marks in zip(facets, outer if any(map(np.any, outer)) else on, strict=True):
            block.groups[numbers[key]] = np.flatnonzero(marks)
    grid.blocks += [_marked(block) for block, _, _ in facets if any(map(len, block.groups.values()))]
    names = {name: key for key, name in (other_names or {}).items()} | {k: n for k, n in numbers.items() if k != n}
    grid.names = {(own, str(name)): number for name, number in names.items() for own in (dim, dim - 1)}
    return grid


def _facets(grid: Grid, starts: Sequence[int] | np.ndarray) -> Iterable[tuple[Block, np.ndarray, np.ndarray]]:
    """All of the body's, by their count of corners: each with 8 · its cell + its face, and whether it is outer."""
    by_width: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for block, start in zip(grid.blocks, starts, strict=False):
        for k, face in enumerate(_FACES[block.kind.rstrip("0123456789")] if block.dim == grid.dim else ()):
            own = block.nodes[:, face], 8 * (start + np.arange(len(block.nodes))) + k
            by_width.setdefault(len(face), []).append(own)
    for width, parts in by_width.items():
        nodes, owners = map(np.concatenate, zip(*parts, strict=True))
        _, which, counts = np.unique(np.sort(nodes), axis=0, return_inverse=True, return_counts=True)
        yield Block(("vertex", "line", "triangle", "quad")[width - 1], nodes), owners, counts[which.ravel()] == 1


def _marked(block: Block) -> Block:
    kept = np.unique(np.concatenate(list(block.groups.values())))
    groups = {number: np.searchsorted(kept, rows) for number, rows in block.groups.items() if len(rows)}
    return Block(block.kind, block.nodes[kept], groups=groups)
