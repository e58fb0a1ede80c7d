"""Turns a UFL expression of the state into the terms and weights of a linear field."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type

from ..algebra import spaces
from ..runtime.errors import FemdaError
from ..runtime.parallel import together, total, users_code
from ..sensors.cells import Cells
from ..sensors.surface import reference_normals
from .linear import Linear
from .operators import degree_of
from .sites import Sites

_STEP = 2.0**10  # so that a large offset does not round the weights away
_TRIED = (1e-4, -1.0, 1e3, -1e6)  # sizes of state at which the expression has to be affine


class Expression:
    """Compiled once, with a known jet added to the state's. Evaluating it for each unit jet gives the weights.

    All calls are collective.
    """

    def __init__(
        self, name: str, given: Any, state: fem.Function, geometry: Cells, boundary: np.ndarray | None
    ) -> None:
        self.name, self.shape, self._state, self._geometry = name, tuple(given.ufl_shape), state, geometry
        self.width = int(np.prod(self.shape, dtype=int))
        mesh, expanded = geometry.space.mesh, expand_derivatives(given)
        # What else it hangs on, which a solve may change.
        self.others = [*extract_constants(expanded), *(f for f in extract_coefficients(expanded) if f is not state)]
        slopes = extract_type(expanded, ufl.classes.Grad)
        if any(s.ufl_operands[0] is not state and state in extract_coefficients(s) for s in slopes):
            raise FemdaError(f"The derived field '{name}' has second derivatives of the state. Only first ones can be.")
        if boundary is None and extract_type(expanded, ufl.classes.FacetNormal):
            raise FemdaError(f"The derived field '{name}' has a normal. Name its boundary: (expression, \"wall\").")
        self._value, self._slope, self._normal = (
            fem.Constant(mesh, np.zeros(shape))
            for shape in (state.ufl_shape, (*state.ufl_shape, geometry.gdim), (geometry.dim,))
        )
        normal = ufl.dot(self._normal, ufl.JacobianInverse(mesh))
        changes = {slope: slope + self._slope for slope in slopes if slope.ufl_operands[0] is state}
        changes |= {state: state + self._value, ufl.FacetNormal(mesh): normal / ufl.sqrt(ufl.dot(normal, normal))}
        self._shifted = ufl.replace(expanded, changes)

        # Which terms there are decides the degree, and shows only on evaluation. The highest degree serves for that.
        self._compile(Sites(geometry, int(geometry.space.ufl_element().embedded_superdegree), boundary))

    def _compile(self, sites: Sites) -> None:
        with users_code(self._geometry.comm, f"Compiling the derived field '{self.name}'"):
            points = np.ascontiguousarray(sites.lattice.reshape(-1, self._geometry.dim))
            self._compiled = fem.Expression(self._shifted, points, comm=self._geometry.space.mesh.comm)
        self.sites = sites

    def lower_degree(self) -> None:
        """To what the terms need, unless the weights vary within cells."""
        table, sites = self.table(), self.sites
        terms = np.argwhere(total(self._geometry.comm, np.abs(table).sum(axis=0)))
        first = np.unique(sites.cells * len(sites.lattice) + sites.sides, return_index=True, return_inverse=True)
        varying = np.abs(table - table[first[1][first[2]]]) > 1e-9 * np.abs(table).max(axis=1, keepdims=True)
        degree = degree_of(self._geometry, terms)
        if degree < sites.degree and not total(self._geometry.comm, np.count_nonzero(varying)):
            self._compile(Sites(self._geometry, degree, sites.boundary))

    def _evaluated(self) -> np.ndarray:
        sites, width = self.sites, self.width
        values = np.empty((len(sites), width))
        for side in np.unique(sites.sides):
            own = sites.sides == side
            cells, where = np.unique(sites.cells[own], return_inverse=True)
            self._normal.value[:] = reference_normals(self._geometry)[side]
            found = self._compiled.eval(self._geometry.space.mesh, cells.astype(np.int32))
            values[own] = found.reshape(len(cells), *sites.lattice.shape[:2], width)[where, side, sites.points[own]]
        return values

    def _at_jet(self, jet: np.ndarray) -> np.ndarray:
        jet = jet.reshape(-1, 1 + self._geometry.gdim)
        self._value.value[...] = jet[:, 0].reshape(self._value.value.shape)
        self._slope.value[...] = jet[:, 1:].reshape(self._slope.value.shape)
        return self._evaluated()

    def of(self, state: fem.Function) -> np.ndarray:
        """This rank's rows of the field."""
        self._state.x.array[:] = state.x.array
        return self._at_jet(np.zeros(self._jets)).ravel()

    @property
    def _jets(self) -> int:
        return spaces.value_size(self._geometry.space) * (1 + self._geometry.gdim)

    def _table(self) -> np.ndarray:
        self._state.x.array[:] = 0
        offset = self._at_jet(np.zeros(self._jets))
        with np.errstate(all="ignore"):
            return np.stack(
                [offset, *((self._at_jet(_STEP * unit) - offset) / _STEP for unit in np.eye(self._jets))], 2
            )

    def require_linear(self) -> None:
        """Where it is finite: before the first solve, its Constants may be zero."""
        table = self._table()
        with together(self._geometry.comm), np.errstate(all="ignore"):
            for size in _TRIED:
                jet = np.append(1, size * np.random.default_rng(0).uniform(0.5, 1.5, self._jets))
                bound = 1e-8 * (np.abs(table) @ np.abs(jet)).max(axis=1, keepdims=True) + 1e-11 * abs(
                    size * table[..., 0]
                )
                if (np.abs(self._at_jet(jet[1:]) - table @ jet) > bound).any():
                    raise FemdaError(
                        f"The derived field '{self.name}' is not linear in the state. Declare the linear field that it "
                        'comes from, and this one as a formula, such as "von_mises(stress)" or "magnitude(flux)". '
                        "Compute any other from estimate.samples."
                    )

    def table(self) -> np.ndarray:
        """(points, values, jet): the weights, as the Constants and Functions now stand."""
        table = self._table()
        with together(self._geometry.comm):
            if not np.isfinite(table).all():
                raise FemdaError(
                    f"The derived field '{self.name}' is NaN or infinite somewhere. It has to be linear in the state; "
                    "guard a division, as by the radius on an axis, with ufl.conditional."
                )
        return table

    def as_linear(self, table: np.ndarray) -> Linear:
        comm = self._geometry.comm
        high = total(comm, table.max(axis=0, initial=-np.inf), MPI.MAX)
        low = total(comm, table.min(axis=0, initial=np.inf), MPI.MIN)
        used = (high != 0) | (low != 0)
        even = (high - low <= 1e-14 * np.abs(high)).all()
        return Linear(self.sites, self.shape, np.argwhere(used), high[used] if even else table[:, used])
