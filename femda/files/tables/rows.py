"""Finds the header, the units and the data among a file's rows."""

import itertools
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import units
from ...runtime.errors import FemdaError, FemdaWarning, listing
from . import spellings
from .libraries import sheets_of
from .lines import Lines
from .table import TIME, Column, Table, TableOptions

HEAD = 300  # rows from which a file's form is told
_KNOWN = {"x", "y", "z", "u", "v", "w", "value", "sigma", "name", "sensor", "true", "measured", "file", *TIME}
_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_COMMENT = re.compile(r"\s*(#+|%|//|!)\s*")
_OF_TEXT = {"name", "sensor", "channel", "component", "station", "tag"}
_TIME_MARK = re.compile(
    r"(?:#+|%|//|!)\s*(?:t|time)\s*[=:]\s*([-+]?[\d]+\.?\d*(?:[eE][-+]?\d+)?)\s*(|[mµun]?s|min|h)", re.IGNORECASE
)
_STATED = re.compile(r"\W*([a-z ]*?)\s*units?\b[\s:=,;]+(?:in )?[\[(]?(deg \w|[^\s\])]+)[\])]?\s*", re.IGNORECASE)
_OF_HOBO = re.compile(r"(.*?)(?:, (\S+))? \(LGR S/N.*\)")

Row = tuple[int, list[str]]  # its line in the file, and its cells


def is_comment(first_cell: str) -> bool:
    return (
        bool(_COMMENT.match(first_cell))
        and not spellings.is_missing(first_cell)
        and not re.fullmatch(r"#\w+", first_cell)
    )


def used(row: list[str]) -> int:
    """The row's width without its empty end."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1]), 0)


def uncommented(row: list[str]) -> list[str]:
    return [_COMMENT.sub("", row[0], count=1), *row[1:]] if _COMMENT.match(row[0]) else row


def known_names(row: list[str], options: TableOptions) -> int:
    known = _KNOWN | {name.casefold() for name in options.columns.values()}
    return sum(units.split_unit(cell)[0].casefold() in known for cell in row)


def find_header(head: list[Row], options: TableOptions) -> int | None:
    """Among the rows above the first of numbers, the one that looks most like names."""
    body = [row for _, row in head if not is_comment(row[0])]
    width = Counter(map(used, body[len(body) // 2 :])).most_common(1)[0][0] if body else 0
    best, score = None, (0, 0, False, False)
    for index, (_, row) in enumerate(head):
        words = [cell for cell in uncommented(row) if cell]
        values = sum(map(spellings.is_value, words))
        hits = known_names(words, options)
        filled = len(words) >= width - 1 and used(row) >= min(width, 2)
        if values and (not hits or (best is not None and score[0])) and not is_comment(row[0]):
            if used(row) >= width and (
                2 * values > len(words) or spellings.is_value(row[0]) or score[0] or (best is not None and width > 2)
            ):
                break
        elif filled and not all(map(spellings.is_missing, words)) and (hits or not values):
            # Of equal rows the later is nearer to the data, unless it is their units.
            own = hits, min(len(words), width), not is_comment(row[0]), best is None or not _are_units(uncommented(row))
            if best == index - 1 and 2 * hits < len(words) and _are_units(uncommented(row)) and own[1:3] <= score[1:3]:
                continue  # a row of units may have a name among them, as "Time" under the stamps
            if own[:3] > score[:3] or (own[:3] == score[:3] and own[3]):
                best, score = index, own
    return best


def _after_settings(head: list[Row], options: TableOptions) -> int | None:
    """As `find_header`, where a logger has put a table of its channels' settings above that of its readings."""

    def share(row: list[str]) -> float:
        return sum(map(spellings.is_value, row)) / max(sum(map(bool, row)), 1)

    if (at := find_header(head, options)) is None:
        return None
    for later in range(at + 1, len(head) - 1):
        row, below = head[later][1], [row for _, row in head[later + 1 : later + 3]]
        if share(row) > 0.5 and not is_comment(row[0]):
            break
        is_header = (
            later > at + 1 and not share(row) and used(row) > 1 and not is_comment(row[0]) and not _are_units(row)
        )
        if is_header and row != head[at][1] and any(share(other) > 0.5 and used(other) == used(row) for other in below):
            return later
    return at


def _stated_units(above: list[Row]) -> dict[str, str]:
    """From lines such as "Length unit: mm", by what they are units of."""
    found = (_STATED.fullmatch(" ".join(filter(None, row))) for _, row in above)
    return {match[1].casefold() or match[2]: match[2] for match in found if match and units.is_unit(match[2])}


def _columns(labels: list[str], own: list[str], stated: dict[str, str]) -> tuple[list[Column], str]:
    """Without cells; and the zone that the times' label names."""
    length = next((stated[word] for word in ("length", "position", "coordinate", "spatial") if word in stated), "")
    columns, zone = [], ""
    for label, unit in zip(labels, own, strict=False):
        name = units.split_unit(label)[0].casefold()
        column = Column(label, (), unit or (length if name in ("x", "y", "z") else stated.get(name, "")))
        if logged := _OF_HOBO.fullmatch(label):
            column = Column(label, (), logged[2] or "", short=logged[1])
        elif timed := re.fullmatch(r"(?i)(date ?time|time ?stamp|time)\W+((?:GMT|UTC)(?:[-+][\d:]+)?)\W?", label):
            column, zone = Column(label, (), short="time"), timed[2].upper()
        columns.append(column)
    return columns, zone


def _is_cut(last: Row, head: list[Row], width: int) -> bool:
    """A last line without an end is cut short if it lacks cells, or some of the decimals that its column always has.
    A zero at their end shows that their count is fixed."""

    def decimals(row: list[str]) -> str:
        return row[width - 1].replace(",", ".").partition(".")[2]

    others = [decimals(row) for line, row in head if line < last[0] and len(row) >= width]
    if len(others) < 2 or len(last[1]) < width:
        return len(others) >= 2
    is_fixed = len(set(map(len, others))) == 1 and any(own.endswith("0") for own in others)
    return is_fixed and len(decimals(last[1])) < len(others[0])


def _unit(cell: str) -> str:
    return cell.strip("[]() ")


def _are_units(row: list[str]) -> bool:
    given = [cell for cell in row if not spellings.is_missing(cell) and cell != "1"]
    if not given or any(map(spellings.is_value, given)):
        return set(row) <= {"", "-"}
    return 2 * sum(cell[0] in "[(" or units.is_unit(cell) for cell in given[:20]) >= len(given[:20])


@dataclass
class Sheet:
    """Rows of text. A format with a header of its own gives `labels` and `units`."""

    path: Path
    options: TableOptions
    rows: Iterable[Row]
    delimiter: str = ""
    labels: list[str] | None = None
    units: list[str] = field(default_factory=list)
    zero_is_masked: bool = False
    start: str = ""  # as a table has it
    lines: Lines | None = None  # of a plain text file, whose rows of numbers can then be taken many at once

    def blocks(self, rows_at_once: Callable[[int], int]) -> Iterator[Table]:
        marks: dict[int, str] = {}
        rows = self._meant(marks)
        head, above = take_head(rows), list[Row]()
        if self.labels is None and (at := _after_settings(head, self.options)) is not None:
            self.labels, above, head = uncommented(head[at][1]), head[:at], head[at + 1 :]
            if (
                head
                and _are_units(row := uncommented(head[0][1]))
                and (not is_comment(head[0][1][0]) or used(row) >= used(self.labels) - 1 > 0)
            ):
                self.units, head = list(map(_unit, row)), head[1:]
        stated = _stated_units(above or list(itertools.takewhile(lambda row: is_comment(row[1][0]), head)))
        data = (row for row in itertools.chain(head, rows) if self._is_data(row[1]))
        head = take_head(data)
        if not head:
            raise FemdaError(f"{self.path} holds no rows of data. It needs a header, and rows of numbers below it.")
        columns, zone = _columns(*self._aligned([row for _, row in head]), stated)
        facts: dict[str, Any] = {
            "has_header": any(self.labels or ()),
            "decimal": self._decimal(head),
            "zero_is_masked": self.zero_is_masked,
        }
        facts |= {
            "stated": tuple(stated.values()),
            "marks": marks,
            "zone": zone,
            "start": self.start,
            "lines_in_file": self.lines.count if self.lines else int,
        }
        is_plain = facts["decimal"] == "." and not {c.name.casefold() for c in columns} & _OF_TEXT
        remaining = itertools.chain(head, data)
        while block := list(itertools.islice(remaining, rows_at_once(len(columns)))):
            if block := self._checked(block, len(columns), head):
                cells = zip(columns, zip(*(row for _, row in block), strict=False), strict=False)
                own = [replace(column, cells=values) for column, values in cells]
                yield Table.of(self.path, self.options, own, [line for line, _ in block], **facts)
            if is_plain and block and self.lines and self.lines.number == block[-1][0] >= head[-1][0]:
                for first, numbers in self._plain_numbers(len(columns)):
                    own = [replace(column, cells=values) for column, values in zip(columns, numbers.T, strict=True)]
                    yield Table.of(self.path, self.options, own, first + np.arange(len(numbers)), **facts)

    def _meant(self, marks: dict[int, str]) -> Iterator[Row]:
        """Without empty rows and rules. The times that comments name go to `marks`."""
        for line, row in self.rows:
            if is_comment(row[0]) and (time := _TIME_MARK.fullmatch(" ".join(row).strip())):
                marks[line] = spellings.of_number(float(units.convert(np.array(float(time[1])), time[2], "s", True)))
            elif (any(row) and not re.fullmatch(r"[-=_+:| ]{6,}", "".join(row[:99]))) or _all_dashes(row):
                yield line, row

    def _is_data(self, row: list[str]) -> bool:
        return (
            not is_comment(row[0])
            and row != self.labels
            and not (any(self.units) and list(map(_unit, row)) == self.units)
        )

    def _plain_numbers(self, width: int) -> Iterator[tuple[int, np.ndarray]]:
        """The lines that follow, for as long as NumPy can take them."""
        assert self.lines is not None
        while (waiting := self.lines.waiting()) and not self.lines.unfinished and self.delimiter != "\n":
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # that there are none
                    numbers = np.loadtxt(waiting, delimiter=self.delimiter.strip(" ") or None, comments=None, ndmin=2)
            except ValueError:
                return
            if numbers.shape != (len(waiting), width) or (np.abs(numbers) > 1e15).any():  # past it, digits are lost
                return
            first = self.lines.number + 1
            self.lines.skip()
            yield first, numbers

    def _checked(self, block: list[Row], width: int, head: list[Row]) -> list[Row]:
        if self.lines and block[-1][0] == self.lines.unfinished and _is_cut(block[-1], head, width):
            message = f"{self.path}, line {block.pop()[0]}: the last line is unfinished, and is left out."
            warnings.warn(f"{message} If it is whole, end it with a line break.", FemdaWarning, 1)
        for line, row in block:
            if row[0].casefold().rstrip(":") in _SUMMARIES:
                raise FemdaError(f"{self.path}, line {line}: '{row[0]}' sums up the table. Remove that row.")
            if len(row) < width or any(row[width:]):
                count = max(used(row), min(len(row), width))
                raise FemdaError(
                    f"{self.path}, line {line}: {count} cells, but the table has {width} columns. Mend the "
                    "line, or start it with # to skip it. If the columns are parted otherwise, use --delimiter."
                )
        return block

    def _aligned(self, head: list[list[str]]) -> tuple[list[str], list[str]]:
        """A label and a unit for each column."""
        if not any(self.labels or ()):
            labels = [str(i + 1) for i in range(max(map(used, head)))]
            return labels, [""] * len(labels)
        assert self.labels is not None
        labels, stated = self.labels[: used(self.labels)], self.units
        firsts = [row[0] for row in head]
        counts = all(first.isdecimal() and len(first) < 12 for first in firsts) and [
            int(f) - int(firsts[0]) for f in firsts
        ] == list(range(len(head)))
        if (
            counts
            and int(firsts[0]) < 2
            and all(used(row) == len(labels) + 1 for row in head)
            and (len(head) > 1 or self.delimiter != ",")
        ):
            labels, stated = ["", *labels], ["", *stated]  # R gives its row numbers no header
        unnamed = [not label or label.startswith("Unnamed: ") for label in labels]
        labels = [
            f"index {i + 1}" if blank else label for i, (label, blank) in enumerate(zip(labels, unnamed, strict=True))
        ]
        if unnamed[0] and spellings.is_stamp(firsts[0]) and "time" not in map(str.casefold, labels):
            labels[0] = "time"
        return labels, [*stated, *[""] * len(labels)]

    def _decimal(self, head: list[Row]) -> str | None:
        if self.options.decimal:
            return self.options.decimal
        sample = [cell for _, row in head for cell in row[:200] if "," in cell or "." in cell]
        evidence = Counter(map(spellings.decimal_marks, sample))
        if evidence["."] or evidence[","]:
            return "," if evidence[","] > evidence["."] else "."
        if any("," in cell and spellings.decimal_marks(cell) for cell in sample):
            return "," if self.delimiter == ";" else None
        return "."


def _all_dashes(row: list[str]) -> bool:
    return all(cell == "-" for cell in row) and len(row) > 1


def take_head(rows: Iterator[Any]) -> list[Any]:
    """The first rows: fewer, if they are very long."""
    head, size = [], 0
    for row in rows:
        head.append(row)
        size += len(row[1])
        if len(head) == HEAD or (size > 200_000 and len(head) > 12):
            break
    return head


def read_workbook(path: Path, options: TableOptions) -> Sheet:
    book = sheets_of(path)

    def rows_of(sheet: Any) -> Iterator[Row]:
        width = 1
        for line, values in enumerate(sheet(), 1):
            width = max(width, len(values))
            yield line, [*map(_as_text, values), *[""] * (width - len(values))]

    def has_numbers(sheet: Any) -> bool:
        return any(sum(map(spellings.is_value, row)) for _, row in itertools.islice(rows_of(sheet), HEAD))

    sheets = [
        sheet for name, sheet in book.items() if name == options.sheet or (not options.sheet and has_numbers(sheet))
    ]
    if len(sheets) != 1:
        trouble = (
            "several sheets with numbers"
            if sheets
            else f"no sheet '{options.sheet}'"
            if options.sheet
            else "no sheet with numbers"
        )
        raise FemdaError(f"{path} has {trouble}. Choose one with --sheet: {listing(book, 20)}.")
    return Sheet(path, options, rows_of(sheets[0]))


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.17e}" if value != int(value) else str(int(value))  # so that its point cannot part thousands
    if isinstance(value, timedelta):
        return _as_text(value.total_seconds())
    return value.isoformat() if isinstance(value, date | time) else "" if value is None else str(value).strip()
