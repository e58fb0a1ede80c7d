"""Tables, as instruments, spreadsheets and scripts write them."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from ...runtime import limits
from ...runtime.errors import FemdaError
from ..atomic import reading, require_file
from . import arrays, frames, images, rows, text
from .growing import Growing
from .table import Table, TableOptions

__all__ = ["Source", "Table", "TableOptions", "name_of", "read_blocks", "read_table"]

Source: TypeAlias = Path | Any  # a file, one that is growing, or a pandas frame

_ARRAYS = {".npy": arrays.read_numpy, ".npz": arrays.read_numpy, ".mat": arrays.read_matlab}
_ARRAYS |= {".nii": images.read_nifti, ".nii.gz": images.read_nifti, ".vti": images.read_vti, ".vtk": images.read_vtk}
_CELLS = 400_000  # in a block


def read_blocks(source: Source, options: TableOptions) -> Iterator[Table]:
    """The table, a bounded number of rows at a time. There is at least one block."""
    if isinstance(source, Path):
        return _blocks_of_file(source, options)
    if isinstance(source, Growing):
        return iter([source.table()])
    return _in_blocks(frames.read_frame(source, options))


def name_of(source: Source) -> Path:
    return source if isinstance(source, Path) else source.path if isinstance(source, Growing) else frames.NAME


def _in_blocks(whole: Table) -> Iterator[Table]:
    step = _rows_at_once(len(whole.names))
    return (whole[start : start + step] for start in range(0, len(whole), step))


def _blocks_of_file(path: Path, options: TableOptions) -> Iterator[Table]:
    require_file(path, "table")
    ending = next((ending for ending in _ARRAYS if path.name.lower().endswith(ending)), None)
    if path.suffix.lower() in (".xls", ".ods", ".msh", ".vtu", ".xdmf", ".h5"):
        raise FemdaError(f"{path} is not a table that femda reads. Save the readings as CSV, xlsx, npz or MAT.")
    with reading(path):
        if ending:
            yield from _in_blocks(_ARRAYS[ending](path, options))
            return
        sheet = (
            rows.read_workbook(path, options) if path.suffix.lower() in (".xlsx", ".xlsm") else text.read(path, options)
        )
        yield from sheet.blocks(_rows_at_once)


def _rows_at_once(columns: int) -> int:
    return max(1, min(2000, _CELLS // columns))


def read_table(source: Source, options: TableOptions) -> Table:
    blocks, path = read_blocks(source, options), name_of(source)
    parts, mend = [next(blocks)], "Thin it, or give a row to each time and a column to each sensor."
    for count in itertools.count(2):
        if (block := next(blocks, None)) is None:
            break
        parts.append(block)
        limits.require(count * len(parts[0]), limits.SENSORS, f"The rows of {path}", mend)
        limits.require(count * len(parts[0]) * len(block.names), limits.CELLS_AT_ONCE, f"The cells of {path}", mend)
    return Table.joined(parts)
