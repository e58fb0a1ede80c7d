"""Tall, thin, distributed matrices: the columns are functions on one space."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from slepc4py import SLEPc

from ..runtime import limits
from ..runtime.parallel import total
from . import spaces

_PANEL = 14


class _Kept:
    """As the base of a view, it keeps the memory's owner alive, which petsc4py's own views do not."""

    def __init__(self, view: np.ndarray, owner: SLEPc.BV) -> None:
        self.__array_interface__, self._owner = view.__array_interface__, owner


class Basis:
    """Columns in a SLEPc BV. `array` is a view of this rank's rows.

    All methods are collective.
    """

    def __init__(self, space: fem.FunctionSpace, count: int) -> None:
        self.space = space
        self.comm = spaces.comm_of(space)
        limits.require_memory(count * spaces.sizes(space)[1] / self.comm.size, f"{count} fields", "Use more machines.")
        PETSc.garbage_cleanup(self.comm)  # in parallel, petsc4py frees dropped objects only when told to
        self.bv = SLEPc.BV().create(self.comm)
        self.bv.setSizes(spaces.sizes(space), count)
        # SLEPc would pad the columns, and PETSc's block solve by MUMPS silently ignores padding.
        if owned := spaces.sizes(space)[0]:
            self.bv.setLeadingDimension(owned)
        self.bv.setType(SLEPc.BV.Type.MAT)
        with self.as_matrix() as matrix:
            self.array = np.asarray(_Kept(matrix.getDenseArray(), self.bv))

    @classmethod
    def of(cls, space: fem.FunctionSpace, rows: np.ndarray) -> "Basis":
        """A copy of this rank's rows."""
        basis = cls(space, rows.shape[1])
        basis.array[:] = rows
        return basis

    def __len__(self) -> int:
        return self.array.shape[1]

    def __getitem__(self, index: int) -> fem.Function:
        return spaces.function(self.space, self.array[:, index])

    @contextmanager
    def as_matrix(self) -> Iterator[PETSc.Mat]:
        matrix = self.bv.getMat()
        try:
            yield matrix
        finally:
            self.bv.restoreMat(matrix)

    def dot(self, other: "Basis") -> np.ndarray:
        """selfᵀ other, on every rank."""
        product = other.bv.dot(self.bv)
        values = product.getDenseArray().copy()
        product.destroy()
        return values

    def trace(self, other: "Basis") -> float:
        """Of selfᵀ other."""
        return float(total(self.comm, np.einsum("ij,ij->", self.array, other.array)))

    def gram(self, matrix: PETSc.Mat) -> np.ndarray:
        """selfᵀ matrix self for a symmetric matrix: its lower half, a narrow panel at a time."""
        gram, panel = np.zeros((len(self), len(self))), Basis(self.space, min(_PANEL, len(self)))
        for start in range(0, len(self), _PANEL):
            width = min(_PANEL, len(self) - start)
            self.bv.setActiveColumns(start, start + width)
            panel.bv.setActiveColumns(0, width)
            self.bv.matMult(matrix, panel.bv)
            self.bv.setActiveColumns(start, len(self))
            gram[start:, start : start + width] = self.dot(panel)[start:, :width]
        self.bv.setActiveColumns(0, len(self))
        return np.tril(gram) + np.tril(gram, -1).T

    def add(self, other: "Basis", coefficients: np.ndarray) -> None:
        """self += other · coefficients."""
        small = PETSc.Mat().createDense(
            coefficients.shape, array=np.array(coefficients, order="F"), comm=PETSc.COMM_SELF
        )
        self.bv.mult(1.0, 1.0, other.bv, small)
        small.destroy()

    def combined(self, coefficients: np.ndarray) -> "Basis":
        """self · coefficients."""
        result = Basis(self.space, coefficients.shape[1])
        result.add(self, coefficients)
        return result

    def times(self, matrix: PETSc.Mat, out: "Basis | None" = None) -> "Basis":
        """matrix · self."""
        result = out if out is not None and len(out) == len(self) else Basis(self.space, len(self))
        self.bv.matMult(matrix, result.bv)
        return result
