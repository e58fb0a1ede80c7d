"""A table's times."""

import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...runtime import units
from ...runtime.errors import FemdaError, FemdaWarning
from . import spellings, stamps
from .table import TIME, Table, plain

# Counts of days from the year 1980 to 2100: a spreadsheet's and the modified Julian, MATLAB's, and the Julian.
_DAYS = (29_221, 73_051), (723_181, 767_011), (2_444_239, 2_488_070)
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_IN_SECONDS = re.compile(r"\d:\d\d:\d\d$")
_LATEST = 1e11  # seconds since 1970: larger numbers count in a finer unit


class Clock:
    """`labels` are the columns that tell the time: none, one, or a date and a time of day. Those `taken` are not."""

    def __init__(self, table: Table, taken: Sequence[str] = ()) -> None:
        found = [label for name in TIME if (label := table.find(name, suffixes=name == "time")) and label not in taken]
        date = table.find("date", suffixes=False)
        self._table, self.labels = table, [date, found[0]] if date and date in found[1:] else found[:1]
        self._milli = table.find("ms", suffixes=False) if self.labels and ":" in str(self._first) else None

    @property
    def _first(self) -> Any:
        return self._table.column(self.labels[-1]).cells[0]

    @property
    def used(self) -> list[str]:
        """With a column of milliseconds, as some loggers have beside their time of day."""
        return [*self.labels, *filter(None, [self._milli])]

    def seconds_per_unit(self, time_step: float | None = None) -> float | None:
        """Of times that are plain numbers. None if the table has no times, or only counts its frames; NaN if their unit
        has to be asked for. `time_step` is that of the model's dynamics."""
        if not self.labels:
            return None
        table, label = self._table, self.labels[-1]
        if (
            not (unit := table.source(label, "s") if table.column(label).renamed else table.unit_of(label))
            and plain(table.column(label).name) == "frame"
        ):
            return None
        numbers = [spellings.number(s, ".") for s in self.coded(warn=False)[0] if "." in spellings.decimal_marks(s)]
        if numbers and not unit and (max(numbers) > _LATEST or _could_be_days(numbers, time_step)):
            return float("nan")
        with suppress(FemdaError):
            return float(units.convert(np.ones(1), unit, "s", True)[0])
        return float("nan")

    def _spelt(self) -> tuple[list[str], np.ndarray]:
        """The distinct stamps as they first come, and each row's number among them."""
        table = self._table
        if len(self.labels) == 1 and isinstance(cells := table.column(self.labels[0]).cells, np.ndarray):
            values, first, codes = np.unique(cells, return_index=True, return_inverse=True)
            order = np.argsort(first)
            return [spellings.of_number(value) for value in values[order].tolist()], np.argsort(order)[codes.ravel()]
        rows = [" ".join(parts).strip() for parts in zip(*map(table.text, self.labels), strict=True)]
        if self._milli:
            each = zip(rows, table.text(self._milli), strict=True)
            rows = [f"{row}.{int(ms):03}" if ms.isdecimal() and _IN_SECONDS.search(row) else row for row, ms in each]
        known = dict[str, int]()
        codes = np.array([known.setdefault(stamp, len(known)) for stamp in rows] or np.zeros(len(table)), dtype=int)
        return list(known) or [""], codes

    def dates(self) -> set[stamps.Date]:
        return stamps.dates_of(self._spelt()[0])

    def coded(self, warn: bool = True) -> tuple[list[str], np.ndarray]:
        """The distinct times, and each row's number among them. Each is a number, an ISO 8601 stamp, or empty."""
        table, (given, codes) = self._table, self._spelt()
        dates = stamps.dates_of(given)
        orders = table.options.dates.split(" or ") if table.options.dates else stamps.possible_orders(dates)
        if warn and dates and len(orders) != 1:
            why = f"could be {' or '.join(orders)}" if orders else "are no dates in one order"
            message = f"{table.path}: '{given[0]}' and its like {why}, so times stay text. --dates settles it."
            warnings.warn(message, FemdaWarning, 1)
        zone = f" {table.zone}" if table.zone else ""

        def spelt(stamp: str) -> str:
            if stamp.isdecimal() and len(stamp) > 15:
                return stamp
            if (decimal := "." if self._is_numeric else table.decimal or ".") in spellings.decimal_marks(stamp):
                return spellings.of_number(spellings.number(stamp, decimal))
            if not spellings.is_stamp(stamp) or (dates and len(orders) != 1):
                return stamp
            return stamps.iso(stamp + zone, orders[0] if orders else "")

        known: dict[str, int] = {}
        merged = np.array([known.setdefault(spelt(stamp), len(known)) for stamp in given])
        return list(known), merged[codes]

    def frames(self, warn: bool = True) -> tuple[list[str], np.ndarray]:
        """As `coded`, where a time joins several rows: one that is missing or misspelt would split its frame."""
        times, codes = self.coded(warn)
        sound = {time for time in times if spellings.is_value(time) and "inf" not in time.lower()}
        for code, time in enumerate(times if sound else ()):
            number = _NUMBER.search(unicodedata.normalize("NFKC", time)) if time not in sound else None
            is_misspelt = number is not None and spellings.of_number(float(number[0])) in sound
            if is_misspelt or spellings.is_missing(time) or time.lower().lstrip("+-") in ("inf", "infinity"):
                raise FemdaError(
                    f"{self._table.path}, line {self._table.lines[np.argmax(codes == code)]}: the time is '{time}', so "
                    "the row belongs to no frame. Give each row its time, or start it with # to skip it."
                )
        return times, codes

    @property
    def _is_numeric(self) -> bool:
        return bool(self.labels) and isinstance(self._table.column(self.labels[-1]).cells, np.ndarray)

    def times(self, warn: bool = True) -> list[str]:
        distinct, codes = self.coded(warn)
        return [distinct[code] for code in codes.tolist()]


def _could_be_days(numbers: list[float], time_step: float | None) -> bool:
    """As days, their steps would be hours at most, or nearer to the model's own than they are as seconds."""
    if len(numbers) < 2 or not any(low < min(numbers) <= max(numbers) < high for low, high in _DAYS):
        return False
    step = np.ptp(numbers) / (len(numbers) - 1)
    is_nearer = time_step is not None and step * 86_400**0.5 < time_step
    return bool(is_nearer or (step < 1 / 12 and 36_526 < min(numbers) < 73_051))


def clock_of(table: Table) -> Clock:
    """Before the readings' columns are known: T is more likely a temperature. The table does not note what is found."""
    return Clock(replace(table), [column.label for column in table.columns if column.name == "T"])


def date_order(blocks: Iterable[Table]) -> str | None:
    """For `TableOptions.dates`, from the whole file: one order, or several joined by "or"."""
    dates: set[stamps.Date] = set()
    for block in blocks:
        dates |= Clock(block).dates()
        if not dates or len(orders := stamps.possible_orders(dates)) < 2:
            break
    return " or ".join(orders) or None if dates else None
