"""A table of named columns."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import FemdaError
from .atomic import require_file


@dataclass
class Table:
    path: Path
    columns: dict[str, list[str]]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def find(self, *names: str) -> str | None:
        """The first of these columns that the table has, whatever its letter case."""
        return next((own for name in names for own in self.columns if own.casefold() == name.casefold()), None)

    def text(self, name: str) -> list[str]:
        return [re.sub(r"^'(?=\s*[-=+@])", "", cell) for cell in self.columns[name]]

    def numbers(self, name: str, unit: str = "", difference: bool = False) -> np.ndarray:
        try:
            return np.array([float(cell or "nan") for cell in self.columns[name]])
        except ValueError as error:
            raise FemdaError(f"{self.path}, column '{name}': {error}.") from None


def read_blocks(path: Path, rows: int) -> Iterator[Table]:
    """The table, so many rows at a time."""
    require_file(path, "table")
    try:
        header, *body = csv.reader(path.read_text(encoding="utf-8-sig").strip().splitlines())
        for start in range(0, len(body), rows):
            columns = zip(header, *body[start : start + rows], strict=True)
            yield Table(path, {name.strip(): [cell.strip() for cell in cells] for name, *cells in columns})
    except ValueError as error:
        raise FemdaError(f"{path} is not a comma-separated table with a header: {error}.") from None


def read_table(path: Path) -> Table:
    return next(read_blocks(path, 10**9))
