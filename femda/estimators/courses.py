"""One series on its way through an estimator: alone or as a history, and with an unknown bias learnt on the way."""

import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..inference.history import WINDOW
from ..inference.learnt import Learnt
from ..runtime.errors import FemdaError, FemdaWarning
from ..runtime.parallel import require_same, together
from .biased_errors import BiasedErrors
from .fitted import Fitted
from .grouped_errors import GroupedErrors, groups
from .histories import History, Inputs
from .learning import FEWEST
from .narrowing import Steady, as_columns, is_steady
from .pipeline import Pipeline
from .solution import Solution
from .timed import require_rising

T = TypeVar("T")

WAYS = ("smoother", "filter", "none")
_ALARM, _ALARMS, _QUIET = 6.0, 3, 8  # deviations; frames in a row that have such a miss; frames between two lessons


class Course:
    """Moments are seconds, or else the frames' numbers. All calls are collective."""

    def __init__(self, pipeline: Pipeline, way: str, driven: bool) -> None:
        self.pipeline, self.way, self._driven = pipeline, way, driven
        self.history = None if way == "none" else History(pipeline, driven)
        self._transients = self.history.timed.transients if self.history else None
        self.learnt: Learnt | None = None
        self._live = _Live(pipeline.learner.most_frames) if pipeline.learner else None

    @property
    def window(self) -> int:
        """The frames in a block for `smooth`."""
        return self.history.follower.window if self.history else WINDOW

    def learn(self, rows: np.ndarray, moments: np.ndarray) -> None:
        """From the whole series, before its first frame. Otherwise the bias is learnt as the frames come."""
        if self.pipeline.learner:
            with together(self.pipeline.comm):
                require_rising(np.array(moments), np.nan, 0)
            self._live, self.learnt = None, self.pipeline.learner(rows, moments, self._transients)
            if self.learnt.noise is not None:
                self.pipeline = self.pipeline.with_sigma(self.learnt.noise)
                self.history = self.history and History(self.pipeline, self._driven)

    def _corrected(self, rows: np.ndarray, moments: np.ndarray) -> np.ndarray:
        return self.learnt.corrected(rows, moments) if self.learnt else rows

    def _dressed(self, fitted: Fitted, rows: np.ndarray, moments: np.ndarray) -> Fitted:
        if not self.pipeline.learner:
            return fitted
        fitted.solution.moment[:], fitted.solution.learnt[:] = moments, self.learnt
        return replace(fitted, given=rows, errors=BiasedErrors(fitted.errors))

    def _estimated(self, rows: np.ndarray, moments: np.ndarray, inputs: Inputs, known: np.ndarray | None) -> Fitted:
        readings = self._corrected(rows, moments)
        if self.history:
            return self._dressed(self.history.filter(readings, moments, inputs), rows, moments)
        if known is None:
            return self._dressed(
                Fitted(self.pipeline, self.pipeline.solve(readings), readings, False, self.pipeline.errors),
                rows,
                moments,
            )
        blank = Solution.blank(readings, 0, 0, np.nan, 1.0)
        blank.known[:] = known
        parts = [(frames, own.solve(readings[frames])) for own, frames in groups(self.pipeline, blank)]
        solution = Solution.joined([part for _, part in parts])[
            np.argsort(np.concatenate([frames for frames, _ in parts]))
        ]
        solution.known[:] = known
        return self._dressed(
            Fitted(self.pipeline, solution, readings, False, GroupedErrors(self.pipeline)), rows, moments
        )

    def known(self, given: Any, frames: int) -> np.ndarray | None:
        """What is given of each frame's parameters, checked."""
        with together(self.pipeline.comm):
            if not (columns := as_columns({} if given is None else given, frames)):
                return None
            if self.history or self.pipeline.fitter.xi is not None:
                other = (
                    "frames as one history: take each by itself"
                    if self.history
                    else 'a fixed `regularization`: use "auto"'
                )
                raise FemdaError(f"Known parameters narrow the default's prior, and cannot go with {other}.")
            for message in filter(
                None, [self.pipeline.narrower.outside(name, values) for name, (values, _) in columns.items()]
            ):
                warnings.warn(message, FemdaWarning, stacklevel=4)
        require_same(self.pipeline.comm, "given parameters", np.array(list(columns.values())))
        known = np.empty(frames, dtype=object)
        kinds = {name: Steady if is_steady(given[name]) else tuple for name in columns}
        for k in range(frames):
            entries = ((name, float(v[k]), float(s[k])) for name, (v, s) in columns.items() if not np.isnan(v[k]))
            known[k] = tuple(kinds[entry[0]](entry) for entry in entries)
        return known

    def block(self, rows: np.ndarray, moments: np.ndarray, inputs: Inputs, known: np.ndarray | None = None) -> Fitted:
        """The next frames, without the smoother."""
        if (live := self._live) is None:
            return self._estimated(rows, moments, inputs, known)
        with together(self.pipeline.comm):
            require_rising(moments, live.recent[-1][1] if live.recent else np.nan, live.count)
        parts = []
        for k, each in enumerate(self._each(moments, inputs)):
            live.add(rows[k], moments[k])
            if live.is_due():
                self._learn_again(live)
            parts.append(
                fitted := self._estimated(rows[[k]], moments[[k]], each, None if known is None else known[[k]])
            )
            misses = np.nan_to_num(np.abs(fitted.errors.leave_one_out(fitted.solution)[1]))
            live.alarms = live.alarms + 1 if misses.max() > _ALARM else 0
        return Fitted.joined(parts)

    def _each(self, moments: np.ndarray, inputs: Inputs, step: int = 1) -> list[Inputs]:
        """The inputs of each block of so many frames."""
        if not inputs or not self.history:
            return [None] * -(-len(moments) // step)
        with together(self.pipeline.comm):
            held = self.history.clock.peek(moments, inputs)[1]
        return [
            dict(zip(self.history.timed.transients.inputs, held[k : k + step].T, strict=True))
            for k in range(0, len(held), step)
        ]

    def _learn_again(self, live: "_Live") -> None:
        before, live.lesson, live.alarms = self.learnt, live.sample(), 0
        self._recall(live)
        assert self.learnt is not None
        if self.history and any(learnt and (learnt.sure.any() or learnt.stuck) for learnt in (before, self.learnt)):
            _, moments, rows = map(np.array, zip(*list(live.recent)[:-1], strict=True))
            self.history.revise(self._corrected(rows, moments))

    def _recall(self, live: "_Live") -> None:
        assert self.pipeline.learner is not None
        frames, moments, rows = live.lesson[:, 0].astype(int), live.lesson[:, 1], live.lesson[:, 2:]
        self.learnt = self.pipeline.learner.from_sample(rows, moments, frames, self._transients)

    def smooth(self, blocks: Iterable[tuple[T, np.ndarray, np.ndarray, Inputs]]) -> Iterator[tuple[T, Fitted]]:
        """Blocks of `window` frames: anything that is to come back, the readings, their times and their inputs."""
        assert self.history is not None
        corrected = (
            ((kept, rows, times), self._corrected(rows, times), times, inputs) for kept, rows, times, inputs in blocks
        )
        for (kept, rows, times), fitted in self.history.smooth(corrected):
            yield kept, self._dressed(fitted, rows, times)

    def whole(self, rows: np.ndarray, moments: np.ndarray, inputs: Inputs, causal: bool, given: Any = None) -> Fitted:
        known = self.known(given, len(rows))
        if not causal:
            self.learn(rows, moments)
        if self.history is None:
            return self.block(rows, moments, None, known)
        starts, step = range(0, len(rows), self.window), self.window
        each = zip(starts, self._each(moments, inputs, step), strict=True)
        blocks = [(None, rows[k : k + step], moments[k : k + step], own) for k, own in each]
        return Fitted.joined([self.block(*b[1:]) for b in blocks] if causal else [f for _, f in self.smooth(blocks)])

    def forecast(self, times: np.ndarray, inputs: Inputs) -> Fitted:
        if self.history is None:
            raise FemdaError(f"There can be no forecast. {self.pipeline.untimed()}")
        fitted = self.history.forecast(times, inputs)
        return self._dressed(fitted, fitted.given, times)

    def state(self) -> dict[str, np.ndarray]:
        """All that `resume` needs, while the frames are taken as they come."""
        return (self.history.state() if self.history else {}) | (self._live.state() if self._live else {})

    def resume(self, state: dict[str, np.ndarray]) -> None:
        if self.history:
            self.history.resume(state)
        if self._live:
            self._live.resume(state)
            if len(self._live.lesson):
                self._recall(self._live)


Row = tuple[int, float, np.ndarray]  # a frame's number, its moment, and its readings


class _Live:
    """The frames from which a bias is learnt as they come: the last ones, and ever fewer of all before."""

    def __init__(self, most: int) -> None:
        self._most, self.count, self.alarms, self._stride = most, 0, 0, 1
        self.recent: deque[Row] = deque(maxlen=WINDOW + 1)
        self._kept: list[Row] = []
        self.lesson = np.empty((0, 0))  # the last sample

    def add(self, readings: np.ndarray, moment: float) -> None:
        self.recent.append(row := (self.count, moment, readings))
        if self.count % self._stride == 0:
            self._kept.append(row)
        if len(self._kept) > 0.75 * self._most:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        self.count += 1

    def is_due(self) -> bool:
        last = int(self.lesson[-1, 0]) + 1 if len(self.lesson) else 0
        since = self.count - last
        return self.count >= 2 * FEWEST and (
            since >= min(last / 2, WINDOW) or (self.alarms >= _ALARMS and since >= max(_QUIET, last / 50))
        )

    def sample(self) -> np.ndarray:
        rows = {row[0]: row for row in (*self._kept, *list(self.recent)[-self._most // 4 :])}
        return _table([rows[frame] for frame in sorted(rows)])

    def state(self) -> dict[str, np.ndarray]:
        counts = np.array([self.count, self.alarms, self._stride])
        return {
            "live": counts,
            "live_recent": _table(self.recent),
            "live_kept": _table(self._kept),
            "lesson": self.lesson,
        }

    def resume(self, state: dict[str, np.ndarray]) -> None:
        (self.count, self.alarms, self._stride), self.lesson = state["live"].tolist(), state["lesson"]
        recent, self._kept = (
            [(int(row[0]), row[1], row[2:]) for row in state[name]] for name in ("live_recent", "live_kept")
        )
        self.recent.extend(recent)


def _table(rows: Iterable[Row]) -> np.ndarray:
    return np.array([np.append((frame, moment), readings) for frame, moment, readings in rows])
