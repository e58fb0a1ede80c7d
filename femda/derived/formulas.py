"""What a model can derive, by name or by formula: "stress_xx", "max(von_mises(stress), hole)"."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..algebra.complex_spaces import is_complex
from ..runtime import units
from ..runtime.errors import FemdaError, FemdaWarning, listing
from ..runtime.parallel import total
from ..sensors.cells import Cells, require_pointwise
from . import pointwise
from .linear import Linear, Rests
from .operators import OPERATORS, of_part
from .regions import Regions, region

_SYNONYMS = {"grad": "gradient", "curl": "vorticity", "div": "divergence", "abs": "magnitude", "mises": "von_mises"}
_CALL = re.compile(r"([\w -]+)\((.*)\)", re.DOTALL)
_PARTS = {"real": 0, "imaginary": 1, "imag": 1}
_DEEPEST = 20


@dataclass(frozen=True, eq=False)
class Declared:
    """What a problem has declared, as a model keeps it. Formulas and peaks are pairs of a formula and a unit."""

    parts: list[str] = field(default_factory=list)  # the state's, by which formulas name them
    linear: dict[str, Linear] = field(default_factory=dict)
    formulas: dict[str, tuple[str, str]] = field(default_factory=dict)
    peaks: dict[str, tuple[str, str]] = field(default_factory=dict)
    regions: Regions = field(default_factory=dict)
    quantities: Rests | None = None  # of those that change with the parameters

    @property
    def fields(self) -> list[str]:
        return [*self.linear, *self.formulas]


@dataclass(frozen=True, eq=False)
class Field:
    """A linear field, and what is done to it at each point."""

    base: Linear
    shape: tuple[int, ...]
    unit: str
    steps: tuple[pointwise.Step, ...] = ()
    is_linear: bool = True
    is_complex: bool = False  # then its last axis holds the real and the imaginary part

    @property
    def space(self) -> fem.FunctionSpace:
        return self.base.sites.space(self.shape)

    def __call__(self, base: np.ndarray) -> np.ndarray:
        """From this rank's rows of the base to those of the field. Columns are states."""
        values = np.moveaxis(base.T.reshape(base.shape[1], len(self.base.sites), *self.base.shape), 0, -1)
        for step in self.steps:
            values = step(values)
        return np.moveaxis(values, -1, 0).reshape(base.shape[1], len(values) * int(np.prod(self.shape, dtype=int))).T


@dataclass(frozen=True, eq=False)
class Extreme:
    """The largest of sign · field, over some of its points."""

    field: Field
    sign: float
    points: np.ndarray
    unit: str
    of: str  # the field's name or formula


def plain(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def is_peak(formula: str) -> bool:
    return bool(re.match(r"\s*(max|min)\s*\(", formula, re.IGNORECASE))


def suffixes(shape: tuple[int, ...]) -> list[str]:
    """Of each component, in the order of the flattened value."""
    axes = "xyz" if max(shape, default=0) <= 3 else None
    return ["".join(axes[i] if axes else str(i) for i in index) for index in np.ndindex(*shape)]


class Derivations:
    """Reads formulas. All calls are collective."""

    def __init__(
        self, space: fem.FunctionSpace, declared: Declared, fields: Mapping[str, str], length_unit: str
    ) -> None:
        self.declared, self._space, self.length_unit = declared, space, length_unit
        self.fields, self._units = fields, list(fields.values())
        self._parts = {name: part for names in (declared.parts, fields) for part, name in enumerate(names)}
        self._made: dict[tuple[int, str], Linear] = {}

    @cached_property
    def geometry(self) -> Cells:
        require_pointwise(self._space)
        return Cells(self._space)

    def field(self, text: str, depth: int = 0) -> Field:
        if not isinstance(text, str):
            raise FemdaError(f"A derived field is asked for by its name or formula, not by {type(text).__name__}.")
        if depth > _DEEPEST:
            raise FemdaError(f"The formula '{text[:80]}' refers to itself, or is nested too deeply.")
        declared, text = self.declared, text.strip()
        if name := _among(text, declared.linear):
            return Field(linear := declared.linear[name], linear.shape, linear.unit)
        if name := _among(text, declared.formulas):
            formula, unit = declared.formulas[name]
            return _in_unit(self.field(formula, depth + 1), unit, name)
        if name := _among(text, self._parts):
            return self._of_part(self._parts[name], "")
        if is_peak(text) or _among(text, declared.peaks):
            raise FemdaError(f"'{text}' is one number, not a field: ask for it with peak(), or with --peak.")
        if call := _CALL.fullmatch(text):
            return self._called(_SYNONYMS.get(plain(call[1]), plain(call[1])), call[2].strip(), depth)
        if (operator := _SYNONYMS.get(plain(text), plain(text))) in OPERATORS and len(self._units) == 1:
            return self._of_part(0, operator)
        if component := re.fullmatch(r"(.+)[_ ]([xyz]{1,3}|\d+)", text):
            return _component(self.field(component[1], depth + 1), component[1], component[2])
        offered = [*declared.fields, *(f"gradient({name})" for name in self._parts)]
        raise FemdaError(
            f"The model has no field '{text}'. It offers {listing(offered, 20)}, and formulas of them with "
            f"{listing([*pointwise.FUNCTIONS, *OPERATORS], 12)}. A problem declares others in `derived`."
        )

    def _called(self, function: str, inner: str, depth: int) -> Field:
        if function in OPERATORS:
            if not (name := _among(inner, self._parts)):
                raise FemdaError(f"{function}() takes a part of the state: {listing(self._parts)}; not '{inner}'.")
            return self._of_part(self._parts[name], function)
        if is_complex(self._space) and (found := self.field(inner, depth + 1)).is_complex:
            return _of_complex(function, found, inner)
        if function not in pointwise.FUNCTIONS:
            raise FemdaError(
                f"There is no function {function}(). Formulas know {listing([*pointwise.FUNCTIONS, *OPERATORS], 12)}. "
                "Compute any other from estimate.samples."
            )
        if function in pointwise.PLANES:
            return self._in_space(function, inner, depth)
        found = self.field(inner, depth + 1)
        step, shape = pointwise.step(function, found.shape)
        if function == "von_mises" and found.shape == (2, 2):
            message = (
                f"von_mises({inner}) takes this 2 × 2 tensor as a plane stress. Write von_mises(plane_stress({inner})) "
                f"to say so, or von_mises(plane_strain({inner}, 0.3)) with Poisson's ratio; or declare it as 3 × 3."
            )
            warnings.warn(message, FemdaWarning, 1)
        return replace(found, shape=shape, steps=(*found.steps, step), is_linear=False)

    def _in_space(self, function: str, arguments: str, depth: int) -> Field:
        inner, ratio = _apart(arguments)
        found, is_strain = self.field(inner, depth + 1), function == "plane_strain"
        is_ratio = re.fullmatch(r"-?0?\.\d+|0", ratio) and float(ratio) <= 0.5
        if found.shape != (2, 2) or not (is_ratio if is_strain else not ratio):
            raise FemdaError(
                "plane_stress(STRESS) and plane_strain(STRESS, NU) take a 2 × 2 stress, and Poisson's ratio as a "
                f"number; not '{arguments}'. If the ratio is a parameter, declare the stress as 3 × 3."
            )
        return replace(
            found, shape=(3, 3), steps=(*found.steps, partial(pointwise.in_space, poisson=float(ratio or 0)))
        )

    def _of_part(self, part: int, operator: str) -> Field:
        if (part, operator) not in self._made:
            self._made[part, operator] = of_part(self.geometry, part, operator)
        linear, unit = self._made[part, operator], self._units[part]
        if operator:
            unit = f"{unit}/{self.length_unit}" if unit and self.length_unit else ""
        return Field(linear, linear.shape, unit, is_complex=is_complex(self._space))

    def extreme(self, text: str) -> Extreme:
        name = _among(text, self.declared.peaks) if isinstance(text, str) else None
        formula, unit = self.declared.peaks[name] if name else (str(text), "")
        if not is_peak(formula) or not (call := _CALL.fullmatch(formula.strip())):
            raise FemdaError(
                f"'{formula}' is no peak. Write max(FIELD), min(FIELD) or max(FIELD, REGION)"
                + (f", or name one of the model's: {listing(self.declared.peaks)}." if self.declared.peaks else ".")
            )
        inner, where = _apart(call[2])
        found = _in_unit(self.field(inner), unit, name or formula)
        if int(np.prod(found.shape, dtype=int)) > 1:
            example = (
                f"von_mises({inner.strip()})"
                if len(found.shape) == 2 and not found.is_complex
                else f"magnitude({inner.strip()})"
            )
            raise FemdaError(f"'{inner.strip()}' has several components. Take the peak of one, or of {example}.")
        sites = found.base.sites
        points = np.ones(len(sites), dtype=bool)
        if where := where.strip(" '\""):
            points = sites.within(region(sites.geometry, self.declared.regions, where))
        if not total(spaces.comm_of(self._space), points.sum()):
            raise FemdaError(f"The field '{inner.strip()}' has no values in the region '{where}'. Choose another.")
        return Extreme(
            found, 1.0 if plain(call[1]) == "max" else -1.0, np.flatnonzero(points), found.unit, inner.strip()
        )


def _apart(arguments: str) -> tuple[str, str]:
    """At the last comma outside all brackets."""
    first, comma, last = arguments.rpartition(",")
    return (first, last.strip()) if comma and first.count("(") == first.count(")") else (arguments, "")


def _in_unit(field: Field, unit: str, name: str) -> Field:
    """A unit that is not understood, on either side, only labels the field."""
    if unit and field.unit and unit != field.unit and units.is_unit(unit) and units.is_unit(field.unit):
        source, target = ("m/m" if own in ("-", "1") else own for own in (field.unit, unit))
        if not units.is_convertible(source, target):
            message = f"'{name}' is in {field.unit}, which cannot be converted to {unit}, so it stays in {field.unit}."
            warnings.warn(message, FemdaWarning, 1)
            return field
        zero, one = units.convert(np.array([0.0, 1.0]), source, target, False)
        field = replace(field, steps=(*field.steps, lambda values: (one - zero) * values + zero))
    return replace(field, unit=unit or field.unit)


def _among(text: str, names: Mapping[str, object]) -> str | None:
    """An exact name wins. Otherwise letter case, spaces and underscores do not count, if that leaves one name."""
    alike = [text] if text in names else [name for name in names if plain(name) == plain(text)]
    return alike[0] if len(alike) == 1 else None


def _of_complex(function: str, field: Field, name: str) -> Field:
    if function == "magnitude":
        return replace(field, shape=(), steps=(*field.steps, pointwise.magnitude), is_linear=False, is_complex=False)
    if function not in _PARTS:
        raise FemdaError(
            f"'{name}' is complex, so {function}() cannot take it. Take its magnitude(), real() or imaginary()."
        )
    step = partial(np.take, indices=_PARTS[function], axis=-2)
    return replace(field, shape=field.shape[:-1], steps=(*field.steps, step), is_complex=False)


def _component(whole: Field, name: str, suffix: str) -> Field:
    shape, pair = (whole.shape[:-1], (2,)) if whole.is_complex else (whole.shape, ())
    if suffix not in (known := suffixes(shape)):
        raise FemdaError(f"'{name}' has no component '{suffix}'. It has: {listing(filter(None, known), 12) or 'none'}.")
    index: Any = (slice(None), *np.unravel_index(known.index(suffix), shape))
    return replace(whole, shape=pair, steps=(*whole.steps, lambda values: values[index]))
