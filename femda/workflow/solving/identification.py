"""Finds a PDE's parameters and fields from readings, by solving it again and again."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ...algebra.storage import room_for
from ...estimators.assimilation import Assimilation, Frames, joined
from ...estimators.checks import UNEXPLAINED, UNSETTLED
from ...estimators.conditioning import Known
from ...estimators.estimate import Estimate
from ...estimators.fitted import Fitted
from ...estimators.intake import as_rows
from ...estimators.parameters import Parameters
from ...estimators.pbdw import delivered
from ...estimators.pipeline import JOINT
from ...estimators.solution import Solution
from ...estimators.solved import Solved, SolvedPipeline
from ...estimators.tracking import are_dates, as_seconds
from ...inference.analysis import gauss_newton
from ...inference.analysis.gauss_newton import Fit
from ...inference.analysis.laplace import Confounded, Laplace, system_beside_the_pde
from ...inference.roots import root
from ...manifold.problem import Problem, input_units
from ...manifold.tangents import COARSE, Tangents
from ...runtime.errors import DivergedError, FemdaError, FemdaWarning
from ...runtime.parallel import require_same
from ...runtime.progress import counter
from ...sensors import Sensors
from ...sensors.collection import as_nonlinear
from ..linearising import equation_of
from ..sampling import MEMBERS, Sampler
from .experiments import Experiments
from .loop import Loop, apart

T = TypeVar("T")

_TRIALS, _MOST_TRIALS = 8, 32  # values that are tried as a start, for each scalar and in all
_STARTS = 3
_CHECKED, _AGREEMENT = 4, 0.1  # scalars whose derivatives are checked each by itself; and to what share
_CLOSE, _FAR = 0.03, 0.4  # misfits, as shares of the signal


def identify(
    problem: Problem,
    sensors: Sensors,
    readings: Any,
    sigma: ArrayLike | None = None,
    given: Mapping[str, Any] | None = None,
    times: Any = None,
    *,
    inputs: Mapping[str, ArrayLike] | None = None,
) -> Estimate:
    """Find the parameters that all frames share, by Gauss–Newton steps on the PDE itself. Collective.

    Their declared ranges are their prior. `estimate.parameters()` has them, and the estimate's fields are the PDE's
    solutions, with a model error if the readings show one. It warns of what the readings do not determine.

    Args:
        problem: The parametrised PDE. A parameter may be a `RandomField`, and a `pde` makes the derivatives cheap.
        sensors: The m sensors, on the problem's space. They may be nonlinear.
        readings: (m,) or (frames, m), as for an estimator. A transient has a frame for each state, unless it has
            `times`.
        sigma: The noise's standard deviation: one number, or (m,). By default it is found.
        given: Parameters that are known, as for an estimator. Frames with other values are other experiments,
            unless their `times` go on and the problem can `advance`: then the parameter changes within one.
        times: Each frame's, in seconds since the first state that `solve` yields. Where they begin anew, so does an
            experiment.
        inputs: By name, what drove the state up to each frame. The problem then needs `advance`, and its first state
            is that of the first frame.

    Examples:
        >>> found = femda.identify(problem, sensors, readings).parameters()
        >>> round(found["x"][0], 2), round(found["power"][0], 2)
        (0.45, 1.1)
    """
    pipeline = Identification(Sampler(problem, skip_diverged=True)).pipeline(sensors, sigma)
    (rows, single), (given, more) = as_rows(readings, pipeline.fitter.observation), apart(given, input_units(problem))
    moments = np.full(len(rows), np.nan) if times is None else as_seconds(times, len(rows))
    frames = Frames(
        rows, moments, {**(inputs or {}), **more} or None, pipeline.known(given, len(rows)), are_dates(times)
    )
    return delivered(replace(pipeline.assimilation(pipeline, JOINT, False).whole(frames, False), single=single))


class Identification(Loop):
    method, ways = "Gauss–Newton", (JOINT,)

    def _assimilation(self, pipeline: SolvedPipeline, way: str, driven: bool) -> Assimilation:
        return _Joint(self, pipeline)


class Forward:
    """The problem's runs, as the sensors read them. All calls are collective."""

    def __init__(self, loop: Loop, pipeline: SolvedPipeline, frames: Frames) -> None:
        self.known: list[Known] = [()] * len(frames.rows) if frames.known is None else frames.known.tolist()
        self.failures: list[str] = []
        self.unknowns = unknowns = loop.unknowns(self.known)
        if not len(unknowns):
            raise FemdaError("There is nothing to identify: no parameter has a range, or all of those are given.")
        self._experiments = Experiments(loop, unknowns, frames, self.known)
        self._tangents = Tangents(unknowns, equation_of(loop.problem), pipeline.comm)
        self._sensors, self._floor = as_nonlinear(pipeline.sensors), pipeline.fitter.model.channels.floor
        self.readings, counts = pipeline.unbiased(frames.rows), [own.count for own in self._experiments]
        # Each state with its derivatives, where the PDE was linearised last; and then the rest level.
        rooms = room_for(loop.problem.space, sum(counts), 2 + len(unknowns))
        rooms[:, -1], self._room = pipeline.fitter.signal.rest, np.split(rooms, np.cumsum(counts)[:-1])
        self.states = [np.empty(0)] * len(frames.rows)
        for experiment, room in zip(self._experiments, map(list, self._room), strict=True):
            for k, number in zip(experiment.frames, experiment.numbers, strict=True):
                self.states[k] = room[number]

    def _checked(self, values: np.ndarray) -> np.ndarray:
        if not np.isfinite(values).all():
            raise DivergedError(
                "The sensors' function gives NaN or infinity. Define it for all states that may come up."
            )
        return values

    def misfit(self, theta: np.ndarray) -> np.ndarray:
        try:
            return self._misfit(theta)
        except DivergedError as error:
            self.failures.append(str(error))
            raise

    def _misfit(self, theta: np.ndarray) -> np.ndarray:
        predicted, linear = np.empty(self.readings.shape), self._sensors.sensors.internal
        for own in self._experiments:
            ideal = np.array([linear.read(state[:, None])[:, 0] for state in own.run(theta, {})])
            predicted[own.frames] = self._checked(self._sensors.read(ideal))[own.numbers]
        return (self.readings - predicted) / self._floor

    def coarsened(self, found: Laplace) -> bool:
        """Checks the derivatives against wide central differences. If they fail, it takes those from now on."""
        count, units = min(len(self.unknowns.scalars), _CHECKED), np.eye(len(found.theta))
        rest = np.random.default_rng(0).standard_normal(len(units) - count)
        for direction in [*units[:count], *([rest @ units[count:] / np.linalg.norm(rest)] if len(rest) else [])]:
            with suppress(DivergedError):
                below, above = (self._misfit(found.theta + side * COARSE * direction) for side in (-1, 1))
                own, wide = (found.columns[..., 1:] @ direction)[found.used], (below - above)[found.used] / 2 / COARSE
                bend = (below + above - 2 * found.columns[..., 0])[found.used] / COARSE
                allowed = _AGREEMENT * np.linalg.norm(wide) + np.linalg.norm(bend) / 10 + found.hyper["noise"][0] ** 0.5
                self._tangents.is_coarse |= bool(np.linalg.norm(own - wide) > allowed)
        return self._tangents.is_coarse

    def linearised(self, theta: np.ndarray) -> np.ndarray:
        columns, sensors = np.empty((*self.readings.shape, 1 + len(theta))), self._sensors
        for own, room in zip(self._experiments, self._room, strict=True):
            self._tangents(own.run, theta, room[:, :-1])
            each = (sensors.sensors.internal.read(states.T) for states in room[:, :-1])
            seen = [np.hstack([-sensors.read(y[:, :1].T).T, sensors.jacobian(y[:, 0]) @ y[:, 1:]]) for y in each]
            columns[own.frames] = self._checked(np.array(seen))[own.numbers]
        columns[..., 0] += self.readings
        return columns / self._floor[:, None]


class _Joint(Assimilation):
    pipeline: SolvedPipeline

    def __init__(self, loop: Loop, pipeline: SolvedPipeline) -> None:
        super().__init__(pipeline, "none", False)
        self.way, self._loop = JOINT, loop

    def smooth(self, blocks: Iterable[tuple[T, Frames]]) -> Iterator[tuple[T, Fitted]]:
        return joined(blocks, lambda frames: self.whole(frames, False))

    def whole(self, frames: Frames, causal: bool) -> Fitted:
        require_same(self.pipeline.comm, "times", frames.moments)
        if np.isnan(frames.rows).all():
            raise FemdaError("All readings are missing, so there is nothing to identify the parameters from.")
        fitter, forward = self.pipeline.fitter, Forward(self._loop, self.pipeline, frames)
        system, lift = system_beside_the_pde(fitter.model, len(frames.rows), fitter.stated(1.0))
        checkpoint, best, last = self._loop.sampler.checkpoint, None, None
        resumed = checkpoint.recalled(f"parameters-{self._loop.task}") if checkpoint else None
        with counter("Gauss–Newton steps") as count:

            def see(theta: np.ndarray) -> None:
                count()
                if checkpoint and best is None:
                    checkpoint.remember(f"parameters-{self._loop.task}", theta)

            for start in self._starts(forward, resumed):
                try:
                    last = gauss_newton.fit(system, forward, start, see)
                except DivergedError as error:
                    failure, last = error, None
                    continue
                best = last if best is None or last.posterior.log_evidence > best.posterior.log_evidence + 1 else best
                if best.converged and self._is_close(best):
                    break
            if best is None:
                raise failure
            if forward.coarsened(best.posterior):
                message = (
                    "Small changes of the parameters do not change the solve as large ones do, so the derivatives are "
                    "coarse differences. That is slow and less exact: tighten the tolerances within `solve`."
                )
                warnings.warn(message, FemdaWarning, 1)
                best = last = gauss_newton.fit(system, forward, best.posterior.theta, see)
        if failures := forward.failures:
            warnings.warn(f"{len(failures)} trial(s) diverged, and were passed over. {failures[-1]}", FemdaWarning, 1)
        if best is not last:
            forward.linearised(best.posterior.theta)
        return Fitted(self.pipeline, self._solution(forward, best, lift), frames.rows, False)

    def _starts(self, forward: Forward, resumed: np.ndarray | None) -> Iterator[np.ndarray]:
        """The scalars' best trials, with the fields at their means."""
        yield from () if resumed is None else [resumed]
        count, costs = len(forward.unknowns.scalars), {}
        trials = np.zeros((1 + min(_TRIALS * count, _MOST_TRIALS), len(forward.unknowns)))
        if count:
            trials[1:, :count] = forward.unknowns.drawn(len(trials) - 1, self._loop.sampler.seed, MEMBERS)[:count].T
        for k, theta in enumerate(trials if count else ()):
            with suppress(DivergedError):
                costs[k] = float(f"{np.nansum(np.abs(forward.misfit(theta))):.6g}")
        yield from trials[sorted(costs, key=costs.__getitem__)[:_STARTS] or [0]]

    def _misfit(self, fit: Fit) -> float:
        """The PDE's alone, beyond a stated noise, over the readings' typical signal."""
        found, channels = fit.posterior, self.pipeline.fitter.model.channels
        squares = np.mean(found.columns[found.used, 0] ** 2) - 4 * (self.pipeline.fitter.stated(1.0) or 0)
        return float(np.sqrt(max(squares, 0) / (np.mean((channels.signal / channels.floor) ** 2) or 1)))

    def _shown(self, found: Laplace) -> float:
        """The variance of what the PDE leaves of the readings, beyond their noise."""
        return max(np.mean(found.columns[found.used, 0] ** 2) - found.hyper["noise"][0], 1e-12)

    def _is_close(self, fit: Fit) -> bool:
        return self._misfit(fit) <= (0 if self.pipeline.fitter.noise else _CLOSE)

    def _solution(self, forward: Forward, fit: Fit, lift: np.ndarray) -> Solution:
        fitter, found, hyper = self.pipeline.fitter, fit.posterior, fit.posterior.hyper[0]
        step, floor = found.step * fit.converged, fitter.model.channels.floor
        weights = np.block([[np.eye(1, 1 + len(step))], [step[:, None], found.spread], [np.zeros((1, 1 + len(step)))]])
        doubt = UNEXPLAINED if self._misfit(fit) > _FAR else "" if fit.converged else UNSETTLED
        confounded, rest, unchecked, frames = None, None, None, []
        if hyper["error"]:
            count, unseen = len(forward.unknowns.scalars), root(np.diag(fitter.model.kinds["error"]) - lift @ lift.T)
            slopes, rest = (
                found.columns[found.used, 1 : 1 + count],
                np.hstack([hyper["error"] ** 0.5 * unseen, fitter.remote]),
            )
            confounded = Confounded.of(slopes.T @ slopes / len(slopes), self._shown(found), len(floor))
            unchecked = np.column_stack(
                [np.eye(len(weights), count, -1) @ confounded.spread, fitter.beyond_the_sensors(weights[:, 0])]
            )
        parameters = Parameters(forward.unknowns, found.theta + step, found.spread, (), confounded)
        each = {own: replace(parameters, given=own) for own in set(forward.known)}
        for states, known, (mean, errors, check) in zip(forward.states, forward.known, found.terms(step), strict=True):
            error = (lift, np.column_stack([mean, errors])) if hyper["error"] else None
            frames.append(
                Solved(states, weights, each[known], floor * np.array(check[:2]), doubt, error, rest, unchecked)
            )
        solution = self.pipeline.solution(np.where(found.used, forward.readings, np.nan), frames)
        solution.iterations[:], solution.converged[:] = fit.steps, fit.converged
        solution.found["noise"] = hyper["noise"] * np.array(found.system.covariances[hyper["covariance"]].shares)
        for name in {"error", "offsets", "groups"} & set(found.system.axes):
            solution.found[name] = hyper[name]
        if hyper["noise"] == (stated := fitter.stated(1.0)):
            solution.found["is_stated"], solution.found["noise"] = True, (stated, 0, 0)
        return solution
