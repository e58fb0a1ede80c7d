"""The names and units by which tables speak of a model."""

import re
from dataclasses import dataclass, field

import numpy as np

from ..algebra import spaces
from ..algebra.complex_spaces import is_complex
from ..derived.formulas import suffixes
from ..estimators.model import Model, reading_unit
from ..runtime.errors import FemdaError, listing
from ..runtime.parallel import total
from ..sensors.collection import HEAT_FLUX, STRAIN

AXES, VECTOR = ("x", "y", "z"), ("u", "v", "w")
_USUAL = (("u",), ("velocity", "vel", "displacement", "displ", "disp"))  # what u, v and w stand for, by rank
_GAUGED = {
    HEAT_FLUX: (r"(°|deg(rees?)?[ _]?)?([CFK]|celsius|fahrenheit|kelvin)|℃", r"T|.*temp.*|theta|θ"),
    STRAIN: (r"[nuµμmck]?m|.*met(er|re)s?|in|inch|ft", r"d|.*disp.*|.*defl.*"),
}


@dataclass(frozen=True)
class Component:
    """One component of a model's state."""

    index: int  # in the flattened value
    unit: str


@dataclass(frozen=True)
class Vocabulary:
    """What a model's tables can speak of. Plain data, so that one rank can read a table alone."""

    gdim: int
    length_unit: str
    components: dict[str, Component]  # by the names that tables use for them
    vector: list[Component]  # the components that a direction mixes
    size: int
    parts: tuple[tuple[int, str], ...] = ()  # each field's count of components, and its unit
    rivals: tuple[str, ...] = ()  # fields that u, v and w could equally mean
    fields: tuple[str, ...] = ()
    extent: float = 1.0
    thin: dict[int, tuple[float, float]] = field(default_factory=dict)  # axes of one cell or none: middle, thickness

    @classmethod
    def of(cls, model: Model) -> "Vocabulary":
        """Collective."""
        components: dict[str, Component] = {}
        vectors: dict[str, list[Component]] = {}
        scalars: list[Component] = []
        space = model.space.real if is_complex(model.space) else model.space
        for (name, unit), indices in zip(model.fields.items(), spaces.component_ranges(space), strict=True):
            own = [Component(index, unit) for index in indices]
            if len(own) == 1:
                components[name], scalars = own[0], scalars + own
            else:
                components |= {f"{name}_{axis}": c for axis, c in zip(suffixes((len(own),)), own, strict=True)}
                vectors[name] = own
        is_warm = any(_reads(HEAT_FLUX, name, unit) for name, unit in model.fields.items() if name not in vectors)
        if vectors and len(scalars) == 1 and not is_warm:
            components.setdefault("p", scalars[0])
        meant = (
            {name: own for name, own in vectors.items() if len(own) <= 3}
            or vectors
            or {n: [c] for n, c in components.items()}
        )
        names = next(
            filter(None, ([name for name in meant if name.casefold() in usual] for usual in _USUAL)), list(meant)
        )
        vector = meant[names[0]]
        components = dict(zip(VECTOR, vector, strict=False)) | components
        if len(vector) > 1:
            components = components | {
                f"u{axis}": c for axis, c in zip(AXES, vector, strict=False) if f"u{axis}" not in components
            }
        size = spaces.value_size(space)
        return cls(
            model.space.mesh.geometry.dim,
            model.length_unit,
            components,
            vector,
            size,
            tuple(zip(map(len, spaces.component_ranges(space)), model.fields.values(), strict=True)),
            tuple(names) if len(names) > 1 and not names[0].startswith("part") else (),
            tuple(model.fields),
            spaces.extent(model.space),
            _thin_axes(model),
        )

    def is_in_doubt(self, word: str) -> bool:
        return bool(self.rivals) and word in (*VECTOR, "ux", "uy", "uz") and word not in self.fields

    def require_vector(self, what: str, path: object) -> None:
        if self.rivals:
            example = self.rivals[-1] + "_x" * (len(self.vector) > 1)
            raise FemdaError(
                f"{path}: {what} could mean any of the fields {listing(self.rivals)}. Name the field, as in a column "
                f"'{example}', or with --column '{example}=u'."
            )

    def part_for(self, kind: str, stated: str, path: object) -> int:
        """The field that a gauge reads: the one that is stated, or else the only displacement or temperature."""
        fitting = [k for k, (width, _) in enumerate(self.parts) if width == (1 if kind == HEAT_FLUX else self.gdim)]
        meant = [k for k in fitting if self.fields[k].casefold() == stated.casefold()]
        if not stated:
            meant = [k for k in fitting if _reads(kind, self.fields[k], self.parts[k][1])]
            meant = meant or [k for k in fitting if len(self.parts) == 1 or not self.parts[k][1]]
        if len(meant) != 1:
            wanted = "scalar" if kind == HEAT_FLUX else "vector with a component for each axis"
            raise FemdaError(
                f"{path} does not tell which field's {kind} is read. Name a {wanted} in a column 'field'; the model "
                f"has: {listing(self.fields[k] for k in fitting) or 'none'}."
            )
        return meant[0]

    def unit_of(self, kind: str) -> str:
        return reading_unit(kind, self.vector[0].unit, self.length_unit)


def _reads(kind: str, name: str, unit: str) -> bool:
    """Whether a field is a gauge's own, by its unit; or without one, by its name."""
    by_unit, by_name = _GAUGED[kind]
    return bool(re.fullmatch(by_unit, unit, re.IGNORECASE) if unit else re.fullmatch(by_name, name, re.IGNORECASE))


def _thin_axes(model: Model) -> dict[int, tuple[float, float]]:
    """Collective."""
    (low, high), nodes = spaces.bounding_box(model.space), model.space.mesh.geometry.x
    near = 1e-6 * (high - low).max()
    between = total(
        spaces.comm_of(model.space),
        ((nodes[:, : len(low)] > low + near) & (nodes[:, : len(low)] < high - near)).sum(axis=0),
    )
    thin = np.flatnonzero((between == 0) & (high - low < (high - low).max()) & (len(low) == 3))
    return {int(axis): (float(low[axis] + high[axis]) / 2, float(max(high[axis] - low[axis], near))) for axis in thin}
