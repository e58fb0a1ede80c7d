"""Tables from NumPy's and MATLAB's files."""

import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError, listing
from .table import Column, Table, TableOptions

_TOO_LARGE = "Split it, or save it as CSV, which streams."


def read_numpy(path: Path, options: TableOptions) -> Table:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        limits.require(unpacked / 8, limits.CELLS_AT_ONCE, f"The numbers in {path}", _TOO_LARGE)
        with np.load(path, allow_pickle=False) as archive:
            return _table(path, options, dict(archive))
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    return _table(path, options, {name: array[name] for name in array.dtype.names or ()} or {"1": array})


def read_matlab(path: Path, options: TableOptions) -> Table:
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        size = sum(np.prod(shape, dtype=float) for _, shape, _ in scipy.io.whosmat(path))
        limits.require(size, limits.CELLS_AT_ONCE, f"The numbers in {path}", _TOO_LARGE)
        return _table(path, options, dict(_leaves(scipy.io.loadmat(path, simplify_cells=True))))
    with h5py.File(path, "r") as file:  # version 7.3
        found = {name: item for name, item in _leaves(file) if item.attrs.get("MATLAB_class") not in (b"char", b"cell")}
        limits.require(
            sum(item.size for item in found.values()), limits.CELLS_AT_ONCE, f"The numbers in {path}", _TOO_LARGE
        )
        return _table(path, options, {name: item[...].T for name, item in found.items() if not item.external})


def _leaves(variables: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The variables, and the fields of those that are structs."""
    for name, value in variables.items():
        if not name.startswith(("__", "#")):
            yield from _leaves(value) if isinstance(value, Mapping) else [(name, value)]


def _table(path: Path, options: TableOptions, variables: Mapping[str, Any]) -> Table:
    """Arrays of one size are columns; so are the axes of a grid. The columns of a lone matrix have no names."""
    arrays = {
        name: np.squeeze(value) for name, value in variables.items() if name not in options.ignore and np.size(value)
    }
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "fiub"}
    if not numeric:
        raise FemdaError(f"{path} holds no arrays of real numbers, only: {listing(variables) or 'nothing'}.")
    shape = max((array.shape for array in numeric.values()), key=lambda shape: np.prod(shape, dtype=float))
    whole = [name for name, array in numeric.items() if array.shape == shape]
    vectors = {
        name: array for name, array in arrays.items() if array.ndim == 1 and len(shape) > 1 and len(array) in shape
    }

    def column(name: str, values: np.ndarray) -> Column:
        text = values.dtype.kind in "USOM"
        return Column(name, [cell.strip() for cell in values.astype(str).ravel()] if text else values.reshape(-1))

    if len(whole) == 1 and len(shape) == 2 and len(vectors) < 2:
        named = [column(name, array) for name, array in vectors.items() if len(array) == shape[0]]
        plain = [Column(str(i + 1), values) for i, values in enumerate(numeric[whole[0]].T)]
        return Table.of(path, options, named + plain, has_header=False)
    columns = [
        column(name, array) for name, array in arrays.items() if array.shape == shape and array.dtype.kind in "fiubUSM"
    ]
    for name, array in vectors.items():
        if shape.count(len(array)) > 1:
            raise FemdaError(
                f"{path}: '{name}' could run along either axis of {shape}. Save it as a whole grid, by meshgrid."
            )
        along = [-1 if size == len(array) else 1 for size in shape]
        columns.append(column(name, np.broadcast_to(array.reshape(along), shape)))
    return Table.of(path, options, columns, has_header=whole != ["1"])
