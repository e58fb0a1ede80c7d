"""Which of a problem's states belongs to each frame. All calls are collective."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...algebra import spaces
from ...estimators.assimilation import Frames
from ...estimators.clock import Clock
from ...estimators.conditioning import Known
from ...inference.forecast.dynamics import Transients
from ...manifold.problem import input_units, states
from ...manifold.stepping import Stepper, has_advance
from ...manifold.tangents import Run
from ...manifold.unknowns import Unknowns
from ...runtime.errors import DivergedError, FemdaError, FemdaWarning, listing
from ...runtime.parallel import total
from .loop import Loop

_SLACK = 1e-3  # of a time step, for times that a table has rounded


@dataclass(frozen=True)
class Experiment:
    """One run of the problem. It gives `count` states, and its frames take them by their `numbers`."""

    frames: np.ndarray
    numbers: np.ndarray
    count: int
    run: Run


class Experiments(list[Experiment]):
    """Steady frames with the same known parameters share a solve. A transient's run ends where the times begin anew, or
    where a known parameter changes and the problem cannot `advance`."""

    def __init__(self, loop: Loop, unknowns: Unknowns, frames: Frames, known: list[Known]) -> None:
        self._loop, self._unknowns, self._known, self._problem = loop, unknowns, known, loop.problem
        self._comm, self._owned = spaces.comm_of(self._problem.space), spaces.sizes(self._problem.space)[0]
        times, self._frames = frames.moments, frames
        self._advances = has_advance(self._problem) and not np.isnan(times[0])
        if frames.inputs and not self._advances:
            raise FemdaError("Inputs need the frames' `times`, and a problem with a method `advance` that takes them.")
        self._input_names = listing(input_units(self._problem))
        if loop.is_transient or frames.inputs:
            changes = [one != other and not self._advances for one, other in itertools.pairwise(known)]
            starts = np.flatnonzero((np.diff(times) <= 0) | np.array(changes, dtype=bool)) + 1
            super().__init__(map(self._transient, np.split(np.arange(len(known)), starts)))
            if self._input_names and not frames.inputs:
                message = f"No `inputs` are given, so {self._input_names} is taken to be as `solve` has it."
                warnings.warn(message, FemdaWarning, 1)
            return
        alike: dict[Known, list[int]] = {}
        for k, own in enumerate(known):
            alike.setdefault(own, []).append(k)
        super().__init__(
            Experiment(np.array(some), np.zeros(len(some), int), 1, partial(self._at, own, np.zeros(1)))
            for own, some in alike.items()
        )

    def _values(self, known: Known, theta: np.ndarray, shifts: Mapping[str, float]) -> dict[str, Any]:
        (values,) = self._unknowns.values(theta[:, None], known)
        return values | {name: replace(values[name], shift=shift) for name, shift in shifts.items()}

    def _solved(self, known: Known, theta: np.ndarray, shifts: Mapping[str, float]) -> Iterator[np.ndarray]:
        solved = states(self._problem.space, self._problem.solve, self._values(known, theta, shifts))
        return (state.x.array[: self._owned] for state in solved)

    def _length(self, known: Known) -> int:
        """Of a run, for the first parameters that do not diverge."""
        *others, last = self._unknowns.drawn(8, 0, 0).T
        for theta in (0 * last, *others):
            try:
                return sum(1 for _ in self._solved(known, theta, {}))
            except DivergedError:
                continue
        return sum(1 for _ in self._solved(known, last, {}))

    def _times(self, frames: np.ndarray) -> np.ndarray:
        """Of one experiment, as the problem counts them."""
        return (times := self._frames.moments[frames]) - times[0] * self._frames.are_dates

    def _transient(self, frames: np.ndarray) -> Experiment:
        times, known, step = self._times(frames), self._known[frames[0]], self._loop.time_step
        count, each = len(frames), np.arange(len(frames))
        if self._frames.inputs:
            return Experiment(frames, each, count, partial(self._advanced, frames, times[0], self._inputs(frames)))
        length, is_steady = self._length(known), all(self._known[k] == known for k in frames)
        is_even = not (step and (np.abs(np.diff(times) - step) > _SLACK * step).any())
        late = np.nan_to_num(times[0] / step) if step else 0.0  # many a solve yields its first state after one step
        if is_steady and count == length and is_even and not (self._advances and late > 1 + _SLACK):
            if abs(late) > _SLACK and (self._advances or abs(late - 1) > _SLACK):
                message = (
                    f"There is a frame for each state of a solve, so its first state is taken to be that of "
                    f"{times[0]:.6g} s. If it is that of 0 s, add a frame of NaN there."
                )
                warnings.warn(message, FemdaWarning, 1)
            return Experiment(frames, each, count, partial(self._at, known, each))
        if np.isnan(times[0]) and not count % length:
            return Experiment(frames, each % length, length, partial(self._at, known, np.arange(length)))
        if self._advances and times[0] >= 0:
            if names := self._input_names:
                raise FemdaError(f"The problem is driven by {names}. Give each frame's, in `inputs`.")
            return Experiment(frames, each, count, partial(self._advanced, frames, 0.0, [{}] * count))
        if not step or np.isnan(times[0]):
            raise FemdaError(
                f"A solve gives {length} states, but an experiment has {count} frames. Give a frame for each state, "
                "with NaN where nothing was read; or give `times`, and the problem a `time_step`."
            )
        if times[0] < 0 or times[-1] / step > length - 1 + _SLACK:
            raise FemdaError(
                f"A solve's states lie from 0 to {(length - 1) * step:.6g} s, but the frames from {times[0]:.6g} to "
                f"{times[-1]:.6g} s. Let `solve` run for longer, or give the problem a method `advance`."
            )
        places = np.where(np.abs((places := times / step) - places.round()) < _SLACK, places.round(), places)
        return Experiment(frames, each, count, partial(self._at, known, places))

    def _at(
        self, known: Known, places: np.ndarray, theta: np.ndarray, shifts: Mapping[str, float]
    ) -> Iterator[np.ndarray]:
        """A solve's states of these rising numbers. Between two, they are interpolated."""
        solved, number, before, now = self._solved(known, theta, shifts), -1, np.empty(0), np.empty(0)
        for place in places:
            while number < place:
                if (state := next(solved, None)) is None:
                    raise FemdaError(
                        "For some parameters, a solve gives fewer states than for others. Keep them alike."
                    )
                number, before, now = number + 1, now, state.copy()
            yield now if number == place else now + (number - place) * (before - now)

    def _inputs(self, frames: np.ndarray) -> list[dict[str, float]]:
        assert self._frames.inputs is not None
        transients, count = self._loop.model.background.internal.learnt[Transients], len(self._frames.rows)
        held = Clock(transients, True).peek(np.arange(float(count)), self._frames.inputs)[1]
        return [dict(zip(transients.inputs, row, strict=True)) for row in held[frames].tolist()]

    def _advanced(
        self,
        frames: np.ndarray,
        time: float,
        inputs: list[dict[str, float]],
        theta: np.ndarray,
        shifts: Mapping[str, float],
    ) -> Iterator[np.ndarray]:
        """From a solve's first state, which is taken to be of this time."""
        state, stepper = (
            next(self._solved(self._known[frames[0]], theta, shifts)),
            Stepper(self._problem, self._loop.time_step),
        )
        for k, later, own in zip(frames, self._times(frames).tolist(), inputs, strict=True):
            if (span := float(later - time)) > 0:
                state = stepper(state, float(time), span, self._values(self._known[k], theta, shifts) | own)
            if total(self._comm, np.count_nonzero(~np.isfinite(state))):
                raise DivergedError(f"The step to frame {k} diverged. Narrow the ranges, or shorten `time_step`.")
            time = later
            yield state
