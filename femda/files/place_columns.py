"""Tables in which a row is a place: sensors, and readings that bring their own positions."""

import warnings
from dataclasses import replace

import numpy as np

from ..runtime.errors import FemdaError, FemdaWarning, listing
from ..sensors.collection import STRAIN
from . import gauge_columns
from .alignment import into_mesh_frame
from .gauge_columns import no_gauges
from .layouts import Layout
from .tables import Table
from .tables.images import pixel_steps
from .vocabulary import AXES, VECTOR, Component, Vocabulary

_ROUND_OFF = 1e-6
_MASKS = {"mask": False, "flags": False, "chc": True, "valid": True, "isvalid": True}  # whether a mark means good


def has_places(table: Table) -> bool:
    return table.find("x") is not None


def sensor_layout(table: Table, words: Vocabulary, voxel: np.ndarray | None = None) -> Layout:
    """A sensor for each row: its place, and optionally a name, a component or direction, a size or width, sigma."""
    layout = _places(table, words, voxel)
    named = [name for name in layout.names if name]
    if repeated := sorted(name for name, count in zip(*np.unique(named, return_counts=True), strict=True) if count > 1):
        raise FemdaError(f"{table.path} names more than one sensor {listing(repeated)}. Give each its own name.")
    layout = into_mesh_frame(_with_noise(_aimed(layout, table, words), table), table, words)
    table.warn_of_unused("A table of sensors may have name, component, size, width, sigma, alpha, offset and group.")
    return layout


def named_noise(table: Table, names: list[str], units: list[str]) -> tuple[np.ndarray, Layout]:
    """From a table without places, which names some of these sensors: their numbers, and what it says of them."""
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
        _groups(table),
    )
    layout = _with_noise(empty, table)
    table.warn_of_unused("Without places, a table of sensors may have name, sigma, alpha, offset and group.")
    return chosen, layout


def placed_readings(
    table: Table, words: Vocabulary, voxel: np.ndarray | None
) -> tuple[Layout, np.ndarray, np.ndarray, list[str]]:
    """A sensor for each reading in the table, the readings, the row that each comes from, and their columns."""
    places = _places(table, words, voxel)
    columns: list[tuple[Layout, str]] = []
    if name := table.find("value"):
        columns.append((_aimed(places, table, words), name))
    for word, component in sorted(words.components.items(), key=lambda item: item[0] == "T"):
        if word == "T" and columns and not any(column.name == "T" for column in table.columns):
            continue  # then t is the time
        if (name := table.find(word)) and all(name != taken for _, taken in columns):
            if word not in words.fields and word in (*VECTOR, "ux", "uy", "uz"):
                words.require_vector(f"the column '{name}'", table.path)
            aimed = np.tile(np.eye(words.size)[component.index], (len(places), 1))
            columns.append((replace(places, directions=aimed, units=np.full(len(places), component.unit)), name))
    for name, kind, angle in gauge_columns.reading_columns(table):
        if all(name != taken for _, taken in columns):
            kinds = np.where(np.isnan(table.numbers(name)), "", kind)  # a row without a reading needs no conductivity
            layout = _gauged(replace(places, directions=np.ones((len(places), words.size))), table, words, kinds)
            layout.gauges["angle"] = np.where(kinds == STRAIN, np.nan_to_num(layout.gauges["angle"]) + angle, np.nan)
            columns.append((replace(layout, units=np.full(len(places), words.unit_of(kind))), name))
    for word in (word for word in VECTOR if word not in words.components):
        size = (
            _ROUND_OFF * np.abs(np.nan_to_num(table.numbers(columns[0][1]))).max() if table.quantity and columns else 0
        )
        if (name := table.find(word)) and (np.abs(table.numbers(name)) > size).any():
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
    joined = into_mesh_frame(Layout.joined(layouts), table, words)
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
    vector = [table.numbers(name) for word in VECTOR if (name := table.find(word)) and not table.quantity]
    if table.zero_is_masked or "zero-vectors" in table.options.missing:
        masked |= ~np.any(vector, axis=0)
    elif len(vector) > 1 and "none" not in table.options.missing and (zeros := ~np.any(vector, axis=0) & ~masked).any():
        message = (
            f"{table.path}: vectors that are exactly zero, as on line {table.lines[zeros][0]}, are taken as readings. "
            "PIV programs write masked ones so: --missing=zero-vectors leaves them out, and --missing=none keeps "
            "them quietly."
        )
        warnings.warn(message, FemdaWarning, 1)
    return masked


def _places(table: Table, words: Vocabulary, voxel: np.ndarray | None) -> Layout:
    axes = AXES[: words.gdim]
    positions: np.ndarray | None
    if table.options.origin and not table.options.pixel:
        raise FemdaError("--origin places pixels, and goes with --pixel. --shift moves any other table.")
    if table.options.pixel and table.has_pixels:
        (steps, origin), counts = pixel_steps(table.options), _vectors(table, "", AXES[:2], None)
        depth = origin[2] if len(origin) > 2 else words.thin.get(2, (np.nan,))[0]
        positions = np.column_stack([origin[:2] + steps * counts, np.full(len(table), depth)])[:, : words.gdim]
    else:
        positions = _vectors(table, "", axes, words.length_unit, {axis: own[0] for axis, own in words.thin.items()})
    if positions is None or np.isnan(positions).any():
        row = "" if positions is None else f" on line {table.lines[np.isnan(positions).any(axis=1)][0]}"
        raise FemdaError(f"{table.path} lacks a position{row}: the mesh needs the columns {', '.join(axes)}.")
    for axis in AXES[words.gdim :]:
        if (name := table.find(axis)) and np.ptp(np.nan_to_num(table.numbers(name))) > _ROUND_OFF * np.abs(
            table.numbers(str(table.find("x")))
        ).max():
            raise FemdaError(
                f"{table.path} has a column '{name}' that varies, but the mesh has only {', '.join(axes)}."
            )
    nothing = np.full(positions.shape, np.nan)
    sizes, widths = (_extents(table, word, words, nothing) for word in ("size", "width"))
    if voxel is not None:
        if len(voxel) == 2 and 2 in words.thin:
            voxel = np.append(voxel, words.thin[2][1])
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
        _groups(table),
    )


def _groups(table: Table) -> np.ndarray:
    return np.array(table.text(name) if (name := table.find("group", suffixes=False)) else [""] * len(table), dtype=str)


def _vectors(
    table: Table, prefix: str, axes: tuple[str, ...], unit: str | None, usual: dict[int, float] | None = None
) -> np.ndarray | None:
    """Along an axis that has a `usual` value, the column may be absent."""
    names, usual = [table.find(prefix + axis) for axis in axes], usual or {}
    if not any(names):
        return None
    if not all(name or k in usual for k, name in enumerate(names)):
        raise FemdaError(f"{table.path} needs all of the columns {', '.join(prefix + axis for axis in axes)}.")
    return np.column_stack(
        [table.numbers(name, unit) if name else np.full(len(table), usual[k]) for k, name in enumerate(names)]
    )


def _extents(table: Table, word: str, words: Vocabulary, nothing: np.ndarray) -> np.ndarray:
    unit = words.length_unit
    extents = _vectors(table, f"{word}_", AXES[: words.gdim], unit, {axis: own[1] for axis, own in words.thin.items()})
    if extents is None and (name := table.find(word, suffixes=False)):
        extents = np.broadcast_to(table.numbers(name, unit)[:, None], nothing.shape)
    return nothing if extents is None else extents


def _aimed(layout: Layout, table: Table, words: Vocabulary) -> Layout:
    """With each row's `component` or direction. A scalar field needs neither."""
    directions, units = np.zeros((len(table), words.size)), [words.vector[0].unit] * len(table)
    kinds = gauge_columns.stated_kinds(table)
    beams = (
        None
        if (kinds != "").all()
        else _vectors(table, "direction_", AXES[: len(words.vector)], None, dict.fromkeys(words.thin, 0.0))
    )
    if beams is not None:
        words.require_vector("a direction", table.path)
        directions[:, [c.index for c in words.vector[: len(AXES)]]] = np.nan_to_num(beams)
    known = dict(zip(AXES, words.vector, strict=False)) | {word.casefold(): c for word, c in words.components.items()}
    for row, word in enumerate(table.text(name) if (name := table.find("component")) else ()):
        word = "" if kinds[row] else word
        if word and word.casefold() not in known:
            raise FemdaError(
                f"{table.path} names the component '{word}'. The field has {listing(words.components, 12)}."
            )
        if word.casefold() in (*AXES, *VECTOR) and word not in words.fields:
            words.require_vector(f"the component '{word}'", table.path)
        if word:
            directions[row], units[row] = np.eye(words.size)[known[word.casefold()].index], known[word.casefold()].unit
    if table.quantity and not table.find("component"):
        if own := known.get(table.quantity.casefold()) or _by_initial(table.quantity, words):
            directions[:], units = np.eye(words.size)[own.index], [own.unit] * len(table)
        elif words.size == 1:
            message = f"{table.path} holds {table.quantity}, which is taken for the model's {words.fields[0]}."
            warnings.warn(message, FemdaWarning, 1)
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


def _by_initial(symbol: str, words: Vocabulary) -> Component | None:
    """Such as the temperature for T."""
    alike = [name for name in words.fields if name in words.components and name[0].casefold() == symbol.casefold()]
    return words.components[alike[0]] if len(alike) == 1 else None


def _gauged(layout: Layout, table: Table, words: Vocabulary, kinds: np.ndarray) -> Layout:
    if (kinds == "").all():
        return replace(layout, gauges=no_gauges(len(table)))
    aims = _vectors(table, "direction_", AXES[: words.gdim], None)
    return replace(layout, gauges=gauge_columns.gauges_of(table, kinds, aims, words))


def _with_noise(layout: Layout, table: Table, readings: str | None = None) -> Layout:
    def column(word: str, units: np.ndarray) -> np.ndarray:
        name = table.find(word)
        return (
            np.full(len(table), np.nan)
            if name is None
            else _in_units(table, name, units, True, None if word == "alpha" else readings)
        )

    bias = np.column_stack([column("alpha", np.full(len(table), "")), column("offset", layout.units)])
    if readings and not np.isnan(bias[:, 0]).all():
        zeros = np.zeros(len(table))
        for unit in np.unique(layout.units).tolist():
            zeros[layout.units == unit] = table.zero_of(readings, unit)[layout.units == unit]
        bias = about_zeros(bias, zeros)
    return replace(layout, sigma=column("sigma", layout.units), bias=bias)


def about_zeros(bias: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """A gain multiplies the readings in their own unit, whose zero is at `zeros` in the model's."""
    moved = np.nan_to_num(bias[:, 0]) * zeros
    return np.column_stack([bias[:, 0], np.where(moved != 0, np.nan_to_num(bias[:, 1]) - moved, bias[:, 1])])


def _in_units(
    table: Table, name: str, units: np.ndarray, difference: bool = False, like: str | None = None
) -> np.ndarray:
    values = np.empty(len(table), complex if table.is_spectrum and not difference else float)
    for unit in np.unique(units).tolist():
        own = table.numbers(name, unit, True, like) if difference else table.readings(name, unit)
        values[units == unit] = own[units == unit]
    return values
