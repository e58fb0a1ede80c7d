"""How the states of a series lie on one mesh: which nodes are one, and how many components each field has. On one rank.

Values are handled at the *corners*: each node of each cell, as the first state lists them.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.sparse.csgraph
from scipy.spatial import cKDTree

from ...runtime.errors import FemdaError, listing
from ..meshes.grids import Grid
from ..meshes.mesh_data import is_native, mesh_data

_SAME = 1e-6  # of a field's size: values that differ less are one, as after a round through Float32
_BROKEN = 0.5  # the share of places with a jump, from which a field counts as discontinuous


class SurveyError(FemdaError):
    """A later state has a jump, or a component, that those which were surveyed have not."""


class Survey:
    """`fields` tells by name whether each is given by cell, and its components. `data` is the mesh."""

    def __init__(
        self, path: Path, first: tuple[str, Grid], others: Iterable[tuple[str, Grid]], chosen: Sequence[str]
    ) -> None:
        (self._label, self._first), grid = first, first[1]
        self._corners, arrays = grid.corners, {**grid.by_cell(), **grid.data}
        offered = [name for name in (*grid.data, *grid.by_cell()) if not name.startswith("vtk")]
        names = list(dict.fromkeys(chosen or [name for name in offered if arrays[name].dtype.kind == "f"]))
        if not names or set(names) - set(offered):
            raise FemdaError(f"{path} has the arrays {listing(offered) or 'none'}. Choose among them with --field.")
        self.fields = {name: (name not in grid.data, arrays[name].shape[1]) for name in names}
        self._places = places = _places(grid)[self._corners]
        self._nodes, self._used = (
            places,
            {name: np.zeros(width, dtype=bool) for name, (_, width) in self.fields.items()},
        )
        for label, state in itertools.chain([first], others):
            self._refine(self._at_corners(label, state))
        jumps = np.count_nonzero(np.bincount(places[np.unique(self._nodes, return_index=True)[1]]) > 1)
        self.is_broken = bool(jumps > _BROKEN * len(np.unique(places)) and is_native(self._on(places)))
        self._sources = np.unique(self._nodes, return_index=True)[1]
        self.data = mesh_data(self._on(places if self.is_broken else self._nodes), path)
        self._require_no_overlap(path)
        gdim, listed = self.data.points.shape[1], sum(len(block.nodes) for block in grid.body)
        for name, (by_cell, width) in self.fields.items():  # VTK's vectors always have three components
            self.fields[name] = by_cell, gdim if width == 3 and not self._used[name][gdim:].any() else width
        counts = {
            "cells_in_the_file": listed,
            "cells_listed_twice": listed - len(np.unique(self.data.listed)),
            "cells_added_by_splitting": len(self.data.cells) - len(np.unique(self.data.listed)),
            "nodes_joined": len(np.unique(self._corners)) - len(np.unique(places if self.is_broken else self._nodes)),
            "nodes_with_a_jump": int(jumps),
            "nodes_in_no_cell": len(grid.points) - len(np.unique(self._corners)),
        }
        self.account = {name: count for name, count in counts.items() if count}

    def _on(self, nodes: np.ndarray) -> Grid:
        """The first grid with these nodes at its corners."""
        grid, (_, first, nodes) = self._first, np.unique(nodes, return_index=True, return_inverse=True)
        numbers, parts = (
            np.zeros(len(grid.points), dtype=np.int64),
            np.split(nodes, np.cumsum([b.nodes.size for b in grid.body])),
        )
        numbers[self._corners] = nodes
        body = [
            replace(b.renumbered(numbers), nodes=own.reshape(b.nodes.shape))
            for b, own in zip(grid.body, parts, strict=False)
        ]
        others = [block.renumbered(numbers) for block in grid.blocks if block.dim < grid.dim]
        return Grid(grid.points[self._corners[first]], body + others, names=grid.names)

    def _by_width(self) -> list[np.ndarray]:
        """The cells' corners, in one array for each count of them."""
        starts = np.cumsum([0, *(block.nodes.size for block in self._first.body)])
        by_width: dict[int, list[np.ndarray]] = {}
        for block, start in zip(self._first.body, starts, strict=False):
            by_width.setdefault(block.nodes.shape[1], []).append(
                start + np.arange(block.nodes.size).reshape(block.nodes.shape)
            )
        return list(map(np.vstack, by_width.values()))

    def _require_no_overlap(self, path: Path) -> None:
        """Cells that are listed twice, with other values."""
        for corners in self._by_width() if self._nodes.max() > self._places.max() else ():
            if len({len(np.unique(np.sort(own[corners]), axis=0)) for own in (self._places, self._nodes)}) > 1:
                raise FemdaError(
                    f"{path}: the parts of {self._label} overlap, with other values. If they are states, give each "
                    "its own time."
                )

    def _at_corners(self, label: str, grid: Grid) -> dict[str, np.ndarray]:
        """Each field at the corners, or by cell."""
        corners, cells = self._matched(label, grid)
        by_cell, found = grid.by_cell(), {}
        for name, (is_by_cell, _) in self.fields.items():
            if name not in (arrays := by_cell if is_by_cell else grid.data):
                raise FemdaError(
                    f"{label} lacks the array '{name}', which {self._label} has. Choose others with --field."
                )
            if arrays[name].shape[1] != len(self._used[name]):
                raise FemdaError(
                    f"'{name}' has other components in {label} than the {len(self._used[name])} of {self._label}."
                )
            found[name] = arrays[name][cells if is_by_cell else corners].astype(float)
            if not np.isfinite(found[name]).all():
                raise FemdaError(f"'{name}' holds NaN or infinity in {label}. Remove that state.")
        is_stale = grid.data.get("vtkGhostType", np.zeros((len(grid.points), 1)))[corners, 0] != 0
        if is_stale.any():
            sources = self._owners(is_stale)
            found = {name: values if self.fields[name][0] else values[sources] for name, values in found.items()}
        return found

    def _owners(self, is_stale: np.ndarray) -> np.ndarray:
        """The corner whose value each one takes. Fields may jump, so a ghost prefers a copy of its own cell."""
        sources = np.arange(len(is_stale))
        for keys in (self._places, self._copies):
            owners = np.full(keys.max() + 1, -1)
            owners[keys[~is_stale]] = np.flatnonzero(~is_stale)
            sources = np.where(is_stale & (owners[keys] >= 0), owners[keys], sources)
        return sources

    @cached_property
    def _copies(self) -> np.ndarray:
        """A number for each corner, which it shares with the same corner of a cell that is listed again."""
        cells = np.empty(len(self._places), dtype=np.int64)
        for corners in self._by_width():
            own = np.unique(np.sort(self._places[corners]), axis=0, return_inverse=True)[1].reshape(-1, 1)
            cells[corners] = own + corners.shape[1] * len(self._places)
        return np.unique(np.column_stack([cells, self._places]), axis=0, return_inverse=True)[1].ravel()

    def _matched(self, label: str, grid: Grid) -> tuple[np.ndarray, np.ndarray | slice]:
        """This grid's node at each corner, and its cell for each cell: a parallel solver may number each file anew."""
        first = self._first
        if np.array_equal(first.points, grid.points) and np.array_equal(self._corners, grid.corners):
            return self._corners, slice(None)
        (wanted, inside), (given, others) = _keys(first), _keys(grid)
        near = 1e-6 * max(np.ptp(inside, axis=0).max(), np.abs(inside).max())
        (far, cells), (back, _) = cKDTree(given).query(wanted), cKDTree(wanted).query(given)
        if max(far.max(), back.max()) <= near and (found := cKDTree(others).query(inside))[0].max() <= near:
            return grid.corners[found[1]], cells
        raise FemdaError(f"{label} has another mesh than {self._label}. Interpolate all states onto one mesh.")

    def _differing(self, found: dict[str, np.ndarray], sources: np.ndarray) -> np.ndarray:
        """The corners whose values are not those at their node's source."""
        differs = np.zeros(len(self._nodes), dtype=bool)
        for values in (values for name, values in found.items() if not self.fields[name][0]):
            differs |= (np.abs(values - values[sources[self._nodes]]) > _SAME * np.abs(values).max()).any(axis=1)
        return differs

    def _refine(self, found: dict[str, np.ndarray]) -> None:
        for name, values in found.items():
            self._used[name] |= np.abs(values).max(axis=0) > 1e-12 * np.abs(values).max()
        while (differs := self._differing(found, np.unique(self._nodes, return_index=True)[1])).any():
            self._nodes = np.unique(2 * self._nodes + differs, return_inverse=True)[1]

    def values(self, label: str, grid: Grid) -> list[np.ndarray]:
        """Of each field: by cell, at the mesh's nodes, or, if the fields are discontinuous, at each cell's."""
        found, arrays = self._at_corners(label, grid), []
        if self._differing(found, self._sources).any():
            raise SurveyError(f"{label} has changed while it was read.")
        for name, (by_cell, width) in self.fields.items():
            if np.abs(found[name][:, width:]).max(initial=0) > 1e-12 * np.abs(found[name]).max():
                raise SurveyError(f"{label} has changed while it was read.")
            values = found[name][:, :width]
            if by_cell:
                values = values[self.data.listed]
            elif self.is_broken:
                places = self._places.reshape(-1, self.data.cells.shape[1])[self.data.listed]
                own = (self.data.cells[:, :, None] == places[:, None]).argmax(axis=2)
                values = values[self.data.listed[:, None] * places.shape[1] + own].reshape(len(own), -1)
            else:
                values = np.vstack([values[self._sources], self.data.added @ values[self._sources]])
            arrays.append(np.ascontiguousarray(values))
        return arrays


def _places(grid: Grid) -> np.ndarray:
    """A number for each node that a cell has, the same for those that lie together. They are counted from 0."""
    used, numbers = np.unique(grid.corners), np.zeros(len(grid.points), dtype=np.int64)
    points, edges = (
        grid.points[used],
        (np.linalg.norm(np.diff(grid.points[b.nodes], axis=1), axis=2) for b in grid.body),
    )
    shortest = min(lengths.min(where=lengths > 0, initial=np.inf) for lengths in edges)
    pairs = cKDTree(points).query_pairs(min(2e-7 * np.abs(points).max(), 0.01 * shortest), output_type="ndarray")
    links = scipy.sparse.coo_matrix((np.ones(len(pairs)), pairs.T), (len(used), len(used)))
    numbers[used] = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    return numbers


def _keys(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's middle; and for each corner a point within its cell, which no other cell's corner has."""
    corners = [grid.points[block.nodes] for block in grid.body]
    middles = [own.mean(axis=1, keepdims=True) for own in corners]
    inside = [(0.7 * own + 0.3 * middle).reshape(-1, 3) for own, middle in zip(corners, middles, strict=True)]
    return np.concatenate(middles)[:, 0], np.vstack(inside)
