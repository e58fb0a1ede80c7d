"""The errors of a model's methods on states that it was not trained on."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..algebra.basis import Basis
from ..algebra.products import InnerProduct
from ..estimators.estimate import Estimate, single_frame
from ..estimators.fitted import Fitted
from ..estimators.model import Model, estimator_of
from ..estimators.pbdw import PBDW
from ..estimators.pipeline import Options, mode_counts
from ..manifold.background import Background
from ..manifold.harmonic import FREQUENCY
from ..manifold.snapshots import Snapshots
from ..runtime.errors import FemdaError, FemdaWarning
from ..runtime.parallel import total
from ..sensors.observation import ObservationSpace
from .bands import TrueDerived, derived_coverage
from .digest import Frame
from .findings import Findings, Requests
from .verdict import verdict_on_trial

_MOST_BANDS = 64


@dataclass
class Result:
    estimator: PBDW
    estimate: Estimate
    errors: np.ndarray  # (states, 1 + parts): relative, of the whole state and of each part
    of_variation: np.ndarray  # the same, relative to the states' variation


class Sweep(dict[str, dict[str, list[Any]]]):
    """For each method: a setting's `values`, and the `mean` and `max` error at each."""

    def add(self, value: Any, results: Mapping[str, Result]) -> None:
        for method, result in results.items():
            curves = self.setdefault(method, {"values": [], "mean": [], "max": []})
            for name, entry in ({"values": value} | _statistics(result.errors[:, 0])).items():
                curves.get(name, []).append(entry)


@dataclass
class Study:
    """Its calls are collective."""

    model: Model
    trained: Model  # the same, or the family whose shape it is
    observation: ObservationSpace
    options: Options
    truths: Snapshots
    readings: np.ndarray
    origin: str
    norm: InnerProduct
    true_derived: TrueDerived
    results: dict[str, Result] = field(default_factory=dict)
    variants: dict[str, Result] = field(default_factory=dict)
    sweeps: dict[str, Sweep] = field(default_factory=dict)
    whole: Background | None = None  # of smooth and slow parts together
    modes: dict[str, int] = field(default_factory=dict)  # how many of those each method takes
    coverage: dict[str, float] = field(default_factory=dict)
    spectra: dict[str, np.ndarray] = field(default_factory=dict)

    def attempt(self, method: str | None = None, modes: int | None = None, **options: Any) -> Result:
        """With a slow family, the methods that know none get the POD of the whole manifold."""
        method = method or self.model.methods[-1]
        background = self.whole if self.whole is not None and method != "spbdw" else self.model.background
        model = replace(self.model, background=background[: modes or self.modes.get(method)])
        estimator = estimator_of(model, self.observation, method, replace(self.options, **options))
        with warnings.catch_warnings():
            if method != self.model.methods[-1] or modes or options:
                warnings.simplefilter("ignore", FemdaWarning)  # these are there to show what goes wrong
            known = self.truths.parameters.get(FREQUENCY) if self.observation.sensors.internal.is_complex else None
            estimate = estimator(self.readings, given=None if known is None else {FREQUENCY: known})
        return Result(estimator, estimate, *relative_errors(estimate, self.truths, self.norm))

    def follow(self, truths: Snapshots, readings: np.ndarray, every: np.ndarray) -> None:
        """Each unseen transient as one series. `every` are the states that the study has of them."""
        estimator, store = self.results[self.model.methods[-1]].estimator, truths.internal
        runs = np.split(np.arange(len(readings)), np.cumsum([count for _, count in store.runs])[:-1])
        for label in ("filter", "smoother"):
            parts = []
            for run in runs:
                known = {name: values[run] for name, values in store.inputs.items()}
                times = np.arange(len(run)) * (self.model.time_step or 1.0)
                parts.append(estimator(readings[run], times, label == "filter", inputs=known).internal)
            estimate = Estimate(Fitted.joined(parts).some(every))
            self.variants[label] = Result(estimator, estimate, *relative_errors(estimate, self.truths, self.norm))

    @property
    def fullest(self) -> Result:
        return self.variants.get("smoother") or self.results[self.model.methods[-1]]

    def compare(self, variants: Mapping[str, Mapping[str, Any]]) -> None:
        """Try fewer modes, and other options."""
        sweep = self.sweeps["modes"] = Sweep()
        for method, first in self.results.items():
            baseline = self.whole is not None and method != "spbdw"
            most = len(self.whole if self.whole and baseline else self.model.background)
            for n in mode_counts(most, 14 if baseline else 8):
                with suppress(FemdaError):  # the exact form cannot take every count
                    result = first if n == len(first.estimator.background) else self.attempt(method, n)
                    sweep.add(n, {method: result})
                    if baseline and result.errors[:, 0].mean() < self.results[method].errors[:, 0].mean():
                        self.results[method], self.modes[method] = result, n
        self.try_variants(variants)

    def try_variants(self, variants: Mapping[str, Mapping[str, Any]]) -> None:
        for label, options in variants.items():
            try:
                self.variants[label] = self.attempt(**options)
            except FemdaError as error:
                warnings.warn(f"The variant '{label}' is left out. {error}", FemdaWarning, 1)

    def measure_coverage(self) -> None:
        """The share of true values within the fullest method's 95 % bands."""
        estimate, inside = self.fullest.estimate, np.zeros(2)
        space, owned = self.model.space, spaces.sizes(self.model.space)[0]
        try:
            for k in range(0, len(self.truths), -(-len(self.truths) // _MOST_BANDS)):
                miss, std = (
                    (estimate.field(k).x.array - self.truths[k].x.array)[:owned],
                    estimate.std(k).x.array[:owned],
                )
                free = ~self.model.product.internal.fixed
                inside += np.count_nonzero(np.abs(miss[free]) <= 1.96 * std[free]), np.count_nonzero(free)
        except FemdaError as error:
            warnings.warn(f"There are no error bars. {error}", FemdaWarning, 1)
            return
        self.coverage["field values"] = float(np.divide(*total(spaces.comm_of(space), inside)))
        # A state alone does not tell the truth of a quantity that changes with the parameters.
        quantities = self.model.quantities
        if quantities and (shares := quantities.internal.shares_of_rests()) is not None:
            quantities = None if (changes := shares.any(axis=0)).all() else quantities[~changes]
        if quantities:
            misses = np.abs(estimate.predict(quantities) - quantities(self.truths))
            self.coverage["quantities"] = float(np.mean(misses <= 1.96 * estimate.predict_std(quantities)))
        self.coverage |= derived_coverage(self.model, estimate, self.truths, self.true_derived)

    @property
    def typical(self) -> int:
        """The state on which the fullest method has its median error."""
        errors = list(self.results.values())[-1].errors[:, 0]
        return int(np.argsort(errors)[len(errors) // 2])

    @cached_property
    def examples(self) -> dict[str, fem.Function]:
        """The typical state, and each method's estimate of it."""
        found = {method: result.estimate.field(self.typical) for method, result in self.results.items()}
        if "smoother" in self.variants:
            found["smoother"] = self.fullest.estimate.field(self.typical)
        return {"truth": self.truths[self.typical], **found}

    @cached_property
    def shown(self) -> tuple[Frame, Findings, dict[str, Any]]:
        """The fullest estimate of the typical state, and what is found of it."""
        estimate = single_frame(self.fullest.estimate, self.typical)
        findings = Findings(self.model, estimate.internal.pipeline, Requests())
        findings.has_error_bars = bool(self.coverage)
        std, derived = estimate.std() if self.coverage else None, findings.derived(estimate, 0)
        stamp = f"{estimate.internal.solution.moment[0]:.12g}" if estimate.internal.is_complex else ""
        return Frame(0, stamp, estimate, estimate.field(), std, None, derived), findings, findings.of_frame(estimate)

    def summary(self) -> dict[str, Any]:
        def errors(results: dict[str, Result]) -> dict[str, Any]:
            figures = {
                label: [
                    _statistics(column) | {"of_variation": float(other.mean())}
                    for column, other in zip(result.errors.T, result.of_variation.T, strict=True)
                ]
                for label, result in results.items()
            }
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
            **({"modes_of_the_whole_manifold": self.modes} if self.modes else {}),
            "beta": self.results[self.model.methods[-1]].estimator.beta,
            "readings": self.origin,
            "unseen_states": len(self.truths),
            **({"coverage": self.coverage} if self.coverage else {}),
            "errors": errors(self.results),
            "variants": errors(self.variants),
            "sweeps": self.sweeps,
        }

    def judged(self) -> dict[str, Any]:
        """The summary, with a verdict."""
        summary, (frame, _, found) = self.summary(), self.shown
        return summary | {"verdict": verdict_on_trial(self.model, summary, found, frame)}


def relative_errors(estimate: Estimate, truths: Snapshots, norm: InnerProduct) -> tuple[np.ndarray, np.ndarray]:
    """(states, 1 + parts), against each state's size and against the states' variation about their mean.
    A state that is zero is measured against the others' size."""
    space, owned = truths.space, spaces.sizes(truths.space)[0]
    masks = spaces.part_masks(space)
    if len(masks) > 1:
        masks = np.vstack([masks.any(axis=0), masks])
    squares = np.empty((3, len(truths), len(masks)))
    fields, background = estimate.fields(), estimate.internal.pipeline.fitter.background
    mean = background.internal.state(background.coefficients.mean(axis=0))[:, None]
    if len(truths) > 1:
        middle = truths.internal.mean()
        mean = middle.array.copy()
    for chosen, block in truths.internal.walk():
        misses = np.column_stack([next(fields).x.array[:owned].copy() for _ in range(len(block))]) - block.array
        for column, mask in enumerate(masks):
            for row, values in enumerate((misses, block.array, block.array - mean)):
                squares[row, chosen, column] = norm.internal.squared_norms(Basis.of(space, values * mask[:, None]))
    sizes = np.where(squares[1] > 0, squares[1], squares[1].mean(axis=0))
    errors = [np.sqrt(squares[0] / np.where(size > 0, size, 1)) for size in (sizes, squares[2].mean(axis=0))]
    of_size, of_variation = errors if len(masks) > 1 else np.tile(errors, 2)
    return of_size, of_variation


def _statistics(errors: np.ndarray) -> dict[str, Any]:
    return {name: float(getattr(np, name)(errors)) for name in ("mean", "max", "min", "std")}
