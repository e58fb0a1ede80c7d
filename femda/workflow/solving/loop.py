"""What both methods with the solver in the loop share: a problem, and a small model of it. All calls are collective."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ...algebra.complex_spaces import require_real
from ...estimators.assimilation import Assimilation
from ...estimators.conditioning import Known
from ...estimators.model import Model, introduce, options_of
from ...estimators.pipeline import Options
from ...estimators.solved import SolvedPipeline
from ...inference.forecast.dynamics import Transients
from ...manifold.motion import Motion
from ...manifold.problem import Problem, input_units, member
from ...manifold.snapshots import Snapshots
from ...manifold.stepping import has_advance
from ...manifold.unknowns import Unknowns
from ...runtime.errors import FemdaError
from ...sensors import Sensors
from ...sensors.observation import ObservationSpace
from ..sampling import Sampler
from ..timing import time_step_of
from ..training import Reduction, trained

_MODES, _TOLERANCE = 16, 1e-6
_FEWEST, _MOST = 8, 24  # solves for the small model. What it regresses on the parameters needs more


def has_solve(problem: Problem) -> bool:
    return getattr(problem.solve, "__func__", None) is not Problem.solve


class Loop(ABC):
    """The `model` tells how large the field is, and holds what the problem declares, for tables and reports."""

    method: str
    ways: tuple[str, ...]
    task = ""  # tells the readings and options apart, for what the sampler's checkpoint keeps

    def __init__(self, sampler: Sampler, states: Snapshots | None = None) -> None:
        """`states` serve if the problem has no `solve`."""
        self.sampler, self.problem = sampler, (problem := sampler.problem)
        require_real(problem.space, self.method, "Train a model, and estimate with that.")
        if Motion(problem).names or problem.slow_parameters:
            raise FemdaError(
                f"{self.method} cannot move the mesh, nor add atoms, but {type(problem).__name__} has `moved_nodes` or "
                "`slow_parameters`. Use a trained model, or declare the problem for one shape and without them."
            )
        wanted = member(problem, "snapshot_count", numbers.Integral) if problem.derived or problem.quantities else 0
        count = max(_FEWEST, 4 + 2 * len(problem.parameters), min(wanted or 0, _MOST))
        given = count if has_solve(problem) or states is None else states
        self.model, snapshots = trained(sampler, Reduction(given, _MODES, _TOLERANCE, stands_in=False))
        self.time_step, units = time_step_of(problem), input_units(problem)
        self.is_transient = any(count > 1 for _, count in snapshots.internal.runs) or self.time_step is not None
        if self.is_transient or has_advance(problem):
            inputs = {name: snapshots.internal.inputs.get(name, np.full(1, np.nan)) for name in units}
            transients = Transients(self.time_step or 1.0, np.ones(len(snapshots), int), None, inputs, units)
            self.model.background.internal.learnt[Transients] = transients

    @abstractmethod
    def _assimilation(self, pipeline: SolvedPipeline, way: str, driven: bool) -> Assimilation: ...

    def __call__(self, model: Model, sensors: Sensors, options: Options) -> SolvedPipeline:
        """`model` is its own, perhaps with more units."""
        own = self.problem.parameters, self.method, self.ways, self._assimilation
        introduce(
            model, found := SolvedPipeline(model.background, ObservationSpace(sensors, model.product), options, *own)
        )
        return found

    def pipeline(self, sensors: Sensors, sigma: Any) -> SolvedPipeline:
        if not isinstance(sensors, Sensors):
            raise FemdaError(
                f"{self.method} takes a problem, and then sensors, such as femda.sensors.points(V, places)."
            )
        options = options_of(self.model, sensors)
        return self(self.model, sensors, options if sigma is None else replace(options, sigma=sigma))

    def unknowns(self, frames: Collection[Known]) -> Unknowns:
        """What is given exactly in all these frames is none of them."""
        each = [{name: std > 0 for name, _, std in known} for known in frames]
        rough = {name for known in each for name, is_rough in known.items() if is_rough}
        if uneven := [name for name in sorted(rough) if not all(known.get(name) for known in each)]:
            raise FemdaError(
                f"'{uneven[0]}' is given with a deviation in only some frames. Give one in all, or in none."
            )
        return Unknowns(self.problem.parameters, set.intersection(*map(set, each)) - rough, rough)


def apart(given: Any, names: Iterable[str]) -> tuple[Any, dict[str, Any]]:
    """The parameters that are given, and the inputs among them."""
    if not hasattr(given, "items"):
        return given, {}
    inputs = {name: given[name] for name in names if name in given}
    return {name: value for name, value in given.items() if name not in inputs}, inputs
