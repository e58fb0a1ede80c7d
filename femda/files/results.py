"""Tables that femda writes."""

import csv
import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def append_table(path: Path, columns: Mapping[str, Any]) -> None:
    """Add rows to a CSV file. A new one gets the header first."""
    header = [] if path.exists() else [list(columns)]
    rows = zip(
        *(values.tolist() if isinstance(values, np.ndarray) else values for values in columns.values()), strict=True
    )
    with path.open("a", newline="", encoding="utf-8") as stream:
        csv.writer(stream, lineterminator="\n").writerows(map(_inert, row) for row in itertools.chain(header, rows))


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. An apostrophe marks it as text."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name
