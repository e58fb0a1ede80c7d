"""Quadrature over the intersection of boxes and cells, by cutting simplices along the boxes' faces."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from .cells import Cells

_SIMPLICES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
_MOST_POINTS = 500_000  # in one batch


@dataclass(frozen=True)
class Quadrature:
    """Row p belongs to box `boxes[p]` and cell `cells[p]`; the next axis runs over its points."""

    boxes: np.ndarray
    cells: np.ndarray
    points: np.ndarray
    reference: np.ndarray
    weights: np.ndarray


def box_quadrature(
    cells: Cells, centres: np.ndarray, halves: np.ndarray, axes: np.ndarray, degree: int
) -> Iterator[Quadrature]:
    """Rules of the given degree on each box's share of each cell. The rows of `axes` are the boxes' edges."""
    reach = halves @ np.abs(axes)
    splits = (12 if cells.dim < 3 else 6) if cells.is_curved else 2
    for boxes, near in cells.overlapping(centres - reach, centres + reach, 200_000 // 8 ** (cells.dim - 1)):
        for affine in (True, False):
            chosen = np.flatnonzero(cells.is_affine[near] == affine)
            pattern = _subdivision(cells.dim, cells.is_simplex, 1 if affine else splits)
            for pairs in np.array_split(chosen, len(pattern)) if len(chosen) else ():
                if not len(pairs):
                    continue
                box, cell = boxes[pairs], near[pairs]
                corners = cells.push_forward(cell, pattern.reshape(-1, cells.dim))
                local = (corners - centres[box, None]) @ axes.T / halves[box, None]
                reference = np.broadcast_to(pattern.reshape(-1, cells.dim), (*local.shape[:2], cells.dim))
                simplices = np.concatenate([local, reference], axis=2).reshape(
                    -1, cells.dim + 1, cells.gdim + cells.dim
                )
                owners = np.repeat(np.arange(len(pairs)), len(pattern))
                for axis, side in itertools.product(range(cells.gdim), (1, -1)):
                    simplices, owners = _cut(simplices, owners, side * simplices[:, :, axis] - 1)
                box, cell = box[owners], cell[owners]
                simplices[..., : cells.gdim] = (simplices[..., : cells.gdim] * halves[box, None]) @ axes
                yield from _rules(cells, box, cell, simplices, centres, degree if affine else degree + 2, affine)


def _rules(
    cells: Cells,
    box: np.ndarray,
    cell: np.ndarray,
    simplices: np.ndarray,
    centres: np.ndarray,
    degree: int,
    affine: bool,
) -> Iterator[Quadrature]:
    nodes, weights = basix.make_quadrature(_SIMPLICES[cells.dim], degree)
    barycentric = np.column_stack([1 - nodes.sum(axis=1), nodes])
    step = max(1, _MOST_POINTS // len(weights))
    for part in (slice(start, start + step) for start in range(0, len(simplices), step)):
        edges = simplices[part, 1:, : cells.gdim] - simplices[part, :1, : cells.gdim]
        if cells.dim == cells.gdim:
            volumes = np.abs(np.linalg.det(edges))
        else:
            volumes = np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
        both = barycentric @ simplices[part]
        points, reference = both[..., : cells.gdim] + centres[box[part], None], both[..., cells.gdim :]
        if not affine:
            exact, _ = cells.pull_back(np.repeat(cell[part], len(weights)), points.reshape(-1, cells.gdim))
            reference = exact.reshape(reference.shape)
        yield Quadrature(box[part], cell[part], points, reference, volumes[:, None] * weights)


def _cut(simplices: np.ndarray, owners: np.ndarray, height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The part of each simplex where `height`, given at its corners, is negative; as simplices again."""
    corners = simplices.shape[1]
    below = np.count_nonzero(height < 0, axis=1)
    whole = (below > 0) & (height <= 0).all(axis=1)
    pieces, sources = [simplices[whole]], [owners[whole]]
    for inside in range(1, corners):
        chosen = np.flatnonzero((below == inside) & ~whole)
        order = np.argsort(height[chosen], axis=1)
        points, level = simplices[chosen[:, None], order], height[chosen[:, None], order]
        # grid[:, i, 0] is corner i, and grid[:, i, j] the cut on its edge to the j-th corner outside.
        start, end = points[:, :inside, None], points[:, None, inside:]
        share = level[:, :inside, None] / (level[:, :inside, None] - level[:, None, inside:])
        grid = np.concatenate([start, start + share[..., None] * (end - start)], axis=2)
        for rows, columns in _staircases(inside, corners - inside + 1):
            pieces.append(grid[:, rows, columns])
            sources.append(owners[chosen])
    return np.concatenate(pieces), np.concatenate(sources)


@cache
def _staircases(rows: int, columns: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The monotone paths through a grid. A cut simplex is a product of two simplices, and they triangulate it."""
    paths = []
    for down in itertools.combinations(range(rows + columns - 2), rows - 1):
        row = np.cumsum([0, *(step in down for step in range(rows + columns - 2))])
        paths.append((row, np.arange(len(row)) - row))
    return paths


@cache
def _subdivision(dim: int, is_simplex: bool, splits: int) -> np.ndarray:
    """Kuhn's simplices that tile the reference cell: (simplices, corners, dim)."""
    steps = np.eye(dim)
    walks = [np.vstack([np.zeros(dim), np.cumsum(steps[list(p)], axis=0)]) for p in itertools.permutations(range(dim))]
    origins = np.array(list(itertools.product(range(splits), repeat=dim)))
    simplices = (origins[:, None, None] + np.array(walks)).reshape(splits**dim * math.factorial(dim), dim + 1, dim)
    simplices = simplices / splits
    if is_simplex:  # x₀ ≥ x₁ ≥ x₂ is one simplex of the cube, and differences map it onto the reference
        simplices = simplices[(np.diff(simplices.mean(axis=1)) <= 0).all(axis=1)]
        simplices = -np.diff(simplices, append=0.0)
    return simplices
