"""VTK's XML files. meshio reads neither image data, nor pieces, nor the version that DOLFINx writes."""

import base64
import lzma
import re
import xml.etree.ElementTree as ET
import zlib
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError

# VTK's cell types, by meshio's names. The Lagrange types from 68 on have any degree.
_CELLS = {1: "vertex", 3: "line", 5: "triangle", 8: "pixel", 9: "quad", 10: "tetra", 11: "voxel", 12: "hexahedron"}
_CELLS |= {13: "wedge", 14: "pyramid", 21: "line3", 22: "triangle6", 23: "quad8", 24: "tetra10", 25: "hexahedron20"}
_CELLS |= {28: "quad9", 29: "hexahedron27"}
_LAGRANGE = {68: ("line", 2), 69: ("triangle", 3), 70: ("quad", 4), 71: ("tetra", 4), 72: ("hexahedron", 8)}
_UNPACK: dict[str, Any] = {"vtkZLibDataCompressor": zlib.decompressobj, "vtkLZMADataCompressor": lzma.LZMADecompressor}


class File:
    def __init__(self, path: Path, kind: str) -> None:
        self._path = path
        head, marker, tail = path.read_bytes().partition(b"<AppendedData")  # raw data is no XML
        self._root = ET.fromstring(head + b"</VTKFile>" * bool(marker))
        if (grid := self._root.find(kind)) is None:
            raise FemdaError(f"{path} holds {self._root.get('type')}, where {kind} is needed.")
        self.grid = grid
        opening, _, self._appended = tail.partition(b"_")
        self._raw = b"raw" in opening
        self._order: Literal["<", ">"] = ">" if self._root.get("byte_order") == "BigEndian" else "<"
        self._count = np.dtype(self._root.get("header_type", "UInt32").lower()).newbyteorder(self._order)

    def arrays(self, piece: ET.Element, section: str) -> dict[str, np.ndarray]:
        found = piece.findall(f"{section}/DataArray")
        return {array.get("Name", ""): self._array(array) for array in found if array.get("type") != "String"}

    def _array(self, element: ET.Element) -> np.ndarray:
        kind, form = np.dtype(element.attrib["type"].lower()), element.get("format", "ascii")
        if form == "ascii":
            values = np.array((element.text or "").split(), dtype=float).astype(kind)
        else:
            inline = form != "appended"
            source = (
                re.sub(r"\s", "", element.text or "").encode()
                if inline
                else self._appended[int(element.attrib["offset"]) :]
            )
            values = np.frombuffer(
                self._bytes(source, self._raw and not inline), kind.newbyteorder(self._order)
            ).astype(kind)
        return values.reshape(-1, int(element.get("NumberOfComponents") or 1))

    def _bytes(self, source: bytes, raw: bool) -> bytes:
        def length(count: int) -> int:
            return count if raw else 4 * -(-count // 3)

        def take(start: int, count: int) -> bytes:
            chunk = source[start : start + length(count)]
            return (chunk if raw else base64.b64decode(chunk))[:count]

        word, compressor = self._count.itemsize, self._root.get("compressor")
        first = int(np.frombuffer(take(0, word), self._count)[0])
        if not compressor:  # the length is encoded with the data, or by itself
            apart = raw or source[length(word) - 1 : length(word)] == b"="
            return take(length(word), first) if apart else take(0, word + first)[word:]
        if compressor not in _UNPACK:
            raise FemdaError(f"{self._path} is packed by {compressor}. Save it with zlib, or unpacked.")
        _, block, _, *sizes = np.frombuffer(take(0, (3 + first) * word), self._count).tolist()
        limits.require_memory(first * block / 8, f"An array of {self._path}", "Is the file damaged?")
        packed, ends = take(length((3 + first) * word), sum(sizes)), np.cumsum(sizes, dtype=int)
        return b"".join(
            _UNPACK[compressor]().decompress(packed[end - size : end], block)
            for size, end in zip(sizes, ends, strict=True)
        )


def read_grid(path: Path) -> Any:
    """A .vtu or .pvtu file as a meshio mesh. Pieces are joined, and the points that they share become one."""
    import meshio

    sources = [path]
    if path.suffix.lower() == ".pvtu":
        sources = [
            path.parent / piece.attrib["Source"] for piece in File(path, "PUnstructuredGrid").grid.findall("Piece")
        ]
    points: list[np.ndarray] = []
    point_data = []
    blocks: dict[str, list[tuple[np.ndarray, dict[str, np.ndarray]]]] = {}
    for file in (File(source, "UnstructuredGrid") for source in sources):
        for piece in file.grid.findall("Piece"):
            cells, by_cell = (file.arrays(piece, part) for part in ("Cells", "CellData"))
            nodes, ends, types = (cells[name].ravel().astype(np.int64) for name in ("connectivity", "offsets", "types"))
            widths, real = np.diff(ends, prepend=0), by_cell.pop("vtkGhostType", 0 * types).ravel() == 0
            for code, width in np.unique(np.column_stack([types, widths]), axis=0).tolist():
                chosen = np.flatnonzero((types == code) & (widths == width) & real)
                kind, listed = _kind(code, nodes[ends[chosen, None] - np.arange(width, 0, -1)], path)
                blocks.setdefault(kind, []).append(
                    (listed + sum(map(len, points)), {n: a[chosen] for n, a in by_cell.items()})
                )
            points.append(*file.arrays(piece, "Points").values())
            point_data.append(file.arrays(piece, "PointData"))

    def joined(parts: Any) -> dict[str, np.ndarray]:
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0] if not name.startswith("vtk")}

    whole, kept = np.concatenate(points).astype(float), slice(None)
    merged = np.arange(len(whole))
    if len(points) > 1:
        lattice = np.round(whole / (1e-10 * np.ptp(whole, axis=0).max()) + np.sqrt(0.1))
        _, kept, merged = np.unique(lattice, axis=0, return_index=True, return_inverse=True)  # type: ignore[assignment]
    by_block = [joined([data for _, data in parts]) for parts in blocks.values()]
    return meshio.Mesh(
        whole[kept],
        [(kind, merged.ravel()[np.concatenate([listed for listed, _ in parts])]) for kind, parts in blocks.items()],
        {name: values[kept] for name, values in joined(point_data).items()},
        {name: [block[name] for block in by_block] for name in (by_block[0] if by_block else ())},
    )


def _kind(code: int, nodes: np.ndarray, path: Path) -> tuple[str, np.ndarray]:
    if code in _LAGRANGE:
        shape, corners = _LAGRANGE[code]
        if (shape, nodes.shape[1]) != ("hexahedron", 27):  # its edges changed their order between VTK's versions
            return shape + str(nodes.shape[1]) * (nodes.shape[1] > corners), nodes
    if code not in _CELLS:
        raise FemdaError(f"{path} has cells of VTK's type {code}. Convert them to simplices or linear hexahedra.")
    if code in (8, 11):
        return ("quad", "hexahedron")[code == 11], nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: nodes.shape[1]]]
    return _CELLS[code], nodes
