"""Tables from NumPy's and MATLAB's files."""

import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError, listing
from .table import Column, Table, TableOptions, cells_of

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
    return _table(path, options, matlab_arrays(path))


def matlab_arrays(path: Path) -> dict[str, Any]:
    """A struct's field goes by its own name, unless another array has that too: then by both, as in run.value."""
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):  # version 7.3
        with h5py.File(path, "r") as file:
            items = {
                name: item for name, item in _leaves(file) if item.attrs.get("MATLAB_class") not in (b"char", b"cell")
            }
            limits.require(
                sum(item.size for item in items.values()), limits.CELLS_AT_ONCE, f"The numbers in {path}", _TOO_LARGE
            )
            found = {name: _plain(item[...].T) for name, item in items.items() if not item.external}
    else:
        size = sum(np.prod(shape, dtype=float) for _, shape, _ in scipy.io.whosmat(path))
        limits.require(size, limits.CELLS_AT_ONCE, f"The numbers in {path}", _TOO_LARGE)
        found = dict(_leaves(scipy.io.loadmat(path, simplify_cells=True)))
    alike: dict[str, list[Any]] = {}
    for name, array in found.items():
        alike.setdefault(name.rpartition(".")[2], []).append(array)
    own = {name for name, arrays in alike.items() if all(np.array_equal(other, arrays[0]) for other in arrays[1:])}
    return {short if (short := name.rpartition(".")[2]) in own else name: array for name, array in found.items()}


def _plain(array: np.ndarray) -> np.ndarray:
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _leaves(variables: Mapping[str, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    """The variables, and the fields of those that are structs."""
    for name, value in variables.items():
        if not name.startswith(("__", "#")):
            yield from _leaves(value, f"{above}{name}.") if isinstance(value, Mapping) else [(above + name, value)]


def _table(path: Path, options: TableOptions, variables: Mapping[str, Any]) -> Table:
    """Arrays of one size are columns; so are the axes of a grid. The columns of a lone matrix have no names."""
    arrays = {
        name: np.squeeze(value) for name, value in variables.items() if name not in options.ignore and np.size(value)
    }
    kinds = "fiubc" if options.convention else "fiub"
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in kinds}
    if not numeric:
        raise FemdaError(f"{path} holds no arrays of real numbers, only: {listing(variables) or 'nothing'}.")
    shape = max((array.shape for array in numeric.values()), key=lambda shape: np.prod(shape, dtype=float))
    whole = [name for name, array in numeric.items() if array.shape == shape]
    vectors = {
        name: array for name, array in arrays.items() if array.ndim == 1 and len(shape) > 1 and len(array) in shape
    }

    def column(name: str, values: np.ndarray) -> Column:
        return Column(name, cells_of(values.reshape(-1)))

    if len(whole) == 1 and len(shape) == 2 and len(vectors) < 2:
        named = [column(name, array) for name, array in vectors.items() if len(array) == shape[0]]
        plain = [Column(str(i + 1), values) for i, values in enumerate(numeric[whole[0]].T)]
        return Table.of(path, options, named + plain, has_header=False)
    columns = [
        column(name, array)
        for name, array in arrays.items()
        if array.shape == shape and array.dtype.kind in f"{kinds}USM"
    ]
    for name, array in vectors.items():
        if shape.count(len(array)) > 1:
            raise FemdaError(
                f"{path}: '{name}' could run along either axis of {shape}. Save it as a whole grid, by meshgrid."
            )
        along = [-1 if size == len(array) else 1 for size in shape]
        columns.append(column(name, np.broadcast_to(array.reshape(along), shape)))
    return Table.of(path, options, columns, has_header=whole != ["1"])
