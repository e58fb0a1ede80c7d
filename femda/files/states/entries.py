"""One state that is yet to be read; and states whose fields were written to separate files."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from ...runtime.errors import FemdaError, listing
from ..meshes.grids import Grid


@dataclass(frozen=True)
class Entry:
    """One state."""

    label: str
    file: Path
    load: Callable[[], Grid]
    time: float | None = None
    run: str = ""  # the folder or file, among several, that it belongs to
    parameters: dict[str, float] = field(default_factory=dict)  # that its arrays' names state


def arrays_of(grid: Grid) -> set[str]:
    return {name for name in (*grid.data, *grid.by_cell()) if not name.startswith("vtk")}


def _apart(entries: Iterable[Entry]) -> int:
    """How many of the first hold arrays that no other of them has."""
    seen, count = set[str](), 0
    for entry in entries:
        if (own := arrays_of(entry.load())) & seen:
            break
        seen, count = seen | own, count + 1
    return count


def by_time(entries: list[Entry], chosen: Sequence[str]) -> list[Entry]:
    """DOLFINx writes a file for each call, so the fields of one time may follow each other."""
    times = [list(own) for _, own in itertools.groupby(entries, lambda entry: entry.time)]
    if len(times) == len(entries):
        return entries
    if len(times) == 1:  # no time was given, so the fields' names tell where a state ends
        first = int(not arrays_of(entries[0].load()))
        count = max(_apart(entries[first:]), 1)
        times = [entries[k : k + count] for k in range(first, len(entries), count)]
    elif _apart(longest := max(times, key=len)) < len(longest):
        return entries
    return [_merged(own, chosen) for own in times]


def side_by_side(series: list[list[Entry]], chosen: Sequence[str]) -> list[Entry]:
    """If each of these series has other fields, they are one, joined by time. Otherwise there is none."""
    if len(series) < 2 or not all(series) or _apart(own[-1] for own in series) < len(series):
        return []
    series = [own for own in series if not chosen or arrays_of(own[-1].load()) & set(chosen)] or series
    if any([entry.time for entry in own] != [entry.time for entry in series[0]] for own in series):
        files = listing(own[0].file.name for own in series)
        raise FemdaError(f"The fields of {files} were written at different times. Choose some with --field.")
    return [_merged(own, chosen) for own in zip(*series, strict=True)]


def _merged(entries: Sequence[Entry], chosen: Sequence[str]) -> Entry:
    return replace(entries[0], load=partial(_with_all_arrays, entries, chosen)) if len(entries) > 1 else entries[0]


def _with_all_arrays(entries: Sequence[Entry], chosen: Sequence[str]) -> Grid:
    grids = [grid for grid in (entry.load() for entry in entries) if arrays_of(grid)] or [entries[0].load()]
    names = sorted(name for grid in grids for name in arrays_of(grid))
    if absent := [name for name in chosen if name not in names]:
        raise FemdaError(f"{entries[0].label} has the arrays {listing(names)}, and not {listing(absent)}.")
    first, *others = [grid for grid in grids if not chosen or arrays_of(grid) & set(chosen)]
    if len(set(names)) < len(names):
        raise FemdaError(f"{listing(entry.label for entry in entries)} have one time, and an array twice. Remove one.")
    for other in others:
        if not np.array_equal(first.points, other.points) or not np.array_equal(first.corners, other.corners):
            raise FemdaError(
                f"The arrays {listing(names)} of {entries[0].label} and the files beside it have different nodes, as "
                "fields of different degree do. Choose one with --field, or interpolate all to one degree."
            )
        body = [replace(a, data=b.data | a.data) for a, b in zip(first.body, other.body, strict=True)]
        first = replace(first, data=other.data | first.data, blocks=body)
    return first
