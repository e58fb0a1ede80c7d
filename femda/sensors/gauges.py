"""Sensors that read derivatives: strain gauges and heat-flux plates. All functions are collective."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..algebra import spaces, sparse
from ..runtime import inputs
from ..runtime.errors import FemdaError, listing
from ..runtime.parallel import require_same, together, total
from .cells import Cells, require_pointwise
from .collection import HEAT_FLUX, MICROSTRAIN, STRAIN, Sensors, also_complex
from .positioned import as_positions, checked_tolerance, outside_error
from .surface import Surface

_SEGMENTS = 4  # of a gauge, so that it follows a curved surface
_OVERHANG = 0.15  # of a sensor's size: how far its rim may stand off the mesh


@also_complex
def strain_gauges(
    space: fem.FunctionSpace,
    positions: Any,
    angle: Any = 0.0,
    length: Any = 0.0,
    *,
    direction: Any = None,
    rosette: Sequence[float] | None = None,
    microstrain: bool = False,
    part: int | None = None,
    names: Sequence[str] | None = None,
    snap: float | None = None,
) -> Sensors:
    """Sensors that read the small strain of a displacement along a line, as its mean over the gauge's length.

    A gauge on the surface of a 3-D body, or on a shell, lies in that surface and follows its curve.

    Args:
        space: The function space of the displacement.
        positions: The gauges' middles: (m, gdim), in the mesh's unit.
        angle: In degrees from `direction`, anticlockwise as seen from outside the body, or else from above (z): one
            number, or (m,).
        length: In the mesh's unit: one number, or (m,). Zero reads the strain at a point.
        direction: The vector from which angles count, or one for each position; by default x.
        rosette: Further angles, such as (0, 45, 90). Each position then gets a gauge for each, named like "G1.45".
        microstrain: Read a million times the strain.
        part: The number of a part of a mixed space; by default the first vector.
        names: One for each position.
        snap: As for `points`.

    Examples:
        >>> W = fem.functionspace(V.mesh, ("Lagrange", 1, (2,)))
        >>> u = fem.Function(W)
        >>> u.interpolate(lambda x: np.array([1e-4 * x[0], -3e-5 * x[1]]))
        >>> femda.sensors.strain_gauges(W, [(0.5, 0.5)], length=0.1, rosette=(0, 45, 90), microstrain=True)(u).round(6)
        array([100.,  35., -30.])
    """
    site = _Site(space, positions, snap)
    cells, count, gdim = site.cells, len(site.given), site.cells.gdim
    with together(cells.comm):
        own = _components(space, part, gdim, "A strain gauge reads a displacement, with a component for each axis")
        angles, lengths = inputs.broadcast("angle", angle, (count,)), _sizes("length", length, count)
        turns = np.zeros(1) if rosette is None else inputs.real_array("rosette", rosette).ravel()
        start = inputs.broadcast("direction", np.eye(gdim)[0] if direction is None else direction, (count, gdim))
    require_same(cells.comm, "gauges", angles, lengths, turns, start)
    places, repeats = np.repeat(np.arange(count), len(turns)), len(turns)
    flat = site.on_surface & (gdim == 3 or cells.dim < gdim)
    aims, lengths = _turned(site, flat, start, angles[:, None] + turns).reshape(-1, gdim), lengths[places]

    # A gauge with a length adds up the stretch of its segments, which needs no derivative and is exact on a plane.
    long, short = np.flatnonzero(lengths > 0), np.flatnonzero(lengths == 0)
    steps = np.linspace(-0.5, 0.5, _SEGMENTS + 1)[:, None]
    nodes = site.spread(places[long], steps * (lengths[:, None] * aims)[long, None], lengths[long], flat)
    chords = np.diff(nodes, axis=1)
    spans = np.maximum(np.linalg.norm(chords, axis=2, keepdims=True), 1e-300)
    pulls = -np.diff(np.pad(chords / spans, ((0, 0), (1, 1), (0, 0))), axis=1) / spans.sum(axis=1, keepdims=True)
    jets = np.zeros((len(long) * len(steps) + len(short), spaces.value_size(space), 1 + gdim))
    jets[: len(long) * len(steps), own, 0] = pulls.reshape(-1, gdim)
    jets[len(long) * len(steps) :, own, 1:] = aims[short, :, None] * aims[short, None]
    owners = np.append(np.repeat(long, len(steps)), short)
    points = np.vstack([nodes.reshape(-1, gdim), site.middles[places[short]]])
    columns = site.columns(places, owners, points, jets * (1e6 if microstrain else 1.0))
    if names is not None and rosette is not None and len(names) == count:
        names = [f"{name}.{turn:g}" if name else "" for name in names for turn in turns]
    kind = MICROSTRAIN if microstrain else STRAIN
    return Sensors(space, columns, np.repeat(site.given, repeats, axis=0), names, [kind] * len(places))


@also_complex
def heat_flux(
    space: fem.FunctionSpace,
    positions: Any,
    conductivity: Any,
    direction: Any = None,
    size: Any = 0.0,
    *,
    part: int | None = None,
    names: Sequence[str] | None = None,
    snap: float | None = None,
) -> Sensors:
    """Plates that read the heat that is conducted through them, −conductivity · ∂T/∂direction.

    Args:
        space: The function space of the temperature.
        positions: The plates' middles: (m, gdim), in the mesh's unit.
        conductivity: Of the material there, in watts per kelvin and unit of length: one number, or (m,).
        direction: The vector along which a flux counts as positive, or one for each position. By default it is the
            outward normal, and the plates must lie on the surface.
        size: The edge of a square plate, over which it takes the mean: one number, or (m,).
        part: The number of a part of a mixed space; by default the first scalar.
        names: One for each position.
        snap: As for `points`.

    Examples:
        >>> T = fem.Function(V)
        >>> T.interpolate(lambda x: 20 - 3 * x[0])
        >>> femda.sensors.heat_flux(V, [(1.0, 0.5), (0.0, 0.5)], conductivity=2.0)(T).round(6)
        array([ 6., -6.])
    """
    site = _Site(space, positions, snap, may_be_buried=direction is not None)
    cells, count, gdim = site.cells, len(site.given), site.cells.gdim
    with together(cells.comm):
        own = _components(space, part, 1, "A heat-flux plate reads a temperature, which is a scalar")
        conductivities, sizes = (
            inputs.broadcast("conductivity", conductivity, (count,), True),
            _sizes("size", size, count),
        )
        outward = site.on_surface[:, None] * site.nearest.normals
        aims = outward if direction is None else inputs.broadcast("direction", direction, (count, gdim))
        if len(aimless := np.flatnonzero(~aims.any(axis=1))):
            raise FemdaError(f"Plate {listing(aimless)} is not on the surface, and has no `direction`. Give it one.")
    require_same(cells.comm, "plates", conductivities, sizes, aims)
    aims = aims / np.linalg.norm(aims, axis=1, keepdims=True)
    across = np.eye(gdim) - aims[:, :, None] * aims[:, None]
    first = across[np.arange(count), np.abs(aims).round(6).argmin(axis=1)]
    first /= np.maximum(np.linalg.norm(first, axis=1, keepdims=True), 1e-300)
    axes = np.stack([first, np.cross(aims, first)] if gdim == 3 else [first], axis=1)
    ticks = (np.arange(4) - 1.5) / 4 if sizes.any() else np.zeros(1)
    grid = np.array(list(itertools.product(ticks, repeat=axes.shape[1])))
    lying = site.on_surface & (np.abs((aims * outward).sum(axis=1)) > 0.99)
    places = np.arange(count)
    points = site.spread(places, sizes[:, None, None] * (grid @ axes), sizes, lying).reshape(-1, gdim)
    owners = np.repeat(places, len(grid))
    jets = np.zeros((len(points), spaces.value_size(space), 1 + gdim))
    jets[:, own.start, 1:] = (-conductivities[:, None] * aims / len(grid))[owners]
    return Sensors(space, site.columns(places, owners, points, jets), site.given, names, [HEAT_FLUX] * count)


class _Site:
    """Where the sensors' middles lie on the mesh."""

    def __init__(
        self, space: fem.FunctionSpace, positions: Any, snap: float | None, may_be_buried: bool = True
    ) -> None:
        require_pointwise(space)
        self.cells = cells = Cells(space)
        with together(cells.comm):
            self.given, snap = as_positions(positions, cells.gdim), checked_tolerance(snap)
        require_same(cells.comm, "sensors", self.given)
        self._surface = Surface(cells)
        self.nearest = nearest = self._surface.nearest(self.given, snap or 0.0)
        stays = may_be_buried & (self._touches(self.given) > 0)  # `snap` is for those that miss the mesh
        self._allowed = np.maximum(nearest.allowed, np.where(stays, 0, snap or 0.0))
        self.on_surface = nearest.distances <= self._allowed
        self.middles = np.where(self.on_surface[:, None], nearest.places, self.given)
        if not (inside := self._touches(self.middles) > 0).all():
            raise outside_error(cells, np.flatnonzero(~inside), self.given)

    def _touches(self, points: np.ndarray) -> np.ndarray:
        found = [which for which, _, _ in self.cells.containing(points)]
        return total(self.cells.comm, np.bincount(np.concatenate([np.empty(0, int), *found]), minlength=len(points)))

    def spread(self, places: np.ndarray, offsets: np.ndarray, sizes: np.ndarray, lying: np.ndarray) -> np.ndarray:
        """Points about some middles. Those of `lying` sensors, and those just outside, are laid onto the surface."""
        points = (self.middles[places, None] + offsets).reshape(-1, self.cells.gdim)
        if len(points):
            owners = np.repeat(np.arange(len(places)), offsets.shape[1])
            nearest = self._surface.nearest(points, sizes.max())
            near = nearest.distances <= (self._allowed[places] + _OVERHANG * sizes)[owners]
            moved = near & (lying[places][owners] | (self._touches(points) == 0))
            points[moved] = nearest.places[moved]
        return points.reshape(offsets.shape)

    def columns(self, places: np.ndarray, owners: np.ndarray, points: np.ndarray, jets: np.ndarray) -> Any:
        """Lᵀ for the sums, over each sensor's points, of these weights on each component and its gradient."""
        cells, touches = self.cells, self._touches(points)
        if not touches.all():
            raise outside_error(cells, np.unique(places[owners[touches == 0]]), self.given, "reach out of")
        elements = [component.ufl_element() for component in spaces.components(cells.space)]
        if any(e.embedded_superdegree == 0 and jets[:, c, 1:].any() for c, e in enumerate(elements)):
            raise FemdaError(
                "The field is constant in each cell, so it has no gradient at a point. Give a strain gauge a length of "
                "some cells; for a heat flux, import nodal values."
            )
        blocks = [scipy.sparse.coo_matrix((cells.local_size, len(places)))]
        for which, found, reference in cells.containing(points):
            for component in np.flatnonzero(jets.any(axis=(0, 2))).tolist():
                table, dofs = cells.jets(component, found, reference)
                values = np.einsum("pj,pjn->pn", jets[which, component] / touches[which, None], table)
                at = dofs.ravel(), np.repeat(owners[which], dofs.shape[1])
                blocks.append(scipy.sparse.coo_matrix((values.ravel(), at), shape=blocks[0].shape))
        rows, columns, values = (np.concatenate([getattr(b, name) for b in blocks]) for name in ("row", "col", "data"))
        rows, owned = spaces.global_dofs(cells.space)[rows], spaces.sizes(cells.space)[0]
        return sparse.assemble_rows(cells.comm, owned, rows, columns, values, len(places))


def _turned(site: _Site, flat: np.ndarray, start: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """(positions, angles, gdim): unit vectors along the gauges."""
    gdim, tangents = start.shape[1], site.nearest.tangents
    along = np.where(flat[:, None], np.einsum("pxy,py->px", tangents, start), start)
    sizes = np.linalg.norm(along, axis=1, keepdims=True)
    if len(steep := np.flatnonzero(sizes[:, 0] <= 0.2 * np.linalg.norm(start, axis=1))):
        raise FemdaError(
            f"The direction of gauge {listing(steep)}, which is x unless it is given, is zero or stands all but "
            "upright on the surface. Give a `direction` that lies in the surface."
        )
    along = np.pad(along / sizes, ((0, 0), (0, 3 - gdim)))
    about = np.tile([0.0, 0.0, 1.0], (len(along), 1))
    if gdim == 3:
        upright = np.eye(3) - tangents  # a shell has no outside, so it is seen from the axis that it faces most
        facing = upright[np.arange(len(along)), np.einsum("pxx->px", upright).round(6).argmax(axis=1)]
        about = np.where(flat[:, None], facing if site.cells.dim < 3 else site.nearest.normals, about)
    sideways = np.cross(about, along)
    widths = np.linalg.norm(sideways, axis=1, keepdims=True)
    if (np.sin(np.radians(degrees)).round(12) * ((widths < 1e-6) | (site.cells.dim == 1))).any():
        raise FemdaError("A gauge along z within a body, or on a curve, cannot be turned. Give `direction` alone.")
    turns = np.radians(degrees)[..., None]
    return (np.cos(turns) * along[:, None] + np.sin(turns) * (sideways / np.maximum(widths, 1e-6))[:, None])[..., :gdim]


def _components(space: fem.FunctionSpace, part: int | None, width: int, needs: str) -> slice:
    ranges = spaces.component_ranges(space)
    chosen = ranges if part is None else ranges[inputs.count("part", part, least=0) :][:1]
    if not (fitting := [own for own in chosen if len(own) == width]):
        raise FemdaError(f"{needs}. The field has no such part{'' if part is None else f' {part}'}.")
    return slice(fitting[0].start, fitting[0].stop)


def _sizes(name: str, given: Any, count: int) -> np.ndarray:
    if ((sizes := inputs.broadcast(name, given, (count,))) < 0).any():
        raise FemdaError(f"`{name}` must not be negative, but holds {sizes.min():g}.")
    return sizes
