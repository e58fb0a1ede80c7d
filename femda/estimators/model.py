"""A trained model: all that estimation needs, and no code."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..algebra.products import InnerProduct
from ..inference.bias import NoiseModel
from ..manifold.background import Background
from ..manifold.snapshots import Snapshots
from ..runtime.errors import FemdaError, listing
from ..runtime.parallel import total
from ..sensors import Sensors
from ..sensors.observation import ObservationSpace
from .bpbdw import BPBDW
from .pbdw import PBDW
from .spbdw import SPBDW


@dataclass(eq=False)
class Model:
    """What `femda.train` returns, `femda.save` writes and `femda.load` reads."""

    background: Background
    product: InnerProduct  # the ambient one
    sensors: Sensors | None = None
    sigma: np.ndarray | None = field(default=None, kw_only=True)  # one for all sensors, or one each
    noise: NoiseModel | None = field(default=None, kw_only=True)
    slow: Snapshots | None = field(default=None, kw_only=True)
    quantities: Sensors | None = field(default=None, kw_only=True)  # of interest, each with a name
    quantity_units: list[str] = field(default_factory=list, kw_only=True)
    boundaries: dict[str, np.ndarray] = field(default_factory=dict, kw_only=True)  # places for sensors, by name
    bounded: bool = field(default=False, kw_only=True)
    name: str = field(default="model", kw_only=True)
    fields: dict[str, str] = field(default_factory=dict, kw_only=True)  # each part's name and unit
    length_unit: str = field(default="", kw_only=True)
    training: dict[str, Any] = field(default_factory=dict, kw_only=True)  # settings and versions, for the record

    def __post_init__(self) -> None:
        spaces.require_same_space(self.space, self.product.space, "The background and the product")
        for name in ("sensors", "slow", "quantities"):
            if (part := getattr(self, name)) is not None:
                spaces.require_same_space(self.space, part.space, f"The background and the model's `{name}`")
        self.quantity_units = list(self.quantity_units or [""] * len(self.quantities or ()))
        self.fields = named_parts(self.space, self.fields)

    @property
    def space(self) -> fem.FunctionSpace:
        return self.background.space

    @property
    def methods(self) -> list[str]:
        """The methods that apply, the fullest last."""
        return ["pbdw", *(["bpbdw"] if self.noise else []), *(["spbdw"] if self.slow else [])]

    def estimator(self, sensors: Sensors | None = None, method: str | None = None, **options: Any) -> PBDW:
        """An estimator for these sensors, or the model's own. Collective.

        `method` is one of `methods`, by default the fullest. `options` are the estimator's, and override the model's.
        """
        if (sensors := sensors or self.sensors) is None:
            raise FemdaError("The model has no sensors of its own. Pass some.")
        return self._estimator(ObservationSpace(sensors, self.product), method, **options)

    def _estimator(self, observation: ObservationSpace, method: str | None, **options: Any) -> PBDW:
        own = observation.sensors is self.sensors
        noise = options.pop("noise", self.noise)
        method = method or ("spbdw" if self.slow else "bpbdw" if noise else "pbdw")
        if method not in ("bpbdw", *self.methods):
            raise FemdaError(f"The method {method!r} does not apply. This model offers {listing(self.methods)}.")
        options = {"bounds": self.bounded, "sigma": self.sigma if own else None, **options}
        if method != "spbdw":
            options = {name: value for name, value in options.items() if name not in ("search", "jumps")}
        if method == "pbdw":
            options.pop("corrections", None)
            return PBDW(self.background, observation, **options)
        if noise is None and method == "bpbdw":
            raise FemdaError("bPBDW needs a noise model, and this model has none. Give one, as in --noise alpha=0.1.")
        if self.noise and noise is self.noise and self.noise._width > 1 and not own:
            raise FemdaError(
                "The model's noise model belongs to its own sensors, and these are others. "
                "Give a noise model for them, or choose the method pbdw."
            )
        if method == "spbdw" and self.slow:
            return SPBDW(self.background, observation, self.slow, noise=noise, **options)
        return BPBDW(self.background, observation, noise, **options)

    def _units_of(self, sensors: Sensors) -> list[str]:
        """The unit of each sensor that reads one part at a place. A form's unit is unknown. Collective."""
        reads = total(sensors._comm, abs(sensors._columns).T @ spaces.part_masks(self.space).T.astype(float)) > 0
        known = (reads.sum(axis=1) == 1) & ~np.isnan(sensors.positions[:, 0])
        units = list(self.fields.values())
        return [units[part] if sure else "" for part, sure in zip(reads.argmax(axis=1), known, strict=True)]

    def _components_of(self, sensors: Sensors) -> list[str]:
        """What each sensor reads: a component, a part along some direction, or something else. Collective."""
        weights = total(sensors._comm, abs(sensors._columns).T @ spaces.component_masks(self.space).T.astype(float))
        reads, names, owners = weights > 1e-9 * weights.max(axis=1, keepdims=True), [], []
        for name, part in zip(self.fields, spaces.parts(self.space), strict=True):
            count = len(list(spaces.components(part)))
            names += [name] if count == 1 else [f"{name}_{axis}" for axis in component_suffixes(count)]
            owners += [f"{name}, slanted"] * count
        labels = np.where(
            reads.sum(axis=1) == 1, *(np.array(texts)[weights.argmax(axis=1)] for texts in (names, owners))
        )
        return np.where(np.isnan(sensors.positions[:, 0]), "forms", labels).tolist()


def component_suffixes(count: int) -> list[str]:
    return list("xyz"[:count]) if count <= 3 else [str(i) for i in range(count)]


def named_parts(space: fem.FunctionSpace, fields: Mapping[str, str] | None) -> dict[str, str]:
    count = len(spaces.parts(space))
    if not fields:
        return {"u": ""} if count == 1 else {f"part{i}": "" for i in range(count)}
    if len(fields) != count:
        raise FemdaError(f"`fields` names {len(fields)} field(s), but the space has {count} part(s). Name each once.")
    return {str(name): str(unit or "") for name, unit in fields.items()}
