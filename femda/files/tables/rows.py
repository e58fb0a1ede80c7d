"""Finds the header, the units and the data among a file's rows."""

import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date, time
from pathlib import Path
from typing import Any

from ...runtime import limits
from ...runtime.errors import FemdaError, listing
from .. import units
from . import spellings
from .table import TIME, Column, Table, TableOptions

HEAD = 300  # rows from which a file's form is told
_KNOWN = {"x", "y", "z", "u", "v", "w", "value", "sigma", "name", "sensor", "true", "measured", "file", *TIME}
_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_COMMENT = re.compile(r"\s*(#+|%|//|!)\s*")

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
            if own[:3] > score[:3] or (own[:3] == score[:3] and own[3]):
                best, score = index, own
    return best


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

    def blocks(self, rows_at_once: Callable[[int], int]) -> Iterator[Table]:
        rows = (
            row
            for row in self.rows
            if (any(row[1]) and not re.fullmatch(r"[-=_+:| ]{6,}", "".join(row[1][:99]))) or _all_dashes(row[1])
        )
        head = take_head(rows)
        if self.labels is None and (at := find_header(head, self.options)) is not None:
            self.labels, head = uncommented(head[at][1]), head[at + 1 :]
            if (
                head
                and _are_units(row := uncommented(head[0][1]))
                and (not is_comment(head[0][1][0]) or used(row) >= used(self.labels) - 1 > 0)
            ):
                self.units, head = list(map(_unit, row)), head[1:]
        data = (row for row in itertools.chain(head, rows) if not is_comment(row[1][0]) and row[1] != self.labels)
        head = take_head(data)
        if not head:
            raise FemdaError(f"{self.path} holds no rows of data. It needs a header, and rows of numbers below it.")
        facts = {
            "has_header": any(self.labels or ()),
            "decimal": self._decimal(head),
            "zero_is_masked": self.zero_is_masked,
        }
        labels, stated = self._aligned([row for _, row in head])
        remaining = itertools.chain(head, data)
        while block := list(itertools.islice(remaining, rows_at_once(len(labels)))):
            for line, row in block:
                if row[0].casefold().rstrip(":") in _SUMMARIES:
                    raise FemdaError(f"{self.path}, line {line}: '{row[0]}' sums up the table. Remove that row.")
                if len(row) < len(labels) or any(row[len(labels) :]):
                    count = max(used(row), min(len(row), len(labels)))
                    raise FemdaError(
                        f"{self.path}, line {line}: {count} cells, but the table has {len(labels)} columns. Mend the "
                        "line, or start it with # to skip it. If the columns are parted otherwise, use --delimiter."
                    )
            columns = zip(labels, zip(*(row for _, row in block), strict=False), stated, strict=False)
            yield Table.of(
                self.path, self.options, [Column(*column) for column in columns], [line for line, _ in block], **facts
            )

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
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
    limits.require(unpacked, 40 * limits.CELLS_AT_ONCE, f"The bytes of {path}, unpacked", "Save it as CSV.")
    book = openpyxl.load_workbook(path, read_only=True, data_only=True)

    def rows_of(sheet: Any) -> Iterator[Row]:
        width = 1
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            width = max(width, len(values))
            yield line, [*map(_as_text, values), *[""] * (width - len(values))]

    def has_numbers(sheet: Any) -> bool:
        return any(sum(map(spellings.is_value, row)) for _, row in itertools.islice(rows_of(sheet), HEAD))

    sheets = [s for s in book.worksheets if s.title == options.sheet] or [
        s for s in book.worksheets if not options.sheet and has_numbers(s)
    ]
    if len(sheets) != 1:
        trouble = (
            "several sheets with numbers"
            if sheets
            else f"no sheet '{options.sheet}'"
            if options.sheet
            else "no sheet with numbers"
        )
        raise FemdaError(f"{path} has {trouble}. Choose one with --sheet: {listing(book.sheetnames, 20)}.")
    return Sheet(path, options, rows_of(sheets[0]))


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.17e}" if value != int(value) else str(int(value))  # so that its point cannot part thousands
    return value.isoformat() if isinstance(value, date | time) else "" if value is None else str(value).strip()
