"""Finds each state's row in a table of parameters, by a key that is checked wherever there is one. On one rank."""

import warnings
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from ...runtime.errors import FemdaError, FemdaWarning, listing
from ...runtime.units import split_unit
from .. import folders
from ..tables import Table, TableOptions, read_table
from .entries import Entry

_COUNTERS = ("run", "case", "id", "number", "no", "step", "sample")


class Paired(NamedTuple):
    values: dict[str, np.ndarray]  # for each state
    units: dict[str, str]
    how: str


def paired(path: Path, entries: Sequence[Entry]) -> Paired:
    table, runs = read_table(path, TableOptions()), list(dict.fromkeys(entry.run for entry in entries))
    named = table.find("file", "filename", "name", "folder", "path", suffixes=False)
    counter = table.find(*_COUNTERS, suffixes=False)
    if counter and not named and set(table.text(counter)) >= set(runs):
        named, counter = counter, None
    # With a row for each run, its states share it.
    by_run = len(entries) > len(runs) > 1 and len(table) != len(entries)
    names = runs if by_run else [entry.label for entry in entries]
    if named and (len({entry.file for entry in entries}) > 1 or len(table) != len(entries)):
        rows, how = _by_name(table, named, entries), f"by the column '{named}'"
    elif len(table) != len(names) or not table.has_header:
        each = f"{len(entries)} states" + f", or of the {len(runs)} runs" * by_run
        raise FemdaError(f"{path} needs a header, and a row for each of the {each}; it has {len(table)}.")
    else:
        rows, how = _by_number(table, counter, names, [] if by_run else [entry.time for entry in entries], named)
        rows = rows[[runs.index(entry.run) for entry in entries]] if by_run else rows
    labels = [label for label in table.names if label not in (named, counter) and not label.startswith("index")]
    values = {split_unit(label)[0]: table.numbers(label)[rows] for label in labels}
    if gaps := [name for name, own in values.items() if np.isnan(own).any()]:
        raise FemdaError(f"{path} lacks values of {listing(gaps)}.")
    if unused := len(table) - len(set(rows.tolist())):
        warnings.warn(f"{path}: {unused} row(s) belong to no state, and are left out.", FemdaWarning, 1)
    shown = listing((f"{entry.label}: line {table.lines[row]}" for entry, row in zip(entries, rows, strict=True)), 3)
    return Paired(
        values, {split_unit(label)[0]: unit for label in labels if (unit := table.unit_of(label))}, f"{how} ({shown})"
    )


def _by_name(table: Table, label: str, entries: Sequence[Entry]) -> np.ndarray:
    """The row whose path has the longest end in common with the state's file, or with its run's folder."""
    given, rows = [PurePosixPath(text.replace("\\", "/")).parts for text in table.text(label)], []
    by_end: dict[str, list[int]] = {}
    for row, parts in enumerate(given):
        by_end.setdefault(parts[-1] if parts else "", []).append(row)
    for entry in entries:
        file = entry.file.absolute()
        own = [file.parts, file.with_suffix("").parts, *([(entry.run,)] if entry.run else [file.parent.parts])]
        scores = {row: _shared(given[row], parts) for parts in reversed(own) for row in by_end.get(parts[-1], ())}
        best = [row for row, score in scores.items() if score == max(scores.values())]
        if len(best) != 1:
            trouble = f"the lines {listing(table.lines[best])}, which could all mean" if best else "no row for"
            raise FemdaError(f"{table.path} has {trouble} {entry.label}. Name each state's file once, with its folder.")
        rows += best
    files: dict[int, Entry] = {}
    for entry, row in zip(entries, rows, strict=True):
        if (first := files.setdefault(row, entry)).file != entry.file and (first.run != entry.run or not entry.run):
            raise FemdaError(
                f"{table.path}, line {table.lines[row]}, could mean {first.label} or {entry.label}. Name each with "
                "its folder."
            )
    return np.array(rows)


def _shared(one: Sequence[str], other: Sequence[str]) -> int:
    return next(
        (k for k, (a, b) in enumerate(zip(one[::-1], other[::-1], strict=False)) if a != b), min(len(one), len(other))
    )


def _by_number(
    table: Table, counter: str | None, names: list[str], times: list[float | None], named: str | None
) -> tuple[np.ndarray, str]:
    """By a column with the numbers in the names, or the times; else in order, unless something speaks against it."""
    found = [folders.numbers_in(name) for name in names]
    keys = list(np.array(found).T) if len(set(map(len, found))) == 1 else []
    keys = [key for key in keys if len(set(key.tolist())) == len(names) > 1]
    for label in (label for label in table.names if label != named and not label.startswith("index")):
        name, numbers = split_unit(label)[0].casefold(), table.numbers(label)
        is_time = name in ("time", "t") and None not in times and len(set(times)) == len(names)
        for key in [np.array(times, dtype=float)] if is_time else keys[::-1]:
            is_meant = label == counter or is_time or name in names[0].casefold() or (key % 1 != 0).any()
            if is_meant and np.allclose(np.sort(key), np.sort(numbers), rtol=1e-5, atol=0):
                return np.argsort(numbers)[np.argsort(np.argsort(key))], f"by the column '{label}'"
    has_files = not any(" at " in name or " of " in name for name in names)
    if counter:
        numbers = table.numbers(counter)
        shifts = (
            keys[-1] - numbers if keys and has_files and split_unit(counter)[0].casefold() != "step" else np.zeros(1)
        )
        if (np.diff(numbers) <= 0).any() or np.ptp(shifts):
            raise FemdaError(
                f"The column '{counter}' of {table.path} has {listing(f'{n:g}' for n in numbers)}, but the states are "
                f"{listing(names)}. Give each its own number, or add a column 'file'."
            )
    elif has_files and folders.is_order_in_doubt(names) and all(time is None for time in times):
        raise FemdaError(f"The order of {listing(names, 4)} is in doubt. Add a column 'file' to {table.path}.")
    elif has_files and keys and (keys[-1] % 1 == 0).all() and np.ptp(np.diff(keys[-1])):
        message = (
            f"The states' numbers have gaps ({listing(names, 6)}), and are paired with the rows of {table.path} in "
            "order."
        )
        warnings.warn(f"{message} A column 'file' or 'run' makes sure of it.", FemdaWarning, 1)
    return np.arange(len(names)), "in order"
