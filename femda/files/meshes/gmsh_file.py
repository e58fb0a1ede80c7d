"""Gmsh's files. meshio reads the older formats; of 4.1 it loses groups, and fails on several of Gmsh's options."""

import re
from pathlib import Path

import dolfinx
import numpy as np

from ...runtime.errors import FemdaError
from .grids import Block, Grid, from_meshio, with_groups

# Gmsh's types: the kind, and its count of nodes.
_TYPES = {15: ("vertex", 1), 1: ("line", 2), 2: ("triangle", 3), 3: ("quad", 4), 4: ("tetra", 4), 5: ("hexahedron", 8)}
_TYPES |= {6: ("wedge", 6), 7: ("pyramid", 5), 8: ("line3", 3), 9: ("triangle6", 6), 10: ("quad9", 9), 16: ("quad8", 8)}
_TYPES |= {11: ("tetra10", 10), 12: ("hexahedron27", 27), 17: ("hexahedron20", 20)}


def read(path: Path) -> Grid:
    import meshio

    content = path.read_bytes()
    if not (header := re.search(rb"\$MeshFormat\s+([\d.]+) ([01]) (\d)\s", content[:4096])):
        maker = "Fluent's .msh, not Gmsh's" if content.lstrip().startswith(b"(") else "not in Gmsh's format 2 or 4"
        raise FemdaError(f"{path} is {maker}. Export the mesh as Gmsh, CGNS, EnSight or VTK.")
    if b"$ParametricNodes" in content:
        raise FemdaError(
            f"{path} has parametric nodes, in an old format. Save it as 4.1, or with Mesh.SaveParametric = 0."
        )
    if header[1] == b"4.1":
        grid = _Reader(path, content, header[2] == b"1", int(header[3])).grid()
    else:
        source = meshio.gmsh.read(path)
        source.cell_data = {name: own for name, own in source.cell_data.items() if name == "gmsh:physical"}
        source.point_data = {}
        grid = with_groups(from_meshio(source, path))
    listed = re.search(rb"\$PhysicalNames\s(.*?)\$EndPhysicalNames", content, re.DOTALL)
    names = re.findall(r'(\d) (-?\d+) "(.*)"', listed[1].decode(errors="replace") if listed else "")
    grid.names = {(int(dim), name): abs(int(number)) for dim, number, name in names}
    return grid


class _Reader:
    def __init__(self, path: Path, content: bytes, is_binary: bool, size: int) -> None:
        self._path, self._content, self._is_binary, self._size = path, content, is_binary, f"<u{size}"
        self._at, self._words = 0, np.empty(0)

    def _enter(self, section: str) -> bool:
        if not (start := re.compile(rb"\n\$%b\r?\n" % section.encode()).search(self._content)):
            return False
        self._at = start.end()
        if not self._is_binary:
            text = self._content[start.end() : self._content.index(b"$End" + section.encode(), start.end())]
            self._at, self._words = 0, np.array(text.split(), dtype=float)
        return True

    def _take(self, kind: str, count: int) -> np.ndarray:
        values = (
            np.frombuffer(self._content, kind, count, self._at)
            if self._is_binary
            else self._words[self._at : self._at + count]
        )
        if len(values) < count:
            raise ValueError("a section ends too early")
        self._at += values.nbytes if self._is_binary else count
        return values.astype(float if kind == "<f8" else np.int64)

    def _counts(self, count: int) -> list[int]:
        return self._take(self._size, count).tolist()

    def _list(self) -> list[int]:
        return self._take("<i4", self._counts(1)[0]).tolist()

    def _groups(self, is_partitioned: bool) -> dict[tuple[int, int], set[int]]:
        """Of each entity. One that enters a group with a minus sign is in it all the same."""
        if is_partitioned:
            self._take("<i4", 2 * self._counts(2)[1])
        groups = {}
        for dim, count in enumerate(self._counts(4)):
            for _ in range(count):
                tag, *parent = self._take("<i4", 3 if is_partitioned else 1).tolist()
                _ = self._list() if is_partitioned else None, self._take("<f8", 6 if dim else 3)
                own = set(map(abs, self._list()))
                groups[dim, tag] = set() if parent and parent[0] != dim else own  # a cut between partitions is in none
                _ = self._list() if dim else None
        return groups

    def grid(self) -> Grid:
        groups = self._groups(False) if self._enter("Entities") else {}
        groups |= self._groups(True) if self._enter("PartitionedEntities") else {}
        tags, points, blocks = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))], []
        for _ in range(self._counts(4)[0] if self._enter("Nodes") else 0):
            (dim, _, is_parametric), (count,) = self._take("<i4", 3).tolist(), self._counts(1)
            tags.append(self._take(self._size, count))
            points.append(self._take("<f8", count * (width := 3 + dim * is_parametric)).reshape(count, width)[:, :3])
        numbers, order = np.unique(np.concatenate(tags), return_index=True)
        for _ in range(self._counts(4)[0] if self._enter("Elements") else 0):
            (dim, entity, code), (count,) = self._take("<i4", 3).tolist(), self._counts(1)
            if code not in _TYPES:
                raise FemdaError(
                    f"{self._path} has elements of Gmsh's type {code}. femda reads those of first order, and "
                    "simplices and bricks of second: set Mesh.ElementOrder to 1 or 2."
                )
            kind, width = _TYPES[code]
            nodes = self._take(self._size, count * (1 + width)).reshape(count, 1 + width)[:, 1:][
                :, _as_vtk(kind, width)
            ]
            own = dict.fromkeys(groups.get((dim, entity), ()), np.arange(count))
            blocks.append(
                Block(kind, np.where(np.isin(nodes, numbers), np.searchsorted(numbers, nodes), -1), groups=own)
            )
        return Grid(np.vstack(points)[order], blocks)


def _as_vtk(kind: str, width: int) -> np.ndarray:
    if kind not in ("tetra10", "hexahedron20", "hexahedron27"):
        return np.arange(width)
    shape = dolfinx.mesh.to_type("tetrahedron" if width == 10 else "hexahedron")
    gmsh, vtk = (
        np.array(order(shape, 10 if width == 10 else 27))
        for order in (dolfinx.cpp.io.perm_gmsh, dolfinx.cpp.io.perm_vtk)
    )
    return gmsh[np.argsort(vtk)][:width]
