"""An ensemble Kalman filter and smoother on the PDE itself."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...algebra import spaces
from ...estimators.assimilation import Assimilation, Frames
from ...estimators.estimate import Estimate
from ...estimators.intake import as_rows
from ...estimators.pbdw import delivered
from ...estimators.solved import SolvedPipeline
from ...estimators.tracking import Tracker, are_dates, as_seconds, assimilation_for
from ...manifold.problem import Problem, input_units
from ...manifold.snapshots import Snapshots
from ...manifold.stepping import has_advance
from ...manifold.unknowns import Unknowns
from ...runtime import inputs as checks
from ...runtime.errors import FemdaError
from ...sensors import Sensors
from ..sampling import MEMBERS, Sampler
from .cycling import Cycling
from .ensemble import Start
from .loop import Loop, apart, has_solve
from .members import given_members, solved_members


class EnsembleFilter:
    """Follows a transient by solving it for many members, which each frame corrects. All calls are collective.

    The problem's parameters are found along with the state. Inflation, model error and an unstated noise tune
    themselves. A problem's `ranks_per_solve` shares the members out among groups of ranks.

    Args:
        problem: One with a method `advance`.
        sensors: The m sensors, on its space. They may be nonlinear.
        members: How many states the ensemble has.
        sigma: The noise's standard deviation: one number, or (m,). By default it is found.
        initial: Possible states at the time of the first frame. By default they are drawn from the runs of `solve`.
        localization: A length in the mesh's unit, beyond which a reading has little say. It helps where the members
            are few, and the state has many parts that vary by themselves.
        seed: Of all random draws.

    Examples:
        >>> class Cooling(femda.Problem):
        ...     space, parameters, time_step = V, {"rate": (0.0, 0.2)}, 1.0
        ...
        ...     def advance(self, state, time, step, rate):
        ...         state.x.array[:] *= np.exp(-rate * step)
        ...         return state
        >>> cooling, times = Cooling(MPI.COMM_WORLD), np.arange(10.0)
        >>> ensemble = femda.EnsembleFilter(cooling, sensors, initial=snapshots, sigma=0.002)
        >>> round(ensemble(np.outer(np.exp(-0.05 * times), readings), times).parameters(-1)["rate"][0], 2)
        0.05
    """

    def __init__(
        self,
        problem: Problem,
        sensors: Sensors,
        members: int = 40,
        sigma: ArrayLike | None = None,
        initial: Snapshots | None = None,
        localization: float | None = None,
        seed: int = 0,
    ) -> None:
        loop = Filtering(Sampler(problem, seed, skip_diverged=True), members, initial, localization)
        self.problem, self.sensors, self.internal = problem, sensors, loop.pipeline(sensors, sigma)

    def tracker(self) -> Tracker:
        """The filter for a live feed, which also forecasts."""
        return Tracker(self.internal)

    def __call__(
        self,
        readings: Any,
        times: Any = None,
        causal: bool = False,
        *,
        inputs: Mapping[str, ArrayLike] | None = None,
        given: Mapping[str, Any] | None = None,
    ) -> Estimate:
        """Estimate a series, from the initial members on. It keeps each frame's members, on disk if they are large.

        Args:
            readings: (frames, m), as for an estimator. Frames without any reading are filled in, or forecast.
            times: Each frame's, in seconds or as dates, rising. `advance` gets dates as the seconds since the first.
                By default, the rows of a plain array lie the problem's `time_step` apart.
            causal: Estimate each frame from itself and the earlier ones (the filter), not from all (the smoother).
            inputs: By name, what is known to have driven the state up to each frame. `advance` gets them.
            given: Parameters that are known, as for an estimator.
        """
        pipeline, (given, more) = self.internal, apart(given, input_units(self.problem))
        rows, single = as_rows(readings, pipeline.fitter.observation)
        if times is None and len(rows) > 1 and (self.problem.time_step is None or checks.is_pandas(readings)):
            raise FemdaError(
                "An ensemble filter needs the frames' `times`, such as a table's index or its column of them. Only a "
                "plain array is taken to have a frame for each `time_step` of the problem."
            )
        moments = (
            pipeline.transients().time_step * np.arange(len(rows)) if times is None else as_seconds(times, len(rows))
        )
        run = assimilation_for(pipeline, bool(causal), inputs := {**(inputs or {}), **more} if more else inputs)
        frames = Frames(rows, moments, inputs or None, pipeline.known(given, len(rows)), are_dates(times))
        return delivered(replace(run.whole(frames, bool(causal)), single=single))


class Filtering(Loop):
    method, ways = "an ensemble filter", ("smoother", "filter")

    def __init__(self, sampler: Sampler, members: int, initial: Snapshots | None, localization: float | None) -> None:
        problem, count = sampler.problem, checks.count("members", members, least=3)
        if not has_advance(problem):
            problem.advance()
        if initial is not None and not isinstance(initial, Snapshots):
            raise FemdaError("`initial` must be femda.Snapshots of possible states, such as femda.Snapshots([u]).")
        if initial is None and not has_solve(problem):
            raise FemdaError(
                f"{type(problem).__name__} has no method `solve` to draw the members from. Give `initial`."
            )
        if initial is not None:
            spaces.require_same_space(problem.space, initial.space, "The problem and the `initial` states")
        length = None if localization is None else float(checks.broadcast("localization", localization, (), True))
        if initial and not has_solve(problem) and not any(block.trace(block) for _, block in initial.internal.walk()):
            raise FemdaError(
                "The `initial` states are zero, and there is no `solve` to tell how large the field gets. Write one, "
                "or give states that spread."
            )
        super().__init__(sampler, initial)
        thetas = (unknowns := Unknowns(problem.parameters, lenient=True)).drawn(count, sampler.seed, MEMBERS)
        states = given_members(initial, unknowns, thetas) if initial else solved_members(sampler, unknowns, thetas)
        self._start, self._length = Start(states, unknowns, thetas), length

    def _assimilation(self, pipeline: SolvedPipeline, way: str, driven: bool) -> Assimilation:
        return Cycling(self, self._start, self._length, pipeline, way, driven)
