"""This rank's cells as arrays: finding them, mapping points into them, and evaluating the space there."""

import copy
import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import basix
import numpy as np
import scipy.sparse
from dolfinx import fem
from scipy.spatial import cKDTree

from ..algebra import spaces
from ..runtime import compat
from ..runtime.errors import FemdaError


class Cells:
    """The owned cells of a space's mesh. Only the constructor is collective."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        mesh = space.mesh
        self.space, self.comm = space, spaces.comm_of(space)
        self.dim, self.gdim = mesh.topology.dim, mesh.geometry.dim
        self._map = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
        self.cell_type = self._map.cell_type
        self.is_simplex = len(basix.geometry(self.cell_type)) == self.dim + 1
        if self.cell_type.name in ("prism", "pyramid"):
            raise FemdaError(
                "Sensors placed by position need intervals, triangles, quadrilaterals, tetra- or hexahedra."
            )
        self.nodes = mesh.geometry.x[:, : self.gdim][compat.geometry_dofmap(mesh)[: spaces.owned_cells(space)]]
        self.low, self.high = self.nodes.min(axis=1), self.nodes.max(axis=1)
        self.mesh_low, self.mesh_high = spaces.bounding_box(space)
        self.size = (self.high - self.low).max(axis=1)
        # What rounding can do to a coordinate, which matters for small cells far from the origin.
        self.slack = 1e-9 * self.size + 1e-14 * np.abs([self.mesh_low, self.mesh_high]).max()
        self.is_affine = np.ones(len(self.nodes), dtype=bool)
        margin = self.slack
        if self.nodes.shape[1] > self.dim + 1:
            axes = self.nodes[:, self._axis_nodes] - self.nodes[:, :1]
            bend = np.abs(self.nodes[:, :1] + self._map.points @ axes - self.nodes).max(axis=(1, 2))
            self.is_affine = bend <= self.slack
            margin = margin + self.is_curved * bend  # a curved side can bulge past its nodes
        self.low, self.high = self.low - margin[:, None], self.high + margin[:, None]

    def on(self, space: fem.FunctionSpace) -> "Cells":
        """The same cells, for another space on their mesh."""
        other = copy.copy(self)
        other.space = space
        vars(other).pop("_components", None)
        return other

    @property
    def is_curved(self) -> bool:
        return bool(self._map.degree > 1)

    @property
    def _axis_nodes(self) -> list[int]:
        return [i + 1 if self.is_simplex else 2**i for i in range(self.dim)]

    @property
    def degree(self) -> int:
        """The total degree of the space's polynomials."""
        return int(self.space.ufl_element().embedded_superdegree) * (1 if self.is_simplex else self.dim)

    def overlapping(self, low: np.ndarray, high: np.ndarray, batch: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Pairs of a box and a cell whose bounding box it meets, in batches."""
        centres, halves = (low + high) / 2, (high - low) / 2
        for members, tree, scale in self._trees:
            middles, radii = centres / scale, (halves / scale).max(axis=1) + 1
            ends = np.cumsum(tree.query_ball_point(middles, radii, p=np.inf, return_length=True))
            starts = np.searchsorted(ends, np.arange(0, ends[-1], 200_000), side="right")
            for first, last in itertools.pairwise([*np.unique(starts), len(ends)]):
                near = tree.query_ball_point(middles[first:last], radii[first:last], p=np.inf)
                boxes = np.repeat(np.arange(first, last), [len(found) for found in near])
                cells = members[np.fromiter(itertools.chain.from_iterable(near), dtype=np.int64, count=len(boxes))]
                meet = ((self.low[cells] <= high[boxes]) & (self.high[cells] >= low[boxes])).all(axis=1)
                boxes, cells = boxes[meet], cells[meet]
                for start in range(0, len(boxes), batch):
                    yield boxes[start : start + batch], cells[start : start + batch]

    @cached_property
    def _trees(self) -> list[tuple[np.ndarray, cKDTree, np.ndarray]]:
        """One tree for each size of cell, so that a graded mesh is searched as fast as a uniform one."""
        classes = np.floor(np.log2(self.size / self.size.min(initial=np.inf)) + 0.25)
        trees = []
        for size in np.unique(classes):
            members = np.flatnonzero(classes == size)
            low, high = self.low[members], self.high[members]
            scale = np.maximum((high - low).max(axis=0) / 2, 1e-3 * self.size[members].max())
            trees.append((members, cKDTree((low + high) / 2 / scale, balanced_tree=False), scale))
        return trees

    def push_forward(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """The same reference points in each of the cells: (cells, points, gdim)."""
        return self._map.tabulate(0, reference)[0, :, :, 0] @ self.nodes[cells]

    def at(self, cells: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One reference point in each cell: its place, and the derivatives of that, (points, dim, gdim)."""
        mapped = np.einsum("dpn,pnx->pdx", _tabulated(self._map, reference), self.nodes[cells])
        return mapped[:, 0], mapped[:, 1:]

    def jets(self, component: int, cells: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At one point in each cell, a component's functions and their gradients, (points, 1 + gdim, functions); and
        their local unknowns."""
        element, dofs = self._components[component]
        table, axes = _tabulated(element, reference).swapaxes(0, 1), self.at(cells, reference)[1]
        duals = np.linalg.inv(axes) if self.dim == self.gdim else np.linalg.pinv(axes)
        return np.concatenate([table[:, :1], duals @ table[:, 1:]], axis=1), dofs[cells]

    def pull_back(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reference coordinates of one point in each cell, and how far their image is from it."""
        nodes = self.nodes[cells]
        nodes, points = nodes - nodes[:, :1], points - nodes[:, 0]
        axes = nodes[:, self._axis_nodes]
        reference = _solve(axes, points)
        miss = points - np.einsum("pr,prx->px", reference, axes)
        bent = np.flatnonzero(~self.is_affine[cells])
        reference[bent] = 1 / (self.dim + 1) if self.is_simplex else 0.5
        for _ in range(20):
            if not len(bent):
                break
            table = self._map.tabulate(1, reference[bent])[..., 0]
            miss[bent] = points[bent] - np.einsum("pn,pnx->px", table[0], nodes[bent])
            step = _solve(np.einsum("rpn,pnx->prx", table[1:], nodes[bent]), miss[bent])
            reference[bent] = np.clip(reference[bent] + step, -1, 2)
            bent = bent[np.abs(step).max(axis=1) > 1e-13]
        return reference, np.abs(miss).max(axis=1)

    def on_grid(self, ticks: Sequence[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As `overlapping`, without a search, for a grid with these rising coordinates along each axis."""
        first, last = (
            np.column_stack([np.searchsorted(own, ends[:, axis]) for axis, own in enumerate(ticks)])
            for ends in (self.low, self.high)
        )
        counts = (last - first).prod(axis=1)
        for some in np.split(np.arange(len(counts)), np.flatnonzero(np.diff(np.cumsum(counts) // 100_000)) + 1):
            cells = np.repeat(some, counts[some])
            rest, which = np.arange(len(cells)) - np.repeat(np.cumsum(counts[some]) - counts[some], counts[some]), 0
            for axis, own in enumerate(ticks):
                rest, step = np.divmod(rest, (last - first)[cells, axis])
                which = which * len(own) + first[cells, axis] + step
            yield np.asarray(which), cells

    def containing(
        self, points: np.ndarray, pairs: Iterable[tuple[np.ndarray, np.ndarray]] | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each point with each cell that it touches, and its reference coordinates there."""
        for which, cells in self.overlapping(points, points, 100_000) if pairs is None else pairs:
            reference, miss = self.pull_back(cells, points[which])
            far_side = reference.sum(axis=1) if self.is_simplex else reference.max(axis=1)
            outside = np.maximum(-reference.min(axis=1), far_side - 1) * self.size[cells]
            inside = np.maximum(outside, miss) <= 10 * self.slack[cells]
            yield which[inside], cells[inside], reference[inside]

    def functionals(
        self, sensors: np.ndarray, cells: np.ndarray, reference: np.ndarray, weights: np.ndarray, directions: np.ndarray
    ) -> scipy.sparse.coo_matrix:
        """Σ weight · direction · u(point) for each sensor, as a (local unknowns × sensors) matrix.

        Entry p of `sensors` and `cells` has the points `reference[p]` and their `weights[p]`.
        """
        entries = []
        element, sums = None, np.empty((0, 0))
        for component, (own_element, dofs) in enumerate(self._components):
            factors = directions[sensors, component]
            if not factors.any():
                continue
            if element is None or own_element != element:
                element = own_element
                table = element.tabulate(0, reference.reshape(-1, self.dim))[0, :, :, 0]
                sums = np.einsum("pq,pqn->pn", weights, table.reshape(*weights.shape, -1))
            used = factors != 0
            columns = np.repeat(sensors[used], sums.shape[1])
            entries.append(((sums[used] * factors[used, None]).ravel(), dofs[cells[used]].ravel(), columns))
        shape = (self.local_size, len(directions))
        if not entries:
            return scipy.sparse.coo_matrix(shape)
        values, rows, columns = (np.concatenate(arrays) for arrays in zip(*entries, strict=True))
        matrix = scipy.sparse.coo_matrix((values, (rows, columns)), shape=shape)
        matrix.sum_duplicates()
        return matrix

    def evaluate(self, state: fem.Function, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """All components of the state, at one point in each cell."""
        values = np.zeros((len(cells), len(self._components)))
        for component, (element, dofs) in enumerate(self._components if len(cells) else ()):
            table = element.tabulate(0, reference)[0, :, :, 0]
            values[:, component] = np.einsum("pn,pn->p", table, state.x.array[dofs[cells]])
        return values

    @property
    def local_size(self) -> int:
        dofmap = self.space.dofmap
        return int((dofmap.index_map.size_local + dofmap.index_map.num_ghosts) * dofmap.index_map_bs)

    @cached_property
    def _components(self) -> list[tuple[basix.finite_element.FiniteElement, np.ndarray]]:
        return [(part.ufl_element().basix_element, part.dofmap.list) for part in spaces.components(self.space)]


def require_pointwise(space: fem.FunctionSpace) -> None:
    """Refuse elements whose values are not plain sums of reference functions."""
    spaces.require_whole(space)
    scalars = list(spaces.components(space))
    plain = len(scalars) == spaces.value_size(space) and all(part.value_shape == () for part in scalars)
    if not plain or space.element.needs_dof_transformations:
        raise FemdaError(
            "This needs Lagrange elements, continuous or not, which may be vector-valued or mixed. "
            "Interpolate the states into such a space; or, for a sensor, write it as a UFL form."
        )


def _tabulated(element: basix.finite_element.FiniteElement, reference: np.ndarray) -> np.ndarray:
    """(1 + dim, points, functions), also for no points."""
    if not len(reference):
        return np.empty((1 + reference.shape[1], 0, element.dim))
    return element.tabulate(1, np.ascontiguousarray(reference))[..., 0]


def _solve(axes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The coordinates r with r · axes nearest to the offsets."""
    if axes.shape[1] < axes.shape[2]:
        axes, offsets = axes @ axes.swapaxes(1, 2), np.einsum("prx,px->pr", axes, offsets)
    if axes.shape[1] == 2:  # by Cramer's rule, several times faster
        (a, b), (c, d), (x, y) = axes[:, 0].T, axes[:, 1].T, offsets.T
        return np.column_stack([d * x - c * y, a * y - b * x]) / np.where(a * d == b * c, 1, a * d - b * c)[:, None]
    singular = np.linalg.det(axes) == 0  # Newton's method can meet a fold, outside the cell
    axes = np.where(singular[:, None, None], np.eye(axes.shape[1]), axes)
    return np.linalg.solve(axes.swapaxes(1, 2), offsets[..., None])[..., 0]
