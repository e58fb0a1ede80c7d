"""Tables that other libraries open: Parquet, and the workbooks xls and ods."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError
from ..extras import library
from .table import BLOCK, Column, Table, TableOptions, cells_of


def read_parquet(path: Path, options: TableOptions) -> Iterator[Table]:
    with library("pyarrow.parquet", "tables", path).ParquetFile(path) as file:
        first = 1
        for batch in file.iter_batches(max(1, BLOCK // len(file.schema_arrow))):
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
