"""A trained model: all that estimation needs, and no code."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..algebra.complex_spaces import is_complex
from ..algebra.products import InnerProduct
from ..derived.formulas import Declared, suffixes
from ..inference.forecast.dynamics import Transients
from ..inference.noise.bias import NoiseModel, restricted, width_of
from ..inference.noise.unknown import on_top, split
from ..manifold.background import Background
from ..manifold.snapshots import Snapshots
from ..runtime.display import as_html, as_text
from ..runtime.errors import FemdaError, listing
from ..sensors import Sensors
from ..sensors.collection import HEAT_FLUX, MICROSTRAIN, NONLINEAR, STRAIN, same_sensors
from ..sensors.observation import ObservationSpace
from .families import Family, Shape
from .pbdw import BPBDW, PBDW, SPBDW
from .pipeline import Options, Pipeline, derivations_of
from .series import dynamics_of


@dataclass(eq=False, repr=False)
class Model:
    """All that estimation needs, and no code. `femda.train` makes one, and `femda.save` stores it.

    Args:
        background: The modes.
        product: The ambient product, on the same space.
        sensors: The default sensors, if there are any.
        sigma: Their noise's standard deviation: (1,) or (m,).
        noise: Their bias, from `femda.noise`. It makes bPBDW the default method.
        slow: Atoms, which make sPBDW the default method.
        quantities: Named sensors whose values are reported with every estimate.
        quantity_units: One for each of those.
        boundaries: Places for sensors, (count, gdim), by the name of a group of facets.
        bounded: Keep the coefficients within the snapshots' range.
        name: For the report's title.
        fields: The name and unit of each part of the space.
        length_unit: Of the mesh's coordinates.
        parameter_units: By the parameters' names.
        training: Settings and versions, for the record.

    Examples:
        >>> print(femda.Model(model.background, product, sensors, fields={"temperature": "K"}))
        Model 'model'
          fields      temperature [K]
          unknowns    289
          modes       6, from 24 snapshots
          parameters  x, power
          sensors     25
          methods     pbdw
    """

    background: Background
    product: InnerProduct
    sensors: Sensors | None = None
    sigma: np.ndarray | None = field(default=None, kw_only=True)
    noise: NoiseModel | None = field(default=None, kw_only=True)
    slow: Snapshots | None = field(default=None, kw_only=True)
    quantities: Sensors | None = field(default=None, kw_only=True)
    quantity_units: list[str] = field(default_factory=list, kw_only=True)
    boundaries: dict[str, np.ndarray] = field(default_factory=dict, kw_only=True)
    bounded: bool = field(default=False, kw_only=True)
    name: str = field(default="model", kw_only=True)
    fields: dict[str, str] = field(default_factory=dict, kw_only=True)
    length_unit: str = field(default="", kw_only=True)
    parameter_units: dict[str, str] = field(default_factory=dict, kw_only=True)
    training: dict[str, Any] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        spaces.require_same_space(self.space, self.product.space, "The background and the product")
        for name in ("sensors", "slow", "quantities"):
            if (part := getattr(self, name)) is not None:
                spaces.require_same_space(self.space, part.space, f"The background and the model's `{name}`")
        self.quantity_units = list(self.quantity_units or [""] * len(self.quantities or ()))
        self.fields = spaces.named_parts(self.space, self.fields)

    @property
    def space(self) -> fem.FunctionSpace:
        """The function space. A loaded model has its own mesh."""
        return self.background.space

    @property
    def derived(self) -> list[str]:
        """The names of the derived fields that the problem has declared."""
        return declared_of(self).fields

    @property
    def peaks(self) -> list[str]:
        """The names of the peaks that the problem has declared."""
        return list(declared_of(self).peaks)

    @property
    def time_step(self) -> float | None:
        """The seconds between the snapshots, if the model has dynamics. Then its estimators take `times`."""
        transients = self.background.internal.get(Transients)
        return None if transients is None else transients.time_step

    @property
    def methods(self) -> list[str]:
        """The methods that apply, the fullest last."""
        methods = ["pbdw"]
        if self.noise:
            methods.append("bpbdw")
        if self.slow:
            methods.append("spbdw")
        return methods

    def estimator(self, sensors: Sensors | None = None, method: str | None = None, **options: Any) -> PBDW:
        """An estimator with the model's noise, bounds and atoms. Collective.

        Args:
            sensors: By default the model's own.
            method: One of `methods`; by default the fullest.
            **options: Those of `PBDW`, `BPBDW` or `SPBDW`. They override the model's, but an `Unknown` bias is learnt
                on top of the model's known one.
        """
        if (sensors := sensors or self.sensors) is None:
            raise FemdaError("The model has no sensors of its own. Pass some.")
        chosen = overridden(options_of(self, sensors), options)
        return estimator_of(self, ObservationSpace(sensors, self.product), method, chosen)

    @property
    def shapes(self) -> dict[str, tuple[float, float]]:
        """The parameters that move the mesh, with their trained ranges. Most models have none."""
        family = self.background.internal.get(Family)
        return {} if family is None else family.ranges

    def shaped(self, **shape: float) -> "Model":
        """The model of one of its `shapes`, on a mesh of that shape. Collective.

        Its sensors are those of this model that lie in it, under the same names.

        Args:
            **shape: The value of each parameter that moves the mesh.
        """
        if (family := self.background.internal.get(Family)) is None:
            raise FemdaError("The model has only one shape. A problem declares others by `moved_nodes`.")
        own, sensors, sigma, noise = Shape(family, self.space, shape), self.sensors, self.sigma, self.noise
        if sensors:
            sensors, outside = own.sensors(sensors)
            kept = np.flatnonzero(~outside)
            sigma = sigma if sigma is None or np.size(sigma) == 1 else np.asarray(sigma)[kept]
            sensors, noise = sensors[kept] if len(kept) else None, noise and restricted(noise, kept)
        return replace(
            self,
            background=own.background(self.background),
            product=own.product(self.product),
            sensors=sensors,
            sigma=sigma,
            noise=noise,
            slow=self.slow and own.snapshots(self.slow),
            quantities=self.quantities and own.all_inside(self.quantities),
            boundaries={name: own.places(places) for name, places in self.boundaries.items()},
            training=self.training | {"shape": own.values},
        )

    def _facts(self) -> tuple[str, dict[str, object]]:
        responses = self.background.internal.responses
        facts = {
            "fields": listing(f"{name} [{unit}]" if unit else name for name, unit in self.fields.items()),
            "unknowns": f"{spaces.sizes(self.space)[1]:,}",
            "modes": f"{len(self.background)}, from {len(self.background.coefficients)} snapshots",
            "parameters": listing(self.background.parameters),
            "shape": listing(self.shapes),
            "sensors": len(self.sensors or ()),
            "quantities": listing([*(self.quantities.names if self.quantities else ()), *self.peaks]),
            "derived": listing(self.derived),
            "loads": responses and listing(dict.fromkeys(load.name for load in responses.loads)),
            "noise model": self.noise and type(self.noise).__name__,
            "time step": self.time_step and f"{self.time_step:g} s",
            "atoms": len(self.slow or ()),
            "methods": listing(self.methods),
        }
        return f"Model {self.name!r}", {name: value for name, value in facts.items() if value}

    def __repr__(self) -> str:
        return as_text(*self._facts())

    def _repr_html_(self) -> str:
        return as_html(*self._facts())


def in_shape(model: Model, given: Any) -> tuple[Model, Any]:
    """The model of the shape that is given, if its shape varies; and the other parameters that are. Collective."""
    if (family := model.background.internal.get(Family)) is None:
        return model, given
    shape, others = family.apart(given)
    return model.shaped(**shape), others


def described_dynamics(model: Model) -> dict[str, Any]:
    if (transients := model.background.internal.get(Transients)) is None:
        return {}
    order = dynamics_of(model.background, transients, bool(transients.inputs)).order
    return {
        "time_step": transients.time_step,
        "runs": len(transients.lengths),
        "order": order,
        "inputs": list(transients.inputs),
    }


def declared_of(model: Model) -> Declared:
    return model.background.internal.get(Declared) or Declared()


def options_of(model: Model, sensors: Sensors) -> Options:
    """What the model says of an estimator for these sensors."""
    return Options(
        bounds=model.bounded, sigma=model.sigma if same_sensors(sensors, model.sensors) else None, noise=model.noise
    )


def overridden(options: Options, given: Mapping[str, Any]) -> Options:
    """An unknown bias is learnt on top of the one that is known."""
    chosen = replace(options, **given)
    return replace(chosen, noise=on_top(chosen.noise, options.noise))


def estimator_of(model: Model, observation: ObservationSpace, method: str | None, options: Options) -> PBDW:
    """Collective."""
    introduce(model, (estimator := _by_method(model, observation, method, options)).internal)
    return estimator


def introduce(model: Model, pipeline: Pipeline) -> None:
    """Lets its estimates know the model's names and units."""
    pipeline.derivations = derivations_of(model.background, model.fields, model.length_unit)
    pipeline.quantities, pipeline.quantity_units = model.quantities, model.quantity_units


def _by_method(model: Model, observation: ObservationSpace, method: str | None, options: Options) -> PBDW:
    noise, given = options.noise, (model.background, observation)
    shared = {name: getattr(options, name) for name in ("regularization", "bounds", "sigma", "robust", "groups")}
    method = method or ("spbdw" if model.slow else "bpbdw" if noise else "pbdw")
    if method not in ("bpbdw", *model.methods):
        raise FemdaError(f"The method {method!r} does not apply. This model offers {listing(model.methods)}.")
    if method == "pbdw":
        return PBDW(*given, **shared)
    known = split(noise)[0]
    if known and known is model.noise and width_of(known) > 1 and not same_sensors(observation.sensors, model.sensors):
        raise FemdaError(
            "The model's noise model belongs to its own sensors, and these are others. "
            "Give a noise model for them, or choose the method pbdw."
        )
    if method == "spbdw" and model.slow:
        return SPBDW(*given, model.slow, options.search, options.jumps, noise, options.corrections, **shared)
    if noise is None:
        raise FemdaError("bPBDW needs a noise model, and this model has none. Give one, as in --noise alpha=0.1.")
    return BPBDW(*given, noise, options.corrections, **shared)


def with_units(model: Model, given: Mapping[str, str]) -> Model:
    """`given` fills the gaps among the units of "length" and of the fields."""
    units = {"length": model.length_unit, **model.fields}
    for name, unit in given.items():
        if name not in units or units[name] not in ("", unit):
            raise FemdaError(f"--model-unit cannot set '{name}'. It fills the gaps among the model's units: {units}.")
        units[name] = unit
    return replace(model, length_unit=units["length"], fields={name: units[name] for name in model.fields})


def units_of(model: Model, sensors: Sensors) -> list[str]:
    """The unit of each sensor that reads one part at a place. A form's unit is unknown. Collective."""
    reads = sensors.internal.weights_on(spaces.part_masks(model.space)) > 0
    known = (reads.sum(axis=1) == 1) & ~np.isnan(sensors.positions[:, 0])
    units = list(model.fields.values())
    each = zip(sensors.internal.kinds, reads.argmax(axis=1), known, strict=True)
    return [
        reading_unit(kind, units[part], model.length_unit) if sure or kind.startswith(NONLINEAR) else ""
        for kind, part, sure in each
    ]


def reading_unit(kind: str, field: str, length: str) -> str:
    """Of a sensor of this kind. Without units, a displacement is taken to be in the mesh's."""
    ratio = f"{field}/{length}" if field and length and field != length else ""
    flux = f"W/{length}^2" if length else ""
    units = {STRAIN: ratio or "m/m", MICROSTRAIN: f"ppm*{ratio}" if ratio else "µm/m", HEAT_FLUX: flux}
    return kind.partition("[")[2].rpartition("]")[0] if kind.startswith(NONLINEAR) else units.get(kind, field)


def _component_counts(model: Model) -> dict[str, int]:
    parts = spaces.parts(model.space.real if is_complex(model.space) else model.space)
    return {name: len(list(spaces.components(part))) for name, part in zip(model.fields, parts, strict=True)}


def component_names(model: Model) -> list[str]:
    names = []
    for name, count in _component_counts(model).items():
        names += [name] if count == 1 else [f"{name}_{axis}" for axis in suffixes((count,))]
    return names


def components_of(model: Model, sensors: Sensors) -> list[str]:
    """What each sensor reads: a component, a part along some direction, or a form. Collective."""
    weights = sensors.internal.weights_on(spaces.component_masks(model.space))[:, :: 1 + is_complex(model.space)]
    reads, names = weights > 1e-9 * weights.max(axis=1, keepdims=True), component_names(model)
    slanted = [f"{name}, slanted" for name, count in _component_counts(model).items() for _ in range(count)]
    main = weights.argmax(axis=1)
    labels = np.where(reads.sum(axis=1) == 1, np.array(names)[main], np.array(slanted)[main])
    labels = np.where(np.isnan(sensors.positions[:, 0]), "forms", labels)
    return [kind or str(label) for kind, label in zip(sensors.internal.kinds, labels, strict=True)]
