"""Tables that femda writes."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

FREQUENCY_COLUMN = "frequency [Hz]"  # for spectral lines, in the place of the time
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def append_table(path: Path, columns: Mapping[str, Any]) -> None:
    """Add rows to a CSV file. A new one gets the header first."""
    text = as_text(columns, header=not path.exists())
    with path.open("a", newline="", encoding="utf-8") as stream:
        stream.write(text)


def _real(columns: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """A complex column becomes two."""
    for label, values in columns.items():
        if isinstance(values, np.ndarray) and np.iscomplexobj(values):
            name, bracket, unit = label.partition(" [")
            yield from ((f"{name}_re{bracket}{unit}", values.real), (f"{name}_im{bracket}{unit}", values.imag))
        else:
            yield label, values


def as_text(columns: Mapping[str, Any], header: bool) -> str:
    columns = dict(_real(columns))
    rows = zip(
        *(values.tolist() if isinstance(values, np.ndarray) else values for values in columns.values()), strict=True
    )
    lines = (map(_inert, row) for row in itertools.chain([list(columns)] if header else [], rows))
    csv.writer(stream := io.StringIO(), lineterminator="\n").writerows(lines)
    return stream.getvalue()


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. An apostrophe marks it as text."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name
