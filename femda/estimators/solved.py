"""Frames whose states come from the solver itself, as a part of the one model.

A frame has states of its own, as sPBDW's has atoms: an ensemble's members, or a solution and its derivatives. Its
estimate and its errors are sums of those, and of the smooth model error. The modes come from a few solves. They only
give the scales of the noise and of the model error, and carry what the parameters add to derived fields.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra.basis import Basis
from ..inference import hyperprior
from ..inference.model import StateSpace
from ..inference.noise.bias import affine_form
from ..manifold.background import Background
from ..manifold.random_field import RandomField
from ..manifold.unknowns import require_known
from ..runtime.errors import FemdaError, FemdaWarning, listing
from ..runtime.parallel import total
from ..sensors import Sensors
from ..sensors.collection import as_nonlinear
from ..sensors.observation import ObservationSpace
from .bayesian import BayesianFitter
from .fitter import Setting
from .parameters import Parameters
from .pipeline import Options, Pipeline
from .solution import Solution, require_finite


@dataclass(frozen=True, eq=False)
class Solved:
    """One frame. The first column of weights gives its estimate, and the others its independent errors."""

    states: np.ndarray  # (count, this rank's unknowns)
    weights: np.ndarray  # of those
    parameters: Parameters
    check: np.ndarray  # (2, sensors): each reading less its prediction from the others, and that miss's deviation
    doubt: str = ""
    error: tuple[np.ndarray, np.ndarray] | None = None  # some directions of b, and their weights
    rest: np.ndarray | None = None  # further errors of b alone
    unchecked: np.ndarray | None = None  # weights of further errors, which count as far as the sensors cannot see them
    coefficients: np.ndarray | None = None  # (modes, count): the states' own, which `SolvedFitter.solution` finds


class SolvedFitter(BayesianFitter):
    """What the modes leave of a frame's states counts as its update. All calls are collective."""

    def _local_priors(self, floor: np.ndarray) -> None:
        return None

    def _model(self) -> StateSpace:
        """Until the readings show a model error, the PDE counts as right everywhere."""
        self.remote = replace(model := super()._model(), spare=1.0).remote
        return replace(model, spare=0.0)

    @cached_property
    def _duals(self) -> tuple[Basis, np.ndarray]:
        """They give a state's coefficients; and those of the background's mean."""
        background = self.background.internal
        duals = background.modes.times(self.observation.product.matrix).combined(np.linalg.inv(self.gram))
        return duals, total(self.comm, background.state(np.zeros(len(duals))) @ duals.array)

    @cached_property
    def _interpolation(self) -> np.ndarray:
        """From readings in the operator's basis to the smooth field that has them."""
        spectrum, rows = self.model.kinds["error"], self.model.operator.triangle[:, self.model.operator.error]
        return np.linalg.solve(rows * spectrum @ rows.T + hyperprior.USUAL * np.eye(len(rows)), rows * spectrum).T

    def beyond_the_sensors(self, weights: np.ndarray) -> np.ndarray:
        """For a frame whose last state is the `signal`'s rest level, and whose estimate has these weights. What a wrong
        PDE adds to the readings' own interpolation is wrong by a share of itself."""
        return np.sqrt(hyperprior.REMOTE) * (weights - np.eye(len(weights))[-1])

    def solution(self, readings: np.ndarray, frames: Sequence[Solved]) -> Solution:
        """With these readings, as the sensors themselves gave them."""
        (duals, middle), solution = (
            self._duals,
            Solution.blank(readings, len(self.background), len(self.error), np.nan, 1),
        )
        distinct = {id(own.states): own.states for own in frames}
        found = dict(zip(distinct, total(self.comm, [own @ duals.array for own in distinct.values()]), strict=True))
        for k, own in enumerate(frames):
            solution.solved[k] = replace(own, coefficients=found[id(own.states)].T)
            solution.coefficients[k] = own.weights[:, 0] @ found[id(own.states)] - middle
            if own.error:
                solution.update[k] = own.error[0] @ own.error[1][:, 0]
        if origin := self.sensors.internal.origin:
            real = as_nonlinear(origin)
            solution.readings = readings + self.fitted(solution) - real.read(self.predict(solution, real.sensors))
        return solution

    def own_errors(self, frame: Solution) -> tuple[np.ndarray, np.ndarray]:
        own, functions = frame.solved[0], len(self.error)
        rest, weights = np.empty((functions, 0)) if own.rest is None else own.rest, own.weights[:, 1:]
        error = own.error[0] @ own.error[1][:, 1:] if own.error else np.zeros((functions, weights.shape[1]))
        weights = np.pad(weights, ((0, 0), (0, error.shape[1] + rest.shape[1] - weights.shape[1])))
        if own.unchecked is not None:
            seen = self.sensors.internal.read(own.states.T) @ own.unchecked / self.model.channels.floor[:, None]
            rest = np.hstack([rest, -self._interpolation @ self.model.operator.basis.project(seen)])
            weights = np.hstack([weights, own.unchecked])
        return np.vstack([own.coefficients @ weights, np.hstack([error, rest])]), weights

    def read_own(self, frame: Solution, sensors: Sensors, amplitudes: np.ndarray) -> np.ndarray:
        own, modes = frame.solved[0], self._plain(sensors)[0]
        return (sensors.internal.read(own.states.T) - modes @ own.coefficients) @ amplitudes

    def add_own(self, states: Basis, frame: Solution, amplitudes: np.ndarray) -> None:
        states.array += frame.solved[0].states.T @ amplitudes
        states.add(self.background.internal.modes, -frame.solved[0].coefficients @ amplitudes)

    def _plain(self, sensors: Sensors) -> tuple[np.ndarray, np.ndarray]:
        """What they read of the modes and the mean, without anything added."""
        readout, added = self.readout(sensors), sensors.internal.added
        modes, offset = (
            (readout.modes - added.slope, readout.offset - added.intercept)
            if added
            else (readout.modes, readout.offset)
        )
        return modes, offset - sensors.internal.intercept

    def smooth_states(self, solution: Solution) -> Basis:
        states = self.updates(solution)
        for column, own in zip(states.array.T, solution.solved, strict=True):
            column += own.weights[:, 0] @ own.states
        return states

    def read_updates(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        (rows, matrix), (modes, offset) = sensors.internal.support, self._plain(sensors)
        whole = total(self.comm, [matrix @ (own.weights[:, 0] @ own.states[:, rows]) for own in solution.solved])
        smooth = super().read_updates(solution, sensors) if solution.update.any() else 0
        return whole - solution.coefficients @ modes.T - offset + smooth


class SolvedPipeline(Pipeline):
    """`assimilation` makes the `Assimilation` of its `method`, for one of its `ways`."""

    fitter: SolvedFitter

    def __init__(
        self,
        background: Background,
        observation: ObservationSpace,
        options: Options,
        declared: Mapping[str, Any],
        method: str,
        ways: Sequence[str],
        assimilation: Callable[..., Any],
    ) -> None:
        """`declared` are the problem's parameters."""
        if (form := affine_form(options.noise) if options.noise else (1.0, 0.0)) is None:
            raise FemdaError(
                f"{method} can take a known gain and offset out of the readings, but no other bias. Write that with "
                "femda.sensors.nonlinear, and leave the noise model out."
            )
        super().__init__(background, observation, replace(options, bounds=False))
        self._declared, self._method, self.ways, self.assimilation, self._form = (
            declared,
            method,
            ways,
            assimilation,
            form,
        )

    def _fitter(self, setting: Setting, xi: float | None) -> SolvedFitter:
        return SolvedFitter(setting)

    @property
    def method(self) -> str:
        return self._method

    @property
    def unknown_fields(self) -> dict[str, fem.FunctionSpace]:
        return {name: own.space for name, own in self._declared.items() if isinstance(own, RandomField)}

    def _check_known(self, columns: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> None:
        require_known(self._declared, columns)
        fixed = [name for name in columns if name not in self.conditioner.ranges]
        if fixed and (self.quantities or self.derivations.declared.linear):
            message = (
                f"The problem declares one value for {listing(fixed)}. A quantity or a derived field that holds it "
                "keeps that value, whatever is given. Declare a range."
            )
            warnings.warn(message, FemdaWarning, stacklevel=4)

    def unbiased(self, readings: np.ndarray) -> np.ndarray:
        require_finite(readings)
        return (readings - self._form[1]) / self._form[0]

    def solution(self, readings: np.ndarray, frames: Sequence[Solved]) -> Solution:
        """If a derived field or a quantity follows the parameters, those that were found count as known."""
        solution, declared = self.fitter.solution(readings, frames), self.derivations.declared
        if declared.quantities or any(field.dependence for field in declared.linear.values()):
            for k, own in enumerate(frames):
                found, ranges = own.parameters.scalars, self.conditioner.ranges
                each = [*zip(found.names, found.values[0], found.deviations[0], strict=True)]
                each += [entry for entry in own.parameters.given if entry[0] not in found.names]
                solution.known[k] = tuple((n, float(v), float(s)) for n, v, s in each if n in ranges)
        return solution
