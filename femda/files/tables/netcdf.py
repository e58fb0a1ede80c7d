"""NetCDF files as tables: a row for each point of the largest grid, and a column for each variable on it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError, listing
from .. import units
from . import stamps
from .table import Column, Table, TableOptions, cells_of

_ROWS = 200_000  # in a block, if the grid's first axis allows
_UNWRITTEN = 9.9e36  # NetCDF's default for a value that was never written


@dataclass(frozen=True)
class _Variable:
    axes: tuple[str, ...]
    data: Any
    attributes: dict[str, Any]

    def text(self, name: str) -> str:
        value = self.attributes.get(name, "")
        return value.decode(errors="replace") if isinstance(value, bytes) else value if isinstance(value, str) else ""


@contextmanager
def _variables(path: Path) -> Iterator[dict[str, _Variable]]:
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        with scipy.io.netcdf_file(path, mmap=False) as old:
            yield {name: _Variable(v.dimensions, v.data, vars(v)) for name, v in old.variables.items()}
        return
    with h5py.File(path, "r") as file:
        found = {}
        for name, item in file.items():
            if isinstance(item, h5py.Dataset) and b"not a netCDF variable" not in bytes(item.attrs.get("NAME", b"")):
                axes = tuple(axis[0].name.rpartition("/")[2] if len(axis) else name for axis in item.dims)
                found[name] = _Variable(axes, item, {key: item.attrs[key] for key in item.attrs if "LIST" not in key})
        yield found


def read_netcdf(path: Path, options: TableOptions) -> Iterator[Table]:
    with _variables(path) as given:
        variables = {name: _joined(v) for name, v in given.items() if v.axes and name not in options.ignore}
        if not variables:
            raise FemdaError(f"{path} holds no arrays, only: {listing(given) or 'nothing'}.")
        largest = max(variables.values(), key=lambda variable: (variable.data.size, len(variable.axes)))
        sizes = dict(zip(largest.axes, largest.data.shape, strict=True))
        axes = sorted(sizes, key=lambda axis: axis.casefold() not in ("time", "t", "frame"))
        rest = int(np.prod([sizes[axis] for axis in axes[1:]], dtype=float))
        limits.require(rest, limits.SENSORS, f"The points in one layer of {path}", "Crop it to the mesh, or thin it.")
        for first in range(0, sizes[axes[0]], step := max(1, _ROWS // max(rest, 1))):
            some, shape = slice(first, first + step), (min(step, sizes[axes[0]] - first), *(sizes[a] for a in axes[1:]))
            columns = []
            for name, variable in variables.items():
                if set(variable.axes) <= set(axes):
                    values = np.asarray(
                        variable.data[tuple(some if a == axes[0] else slice(None) for a in variable.axes)]
                    )
                    values = values.transpose(np.argsort([axes.index(axis) for axis in variable.axes]))
                    spread = values[tuple(slice(None) if axis in variable.axes else None for axis in axes)]
                    columns.append(_column(name, variable, np.broadcast_to(spread, shape).ravel()))
            yield Table.of(path, options, columns, first * rest + 1 + np.arange(shape[0] * rest))


def _joined(variable: _Variable) -> _Variable:
    """Text comes as letters along a last axis."""
    if variable.data.dtype != "S1" or len(variable.axes) < 2:
        return variable
    words = np.ascontiguousarray(variable.data[...]).view(f"S{variable.data.shape[-1]}")[..., 0]
    return _Variable(variable.axes[:-1], words, variable.attributes)


def _column(name: str, variable: _Variable, values: np.ndarray) -> Column:
    if values.dtype.kind not in "fiu":
        return Column(name, cells_of(values))
    stated, unit = variable.attributes, variable.text("units")
    codes = np.concatenate([np.ravel(stated.get(key, [])) for key in ("_FillValue", "missing_value")])
    scale, offset = (
        float(np.ravel(stated.get(key, usual))[0]) for key, usual in (("scale_factor", 1), ("add_offset", 0))
    )
    numbers = np.where(
        np.isin(values, codes) | (np.abs(values / _UNWRITTEN - 1) < 0.01), np.nan, scale * values.astype(float) + offset
    )
    if since := re.fullmatch(r"(\w+) since (.+)", unit):
        origin = stamps.seconds(stamps.iso(since[2], "ymd"), np.nan)
        if np.isfinite(origin) and variable.text("calendar") in ("", "standard", "gregorian", "proleptic_gregorian"):
            micro = 1e6 * (origin + units.convert(numbers, since[1], "s", True))
            return Column(name, cells_of(micro.round().astype("datetime64[us]")))
        return Column(name, numbers, since[1])
    return Column("frame", numbers) if unit == "frame" else Column(name, numbers, unit)
