"""Sparse matrices whose rows are shared out like a space's unknowns, in PETSc's and in SciPy's form."""

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ..runtime.exchange import Exchange, bounds_of


def to_petsc(comm: MPI.Comm, rows: scipy.sparse.csr_matrix, columns: int = PETSc.DECIDE) -> PETSc.Mat:
    """The distributed matrix of which this rank holds `rows`, for vectors of which it holds `columns`. Collective."""
    PETSc.garbage_cleanup(comm)
    rows = scipy.sparse.csr_matrix(rows)
    rows.sum_duplicates()
    owned, width = rows.shape
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.astype(float))
    size = ((owned, PETSc.DETERMINE), (columns, width))
    return PETSc.Mat().createAIJ(size, csr=csr, comm=comm)


def owned_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_matrix:
    """A copy of this rank's rows, with global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    return scipy.sparse.csr_matrix((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def assemble_rows(
    comm: MPI.Comm, owned: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int
) -> scipy.sparse.csr_matrix:
    """Sum entries from any rank, in global numbers, into the rows that this rank owns. Collective."""
    exchange = Exchange(comm, rows, bounds_of(comm, owned))
    entries = exchange.send(values), (exchange.arrivals, exchange.send(columns))
    return scipy.sparse.csr_matrix(entries, shape=(owned, width))
