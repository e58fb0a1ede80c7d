"""The names and units by which tables speak of a model."""

from dataclasses import dataclass, field

import numpy as np

from ..algebra import spaces
from ..derived.formulas import suffixes
from ..estimators.model import Model, reading_unit
from ..runtime.errors import FemdaError, listing
from ..runtime.parallel import total

AXES, VECTOR = ("x", "y", "z"), ("u", "v", "w")
_USUAL = (("u",), ("velocity", "vel", "displacement", "displ", "disp"))  # what u, v and w stand for, by rank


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
    temperature_unit: str = ""  # of the first scalar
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
        for (name, unit), indices in zip(model.fields.items(), spaces.component_ranges(model.space), strict=True):
            own = [Component(index, unit) for index in indices]
            if len(own) == 1:
                components[name], scalars = own[0], scalars + own
            else:
                components |= {f"{name}_{axis}": c for axis, c in zip(suffixes((len(own),)), own, strict=True)}
                vectors[name] = own
        if vectors and len(scalars) == 1:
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
        size = spaces.value_size(model.space)
        return cls(
            model.space.mesh.geometry.dim,
            model.length_unit,
            components,
            vector,
            size,
            scalars[0].unit if scalars else "",
            tuple(names) if len(names) > 1 and not names[0].startswith("part") else (),
            tuple(model.fields),
            spaces.extent(model.space),
            _thin_axes(model),
        )

    def require_vector(self, what: str, path: object) -> None:
        if self.rivals:
            example = self.rivals[-1] + "_x" * (len(self.vector) > 1)
            raise FemdaError(
                f"{path}: {what} could mean any of the fields {listing(self.rivals)}. Name the field, as in a column "
                f"'{example}', or with --column '{example}=u'."
            )

    def unit_of(self, kind: str) -> str:
        return reading_unit(kind, self.vector[0].unit, self.length_unit)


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
