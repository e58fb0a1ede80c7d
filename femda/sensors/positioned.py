"""Sensors that stand at a position: points, box means and Gaussians. All functions are collective."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..algebra import spaces, sparse
from ..runtime import inputs, limits
from ..runtime.errors import FemdaError, OutsideMeshError, listing
from ..runtime.parallel import require_same, together, total
from . import directions, recipes
from .cells import Cells, require_pointwise
from .clipping import box_quadrature
from .collection import Sensors, also_complex, format_point, with_recipes
from .surface import snapped

# Sensor, cell, reference points and their weights, for each of a batch of pieces.
Pieces = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

_CUT_OFF = 5.0  # widths at which a Gaussian ends
_TILES = 4  # along each axis of a Gaussian that is narrow for the cells


@also_complex
def points(
    space: fem.FunctionSpace,
    positions: Any,
    direction: Any = None,
    *,
    part: int | None = None,
    names: Sequence[str] | None = None,
    snap: float | None = None,
) -> Sensors:
    """Sensors that read the field's value. Where a discontinuous field has several, they read the mean.

    Args:
        space: The function space.
        positions: (m, gdim), in the mesh's unit, the same on every rank.
        direction: A component's number; or a vector, or one for each position, which is scaled to unit length.
            Without it, a vector field gets one sensor for each component, position by position.
        part: The number of a part of a mixed space.
        names: One for each position. Tables name their columns by them.
        snap: A position that misses the mesh by at most this is read at the nearest place of its surface. By default,
            that is as far as Float32 coordinates, or flat facets on a curved surface, can account for.

    Examples:
        >>> femda.sensors.points(V, [(0.25, 0.5), (0.75, 0.5)], names=["left", "right"])(state).shape
        (2,)
    """
    layout = _Layout(space, positions, direction, part)
    cells, snap = layout.cells, checked_tolerance(snap)

    def pieces() -> Iterator[Pieces]:
        found = np.zeros(len(layout.positions), dtype=np.int32)
        for piece in point_pieces(cells, layout.positions):
            found[piece[0]] = 1
            yield piece
        if snap != 0 and len(missed := np.flatnonzero(total(cells.comm, found) == 0)):
            for which, near, reference, weights in point_pieces(cells, snapped(cells, layout.positions[missed], snap)):
                yield missed[which], near, reference, weights

    layout.sizes = np.broadcast_to(np.nan if snap is None else snap, layout.sizes.shape)  # for the recipe
    return layout.sensors(recipes.POINT, pieces(), 0.5, names)


def checked_tolerance(snap: Any) -> float | None:
    if snap is not None and inputs.broadcast("snap", snap, ()) < 0:
        raise FemdaError(f"`snap` is a distance, and cannot be {snap}.")
    return None if snap is None else float(snap)


def point_pieces(cells: Cells, positions: np.ndarray) -> Iterator[Pieces]:
    for which, found, reference in cells.containing(positions):
        yield which, found, reference[:, None], np.ones((len(which), 1))


@also_complex
def boxes(
    space: fem.FunctionSpace,
    centres: Any,
    sizes: Any,
    direction: Any = None,
    *,
    part: int | None = None,
    axes: Any = None,
    names: Sequence[str] | None = None,
) -> Sensors:
    """Sensors that read the field's mean over a box, such as an image's voxels. Only the part in the mesh counts.

    Args:
        space: The function space.
        centres: (m, gdim), in the mesh's unit.
        sizes: Full edge lengths: one number, (gdim,), (m,) or (m, gdim).
        axes: (gdim, gdim): orthonormal rows that turn the boxes' edges away from x, y and z.
        direction: As for `points`.
        part: As for `points`.
        names: As for `points`.

    Examples:
        >>> femda.sensors.boxes(V, [(0.25, 0.5), (0.75, 0.5)], sizes=(0.5, 1.0))
        <2 sensors>
    """
    layout = _Layout(space, centres, direction, part, sizes=sizes, axes=axes)
    cells, halves = layout.cells, layout.sizes / 2
    rules = box_quadrature(cells, layout.positions, halves, layout.axes, cells.degree)
    # A box that only touches the mesh still gets a sliver, by rounding.
    least = 1e-9 * np.minimum(halves.min(axis=1), (cells.mesh_high - cells.mesh_low).max()) ** cells.dim
    return layout.sensors(
        recipes.BOX, ((rule.boxes, rule.cells, rule.reference, rule.weights) for rule in rules), least, names
    )


@also_complex
def gaussians(
    space: fem.FunctionSpace,
    centres: Any,
    widths: Any,
    direction: Any = None,
    *,
    part: int | None = None,
    names: Sequence[str] | None = None,
) -> Sensors:
    """Sensors that read the field's mean with the weight exp(−|x − centre|² / 2 width²).

    Args:
        space: The function space.
        centres: (m, gdim), in the mesh's unit.
        widths: One number, (gdim,), (m,) or (m, gdim).
        direction: As for `points`.
        part: As for `points`.
        names: As for `points`.

    Examples:
        >>> femda.sensors.gaussians(V, [(0.5, 0.5)], widths=0.05)
        <1 sensors>
    """
    layout = _Layout(space, centres, direction, part, sizes=widths, name="widths")
    cells, centres, widths = layout.cells, layout.positions, layout.sizes
    coarsest = np.zeros(len(centres))
    for which, near in cells.overlapping(centres - _CUT_OFF * widths, centres + _CUT_OFF * widths, 10**6):
        np.maximum.at(coarsest, which, cells.size[near])
    coarsest = np.max(cells.comm.allgather(coarsest), axis=0)

    def pieces(chosen: np.ndarray, tiles: int, extra_degree: int) -> Iterator[Pieces]:
        steps = _CUT_OFF * (2 * np.arange(tiles) + 1 - tiles) / tiles
        offsets = np.array(list(itertools.product(steps, repeat=cells.gdim)))
        owners = np.repeat(chosen, len(offsets))
        middles = centres[owners] + np.tile(offsets, (len(chosen), 1)) * widths[owners]
        halves = _CUT_OFF / tiles * widths[owners]
        for rule in box_quadrature(cells, middles, halves, layout.axes, cells.degree + extra_degree):
            which = owners[rule.boxes]
            distance = (((rule.points - centres[which, None]) / widths[which, None]) ** 2).sum(axis=2)
            yield which, rule.cells, rule.reference, rule.weights * np.exp(-distance / 2)

    narrow = widths.min(axis=1) < coarsest
    groups = [(np.flatnonzero(narrow), _TILES, 9), (np.flatnonzero(~narrow), 1, 4)]
    every = itertools.chain.from_iterable(pieces(*group) for group in groups if len(group[0]))
    # Outside is a Gaussian of which the mesh holds only the tail, from about three widths on.
    extents = np.sort(np.minimum(widths, cells.mesh_high - cells.mesh_low), axis=1)[:, -cells.dim :]
    return layout.sensors(recipes.GAUSSIAN, every, 3e-3 * extents.prod(axis=1), names)


class _Layout:
    """The checked arguments that all placed sensors share, with one row for each sensor."""

    def __init__(
        self,
        space: fem.FunctionSpace,
        positions: Any,
        direction: Any,
        part: int | None,
        sizes: Any = 1.0,
        axes: Any = None,
        name: str = "sizes",
    ) -> None:
        require_pointwise(space)
        self.cells = Cells(space)
        gdim = self.cells.gdim
        with together(self.cells.comm):
            given = as_positions(positions, gdim)
            self.places, self.directions = directions.resolve(space, len(given), direction, part)
            self.given, self.positions = given, given[self.places]
            sizes = inputs.real_array(name, sizes)
            one_each = sizes.shape == (len(given),) and len(given) != gdim
            self.sizes = inputs.broadcast(name, sizes[:, None] if one_each else sizes, given.shape, True)[self.places]
            self.axes = np.eye(gdim) if axes is None else inputs.broadcast("axes", axes, (gdim, gdim))
            if not np.allclose(self.axes @ self.axes.T, np.eye(gdim)):
                raise FemdaError("The rows of `axes` must have unit length and be at right angles.")
        require_same(self.cells.comm, "sensors", self.positions, self.directions, self.sizes, self.axes)

    def sensors(self, kind: int, pieces: Iterable[Pieces], least: Any, names: Sequence[str] | None) -> Sensors:
        columns, measure = weighted_means(self.cells, pieces, self.directions)
        outside = np.flatnonzero(measure <= least)
        if len(outside):
            raise outside_error(self.cells, np.unique(self.places[outside]), self.given)
        repeats = len(self.places) // (self.places[-1] + 1)
        if names is not None and repeats > 1 and len(names) * repeats == len(self.places):
            names = [f"{name}.{component}" for name in names for component in range(repeats)]
        table = partial(recipes.written, kind, self.directions, self.positions, self.sizes, self.axes)
        return with_recipes(Sensors(self.cells.space, columns, self.positions, names), table)


def outside_error(
    cells: Cells, outside: np.ndarray, positions: np.ndarray, do: str = "lie outside"
) -> OutsideMeshError:
    named = (f"{i} at {format_point(positions[i])}" for i in outside)
    return OutsideMeshError(
        f"{len(outside)} of {len(positions)} sensors {do} the mesh: {listing(named, 4)}. The mesh "
        f"spans {format_point(cells.mesh_low)} to {format_point(cells.mesh_high)}. "
        "Check the units and the order of the coordinates, or leave these sensors out.",
        outside.tolist(),
    )


def weighted_means(
    cells: Cells, pieces: Iterable[Pieces], weights_by_component: np.ndarray
) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    """This rank's rows of Lᵀ for the means that the pieces describe, and each sensor's total weight."""
    count = len(weights_by_component)
    measure = np.zeros(count)
    batches = [scipy.sparse.coo_matrix((cells.local_size, count))]
    with together(cells.comm):
        for which, found, reference, weights in pieces:
            measure += np.bincount(which, weights.sum(axis=1), minlength=count)
            batches.append(cells.functionals(which, found, reference, weights, weights_by_component))
    measure = total(cells.comm, measure)
    rows, columns, values = (np.concatenate([getattr(b, name) for b in batches]) for name in ("row", "col", "data"))
    values = values / np.where(measure > 0, measure, 1)[columns]
    rows, owned = spaces.global_dofs(cells.space)[rows], spaces.sizes(cells.space)[0]
    return sparse.assemble_rows(cells.comm, owned, rows, columns, values, count), measure


def as_positions(given: Any, gdim: int) -> np.ndarray:
    positions = inputs.real_array("positions", given)
    if positions.ndim < 2:
        positions = positions.reshape(-1, 1) if gdim == 1 else positions.reshape(1, -1)
    if not positions.size:
        raise FemdaError("There are no sensor positions. Give at least one.")
    limits.require(len(positions), limits.SENSORS, "The sensors", "Thin them, or take means over larger voxels.")
    if positions.ndim == 2 and positions.shape[1] == 3 and not positions[:, gdim:].any():
        return positions[:, :gdim]  # DOLFINx pads its coordinates to three
    if positions.shape[1:] != (gdim,):
        raise FemdaError(f"The positions have shape {positions.shape}, but on this mesh they must be (m, {gdim}).")
    return positions
