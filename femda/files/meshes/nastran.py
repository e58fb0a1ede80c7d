"""Nastran's bulk data. Each property is a group, and so is each set.

meshio passes over coordinate systems and included files, and pyNastran needs an older NumPy than DOLFINx's builds have.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...runtime.errors import FemdaError
from .decks import KINDS, UPRIGHT_FIRST, Deck, Sets, places_of, with_sets
from .grids import Block, Grid

# Each card's dimension, and its fields with nodes.
_ELEMENTS = {"CTETRA": (3, 10), "CPYRAM": (3, 13), "CPENTA": (3, 15), "CHEXA": (3, 20), "CQUAD": (2, 9)}
_ELEMENTS |= {"CTRIA6": (2, 6), "CQUAD8": (2, 8), "CTRIAX": (2, 6), "CQUADX": (2, 9), "CTRIAX6": (2, 6)}
_ELEMENTS |= dict.fromkeys(["CTRIA3", "CTRIAR", "CTRAX3", "CPLSTN3", "CPLSTS3"], (2, 3))
_ELEMENTS |= dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR", "CQUADX4", "CPLSTN4", "CPLSTS4"], (2, 4))
_ELEMENTS |= dict.fromkeys(["CTRAX6", "CPLSTN6", "CPLSTS6"], (2, 6))
_ELEMENTS |= dict.fromkeys(["CQUADX8", "CPLSTN8", "CPLSTS8"], (2, 8))
_ELEMENTS |= dict.fromkeys(["CROD", "CTUBE", "CBAR", "CBEAM"], (1, 2))
# Preprocessors keep a property's name in a comment.
_NAMED = re.compile(
    r'\$(?:HMNAME PROP\s+(\d+)"([^"]+)|ANSA_NAME_COMMENT;(\d+);P\w+;([^;]+)| Femap.*Property (\d+) : (.+))'
)

Card = list[str]


def read(path: Path) -> Grid:
    reader = _Reader(path)
    cards: dict[str, list[Card]] = {}
    for card in reader.cards():
        cards.setdefault(card[0], []).append(card + [""] * (13 - len(card)))
    numbers = np.array([card[1] for card in cards.get("GRID", ())], dtype=np.int64)
    if len(np.unique(numbers)) < len(numbers):
        raise FemdaError(f"{path} gives two nodes one number, as superelements do. Renumber them.")
    by_kind: dict[str, list[list[int]]] = {}
    for card in reader.elements:
        kind, nodes = _element(card, path)
        by_kind.setdefault(kind, []).append([int(card[1]), int(card[2] or card[1]), *nodes])
    tables = {kind: np.array(rows) for kind, rows in by_kind.items()}
    blocks = [Block(kind, places_of(numbers, table[:, 2:])) for kind, table in tables.items()]
    grid = Grid(_points(cards, path), blocks).checked(path)
    elements, properties = np.vstack([table[:, :2] for table in tables.values()]).T
    sets = Sets(cells={number: np.flatnonzero(properties == number) for number in np.unique(properties).tolist()})
    for card in (*cards.get("SET1", ()), *cards.get("SET3", ())):
        members = reader.members(card[2 + (card[0] == "SET3") :])
        among = {"GRID": places_of(numbers, members), "ELEM": places_of(elements, members)}
        # SET1 does not say what it lists, so it is taken only where one of the two can be meant.
        kinds = [card[2]] if card[0] == "SET3" else [kind for kind, found in among.items() if (found >= 0).all()]
        if len(kinds) == 1 and (found := among.get(kinds[0])) is not None:
            (sets.nodes if kinds == ["GRID"] else sets.cells)[f"set {card[1]}"] = found[found >= 0]
    return with_sets(grid, sets, reader.names)


class _Reader:
    def __init__(self, path: Path) -> None:
        self._deck, self.names, self.elements = Deck(path), dict[int, str](), list[Card]()

    def _lines(self, path: Path, depth: int) -> Iterator[str]:
        for line in (lines := self._deck.lines(path, depth)):
            if named := _NAMED.match(line):
                number, name = filter(None, named.groups())
                self.names[int(number)] = name.strip()
            if line.upper().startswith("INCLUDE"):
                while line.count("'") == 1:
                    line += next(lines, "'").strip()
                yield from self._lines(self._deck.included(line[7:], path), depth + 1)
            elif line := line.partition("$")[0].rstrip().upper():
                yield line

    def cards(self) -> Iterator[Card]:
        """All but the elements, which are kept in their order."""
        card, has_begun, has_ended = list[str](), False, False
        for line in self._lines(self._deck.path, 0):
            has_begun |= line.lstrip().startswith("BEGIN")
            if has_ended := line.startswith("ENDDATA"):
                break
            first, *fields = _fields(line)
            if first.startswith("=") or (card[:1] == ["GRID"] and any(own[:1] in ("=", "*") for own in fields)):
                raise FemdaError(f"{self._deck.place} repeats a card with = or *. Export the mesh as plain cards.")
            if first[:1] in ("", "+", "*") and card:
                card += fields
                continue
            yield from self._kept(card)
            card = [first.rstrip("*"), *fields]
        if has_begun and not has_ended:
            raise FemdaError(f"{self._deck.path} is cut short: its bulk data do not end with ENDDATA.")
        yield from self._kept(card)

    def _kept(self, card: Card) -> Iterator[Card]:
        if card and card[0] in _ELEMENTS:
            self.elements.append(card)
        elif card:
            yield card

    def members(self, fields: list[str]) -> np.ndarray:
        spans = re.findall(r"(\d+)(?: THRU (\d+))?", " ".join(filter(None, fields)))
        return np.concatenate([np.empty(0, int), *(self._deck.counted(int(a), int(b or a)) for a, b in spans)])


def _fields(line: str) -> list[str]:
    """The first, and eight of data; or four, which are twice as wide, if the first has a star."""
    if "," in line:
        first, *rest = (own.strip() for own in line.split(","))
        count = 4 if "*" in first else 8
        rest = rest[:count] if len(rest) == count + 1 and not rest[-1].isdecimal() else rest
        return [first, *rest, *[""] * (count - len(rest))]
    line = line.expandtabs(8)
    width = 16 if "*" in line[:8] else 8
    return [line[:8].strip(), *(line[at : at + width].strip() for at in range(8, 72, width))]


def _real(text: str) -> float:
    """Such as 5.-1, or 1.5D+3."""
    return float(re.sub(r"(?<=[\d.])([-+])", r"E\1", text.replace("D", "E")) or 0)


def _element(card: Card, path: Path) -> tuple[str, list[int]]:
    dim, most = _ELEMENTS[card[0]]
    nodes = [int(own or 0) for own in card[3 : 3 + most]]
    if card[0] == "CTRIAX6":  # it goes round, corners and middles in turn
        nodes = nodes[::2] + nodes[1::2]
    while nodes and not nodes[-1]:
        nodes.pop()
    corners = {10: 4, 13: 5, 15: 6, 20: 8, 6: 3, 8: 4, 9: 4}.get(most, most)
    if not all(nodes) or len(nodes) not in (corners, most, most - (most == 9)):
        raise FemdaError(f"{path}: {card[0]} {card[1]} lacks some of its nodes. Give it its corners alone, or all.")
    kind = KINDS[dim, len(nodes)]
    return kind, [nodes[k] for k in UPRIGHT_FIRST.get(kind, range(len(nodes)))]


def _points(cards: dict[str, list[Card]], path: Path) -> np.ndarray:
    """In the basic coordinate system."""
    nodes, usual = cards.get("GRID", []), cards.get("GRDSET", [["", "", ""]])[0][2]
    points = np.array([list(map(_real, card[3:6])) for card in nodes]).reshape(-1, 3)
    systems = {int(card[1]): card for kind in "RCS" for card in cards.get(f"CORD2{kind}", ())}

    def basic(number: int, local: np.ndarray, depth: int = 0) -> np.ndarray:
        if not number:
            return local
        if number not in systems or depth > len(systems):
            raise FemdaError(
                f"{path}: the coordinate system {number} is no CORD2R, CORD2C or CORD2S. Export it as one."
            )
        card, (r, first, second) = systems[number], local.T
        a, b = np.radians([first, second])
        if card[0] == "CORD2C":
            local = np.column_stack([r * np.cos(a), r * np.sin(a), second])
        elif card[0] == "CORD2S":
            local = r[:, None] * np.column_stack([np.sin(a) * np.cos(b), np.sin(a) * np.sin(b), np.cos(a)])
        origin, on_z, in_xz = basic(int(card[2] or 0), np.reshape(list(map(_real, card[3:12])), (3, 3)), depth + 1)
        y = np.cross(z := on_z - origin, in_xz - origin)
        axes = np.array([np.cross(y, z), y, z])
        return origin + local @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))

    own = np.array([int(card[2] or usual or 0) for card in nodes], dtype=int)
    for number in np.unique(own).tolist():
        points[own == number] = basic(number, points[own == number])
    return points
