"""Tables, as instruments, spreadsheets and scripts write them."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from ...runtime import limits
from ...runtime.errors import FemdaError
from ..atomic import reading, require_file
from . import arrays, dicom, folder, forms, frames, images, libraries, netcdf, probes, rows, tdms, text, tiff, uff
from .clock import Clock
from .growing import Growing
from .table import BLOCK, Table, TableOptions
from .timeline import Timeline

__all__ = ["Clock", "Held", "Source", "Table", "TableOptions", "name_of", "read_blocks", "read_table", "whole"]

Source: TypeAlias = Path | Any  # a file, a folder of frames, a file that is growing, a pandas frame, or `Held`

_WHOLE = {".npy": arrays.read_numpy, ".npz": arrays.read_numpy, ".mat": arrays.read_matlab}
_WHOLE |= {".vti": images.read_vti, ".vtk": images.read_vtk}
_STREAMED: dict[str, Callable[[Path, TableOptions], Iterator[Table]]] = {
    **dict.fromkeys([".nii", ".nii.gz"], images.read_nifti),
    **dict.fromkeys([".tif", ".tiff"], tiff.read_tiff),
    **dict.fromkeys([".nc", ".nc4", ".cdf"], netcdf.read_netcdf),
    **dict.fromkeys([".parquet", ".pq"], libraries.read_parquet),
    ".tdms": tdms.read_tdms,
    **dict.fromkeys([".uff", ".unv", ".uf", ".uff58"], uff.read_uff),
}
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_ROWS_MEND = "Thin it, or give a row to each time and a column to each sensor."


@dataclass(frozen=True)
class Held:
    """A table that has been read, as a source."""

    table: Table


def read_blocks(source: Source, options: TableOptions) -> Iterator[Table]:
    """The table, a bounded number of rows at a time. There is at least one block."""
    if isinstance(source, Path):
        blocks = _blocks_of_folder(source, options) if source.is_dir() else _blocks_of_file(source, options)
        return map(Timeline(is_among_others=source.is_dir()), blocks)
    if isinstance(source, Growing):
        return iter([source.table()])
    if isinstance(source, Held):
        return replace(source.table, options=options).blocks()
    return map(Timeline(), frames.read_frame(source, options).blocks())


def name_of(source: Source) -> Path:
    if isinstance(source, Held):
        return source.table.path
    return source if isinstance(source, Path) else source.path if isinstance(source, Growing) else frames.NAME


def _blocks_of_file(path: Path, options: TableOptions) -> Iterator[Table]:
    require_file(path, "table")
    if path.suffix.lower() in (".msh", ".vtu", ".xdmf", ".h5"):
        raise FemdaError(f"{path} is not a table that femda reads. Save the readings as CSV, xlsx, npz or MAT.")
    ending = next((ending for ending in (*_WHOLE, *_STREAMED) if path.name.lower().endswith(ending)), None)
    with reading(path):
        if ending:
            blocks = _STREAMED[ending](path, options) if ending in _STREAMED else _WHOLE[ending](path, options).blocks()
        elif dicom.is_dicom(path):
            blocks = dicom.read_dicom([path], options)
        elif not options.names and probes.is_probes(path):
            blocks = probes.read_probes(probes.with_restarts(path), options)
        else:
            sheet = rows.read_workbook(path, options) if path.suffix.lower() in _WORKBOOKS else text.read(path, options)
            blocks = map(forms.by_times, sheet.blocks(_rows_at_once))
        head = next(blocks)
        if options.pixel and not head.has_pixels and not head.is_image:
            yield forms.as_image(itertools.chain([head], blocks))
        else:
            yield from itertools.chain([head], blocks)


def _blocks_of_folder(path: Path, options: TableOptions) -> Iterator[Table]:
    with reading(path):
        yield from folder.read_folder(path, options, _blocks_of_file)


def _rows_at_once(columns: int) -> int:
    return max(1, min(2000, BLOCK // columns))


def whole(blocks: Iterable[Table], most_rows: int = limits.SENSORS) -> Table:
    parts, count = [], 0
    for block in blocks:
        parts.append(block)
        if [(c.label, c.unit) for c in block.columns] != [(c.label, c.unit) for c in parts[0].columns]:
            raise FemdaError(f"{block.path} has other columns or units than {parts[0].path}. Give all the same.")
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
