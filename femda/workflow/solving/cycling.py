"""One series on its way through an ensemble filter: a forecast by the PDE, then an analysis. Calls are collective."""

import json
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ...algebra import spaces
from ...algebra.storage import room_for
from ...estimators.assimilation import Assimilation, Frames, joined
from ...estimators.checks import DIVERGED, LOST
from ...estimators.clock import Clock
from ...estimators.conditioning import Known
from ...estimators.fitted import Fitted
from ...estimators.parameters import Parameters
from ...estimators.solved import Solved, SolvedPipeline
from ...inference.analysis.ensemble import Analysed, EnsembleAnalysis, Smoother, Update
from ...inference.analysis.laplace import Confounded
from ...inference.analysis.localization import Tapers
from ...inference.noise.outliers import Check
from ...runtime.errors import FemdaError, FemdaWarning
from ...runtime.parallel import require_same, together
from ...runtime.progress import progress
from .ensemble import Ensemble, Start
from .loop import Loop
from .members import Forecasts

T = TypeVar("T")

_FAR = 25.0  # the innovations' mean square, over the expected one
_OFTEN = 0.2  # of the frames: a PDE that has needed a model error in so many counts as wrong in all
_NUMBERS = 2**27  # in the members of a block of frames


@dataclass(frozen=True)
class _Cycle:
    analysed: Analysed
    thetas: np.ndarray
    known: Known
    has_diverged: bool
    confounded: Confounded | None  # if the PDE is wrong


class Cycling(Assimilation):
    pipeline: SolvedPipeline
    clock: Clock
    # From the first frame on:
    _ensemble: Ensemble
    _zero: float  # the time from which the problem counts

    def __init__(
        self, loop: Loop, start: Start, length: float | None, pipeline: SolvedPipeline, way: str, driven: bool
    ) -> None:
        """`length` is that of the localisation."""
        super().__init__(pipeline, way, driven)
        fitter, self._space, self._count = pipeline.fitter, loop.problem.space, len(start.states)
        self._loop, self._start, self._length, self._floor = loop, start, length, fitter.model.channels.floor
        errors = (fitter.update_at(fitter.sensors) / self._floor[:, None]) ** 2 @ fitter.model.kinds["error"]
        own = errors, fitter.stated(1.0), self._count, loop.sampler.seed
        self._analysis = EnsembleAnalysis(pipeline.sensors.positions, length, *own)
        self._forecasts = Forecasts(loop.sampler.groups, loop.sampler.checkpoint, loop.task)
        self._places = Tapers(spaces.positions(self._space) if length else np.empty((0, 0)))
        if fitter.setting.groups.max() >= 0:
            warnings.warn(
                "An ensemble filter takes each sensor by itself, so the groups are not used.", FemdaWarning, 1
            )
        self._weights = Smoother(self._count, False).weights()
        self._usual, self._wrong = loop.time_step, 0  # the span between frames; and how many had a model error

    def _own(self, last: float, time: float) -> tuple[float, float]:
        """As the problem counts them."""
        return last - self._zero, time - self._zero

    def _begin(self, reference: Known) -> None:
        unknowns = self._loop.unknowns([reference])
        self._ensemble = Ensemble(self._start, unknowns, self.pipeline.fitter, self._loop.sampler.seed)
        self._nowhere = Tapers(np.full((len(unknowns), self.pipeline.sensors.positions.shape[1]), np.nan))

    @property
    def window(self) -> int:
        return int(np.clip(_NUMBERS // (self._count * spaces.sizes(self._space)[1]), 1, super().window))

    def step(self, readings: np.ndarray, time: float) -> None:
        return None

    def block(self, frames: Frames) -> Fitted:
        return self.whole(frames, True)

    def smooth(self, blocks: Iterable[tuple[T, Frames]]) -> Iterator[tuple[T, Fitted]]:
        return joined(blocks, lambda frames: self.whole(frames, False))

    # --- One cycle

    def _generator(self, *place: int) -> np.random.Generator:
        return np.random.default_rng([self._loop.sampler.seed, *place])

    def _read(self, states: np.ndarray) -> np.ndarray:
        if not np.isfinite(readings := self.pipeline.sensors.internal.read(states)).all():
            raise FemdaError("The sensors' function gives NaN or infinity. Define it for all states that may come up.")
        return readings / self._floor[:, None]

    def _inputs(self, held: np.ndarray) -> dict[str, np.ndarray]:
        """Those that are not known may be any of the problem's own runs."""
        usual = self.clock.transients.inputs
        return dict(zip(usual, held[:, None], strict=True)) if self.driven else usual

    def _confounded(self) -> Confounded | None:
        is_wrong = self._analysis.search.found.error or self._wrong > _OFTEN * self.clock.count
        return self._ensemble.shadows.confounded(len(self._floor)) if is_wrong else None

    def _cycle(self, time: float, values: np.ndarray, known: Known, held: np.ndarray) -> _Cycle:
        clock, ensemble, steps, has_diverged = self.clock, self._ensemble, 0.0, False
        generator, last = self._generator(clock.count), float(clock.last)
        if clock.count:
            self._usual = self._usual or time - last
            steps = (time - last) / self._usual
            has_diverged = ensemble.advance(
                self._forecasts, self._own(last, time), known, self._inputs(held), generator
            )

        def perturbed(variance: float) -> np.ndarray:
            ensemble.perturb(steps * variance, generator)
            return self._read(ensemble.states.array)

        self._analysis.forecast(readings := self._read(ensemble.states.array), steps)
        analysed = self._analysis(readings, values, perturbed, generator)
        analysed.update(ensemble.states.array, self._places)
        analysed.update(ensemble.thetas, self._nowhere)
        if ensemble.unknowns.scalars:
            ensemble.unknowns.confine(ensemble.thetas)
            ensemble.shadows.see(self._read(ensemble.shadows.states)[analysed.used])
        clock.advance(np.array([time]), held[None])
        self._wrong, self._known = self._wrong + bool(analysed.hyper.error), known
        return _Cycle(analysed, ensemble.thetas.copy(), known, has_diverged, self._confounded())

    # --- Frames

    def _held(self, frames: Frames) -> list[Known]:
        """A parameter that the first frame gives is no unknown, and keeps its last value where it is not given."""
        each, last = [()] * len(frames.rows) if frames.known is None else frames.known.tolist(), self._known
        if not self.clock.count:
            self._begin(each[0])
            self._zero = float(frames.moments[0]) * frames.are_dates
        names, held = {name for name, _, _ in (last if self.clock.count else each[0])}, []
        for known in each:
            if late := [name for name, _, _ in known if name not in names]:
                raise FemdaError(f"'{late[0]}' is being estimated, as the first frame did not give it. Give it there.")
            held.append(last := tuple({entry[0]: entry for entry in (*last, *known)}.values()))
        return held

    def _room(self, frames: Frames) -> np.ndarray:
        return room_for(self._space, len(frames.rows), self._count + len(self._ensemble.unknowns.scalars) + 1)

    def whole(self, frames: Frames, causal: bool) -> Fitted:
        with together(self.pipeline.comm):
            held, readings = self.clock.peek(frames.moments, frames.inputs)[1], self.pipeline.unbiased(frames.rows)
        require_same(self.pipeline.comm, "times and inputs", frames.moments, held)
        each = zip(frames.moments.tolist(), readings / self._floor, self._held(frames), held, strict=True)
        room, cycles = self._room(frames), list[_Cycle]()
        for states, frame in zip(progress(room, "frames") if len(room) > 1 else room, each, strict=True):
            cycles.append(self._cycle(*frame))
            self._ensemble.keep(states)
        weights = [self._weights] * len(cycles)
        if not causal:
            weights, cycles = (
                self._smoothed(room, cycles),
                [replace(c, confounded=cycles[-1].confounded) for c in cycles],
            )
        return self._estimate(frames, readings, room, cycles, weights)

    def _smoothed(self, room: np.ndarray, cycles: list[_Cycle]) -> list[np.ndarray]:
        smoother, weights = Smoother(self._count, self._length is not None), []
        for states, cycle in zip(room[::-1], cycles[::-1], strict=True):
            smoother.correct(states[: self._count].T, self._places)
            smoother.correct(cycle.thetas, self._nowhere)
            weights.append(self._weights if self._length else smoother.weights())
            smoother.back(cycle.analysed)
        return weights[::-1]

    def _ahead(self, frames: Frames, ticks: np.ndarray, held: np.ndarray) -> Fitted:
        ensemble, last, hyper = self._ensemble.copy(), float(self.clock.last), self._analysis.search.found
        forecasts, generator = Forecasts(self._loop.sampler.groups), self._generator(self.clock.count, 1)
        nothing = Analysed(Update(), ~np.isnan(gaps := frames.rows[0]), Check(gaps, gaps), hyper, 0.0, (1.0, 1.0))
        room, cycles = self._room(frames), list[_Cycle]()
        for states, time, own in zip(room, frames.moments.tolist(), map(self._inputs, held), strict=True):
            has_diverged = time > last and ensemble.advance(
                forecasts, self._own(last, time), self._known, own, generator
            )
            if hyper.error and self._usual:
                ensemble.perturb(hyper.error * (time - last) / self._usual, generator)
            ensemble.keep(states)
            cycles.append(_Cycle(nothing, ensemble.thetas.copy(), self._known, has_diverged, self._confounded()))
            last = time
        return self._estimate(frames, frames.rows, room, cycles, [self._weights] * len(cycles))

    def _frame(self, states: np.ndarray, cycle: _Cycle, weights: np.ndarray) -> Solved:
        fitter, analysed, thetas = self.pipeline.fitter, cycle.analysed, cycle.thetas @ weights
        weights, rest, unchecked = (
            np.vstack([weights, np.zeros((len(states) - self._count, self._count + 1))]),
            None,
            None,
        )
        if cycle.confounded:
            slopes, rest = np.pad(cycle.confounded.spread, ((self._count, 1), (0, 0))), fitter.remote
            unchecked = np.column_stack([slopes, fitter.beyond_the_sensors(weights[:, 0])])
        parameters = Parameters(self._ensemble.unknowns, thetas[:, 0], thetas[:, 1:], cycle.known, cycle.confounded)
        doubt = DIVERGED if cycle.has_diverged else LOST if analysed.score > _FAR else ""
        return Solved(
            states, weights, parameters, self._floor * np.array(analysed.check[:2]), doubt, None, rest, unchecked
        )

    def _estimate(
        self, frames: Frames, readings: np.ndarray, room: np.ndarray, cycles: list[_Cycle], weights: list[np.ndarray]
    ) -> Fitted:
        used, solved = [own.analysed.used for own in cycles], list(map(self._frame, room, cycles, weights))
        solution = self.pipeline.solution(np.where(used, readings, np.nan), solved)
        noise, _, solution.found["error"] = np.array([own.analysed.hyper for own in cycles]).T
        solution.found["noise"][:, 0], solution.found["is_stated"] = noise, noise == self.pipeline.fitter.stated(1.0)
        return Fitted(self.pipeline, solution, frames.rows, False)

    # --- Following a log

    def members(self) -> list[np.ndarray]:
        return [self._ensemble.states.array, self._ensemble.shadows.states]

    def state(self) -> dict[str, np.ndarray]:
        clock, ensemble = self.clock, self._ensemble
        numbers = np.array([clock.origin, clock.last, self._usual or 0, self._zero, clock.count, self._wrong])
        own = {"thetas": ensemble.thetas, "sums": ensemble.shadows.sums, "known": np.array(json.dumps(self._known))}
        return self._analysis.state() | own | {"clock": numbers, "held": clock.held}

    def resume(self, state: dict[str, np.ndarray]) -> None:
        self._known, clock = tuple(map(tuple, json.loads(str(state["known"])))), self.clock
        self._begin(self._known)
        self._analysis.resume(state)
        clock.origin, clock.last, self._usual, self._zero, *counts = state["clock"].tolist()
        (clock.count, self._wrong), clock.held = map(int, counts), state["held"]
        self._ensemble.thetas[:], self._ensemble.shadows.sums[:] = state["thetas"], state["sums"]
