"""The files of a folder, in the order that their names mean."""

import re
from collections.abc import Iterable
from pathlib import Path

_DECIMAL = re.compile(r"((?:(?<=[_=\s])-)?\d+(?:\.\d+)?(?:[eE][-+]\d+)?)")
_WHOLE = re.compile(r"(\d+)")


def visible(folder: Path) -> list[Path]:
    """Without hidden files, such as those that macOS adds to a copy, and a spreadsheet's locks."""
    return in_order(path for path in folder.iterdir() if not path.name.startswith((".", "~$", "__MACOSX")))


def numbers_in(name: str) -> list[float]:
    return list(map(float, _DECIMAL.findall(name)))


def _key(name: str, pattern: re.Pattern[str]) -> list[str | float]:
    return [float(word) if index % 2 else word for index, word in enumerate(pattern.split(name))]


def in_order(paths: Iterable[Path]) -> list[Path]:
    """Numbers count as decimals, unless that makes two alike: run_1.1 and run_1.10 are counted, not measured."""
    paths = sorted(paths)
    is_decimal = len({tuple(_key(path.name, _DECIMAL)) for path in paths}) == len(paths)
    return sorted(paths, key=lambda path: _key(path.name, _DECIMAL if is_decimal else _WHOLE))


def is_order_in_doubt(names: list[str]) -> bool:
    """Whether they would go otherwise if the digits after a point, or after a minus, were a count of their own."""
    return sorted(names, key=lambda name: _key(name, _DECIMAL)) != sorted(names, key=lambda name: _key(name, _WHOLE))
