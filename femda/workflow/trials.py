"""Sets up a study: unseen states, and simulated readings of them. All calls are collective."""

import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra.complex_spaces import is_complex
from ..estimators.criteria import DEFAULT_NOISE
from ..estimators.families import Family, Shape
from ..estimators.model import Model, options_of
from ..inference.noise.bias import standard_normal
from ..manifold import parameters
from ..manifold.decomposition import pod
from ..manifold.motion import Motion
from ..manifold.problem import Problem, member
from ..manifold.snapshots import Snapshots
from ..runtime import inputs
from ..runtime.errors import FemdaError, FemdaWarning
from ..sensors.collection import NONLINEAR
from ..sensors.observation import ObservationSpace
from . import placement
from .bands import exact_values
from .sampling import UNSEEN, UNSEEN_SLOW, WHOLE, Sampler
from .shape_study import ShapeStudy
from .study import Study
from .training import pod_product

_MOST_STATES = 128  # of unseen transients, that are compared
_MOST_MODES = 80  # of the whole manifold


@dataclass(frozen=True)
class _Unseen:
    solved: Snapshots  # as the problem gave them
    truths: Snapshots  # with their jumps
    readings: np.ndarray | None  # if the problem gives them


def study(
    sampler: Sampler, model: Model, snapshots: Snapshots, count: int | None, keywords: Mapping[str, Any]
) -> Study:
    """Estimate unseen states with each method that applies, all with the same options."""
    model, problem = _equipped(model, keywords.get("noise", model.noise)), sampler.problem
    unseen, generator = _unseen(sampler, model, snapshots, count), np.random.default_rng([sampler.seed, UNSEEN, 1])
    if model.background.internal.get(Family) is None:
        trial = _trial(problem, model, unseen, keywords, generator)
        if model.slow is not None:
            _add_whole_manifold(trial, sampler, snapshots)
        return _attempted(trial, unseen)
    motion, peers, first = Motion(problem), [], 0
    for values, length in unseen.solved.internal.runs:
        own, rows = model.shaped(**{name: values[name] for name in model.shapes}), slice(first, first := first + length)
        shape, inputs = own.background.internal.learnt[Shape], unseen.solved.internal.inputs
        solved, truths = (shape.snapshots(states, rows) for states in (unseen.solved, unseen.truths))
        solved.internal.runs, solved.internal.inputs = [(values, length)], {n: v[rows] for n, v in inputs.items()}
        read = unseen.readings if unseen.readings is None else unseen.readings[rows, ~shape.sensors(model.sensors)[1]]
        trial = _trial(problem, own, one := _Unseen(solved, truths, read), keywords, generator)
        with motion.moved(values):
            trial.trained, trial.norm = model, shape.product(pod_product(problem))
        peers.append(_attempted(trial, one))
    return ShapeStudy.of(peers)


def _unseen(sampler: Sampler, model: Model, snapshots: Snapshots, count: int | None) -> _Unseen:
    problem, seed = sampler.problem, sampler.seed
    given = list(member(problem, "trials", Iterable) or [])[: count and inputs.count("trials", count)]
    count = inputs.count("trials", member(problem, "trial_count", numbers.Integral) if count is None else count)
    samples = [values for values, _ in given] or parameters.sample(problem.parameters, count, seed, UNSEEN)
    trained_on = [values for values, _ in snapshots.internal.runs]
    if repeated := sum(values in trained_on for values in samples):
        message = f"{repeated} of the trials repeat a training state, so the errors flatter. Give a parameter a range."
        warnings.warn(message, FemdaWarning, 1)
    truths = solved = sampler.solved("solve", samples, "unseen states")
    if model.slow is not None and not given:
        samples = parameters.sample(problem.slow_parameters, len(truths), seed, UNSEEN_SLOW)
        jumps = sampler.solved("solve_slow", samples, "unseen jumps")
        truths = _with_jumps(
            problem, truths, jumps, np.arange(len(truths)) % len(jumps), np.random.default_rng([seed, UNSEEN_SLOW])
        )
    as_array = inputs.complex_array if is_complex(problem.space) else partial(inputs.real_array, missing=True)
    readings = np.vstack([as_array("trials", rows) for _, rows in given]) if given else None
    if readings is not None and len(readings) != len(truths):
        raise FemdaError(f"The trials have {len(readings)} frames of readings for {len(truths)} states.")
    return _Unseen(solved, truths, readings)


def _trial(
    problem: Problem, model: Model, unseen: _Unseen, keywords: Mapping[str, Any], generator: np.random.Generator
) -> Study:
    """Of long transients, it has some states, but the readings of all."""
    if model.sensors is None:
        raise FemdaError(f"None of the sensors lies in the shape {parameters.describe(model.training['shape'])}.")
    truths, every = unseen.truths, _compared(model, len(unseen.truths))
    readings = _simulated(model, model.sensors(truths), generator) if unseen.readings is None else unseen.readings
    options = replace(options_of(model, model.sensors), **{**keywords, "noise": model.noise})
    if options.sigma is None and model.noise is not None:  # so that plain PBDW knows it too
        options = replace(options, sigma=model.noise.sigma)
    origin = "simulated" if unseen.readings is None else member(problem, "trial_origin", str)
    if len(every) < len(truths):
        truths = Snapshots(map(truths.__getitem__, every.tolist()))
    exact = partial(exact_values, problem, model, unseen.solved, truths, every)
    observation = ObservationSpace(model.sensors, model.product)
    trial = Study(model, model, observation, options, truths, readings, origin, pod_product(problem), exact)
    trial.spectra = {"snapshots": model.background.spectrum}
    return trial


def _compared(model: Model, count: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, _MOST_STATES) if model.time_step else count).round().astype(int)


def _attempted(trial: Study, unseen: _Unseen) -> Study:
    every, readings = _compared(trial.model, len(unseen.truths)), trial.readings
    trial.readings = readings[every]
    trial.results = {method: trial.attempt(method) for method in trial.model.methods}
    if not trial.results[trial.model.methods[-1]].estimator.internal.untimed():
        trial.follow(unseen.solved, readings, every)
    return trial


def _add_whole_manifold(trial: Study, sampler: Sampler, snapshots: Snapshots) -> None:
    """For the methods that know no atoms."""
    model, generator = trial.model, np.random.default_rng([sampler.seed, WHOLE])
    assert model.slow is not None
    chosen, most = generator.integers(len(model.slow), size=len(snapshots)), min(len(trial.observation), _MOST_MODES)
    whole = _with_jumps(sampler.problem, snapshots, model.slow, chosen, generator)
    trial.whole = pod(whole, trial.norm, most, tolerance=0, centre=model.background.internal.mean is not None)
    trial.modes = dict.fromkeys(model.methods[:-1], min(len(trial.whole), len(model.background)))
    slow = pod(model.slow, trial.norm, 1).spectrum
    trial.spectra = {"fast": model.background.spectrum, "slow": slow, "whole": trial.whole.spectrum}


def _equipped(model: Model, noise: Any) -> Model:
    """With this noise model, or what this function makes of its own; and with placed sensors, if it has none."""
    model = replace(model, noise=noise(model.noise) if callable(noise) else noise)
    if model.sensors is None:
        candidates = placement.from_mesh(model, None, None)
        model.sensors = placement.place(
            model, candidates, min(2 * len(model.background) + 4, len(candidates) // 2)
        ).sensors
    return model


def _with_jumps(
    problem: Problem, smooth: Snapshots, atoms: Snapshots, chosen: np.ndarray, generator: np.random.Generator
) -> Snapshots:
    heights = parameters.distribution("amplitudes", member(problem, "amplitudes", object)).ppf(
        generator.random(len(smooth))
    )

    def sums() -> Iterator[fem.Function]:
        for k, height in enumerate(heights):
            state = smooth[k]
            state.x.array[:] += height * atoms[chosen[k]].x.array
            yield state

    return Snapshots(sums())


def _simulated(model: Model, ideal: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    readings = ideal if model.noise is None else model.noise.sample(ideal, generator)
    if model.noise is not None and (model.sigma is None or not np.array_equal(readings, model.noise.expected(ideal))):
        return readings
    assert model.sensors is not None
    apart = np.char.startswith(model.sensors.internal.kinds, NONLINEAR)  # those have units of their own
    others = ideal if apart.all() else ideal[:, ~apart]
    spreads = np.where(apart, np.std(ideal, axis=0), np.std(others) or np.abs(others).max())
    if np.iscomplexobj(ideal):  # a resonance would set a noise that drowns all other lines
        spreads = np.median(np.sqrt(np.mean(np.abs(ideal) ** 2, axis=1)))
    sigma = DEFAULT_NOISE * spreads if model.sigma is None else model.sigma
    return readings + sigma * standard_normal(generator, ideal)
