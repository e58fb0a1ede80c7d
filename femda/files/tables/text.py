"""Text tables: their encoding, their delimiter, and the headers of instruments."""

import codecs
import csv
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...runtime import limits
from ...runtime.errors import FemdaError, FemdaWarning
from . import spellings
from .rows import Row, Sheet, find_header, is_comment, known_names, take_head, uncommented, used
from .table import TableOptions

Line = tuple[int, str]

_DELIMITERS = ("\t", ";", "|", ",", " ", "\n")  # the last stands for a single column
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
# Between spaces: quoted text, a date with its time, a name with its unit, or a plain word.
_MOMENT = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:\d\d\S*(?: [AP]M\b)?"
_WORD = re.compile(rf'"([^"]*)"|({_MOMENT}|[^\s\[(]+ ?[\[(][^\[\]()]{{0,40}}[\])](?!\S)|\S+)')


def read(path: Path, options: TableOptions) -> Sheet:
    with path.open("rb") as stream:
        encoding = options.encoding or encoding_of(stream.read(2**22), path)
    return from_lines(_lines(path, encoding), path, options)


def from_lines(lines: Iterator[Line], path: Path, options: TableOptions) -> Sheet:
    head = take_head(lines)
    if not head:
        raise FemdaError(f"{path} is empty.")
    delimiter, first = options.delimiter, head[0][1]
    if hint := re.fullmatch(r'"?sep=(.)"?', first.rstrip(" \n")):
        delimiter, head = delimiter or hint[1], head[1:]
    sheet = Sheet(path, options, ())
    if first.startswith("#DaVis"):
        stated = re.findall(r'"([^"]*)"', first)[1::2]
        vector = ["u", "v", "w"][: 3 if "3D-vector" in first else 2] if "vector" in first else ["value"]
        sheet.labels, sheet.units = ["x", "y", *vector], stated[:2] + stated[-1:] * len(vector)
        sheet.zero_is_masked = "vector" in first  # DaVis writes a masked vector as zero
    elif any(re.match(r"\s*(TITLE\s*=.*)?VARIABLES\s*=", line, re.IGNORECASE) for _, line in head[:3]):
        head = _tecplot(sheet, head)
    sheet.delimiter = delimiter or _delimiter(head, options)
    rows = _split(itertools.chain(head, lines), sheet.delimiter, path)
    if first.lstrip('"').startswith("TOA5"):  # Campbell's loggers: station, names, units, processing
        header = [row for _, row in itertools.islice(rows, 4)]
        if len(header) == 4:
            sheet.labels, sheet.units = header[1:3]
    sheet.rows = rows
    return sheet


def encoding_of(first_bytes: bytes, path: Path) -> str:
    start = first_bytes[:4096]
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    for name, zeros in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if zeros and zeros.count(0) > 0.7 * len(zeros) and start.count(0) < 0.6 * len(start):
            return name
    if re.search(rb"[\x00-\x08\x0e-\x19]", start.rstrip(b"\x00")):
        raise FemdaError(f"{path} is not text. If it is xlsx, npy, npz, MAT, NIfTI or VTK, give it that ending.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(first_bytes)
    except UnicodeDecodeError:
        if re.search(rb"[\x80-\xff]{2}", start):  # the code pages agree on digits and units, but not on scripts
            message = f"{path} is not UTF-8, and is read as cp1252. If names come out wrong, give --encoding."
            warnings.warn(message, FemdaWarning, 1)
        return "cp1252"
    return "utf-8"


def _lines(path: Path, encoding: str) -> Iterator[Line]:
    try:
        stream = path.open(encoding=encoding, errors="replace")
    except LookupError:
        raise FemdaError(f"There is no text encoding '{encoding}'. Try utf-8, utf-16 or cp1252.") from None
    with stream:
        for number, line in enumerate(iter(lambda: stream.readline(limits.LINE + 1), ""), 1):
            limits.require(len(line), limits.LINE, f"The characters of {path}, line {number}", "Is it a table?")
            if (line := line.strip("\ufeff\x00\x1a\n")).strip():
                yield number, line


def _tecplot(sheet: Sheet, head: list[Line]) -> list[Line]:
    """TSI Insight writes this: VARIABLES="X mm", "Y mm", ..."""
    count = sum(1 for _ in itertools.takewhile(lambda line: not re.match(r"\s*[-+.\d]", line[1]), head))
    header = " ".join(line for _, line in head[:count])
    if re.search(r"=\s*(FE)?BLOCK", header, re.IGNORECASE):
        raise FemdaError(f"{sheet.path} is in Tecplot's block order. Export it in point order.")
    listed = re.split(r"(?i)\b(?:ZONE|DATASETAUXDATA)\b", re.split(r"(?i)VARIABLES\s*=", header)[-1])[0]
    labels = re.findall(r'"([^"]*)"', listed) or re.findall(r"[^\s,]+", listed)
    sheet.labels = [re.sub(r"^(\w+) +([^\s\[(]+)$", r"\1 [\2]", label) for label in labels] or None
    return head[count:]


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
