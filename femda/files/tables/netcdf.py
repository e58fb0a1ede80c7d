"""NetCDF files as tables: a row for each point of the largest grid, and a column for each variable on it.

netCDF4 applies the attributes that pack and mask values, and cftime those that make times.
"""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError, FemdaWarning, listing
from ..meshes.exodus import require_whole_netcdf
from . import stamps
from .channels import Channel, by_time, require_few_readings
from .table import TIME, Column, Table, TableOptions, cells_of

_ROWS = 200_000  # in a block, if the grid's first axis allows
_MARKS = ("missing_value", "valid_range", "valid_min", "valid_max")
_SINCE = re.compile(r"\s*(\w+)\s+since\s+(.+?)\s*", re.IGNORECASE)
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def read_netcdf(path: Path, options: TableOptions) -> Iterator[Table]:
    import netCDF4

    require_whole_netcdf(path)
    with netCDF4.Dataset(path.absolute()) as file:
        file.set_auto_chartostring(False)
        variables = _variables(path, file, options)
        arrays = [variable for variable in variables.values() if _axes(variable)]
        if not arrays:
            raise FemdaError(f"{path} holds no arrays, only: {listing(variables) or 'nothing'}.")
        clocks = {v.dimensions: v for v in arrays if _is_time(v) and v.ndim == 1}
        if len(clocks) > 1 and all(variable.dimensions in clocks for variable in arrays):
            yield from _joined(path, options, arrays, clocks).blocks()
        else:
            yield from _on_grid(path, options, variables, max(arrays, key=lambda v: (_size(v), len(_axes(v)))))


def _variables(path: Path, file: Any, options: TableOptions) -> dict[str, Any]:
    """Of the file's root or of one group, without the bounds of cells."""
    groups = {name: group for name, group in file.groups.items() if group.variables}
    variables = dict(file.variables)
    if options.sheet or (groups and all(name in file.dimensions or not v.ndim for name, v in variables.items())):
        if len(chosen := [name for name in groups if options.sheet in (None, name)]) == 1:
            variables |= groups[chosen[0]].variables
        elif groups:
            raise FemdaError(f"{path} has the groups {listing(groups)}. Choose one with --sheet.")
    bounds = {getattr(variable, "bounds", "") for variable in variables.values()}
    variables = {name: v for name, v in variables.items() if name not in bounds and name not in options.ignore}
    for name, variable in variables.items():
        if isinstance(chunk := variable.chunking(), list):
            limits.require(np.prod(chunk, dtype=float), limits.CELLS_AT_ONCE, f"A chunk of {path}", "Chunk it anew.")
        if name == "z" and str(getattr(variable, "positive", "")).lower() == "down" and "z" not in options.units:
            message = f"{path} counts z downwards, and it is taken as it stands. If the mesh's z points up, turn it"
            warnings.warn(f"{message} with a factor, as in --unit z=-1m.", FemdaWarning, 1)
    return variables


def _axes(variable: Any) -> tuple[str, ...]:
    """Text comes as letters along a last axis."""
    return variable.dimensions[:-1] if variable.dtype == "S1" else variable.dimensions


def _size(variable: Any) -> float:
    return float(np.prod(variable.shape[: len(_axes(variable))], dtype=float))


def _is_time(variable: Any) -> bool:
    return bool(_SINCE.fullmatch(str(getattr(variable, "units", ""))))


def _on_grid(path: Path, options: TableOptions, variables: dict[str, Any], largest: Any) -> Iterator[Table]:
    sizes = dict(zip(_axes(largest), largest.shape, strict=False))
    used = {name: v for name, v in variables.items() if set(_axes(v)) <= set(sizes)}
    used = {name: v for name, v in used.items() if _axes(v) or name in ("x", "y", "z") or _is_time(v)}
    if others := [name for name, v in variables.items() if name not in used and _axes(v) not in ((), (name,))]:
        message = f"{path}: {listing(others)} lie on other axes than '{largest.name}', and are left out."
        warnings.warn(f"{message} To take those instead, --ignore the others.", FemdaWarning, 1)
    names, clocks = {name: name for name in used}, [name for name, v in used.items() if _is_time(v)]
    if clocks and "time" not in options.columns and not {*map(str.casefold, used)} & {*TIME} - {"t"}:
        names[max(clocks, key=lambda name: used[name].size)] = "time"
    in_time = {axis for name in clocks for axis in used[name].dimensions} | {"time", "t", "frame"}
    axes = sorted(sizes, key=lambda axis: not {axis, axis.casefold()} & in_time)
    rest = int(np.prod([sizes[axis] for axis in axes[1:]], dtype=float))
    limits.require(rest, limits.SENSORS, f"The points in one layer of {path}", "Crop it to the mesh, or thin it.")
    if not largest.size:
        raise FemdaError(f"{path} holds no rows of data.")
    for first in range(0, sizes[axes[0]], step := max(1, _ROWS // rest)):
        some, shape = slice(first, first + step), (min(step, sizes[axes[0]] - first), *(sizes[a] for a in axes[1:]))
        columns = []
        for name, variable in used.items():
            own = _axes(variable)
            values = _values(variable, tuple(some if axis == axes[0] else slice(None) for axis in own))
            values = values.transpose(np.argsort([axes.index(axis) for axis in own]).tolist())
            spread = values[(*(slice(None) if axis in own else None for axis in axes), ...)]
            columns.append(_column(names[name], variable, np.broadcast_to(spread, shape).ravel()))
        yield Table.of(path, options, columns, first * rest + 1 + np.arange(shape[0] * rest))


def _joined(path: Path, options: TableOptions, arrays: list[Any], clocks: dict[tuple[str, ...], Any]) -> Table:
    """Of channels on several axes of time."""
    require_few_readings(path, sum(variable.size for variable in arrays))
    dates = {axes: _dates(clock, _values(clock, (slice(None),))) for axes, clock in clocks.items()}
    if any(own is None for own in dates.values()):
        raise FemdaError(f"{path} has several axes of time, in a model's calendar. Leave some out with --ignore.")
    start = min(np.min(own) for own in dates.values())  # type: ignore[arg-type]
    channels = [
        Channel(_column(v.name, v, _values(v, (slice(None),))), (dates[v.dimensions] - start) / np.timedelta64(1, "s"))
        for v in arrays
        if not _is_time(v) and np.dtype(v.dtype).kind in "fiu"
    ]
    return by_time(path, options, channels, start=str(start))


def _values(variable: Any, rows: tuple[slice, ...]) -> np.ndarray:
    if variable.dtype == "S1":
        limits.require(width := (variable.shape or (1,))[-1], 1000, f"The letters of '{variable.name}'", "--ignore it.")
        return np.ascontiguousarray(np.ma.filled(variable[(*rows, ...)], b"")).view(f"S{width}")[..., 0]
    marks = {name: np.ravel(variable.getncattr(name)) for name in _MARKS if name in variable.ncattrs()}
    if any(own.dtype != variable.dtype and own.dtype.kind == "f" for own in marks.values()):
        return _with_other_marks(variable, (*rows, ...), marks)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "(?s).*(not used|no unpacking)")  # an attribute would be passed over
        try:
            values = np.ma.asarray(variable[(*rows, ...)])
        except UserWarning as trouble:
            raise FemdaError(
                f"{variable.group().filepath()}: an attribute of '{variable.name}' does not suit its type "
                f"({' '.join(str(trouble).split()).removeprefix('WARNING: ')}). Mend the attribute, or --ignore it."
            ) from None
    if values.dtype.kind in "iu" and _is_time(variable) and not np.ma.is_masked(values):
        return np.asarray(values)
    return np.ma.filled(values.astype(float), np.nan) if values.dtype.kind in "fiu" else np.asarray(values)


def _with_other_marks(variable: Any, rows: tuple[Any, ...], marks: dict[str, np.ndarray]) -> np.ndarray:
    """Many writers give them as floats of another type. Limits then hold for the unpacked values,
    whereas netCDF4 would drop them, or hold them against the packed ones."""
    import netCDF4

    variable.set_auto_maskandscale(False)
    stored = np.asarray(variable[rows])
    variable.set_auto_scale(True)
    values = np.array(variable[rows], dtype=float)
    fill = getattr(variable, "_FillValue", netCDF4.default_fillvals[stored.dtype.str[1:]])
    codes = np.append(marks.pop("missing_value", []), fill)
    is_out = np.isin(stored, codes.astype(stored.dtype) if stored.dtype.kind == "f" else codes)
    for name, own in marks.items():
        judged = values if own.dtype.kind == "f" else stored
        is_out |= ((judged < own[0]) & (name != "valid_max")) | ((judged > own[-1]) & (name != "valid_min"))
    return np.where(is_out, np.nan, values)


def _dates(variable: Any, numbers: np.ndarray) -> np.ndarray | None:
    """In UTC. None for a model's calendar, and for months or years."""
    import cftime

    calendar = str(getattr(variable, "calendar", "standard")).lower()
    unit, origin = _SINCE.fullmatch(variable.units).groups()  # type: ignore[union-attr]
    origin, zone = stamps.without_zone(origin)  # cftime passes over most spellings of one
    is_nano = unit.lower() in ("nanoseconds", "nanosecond", "ns")
    since = f"{'microseconds' if is_nano else unit} since {origin}"
    if calendar not in _REAL_CALENDARS or unit.lower().rstrip("s") in ("month", "year"):
        return None
    days = [cftime.datetime(1970, 1, day, calendar=calendar) for day in (1, 2)]
    zero, later = np.asarray(cftime.date2num(days, since, calendar), float) * (1000 if is_nano else 1)
    micro = (numbers - zero) * 86_400e6 / round(later - zero)
    return (micro - (1e6 * zone.utcoffset(None).total_seconds() if zone else 0)).round().astype("datetime64[us]")


def _column(name: str, variable: Any, values: np.ndarray) -> Column:
    unit = str(getattr(variable, "units", ""))
    if values.dtype.kind not in "fiu":
        return Column(name, cells_of(values))
    if _is_time(variable):
        dates = _dates(variable, values)
        return Column(name, values.astype(float), unit.split()[0]) if dates is None else Column(name, cells_of(dates))
    return Column("frame", values) if unit == "frame" else Column(name, values, unit)
