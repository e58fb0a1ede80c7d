"""Tables, as instruments, spreadsheets and scripts write them."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError, listing
from .. import folders
from ..atomic import reading, require_file
from . import arrays, forms, frames, images, libraries, netcdf, rows, text
from .clock import Clock
from .growing import Growing
from .table import Column, Table, TableOptions

__all__ = ["Clock", "Held", "Source", "Table", "TableOptions", "name_of", "read_blocks", "read_table", "whole"]

Source: TypeAlias = Path | Any  # a file, a folder of frames, a file that is growing, a pandas frame, or `Held`

_WHOLE = {".npy": arrays.read_numpy, ".npz": arrays.read_numpy, ".mat": arrays.read_matlab}
_WHOLE |= {".vti": images.read_vti, ".vtk": images.read_vtk}
_STREAMED: dict[str, Callable[[Path, TableOptions], Iterator[Table]]] = {
    **dict.fromkeys([".nii", ".nii.gz"], images.read_nifti),
    **dict.fromkeys([".tif", ".tiff"], images.read_tiff),
    **dict.fromkeys([".nc", ".nc4", ".cdf"], netcdf.read_netcdf),
    **dict.fromkeys([".parquet", ".pq"], libraries.read_parquet),
    ".tdms": libraries.read_tdms,
}
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_CELLS = 400_000  # in a block
_ROWS_MEND = "Thin it, or give a row to each time and a column to each sensor."


@dataclass(frozen=True)
class Held:
    """A table that has been read, as a source."""

    table: Table


def read_blocks(source: Source, options: TableOptions) -> Iterator[Table]:
    """The table, a bounded number of rows at a time. There is at least one block."""
    if isinstance(source, Path):
        return _blocks_of_folder(source, options) if source.is_dir() else _blocks_of_file(source, options)
    if isinstance(source, Growing):
        return iter([source.table()])
    if isinstance(source, Held):
        return _in_blocks(replace(source.table, options=options))
    return _in_blocks(frames.read_frame(source, options))


def name_of(source: Source) -> Path:
    if isinstance(source, Held):
        return source.table.path
    return source if isinstance(source, Path) else source.path if isinstance(source, Growing) else frames.NAME


def _in_blocks(table: Table) -> Iterator[Table]:
    step = max(1, _CELLS // len(table.names))
    return (table[start : start + step] for start in range(0, len(table), step))


def _blocks_of_file(path: Path, options: TableOptions) -> Iterator[Table]:
    require_file(path, "table")
    if path.suffix.lower() in (".msh", ".vtu", ".xdmf", ".h5"):
        raise FemdaError(f"{path} is not a table that femda reads. Save the readings as CSV, xlsx, npz or MAT.")
    ending = next((ending for ending in (*_WHOLE, *_STREAMED) if path.name.lower().endswith(ending)), None)
    with reading(path):
        if ending:
            blocks = (
                _STREAMED[ending](path, options) if ending in _STREAMED else _in_blocks(_WHOLE[ending](path, options))
            )
        else:
            sheet = rows.read_workbook(path, options) if path.suffix.lower() in _WORKBOOKS else text.read(path, options)
            blocks = map(forms.by_times, sheet.blocks(_rows_at_once))
        head = next(blocks)
        if options.pixel and not head.has_pixels and not head.is_image:
            yield forms.as_image(itertools.chain([head], blocks))
        else:
            yield from itertools.chain([head], blocks)


def _blocks_of_folder(folder: Path, options: TableOptions) -> Iterator[Table]:
    """A file for each frame, unless the files have times of their own."""
    files = [path for path in folders.visible(folder) if path.is_file()]
    if len(endings := sorted({path.suffix.lower() for path in files})) != 1:
        kinds = f"files of several kinds ({listing(endings)})" if files else "no files"
        raise FemdaError(
            f"The folder {folder} holds {kinds}. Give it one table or image for each frame, and nothing else."
        )
    for frame, path in enumerate(files):
        for block in _blocks_of_file(path, options):
            if not Clock(block, [c.label for c in block.columns if c.name == "T"]).labels:
                block = replace(block, columns=[*block.columns, Column("frame", np.full(len(block), float(frame)))])
            yield block


def _rows_at_once(columns: int) -> int:
    return max(1, min(2000, _CELLS // columns))


def whole(blocks: Iterable[Table], most_rows: int = limits.SENSORS) -> Table:
    parts, count = [], 0
    for block in blocks:
        parts.append(block)
        limits.require(count := count + len(block), most_rows, f"The rows of {block.path}", _ROWS_MEND)
        require_few(block, count, most_rows)
        limits.require(count * len(block.names), limits.CELLS_AT_ONCE, f"The cells of {block.path}", _ROWS_MEND)
    return Table.joined(parts)


def require_few(block: Table, count: int, most: int) -> None:
    """Once a tenth of the limit is read, with hardly a line that is no row, the file's length tells of the rest."""
    if count > most / 10 and count > 0.99 * block.lines[-1]:
        limits.require(0.99 * block.lines_in_file(), most, f"The rows of {block.path}, about", _ROWS_MEND)


def read_table(source: Source, options: TableOptions) -> Table:
    return whole(read_blocks(source, options))
