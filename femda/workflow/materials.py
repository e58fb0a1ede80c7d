"""Learns how derived fields depend on the parameters, as stress does on Young's modulus."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import scipy.sparse
from dolfinx import fem
from mpi4py import MPI

from ..algebra import spaces
from ..algebra.basis import Basis
from ..algebra.products import Operator, product_of
from ..derived.expressions import Expression
from ..derived.linear import Dependence, Linear
from ..estimators.families import Varying
from ..manifold import parameters
from ..manifold.background import Background
from ..manifold.decomposition import TooFewModesError, pod
from ..manifold.motion import Motion
from ..manifold.problem import Problem, states
from ..manifold.snapshots import Snapshots, Store, snapshots_of
from ..runtime.errors import FemdaError, FemdaWarning, listing
from .shaping import Shaping

_AVERAGED = 8  # solves whose weights make the mean
_MOST_SNAPSHOTS, _MOST_MODES = 512, 48


class Holder(Protocol):
    others: list[Any]  # the Constants and Functions that it holds


H = TypeVar("H", bound=Holder)


class Materials(Generic[H]):
    """Puts the expressions' Constants and Functions back as they were for a snapshot. All calls are collective.

    A solve may set those that the problem made itself. Two solves show which. If each is simply a parameter, femda
    can set it too; otherwise it has to solve again.
    """

    def __init__(
        self,
        problem: Problem,
        constants: Mapping[str, fem.Constant],
        expressions: list[H],
        snapshots: Snapshots,
        what: str = "A derived field",
    ) -> None:
        self._what = what
        self.expressions, self._problem, self._comm = expressions, problem, spaces.comm_of(problem.space)
        self._named, self.motion = list(constants.items()), Motion(problem)
        self._runs = snapshots.internal.runs or _runs_of(problem, snapshots)
        used = {id(other): other for expression in expressions for other in expression.others}
        self._others = list(used.values())
        changing = {
            id(c) for name, c in self._named if name not in snapshots.parameters or np.ptp(snapshots.parameters[name])
        }
        theirs = [other for other in used.values() if not any(other is constant for _, constant in self._named)]
        self._solves_again = False
        if theirs:
            changing |= self._watch(theirs)
        self.dependent = [e for e in expressions if changing & set(map(id, e.others))]
        if self.dependent and not self._runs:
            raise FemdaError(
                f"{what} of {type(problem).__name__} depends on the parameters, but the "
                "snapshots do not know all of theirs. Take them from femda.sample, or pass Snapshots(parameters=...)."
            )

    def _watch(self, theirs: list[Any]) -> set[int]:
        """Those that change."""
        trials: list[Any] = [values for values, _ in self._runs[:2]] or parameters.sample(
            self._problem.parameters, 2, seed=0
        )
        for values, _ in self._runs:  # two draws from a list may be alike
            if any(all(trial[name] == trials[0][name] != value for trial in trials) for name, value in values.items()):
                trials.append(values)
        seen, given = [], []
        for values in trials:
            with self.motion.moved(values):
                for _ in itertools.islice(states(self._problem.space, self._problem.solve, values), 3):
                    seen.append([np.array(_numbers(other)) for other in theirs])
                    given.append(values)
        changing = set()
        for other, history in zip(theirs, zip(*seen, strict=True), strict=True):
            if self._comm.allreduce(any((now != history[0]).any() for now in history), MPI.LOR):
                changing.add(id(other))
                scalar = isinstance(other, fem.Constant) and not other.ufl_shape
                alike = [n for n in given[0] if scalar and [v[n] for v in given] == [float(now) for now in history]]
                self._named += [(name, other) for name in alike[:1]]
                self._solves_again |= not alike
        if self._solves_again:
            message = (
                f"{self._what} holds a Constant or Function that `solve` computes, so the problem is solved once "
                "more. To save that time, write it in the parameters themselves: lambda u, E, nu: ... for a field, and "
                "a Constant for each parameter in a form."
            )
            warnings.warn(message, FemdaWarning, 1)
        return changing

    def replay(self, chosen: np.ndarray) -> Iterator[int]:
        """Each of these snapshots' numbers, while all is as it was then."""
        first = 0
        for values, count in self._runs:
            if len(own := chosen[(first <= chosen) & (chosen < first + count)]):
                for name, constant in self._named:
                    constant.value = values.get(name, constant.value)
                steps = states(self._problem.space, self._problem.solve, values) if self._solves_again else range(count)
                wanted = set(own.tolist())
                with self.motion.moved(values):
                    yield from (k for k, _ in zip(range(first, own[-1] + 1), steps, strict=False) if k in wanted)
            first += count

    def present(self) -> list[np.ndarray]:
        return [np.array(_numbers(other)) for other in self._others]

    def usual(self) -> list[np.ndarray]:
        """The mean of `present` over the first solves."""
        seen = [self.present() for _ in self.replay(self.first_of_runs(_AVERAGED))]
        return [np.mean(values, axis=0) for values in zip(*seen, strict=True)]

    @contextmanager
    def holding(self, values: list[np.ndarray]) -> Iterator[None]:
        """While the Constants and Functions have these values, as `present` lists them."""
        before = self.present()
        for other, value in zip(self._others, values, strict=True):
            _numbers(other)[...] = value
        try:
            yield
        finally:
            for other, value in zip(self._others, before, strict=True):
                _numbers(other)[...] = value

    def first_of_runs(self, most: int) -> np.ndarray:
        return np.cumsum([0, *(count for _, count in self._runs)])[: min(most, len(self._runs))]


def _numbers(other: Any) -> np.ndarray:
    return other.value if isinstance(other, fem.Constant) else other.x.array


def _runs_of(problem: Problem, snapshots: Snapshots) -> list[tuple[Mapping[str, Any], int]]:
    if set(problem.parameters) - set(snapshots.parameters):
        return []
    rows = [{name: float(snapshots.parameters[name][k]) for name in problem.parameters} for k in range(len(snapshots))]
    return [(values, len(list(alike))) for values, alike in itertools.groupby(rows)]


def linear_fields(
    materials: Materials[Expression], snapshots: Snapshots, background: Background, shaping: Shaping | None
) -> tuple[dict[Expression, Linear], dict[Expression, Varying]]:
    """Each with its mean weights, and with what the parameters add to that in the snapshots; and the weights that
    hang on the shape. Those are found for each shape anew, so they take the mean Constants and Functions."""
    dependent, tables, seen = materials.dependent, dict[Expression, Any](), []
    averaged = materials.first_of_runs(_AVERAGED if dependent or shaping else 1)
    for _ in materials.replay(averaged) if len(averaged) else [0]:
        seen.append(materials.present())
        for expression in materials.expressions:
            if expression not in tables:
                expression.require_linear()
                with materials.motion.at_rest():
                    expression.lower_degree()
            tables[expression] = tables.get(expression, 0) + expression.table() / max(len(averaged), 1)
    fields = {expression: expression.as_linear(table) for expression, table in tables.items()}
    usual, varying = [np.mean(values, axis=0) for values in zip(*seen, strict=True)], {}
    for expression, field in fields.items() if shaping else ():
        assert shaping is not None
        with materials.holding(usual):
            weights = partial(_weights, expression, field.terms)
            if shaping.varies(weights):
                varying[expression] = shaping.varying(f"The derived field '{expression.name}'", weights)
            field.weights = shaping.first(weights)
    if empty := [expression.name for expression, field in fields.items() if not field.terms[:, 1].any()]:
        raise FemdaError(f"The derived field {listing(empty)} is the same for every state. Check its expression.")
    if not dependent:
        return fields, varying

    chosen = spread_over(snapshots)
    rests = {e: Store(fields[e].space, (), _budget(snapshots, fields[e])) for e in dependent}
    for k in materials.replay(chosen):
        state = snapshots[k]
        kept = Basis.of(background.space, background.internal.state(background.coefficients[k])[:, None])
        for expression, rest in rests.items():
            if shaping:
                with materials.holding(usual):
                    plain = expression.of(kept[0])
            else:
                changes = fields[expression].changes(kept)
                plain = changes.array[:, 0] + fields[expression].offset
            rest.append(expression.of(state) - plain)
    for expression, rest in rests.items():
        with suppress(TooFewModesError):
            found = pod(snapshots_of(rest.finished()), _plain_product(rest.space), _MOST_MODES, tolerance=1e-4)
            fields[expression].dependence = Dependence(chosen, found.coefficients, found.internal.modes)
    return fields, varying


def spread_over(snapshots: Snapshots) -> np.ndarray:
    return np.unique(np.linspace(0, len(snapshots) - 1, _MOST_SNAPSHOTS).round().astype(int))


def _weights(expression: Expression, terms: np.ndarray) -> np.ndarray:
    return expression.table()[:, terms[:, 0], terms[:, 1]]


def _budget(snapshots: Snapshots, field: Linear) -> float | None:
    memory = snapshots.internal.memory
    return memory and max(memory, 48.0 * spaces.sizes(field.space)[1])


def _plain_product(space: fem.FunctionSpace) -> Any:
    """Each value counts alike, so that the finely meshed places, where the peaks are, count most."""
    owned, size = spaces.sizes(space)
    rows = scipy.sparse.csr_matrix(
        (np.ones(owned), spaces.global_dofs(space)[:owned], np.arange(owned + 1)), (owned, size)
    )
    return product_of(Operator(space, rows, np.zeros(owned, dtype=bool)))
