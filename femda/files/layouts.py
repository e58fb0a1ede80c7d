"""Tables in which a row is a place: sensors, and readings that bring their own positions."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from dolfinx import fem

from .. import sensors as make
from ..algebra import spaces
from ..derived.formulas import suffixes
from ..estimators.model import Model, reading_unit
from ..runtime.errors import FemdaError, OutsideMeshError, listing
from ..sensors import Sensors
from ..sensors.collection import HEAT_FLUX, STRAIN
from . import gauge_columns
from .gauge_columns import no_gauges
from .tables import Table

AXES = ("x", "y", "z")
_MASKS = {"mask": False, "flags": False, "chc": True, "valid": True, "isvalid": True}  # whether a mark means good
_VECTOR = ("u", "v", "w")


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

    @classmethod
    def of(cls, model: Model) -> "Vocabulary":
        components: dict[str, Component] = {}
        vector: list[Component] = []
        scalars: list[Component] = []
        for (name, unit), indices in zip(model.fields.items(), spaces.component_ranges(model.space), strict=True):
            own = [Component(index, unit) for index in indices]
            if len(own) == 1:
                components[name], scalars = own[0], scalars + own
            else:
                components |= {f"{name}_{axis}": c for axis, c in zip(suffixes((len(own),)), own, strict=True)}
                vector = vector or own
        if vector and len(scalars) == 1:
            components.setdefault("p", scalars[0])
        vector = vector or scalars[:1]
        components = dict(zip(_VECTOR, vector, strict=False)) | components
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
        )

    def unit_of(self, kind: str) -> str:
        return reading_unit(kind, self.vector[0].unit, self.length_unit)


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
            named = {component.index: word for word, component in reversed(words.components.items())}
            plain = (self.directions == np.eye(words.size)[self.directions.argmax(axis=1)]).all(axis=1)
            each = zip(kinds, self.directions, plain, strict=True)
            table["component"] = [kind or (named[row.argmax()] if simple else "") for kind, row, simple in each]
            beams, slanted = self.gauges["aim"].copy(), ~plain & (self.gauges["kind"] == "")
            for column, component in zip(beams.T, words.vector, strict=False):
                column[slanted] = self.directions[slanted, component.index]
            numbers |= {f"direction_{axis}": column for axis, column in zip(AXES, beams.T, strict=True)}
        used = {name: values for name, values in numbers.items() if not np.isnan(values).all()}
        return table | {name: ["" if np.isnan(v) else v for v in values.tolist()] for name, values in used.items()}

    def _sensors(self, space: fem.FunctionSpace, axes: np.ndarray | None, snap: float | None) -> Sensors:
        """If all rows are of one sort."""
        gauges, gdim, names = self.gauges, self.positions.shape[1], self.names.tolist()
        aims = None if np.isnan(gauges["aim"][0, 0]) else gauges["aim"][:, :gdim]
        if gauges["kind"][0] == STRAIN:
            angles, lengths = np.nan_to_num(gauges["angle"]), np.nan_to_num(gauges["length"])
            return make.strain_gauges(space, self.positions, angles, lengths, direction=aims, names=names, snap=snap)
        if gauges["kind"][0] == HEAT_FLUX:
            sizes = np.nan_to_num(self.sizes[:, 0])
            return make.heat_flux(space, self.positions, gauges["conductivity"], aims, sizes, names=names, snap=snap)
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


def has_places(table: Table) -> bool:
    return table.find("x") is not None


def sensor_layout(table: Table, words: Vocabulary, voxel: np.ndarray | None = None) -> Layout:
    """A sensor for each row: its place, and optionally a name, a component or direction, a size or width, sigma."""
    layout = _places(table, words, voxel)
    named = [name for name in layout.names if name]
    if repeated := sorted(name for name, count in zip(*np.unique(named, return_counts=True), strict=True) if count > 1):
        raise FemdaError(f"{table.path} names more than one sensor {listing(repeated)}. Give each its own name.")
    layout = _with_noise(_aimed(layout, table, words), table)
    table.warn_of_unused("A table of sensors may have name, component, size, width, sigma, alpha and offset.")
    return layout


def named_noise(table: Table, names: list[str], units: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From a table without places, which names some of these sensors: their numbers, sigma and bias."""
    listed = table.text(label) if (label := table.find("name", "sensor", suffixes=False)) else []
    if not listed or set(listed) - set(names) or len(set(listed)) < len(listed):
        raise FemdaError(
            f"{table.path} lacks a position: it needs the column x. Without one, its column 'name' must name each of "
            f"some sensors of the model once: {listing(names) or 'it has none'}."
        )
    chosen, nothing = np.array([names.index(name) for name in listed]), np.full((len(listed), 2), np.nan)
    empty = Layout(
        np.array(listed),
        nothing,
        nothing,
        nothing,
        nothing,
        nothing[:, 0],
        nothing,
        np.array(units)[chosen],
        no_gauges(len(listed)),
    )
    layout = _with_noise(empty, table)
    table.warn_of_unused("Without places, a table of sensors may have name, sigma, alpha and offset.")
    return chosen, layout.sigma, layout.bias


def point_layout(positions: np.ndarray, words: Vocabulary, component: str | None) -> Layout:
    """Point sensors of one component, or of each of the first vector's."""
    if component is not None and component not in words.components:
        raise FemdaError(f"The field has no component '{component}'. It has {listing(words.components, 12)}.")
    read = (words.vector if component is None else [words.components[component]]) * len(positions)
    positions = np.repeat(positions, len(read) // max(len(positions), 1), axis=0)
    nothing, names = np.full((len(read), 3), np.nan), np.full(len(read), "")
    directions, extents = np.eye(words.size)[[c.index for c in read]], nothing[:, : words.gdim]
    units, gauges = np.array([c.unit for c in read]), no_gauges(len(read))
    return Layout(names, positions, directions, extents, extents, nothing[:, 0], nothing[:, :2], units, gauges)


def placed_readings(
    table: Table, words: Vocabulary, voxel: np.ndarray | None
) -> tuple[Layout, np.ndarray, np.ndarray, list[str]]:
    """A sensor for each reading in the table, the readings, the row that each comes from, and their columns."""
    places = _places(table, words, voxel)
    columns: list[tuple[Layout, str]] = []
    if name := table.find("value"):
        columns.append((_aimed(places, table, words), name))
    for word, component in words.components.items():
        if (name := table.find(word)) and all(name != taken for _, taken in columns):
            aimed = np.tile(np.eye(words.size)[component.index], (len(places), 1))
            columns.append((replace(places, directions=aimed, units=np.full(len(places), component.unit)), name))
    for name, kind, angle in gauge_columns.reading_columns(table):
        if all(name != taken for _, taken in columns):
            kinds = np.where(np.isnan(table.numbers(name)), "", kind)  # a row without a reading needs no conductivity
            layout = _gauged(replace(places, directions=np.ones((len(places), words.size))), table, words, kinds)
            layout.gauges["angle"] = np.where(kinds == STRAIN, np.nan_to_num(layout.gauges["angle"]) + angle, np.nan)
            columns.append((replace(layout, units=np.full(len(places), words.unit_of(kind))), name))
    for word in _VECTOR:
        if word not in words.components and (name := table.find(word)) and np.nan_to_num(table.numbers(name)).any():
            raise FemdaError(f"{table.path} has a column '{name}', but the field has no such component. Remove it.")
    if not columns:
        raise FemdaError(
            f"{table.path} has positions but no readings. Name their column 'value' or one of "
            f"{listing(words.components, 12)}; the table has {listing(table.names, 12)}. --column u=NAME maps one."
        )
    # So that messages and tables lead back to the user's own rows and columns.
    rows = np.where(places.names == "", np.char.add("line ", table.lines.astype(str)), places.names)
    layouts = [
        replace(_with_noise(layout, table, name), names=rows if len(columns) == 1 else np.char.add(rows, f", {name}"))
        for layout, name in columns
    ]
    joined = Layout.joined(layouts)
    values = np.concatenate([_in_units(table, name, layout.units) for layout, name in columns])
    values[np.tile(_masked(table), len(columns))] = np.nan
    return joined, values, np.tile(np.arange(len(places)), len(columns)), [name for _, name in columns]


def _masked(table: Table) -> np.ndarray:
    """The rows that a PIV program marks as no measurement."""
    masked = np.zeros(len(table), dtype=bool)
    for word, marks_the_good in _MASKS.items():
        if name := table.find(word, suffixes=False):
            marks = table.flags(name)
            masked |= ~(marks > 0) if marks_the_good else marks != 0
    if table.zero_is_masked:
        masked |= ~np.any([table.numbers(name) for word in _VECTOR if (name := table.find(word))], axis=0)
    return masked


def voxel_axes(table: Table, gdim: int) -> np.ndarray | None:
    if table.axes is None:
        return None
    if not np.allclose(table.axes[:gdim, gdim:], 0, atol=1e-6):
        raise FemdaError(f"The image {table.path} is tilted out of the mesh's {gdim} dimension(s). Resample it.")
    return table.axes[:gdim, :gdim]


def _places(table: Table, words: Vocabulary, voxel: np.ndarray | None) -> Layout:
    axes = AXES[: words.gdim]
    positions = _vectors(table, "", axes, words.length_unit)
    if positions is None or np.isnan(positions).any():
        row = "" if positions is None else f" on line {table.lines[np.isnan(positions).any(axis=1)][0]}"
        raise FemdaError(f"{table.path} lacks a position{row}: the mesh needs the columns {', '.join(axes)}.")
    for axis in AXES[words.gdim :]:
        if (name := table.find(axis)) and np.ptp(np.nan_to_num(table.numbers(name))) > 0:
            raise FemdaError(
                f"{table.path} has a column '{name}' that varies, but the mesh has only {', '.join(axes)}."
            )
    nothing = np.full(positions.shape, np.nan)
    sizes, widths = (_extents(table, word, axes, words.length_unit, nothing) for word in ("size", "width"))
    if voxel is not None:
        if len(voxel) not in (1, words.gdim):
            raise FemdaError(f"--voxel has {len(voxel)} lengths; give one, or {words.gdim}.")
        sizes = np.where(np.isnan(sizes) & np.isnan(widths), voxel, sizes)
    if (~np.isnan(sizes) & ~np.isnan(widths)).any():
        raise FemdaError(f"{table.path} gives a sensor both a size, as a box, and a width, as a Gaussian. Keep one.")
    names = np.array(
        table.text(name) if (name := table.find("name", "sensor", suffixes=False)) else [""] * len(table), dtype=str
    )
    return Layout(
        names,
        positions,
        nothing,
        sizes,
        widths,
        nothing[:, 0],
        np.full((len(table), 2), np.nan),
        np.full(len(table), ""),
        no_gauges(len(table)),
    )


def _vectors(table: Table, prefix: str, axes: tuple[str, ...], unit: str | None) -> np.ndarray | None:
    names = [table.find(prefix + axis) for axis in axes]
    if any(names) and not all(names):
        raise FemdaError(f"{table.path} needs all of the columns {', '.join(prefix + axis for axis in axes)}.")
    return np.column_stack([table.numbers(name, unit) for name in names if name]) if all(names) else None


def _extents(table: Table, word: str, axes: tuple[str, ...], unit: str, nothing: np.ndarray) -> np.ndarray:
    extents = _vectors(table, f"{word}_", axes, unit)
    if extents is None and (name := table.find(word, suffixes=False)):
        extents = np.broadcast_to(table.numbers(name, unit)[:, None], nothing.shape)
    return nothing if extents is None else extents


def _aimed(layout: Layout, table: Table, words: Vocabulary) -> Layout:
    """With each row's `component` or direction. A scalar field needs neither."""
    directions, units = np.zeros((len(table), words.size)), [words.vector[0].unit] * len(table)
    kinds = gauge_columns.stated_kinds(table)
    beams = None if (kinds != "").all() else _vectors(table, "direction_", AXES[: len(words.vector)], None)
    if beams is not None:
        directions[:, [c.index for c in words.vector[: len(AXES)]]] = np.nan_to_num(beams)
    known = dict(zip(AXES, words.vector, strict=False)) | {word.casefold(): c for word, c in words.components.items()}
    for row, word in enumerate(table.text(name) if (name := table.find("component")) else ()):
        word = "" if kinds[row] else word
        if word and word.casefold() not in known:
            raise FemdaError(
                f"{table.path} names the component '{word}'. The field has {listing(words.components, 12)}."
            )
        if word:
            directions[row], units[row] = np.eye(words.size)[known[word.casefold()].index], known[word.casefold()].unit
    if words.size == 1 and (beams is None or (kinds != "").any()):
        directions[:] = 1
    if len(words.vector) > 1 and (name := table.find("angle")):  # enough to make a row a strain gauge
        kinds[~directions.any(axis=1) & (kinds == "") & ~np.isnan(table.numbers(name))] = STRAIN
    directions[kinds != ""] = 1
    if not directions.any(axis=1).all():
        raise FemdaError(
            f"{table.path} does not say which component each sensor reads. Add a column 'component' with one of "
            f"{listing(words.components, 12)}, or the columns direction_x, direction_y and so on for a beam, or "
            "'angle' for a strain gauge."
        )
    units = [words.unit_of(kind) if kind else unit for kind, unit in zip(kinds.tolist(), units, strict=True)]
    return _gauged(replace(layout, directions=directions, units=np.array(units, dtype=str)), table, words, kinds)


def _gauged(layout: Layout, table: Table, words: Vocabulary, kinds: np.ndarray) -> Layout:
    if (kinds == "").all():
        return replace(layout, gauges=no_gauges(len(table)))
    aims = _vectors(table, "direction_", AXES[: words.gdim], None)
    return replace(
        layout, gauges=gauge_columns.gauges_of(table, kinds, aims, words.length_unit, words.temperature_unit)
    )


def _with_noise(layout: Layout, table: Table, readings: str | None = None) -> Layout:
    def column(word: str, units: np.ndarray) -> np.ndarray:
        name = table.find(word)
        return (
            np.full(len(table), np.nan)
            if name is None
            else _in_units(table, name, units, True, None if word == "alpha" else readings)
        )

    bias = np.column_stack([column("alpha", np.full(len(table), "")), column("offset", layout.units)])
    return replace(layout, sigma=column("sigma", layout.units), bias=bias)


def _in_units(
    table: Table, name: str, units: np.ndarray, difference: bool = False, like: str | None = None
) -> np.ndarray:
    values = np.empty(len(table))
    for unit in np.unique(units):
        values[units == unit] = table.numbers(name, str(unit), difference, like)[units == unit]
    return values
