"""Finds the states that a file or a folder holds, without reading their values. On one rank."""

import re
import warnings
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import limits
from ...runtime.errors import FemdaError, FemdaWarning, listing
from .. import folders
from ..atomic import reading
from ..meshes import calculix, exodus, vtk_library, vtx, xdmf
from ..meshes.grids import Grid, UnsupportedError, joined
from ..meshes.sources import read_grid
from ..tables.arrays import matlab_arrays
from . import indices
from .entries import Entry, arrays_of, by_time, side_by_side

# A file of these holds one state. Those that have pieces beside them come first.
_IN_PIECES = (".vtm", ".pvtu", ".pvtp", ".pvti", ".pvts", ".pvtr")
_SINGLE = (*_IN_PIECES, ".vtu", ".vtk", ".vtp", ".vti", ".vts", ".vtr")
_OPENERS: dict[str, Any] = {".xdmf": xdmf.File, ".xmf": xdmf.File, ".bp": vtx.File, ".frd": calculix.File}
_OPENERS[".e"] = exodus.File
_SERIES = tuple(dict.fromkeys([*indices.ENDINGS, *_OPENERS, *vtk_library.WITH_TIMES, ".par"]))
MATRICES = (".npy", ".npz", ".mat")
_AT = re.compile(r"(.+?)[ _]@[ _](.+)")


def is_series(path: Path) -> bool:
    return path.is_dir() or _ending(path) in (*_SINGLE, *_SERIES, *MATRICES)


def _ending(path: Path) -> str:
    return ".e" if exodus.first_name(path) and not path.is_dir() else path.suffix.lower()


def entries_of(path: Path, mesh: Path | None = None, chosen: Sequence[str] = ()) -> list[Entry]:
    """`chosen` are the arrays that are wanted, if not all are."""
    if not path.exists() and not exodus.files_of(path):
        raise FemdaError(f"{path} does not exist. Check the path.")
    if (mesh is not None) != (path.suffix.lower() in MATRICES):
        raise FemdaError("--mesh goes with a NumPy or MAT matrix of states, and such a matrix needs it.")
    with reading(path):
        found = _of_matrix(path, mesh) if mesh else _of_path(path, 1, chosen)
    while found and not arrays_of(first := found[0].load()):  # DOLFINx writes the mesh first, by itself
        if len(found) == 1:
            return found
        found = found[1:]
    if not found:
        raise FemdaError(
            f"{path} holds no states. Give a folder of VTK files, or of a folder for each run; an OpenFOAM case; or a "
            f"file that ends in {listing(_SERIES, 20)}."
        )
    if any(map(_AT.fullmatch, [*first.data, *first.by_cell()])):
        return [own for entry in found for own in _by_array_names(entry, len(found) > 1)]
    return found


def _of_path(path: Path, depth: int, chosen: Sequence[str]) -> list[Entry]:
    ending = _ending(path)
    if path.is_dir() and ending != ".bp":
        return _of_folder(path, depth, chosen)
    if ending in indices.ENDINGS:
        return by_time(_of_collection(path), chosen)
    if ending not in _SERIES:
        return [Entry(path.name, path, partial(read_grid, path))]
    file = _OPENERS.get(ending, vtk_library.File)(path)

    def load(step: int) -> Grid:
        with reading(path):
            return file.grid(step).checked(path)

    labels = [
        f"state {k} of {path.name}" if t is None else f"{path.name} at time {t:g}" for k, t in enumerate(file.times)
    ]
    timed = [Entry(labels[k], path, partial(load, k), time) for k, time in enumerate(file.times)]
    return timed or [Entry(path.name, path, partial(load, 0))]


def _of_folder(folder: Path, depth: int, chosen: Sequence[str]) -> list[Entry]:
    if (folder / "system/controlDict").is_file():
        return _of_path(next(folder.glob("*.foam"), folder / "case.foam"), 0, chosen)
    inside = list(
        dict.fromkeys(path if path.is_dir() else exodus.first_name(path) or path for path in folders.visible(folder))
    )
    endings = dict.fromkeys((*indices.ENDINGS, *_SINGLE, *_SERIES))
    kinds = {ending: own for ending in endings if (own := [p for p in inside if p.suffix.lower() == ending])}
    ending, runs = next(iter(kinds.items()), ("", [path for path in inside if path.is_dir()] if depth else []))
    beside = (*indices.ENDINGS, *_SINGLE) if ending in (*indices.ENDINGS, *_IN_PIECES) else ()
    if others := [path.name for other, own in kinds.items() if other not in (ending, *beside) for path in own]:
        message = f"{folder}: only the {ending} files are taken, and not {listing(others, 4)}."
        warnings.warn(f"{message} Give each kind its own folder.", FemdaWarning, 1)
    if ending in _SINGLE and not runs[0].is_dir():
        return _of_files(runs)
    each = {path: _of_path(path, 0, chosen) for path in runs}
    if any(each.values()) and (empty := [path.name for path, own in each.items() if not own]):
        warnings.warn(f"{folder}: there are no states in {listing(empty)}.", FemdaWarning, 1)
    if ending in indices.ENDINGS:
        _warn_of_unlisted(runs, kinds)
    if ending and (fields := side_by_side(list(each.values()), chosen)):
        return fields
    return [
        replace(
            entry,
            run=path.name * (len(runs) > 1),
            label=f"{path.name}/" * (entry.file != path and path.is_dir()) + entry.label,
        )
        for path, own in each.items()
        for entry in own
    ]


def _warn_of_unlisted(files: list[Path], kinds: dict[str, list[Path]]) -> None:
    named = {index.parent / name for index in files for _, names in indices.listed(index) for name in names}
    own = next((kinds[ending] for ending in _SINGLE if ending in kinds), [])
    if others := [path.name for path in own if path not in named and named.intersection(own[:1] + own[-1:])]:
        message = f"{files[0]} does not list {listing(others, 4)}, so those are left out."
        warnings.warn(f"{message} To take all files, move it out of the folder.", FemdaWarning, 1)


def _of_files(paths: list[Path]) -> list[Entry]:
    """With their own times, if all have one and those differ."""
    times: list[float | None] = []
    for path in paths:
        with reading(path), suppress(UnsupportedError):
            times.append(indices.time_of(path))
        if not times or times[-1] is None:
            break
    if len(times) < len(paths) or None in times or len(set(times)) < 2:
        times = [None] * len(paths)
    return [Entry(path.name, path, partial(read_grid, path), time) for path, time in zip(paths, times, strict=True)]


def _of_collection(path: Path) -> list[Entry]:
    def load(names: list[str]) -> Grid:
        return joined(read_grid(path.parent / name) for name in names)

    return [Entry(own[0], path.parent / own[0], partial(load, own), time) for time, own in indices.listed(path)]


@lru_cache(1)
def _kept(load: Callable[[], Grid]) -> Grid:
    return load()


def _by_array_names(entry: Entry, is_among_others: bool) -> list[Entry]:
    """COMSOL writes all times, or a whole sweep, into one file: an array is named as in "Temperature_@_t=0.5"."""
    grid = _kept(entry.load)
    cases = dict.fromkeys(found[2] for name in (*grid.data, *grid.by_cell()) if (found := _AT.fullmatch(name)))

    def load(case: str) -> Grid:
        def own(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {
                found[1]: values
                for name, values in arrays.items()
                if (found := _AT.fullmatch(name)) and found[2] == case
            }

        whole = _kept(entry.load)
        return replace(whole, data=own(whole.data), blocks=[replace(b, data=own(b.data)) for b in whole.blocks])

    entries = []
    for case in cases:
        known = {
            name: float(value) for name, value in re.findall(r"([A-Za-z]\w*?)=([-+]?[\d.]+(?:[eE][-+]?\d+)?)", case)
        }
        time, run = known.pop("t", None), entry.run or entry.label * is_among_others
        entries.append(Entry(f"{entry.label} at {case}", entry.file, partial(load, case), time, run, known))
    return entries


def _of_matrix(path: Path, mesh: Path) -> list[Entry]:
    """Along one axis run the mesh file's nodes, or its cells, in its order; along another the states; along a third the
    components."""
    grid = read_grid(mesh)
    if path.suffix.lower() == ".mat":
        given = matlab_arrays(path)
    else:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                unpacked = sum(entry.file_size for entry in archive.infolist())
            limits.require_memory(unpacked / 8, f"The arrays of {path}", "Save each as .npy, which is not read whole.")
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        given = {path.stem: loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    counts = len(grid.points), sum(len(block.nodes) for block in grid.body)
    arrays = {
        name: np.asarray(array)
        for name, array in given.items()
        if np.ndim(array) in (2, 3) and min(np.shape(array)[:2]) > 1
    }
    fields: dict[str, tuple[bool, np.ndarray]] = {}
    for name, array in arrays.items():
        axes = [(by_cell, axis) for by_cell in (0, 1) for axis in (0, 1) if array.shape[axis] == counts[by_cell]]
        if len(axes) != 1 or array.dtype.kind not in "fiu" or (array.ndim == 3 and array.shape[2] > 9):
            trouble = (
                "could be meant in two ways: leave a state out"
                if len(axes) > 1
                else "must be real, and (states, nodes) or (states, nodes, components)"
            )
            raise FemdaError(
                f"{path}: '{name}' has shape {array.shape}, and {mesh} has {counts[0]} nodes and {counts[1]} cells. "
                f"It {trouble}."
            )
        fields[name] = bool(axes[0][0]), array if axes[0][1] else array.swapaxes(0, 1)
    if len(lengths := {len(array) for _, array in fields.values()}) != 1:
        raise FemdaError(
            f"{path} needs matrices with one count of states. It has: "
            f"{listing(f'{n} {np.shape(a)}' for n, a in given.items())}."
        )
    limits.require(count := lengths.pop(), limits.SNAPSHOTS, f"The states of {path}", "Take fewer.")
    ends = np.cumsum([len(block.nodes) for block in grid.body])

    def load(k: int) -> Grid:
        rows = {
            name: (by_cell, array[k].astype(float).reshape(len(array[k]), -1))
            for name, (by_cell, array) in fields.items()
        }
        parts = {name: np.split(values, ends) for name, (by_cell, values) in rows.items() if by_cell}
        body = [replace(block, data={name: own[i] for name, own in parts.items()}) for i, block in enumerate(grid.body)]
        others = [block for block in grid.blocks if block.dim < grid.dim]
        return replace(
            grid, blocks=body + others, data={name: values for name, (by_cell, values) in rows.items() if not by_cell}
        )

    return [Entry(f"state {k} of {path.name}", path, partial(load, k)) for k in range(count)]
