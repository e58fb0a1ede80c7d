"""Readings that bring their own places, as frames. A series of any length passes through in bounded memory."""

import pickle
import tempfile
import warnings
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..estimators.model import Model
from ..runtime import limits
from ..runtime.errors import FemdaError, FemdaWarning
from . import alignment, place_columns
from .atomic import writing
from .known_columns import Known, time_step_of
from .layouts import Layout
from .tables import Clock, Table, forms, require_few, whole
from .tables.stamps import is_dated
from .vocabulary import Vocabulary

_ROWS = 200_000  # that are taken at a time, unless one frame has more
_IN_MEMORY = 2**25  # bytes
_MOST_CELLS = 10**10  # times by places, on disk


@dataclass
class PlacedFrames:
    """On one rank. `grid` has a row for each time, and a column for each sensor and each known number."""

    layout: Layout
    times: list[str]
    grid: Any  # a file
    known: Known
    seconds_per_unit: float | None
    axes: np.ndarray | None
    account: dict[str, Any]
    zeros: dict[str, float]  # for each of the model's units, what a reading of 0 is in it
    dtype: np.dtype

    def rows(self, first: int, count: int) -> np.ndarray:
        width = len(self.layout) + self.known.width
        self.grid.seek(self.dtype.itemsize * width * first)
        return np.frombuffer(self.grid.read(self.dtype.itemsize * width * count), self.dtype).reshape(-1, width)


def _chunks(blocks: Iterable[Table]) -> Iterator[Table]:
    """Cut only where the time changes, so that a table without times is one chunk."""
    waiting, count = list[Table](), 0
    for block in blocks:
        if waiting and block.names != waiting[0].names:
            raise FemdaError(f"{block.path} has other columns than {waiting[0].path}. Give all frames the same.")
        labels = [column.label for column in block.columns if column.name == "T"]  # a temperature, more likely
        if count >= _ROWS and (clock := Clock(block, labels)).labels:
            codes, (known, last) = clock.coded(warn=False), Clock(waiting[-1][-1:], labels).coded(warn=False)
            if len(later := np.flatnonzero(np.array(codes[0])[codes[1]] != known[last[0]])):
                yield whole([*waiting, block[: later[0]]] if later[0] else waiting, 2 * limits.SENSORS)
                block, waiting, count = block[later[0] :], [], 0
        waiting.append(block)
        if count >= _ROWS and not clock.labels:
            require_few(block, count + len(block), limits.SENSORS)
        limits.require(
            count := count + len(block), limits.SENSORS + _ROWS, f"The rows of one frame in {block.path}", "Thin it."
        )
    yield whole(waiting, 2 * limits.SENSORS)


def _keys(layout: Layout) -> np.ndarray:
    """Rows that agree in all but time and value are one sensor. This is a hash of 64 bits."""
    numbers = [layout.positions, layout.directions, layout.sizes, layout.widths, layout.sigma[:, None], layout.bias]
    numbers += [layout.gauges[name].reshape(len(layout), -1) for name in ("angle", "length", "conductivity", "aim")]
    labels, which = np.unique(layout.groups, return_inverse=True)
    groups = np.array([2 * zlib.crc32(label.encode()) for label in labels.tolist()], dtype=np.uint64)[which]
    keys = groups + ((layout.gauges["kind"] != "") + 2**33 * layout.gauges["part"]).astype(np.uint64)
    for column in (column for array in numbers for column in array.T):
        keys = _mixed(keys, np.nan_to_num(column + 0.0, nan=np.inf, posinf=np.inf).view(np.uint64))
    return keys


def _mixed(keys: np.ndarray, more: np.ndarray) -> np.ndarray:
    keys = (keys ^ more) * np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    return keys ^ (keys >> np.uint64(29))


def _repeats(frames: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """How often each key has come before in its frame."""
    order = np.lexsort([keys, frames])
    is_first = np.append(True, (np.diff(frames[order]) != 0) | (np.diff(keys[order]) != 0))
    repeats = np.empty(len(keys), dtype=np.uint64)
    repeats[order] = np.arange(len(keys)) - np.maximum.accumulate(np.arange(len(keys)) * is_first)
    return repeats


def _sections(table: Table, places: np.ndarray) -> tuple[list[str], np.ndarray, bool]:
    """For a table without a column of times. A frame begins under a comment with its time; or where the places begin
    anew, after a header or an empty line. Also tells whether those are times."""
    if len(times := sorted(table.marks.items())) > 1 and times[0][0] < table.lines[0]:
        distinct = list(dict.fromkeys(time for _, time in times))
        codes = np.array([distinct.index(time) for _, time in times])
        return distinct, codes[np.searchsorted([line for line, _ in times], table.lines) - 1], True
    starts, frames, seen = np.flatnonzero(np.diff(table.lines) > 1) + 1, np.zeros(len(table), dtype=int), set[int]()
    for rows in np.split(np.arange(len(table)), starts) if len(starts) else ():
        own = set(places[rows].tolist())
        is_new = len(own) > 1 and 2 * len(own & seen) > len(own)
        frames[rows], seen = frames[rows[0] - 1] + is_new, own if is_new else seen | own
    period = len(np.unique(places))
    if (
        not frames.any()
        and 2 < period < len(places)
        and np.array_equal(places, np.resize(places[:period], len(places)))
    ):
        message = f"{table.path} goes through its {period} places several times, all in one frame."
        warnings.warn(f"{message} If those are frames, add a column 'time'.", FemdaWarning, 1)
    return [str(frame) for frame in range(frames.max() + 1)] if frames.any() else [""], frames, False


def _require_times_once(table: Table, times: list[str], frames: np.ndarray, places: np.ndarray) -> None:
    """Several sensors may share a place. But if a time comes again for the same places, or has all of them twice where
    other times have them once, the clock has gone back, and two frames would be taken for one."""
    if len(times) < 2 or (counts := np.bincount(pairs := _numbered(frames, places))).max() < 2:
        return
    if label := table.find("name", "sensor", suffixes=False):
        counts = np.bincount(pairs := _numbered(pairs, np.unique(table.text(label), return_inverse=True)[1]))
    stretches, first = np.cumsum(np.diff(frames, prepend=-1) != 0), np.unique(pairs, return_index=True)[1]
    is_back = (stretches != stretches[first][pairs]) & (np.bincount(stretches)[stretches] > 1)
    fewest = np.full(len(times), len(table))
    np.minimum.at(fewest, frames, counts[pairs])
    is_doubled = (fewest[frames] > 1) & (np.arange(len(table)) != first[pairs]) & (np.median(fewest) == 1)
    if len(rows := np.flatnonzero(is_back | is_doubled)):
        raise FemdaError(
            f"{table.path}, line {table.lines[rows[0]]}: the time {times[frames[rows[0]]]} comes again for the same "
            + "places. "
            + "If the clocks went back, name their zone, as in --zone Europe/Berlin. " * is_dated(times[0])
            + "If the logger began anew, give each run its own table; if they are further sensors, give each its name."
        )


def _numbered(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The same number for the same pair."""
    return np.unique(one * (other.max() + 1) + other, return_inverse=True)[1]


class _Gathering:
    def __init__(self, model: Model, words: Vocabulary, voxel: np.ndarray | None) -> None:
        self._model, self._words, self._voxel = model, words, voxel
        self.layouts, self.times, self.keys = list[Layout](), dict[str, int](), np.empty(0, dtype=np.uint64)
        self.spool, self.count, self.missing = tempfile.SpooledTemporaryFile(_IN_MEMORY), 0, 0  # noqa: SIM115

    def _frames(self, table: Table, clock: Clock, keys: np.ndarray, rows: np.ndarray) -> tuple[list[str], np.ndarray]:
        """Those of each row of the table."""
        places = np.zeros(len(table), dtype=np.uint64)
        np.add.at(places, rows, keys)
        self.per_unit = getattr(self, "per_unit", clock.seconds_per_unit(time_step_of(self._model)))
        if not clock.labels:
            times, frames, are_times = _sections(table, places)
            self.per_unit = 1.0 if are_times else None
            return times, frames
        (times, frames), sensors = clock.frames(), np.unique(places, return_inverse=True)[1].ravel()
        if not self.count and len(times) > 1 and sensors.max() + 1 == len(table) < 4 * len(times):
            raise FemdaError(
                f"{table.path} has a column '{clock.labels[0]}' with the time, but no place is read twice, and hardly "
                f"any at once. If the state is steady, use --ignore '{clock.labels[0]}'."
            )
        _require_times_once(table, times, frames, sensors)
        if time_step_of(self._model) is None and (sweeps := forms.in_sweeps(frames, sensors, table.path)) is not None:
            return [times[k] for k in np.unique(sweeps, return_index=True)[1]], sweeps[frames]
        return times, frames

    def add(self, table: Table) -> None:
        layout, values, rows, labels = place_columns.placed_readings(table, self._words, self._voxel)
        keys, clock = _keys(layout), Clock(table, labels)
        times, of_rows = self._frames(table, clock, keys, rows)
        self.known = Known.of(table, self._model, table.found())
        with np.errstate(invalid="ignore"):  # the mean of what each frame's rows state
            known = [
                np.bincount(of_rows, np.nan_to_num(c)) / np.bincount(of_rows, ~np.isnan(c))
                for c in self.known.columns(table)
            ]
        if not self.count:
            table.warn_of_unused("If one holds readings or the time, map it, as in --column v=NAME or time=NAME.")
            self.axes, self.account = alignment.voxel_axes(table, self._words), table.account()
            each = zip(labels, layout.units[:: len(table)].tolist(), strict=True)
            self.zeros = {unit: float(table.zero_of(label, unit)[0]) for label, unit in each}
        numbers = np.array([self.times.setdefault(time, len(self.times)) for time in times])
        present = np.flatnonzero(~np.isnan(values))
        frames = numbers[of_rows[rows[present]]]
        sensors = self._numbered(
            layout, present, _mixed(keys[present], _repeats(frames, keys[present])) if len(present) else keys[:0]
        )
        with writing(tempfile.gettempdir()):
            pickle.dump((frames, sensors, values[present], numbers, known), self.spool)
        self.count, self.missing = self.count + 1, self.missing + len(values) - len(present)

    def _numbered(self, layout: Layout, rows: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Sensors are numbered as they first come."""
        distinct, first = np.unique(keys, return_index=True)
        new = np.sort(first[~np.isin(distinct, self.keys)])
        self.layouts.append(layout[rows[new]])
        self.keys = np.append(self.keys, keys[new])
        limits.require(
            len(self.keys), limits.SENSORS, "The sensors", "Do the places, or sigma, change with each frame?"
        )
        order = np.argsort(self.keys)
        return order[np.searchsorted(self.keys, keys, sorter=order)]


def read_frames(blocks: Iterable[Table], model: Model, words: Vocabulary, voxel: np.ndarray | None) -> PlacedFrames:
    found = _Gathering(model, words, voxel)
    for table in _chunks(blocks):
        found.add(table)
    if not (m := len(found.keys)):
        raise FemdaError(f"{table.path} holds no readings: all are missing or masked.")
    width, count, dtype = m + found.known.width, len(found.times), np.dtype(complex if table.is_spectrum else float)
    limits.require(count * width, _MOST_CELLS, f"Times by places in {table.path}", "Split it by time.")
    grid, step = tempfile.SpooledTemporaryFile(_IN_MEMORY), max(1, _IN_MEMORY // 8 // width)  # noqa: SIM115
    with found.spool as spool, writing(tempfile.gettempdir()):
        for first in range(0, count, step):
            grid.write(np.full(min(step, count - first) * width, np.nan, dtype).tobytes())
        result = PlacedFrames(
            Layout.joined(found.layouts),
            list(found.times),
            grid,
            found.known,
            found.per_unit,
            found.axes,
            found.account,
            found.zeros,
            dtype,
        )
        spool.seek(0)
        for frames, sensors, values, numbers, known in (pickle.load(spool) for _ in range(found.count)):
            for first in range(numbers.min(), numbers.max() + 1, step):
                block, own = result.rows(first, step).copy(), (first <= frames) & (frames < first + step)
                if not np.isnan(block[frames[own] - first, sensors[own]]).all():
                    raise FemdaError(
                        f"{table.path} reads one place twice at one time, in rows far apart. Sort it by time."
                    )
                block[frames[own] - first, sensors[own]] = values[own]
                here = (first <= numbers) & (numbers < first + step)
                block[numbers[here] - first, m:] = np.reshape(known, (-1, len(numbers))).T[here] if known else 0
                grid.seek(dtype.itemsize * width * first)
                grid.write(block.tobytes())
    result.account["missing_or_masked"] = found.missing
    return result
