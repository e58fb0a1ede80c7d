"""What one cell of a table can say: a number, nothing, or a time."""

import re
from datetime import datetime

_SPELLINGS = "nan -nan +nan na n/a n.a. n.a <na> nat null none nil missing - -- --- – — ? . \\n"
_ERRORS = "#n/a #na #nv #value! #div/0! #num! #null! #ref! nan(ind) -nan(ind) 1.#qnan -1.#ind 1.#ind"
MISSING = frozenset(["", *_SPELLINGS.split(), *_ERRORS.split()])
SENTINELS = (-999.0, -999.9, -999.25, -6999.0, -7999.0, -9999.0, -9999.9, -99999.0)  # loggers' codes for "no reading"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}'’ \u00a0\u202f\u2009]\d{{3}})+)"
    return re.compile(
        rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+−]?\d+)?|[-+]?inf(?:inity)?", re.ASCII | re.I
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-", "d": "e", "D": "e", **dict.fromkeys(group + "'’ \u00a0\u202f\u2009")})
    for mark, group in (".,", ",.")
}
_STAMP = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d|\d{8}T\d"
    r"|\d{1,2}[- ][A-Za-z]{3,9}[- ,]+\d\d|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
)
_DAY_OR_MONTH = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2\d{2,4}(?!\d)")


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


def date_order(stamps: list[str]) -> str | None:
    """ "dmy" or "mdy" as far as the stamps tell, an empty string if it does not matter, and None if they do not."""
    dates = [match for stamp in stamps if (match := _DAY_OR_MONTH.match(stamp))]
    if any(int(date[1]) > 12 or date[2] == "." for date in dates):
        return "dmy"
    if any(int(date[3]) > 12 for date in dates):
        return "mdy"
    return "" if all(int(date[1]) == int(date[3]) for date in dates) else None


def iso(stamp: str, order: str) -> str:
    """The stamp in ISO 8601, or as it is if it cannot be read."""
    from dateutil import parser

    try:
        if re.match(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?$", stamp):
            return datetime.fromisoformat(stamp).isoformat()
        day_first = order == "dmy" and bool(_DAY_OR_MONTH.match(stamp))
        moment = parser.parse(stamp[:64], dayfirst=day_first, default=datetime(1900, 1, 1), tzinfos={})
        return moment.time().isoformat() if moment.date() == datetime(1900, 1, 1).date() else moment.isoformat()
    except (ValueError, OverflowError, ArithmeticError):
        return stamp
