"""CalculiX's results (.frd), as text or binary.

pyvista-frd-reader lets steps of one time replace each other, and fills a file that is cut short with zeros.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError, FemdaWarning, listing
from .decks import KINDS, UPRIGHT_FIRST, places_of
from .grids import Block, Grid

# Each type's dimension, and its count of nodes.
_TYPES = dict(enumerate([(3, 8), (3, 6), (3, 4), (3, 20), (3, 15), (3, 10), (2, 3), (2, 6), (2, 4), (2, 8)], 1))
_TYPES |= {11: (1, 2), 12: (1, 3)}
_VALUE = re.compile(rb"[-+]?\d?\.\d+[Ee][-+]\d\d\d??(?=[-+\s]|\d\.|$)|(?i:[-+]?(?:nan|inf))")  # they may touch
_OVER_TIME = (0, 1, 3)  # kinds of step: static, in time, of load. The others' value is a frequency, or a factor.
_ESTIMATES = ("ERROR", "HERROR")  # of the discretisation's error, which are no fields of the solution


@dataclass(frozen=True)
class _Records:
    """A node's number and some values, so many times."""

    start: int
    count: int
    width: int
    form: int  # 0 and 1 are text, with short and long numbers; 2 and 3 binary, in single and double precision

    @property
    def dtype(self) -> np.dtype:
        return np.dtype([("node", "<i4"), ("values", "<f4" if self.form == 2 else "<f8", (self.width,))])


class File:
    """`times` has one for each state, and None for one that is not at a time."""

    def __init__(self, path: Path) -> None:
        self._path, self.times, self._states = path, list[float | None](), list[dict[str, _Records]]()
        self._numbers, self._points = np.empty(0, dtype=int), np.empty((0, 3))
        self._cells: dict[int, list[list[int]]] = {}
        self._last: bytes = b""
        with path.open("rb") as stream:
            while (key := (line := stream.readline(limits.LINE))[:6].strip()) != b"9999":
                if not line:
                    raise FemdaError(f"{path} does not end with 9999: it is cut short, or CalculiX is still running.")
                if key == b"2C":
                    nodes = _Records(stream.tell(), int(line[24:36]), 3, int(line[73:75].strip() or 0))
                    self._numbers, self._points = self._values(stream, nodes)
                elif key == b"3C":
                    self._elements(stream, int(line[24:36]), int(line[73:75].strip() or 0))
                elif key == b"100C":
                    self._results(stream, line)

    def _text(self, stream: BinaryIO) -> Iterator[bytes]:
        while not (line := stream.readline(limits.LINE)).startswith(b" -3"):
            if not line.startswith((b" -1", b" -2")):
                raise FemdaError(f"{self._path} is damaged, or cut short: a block has no end.")
            yield line.rstrip()

    def _values(self, stream: BinaryIO, records: _Records) -> tuple[np.ndarray, np.ndarray]:
        stream.seek(records.start)
        if records.form > 1:
            table = np.frombuffer(stream.read(self._bytes_of(records)), records.dtype)
            return table["node"], table["values"].astype(float)
        numbers, values, end = [], [], 8 + 5 * records.form
        for line in self._text(stream):
            numbers += [int(line[3:end])] if line.startswith(b" -1") else []
            values += _VALUE.findall(line, end)
        if len(values) != records.width * len(numbers):
            raise FemdaError(f"{self._path} is damaged: a block has {len(values)} values for {len(numbers)} nodes.")
        return np.array(numbers), np.array(values, dtype=float).reshape(-1, records.width)

    def _bytes_of(self, records: _Records) -> int:
        if not 0 <= (size := records.count * records.dtype.itemsize) <= self._path.stat().st_size - records.start:
            raise FemdaError(f"{self._path} is damaged, or cut short: a block reaches beyond its end.")
        return size

    def _elements(self, stream: BinaryIO, count: int, form: int) -> None:
        """Each as its material, and its nodes."""
        for _ in range(count if form > 1 else 0):
            _, kind, _, material = np.frombuffer(stream.read(16), "<i4").tolist()
            nodes = np.frombuffer(stream.read(4 * _TYPES[kind][1]), "<i4").tolist()
            self._cells.setdefault(kind, []).append([material, *nodes])
        width = 5 + 5 * form
        for line in self._text(stream) if form < 2 else ():
            if line.startswith(b" -1"):
                kind, material = int(line[3 + width : 8 + width]), int(line[13 + width : 18 + width].strip() or 0)
                self._cells.setdefault(kind, []).append([material])
            else:
                self._cells[kind][-1] += [int(line[at : at + width]) for at in range(3, len(line), width)]

    def _results(self, stream: BinaryIO, line: bytes) -> None:
        name, count = (head := stream.readline(limits.LINE))[5:13].decode().strip(), int(head[13:18])
        # A component that is marked so, such as a vector's magnitude, is left for the viewer to compute.
        width = sum(stream.readline(limits.LINE)[33:38].strip() != b"1" for _ in range(count))
        records = _Records(stream.tell(), int(line[24:36]), width, int(line[73:75].strip() or 0))
        if records.form > 1:
            stream.seek(self._bytes_of(records), 1)
        for _ in self._text(stream) if records.form < 2 else ():
            pass
        if (step := line[12:24] + line[58:63]) != self._last or name in self._states[-1]:
            self._states.append({})
            self.times.append(float(line[12:24]) if int(line[56:58].strip() or 0) in _OVER_TIME else None)
        self._last, self._states[-1][name] = step, records

    def grid(self, step: int = 0) -> Grid:
        blocks, data = [], dict[str, np.ndarray]()
        for code, rows in self._cells.items():
            kind, table = KINDS[_TYPES[code]], np.reshape(rows, (len(rows), 1 + _TYPES[code][1]))
            nodes = places_of(self._numbers, table[:, 1:])[:, UPRIGHT_FIRST.get(kind, slice(None))]
            blocks.append(Block(kind, nodes, {"material": table[:, :1]}))
        grid, partial = Grid(self._points, blocks, data).checked(self._path), []
        with self._path.open("rb") as stream:
            for name, records in self._states[step].items() if self._states else ():
                numbers, values = self._values(stream, records)
                if ((found := places_of(numbers, self._numbers))[grid.corners] < 0).any():
                    partial.append(name)
                elif name not in _ESTIMATES:
                    data[name] = values[found]
        if partial and not step:
            message = f"{self._path} has {listing(partial)} at only some nodes, so that is left out."
            warnings.warn(f"{message} Ask CalculiX for all, without NSET.", FemdaWarning, 1)
        return grid
