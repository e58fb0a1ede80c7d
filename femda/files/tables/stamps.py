"""Times as tables spell them: dates in any order, zones, stopwatches."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo

import numpy as np

from ...runtime.errors import FemdaError
from ...runtime.inputs import seconds_of

ORDERS = ("dmy", "mdy", "ymd")
Date = tuple[str, str, str, str]  # three numbers as they are spelt, and what parts them

_DATE = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{2,4})(?!\d)")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{3}|\.\d{6})?)?(?:[-+]\d\d:\d\d)?)?")
_SIGNED = r"(?:UTC|GMT)?\s*(?P<sign>[-+−])(?P<hours>\d\d?):?(?P<minutes>\d\d)?"
# After a time of day; a name may follow it, as in +02:00[Europe/Berlin].
_OFFSET = re.compile(
    rf"(.*(?:\d:\d\d?|T\d{{6}})(?:\.\d+)?(?:\s*[AP]M)?)\s*{_SIGNED}(?:\s*[\[(]?[A-Z][A-Za-z/_ ]+[\])]?)?"
)
_NAMED = re.compile(r"(?<=[\d\s])(?![AP]M$)(Z|[A-Z]{3,5})$")
# In hours. Others, such as CST, IST and BST, stand for several zones.
_ZONES = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "MEZ": 1,
    "CEST": 2,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
}
_ZONES |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "JST": 9, "AEST": 10, "AEDT": 11}
_STOPWATCH = re.compile(r"(?:(\d+) days?,? )?(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")


def dates_of(stamps: Iterable[str]) -> set[Date]:
    """Those whose order is not plain."""
    return {(found[1], found[3], found[4], found[2]) for stamp in stamps if (found := _DATE.match(stamp))}


def _date(date: Date, order: str) -> datetime | None:
    parts = dict(zip(order, date, strict=False))
    if len(parts["y"]) not in (2, 4) or len(parts["d"]) > 2:
        return None
    year = int(parts["y"]) + (0 if len(parts["y"]) == 4 else 2000 if int(parts["y"]) < 70 else 1900)
    with suppress(ValueError):
        return datetime(year, int(parts["m"]), int(parts["d"]))
    return None


def possible_orders(dates: set[Date]) -> list[str]:
    """Those that give different dates, as far as all are dates. A log is not taken once a year."""
    orders = [order for order in ORDERS if all(_date(date, order) for date in dates)]
    first, middle, last = (len({date[k] for date in dates}) > 1 for k in range(3))
    if "dmy" in orders and (any(date[3] == "." for date in dates)):
        return ["dmy"]
    if first != last or middle:
        years = {"ymd": first and not last, "dmy": last and not first, "mdy": last and not first and not middle}
        orders = [order for order in orders if not years[order]] or orders
    alike = {tuple(_date(date, order) for date in sorted(dates)): order for order in reversed(orders)}
    return sorted(alike.values())


def _offset(found: re.Match[str]) -> timezone:
    return timezone(
        timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0)) * (1 if found["sign"] == "+" else -1)
    )


def zone_named(name: str) -> tzinfo:
    """Such as Europe/Berlin, UTC or +01:00."""
    from dateutil import tz

    with suppress(ValueError):
        if found := re.fullmatch(_SIGNED, name):
            return _offset(found)
        if re.fullmatch(r"UTC|GMT|[A-Za-z]+(/[\w+-]+)+", name) and (zone := tz.gettz(name)):
            return zone
    raise FemdaError(f"There is no zone '{name}'. Give a place, such as Europe/Berlin, or an offset, such as +01:00.")


def without_zone(stamp: str) -> tuple[str, timezone | None]:
    """The stamp without it. One that is not known raises a ValueError."""
    if offset := _OFFSET.fullmatch(stamp):
        return offset[1], _offset(offset)
    if re.search(r":|T\d{6}", stamp) and (named := _NAMED.search(stamp)):
        if named[1] not in _ZONES:
            raise ValueError(named[1])
        return stamp[: named.start()].strip(), timezone(timedelta(hours=_ZONES[named[1]]))
    return stamp, None


def _no_zone(name: str | None, offset: int | None) -> None:
    """One that is left for dateutil is in a spelling that it may misread."""
    if name or offset is not None:
        raise ValueError(name)


def iso(stamp: str, order: str) -> str:
    """In ISO 8601, with all its digits. As it is, if it cannot be read, or if it is a stopwatch's of a day or more."""
    from dateutil import parser

    with suppress(ValueError, ArithmeticError):
        if _ISO.fullmatch(stamp):
            return datetime.fromisoformat(stamp).isoformat()
        if (watch := _STOPWATCH.fullmatch(stamp)) and watch[1]:
            return stamp
        text, zone = without_zone(re.sub(r"(\d:\d\d:\d\d)[:,](\d+)", r"\1.\2", stamp[:64]))
        text = f"0:{text}" if watch and not watch[2] and len(watch[4]) > 2 else text  # minutes, seconds and tenths
        if found := _DATE.match(text):
            if (day := _date((found[1], found[3], found[4], found[2]), order)) is None:
                return stamp
            text = f"{day.date()}{text[found.end() :]}"
        moment = parser.parse(text, default=datetime(1900, 1, 1), tzinfos=_no_zone).replace(tzinfo=zone)
        spelt = moment.timetz() if moment.date() == datetime(1900, 1, 1).date() else moment
        if (fine := re.search(r":\d\d\.\d{6}(\d*[1-9])", text)) is None:
            return spelt.isoformat()
        return re.sub(r"\.\d{6}", lambda fraction: fraction[0] + fine[1], spelt.isoformat(timespec="microseconds"))
    return stamp


def is_dated(stamp: str) -> bool:
    """Of what `iso` gives."""
    return bool(re.match(r"\d{4}-\d\d-\d\dT", stamp))


def has_zone(stamp: str) -> bool:
    return stamp[-6:-5] in ("+", "-") and stamp[-3] == ":"


def after(start: str, seconds: np.ndarray) -> list[str]:
    """The stamps of so many seconds after this one, in its zone."""
    zone = start[-6:] if has_zone(start) else ""
    moments = np.datetime64(start.removesuffix(zone), "us") + np.round(1e6 * seconds).astype("timedelta64[us]")
    return [moment + zone for moment in moments.astype(str).tolist()]


def as_moment(stamp: str) -> datetime:
    """Of an ISO 8601 stamp with a date, to the microsecond."""
    return datetime.fromisoformat(re.sub(r"(\.\d{6})\d+", r"\1", stamp))


def seconds(stamp: str, per_unit: float) -> float:
    """Of what `iso` gives, or of a plain number. NaN if it cannot be read."""
    with suppress(ValueError):
        return float(stamp) * per_unit
    if (watch := _STOPWATCH.fullmatch(stamp)) and (watch[2] or len(watch[4]) > 2):
        days, hours, minutes, rest = (float((part or "0").replace(",", ".")) for part in watch.groups())
        return 86400 * days + 3600 * hours + 60 * minutes + rest
    for dated in (stamp, f"1970-01-01T{stamp}"):
        with suppress(ValueError):
            return seconds_of(as_moment(dated))
    return float("nan")
