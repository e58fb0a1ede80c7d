"""A folder of tables as one: a file for each frame, for each stretch of time, or for some of the channels."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...runtime import units
from ...runtime.errors import FemdaError, listing
from .. import folders
from . import dicom, forms, probes, stamps
from .channels import Channel, by_time, require_few_readings
from .clock import clock_of
from .table import COUNTERS, TIME, Column, Table, TableOptions
from .timeline import Timeline

_BESIDE = (".tdms_index", ".aux.xml", "thumbs.db", "desktop.ini", "dicomdir")  # indices, which hold no readings

Reader = Callable[[Path, TableOptions], Iterator[Table]]


def read_folder(folder: Path, options: TableOptions, read: Reader) -> Iterator[Table]:
    if not options.names and (files := probes.files_in(folder)):
        return probes.read_probes(files, options)
    files = [path for path in folders.visible(folder) if path.is_file() and not path.name.lower().endswith(_BESIDE)]
    if files and all(map(dicom.is_dicom, files)):
        return dicom.read_dicom(files, options)
    if len(endings := sorted(set(map(_ending, files)))) != 1:
        kinds = f"files of several kinds ({listing(endings)})" if files else "no files"
        raise FemdaError(
            f"The folder {folder} holds {kinds}. Give it one table or image for each frame, and nothing else."
        )
    if not clock_of(next(read(files[0], options))).labels:
        return _as_frames(files, options, read)
    heads = {path: Timeline(True)(_named(next(read(path, options))[:1].copied())) for path in files}
    firsts = {path: clock_of(head).times(warn=False)[0] for path, head in heads.items()}
    if len({stamps.has_zone(stamp) for stamp in firsts.values()}) > 1:
        raise FemdaError(f"Only some files of {folder} state their zone. Give the others', as in --zone Europe/Berlin.")
    seconds = {path: stamps.seconds(stamp, 1) for path, stamp in firsts.items()}
    if np.isfinite(list(seconds.values())).all() and not any(stamp[2:3] == ":" for stamp in firsts.values()):
        files.sort(key=seconds.__getitem__)
    head = replace(heads[files[0]])
    if (
        len({frozenset(own.names) for own in heads.values()}) > 1
        and not head.find("x")
        and not forms.long_columns(head)
    ):
        return _joined(folder, options, files, read, firsts[files[0]]).blocks()
    return (block for path in files for block in read(path, options))


def _ending(path: Path) -> str:
    """A log that was rotated has a number after it."""
    return (path.with_suffix("") if path.suffix[1:].isdecimal() else path).suffix.lower()


def _as_frames(files: list[Path], options: TableOptions, read: Reader) -> Iterator[Table]:
    for frame, path in enumerate(files):
        for block in read(path, options):
            if not clock_of(block).labels:
                block = replace(block, columns=[*block.columns, Column("frame", np.full(len(block), float(frame)))])
            yield block


def _named(table: Table) -> Table:
    """A file that has only times and values is named for its sensor."""
    used = clock_of(table).used
    others = [column for column in table.columns if column.label not in used]
    if len(others) != 1 or others[0].name.casefold() not in ("value", "reading"):
        return table
    named = Column(table.path.stem, others[0].cells, table.unit_of(others[0].label))
    return replace(table, columns=[named if column is others[0] else column for column in table.columns])


def _joined(folder: Path, options: TableOptions, files: list[Path], read: Reader, first: str) -> Table:
    """Of files that have different channels."""
    channels, count, unit, is_dated = [], 0, None, stamps.is_dated(first)
    for path in files:
        for table in map(Timeline(True), map(_named, read(path, options))):
            clock, count = clock_of(table), count + len(table) * len(table.columns)
            require_few_readings(folder, count)
            spelt = clock.times(warn=False)
            times = np.array([stamps.seconds(stamp, 1) for stamp in spelt])
            if np.isnan(times).any() or {stamps.is_dated(stamp) for stamp in spelt} != {is_dated}:
                raise FemdaError(
                    f"The times of {path} cannot be joined with those of {files[0]}, such as '{first}'. Spell them "
                    "alike in all files; --dates gives the order of a date."
                )
            own = "s" if ":" in first else table.unit_of(clock.labels[-1])
            unit = own if unit is None else unit
            times = times - stamps.seconds(first, 1) if is_dated else units.convert(times, own, unit or "s", True)
            for column in table.columns:
                is_counter = column.label.casefold().startswith(COUNTERS)
                if column.label not in clock.used and not is_counter and table.has_numbers(column):
                    channels.append(Channel(replace(column, cells=table.parsed(column)), times))
    table = by_time(folder, replace(options, columns={}), channels, unit or "", start=first * is_dated)
    return replace(table, options=replace(options, columns={n: c for n, c in options.columns.items() if n not in TIME}))
