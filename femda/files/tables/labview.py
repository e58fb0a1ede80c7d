"""LabVIEW's measurement files. A file may have several segments, and a time for each channel, one for all, or none."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from ...runtime.errors import FemdaError
from . import spellings, stamps
from .channels import common_times, require_few_readings
from .lines import Line
from .rows import Row, Sheet

_EPOCH = "1904-01-01T00:00:00+00:00"  # from which absolute X values count
_ABSOLUTE = 1e9


def rows_of(sheet: Sheet, lines: Iterable[Line], delimiter: str) -> Iterator[Row]:
    """Of a time and the channels. It fills in the sheet."""
    settings: dict[str, list[str]] = {}
    segment, split = None, ((number, [cell.strip() for cell in line.split(delimiter)]) for number, line in lines)
    for is_data, run in itertools.groupby(split, lambda row: not row[1][0] or bool(spellings.decimal_marks(row[1][0]))):
        if is_data:
            yield from segment.rows(row for row in run if any(row[1])) if segment else ()
            continue
        for number, cells in run:
            settings[cells[0]] = cells
            if cells[0] == "X_Value":
                segment = _Segment(sheet, number, settings, segment)


class _Segment:
    def __init__(self, sheet: Sheet, number: int, settings: dict[str, list[str]], before: "_Segment | None") -> None:
        self._path, names = sheet.path, settings["X_Value"]
        self._channels = [i for i, name in enumerate(names) if name not in ("X_Value", "Comment", "")]
        self._clocks = [max(i for i in range(k) if names[i] == "X_Value") for k in self._channels]

        def each(name: str, usual: str) -> list[str]:
            cells = [*settings.get(name, [name]), *[""] * len(names)]
            return [cells[k] or cells[1] * (name != "Y_Unit_Label") or usual for k in self._channels]

        if sheet.labels not in (None, labels := ["time", *(names[k] for k in self._channels)]):
            raise FemdaError(f"{sheet.path}, line {number}: this segment has other channels. Save it by itself.")
        sheet.labels, sheet.units = labels, ["s", *each("Y_Unit_Label", "")]
        self._firsts, self._steps = (np.array(list(map(_number, each(name, "0")))) for name in ("X0", "Delta_X"))
        dates = [stamps.iso(" ".join(own), "ymd") for own in zip(each("Date", ""), each("Time", ""), strict=True)]
        if before is None:
            sheet.start = _EPOCH if self._firsts.min() > _ABSOLUTE else min(dates) * stamps.is_dated(min(dates))
        # Each channel's X0 is at its date. X values that go on from the segment before are more exact than that.
        begun = np.array([stamps.seconds(date, 1) for date in dates]) - stamps.seconds(sheet.start, 1)
        is_dated = sheet.start != _EPOCH and np.isfinite(begun).all()
        self._shifts: np.ndarray = begun.round(6) - self._firsts.min() if is_dated else 0 * self._firsts
        self.last: float = before.last if before else -np.inf
        if before and np.abs(self._shifts - before._shifts).max() < self._steps.min() / 2 + 1:
            self._shifts = before._shifts if (self._firsts + before._shifts).min() > self.last else self._shifts

    def rows(self, given: Iterable[Row]) -> Iterator[Row]:
        """From the first row whose channels differ in their times, the rest is joined by time."""
        rest: list[tuple[int, list[float], list[str]]] = []
        alike = len({*zip(self._firsts + self._shifts, self._steps, strict=True)}) == 1
        starts, steps, shifts = self._firsts.tolist(), self._steps.tolist(), self._shifts.tolist()
        has_own_clocks = len(set(self._clocks)) > 1
        for count, (number, cells) in enumerate(given):
            cells += [""] * (self._channels[-1] + 1 - len(cells))
            each = zip(self._clocks, starts, steps, shifts, strict=True)
            times = [
                shift + (_number(cells[k]) if cells[k] and (alike or has_own_clocks) else start + count * step)
                for k, start, step, shift in each
            ]
            values = [cells[k].replace(",", ".") for k in self._channels]  # LabVIEW never parts thousands
            present = {time for time, value in zip(times, values, strict=True) if value} or {times[0]}
            self.last = max(present)
            if rest or len(present) > 1:
                rest.append((number, times, values))
                require_few_readings(self._path, 10 * len(rest) * len(values))
            else:
                yield number, [f"{self.last:.15e}", *values]
        if rest:
            yield from _by_time(rest)


def _by_time(rows: list[tuple[int, list[float], list[str]]]) -> Iterator[Row]:
    numbers, times, values = (np.array(own) for own in zip(*rows, strict=True))
    given = values.T != ""
    distinct, places = common_times([own[kept] for own, kept in zip(times.T, given, strict=True)])
    cells, lines = np.zeros((len(given), len(distinct)), values.dtype), np.zeros(len(distinct), int)
    for column, own, kept, place in zip(cells, values.T, given, places, strict=True):
        column[place], lines[place] = own[kept], numbers[kept]
    for line, time, row in zip(lines.tolist(), distinct.tolist(), cells.T.tolist(), strict=True):
        yield line, [f"{time:.15e}", *row]


def _number(cell: str) -> float:
    return float(cell.replace(",", "."))
