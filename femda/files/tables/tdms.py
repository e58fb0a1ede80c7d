"""National Instruments' TDMS files, through npTDMS."""

import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import units
from ...runtime.errors import FemdaError, FemdaWarning, listing
from ..extras import library
from .channels import Channel, by_time, require_few_readings
from .table import BLOCK, TIME, Column, Table, TableOptions, cells_of

_RELATIVE = np.datetime64("1905-01-01")  # LabVIEW counts from 1904, and starts there where it means no date


def read_tdms(path: Path, options: TableOptions) -> Iterator[Table]:
    nptdms = library("nptdms", "tables", path)
    nptdms.log.log_manager.set_level(logging.ERROR)
    with nptdms.TdmsFile.open(path) as file:
        if file.file_status.incomplete_final_segment:
            warnings.warn(f"{path} was not closed, so its last readings may be missing.", FemdaWarning, 1)
        groups = {group.name: own for group in file.groups() if (own := [c for c in group.channels() if len(c)])}
        if len(chosen := [name for name in groups if options.sheet in (None, name)]) != 1:
            raise FemdaError(f"{path} has the groups {listing(groups) or 'none'}. Choose one with --sheet.")
        channels = [channel for channel in groups[chosen[0]] if channel.name not in options.ignore]
        clocks = {*map(str.casefold, TIME), options.columns.get("time", "").casefold()} - {"t"}
        has_clock = any(channel.name.casefold() in clocks for channel in channels)
        start, timings = _timings(path, channels)
        if len(set(timings)) == 1:
            yield from _aligned(path, options, channels, timings[0], start, has_clock)
        elif has_clock or not all(step for _, _, step in timings):
            spelt = listing(f"{channel.name} ({len(channel)} readings)" for channel in channels)
            raise FemdaError(
                f"The channels of {path} differ in length, start or rate, and not all are waveforms, which could be "
                f"joined by time: {spelt}. Leave some out with --ignore."
            )
        else:
            require_few_readings(path, sum(count for count, _, _ in timings))
            each = zip(channels, timings, strict=True)
            own = [Channel(_column(c, slice(None)), first + step * np.arange(n)) for c, (n, first, step) in each]
            yield from by_time(path, options, own, start=start).blocks()


def _timings(path: Path, channels: list[Any]) -> tuple[str, list[tuple[int, float, float]]]:
    """The earliest start, if all have a date; and each channel's count, first second and step."""
    starts = [channel.properties.get("wf_start_time", np.datetime64("1904-01-01")) for channel in channels]
    if len({bool(start < _RELATIVE) for start in starts}) > 1:
        starts = [max(starts) if start < _RELATIVE else start for start in starts]
    earliest, timings = min(starts), []
    for channel, start in zip(channels, starts, strict=True):
        stated = np.array([channel.properties.get(f"wf_{name}", 0) for name in ("start_offset", "increment")], float)
        if not units.is_convertible(unit := str(channel.properties.get("wf_xunit_string", "")), "s"):
            raise FemdaError(f"{path}: '{channel.name}' runs over {unit}, not over time. Leave it out with --ignore.")
        offset, step = units.convert(stated, unit, "s", True).tolist()
        timings.append((len(channel), offset + float((start - earliest) / np.timedelta64(1, "s")), step))
    return "" if earliest < _RELATIVE else f"{earliest.astype('datetime64[us]')}+00:00", timings


def _column(channel: Any, rows: slice) -> Column:
    values = channel[rows]
    cells = [f"{stamp}Z" for stamp in cells_of(values)] if values.dtype.kind == "M" else cells_of(values)
    return Column(channel.name, cells, str(channel.properties.get("unit_string", "")))


def _aligned(
    path: Path,
    options: TableOptions,
    channels: list[Any],
    timing: tuple[int, float, float],
    start: str,
    has_clock: bool,
) -> Iterator[Table]:
    (count, offset, step), size = timing, max(1, BLOCK // len(channels))
    for first in range(0, count, size):
        rows = np.arange(first, min(first + size, count))
        time = [Column("time", offset + step * rows, "s")] if step and not has_clock else []
        columns = [_column(channel, slice(first, first + size)) for channel in channels]
        yield Table.of(path, options, time + columns, rows + 1, start=start if time else "")
