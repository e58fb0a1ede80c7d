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
from .grids import Grid, UnsupportedError, from_vtk, joined

_UNPACK: dict[str, Any] = {"vtkZLibDataCompressor": zlib.decompressobj, "vtkLZMADataCompressor": lzma.LZMADecompressor}


class File:
    def __init__(self, path: Path, kind: str = ".") -> None:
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
        return {array.get("Name", ""): self.array(array) for array in found if array.get("type") != "String"}

    def piece(self, piece: ET.Element) -> Grid:
        cells, (points,) = self.arrays(piece, "Cells"), self.arrays(piece, "Points").values()
        nodes, ends, types = (cells[name].ravel().astype(np.int64) for name in ("connectivity", "offsets", "types"))
        data = self.arrays(piece, "PointData"), self.arrays(piece, "CellData")
        return from_vtk(self._path, points, nodes, ends, types, data)

    def array(self, element: ET.Element) -> np.ndarray:
        kind, form = np.dtype(element.attrib["type"].lower()), element.get("format", "ascii")
        if form == "ascii":
            values = np.array(_text(element).split(), dtype=float).astype(kind)
        else:
            inline = form != "appended"
            source = (
                re.sub(r"\s", "", _text(element)).encode()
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
            raise UnsupportedError(f"{self._path} is packed by {compressor}. Save it with zlib, or unpacked.")
        _, block, _, *sizes = np.frombuffer(take(0, (3 + first) * word), self._count).tolist()
        limits.require_memory(first * block / 8, f"An array of {self._path}", "Is the file damaged?")
        packed, ends = take(length((3 + first) * word), sum(sizes)), np.cumsum(sizes, dtype=int)
        return b"".join(
            _UNPACK[compressor]().decompress(packed[end - size : end], block)
            for size, end in zip(sizes, ends, strict=True)
        )


def _text(element: ET.Element) -> str:
    """VTK may put what it knows of an array before its values."""
    return "".join([element.text or "", *(child.tail or "" for child in element)])


def time_of(path: Path, is_piece: bool = False) -> float | None:
    """Its own, or that of its first piece."""
    file = File(path)
    if (array := file.grid.find(".//FieldData/DataArray[@Name='TimeValue']")) is not None:
        return float(file.array(array)[0, 0])
    names = (item.get("Source") or item.get("file") for item in file.grid.iter() if item.tag in ("Piece", "DataSet"))
    return time_of(path.parent / name, True) if not is_piece and (name := next(filter(None, names), None)) else None


def read_grid(path: Path) -> Grid:
    """A .vtu or .pvtu file, with all its pieces."""
    sources = [path]
    if path.suffix.lower() == ".pvtu":
        listed = File(path, "PUnstructuredGrid").grid.findall("Piece")
        sources = [path.parent / piece.attrib["Source"] for piece in listed]
    files = (File(source, "UnstructuredGrid") for source in sources)
    return joined(
        file.piece(piece) for file in files for piece in file.grid.findall("Piece") if piece.get("NumberOfCells") != "0"
    )
