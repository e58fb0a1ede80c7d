"""Sensors as data, which a table can hold and from which `Sensors` are built."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from dolfinx import fem

from .. import sensors as make
from ..estimators.model import Model
from ..runtime.errors import FemdaError, OutsideMeshError, listing
from ..sensors import Sensors
from ..sensors.collection import HEAT_FLUX, STRAIN
from .gauge_columns import no_gauges
from .vocabulary import AXES, Vocabulary


@dataclass(frozen=True)
class Layout:
    """Sensors as data; rows are sensors. NaN in `sizes`, `widths`, `sigma` and `bias` means not given."""

    names: np.ndarray
    positions: np.ndarray
    directions: np.ndarray
    sizes: np.ndarray
    widths: np.ndarray
    sigma: np.ndarray
    bias: np.ndarray  # alpha and offset
    units: np.ndarray
    gauges: np.ndarray  # of GAUGE
    groups: np.ndarray  # labels; empty for none

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, rows: Any) -> "Layout":
        return Layout(*(getattr(self, column.name)[rows] for column in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence["Layout"]) -> "Layout":
        return cls(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(cls)))

    def columns(self, words: Vocabulary) -> dict[str, list[Any]]:
        """As a table that `sensor_layout` reads back."""
        axes = AXES[: words.gdim]
        numbers = dict(zip(axes, self.positions.T, strict=True))
        for word, extents in (("size", self.sizes), ("width", self.widths)):
            numbers |= {f"{word}_{axis}": values for axis, values in zip(axes, extents.T, strict=True)}
        numbers |= {"sigma": self.sigma, "alpha": self.bias[:, 0], "offset": self.bias[:, 1]}
        numbers |= {name: self.gauges[name] for name in ("angle", "length", "conductivity")}
        table, kinds = {"name": self.names.tolist()}, self.gauges["kind"].tolist()
        if words.size > 1 or any(kinds):
            spellings = [(word, own) for word, own in words.components.items() if not words.is_in_doubt(word)]
            named = {component.index: word for word, component in reversed(spellings)}
            plain = (self.directions == np.eye(words.size)[self.directions.argmax(axis=1)]).all(axis=1)
            each = zip(kinds, self.directions, plain, strict=True)
            table["component"] = [kind or (named[row.argmax()] if simple else "") for kind, row, simple in each]
            beams, slanted = self.gauges["aim"].copy(), ~plain & (self.gauges["kind"] == "")
            for column, component in zip(beams.T, words.vector, strict=False):
                column[slanted] = self.directions[slanted, component.index]
            numbers |= {f"direction_{axis}": column for axis, column in zip(AXES, beams.T, strict=True)}
        if any(kinds) and len(words.fields) > 1:
            table["field"] = [words.fields[gauge["part"]] if gauge["kind"] else "" for gauge in self.gauges]
        table |= {"group": self.groups.tolist()} if (self.groups != "").any() else {}
        used = {name: values for name, values in numbers.items() if not np.isnan(values).all()}
        return table | {name: ["" if np.isnan(v) else v for v in values.tolist()] for name, values in used.items()}

    def _sensors(self, space: fem.FunctionSpace, axes: np.ndarray | None, snap: float | None) -> Sensors:
        """If all rows are of one sort."""
        gauges, gdim, names = self.gauges, self.positions.shape[1], self.names.tolist()
        aims = None if np.isnan(gauges["aim"][0, 0]) else gauges["aim"][:, :gdim]
        how: dict[str, Any] = {"part": int(gauges["part"][0]), "names": names, "snap": snap}
        if gauges["kind"][0] == STRAIN:
            angles, lengths = np.nan_to_num(gauges["angle"]), np.nan_to_num(gauges["length"])
            return make.strain_gauges(space, self.positions, angles, lengths, direction=aims, **how)
        if gauges["kind"][0] == HEAT_FLUX:
            sizes = np.nan_to_num(self.sizes[:, 0])
            return make.heat_flux(space, self.positions, gauges["conductivity"], aims, sizes, **how)
        if not np.isnan(self.sizes[0, 0]):
            return make.boxes(space, self.positions, self.sizes, self.directions, axes=axes, names=names)
        if not np.isnan(self.widths[0, 0]):
            return make.gaussians(space, self.positions, self.widths, self.directions, names=names)
        return make.points(space, self.positions, self.directions, names=names, snap=snap)

    def build(
        self,
        model: Model,
        drop_outside: bool,
        source: object,
        axes: np.ndarray | None = None,
        snap: float | None = None,
    ) -> tuple[Sensors, np.ndarray]:
        """The sensors, and the rows that they stand for. Collective."""
        traits = [self.gauges["kind"] == STRAIN, self.gauges["kind"] == HEAT_FLUX]
        traits += [np.isnan(column[:, 0]) for column in (self.sizes, self.widths, self.gauges["aim"])]
        traits += [self.gauges["part"]]
        sorts, built, kept = 2 ** np.arange(len(traits)) @ traits, [], []
        for sort in np.unique(sorts)[::-1]:
            rows = np.flatnonzero(sorts == sort)
            while len(rows):
                try:
                    built.append(self[rows]._sensors(model.space, axes, snap))
                except OutsideMeshError as error:
                    if not drop_outside or len(error.indices) == len(self):
                        mend = (
                            ""
                            if len(error.indices) == len(self)
                            else " --drop-outside does that; --snap D moves near ones in."
                        )
                        raise OutsideMeshError(f"{source}: {error}{mend}", rows[error.indices].tolist()) from None
                    rows = np.delete(rows, error.indices)
                else:
                    kept.append(rows)
                    break
        if not built:
            raise OutsideMeshError(f"{source}: all sensors lie outside the mesh. Check the units.", range(len(self)))
        order = np.argsort(np.concatenate(kept))
        return sum(built[1:], built[0])[order], np.concatenate(kept)[order]


def point_layout(positions: np.ndarray, words: Vocabulary, component: str | None) -> Layout:
    """Point sensors of one component, or of each of the first vector's."""
    if component is not None and component not in words.components:
        raise FemdaError(f"The field has no component '{component}'. It has {listing(words.components, 12)}.")
    read = (words.vector if component is None else [words.components[component]]) * len(positions)
    positions = np.repeat(positions, len(read) // max(len(positions), 1), axis=0)
    nothing, names = np.full((len(read), 3), np.nan), np.full(len(read), "")
    directions, extents = np.eye(words.size)[[c.index for c in read]], nothing[:, : words.gdim]
    units, gauges = np.array([c.unit for c in read]), no_gauges(len(read))
    return Layout(names, positions, directions, extents, extents, nothing[:, 0], nothing[:, :2], units, gauges, names)
