"""What a mesh file lists, whatever its format: points, cells of any kinds, and arrays on them. On one rank."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.errors import FemdaError

# meshio's names, and each kind's dimension. Nodes are in VTK's order.
DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "polygon": 2}
DIMENSIONS |= dict.fromkeys(["tetra", "hexahedron", "wedge", "pyramid", "polyhedron"], 3)
_OF_VTK = {1: "vertex", 2: "vertex", 3: "line", 5: "triangle", 7: "polygon", 9: "quad", 10: "tetra", 12: "hexahedron"}
_OF_VTK |= {13: "wedge", 14: "pyramid", 21: "line3", 22: "triangle6", 23: "quad8", 24: "tetra10", 25: "hexahedron20"}
_OF_VTK |= {26: "wedge15", 27: "pyramid13", 28: "quad9", 29: "hexahedron27", 32: "wedge18", 42: "polyhedron"}
_LAGRANGE = {68: ("line", 2), 69: ("triangle", 3), 70: ("quad", 4), 71: ("tetra", 4), 72: ("hexahedron", 8)}

Arrays = dict[str, np.ndarray]  # each with a row for a point, or for a cell


class UnsupportedError(FemdaError):
    """A sound file, for which the library vtk may do."""


@dataclass
class Block:
    kind: str
    nodes: np.ndarray
    data: Arrays = field(default_factory=dict)
    groups: dict[int, np.ndarray] = field(default_factory=dict)  # by number: its cells in this block
    faces: list[list[np.ndarray]] = field(default_factory=list)  # of each polyhedron

    @property
    def dim(self) -> int:
        return DIMENSIONS[self.kind.rstrip("0123456789")]

    def renumbered(self, numbers: np.ndarray) -> "Block":
        return replace(self, nodes=numbers[self.nodes], faces=[[numbers[face] for face in own] for own in self.faces])


@dataclass
class Grid:
    points: np.ndarray
    blocks: list[Block]
    data: Arrays = field(default_factory=dict)  # at the points. "vtkGhostType" marks those whose values may be stale.
    names: dict[tuple[int, str], int] = field(default_factory=dict)  # of groups, by dimension and name

    def __post_init__(self) -> None:
        self.points = np.pad(np.asarray(self.points, dtype=float), ((0, 0), (0, 3 - self.points.shape[1])))
        self.blocks = [block for block in self.blocks if len(block.nodes)]

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks), default=0)

    @property
    def body(self) -> list[Block]:
        """The blocks of highest dimension."""
        dim = self.dim
        return [block for block in self.blocks if block.dim == dim]

    @property
    def corners(self) -> np.ndarray:
        """Each node of each cell of the body."""
        return np.concatenate([block.nodes.ravel() for block in self.body])

    def by_cell(self) -> Arrays:
        """The arrays that all of the body has."""
        return _joined([block.data for block in self.body])

    def checked(self, path: Path) -> "Grid":
        if self.dim == 0:
            mend = "In Gmsh, put the domain in a physical group too." if path.suffix == ".msh" else "Is it cut short?"
            raise FemdaError(f"{path} holds no cells{', only points' * bool(len(self.points))}. {mend}")
        if any(block.nodes.min() < 0 or block.nodes.max() >= len(self.points) for block in self.blocks):
            raise FemdaError(f"{path} is damaged: its cells name points that it does not hold.")
        if not np.isfinite(self.points[self.corners]).all():
            raise FemdaError(f"{path} is damaged: a point's coordinates are NaN or infinite.")
        for arrays, count in ((self.data, len(self.points)), *((block.data, len(block.nodes)) for block in self.body)):
            for name in (name for name, values in arrays.items() if len(values) != count):
                raise FemdaError(f"{path}: '{name}' has {len(arrays[name])} values, for {count} points or cells.")
        return self


def _joined(parts: Sequence[Arrays]) -> Arrays:
    shared = [name for name in parts[0] if all(name in part for part in parts)] if parts else []
    return {name: np.concatenate([part[name] for part in parts]) for name in shared}


def joined(pieces: Iterable[Grid]) -> Grid:
    """Those of highest dimension, side by side. The points that they share are still listed twice."""
    pieces = list(pieces)
    dim = max((piece.dim for piece in pieces), default=0)
    if len(pieces := [piece for piece in pieces if piece.dim == dim]) < 2:
        return pieces[0] if pieces else Grid(np.empty((0, 3)), [])
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    blocks = [
        b.renumbered(start + np.arange(len(p.points)))
        for p, start in zip(pieces, starts, strict=False)
        for b in p.blocks
    ]
    data = [{"vtkGhostType": np.zeros((len(piece.points), 1), np.uint8), **piece.data} for piece in pieces]
    return Grid(np.vstack([piece.points for piece in pieces]), blocks, _joined(data))


def from_vtk(
    path: Path,
    points: np.ndarray,
    nodes: np.ndarray,
    ends: np.ndarray,
    types: np.ndarray,
    data: tuple[Arrays, Arrays],
    faces: Any = None,
) -> Grid:
    """From VTK's arrays, at the points and by cell, without ghost cells. `faces` gives those of a polyhedron."""
    (at_points, by_cell), widths, blocks = data, np.diff(ends, prepend=0), []
    if len(types) and (
        ends[-1] > len(nodes) or len(ends) != len(types) or nodes.min() < 0 or nodes.max() >= len(points)
    ):
        raise FemdaError(f"{path} is damaged: its cells name points that it does not hold.")
    real = (by_cell.get("vtkGhostType", 0 * types).ravel().astype(int) & 0b100001 == 0) & (types != 0)
    for code, width in np.unique(np.column_stack([types, widths])[real], axis=0).tolist():
        chosen = np.flatnonzero((types == code) & (widths == width) & real)
        kind, listed = _kind(code, nodes[ends[chosen, None] - np.arange(width, 0, -1)], path)
        if (code, width) == (72, 27):
            listed = _with_edges_in_order(listed, points)
        if kind == "polyhedron" and faces is None:
            raise UnsupportedError(f"{path} has polyhedra")
        own = {name: values[chosen] for name, values in by_cell.items()}
        blocks.append(Block(kind, listed, own, faces=list(map(faces, chosen.tolist())) if kind == "polyhedron" else []))
    return Grid(points, blocks, at_points)


def _with_edges_in_order(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A Lagrange hexahedron's last two edges changed places between VTK's versions. Their nodes' positions tell."""
    middles = points[nodes[:, [2, 6]]].mean(axis=1)
    own, other = (np.linalg.norm(points[nodes[:, k]] - middles, axis=1).sum() for k in (18, 19))
    return nodes if own <= other else nodes[:, [*range(18), 19, 18, *range(20, 27)]]


def _kind(code: int, nodes: np.ndarray, path: Path) -> tuple[str, np.ndarray]:
    if code in _LAGRANGE:
        shape, corners = _LAGRANGE[code]
        return shape + str(nodes.shape[1]) * (nodes.shape[1] > corners), nodes
    if code in (8, 11):
        return ("quad", "hexahedron")[code == 11], nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: nodes.shape[1]]]
    if code not in _OF_VTK:
        raise UnsupportedError(f"{path} has cells of VTK's type {code}, which femda does not support. Triangulate them")
    if code == 7 and nodes.shape[1] in (3, 4):
        return ("triangle", "quad")[nodes.shape[1] - 3], nodes
    return _OF_VTK[code], nodes


def from_meshio(source: Any, path: Path) -> Grid:
    def rows(values: Any) -> np.ndarray:
        return np.asarray(values).reshape(len(values), -1 if len(values) else 1)

    blocks = []
    for index, block in enumerate(source.cells):
        if block.type.rstrip("0123456789") not in DIMENSIONS or "polyhedron" in block.type:
            raise UnsupportedError(f"{path} has {block.type} cells")
        data = {name: rows(values[index]) for name, values in source.cell_data.items()}
        blocks.append(Block(block.type, np.asarray(block.data, dtype=np.int64), data))
    return Grid(source.points, blocks, {name: rows(values) for name, values in source.point_data.items()})


def with_groups(grid: Grid) -> Grid:
    """Where the format has no groups, the first whole-numbered array by cell stands for them."""
    for block in grid.blocks:
        whole = [
            name for name, values in block.data.items() if values.dtype.kind in "iu" and not name.startswith("vtk")
        ]
        if whole and not block.groups:
            numbers = block.data["gmsh:physical" if "gmsh:physical" in whole else whole[0]][:, 0]
            block.groups = {
                int(number): np.flatnonzero(numbers == number) for number in np.unique(numbers[numbers > 0])
            }
    return grid
