"""Tries a model on states that it was not trained on, with simulated readings."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import inputs, parameters, spaces
from ..basis import Basis
from ..errors import FemdaError
from ..estimators.estimate import Estimate
from ..estimators.pbdw import PBDW
from ..model import Model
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
class Study:
    model: Model
    truths: Snapshots
    readings: np.ndarray
    norm: InnerProduct
    results: dict[str, Result]

    def attempt(self, estimator: PBDW) -> Result:
        estimate = estimator(self.readings)
        return Result(estimator, estimate, relative_errors(estimate, self.truths, self.norm))

    @property
    def typical(self) -> int:
        """The state on which the last, most complete method has its median error."""
        errors = list(self.results.values())[-1].errors[:, 0]
        return int(np.argsort(errors)[len(errors) // 2])

    def summary(self) -> dict[str, Any]:
        errors = {}
        for method, result in self.results.items():
            whole, *parts = (_statistics(column) for column in result.errors.T)
            errors[method] = whole | {"fields": dict(zip(self.model.fields, parts, strict=True))}
        estimator = next(iter(self.results.values())).estimator
        return {
            "problem": self.model.name,
            "readings": "simulated",
            "unknowns": spaces.sizes(self.model.space)[1],
            "snapshots": len(self.model.background.coefficients),
            "modes": len(estimator.background),
            "sensors": len(estimator.observation),
            "states": len(self.truths),
            "beta": estimator.beta,
            "errors": errors,
        }


def study(problem: Problem, model: Model, count: int | None, seed: int, **options: Any) -> Study:
    """Estimate unseen states with each method that applies. Collective."""
    if model.sensors is None:
        raise FemdaError(f"{type(problem).__name__} declares no sensors. Add a method `sensors`.")
    count = inputs.count("trials", member(problem, "trial_count", numbers.Integral) if count is None else count)
    samples = parameters.sample(problem.parameters, count, seed, UNSEEN)
    truths = Snapshots(
        s for values in progress(samples, "unseen states") for s in states(problem.space, problem.solve, values)
    )
    ideal = model.sensors(truths)
    sigma = _DEFAULT_NOISE * np.sqrt(np.mean(ideal**2)) if model.sigma is None else model.sigma
    readings = ideal + sigma * np.random.default_rng([seed, UNSEEN]).standard_normal(ideal.shape)
    trial = Study(model, truths, readings, pod_product(problem), {})
    trial.results["pbdw"] = trial.attempt(model.estimator(**options))
    return trial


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
