"""Abaqus's and CalculiX's input decks, with their parts, sets and surfaces.

meshio keeps only the last block of nodes, leaves instances where their parts were drawn, and knows few elements.
"""

import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...runtime.errors import FemdaError
from .decks import KINDS, Deck, Sets, places_of, with_sets
from .grids import Block, Grid

_BY_DIMENSION = {
    3: r"(?:(?:|D|A|DC|E|EM)C3D|Q3D|COH3D|SC|CSS)(\d+)",
    2: r"(?:CPS|CPEG?|CG?AX|(?:DC|AC|DCC|COH)(?:2D|AX)|D?S|M3D|SFM3D|STRI)(\d)",
    1: r"(?:T[23]D|DC1D|AC1D)(\d)",
}
_NO_CELLS = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|GAP|DCOUP|JOINT|R[23]D|RAX|RB")
_GENERATING = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "PARAMETER")

Options = dict[str, str]


@dataclass
class _Part:
    """A part, an instance, or what lies outside all of them. Sets hold the file's own numbers."""

    nodes: list[np.ndarray] = field(default_factory=list)  # number, x, y, z
    elements: list[tuple[str, np.ndarray]] = field(default_factory=list)  # number, and nodes
    sets: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)  # by kind, and name in capitals
    placing: list[list[str]] = field(default_factory=list)

    def add(self, kind: str, name: str, members: np.ndarray) -> None:
        before = self.sets.get((kind, name.upper()), members[:0])
        self.sets[kind, name.upper()] = np.concatenate([before, members])


def read(path: Path) -> Grid:
    return _Reader(path).grid()


class _Reader:
    def __init__(self, path: Path) -> None:
        self._deck, self._parts, self._instances = Deck(path), dict[str, _Part](), {"": _Part()}
        self._now, self._spellings, self._hidden = self._instances[""], dict[str, str](), set[str]()
        for keyword, options, rows in self._blocks():
            self._take(keyword, options, rows)

    def _lines(self, path: Path, depth: int) -> Iterator[str]:
        for line in self._deck.lines(path, depth):
            named = re.match(r"(?i)\*(INCLUDE|NODE|ELEMENT)\s*,.*\bINPUT\s*=\s*([^,]+)", line := line.strip())
            if line and not line.startswith("**") and not (named and named[1].upper() == "INCLUDE"):
                yield line
            if named:
                yield from self._lines(self._deck.included(named[2], path), depth + 1)

    def _blocks(self) -> Iterator[tuple[str, Options, list[list[str]]]]:
        line = next(lines := self._lines(self._deck.path, 0), "")
        while line:
            head, rows, self._place = line, list[list[str]](), self._deck.place
            while (line := next(lines, "")) and not line.startswith("*"):
                if head.endswith(",") and not rows and "=" in line:
                    head += line
                else:
                    rows.append([cell.strip().strip('"') for cell in line.rstrip(", ").split(",")])
            keyword, *pairs = (pair.partition("=") for pair in head[1:].split(","))
            options = {name.strip().upper(): value.strip().strip('"') for name, _, value in pairs}
            yield " ".join(keyword[0].upper().split()), options, rows

    def _take(self, keyword: str, options: Options, rows: list[list[str]]) -> None:
        if (keyword in _GENERATING and (rows or keyword != "SYSTEM")) or options.get("SYSTEM", "R").upper() != "R":
            raise FemdaError(f"{self._place}: *{keyword} computes nodes or elements. Export the mesh as plain lists.")
        if keyword == "PART":
            self._now = self._parts[options["NAME"].upper()] = _Part()
        elif keyword == "INSTANCE":
            self._now = self._instances[options["NAME"].upper()] = copy.deepcopy(self._parts[options["PART"].upper()])
            self._now.placing = rows
        elif keyword in ("END PART", "END INSTANCE"):
            self._now = self._instances[""]
        elif keyword == "NODE" and rows:
            if min(map(len, rows)) < 2:
                raise FemdaError(
                    f"{self._place}: a node under it has no coordinates. The file is damaged, or cut short."
                )
            self._now.nodes.append(nodes := np.array([_numbers([*row, "", ""][:4]) for row in rows]))
            self._add(self._now, "nodes", options.get("NSET"), nodes[:, 0].astype(np.int64))
        elif keyword == "ELEMENT" and rows:
            self._elements(options, rows)
        elif keyword in ("NSET", "ELSET"):
            self._set("nodes" if keyword == "NSET" else "cells", options[keyword], options, rows)
        elif keyword == "SURFACE" and "NAME" in options:
            self._surface(options["NAME"], options.get("TYPE", "ELEMENT").upper(), rows)

    def _add(self, part: _Part, kind: str, name: str | None, members: np.ndarray) -> None:
        if name:
            part.add(kind, name, members)
            self._spellings.setdefault(name.upper(), name)

    def _elements(self, options: Options, rows: list[list[str]]) -> None:
        name = options["TYPE"].upper()
        shapes = [(dim, int(found[1])) for dim, pattern in _BY_DIMENSION.items() if (found := re.match(pattern, name))]
        shapes += [(1, 2 + (found[1] == "2")) for found in [re.match(r"(?:B|PIPE)[23](\d)", name)] if found]
        if _NO_CELLS.match(name):
            return
        if not shapes or shapes[0] not in KINDS:
            raise FemdaError(f"{self._place}: femda does not know elements of the type {name}. Remove or convert them.")
        numbers, (dim, width) = np.array([cell for row in rows for cell in row], dtype=np.int64), shapes[0]
        if len(numbers) % (1 + width):
            raise FemdaError(f"{self._place}: an element under it lacks nodes. The file is damaged, or cut short.")
        table = numbers.reshape(-1, 1 + width)
        self._now.elements.append((KINDS[dim, width], table[:, [0, 1, 3, 2]] if (dim, width) == (1, 3) else table))
        self._add(self._now, "cells", options.get("ELSET"), table[:, 0])

    def _members(self, kind: str, word: str, part: _Part) -> list[tuple[_Part, np.ndarray]]:
        """Of a number or a set's name, which an instance's may stand before."""
        instance, _, rest = word.upper().partition(".")
        if rest and instance in self._instances:
            part, word = self._instances[instance], rest
        if word.isdecimal():
            return [(part, np.array([int(word)]))]
        among = self._instances.values() if part is self._instances[""] else [part]
        return [(own, own.sets[kind, word.upper()]) for own in among if (kind, word.upper()) in own.sets]

    def _set(self, kind: str, name: str, options: Options, rows: list[list[str]]) -> None:
        part = self._instances[options["INSTANCE"].upper()] if "INSTANCE" in options else self._now
        self._hidden |= {name.upper()} if "INTERNAL" in options and name.startswith("_") else set()
        if "GENERATE" in options:
            found = [(part, self._deck.counted(*map(int, row))) for row in rows]
        else:
            words = [word for row in rows for word in row if word]
            found = [(part, np.array([word for word in words if word.isdecimal()], dtype=np.int64))]
            found += [own for word in words if not word.isdecimal() for own in self._members(kind, word, part)]
        if kind == "nodes" and "ELSET" in options:
            for own, cells in self._members("cells", options["ELSET"], part):
                found += [(own, table[np.isin(table[:, 0], cells), 1:].ravel()) for _, table in own.elements]
        for own, members in found:
            self._add(own, kind, name, np.unique(members))

    def _surface(self, name: str, kind: str, rows: list[list[str]]) -> None:
        for word, side in ([*row, ""][:2] for row in rows if kind in ("NODE", "ELEMENT")):
            face = re.fullmatch(r"[SE](\d)", side.upper())
            for part, members in self._members("nodes" if kind == "NODE" else "cells", word, self._now):
                if face and kind == "ELEMENT":
                    self._add(part, "faces", name, np.column_stack([members, 0 * members + int(face[1]) - 1]))
                elif kind == "NODE" or side:  # a shell's side is its cells
                    self._add(part, "nodes" if kind == "NODE" else "cells", name, members)

    def grid(self) -> Grid:
        """A set's name joins those of all instances."""
        points, blocks, sets, nodes, cells = [np.empty((0, 3))], [], Sets(), 0, 0
        first, *others = self._instances.values()
        for part in [*(others or ([] if first.elements else self._parts.values())), first]:
            table = np.vstack([np.empty((0, 4)), *part.nodes])
            numbers = {"nodes": table[:, 0].astype(np.int64)}
            numbers["cells"] = numbers["faces"] = np.concatenate([table[:0, 0], *(t[:, 0] for _, t in part.elements)])
            if any(len(np.unique(own)) < len(own) for own in numbers.values()):
                raise FemdaError(f"{self._deck.path} gives two nodes, or two elements, one number. Renumber them.")
            points.append(_placed(table[:, 1:], part.placing))
            for kind, own in part.elements:
                found = places_of(numbers["nodes"], own[:, 1:])
                blocks.append(Block(kind, np.where(found < 0, -1, nodes + found)))
            for (kind, name), members in part.sets.items():
                rows = members.reshape(len(members), 1 + (kind == "faces")).copy()
                found = places_of(numbers[kind], rows[:, 0])
                rows[:, 0] = found + (nodes if kind == "nodes" else cells)
                own, rows = getattr(sets, kind), rows[found >= 0] if kind == "faces" else rows[found >= 0, 0]
                if name not in self._hidden:
                    own[self._spellings[name]] = np.concatenate([own.get(self._spellings[name], rows[:0]), rows])
            nodes, cells = nodes + len(table), cells + len(numbers["cells"])
        return with_sets(Grid(np.vstack(points), blocks).checked(self._deck.path), sets)


def _numbers(cells: list[str]) -> list[float]:
    return [float(cell.upper().replace("D", "E") or 0) for cell in cells]


def _placed(points: np.ndarray, rows: list[list[str]]) -> np.ndarray:
    """An instance is moved first, and then turned about the axis through two points."""
    for row in map(_numbers, rows):
        if len(row) < 7:
            points = points + [*row, 0, 0][:3]
        else:
            start, axis = np.array(row[:3]), np.subtract(row[3:6], row[:3])
            points = start + Rotation.from_rotvec(np.radians(row[6]) * axis / np.linalg.norm(axis)).apply(
                points - start
            )
    return points
