"""What one cell of a table can say: a number, nothing, or a time."""

import re

_SPELLINGS = "nan -nan +nan na n/a n.a. n.a <na> nat null none nil missing - -- --- – — ? . \\n"
_ERRORS = "#n/a #na #nv #value! #div/0! #num! #null! #ref! nan(ind) -nan(ind) 1.#qnan -1.#ind 1.#ind"
MISSING = frozenset(["", *_SPELLINGS.split(), *_ERRORS.split()])
SENTINELS = (-999.0, -999.9, -999.25, -6999.0, -7999.0, -9999.0, -9999.9, -99999.0)  # loggers' codes for "no reading"
OVERLOAD = 1e30  # instruments write 9.9E+37, or the largest Float32


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}'’ \u00a0\u202f\u2009]\d{{3}})+)"
    return re.compile(
        rf"(?:[-+−] *)?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+−]?\d+)?|[-+]?inf(?:inity)?",
        re.ASCII | re.I,
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-", "d": "e", "D": "e", **dict.fromkeys(group + "'’ \u00a0\u202f\u2009")})
    for mark, group in (".,", ",.")
}
_STAMP = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d+:\d\d|\d+ days?,? \d|\d{8}T\d"
    r"|\d{1,2}[- ][A-Za-z]{3,9}[- ,]+\d\d|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def decimal_marks(cell: str) -> str:
    """The marks with which the cell is a number."""
    return "".join(mark for mark, pattern in _NUMBER.items() if len(cell) < 400 and pattern.fullmatch(cell))


def number(cell: str, decimal: str) -> float:
    """NaN for a missing value; ValueError for anything else that is no number."""
    if is_missing(cell):
        return float("nan")
    if decimal not in decimal_marks(cell):
        raise ValueError(cell)
    return float(cell.translate(_PLAIN[decimal]))


def is_stamp(cell: str) -> bool:
    return bool(_STAMP.match(cell))


def is_value(cell: str) -> bool:
    return bool(decimal_marks(cell)) or is_stamp(cell)


def of_number(value: float) -> str:
    """With as many digits as tell it from its neighbours."""
    return spelt if float(spelt := f"{value:.15g}") == value or abs(value) < 1e9 else f"{value:.17g}"
