"""A set of sensors: linear functionals, as the rows of one distributed sparse matrix."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem
from petsc4py import PETSc

from ..algebra import spaces, sparse
from ..algebra.basis import Basis
from ..manifold.snapshots import Snapshots
from ..runtime import inputs
from ..runtime.errors import FemdaError
from ..runtime.parallel import require_same, total


class Sensors:
    """Made by the functions of `femda.sensors`; joined with `+` and picked from with `[]`. All calls are collective.

    `positions` is (m, gdim), with NaN for a sensor that has no place. `names` has one entry for each sensor.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        columns: scipy.sparse.csr_matrix,
        positions: np.ndarray,
        names: Sequence[str] | None = None,
    ) -> None:
        self.space, self.positions = space, positions
        self._comm = spaces.comm_of(space)
        # Lᵀ, shared out like the unknowns: a row of L can span the mesh, and no rank should hold that.
        self._columns = scipy.sparse.csr_matrix(columns)
        if names is not None and (isinstance(names, str) or len(names) != len(positions)):
            raise FemdaError(f"`names` must be a list with one name for each of the {len(positions)} sensors.")
        self._names = [""] * len(positions) if names is None else [str(name) for name in names]

    @property
    def names(self) -> list[str]:
        """The names given, or else s0, s1 and so on."""
        return [name or f"s{i}" for i, name in enumerate(self._names)]

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """L, m × N."""
        return PETSc.Mat().createTranspose(sparse.to_petsc(self._comm, self._columns))

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        return f"<{len(self)} sensors>"

    def __call__(self, state: fem.Function | PETSc.Vec | Snapshots) -> np.ndarray:
        """The ideal readings, the same on every rank: (m,) for one state and (states, m) for Snapshots."""
        if isinstance(state, Snapshots):
            spaces.require_same_space(self.space, state.space, "The sensors and the snapshots")
            return np.vstack([self._observe(block).T for _, block in state._walk()])
        unknowns = spaces.vector(self.space, spaces.owned_values(self.space, state))
        shares = self.matrix.createVecLeft()
        self.matrix.mult(unknowns, shares)
        readings = np.concatenate(self._comm.allgather(shares.array_r.copy()))
        unknowns.destroy()
        shares.destroy()
        return readings

    def __add__(self, other: "Sensors") -> "Sensors":
        if not isinstance(other, Sensors):
            return NotImplemented
        spaces.require_same_space(self.space, other.space, "The two sets of sensors")
        columns = scipy.sparse.hstack([self._columns, other._columns])
        return Sensors(self.space, columns, np.vstack([self.positions, other.positions]), self._names + other._names)

    def __radd__(self, other: Any) -> "Sensors":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __getitem__(self, indices: Any) -> "Sensors":
        try:
            chosen = np.arange(len(self))[indices].ravel()
        except IndexError as error:
            raise _NoSuchSensor(f"These indices do not pick from {len(self)} sensors: {error}.") from None
        require_same(self._comm, "sensors' indices", chosen.astype(float))
        if not len(chosen):
            raise FemdaError("These indices pick no sensor at all.")
        return Sensors(self.space, self._columns[:, chosen], self.positions[chosen], [self._names[i] for i in chosen])

    def combined(self, weights: Any, name: str = "") -> "Sensors":
        """One sensor that reads the weighted sum of these, such as a difference of two pressures."""
        require_same(self._comm, "weights", weights := inputs.broadcast("weights", weights, (len(self),)))
        column = scipy.sparse.csr_matrix(weights[:, None])
        return Sensors(self.space, self._columns @ column, np.full_like(self.positions[:1], np.nan), [name])

    @cached_property
    def _support(self) -> tuple[np.ndarray, scipy.sparse.csr_matrix]:
        """The owned unknowns that any sensor reads, and L on them alone."""
        rows = np.flatnonzero(np.diff(self._columns.indptr))
        return rows, self._columns[rows].T.tocsr()

    def _observe(self, basis: Basis) -> np.ndarray:
        """L · basis, on every rank."""
        rows, matrix = self._support
        return total(self._comm, np.column_stack([matrix @ column[rows] for column in basis.array.T]))

    def _describe(self, index: Any) -> str:
        """A sensor as a message names it."""
        name = f" '{self._names[index]}'" if self._names[index] else ""
        place = self.positions[index]
        return f"{index}{name}" + ("" if np.isnan(place).any() else f" at {format_point(place)}")


class _NoSuchSensor(FemdaError, IndexError):
    """An IndexError too, which ends iteration."""


def format_point(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"
