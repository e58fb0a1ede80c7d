"""A frozen estimator as plain arrays, which is all that an exported file needs. All calls are collective."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..algebra import spaces
from ..algebra.numbering import Numbering
from ..inference import hyperprior
from ..inference.analysis.frozen import FrozenAnalysis
from ..inference.analysis.marginal import MOST_SENSORS
from ..inference.analysis.serial import FEWEST, KalmanFilter
from ..inference.forecast.transitions import TICKS
from ..inference.model import StateSpace
from ..inference.noise import outliers
from ..inference.noise.bias import Aliased
from ..inference.noise.covariance import DENSE
from ..inference.noise.unknown import split
from ..runtime import limits
from ..runtime.errors import FemdaError
from ..sensors import Sensors
from .assimilation import Assimilation, Frames
from .bayesian import BayesianFitter
from .bayesian_errors import BayesianErrors
from .correction import closed_form
from .fitted import Fitted
from .frozen import FrozenFitter
from .model import Model, component_names, units_of
from .pipeline import Pipeline
from .solution import Solution

_MOST_NUMBERS = 2.4e8  # since an ONNX file holds at most 2 GB
_COLUMNS = 64  # fields at a time


class Static(NamedTuple):
    """Arrays have the prior's components first, and the q outputs last."""

    analysis: FrozenAnalysis
    centres: np.ndarray
    reaches: np.ndarray  # what each one's `lift` does to the outputs
    variances: np.ndarray  # of a frame without gaps


class Step(NamedTuple):
    filter: KalmanFilter
    ticks: int
    noise: np.ndarray  # the covariance of the readings over their floor
    floor: np.ndarray
    rooms: np.ndarray  # for outliers among so many readings
    is_robust: bool
    centre: np.ndarray  # the outputs for a state of zero
    reach: np.ndarray  # (state, q)
    variances: np.ndarray  # that the state does not hold


class Doubt(NamedTuple):
    """About a learnt bias: (slopes · (values + centre) + shifts) · response are independent errors of the outputs."""

    centre: np.ndarray
    slopes: np.ndarray
    shifts: np.ndarray
    response: np.ndarray


@dataclass(frozen=True)
class Twin:
    """Arrays of the whole field are only on rank 0."""

    zero: np.ndarray  # the core takes (readings − zero) / gain − expected
    gain: np.ndarray
    expected: np.ndarray
    stuck: np.ndarray  # a reading that counts as missing, or NaN
    core: Static | Step
    doubt: Doubt | None
    facts: dict[str, Any]  # names and units


class _AtSensors:
    def __init__(self, fitted: Fitted, sensors: Sensors) -> None:
        fitter, ((own, _),) = fitted.pipeline.fitter, fitted.groups()
        assert isinstance(fitter, BayesianFitter)
        self._sensors, shares = sensors, sensors.internal.shares_of_rests()
        sensors = sensors if shares is None else own.following(sensors, shares)
        readout, added = fitter.readout(sensors), sensors.internal.added
        self._rows, self.offset = np.hstack([readout.modes, fitter.update_at(sensors)]), readout.offset
        self._added, self.count = added.variance if added else 0, len(sensors)

    def read(self, changes: np.ndarray) -> np.ndarray:
        """(changes, q), from rows of changes of x."""
        return changes @ self._rows.T

    def variance(self, covariance: np.ndarray) -> np.ndarray:
        return np.maximum((self._rows @ covariance * self._rows).sum(axis=1), 0) + self._added

    def facts(self, model: Model) -> dict[str, Any]:
        known = dict(zip(model.quantities.names if model.quantities else (), model.quantity_units, strict=True))
        each = zip(self._sensors.internal.names, units_of(model, self._sensors), strict=True)
        units = [known.get(name) or unit for name, unit in each]
        return {"output_names": self._sensors.names, "output_units": units, "output_positions": _places(self._sensors)}


class _WholeField:
    """The unknowns are in the order of the model file."""

    def __init__(self, fitted: Fitted) -> None:
        assert isinstance(fitted.pipeline.fitter, BayesianFitter)
        self._fitter, self._modes = fitted.pipeline.fitter, fitted.pipeline.fitter.background.internal
        self._numbering = Numbering(self._fitter.background.space)
        self.count = self._numbering.size
        self.offset = self._gathered(self._modes.state(np.zeros(len(self._modes.modes))))

    def _gathered(self, owned: np.ndarray) -> np.ndarray:
        slabs = self._numbering.comm.gather(self._numbering.dofs.put(owned))
        return np.concatenate(slabs) if slabs else owned[:0]

    def read(self, changes: np.ndarray) -> np.ndarray:
        n, found = len(self._modes.modes), []
        for start in range(0, len(changes), _COLUMNS):
            states = self._modes.modes.combined(changes[start : start + _COLUMNS, :n].T)
            self._fitter.error.add_to(states, changes[start : start + _COLUMNS, n:].T)
            found.append(self._gathered(states.array.copy()).T)
        return np.vstack([np.empty((0, len(self.offset))), *found])

    def variance(self, covariance: np.ndarray) -> np.ndarray:
        return self._gathered(self._fitter.error.variance(self._modes.modes.array, covariance))

    def facts(self, model: Model) -> dict[str, Any]:
        masks = spaces.component_masks(model.space), spaces.part_masks(model.space)
        components, parts = (self._gathered(own.argmax(axis=0)) for own in masks)
        return {
            "output_names": np.array(component_names(model))[components].tolist(),
            "output_units": np.array(list(model.fields.values()))[parts].tolist(),
            "output_positions": self._gathered(spaces.positions(model.space)).tolist(),
        }


def _places(sensors: Sensors) -> list[list[float] | None]:
    return [None if np.isnan(place).any() else place.tolist() for place in sensors.positions]


def _require_exportable(pipeline: Pipeline, outputs: Any) -> None:
    if not (frozen := pipeline.options.frozen):
        raise FemdaError("Only a frozen estimator can be exported. Make one with estimator.frozen(readings).")
    if outputs is not None:
        if not isinstance(outputs, Sensors):
            raise FemdaError("`outputs` are sensors, such as model.quantities; or None, for the whole field.")
        spaces.require_same_space(pipeline.sensors.space, outputs.space, "The estimator and the outputs")
    known, most = split(pipeline.options.noise)[0], DENSE - 1 if frozen.series else MOST_SENSORS
    refusals = {
        "the atoms of sPBDW, which are searched for in each frame. Choose the method pbdw or bpbdw": pipeline.atoms,
        "`bounds`, which take an iteration. Switch them off, with bounds=False or --no-bounds": pipeline.fitter.bounds,
        "nonlinear sensors. Convert their readings first": pipeline.sensors.internal.nonlinear,
        "nonlinear outputs. Export the sensors that they were made from": outputs and outputs.internal.nonlinear,
        "an aliased noise model. Unwrap the readings first": isinstance(known, Aliased),
        "a noise model that is no gain and offset, or a count of `corrections`. Correct the readings first": (
            known and closed_form(known, pipeline.options.corrections) is None
        ),
        f"more than {most:,} sensors{' in a filter' * bool(frozen.series)}. Average them into fewer": (
            len(pipeline.sensors) > most
        ),
    }
    if refused := next((what for what, applies in refusals.items() if applies), None):
        raise FemdaError(f"An exported file cannot hold {refused}.")


def _require_room(rows: int, outputs: _AtSensors | _WholeField) -> None:
    mend = "An ONNX file holds at most 2 GB: choose fewer `outputs`."
    limits.require((rows + 10) * outputs.count, _MOST_NUMBERS, "Numbers in the exported file", mend)


def _outside(fitted: Fitted, model: StateSpace) -> np.ndarray:
    assert isinstance(fitted.errors, BayesianErrors)
    return (columns := fitted.errors.outside(fitted.solution, model)) @ columns.T


def _static(fitted: Fitted, outputs: _AtSensors | _WholeField, more: int) -> tuple[Static, np.ndarray]:
    ((own, _),) = fitted.groups()
    assert isinstance(own.fitter, FrozenFitter)
    analysis, outside = own.fitter.held, _outside(fitted, own.fitter.as_frozen)
    each, most = analysis.components, max(len(part.lift) for part in analysis.components)
    _require_room(len(each) * (most + 2) + more, outputs)
    reaches = np.array([outputs.read(np.pad(part.lift, ((0, most - len(part.lift)), (0, 0)))) for part in each])
    centres = outputs.offset + outputs.read(np.array([part.centre for part in each]))
    variances = np.array([outputs.variance(analysis.covariance(part) + outside) for part in each])
    return Static(analysis, centres, reaches, variances), own.fitter.expected


def _step(
    fitted: Fitted, kalman: KalmanFilter, ticks: int, outputs: _AtSensors | _WholeField, more: int
) -> tuple[Step, np.ndarray]:
    frame, system, hyper = fitted.solution, kalman.system, kalman.kalman.hyper[0]
    series, state, centre = frame.serial[0].series, frame.serial[0].state, frame.serial[0].centre
    _require_room(system.size + more, outputs)
    posterior = series.posterior(frame)
    beside = replace(posterior, states=[replace(state, covariance=0 * state.covariance)]).frame(0).covariance
    step = Step(
        kalman,
        ticks,
        hyper["noise"] * system.covariances[hyper["covariance"]].matrix(system.channels),
        system.channels.floor,
        outliers.room(np.arange(len(system.rows) + 1), kalman.prior, FEWEST),
        kalman.prior is hyperprior.COMMON,
        outputs.offset + outputs.read(np.pad(centre, (0, len(series.onto) - len(centre)))[None])[0],
        outputs.read(series.onto.T),
        outputs.variance(beside + _outside(fitted, series.model)),
    )
    return step, series.fitter.offset + series.fitter.observed @ centre


def _doubt(fitted: Fitted, outputs: _AtSensors | _WholeField, expected: np.ndarray) -> Doubt | None:
    """As `BayesianErrors` has it."""
    fitter, bias, m = fitted.pipeline.fitter, fitted.solution.bias[0], len(fitted.pipeline.sensors)
    assert isinstance(fitter, BayesianFitter)
    if bias is None or not bias.spread.size or np.isnan(bias.frame).all():
        return None
    usual, shifts = fitter.posterior(Solution.blank(bias.frame[None], 0, 0, np.inf, 1.0)), bias.errors(np.zeros(m), 0.0)
    response = outputs.read(usual.response(np.eye(m)[~np.isnan(bias.frame)]))
    slopes = (bias.errors(np.ones(m), 0.0) - shifts).T
    return Doubt(expected - fitter.expected, slopes, shifts.T + slopes * fitter.expected, response)


def twin_of(pipeline: Pipeline, sensors: Sensors | None) -> Twin:
    """With these sensors as its outputs, or the whole field."""
    _require_exportable(pipeline, sensors)
    assert pipeline.options.frozen is not None
    in_time, bias, m = pipeline.options.frozen.series, pipeline.options.frozen.bias, len(pipeline.sensors)
    run = Assimilation(pipeline, "filter" if in_time else "none", bool(in_time and in_time.driven))
    fitted = run.block(Frames(np.full((1, m), np.nan), np.zeros(1), None, pipeline.known(None, 1)))
    outputs = _WholeField(fitted) if sensors is None else _AtSensors(fitted, sensors)
    fitter, names = pipeline.fitter, pipeline.derivations
    model = Model(
        fitter.background,
        fitter.observation.product,
        fields=dict(names.fields),
        length_unit=names.length_unit,
        quantities=pipeline.quantities,
        quantity_units=list(pipeline.quantity_units),
    )
    facts: dict[str, Any] = {
        "reading_names": pipeline.sensors.names,
        "reading_units": units_of(model, pipeline.sensors),
    }
    facts |= outputs.facts(model) | {"length_unit": model.length_unit}
    core: Static | Step
    if in_time and (transients := run.transients):
        ticks = round(in_time.step / transients.time_step * TICKS)
        core, expected = _step(fitted, run.filter, ticks, outputs, m * bool(bias))
        units = transients.input_units if in_time.driven else {}
        inputs = list(transients.inputs) if in_time.driven else []
        facts |= {"time_step": in_time.step, "input_names": inputs, "input_units": [units[name] for name in inputs]}
    else:
        core, expected = _static(fitted, outputs, m * bool(bias))
    (alpha, _), (zero, _) = pipeline.bias_at(bias, 0.0).values()
    stuck, (gain, offset) = np.full(m, np.nan), (own[0] for own in pipeline.bias_at(None, 0.0).values())
    for own in bias.stuck if bias else ():
        stuck[own.sensor] = own.value * (1 + gain[own.sensor]) + offset[own.sensor]
    return Twin(zero, 1 + alpha, expected, stuck, core, _doubt(fitted, outputs, expected), facts)
