"""From a problem's `derived`, `regions` and peaks to the data that a model keeps of them."""

import inspect
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments, extract_coefficients

from ..algebra import spaces
from ..algebra.complex_spaces import is_complex
from ..derived import regions
from ..derived.expressions import Expression
from ..derived.formulas import Declared, Derivations, plain
from ..estimators.families import Varying
from ..files.meshes.domain import Domain, tags_by_group
from ..manifold import parameters
from ..manifold.background import Background
from ..manifold.problem import Problem, member, optional_member
from ..manifold.snapshots import Snapshots
from ..runtime.errors import FemdaError, FemdaWarning, listing
from ..runtime.parallel import users_code
from ..runtime.units import split_unit
from ..sensors.cells import Cells, require_pointwise
from ..sensors.surface import facets_of
from .materials import Materials, linear_fields
from .shaping import Shaping


class Declarations:
    """The constructor checks all that can be checked before the solves. All calls are collective."""

    def __init__(self, problem: Problem, fields: Mapping[str, str]) -> None:
        self._problem, self._fields, self._comm = problem, fields, spaces.comm_of(problem.space)
        self._state = fem.Function(problem.space)
        usual = parameters.sample(problem.parameters, 1, seed=0)[0]
        numeric = {name: float(value) for name, value in usual.items() if isinstance(value, numbers.Real)}
        self._constants = {name: fem.Constant(problem.space.mesh, np.float64(value)) for name, value in numeric.items()}
        self._declared = Declared(list(fields), regions=dict(self._regions()))
        self._expressions: dict[Expression, str] = {}
        for label, entry in self._entries().items():
            self._add(*split_unit(str(label)), entry)
        for label, entry in (member(problem, "quantities", Mapping) or {}).items():
            if isinstance(entry, str):
                name, unit = split_unit(str(label))
                self._declared.peaks[name] = entry, unit
        self._check_formulas()

    @cached_property
    def _geometry(self) -> Cells:
        return Cells(self._problem.space)

    def _regions(self) -> Iterator[tuple[str, np.ndarray]]:
        domain, space = self._problem.domain, self._problem.space
        plain_cells = space.mesh.basix_cell().name not in ("prism", "pyramid")
        if isinstance(domain, Domain) and domain.mesh is space.mesh and plain_cells:
            cells, facets = np.arange(spaces.owned_cells(space)), facets_of(self._geometry)
            of_cells, of_facets = tags_by_group(domain)
            for group in {**of_cells, **of_facets}:
                whole = regions.WHOLE * np.isin(cells, of_cells.get(group, ())).astype(np.uint8)
                yield str(group), whole | regions.packed(np.isin(facets, of_facets.get(group, ())))
        markers = optional_member(
            self._problem, "regions", lambda v: isinstance(v, Mapping) and all(map(callable, v.values()))
        )
        for name, marker in (markers or {}).items():
            yield str(name), regions.marked(self._geometry, str(name), marker)

    def _call(self, function: Callable[..., Any]) -> Any:
        """With the state, and a Constant for each parameter that it names."""
        arguments = list(inspect.signature(function).parameters.values())
        named = {a.name: a.default is a.empty for a in arguments[1:] if not a.kind.name.startswith("VAR")}
        if unknown := [name for name, needed in named.items() if needed and name not in self._constants]:
            raise FemdaError(
                f"A derived field takes the state, and then parameters that are numbers: {listing(self._constants)}. "
                f"It cannot take {listing(unknown)}."
            )
        every = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
        chosen = {name: constant for name, constant in self._constants.items() if every or name in named}
        return function(self._state, **chosen) if arguments else function()

    def _entries(self) -> Mapping[Any, Any]:
        given, title = self._problem.derived, f"{type(self._problem).__name__}.derived"
        with users_code(self._comm, title):
            given = self._call(given) if inspect.ismethod(given) else given
        pairs = given.values() if isinstance(given, Mapping) else [None]
        entries = [entry[0] if isinstance(entry, tuple) and entry else entry for entry in pairs]
        if all(isinstance(entry, str | ufl.core.expr.Expr) or callable(entry) for entry in entries):
            return given
        if given is not None:  # an older problem may use this name for something else
            message = (
                f"{title} is left out: femda reads it as a dict of UFL expressions, functions that give one, or "
                "formulas."
            )
            warnings.warn(message, FemdaWarning, 1)
        return {}

    def _add(self, name: str, unit: str, entry: Any) -> None:
        taken = [*self._fields, *self._declared.formulas, *(expression.name for expression in self._expressions)]
        if plain(name) in map(plain, taken) or set(name) & set(",<>="):
            raise FemdaError(f"The derived field '{name}' needs a name of its own, without any of , < > =. Rename it.")
        if isinstance(entry, str):
            self._declared.formulas[name] = entry, unit
            return
        require_pointwise(self._problem.space)
        entry, *groups = entry if isinstance(entry, tuple) else (entry,)
        with users_code(self._comm, f"The derived field '{name}'"):
            is_function = not isinstance(entry, ufl.core.expr.Expr | ufl.Form)
            given = self._of_state(name, self._call(entry) if is_function else entry)
        marks = [regions.region(self._geometry, self._declared.regions, str(group)) for group in groups]
        boundary = np.bitwise_or.reduce(marks) % regions.WHOLE if marks else None
        self._expressions[Expression(name, given, self._state, self._geometry, boundary)] = unit

    def _of_state(self, name: str, given: Any) -> Any:
        """A test or trial function stands for the state, and so does the only Function on its space."""
        if not isinstance(given, ufl.core.expr.Expr):
            raise FemdaError(
                f"The derived field '{name}' is {type(given).__name__}. Give a UFL expression, without dx."
            )
        functions = extract_coefficients(given)
        if any(function is self._state for function in functions):
            return given
        own = [f for f in extract_arguments(given) or functions if f.ufl_function_space() == self._problem.space]
        if len(own) != 1:
            raise FemdaError(
                f"The derived field '{name}' has {len(own)} functions that could be the state. "
                "Write it as a function of the state, as in lambda u: -ufl.grad(u)."
            )
        return ufl.replace(given, {own[0]: self._state})

    def _check_formulas(self) -> None:
        """On fields of the right shapes and places, whose weights may still change."""
        shapes = {e.name: e.as_linear(np.zeros((len(e.sites), e.width, 1))) for e in self._expressions}
        derivations = Derivations(self._problem.space, replace(self._declared, linear=shapes), self._fields, "")
        for name in (*self._declared.formulas, *self._declared.peaks):
            try:
                derivations.extreme(name) if name in self._declared.peaks else derivations.field(name)
            except FemdaError as error:
                raise FemdaError(f"{type(self._problem).__name__} declares '{name}'. {error}") from None
        for expression in self._expressions:
            expression.require_linear()

    def exact(self, solved: Snapshots, states: Snapshots, chosen: np.ndarray) -> Iterator[dict[str, np.ndarray]]:
        """This rank's rows of each linear field, for the first states. Their parameters are the `chosen` ones'."""
        materials = Materials(self._problem, self._constants, list(self._expressions), solved)
        for k, _ in enumerate(materials.replay(chosen)):
            for expression in self._expressions if k == 0 else ():
                with materials.motion.at_rest():
                    expression.lower_degree()
            yield {expression.name: expression.of(states[k]) for expression in self._expressions}

    def learnt(
        self, snapshots: Snapshots, background: Background, shaping: Shaping | None
    ) -> tuple[Declared, dict[str, Varying]]:
        """And the weights that hang on the shape."""
        if not self._expressions:
            return self._declared, {}
        materials = Materials(self._problem, self._constants, list(self._expressions), snapshots)
        if is_complex(self._problem.space) and materials.dependent:
            raise FemdaError(
                f"The derived field '{materials.dependent[0].name}' changes with the parameters, which a line's "
                "estimate does not know. Write it with fixed values."
            )
        fields, varying = linear_fields(materials, snapshots, background, shaping)
        linear = {e.name: replace(fields[e], unit=unit) for e, unit in self._expressions.items()}
        return replace(self._declared, linear=linear), {e.name: weights for e, weights in varying.items()}
