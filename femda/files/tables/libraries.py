"""Tables that other libraries open: Parquet, TDMS, and the workbooks xls and ods."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError, listing
from ..extras import library
from .table import Column, Table, TableOptions, cells_of

_CELLS = 400_000  # in a block


def read_parquet(path: Path, options: TableOptions) -> Iterator[Table]:
    with library("pyarrow.parquet", "tables", path).ParquetFile(path) as file:
        first = 1
        for batch in file.iter_batches(max(1, _CELLS // len(file.schema_arrow))):
            columns = [
                _arrow_column(name, array) for name, array in zip(batch.schema.names, batch.columns, strict=True)
            ]
            yield Table.of(path, options, columns, first + np.arange(len(batch)))
            first += len(batch)
    if first == 1:
        raise FemdaError(f"{path} holds no rows of data.")


def _arrow_column(name: str, array: Any) -> Column:
    values = array.to_numpy(zero_copy_only=False)
    if name.startswith("__index_level"):  # pandas's
        name = "time" if values.dtype.kind == "M" else "index"
    if values.dtype.kind == "M" and getattr(array.type, "tz", None):
        return Column(name, [stamp and f"{stamp}Z" for stamp in cells_of(values)])
    return Column(name, cells_of(values))


def read_tdms(path: Path, options: TableOptions) -> Iterator[Table]:
    with library("nptdms", "tables", path).TdmsFile.open(path) as file:
        groups = {group.name: own for group in file.groups() if (own := [c for c in group.channels() if len(c)])}
        if len(chosen := [name for name in groups if options.sheet in (None, name)]) != 1:
            raise FemdaError(f"{path} has the groups {listing(groups) or 'none'}. Choose one with --sheet.")
        channels = [channel for channel in groups[chosen[0]] if channel.name not in options.ignore]
        timings = {(len(c), *(c.properties.get(f"wf_{n}", 0) for n in ("start_offset", "increment"))) for c in channels}
        if len(timings) != 1:
            spelt = listing(f"{channel.name} ({len(channel)} readings)" for channel in channels)
            raise FemdaError(f"The channels of {path} differ in length or rate: {spelt}. Leave some out with --ignore.")
        (count, start, step), size = timings.pop(), max(1, _CELLS // len(channels))
        has_time = any(channel.name.casefold() == "time" for channel in channels)
        for first in range(0, count, size):
            rows = np.arange(first, min(first + size, count))
            columns = [Column("time", start + step * rows, "s")] if step and not has_time else []
            columns += [
                Column(c.name, cells_of(c[first : first + size]), str(c.properties.get("unit_string", "")))
                for c in channels
            ]
            yield Table.of(path, options, columns, rows + 1)


def sheets_of(path: Path) -> dict[str, Any]:
    """For each sheet, a function that gives its rows of values."""
    if path.suffix.lower() in (".xls", ".ods", ".xlsb"):
        book = library("python_calamine", "tables", path).CalamineWorkbook.from_path(str(path))
        return {
            name: lambda name=name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
        }
    import zipfile

    import openpyxl

    with zipfile.ZipFile(path) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
    limits.require(unpacked, 40 * limits.CELLS_AT_ONCE, f"The bytes of {path}, unpacked", "Save it as CSV.")
    book = openpyxl.load_workbook(path, read_only=True, data_only=True)
    return {sheet.title: lambda sheet=sheet: sheet.iter_rows(values_only=True) for sheet in book.worksheets}
