"""Text tables: their encoding, their delimiter, and the headers of instruments."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from ...runtime.errors import FemdaError
from . import instruments, labview, spellings
from .lines import Line, Lines
from .rows import Row, Sheet, find_header, is_comment, known_names, take_head, uncommented, used
from .table import TableOptions

_DELIMITERS = ("\t", ";", "|", ",", " ", "\n")  # the last stands for a single column
# Between spaces: quoted text, a date with its time, a name with its unit, or a plain word.
_MOMENT = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:\d\d\S*(?: [AP]M\b)?"
_WITH_UNIT = r"[^\s\[(]+ ?[\[(][^\[\]()]{0,40}[\])](?!\S)"
_WORD = re.compile(rf'"([^"]*)"|({_MOMENT}|(?:{_WITH_UNIT}|\S+)(?: @ t=\S+)?)')


def read(path: Path, options: TableOptions) -> Sheet:
    return from_lines(Lines(path, options.encoding), path, options)


def from_lines(lines: Iterator[Line], path: Path, options: TableOptions) -> Sheet:
    head = take_head(lines)
    if not head:
        raise FemdaError(f"{path} is empty.")
    delimiter, first = options.delimiter, head[0][1]
    if hint := re.fullmatch(r'"?sep=(.)"?', first.rstrip(" \n")):
        delimiter, head = delimiter or hint[1], head[1:]
    sheet = Sheet(path, options, (), lines=lines if isinstance(lines, Lines) else None)
    if first.startswith("LabVIEW Measurement"):
        rows = labview.rows_of(sheet, itertools.chain(head, lines), delimiter or ("," if "," in first else "\t"))
        sheet.rows, sheet.lines, sheet.options = (
            itertools.chain(list(itertools.islice(rows, 1)), rows),
            None,
            replace(options, decimal="."),
        )
        return sheet
    if first.startswith("#DaVis"):
        instruments.davis(sheet, first)
    elif any(re.match(r"\s*(TITLE\s*=.*)?VARIABLES\s*=", line, re.IGNORECASE) for _, line in head[:3]):
        lines, sheet.lines = instruments.tecplot(sheet, itertools.chain(head, lines)), None
        head = take_head(lines)
    sheet.delimiter = delimiter or _delimiter(head, options)
    rows = _split(itertools.chain(head, lines), sheet.delimiter, path)
    if first.lstrip('"').startswith("TOA5"):  # Campbell's loggers: station, names, units, processing
        header = [row for _, row in itertools.islice(rows, 4)]
        if len(header) == 4:
            sheet.labels, sheet.units = header[1:3]
    sheet.rows = rows
    return sheet


def _split(lines: Iterable[Line], delimiter: str, path: Path | None = None) -> Iterator[Row]:
    for number, line in lines:
        if delimiter == " ":
            mark = "# " * bool(re.match(r"\s*(#+|%|//|!)\s", line))
            row = [quoted or plain for quoted, plain in _WORD.findall(line.split(None, 1)[-1] if mark else line)]
            row[0] = mark + row[0]
        elif '"' in line and delimiter != "\n":
            try:
                row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise FemdaError(f"{path or 'The table'}, line {number}: {error}.") from None
        else:
            row = line.strip('"').split(delimiter)
        yield number, [cell.strip() for cell in row]


def _delimiter(head: list[Line], options: TableOptions) -> str:
    """The one that gives a header over rows of one width, and the fewest cells that are neither names nor values."""

    def merit(delimiter: str) -> tuple[float, ...]:
        if delimiter != "\n" and not any(delimiter in line.strip(" ") for _, line in head):
            return (-1,)
        rows = [row for row in _split(head, delimiter) if any(row[1])]
        body = [row for _, row in rows if not is_comment(row[0])]
        if not (body := body[len(body) // 2 :][-20:]):
            return (-1,)
        width, alike = Counter(map(len, body)).most_common(1)[0]
        sample = [cell for row in body for cell in row[:50] if cell]
        values = sum(bool(spellings.decimal_marks(cell)) or spellings.is_missing(cell) for cell in sample)
        garbled = sum(
            bool(re.search(r"\d[\t;|]|[\t;|][-\d]|\d ?, |\d +[-\d.]+$|\d,-|\.\d+,", cell))
            and not spellings.decimal_marks(cell)
            for cell in sample
        )
        header = find_header(rows[:60], options)
        fits = header is not None and 0 <= max(map(used, body)) - used(uncommented(rows[header][1])) <= (
            delimiter != ","
        )
        fits |= header is not None and len(rows[header][1]) == width
        named = header is not None and known_names(uncommented(rows[header][1]), options) > 0
        return values > 0, garbled <= 0.1 * len(sample), named, alike >= 0.8 * len(body), fits

    return max(_DELIMITERS, key=merit)
