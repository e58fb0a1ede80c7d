"""Takes a table's frames through an estimator: each by itself, or as one series. All calls are collective."""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from ..estimators.assimilation import WAYS, Frames, assimilation_of
from ..estimators.estimate import Estimate
from ..estimators.pipeline import JOINT, Pipeline
from ..estimators.solved import SolvedPipeline
from ..estimators.split import SplitEstimate
from ..files.atomic import writing
from ..files.readings import Feed
from ..files.tables.stamps import as_moment, has_zone, is_dated
from ..files.tables.stamps import seconds as spelt_seconds
from ..inference.forecast.dynamics import Transients
from ..runtime import limits
from ..runtime.errors import FemdaError, FemdaWarning
from ..runtime.inputs import seconds_of
from ..runtime.pairs import as_pairs
from ..runtime.units import convert

_FORECASTS = 200  # frames, at most
_ALONE = "; or take each frame by itself, with --history none"


@dataclass(frozen=True)
class Passed:
    """A block of frames."""

    stamps: list[str]
    held_out: np.ndarray | None
    estimate: Estimate


def way_for(pipeline: Pipeline, data: Feed, wanted: str | None, usual: str = "smoother") -> str:
    """One of `WAYS`. Unasked, frames are a series if the model has dynamics and the table has times."""
    if pipeline.ways:
        if pipeline.sensors.internal.is_complex and wanted not in (None, "none"):
            raise FemdaError(f"There can be no {wanted} and no forecast. {pipeline.untimed()}")
        if wanted not in (None, *pipeline.ways) and not pipeline.sensors.internal.is_complex:
            raise FemdaError(f"{pipeline.method} does not go with --history {wanted}.")
        return next(way for way in (wanted or "", usual, pipeline.ways[0]) if way in pipeline.ways)
    if wanted not in (None, *WAYS):
        raise FemdaError(f'`history` is "smoother", "filter" or "none", not {wanted!r}.')
    if wanted is None and (
        pipeline.fitter.background.internal.get(Transients) is None or data.seconds_per_unit is None
    ):
        return "none"
    if wanted is None and (reason := pipeline.untimed()):
        warnings.warn(f"Each frame is taken by itself, as with --history none. {reason}", FemdaWarning, 1)
        return "none"
    if wanted != "none":
        pipeline.transients()
    return wanted or usual


class Passes:
    def __init__(self, pipeline: Pipeline, data: Feed, check: Feed | None, way: str) -> None:
        self._data, self._check, self.way, self._pipeline = data, check, way, pipeline
        self.run, self._last, self.count = assimilation_of(pipeline, way, bool(data.inputs)), "", 0
        self._is_timed = way not in ("none", JOINT) or data.seconds_per_unit is not None
        self._result = SplitEstimate if pipeline.atoms else Estimate

    def restart(self) -> None:
        """The frames from here on are a new series."""
        self.run, self._last = assimilation_of(self._pipeline, self.way, self.run.driven), ""

    def _blocks(self) -> Iterator[tuple[list[str], np.ndarray, np.ndarray | None]]:
        other_frames = FemdaError("The table of --check must have the same frames, at the same times, as the readings.")
        size = self._data.frames_at_once if self.way == "none" else self.run.window
        size = limits.CELLS_AT_ONCE if self._data.sensors.internal.is_complex else size  # a peak needs its flanks
        checks = self._check.blocks(size) if self._check else iter(())
        for stamps, values in self._data.blocks(size):
            times, held_out = next(checks, ([], None))
            if self._check and len(times) != len(stamps):
                raise other_frames
            if any(
                a and b and a != b and plain_time(a, 0) != plain_time(b, 1) for a, b in zip(stamps, times, strict=False)
            ):
                raise other_frames
            yield stamps, values, self._check.split(held_out)[0] if self._check and held_out is not None else None
        if next(checks, None):
            raise other_frames

    def moments(self, stamps: list[str], frames: Sequence[int]) -> np.ndarray:
        """Seconds. Frames that are taken by themselves are counted, if their times are unread or out of order."""
        before, self._last = [self._last] * bool(self._last and frames[0]), stamps[-1]
        if self.way == JOINT:  # each experiment may have its own clock
            return self._data.seconds(stamps) if self._is_timed else np.full(len(stamps), np.nan)
        if self.way != "none":
            return self._rising(before + stamps)[len(before) :]
        with suppress(FemdaError):
            if self._is_timed and (np.diff(seconds := self._data.seconds(stamps)) > 0).all():
                return seconds
        self._is_timed = False
        return np.array(frames, dtype=float)

    def _rising(self, stamps: list[str]) -> np.ndarray:
        if len(wrong := np.flatnonzero(np.diff(seconds := self._data.seconds(stamps)) <= 0)):
            k = int(wrong[0])
            is_local = is_dated(stamps[k]) and not has_zone(stamps[k]) and bool(seconds[k] - seconds[k + 1] <= 3600)
            raise FemdaError(
                f"The time {stamps[k + 1]} {'repeats' if seconds[k] == seconds[k + 1] else 'runs back from'} that of "
                f"the frame before, {stamps[k]}. "
                + "If the clocks went back, name their zone, as in --zone Europe/Berlin. " * is_local
                + "If the logger began anew, give each run its own table. Otherwise sort the rows, and join those of "
                + f"one time{'' if isinstance(self._pipeline, SolvedPipeline) else _ALONE}."
            )
        return seconds

    def when(self, moment: float) -> str:
        """As the table would spell it."""
        if not self._is_timed:
            return f"frame {moment:.0f}"
        return _later(self._last, moment - self._data.seconds([self._last])[0], self._data.seconds_per_unit or 1.0)

    def _next_moments(self, stamps: list[str]) -> np.ndarray:
        frames, self.count = range(self.count, self.count + len(stamps)), self.count + len(stamps)
        return self.moments(stamps, frames) if self.way != "none" or self.run.pipeline.learner else np.array(frames)

    def _frames(self, stamps: list[str], values: np.ndarray) -> Frames:
        rows, inputs = self._data.split(values)
        known = self.run.pipeline.known(self._from_table(values) | self._data.given, len(rows))
        rows = as_pairs(rows) if self._data.sensors.internal.is_complex else rows
        return Frames(rows, self._next_moments(stamps), inputs, known, is_dated(stamps[0]))

    def block(self, stamps: list[str], values: np.ndarray) -> Estimate:
        """The next frames, without the smoother."""
        return self._result(self.run.block(self._frames(stamps, values)))

    def _from_table(self, values: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """A column may bear a parameter's name by chance, so one that cannot serve is left out with a warning."""
        usable = {}
        for name, column in self._data.parameters(values).items():
            try:
                self.run.pipeline.known({name: column}, len(values))
                usable[name] = column
            except FemdaError as error:
                warnings.warn(f"The table's column '{name}' is not used. {error}", FemdaWarning, 1)
        return usable

    def _learn(self) -> None:
        """The series waits on disk, so that any of its frames can be looked at."""
        with tempfile.TemporaryFile() as file:
            for stamps, values in self._data.blocks():
                with writing(tempfile.gettempdir()):
                    file.write(np.column_stack([self._next_moments(stamps), self._data.split(values)[0]]).tobytes())
            file.flush()
            table = np.memmap(file, float, "r", shape=(self.count, 1 + len(self._data.sensors)))
            self._is_timed &= self.way != "none" or bool((np.diff(table[:, 0]) > 0).all())
            self.run.learn(table[:, 1:], table[:, 0] if self._is_timed else np.arange(float(self.count)))
        self.count = 0

    def __iter__(self) -> Iterator[Passed]:
        self.run.pipeline.known(self._data.given, 1)
        if self.run.pipeline.learner and self.way != "filter":
            self._learn()
        if self.way not in ("smoother", JOINT):
            yield from (
                Passed(stamps, held_out, self.block(stamps, values)) for stamps, values, held_out in self._blocks()
            )
            return

        blocks = (((stamps, held_out), self._frames(stamps, values)) for stamps, values, held_out in self._blocks())
        yield from (Passed(*kept, self._result(fitted)) for kept, fitted in self.run.smooth(blocks))

    def forecast(self, span: float) -> Passed:
        """For so many seconds after the last frame, at about the frames' own spacing. Inputs stay as they were."""
        clock = self.run.clock
        assert clock is not None
        spacing = (clock.last - clock.origin) / max(clock.count - 1, 1) or clock.transients.time_step
        count = int(np.clip(round(span / spacing), 1, _FORECASTS))
        times = clock.last + span * np.arange(1, count + 1) / count
        return Passed(list(map(self.when, times.tolist())), None, Estimate(self.run.forecast(times, None)))


def _later(stamp: str, seconds: float, per_unit: float) -> str:
    with suppress(ValueError):
        return f"{float(stamp) + seconds / per_unit:.12g}"
    with suppress(ValueError):
        return (as_moment(stamp) + timedelta(seconds=round(seconds, 5))).isoformat()
    minutes, rest = divmod(round(spelt_seconds(stamp, per_unit) + seconds, 5), 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{rest:09.6f}".removesuffix(".000000")


def plain_time(stamp: str, frame: int) -> float:
    """The number, or the seconds since 1970, or else the frame's number."""
    with suppress(ValueError):
        return float(stamp) if np.isfinite(float(stamp)) else frame
    with suppress(ValueError):
        return seconds_of(as_moment(stamp))
    return frame


def span_of(given: float | str, name: str) -> float:
    """Seconds, from a number of them or from text such as "24h"."""
    text = str(given).strip()
    unit = text[len(text.rstrip("abcdefghijklmnopqrstuvwxyzµ")) :]
    with suppress(ValueError, FemdaError):
        seconds = float(convert(np.array(float(text.removesuffix(unit))), unit, "s", True))
        if 0 < seconds < np.inf:
            return seconds
    raise FemdaError(f"{name} is a span of time above zero, such as 90, 15min, 24h or 7d; not '{given}'.")
