"""Makes a log's times absolute, where a row's own stamp does not tell: that takes the rows before it."""

import re
from dataclasses import replace
from datetime import datetime, tzinfo

import numpy as np

from ...runtime.errors import FemdaError
from . import spellings, stamps
from .clock import Clock, clock_of
from .table import Table

_DAY = 86_400
_FINEST = 1e-3  # seconds since 1970 resolve a quarter of a microsecond, which would make finer steps uneven
_OF_DAY = re.compile(r"([01]\d|2[0-3])(:\d\d:\d\d(?:\.\d+)?)")
_LOCAL = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+")
_IDENTITY = ("x", "y", "z", "name", "sensor", "channel", "station", "variable", "tag", "component")

Key = tuple[str, ...]  # tells the sensors apart, where each has rows of its own


class Timeline:
    """Takes a log's blocks in their order."""

    def __init__(self, is_among_others: bool = False) -> None:
        self._takes_dates = True if is_among_others else None
        self._last, self._days, self._seen = -np.inf, 0, set[Key]()
        self._keys: tuple[Key | None, Key | None] = None, None  # of the last two rows
        self._in_double_hour: dict[Key, datetime] = {}
        self._second_pass: datetime | None = None

    def __call__(self, table: Table) -> Table:
        if table.start and table.names[0] == "time" and "time" not in table.options.units:
            table = self._dated(table)
        if not any(isinstance(c.cells[0], str) and _spells_time(c.cells[0], table) for c in table.columns):
            return table
        clock, zone = clock_of(table), table.options.zone
        first = clock_of(table[:1]).coded(warn=False)[0][0]
        if _OF_DAY.fullmatch(first):
            return self._past_midnight(table, clock)
        return self._zoned(table, clock, stamps.zone_named(zone)) if zone and clock.labels else table

    def _dated(self, table: Table) -> Table:
        """Of a waveform, whose seconds count from its `start`."""
        seconds = table.parsed(column := table.columns[0])
        if self._takes_dates is None:
            self._takes_dates = len(seconds) < 2 or bool(np.median(np.diff(seconds)) > 0.999 * _FINEST)
        if not self._takes_dates:
            return table
        time = replace(column, cells=stamps.after(table.start, seconds), unit="")
        return replace(table, columns=[time, *table.columns[1:]], start="")

    def _past_midnight(self, table: Table, clock: Clock) -> Table:
        """A time of day that falls by more than half a day is the next day's, whose hours go on from 24."""
        spelt = clock.times(warn=False)
        for row, (stamp, key) in enumerate(zip(spelt, _keys(table), strict=True)):
            if found := _OF_DAY.fullmatch(stamp):
                self._days += (now := stamps.seconds(stamp, 1)) < self._last - _DAY / 2
                if self._keys[0] == self._keys[1] != key and key not in self._seen:  # the sensors come one by one
                    self._days = 0
                self._keys = self._keys[1], key
                self._last, spelt[row] = now, f"{int(found[1]) + 24 * self._days:02}{found[2]}"
                self._seen.add(key)
        return _with_times(table, clock, spelt)

    def _zoned(self, table: Table, clock: Clock, zone: tzinfo) -> Table:
        """In the hour that comes twice, a time is the second if its sensor has been there already."""
        (distinct, codes), spelt = clock.coded(warn=False), []
        readings = [_both_readings(stamp, zone) for stamp in distinct]
        for row, (code, key) in enumerate(zip(codes.tolist(), _keys(table), strict=True)):
            first, second, moment = readings[code]
            if second is None:
                raise FemdaError(
                    f"{table.path}, line {table.lines[row]}: {distinct[code]} does not exist in {table.options.zone}, "
                    "where the clocks went forward. If the logger keeps one offset all year, give that: --zone +01:00."
                )
            if first != second and moment:
                before = self._in_double_hour.get(key)
                has_passed = before is not None and 0 <= (before - moment).total_seconds() < _DAY
                goes_on = self._second_pass is not None and 0 <= (moment - self._second_pass).total_seconds() < _DAY
                self._in_double_hour[key], self._second_pass = moment, moment if has_passed or goes_on else None
            else:
                self._second_pass = None
            spelt.append(second if self._second_pass else first)
        return _with_times(table, clock, spelt)


def _spells_time(cell: str, table: Table) -> bool:
    return ":" in cell or bool(table.options.zone and spellings.is_stamp(cell))


def _both_readings(stamp: str, zone: tzinfo) -> tuple[str, str | None, datetime | None]:
    """The stamp with its offset before the clocks go back, and after. The second is None if it never was."""
    from dateutil import tz

    if not _LOCAL.fullmatch(stamp):
        return stamp, stamp, None
    moment = stamps.as_moment(stamp)
    first, second = (stamp + moment.replace(tzinfo=zone, fold=fold).isoformat()[-6:] for fold in (0, 1))
    return first, second if tz.datetime_exists(moment, zone) else None, moment


def _keys(table: Table) -> list[Key]:
    own = [table.text(column.label) for column in table.columns if column.name.casefold() in _IDENTITY]
    is_long = any(column.name.casefold() in ("x", "value", "reading") for column in table.columns)
    return list(zip(*own, strict=True)) if own and is_long else [()] * len(table)


def _with_times(table: Table, clock: Clock, spelt: list[str]) -> Table:
    """The last of the clock's columns takes them, and the others are emptied."""
    cells = dict.fromkeys(clock.used, [""] * len(table)) | {clock.labels[-1]: spelt}
    return replace(table, columns=[replace(c, cells=cells.get(c.label, c.cells)) for c in table.columns], zone="")
