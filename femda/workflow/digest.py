"""A bounded sample of a series of any length, for the report's curves and its slider."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from dolfinx import fem

from ..estimators.error_bars import BAND
from ..estimators.estimate import Estimate, single_frame
from ..files.tables.stamps import has_zone, is_dated, seconds
from ..runtime.errors import FemdaError
from ..sensors import Sensors
from .checking import Comparison
from .findings import Derived

T = TypeVar("T")

_SENSORS = 256, 64  # that have curves, of those that are fitted and of those that are held out
_FINDINGS = 12  # that have curves
_ENTRIES = 80_000  # in the sensors' curves together
_POINTS, _LINES = 1000, 8192  # of a curve over time, and over frequency
_PICTURES, _STRETCHES = 48, 64


@dataclass
class Frame:
    """One frame, kept to be shown."""

    index: int
    time: str
    estimate: Estimate
    field: fem.Function
    std: fem.Function | None
    held_out: Comparison | None
    derived: Derived
    seconds_per_unit: float | None = None  # of its time


class Thinned(Generic[T]):
    """Keeps every first, second, fourth ... frame: as many as `most` allows."""

    def __init__(self, most: int) -> None:
        self._most, self.stride = most, 1
        self.kept: dict[int, T] = {}

    def wanted(self, first: int, count: int) -> np.ndarray:
        """Of a block that starts with frame `first`, the places that are to be kept."""
        while first + count > self._most * self.stride:
            self.stride *= 2
            self.kept = {frame: item for frame, item in self.kept.items() if frame % self.stride == 0}
        return np.arange(-first % self.stride, count, self.stride)


class Extremes:
    """The lowest and the highest value of each column in each stretch of frames, which an even sample would miss."""

    def __init__(self) -> None:
        self._stride, self._kept = 1, dict[int, np.ndarray]()  # each (3, columns twice): signed value, frame, time

    def _put(self, stretch: int, new: np.ndarray) -> None:
        old = self._kept.get(stretch, new)
        self._kept[stretch] = np.where(new[0] > old[0], new, old)

    def add(self, start: int, frames: np.ndarray, times: np.ndarray, values: np.ndarray) -> None:
        """`start` frames came before these."""
        while start + len(values) > _STRETCHES * self._stride:
            finer, self._kept, self._stride = self._kept, {}, 2 * self._stride
            for stretch, entry in finer.items():
                self._put(stretch // 2, entry)
        signed, stretches = (
            np.nan_to_num(np.hstack([-values, values]), nan=-np.inf),
            np.arange(start, start + len(values)),
        )
        stretches //= self._stride
        for stretch in np.unique(stretches).tolist():
            best = (own := np.flatnonzero(stretches == stretch))[signed[own].argmax(axis=0)]
            self._put(stretch, np.array([signed[best, np.arange(len(best))], frames[best], times[best]]))

    def of(self, column: int) -> np.ndarray:
        """Frames, times and values."""
        both = np.array([entry.reshape(3, 2, -1)[..., column] for entry in self._kept.values()])
        values, frames, times = both.swapaxes(0, 1)
        return np.array([frames, times, values * [-1, 1]])[:, values > -np.inf]


@dataclass(frozen=True)
class Point:
    frame: int
    time: float
    findings: np.ndarray  # (labels, 3): the value, and the ends of its band
    sensors: np.ndarray  # (curves, 4): the estimate, a new reading's deviation, the reading, and its score


def _numbers(column: Any) -> np.ndarray:
    return np.array([np.nan if isinstance(value, str) else value for value in column])


class Digest:
    """All calls that take or give estimates or points are collective."""

    def __init__(self, sensors: Sensors, held_out: Sensors | None, seconds_per_unit: float | None) -> None:
        counts = len(sensors), len(held_out or ())
        self._chosen = [
            np.unique(np.linspace(0, m - 1, min(m, most)).round().astype(int))
            for m, most in zip(counts, _SENSORS, strict=True)
        ]
        self._shown, self.is_spectrum = sensors[self._chosen[0]], sensors.internal.is_complex
        self.seconds_per_unit, self.count, self.labels = seconds_per_unit, 0, list[str]()
        self.is_timed, self.is_dated, self.has_zone = True, False, False
        self._time = -np.inf  # of the last frame. Times that run back give way to the frames' numbers.
        most = min(_ENTRIES // sum(map(len, self._chosen)), _LINES if self.is_spectrum else _POINTS)
        self._points, self._pictures = Thinned[Point](most), Thinned[tuple[int, str, Estimate]](_PICTURES)
        self.extremes = Extremes()  # of the findings, then of the sensors' estimates, then of their readings
        self._records: dict[Any, tuple[float, int, str, Estimate]] = {}  # frames whose fields must not be lost
        self._last: Callable[[], list[Point]] = list
        self.forecast: list[Point] = []

    @property
    def is_thinned(self) -> bool:
        return self._points.stride > 1

    def sensors_of(self, kind: int) -> np.ndarray:
        """Those with curves. `kind` is 0 for the sensors that are fitted, and 1 for those that are held out."""
        return self._chosen[kind]

    def place_of(self, kind: int, index: int) -> int | None:
        found = np.flatnonzero(self._chosen[kind] == index)
        return int(found[0]) + kind * len(self._chosen[0]) if len(found) else None

    def time_of(self, stamp: str) -> float:
        """In the table's unit, or for a date in seconds since 1970. NaN if it cannot be read."""
        unit = self.seconds_per_unit or 1.0
        return seconds(stamp, unit) / (1 if self.is_dated else unit) if stamp else np.nan

    def _findings(self, columns: Mapping[str, Any], frames: int) -> np.ndarray:
        """(frames, labels, 3), from the columns of frames.csv."""
        found = np.full((frames, len(self.labels), 3), np.nan, complex if self.is_spectrum else float)
        for own, label in zip(found.swapaxes(0, 1), self.labels, strict=True):
            own[:, 0] = _numbers(columns[label])
            if f"band low of {label}" in columns:
                own[:, 1], own[:, 2] = (_numbers(columns[f"band {end} of {label}"]) for end in ("low", "high"))
            else:
                own[:, 1:] = self._size(own[:, :1]) + np.outer(_numbers(columns[f"std of {label}"]), [-BAND, BAND])
        return found

    def _size(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values) if self.is_spectrum else values

    def _sensors(self, estimate: Estimate, scores: np.ndarray, compared: Comparison | None) -> np.ndarray:
        """(frames, curves, 4), still without the deviations of the fitted ones. An outlier is shown as it was read."""
        (own, held), fitted = self._chosen, estimate.internal
        readings = fitted.with_outliers()[:, own]
        groups = [
            np.stack(np.broadcast_arrays(estimate.predict(self._shown), np.nan, readings, scores[:, own]), axis=2)
        ]
        if compared is None:
            return np.hstack([*groups, np.full((len(estimate), len(held), 4), np.nan)])
        rows = compared.predictions, compared.deviations, compared.readings, compared.scores
        return np.hstack([*groups, np.stack(rows, axis=2)[:, held]])

    def _maker(
        self, first: int, times: np.ndarray, estimate: Estimate, findings: np.ndarray, sensors: np.ndarray
    ) -> Callable[[np.ndarray], list[Point]]:
        def points(chosen: np.ndarray) -> list[Point]:
            own, some = sensors[chosen], type(estimate)(estimate.internal.some(chosen))
            with suppress(FemdaError):  # there may be no error bars
                own[:, : len(self._shown), 1] = some.predict_std(self._shown, noise=True)
            return [
                Point(first + k, times[k], findings[k].copy(), rows.copy())
                for k, rows in zip(chosen.tolist(), own, strict=True)
            ]

        return points

    def add(
        self,
        first: int,
        stamps: Sequence[str],
        estimate: Estimate,
        columns: Mapping[str, Any],
        scores: np.ndarray,
        compared: Comparison | None = None,
        peaks: Sequence[int] = (),
    ) -> None:
        """The `columns` are those of frames.csv, the `scores` the standardised residuals, and `peaks` a spectrum's."""
        if not self.count:
            self.labels = [label for label in columns if f"std of {label}" in columns][:_FINDINGS]
            self.is_dated = bool(stamps[0]) and is_dated(stamps[0])
            self.has_zone = self.is_dated and has_zone(stamps[0])
        times, start, self.count = np.array(list(map(self.time_of, stamps))), self.count, self.count + len(stamps)
        rises = self.is_spectrum or bool((np.diff(times, prepend=self._time) > 0).all())
        self.is_timed, self._time = self.is_timed and rises and bool(np.isfinite(times).all()), times[-1]
        findings, sensors = self._findings(columns, len(stamps)), self._sensors(estimate, scores, compared)
        values = self._size(np.hstack([findings[..., 0], sensors[..., 0], sensors[..., 2]]))
        self.extremes.add(start, first + np.arange(len(stamps)), times, values)
        points = self._maker(first, times, estimate, findings, sensors)
        if len(chosen := self._points.wanted(start, len(stamps))):
            self._points.kept |= dict(zip((start + chosen).tolist(), points(chosen), strict=True))
        self._last = list if len(stamps) - 1 in chosen else lambda: points(np.array([len(stamps) - 1]))
        for k in self._pictures.wanted(start, len(stamps)).tolist():
            self._pictures.kept[start + k] = first + k, stamps[k], single_frame(estimate, k)
        records: dict[Any, tuple[float, int]] = {("peak", first + k): (np.inf, k) for k in peaks}
        if not self.is_spectrum:
            own = values[:, len(self.labels) :][:, : len(self._shown)]
            for key, heights in enumerate([own.max(axis=1), -own.min(axis=1), *values.T[: len(self.labels)][:3]]):
                records[key] = heights[k := int(np.nan_to_num(heights, nan=-np.inf).argmax())], k
        for name, (top, k) in records.items():
            if name not in self._records or top > self._records[name][0]:
                self._records[name] = top, first + k, stamps[k], single_frame(estimate, k)

    def add_forecast(self, first: int, stamps: Sequence[str], estimate: Estimate, columns: Mapping[str, Any]) -> None:
        times, scores = np.array(list(map(self.time_of, stamps))), np.full(estimate.internal.given.shape, np.nan)
        values = self._findings(columns, len(stamps)), self._sensors(estimate, scores, None)
        self.forecast = self._maker(first, times, estimate, *values)(np.arange(len(stamps)))

    def pin(self, frame: Frame) -> None:
        self._records["shown"] = np.inf, frame.index, frame.time, frame.estimate

    def points(self) -> list[Point]:
        return [*self._points.kept.values(), *self._last(), *self.forecast]

    def pictures(self) -> dict[int, tuple[str, Estimate]]:
        """By the frame's number, the most wanted first: the peaks, and then an ever finer sample."""
        stride = self._pictures.stride
        even = sorted(self._pictures.kept.items(), key=lambda item: f"{item[0] // stride:06b}"[::-1])
        entries = [*(record[1:] for record in self._records.values()), *(entry for _, entry in even)]
        return {number: (stamp, estimate) for number, stamp, estimate in entries}
