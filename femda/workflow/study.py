"""Tries a model on states that it was not trained on, with simulated readings."""

import numbers
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from dolfinx import fem

from .. import inputs, parameters, spaces
from ..basis import Basis
from ..errors import FemdaError, FemdaWarning
from ..estimators.estimate import Estimate
from ..estimators.pbdw import PBDW
from ..model import Model
from ..observation import ObservationSpace
from ..problem import Problem, member, states
from ..products import InnerProduct
from ..progress import progress
from ..snapshots import Snapshots
from .training import UNSEEN, pod_product

_DEFAULT_NOISE = 0.01  # of the readings' root mean square


@dataclass
class Result:
    estimator: PBDW
    estimate: Estimate
    errors: np.ndarray  # (states, 1 + parts): relative, of the whole state and of each part


@dataclass
class Sweep:
    """Each method's mean and largest error, against a setting."""

    values: list[Any]
    errors: dict[str, dict[str, list[float]]]

    @classmethod
    def of(cls, values: Iterable[Any], studies: Sequence["Study"]) -> "Sweep":
        def curve(method: str, statistic: str) -> list[float]:
            return [_statistics(other.results[method].errors[:, 0])[statistic] for other in studies]

        return cls(
            list(values), {method: {s: curve(method, s) for s in ("mean", "max")} for method in studies[0].results}
        )


@dataclass
class Study:
    """Its calls are collective."""

    model: Model
    observation: ObservationSpace
    options: dict[str, Any]
    truths: Snapshots
    readings: np.ndarray
    origin: str
    norm: InnerProduct
    results: dict[str, Result] = field(default_factory=dict)
    variants: dict[str, Result] = field(default_factory=dict)
    sweeps: dict[str, Sweep] = field(default_factory=dict)
    betas: list[float] = field(default_factory=list)  # for each count of modes in its sweep

    def attempt(self, model: Model, method: str | None = None, **options: Any) -> Result:
        estimator = model._estimator(self.observation, method, **(self.options | options))
        with warnings.catch_warnings():
            if (method or model.methods[-1]) != model.methods[-1] or model is not self.model or options:
                warnings.simplefilter("ignore", FemdaWarning)  # these are there to show what goes wrong
            estimate = estimator(self.readings)
        return Result(estimator, estimate, relative_errors(estimate, self.truths, self.norm))

    def compare(self, variants: Mapping[str, Mapping[str, Any]]) -> None:
        """Try other options, and fewer modes."""
        for label, options in variants.items():
            try:
                self.variants[label] = self.attempt(self.model, **options)
            except FemdaError as error:
                warnings.warn(f"The variant '{label}' is left out. {error}", FemdaWarning, 1)
        counts = np.unique(np.linspace(1, len(self.model.background), 10).round().astype(int)).tolist()
        fewer = [replace(self.model, background=self.model.background[:n]) for n in counts]  # type: ignore[arg-type]
        others = [replace(self, results={m: self.attempt(model, m) for m in self.results}) for model in fewer]
        self.sweeps["modes"] = Sweep.of(counts, others)
        self.betas = [other.results["pbdw"].estimator.beta for other in others]

    @property
    def typical(self) -> int:
        """The state on which the fullest method has its median error."""
        errors = list(self.results.values())[-1].errors[:, 0]
        return int(np.argsort(errors)[len(errors) // 2])

    def examples(self) -> dict[str, fem.Function]:
        """The typical state, and each method's estimate of it."""
        found = {method: result.estimate.field(self.typical) for method, result in self.results.items()}
        return {"truth": self.truths[self.typical], **found}

    def summary(self) -> dict[str, Any]:
        def errors(results: dict[str, Result]) -> dict[str, Any]:
            figures = {label: [_statistics(column) for column in result.errors.T] for label, result in results.items()}
            return {
                label: whole | {"fields": dict(zip(self.model.fields, parts, strict=True))}
                for label, (whole, *parts) in figures.items()
            }

        return {
            "problem": self.model.name,
            "unknowns": spaces.sizes(self.model.space)[1],
            "snapshots": len(self.model.background.coefficients),
            "modes": len(self.model.background),
            "sensors": len(self.observation),
            "beta": self.betas[-1],
            "readings": self.origin,
            "unseen_states": len(self.truths),
            "errors": errors(self.results),
            "variants": errors(self.variants),
            "sweeps": {setting: asdict(sweep) for setting, sweep in self.sweeps.items()},
        }


def study(problem: Problem, model: Model, count: int | None, seed: int, options: dict[str, Any]) -> Study:
    """Estimate unseen states with each method that applies, all with the same options. Collective."""
    if model.sensors is None:
        raise FemdaError(f"{type(problem).__name__} declares no sensors. Add a method `sensors`.")
    given = list(member(problem, "trials", Iterable) or [])[: count and inputs.count("trials", count)]
    count = inputs.count("trials", member(problem, "trial_count", numbers.Integral) if count is None else count)
    samples = [values for values, _ in given] or parameters.sample(problem.parameters, count, seed, UNSEEN)
    truths = Snapshots(
        s for values in progress(samples, "unseen states") for s in states(problem.space, problem.solve, values)
    )
    if given:
        readings = np.vstack([inputs.real_array("trials", rows, missing=True) for _, rows in given])
        if len(readings) != len(truths):
            raise FemdaError(f"The trials have {len(readings)} frames of readings for {len(truths)} states.")
    else:
        readings = _simulated(model, model.sensors(truths), np.random.default_rng([seed, UNSEEN, 1]))
    if model.sigma is None and model.noise is not None and model.noise.sigma is not None:
        options = {"sigma": model.noise.sigma, **options}
    origin = "the problem's own trials" if given else "simulated"
    trial = Study(
        model, ObservationSpace(model.sensors, model.product), options, truths, readings, origin, pod_product(problem)
    )
    trial.results = {method: trial.attempt(model, method) for method in model.methods}
    return trial


def _simulated(model: Model, ideal: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    readings = ideal if model.noise is None else model.noise.sample(ideal, generator)
    if model.noise is not None and (model.sigma is None or not np.array_equal(readings, model.noise.expected(ideal))):
        return readings
    sigma = _DEFAULT_NOISE * np.sqrt(np.mean(ideal**2)) if model.sigma is None else model.sigma
    return readings + sigma * generator.standard_normal(ideal.shape)


def relative_errors(estimate: Estimate, truths: Snapshots, norm: InnerProduct) -> np.ndarray:
    """(states, 1 + parts). A state that is zero is measured against the others' size."""
    space, owned = truths.space, spaces.sizes(truths.space)[0]
    masks = spaces.part_masks(space)
    if len(masks) > 1:
        masks = np.vstack([masks.any(axis=0), masks])
    squares = np.empty((2, len(truths), len(masks)))
    fields = estimate.fields()
    for chosen, block in truths._walk():
        misses = np.column_stack([next(fields).x.array[:owned].copy() for _ in range(len(block))]) - block.array
        for column, mask in enumerate(masks):
            for row, values in enumerate((misses, block.array)):
                squares[row, chosen, column] = norm._squared_norms(Basis.of(space, values * mask[:, None]))
    sizes = np.where(squares[1] > 0, squares[1], squares[1].mean(axis=0))
    errors = np.sqrt(squares[0] / np.where(sizes > 0, sizes, 1))
    return errors if len(masks) > 1 else np.hstack([errors, errors])


def _statistics(errors: np.ndarray) -> dict[str, Any]:
    return {name: float(getattr(np, name)(errors)) for name in ("mean", "max", "min", "std")}
