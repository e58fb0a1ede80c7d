"""Frames as one history: the filter, the smoother and the forecast."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..inference.history import Frame
from ..runtime.errors import FemdaError
from ..runtime.parallel import require_same, together
from .fitted import Fitted
from .pipeline import Pipeline
from .timed import TimedSolution

T = TypeVar("T")
Inputs = Mapping[str, Any] | None


class History:
    """The filter's state, from the first frame on. All calls are collective."""

    def __init__(self, pipeline: Pipeline, driven: bool) -> None:
        self.pipeline, self.driven, (self.timed, self._errors) = pipeline, driven, pipeline.timed(driven)
        self.clock, self.follower = self.timed.clock(), self.timed.follower()

    def _frames(self, rows: np.ndarray, times: np.ndarray, inputs: Inputs) -> tuple[np.ndarray, list[Frame]]:
        """The readings without their bias too. If anything is refused, the history stays as it was."""
        with together(self.pipeline.comm):
            ticks, held = self.clock.peek(times, inputs)
        require_same(self.pipeline.comm, "times and inputs", times, held)
        readings = self.pipeline.unbiased(rows)
        frames = self.timed.frames(readings, ticks, held)
        self.clock.advance(times, held)
        return readings, frames

    def _fitted(self, solution: TimedSolution, rows: np.ndarray) -> Fitted:
        return Fitted(self.pipeline, solution, rows, False, self._errors)

    def filter(self, rows: np.ndarray, times: np.ndarray, inputs: Inputs) -> Fitted:
        readings, frames = self._frames(rows, times, inputs)
        return self._fitted(self.timed.filtered(readings, self.follower.advance(frames)), rows)

    def step(self, readings: np.ndarray, time: float) -> tuple[Callable[[], Fitted], bool] | None:
        """`filter` for one frame without new inputs, with no more work than the filter's own: what makes its estimate,
        and whether the readings came as a surprise. None if the frame needs `filter` itself."""
        require_same(self.pipeline.comm, "times", np.array([time]))
        rows, fitter, follower = readings[None], self.timed.fitter, self.follower
        if not follower.recent or self.driven or np.isinf(readings).any():
            return None
        unbiased = self.pipeline.unbiased(rows)
        if (ticks := self.clock.step(time)) is None:
            return None
        found = follower.advance(
            [Frame(ticks, follower.recent[-1].drive, (unbiased[0] - fitter.expected) / self.timed.pattern)]
        )
        step = found[0].step
        is_surprise = step.is_shocked or step.squares > 3 * len(step.rows) + 10
        is_surprise = is_surprise or (self.pipeline.options.robust and (found[0].used != ~np.isnan(readings)).any())
        return lambda: replace(self._fitted(self.timed.filtered(unbiased, found), rows), single=True), bool(is_surprise)

    def smooth(self, blocks: Iterable[tuple[T, np.ndarray, np.ndarray, Inputs]]) -> Iterator[tuple[T, Fitted]]:
        """Blocks of `follower.window` frames: anything that is to come back, the readings, their times and inputs."""
        prepared = (((kept, rows), *self._frames(rows, times, inputs)) for kept, rows, times, inputs in blocks)
        for (kept, rows), solution in self.timed.smooth(self.follower, prepared):
            yield kept, self._fitted(solution, rows)

    def revise(self, readings: np.ndarray) -> None:
        """The last frames' readings were others than was thought."""
        self.follower.revise((readings - self.timed.fitter.expected) / self.timed.pattern)

    def forecast(self, times: np.ndarray, inputs: Inputs) -> Fitted:
        if np.isnan(self.clock.last):
            raise FemdaError("There is nothing to forecast from yet. Give the tracker a frame with update().")
        if times[0] < self.clock.last:
            raise FemdaError(
                f"A forecast looks ahead: {times[0]:.15g} s lies before the last frame, at {self.clock.last:.15g} s."
            )
        clock = copy.copy(self.clock)
        clock.last = np.nextafter(clock.last, -np.inf)
        rows = np.full((len(times), len(self.timed.rows)), np.nan)
        with together(self.pipeline.comm):
            frames = self.timed.frames(rows, *clock.peek(times, inputs))
        return self._fitted(self.timed.filtered(rows, self.follower.ahead(frames)), rows)

    def state(self) -> dict[str, np.ndarray]:
        return self.follower.state() | {
            "clock": np.array([self.clock.origin, self.clock.last]),
            "held": self.clock.held,
        }

    def resume(self, state: dict[str, np.ndarray]) -> None:
        self.follower.resume(state)
        (self.clock.origin, self.clock.last), self.clock.held = state["clock"].tolist(), state["held"]
        self.clock.count = self.follower.count
