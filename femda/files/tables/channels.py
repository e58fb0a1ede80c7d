"""Channels that each have times of their own, joined by those into one table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError
from .table import Column, Table, TableOptions

_SAME = 0.01  # of the shortest step: times that differ less are one


@dataclass(frozen=True)
class Channel:
    column: Column  # of numbers
    times: np.ndarray


def require_few_readings(path: Path, count: float) -> None:
    limits.require(count, limits.CELLS_AT_ONCE, f"The readings of {path}, to be joined by time", "Split it by time.")


def common_times(each: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """All these times in their order, and where each array's lie among them."""
    steps = np.abs(np.concatenate([np.diff(times) for times in each]))
    every = np.unique(np.concatenate(each))
    near = _SAME * steps[steps > 0].min() if steps.any() else 0
    distinct = every[np.diff(every, prepend=-np.inf) > near]
    return distinct, [np.searchsorted(distinct, times, side="right") - 1 for times in each]


def by_time(
    path: Path, options: TableOptions, channels: Sequence[Channel], unit: str = "s", axis: str = "time", **facts: Any
) -> Table:
    """A row for each time that any has, or for each value on another `axis`. Channels of one name are pieces of one."""
    if not all(np.isfinite(channel.times).all() for channel in channels):
        raise FemdaError(f"{path}: some readings have no time, so they cannot be joined with the other channels'.")
    times, places = common_times([channel.times for channel in channels])
    require_few_readings(path, len(times) * len({channel.column.label for channel in channels}))
    columns: dict[str, Column] = {}
    for channel, rows in zip(channels, places, strict=True):
        own, given = channel.column, ~np.isnan(channel.column.cells)
        if own.label not in columns:
            columns[own.label] = replace(own, cells=np.full(len(times), np.nan, np.result_type(own.cells, float)))
        whole, rows, values = columns[own.label], rows[given], own.cells[given]
        if whole.unit != own.unit:
            raise FemdaError(f"{path}: '{own.label}' comes in '{whole.unit}' and in '{own.unit}'. Convert it to one.")
        before, whole.cells[rows] = whole.cells[rows], values
        if ((whole.cells[rows] != values) | (~np.isnan(before) & (before != values))).any():
            raise FemdaError(
                f"{path}: '{own.label}' has two different readings for one {axis}. If they are of two runs, give each "
                "run by itself"
                + "; if the clocks went back, name their zone, as in --zone Europe/Berlin" * (axis == "time")
                + "."
            )
    return Table.of(path, options, [Column(axis, times, unit), *columns.values()], **facts)
