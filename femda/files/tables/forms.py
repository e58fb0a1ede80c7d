"""Tables that are laid out otherwise than femda's two kinds, turned into those."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError, FemdaWarning
from . import images
from .clock import Clock
from .table import Column, Table

_AT_TIME = re.compile(r"(.*?)[ _]@[ _]t=([-+.\deE]+)(?: ?([a-zµ]+))?")


def by_times(table: Table) -> Table:
    """COMSOL gives each time its columns, such as "T (K) @ t=0". They become rows."""
    timed = [(found, column) for column in table.columns if (found := _AT_TIME.fullmatch(column.label))]
    if not timed:
        return table
    names, times = (list(dict.fromkeys(found[k] for found, _ in timed)) for k in (1, 2))
    cells = {(found[1], found[2]): table.parsed(column) for found, column in timed}
    if len(cells) < len(timed):
        raise FemdaError(f"{table.path} has two columns for one time, as from a sweep. Export each run by itself.")
    nothing = np.full(len(table), np.nan)
    columns = [Column("time", np.repeat(np.array(times, dtype=float), len(table)), timed[0][0][3] or "")]
    columns += [Column(name, np.concatenate([cells.get((name, time), nothing) for time in times])) for name in names]
    for column in (column for column in table.columns if not _AT_TIME.fullmatch(column.label)):
        is_array = isinstance(column.cells, np.ndarray)
        columns.append(
            replace(column, cells=np.tile(column.cells, len(times)) if is_array else [*column.cells] * len(times))
        )
    return table.with_columns(columns, np.tile(table.lines, len(times)))


def long_columns(table: Table) -> tuple[str, str] | None:
    """In a table that has a row for each reading, but no places: the labels of the sensors' names and of the values."""
    names = table.find("sensor", "channel", "name", "station", "variable", "tag", suffixes=False)
    value = names and table.find("value", "reading")
    return (names, value) if names and value and not table.find("x") else None


def in_sweeps(frames: np.ndarray, sensors: np.ndarray, path: Path) -> np.ndarray | None:
    """A logger that scans gives each reading its own time. This is the sweep of each of those times, if it is so."""
    count = int(frames.max()) + 1
    if count < len(np.unique(np.column_stack([frames, sensors]), axis=0)) or not 1 < len(np.unique(sensors)) < count:
        return None
    each, sweeps, seen, sweep = np.empty(count, dtype=int), np.empty(count, dtype=int), set[int](), 0
    each[frames] = sensors
    for frame, sensor in enumerate(each.tolist()):
        if sensor in seen:
            sweep, seen = sweep + 1, set()
        sweeps[frame] = sweep
        seen.add(sensor)
    message = f"{path} has a time for each single reading, as from a logger that scans. Each sweep is taken as a frame."
    warnings.warn(message, FemdaWarning, 1)
    return sweeps


def widened(table: Table, joins_sweeps: bool) -> Table:
    """From a row for each reading to a row for each time."""
    named, value = long_columns(table) or ("", "")
    clock = Clock(table, [named, value])
    frames = clock.frames(warn=False)[1]
    names, first, sensors = np.unique(table.text(named), return_index=True, return_inverse=True)
    if joins_sweeps and (sweeps := in_sweeps(frames, sensors, table.path)) is not None:
        frames = sweeps[frames]
    limits.require(
        (frames.max() + 1.0) * len(names), limits.CELLS_AT_ONCE, f"Times by sensors in {table.path}", "Split it."
    )
    cells, counts = np.unique(frames * len(names) + sensors, return_counts=True)
    if counts.max() > 1:
        row = np.flatnonzero(frames * len(names) + sensors == cells[counts.argmax()])[1]
        raise FemdaError(
            f"{table.path}, line {table.lines[row]}: '{names[sensors[row]]}' has a second reading for one time. "
            "Remove one, or name the column of times with --column time=NAME. If the clocks went back, name their "
            "zone, as in --zone Europe/Berlin."
        )
    values, rows = table.numbers(value), np.unique(frames, return_index=True)[1]
    grid = np.full((len(names), frames.max() + 1), np.nan, values.dtype)
    grid[sensors, frames] = values
    stated = np.array(table.units_by_row(value))
    if (stated != stated[first][sensors]).any():
        raise FemdaError(f"{table.path}: a sensor's unit changes from row to row. Convert its readings to one.")
    table.warn_of_unused("A table with a row for each reading has a time, a sensor, a value and perhaps a unit.")
    columns = [table.column(label).at(rows) for label in clock.used]
    columns += [Column(str(names[k]), grid[k], str(stated[first[k]])) for k in np.argsort(first)]
    return table.with_columns(columns, table.lines[rows])


def as_image(blocks: Iterator[Table]) -> Table:
    """A grid of numbers without a header, whose cells are pixels."""
    grid = Table.joined(list(blocks))
    if grid.has_header:
        raise FemdaError(
            f"--pixel is for an image, a grid of numbers without a header, or places in px; {grid.path} is none."
        )
    return images.of_pixels(grid.path, grid.options, np.column_stack([grid.numbers(label) for label in grid.names]))
