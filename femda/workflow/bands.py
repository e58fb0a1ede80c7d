"""How often the bands of derived fields and peaks hold the truth. All calls are collective."""

from collections.abc import Callable, Iterator

import numpy as np
from mpi4py import MPI

from ..algebra import spaces
from ..algebra.basis import Basis
from ..derived.formulas import Field
from ..estimators.drawing import Drawing
from ..estimators.error_bars import BAND
from ..estimators.estimate import Estimate
from ..estimators.model import Model, declared_of
from ..manifold.problem import Problem
from ..manifold.snapshots import Snapshots
from ..runtime.parallel import total
from .declarations import Declarations

_FIELDS, _PEAKS = 4, 32  # states that are tried

TrueDerived = Callable[[int], Iterator[dict[str, np.ndarray]]]


def exact_values(
    problem: Problem, model: Model, solved: Snapshots, truths: Snapshots, every: np.ndarray, count: int
) -> Iterator[dict[str, np.ndarray]]:
    """The declared fields of the first states, from the problem's own expressions and the true parameters.

    `every` has the number that each of the `truths` has among those `solved`.
    """
    if not declared_of(model).linear:
        return iter([{}] * count)
    return Declarations(problem, model.fields).exact(solved, truths, every[:count])


def derived_coverage(model: Model, estimate: Estimate, truths: Snapshots, exact: TrueDerived) -> dict[str, float]:
    derivations, comm = estimate.internal.pipeline.derivations, spaces.comm_of(model.space)
    fields, extremes = list(map(derivations.field, model.derived)), list(map(derivations.extreme, model.peaks))
    names = {linear: name for name, linear in declared_of(model).linear.items()}
    values, peaks = np.zeros(2), []
    for k, declared in enumerate(exact(min(len(truths), _PEAKS if extremes else _FIELDS if fields else 0))):
        drawing, state = (
            Drawing(estimate.internal, k),
            Basis.of(model.space, spaces.owned_values(model.space, truths[k])[:, None]),
        )

        def true(field: Field, declared: dict[str, np.ndarray] = declared, state: Basis = state) -> np.ndarray:
            base = field.base
            return field(declared[names[base]][:, None] if base in names else base.changes(state).array.copy())[:, 0]

        for field, std in zip(fields, drawing.deviations(fields) if k < _FIELDS else (), strict=False):
            misses = np.abs(spaces.owned_values(field.space, drawing.field(field)) - true(field))
            values += np.array([np.count_nonzero(misses <= BAND * std.x.array[: len(misses)]), len(misses)])
        for extreme, maximum in zip(extremes, drawing.maxima(extremes), strict=True):
            top = total(comm, (extreme.sign * true(extreme.field)[extreme.points]).max(initial=-np.inf), MPI.MAX)
            low, high = maximum.peak().band
            peaks.append(low <= extreme.sign * top <= high)
    found = {"derived values": float(np.divide(*total(comm, values)))} if fields else {}
    return found | ({"peaks": float(np.mean(peaks))} if peaks else {})
