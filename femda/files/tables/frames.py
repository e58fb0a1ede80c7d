"""Tables from pandas frames."""

from pathlib import Path
from typing import Any

import numpy as np

from .table import Column, Table, TableOptions, cells_of

NAME = Path("the frame")  # in messages


def read_frame(frame: Any, options: TableOptions) -> Table:
    """An index with a name, or of dates, is a column too."""
    if frame.index.dtype.kind == "M" and frame.index.name is None:
        frame = frame.rename_axis("time")
    if any(frame.index.names):
        frame = frame.reset_index()
    columns = [Column(str(label), _cells(values)) for label, values in frame.items()]
    return Table.of(NAME, options, columns)


def _cells(values: Any) -> Any:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
        return cells_of(values.to_numpy())
    if values.dtype.kind in "fiub":
        return values.to_numpy(dtype=float, na_value=np.nan)
    if values.dtype.kind == "m":
        return values.dt.total_seconds().to_numpy()
    spell = (lambda moment: moment.isoformat()) if values.dtype.kind == "M" else str
    return [spell(cell) if present else "" for cell, present in zip(values, values.notna(), strict=True)]
