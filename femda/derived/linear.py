"""Fields that are affine in the state and its gradient, as data.

A *jet* lists 1, and then each component's value and its derivatives. A field's value v is Σ weight · jet[j] over its
terms (v, j). So it needs no form and no compiler, and follows the mesh if that moves.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from dolfinx import fem
from petsc4py import PETSc

from ..algebra import spaces, sparse
from ..algebra.basis import Basis
from .recovery import recovered_gradient
from .sites import Sites

_POINTS = 100_000  # at a time


@dataclass(frozen=True, eq=False)
class Rests:
    """What the parameters add to something whose weights are their mean: a row for each of some snapshots."""

    snapshots: np.ndarray  # their numbers
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class Dependence(Rests):
    """Of a field, to which a snapshot adds modes · row."""

    modes: Basis


@dataclass(eq=False)
class Linear:
    """All calls are collective."""

    sites: Sites
    shape: tuple[int, ...]
    terms: np.ndarray  # (terms, 2)
    weights: np.ndarray  # (points, terms); or (terms,) if they are the same everywhere
    unit: str = ""
    dependence: Dependence | None = None
    _original: "Linear | None" = field(default=None, init=False)

    @property
    def space(self) -> fem.FunctionSpace:
        return self.sites.space(self.shape)

    @property
    def width(self) -> int:
        return int(np.prod(self.shape, dtype=int))

    @property
    def _each(self) -> np.ndarray:
        return np.broadcast_to(self.weights, (len(self.sites), len(self.terms)))

    @cached_property
    def offset(self) -> np.ndarray:
        offset, plain = np.zeros((len(self.sites), self.width)), self.terms[:, 1] == 0
        offset[:, self.terms[plain, 0]] = self._each[:, plain]
        return offset.ravel()

    @cached_property
    def rows(self) -> scipy.sparse.csr_matrix:
        """This rank's values, from all of the state's unknowns."""
        sites, geometry = self.sites, self.sites.geometry
        numbers, shape = spaces.global_dofs(geometry.space), (len(sites) * self.width, spaces.sizes(geometry.space)[1])
        components, orders = np.divmod(self.terms[:, 1] - 1, 1 + geometry.gdim)
        rows = scipy.sparse.csr_matrix(shape)
        for component, part in enumerate(spaces.components(geometry.space)):
            own = np.flatnonzero(components == component)
            for start in range(0, len(sites) if len(own) else 0, _POINTS):
                some = np.arange(start, min(start + _POINTS, len(sites)))
                table, dofs = geometry.jets(component, sites.cells[some], sites.reference[some])
                table[:, 0] *= np.abs(table[:, 0]) > 1e-14
                values = self._each[some][:, own, None] * table[:, orders[own]]
                at = np.broadcast_arrays((some[:, None] * self.width + self.terms[own, 0])[..., None], dofs[:, None])
                rows += scipy.sparse.csr_matrix((values.ravel(), (at[0].ravel(), numbers[at[1].ravel()])), shape)
            if part.ufl_element().embedded_superdegree == 0 and len(sloped := own[orders[own] > 0]):
                slopes = recovered_gradient(geometry, part.dofmap.list[: len(geometry.nodes), 0])
                for term in sloped:
                    at = np.arange(len(sites)) * self.width + self.terms[term, 0], sites.cells
                    spread = scipy.sparse.csr_matrix((self._each[:, term], at), (shape[0], len(geometry.nodes)))
                    rows += spread @ slopes[orders[term] - 1]
        return rows

    @cached_property
    def _matrix(self) -> PETSc.Mat:
        geometry = self.sites.geometry
        return sparse.to_petsc(geometry.comm, self.rows, spaces.sizes(geometry.space)[0])

    def with_dependence(self, dependence: Dependence) -> "Linear":
        """It shares this one's matrix."""
        other = replace(self, dependence=dependence)
        other._original = self._original or self
        return other

    def changes(self, states: Basis) -> Basis:
        """What these changes of the state do to the field."""
        return states.times((self._original or self)._matrix, out=Basis(self.space, len(states)))
