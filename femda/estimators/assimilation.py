"""One series on its way through an estimator. A frame loses its known bias, then the bias that was learnt, and then
goes to the static analysis, or to the filter or the smoother."""

import copy
import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..inference.analysis.serial import WINDOW, KalmanFilter, State, window_for
from ..inference.forecast.dynamics import Transients
from ..inference.forecast.system import Readings
from ..inference.terms.bias import Bias
from ..runtime.errors import FemdaError
from ..runtime.parallel import require_same, together
from .clock import Clock, Inputs, require_rising
from .conditioning import Known, typical
from .fitted import Fitted
from .pipeline import Pipeline
from .series import Block, Series
from .solution import Solution
from .window import TrainingWindow

T = TypeVar("T")

WAYS = ("smoother", "filter", "none")


@dataclass(frozen=True)
class Frames:
    """As they come. Moments are seconds, or else the frames' numbers."""

    rows: np.ndarray
    moments: np.ndarray
    inputs: Inputs = None
    known: np.ndarray | None = None  # from `Pipeline.known`
    are_dates: bool = False  # then the seconds count from 1970, which means nothing to a problem


class Assimilation:
    """All calls are collective."""

    def __init__(self, pipeline: Pipeline, way: str, driven: bool) -> None:
        self.pipeline, self.way, self.driven = pipeline, way, driven
        self.clock = None if way == "none" else Clock(pipeline.transients(), driven)
        self._frozen = frozen = pipeline.options.frozen
        self.bias: Bias | None = frozen.bias if frozen else None
        self._window = TrainingWindow(pipeline.learner.most_frames) if pipeline.learner and not frozen else None
        self._serial: tuple[Series, KalmanFilter] | None = None
        self._reference: Known = ()  # the parameters for which the dynamics were learnt
        self._known: Known = ()  # those of the last frame

    @property
    def window(self) -> int:
        """The frames in a block for `smooth`."""
        return window_for(len(self.pipeline.fitter.sensors)) if self.clock else WINDOW

    @property
    def transients(self) -> Transients | None:
        return self.clock.transients if self.clock else None

    @property
    def filter(self) -> KalmanFilter:
        assert self._serial is not None
        return self._serial[1]

    # --- The bias

    def learn(self, rows: np.ndarray, moments: np.ndarray) -> None:
        """From the whole series, before its first frame. Otherwise the bias is learnt as the frames come."""
        if (pipeline := self.pipeline).learner and not self._frozen:
            with together(pipeline.comm):
                require_rising(np.array(moments), np.nan, 0)
            self._window = None
            self.bias = pipeline.learner(
                lambda frames: pipeline.unbiased(np.array(rows[frames])), moments, self.transients
            )
            if self.bias.noise is not None:
                self.pipeline = pipeline.with_noise(self.bias.noise)

    def _corrected(self, rows: np.ndarray, moments: np.ndarray) -> np.ndarray:
        unbiased = self.pipeline.unbiased(rows)
        return self.bias.corrected(unbiased, moments) if self.bias else unbiased

    def _recall(self, window: TrainingWindow) -> None:
        assert self.pipeline.learner is not None
        frames, moments, rows = window.columns()
        self.bias = self.pipeline.learner.from_sample(self.pipeline.unbiased(rows), moments, frames, self.transients)

    def _learn_again(self, window: TrainingWindow) -> None:
        before = self.bias
        window.renew()
        self._recall(window)
        if self._serial and any(bias and (bias.sure.any() or bias.stuck) for bias in (before, self.bias)):
            _, moments, rows = map(np.array, zip(*list(window.recent)[-len(self.filter.recent) - 1 : -1], strict=True))
            # The filter's values hold each frame's prior mean and atoms, so only the change of the bias is applied.
            # A reading that an earlier bias took for stuck stays a gap in the filter's past.
            unbiased, floor = self.pipeline.unbiased(rows), self._serial[0].fitter.model.channels.floor
            old, new = (bias.corrected(unbiased, moments) if bias else unbiased for bias in (before, self.bias))
            self.filter.revise((new - np.where(np.isnan(old), new, old)) / floor)

    # --- Frames

    def _fitted(self, solution: Solution, frames: Frames) -> Fitted:
        solution.known[:] = frames.known
        if self.pipeline.learner:
            solution.moment[:], solution.bias[:] = frames.moments, self.bias
        return Fitted(self.pipeline, solution, frames.rows, False)

    def static(self, frames: Frames) -> Fitted:
        """Each by itself."""
        pipeline = self.pipeline
        readings = self._corrected(frames.rows, frames.moments) if pipeline.learner else frames.rows
        if frames.known is None:
            return self._fitted(pipeline.solve(readings), frames)
        parts = [(own, each.solve(readings[own])) for each, own in pipeline.by_prior(frames.known)]
        order = np.argsort(np.concatenate([own for own, _ in parts]))
        return self._fitted(Solution.joined([part for _, part in parts])[order], frames)

    def _begin(self, reference: Known) -> None:
        series = self.pipeline.conditioned(reference, in_time=True).series(self.driven)
        self._reference, self._serial = reference, (series, series.filter())

    def _block(self, readings: np.ndarray, known: np.ndarray | None) -> Block:
        assert self._serial is not None
        centres = np.tile(self._serial[0].fitter.prior.mean, (len(readings), 1))
        if known is not None:
            centres += self.pipeline.conditioner.shifts(known.tolist(), self._reference)
        if not self.pipeline.atoms:
            return Block(readings, np.full(len(readings), None), centres)
        alone = self.pipeline.engine.solve(readings)
        return Block(alone.masking(readings), alone.slow, centres)

    def _prepared(self, frames: Frames) -> tuple[Block, list[Readings]]:
        """Moves the clock on. If anything is refused, all stays as it was."""
        assert self.clock is not None
        with together(self.pipeline.comm):
            ticks, held = self.clock.peek(frames.moments, frames.inputs)
        require_same(self.pipeline.comm, "times and inputs", frames.moments, held)
        readings = self._corrected(frames.rows, frames.moments)
        if self._serial is None:
            usual = () if frames.known is None else typical(frames.known.tolist())
            self._begin(self._frozen.known if self._frozen else usual)
        assert self._serial is not None
        each = self._serial[0].frames(block := self._block(readings, frames.known), ticks, held)
        self.clock.advance(frames.moments, held)
        self._known = () if frames.known is None else frames.known[-1]
        return block, each

    def _solved(self, block: Block, states: list[State], frames: Frames) -> Fitted:
        assert self._serial is not None
        return self._fitted(self._serial[0].solution(block, states), frames)

    def _estimated(self, frames: Frames) -> Fitted:
        if not self.clock:
            return self.static(frames)
        block, each = self._prepared(frames)
        return self._solved(block, [self.filter.advance(frame)[0] for frame in each], frames)

    def split(self, frames: Frames, step: int) -> list[Frames]:
        """Into blocks of so many."""
        inputs = None
        if frames.inputs and self.clock:
            with together(self.pipeline.comm):
                held = self.clock.peek(frames.moments, frames.inputs)[1]
            inputs = dict(zip(self.clock.transients.inputs, held.T, strict=True))
        return [
            Frames(
                frames.rows[own],
                frames.moments[own],
                inputs and {name: column[own] for name, column in inputs.items()},
                None if frames.known is None else frames.known[own],
            )
            for own in (slice(k, k + step) for k in range(0, len(frames.rows), step))
        ]

    def block(self, frames: Frames) -> Fitted:
        """The next frames, without the smoother."""
        if (window := self._window) is None:
            return self._estimated(frames)
        with together(self.pipeline.comm):
            require_rising(frames.moments, window.recent[-1][1] if window.recent else np.nan, window.count)
        parts = []
        for frame in self.split(frames, 1):
            window.add(frame.rows[0], frame.moments[0])
            if window.is_due():
                self._learn_again(window)
            parts.append(fitted := self._estimated(frame))
            window.watch(fitted.errors.leave_one_out(fitted.solution)[1], fitted.rejected)
        return Fitted.joined(parts)

    def step(self, readings: np.ndarray, time: float) -> tuple[Callable[[], Fitted], bool] | None:
        """`block` for one frame that brings only readings, with no more work than the filter's own: what makes its
        estimate, and whether the readings came as a surprise. None if the frame needs `block` itself."""
        pipeline = self.pipeline
        require_same(pipeline.comm, "times", np.array([time]))
        if (
            not self._serial
            or self.driven
            or self._known
            or pipeline.learner
            or pipeline.atoms
            or np.isinf(readings).any()
        ):
            return None
        assert self.clock is not None
        (series, kalman), unbiased = self._serial, pipeline.unbiased(readings[None])
        if (ticks := self.clock.step(time)) is None:
            return None
        values = series.about_the_mean(unbiased[0])
        state, step = kalman.advance(Readings(ticks, kalman.recent[-1].drive, values))
        is_surprise = (
            step.is_inflated or step.squares > 3 * step.count + 10 or step.count < np.count_nonzero(~np.isnan(values))
        )

        def made() -> Fitted:
            return replace(
                self._solved(self._block(unbiased, None), [state], Frames(readings[None], np.array([time]))),
                single=True,
            )

        return made, bool(is_surprise)

    def smooth(self, blocks: Iterable[tuple[T, Frames]]) -> Iterator[tuple[T, Fitted]]:
        """Blocks of `window` frames, each with anything that is to come back."""

        def prepared() -> Iterator[tuple[tuple[T, Frames, Block], list[Readings]]]:
            for kept, frames in blocks:
                block, each = self._prepared(frames)
                yield (kept, frames, block), each

        if first := next(rest := prepared(), None):  # it tells which dynamics are needed
            for (kept, frames, block), states in self.filter.smooth(itertools.chain([first], rest)):
                yield kept, self._solved(block, states, frames)

    def whole(self, frames: Frames, causal: bool) -> Fitted:
        if not causal:
            self.learn(frames.rows, frames.moments)
        if not self.clock:
            return self.block(frames)
        blocks = self.split(frames, self.window)
        if causal:
            return Fitted.joined(list(map(self.block, blocks)))
        return Fitted.joined([fitted for _, fitted in self.smooth((None, block) for block in blocks)])

    def forecast(self, times: np.ndarray, inputs: Inputs) -> Fitted:
        if self.clock is None:
            raise FemdaError(f"There can be no forecast. {self.pipeline.untimed()}")
        if np.isnan(self.clock.last):
            raise FemdaError("There is nothing to forecast from yet. Give the tracker a frame with update().")
        if times[0] < self.clock.last:
            raise FemdaError(
                f"A forecast looks ahead: {times[0]:.15g} s lies before the last frame, at {self.clock.last:.15g} s."
            )
        clock, known = copy.copy(self.clock), np.empty(len(times), dtype=object)
        clock.last = np.nextafter(clock.last, -np.inf)
        known.fill(self._known)
        gaps = np.full((len(times), len(self.pipeline.fitter.sensors)), np.nan)
        with together(self.pipeline.comm):
            ticks, held = clock.peek(times, inputs)
        return self._ahead(Frames(gaps, times, None, known if self._known else None), ticks, held)

    def _ahead(self, frames: Frames, ticks: np.ndarray, held: np.ndarray) -> Fitted:
        assert self._serial is not None
        each = self._serial[0].frames(block := self._block(frames.rows, frames.known), ticks, held)
        return self._solved(block, self.filter.ahead(each), frames)

    # --- Following a log

    def members(self) -> list[np.ndarray]:
        """This rank's rows of the states that `state` leaves out. To resume, fill them in afterwards."""
        return []

    def state(self) -> dict[str, np.ndarray]:
        """All that `resume` needs, while the frames are taken as they come."""
        state = self._window.state() if self._window else {}
        if self.clock:
            state |= self.filter.state() | {"reference": np.array(json.dumps(self._reference))}
            state |= {"clock": np.array([self.clock.origin, self.clock.last]), "held": self.clock.held}
        return state

    def resume(self, state: dict[str, np.ndarray]) -> None:
        if self.clock:
            self._begin(tuple(map(tuple, json.loads(str(state.get("reference", "[]"))))))
            assert self._serial is not None
            self.filter.resume(self._serial[0].migrated(state))
            (self.clock.origin, self.clock.last), self.clock.held = state["clock"].tolist(), state["held"]
            self.clock.count = self.filter.count
        if self._window:
            self._window.resume(state)
            if len(self._window.last):
                self._recall(self._window)


def assimilation_of(pipeline: Pipeline, way: str, driven: bool) -> Assimilation:
    return (pipeline.assimilation or Assimilation)(pipeline, way, driven)


def joined(blocks: Iterable[tuple[T, Frames]], estimate: Callable[[Frames], Fitted]) -> Iterator[tuple[T, Fitted]]:
    """`Assimilation.smooth`, for a method that takes all frames at once."""
    kept, parts = zip(*blocks, strict=True)
    inputs = parts[0].inputs and {name: np.concatenate([own.inputs[name] for own in parts]) for name in parts[0].inputs}
    known = None
    if any(own.known is not None for own in parts):
        known = np.empty(sum(len(own.rows) for own in parts), dtype=object)
        for k, entry in enumerate(
            e for own in parts for e in ([()] * len(own.rows) if own.known is None else own.known)
        ):
            known[k] = entry
    rows, moments = (np.concatenate([getattr(own, name) for own in parts]) for name in ("rows", "moments"))
    fitted, ends = (
        estimate(Frames(rows, moments, inputs, known, parts[0].are_dates)),
        np.cumsum([len(own.rows) for own in parts]),
    )
    return zip(kept, map(fitted.some, np.split(np.arange(len(rows)), ends[:-1])), strict=True)
