"""Tables that femda writes."""

import csv
import re
from collections.abc import Iterable
from typing import Any, TextIO

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def write_rows(stream: TextIO, rows: Iterable[Iterable[Any]]) -> None:
    csv.writer(stream, lineterminator="\n").writerows([_inert(cell) for cell in row] for row in rows)


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. An apostrophe marks it as text."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name
