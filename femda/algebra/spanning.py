"""A few directions that hold many distributed arrays which are no functions, such as a mesh's nodes as it moves."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ..runtime.parallel import on_root, total

_NEGLIGIBLE = 1e-6  # of the largest array


def spanned(comm: MPI.Comm, rows: Iterable[scipy.sparse.csr_matrix]) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    """Each row is this rank's share of one array, and is dropped once it is seen. Returns orthonormal rows, and each
    array's coefficients in them. Collective."""
    basis, found, largest = None, [], 0.0
    for row in rows:
        basis = row[:0] if basis is None else basis
        coefficients, largest = np.zeros(basis.shape[0]), max(largest, _norm(comm, row))
        for _ in range(2):  # once leaves a small rest partly along the basis
            along = total(comm, (basis @ row.T).toarray()[:, 0])
            coefficients, row = coefficients + along, row - scipy.sparse.csr_matrix(along[None]) @ basis
        if (size := _norm(comm, row)) > _NEGLIGIBLE * largest or not len(coefficients):
            basis, coefficients = scipy.sparse.vstack([basis, row / (size or 1)], "csr"), np.append(coefficients, size)
        found.append(coefficients)
    table = np.array([np.pad(row, (0, len(found[-1]) - len(row))) for row in found])
    values, turn = on_root(comm, lambda: np.linalg.svd(table, full_matrices=False)[1:])
    turn = turn[: max(1, np.count_nonzero(values > _NEGLIGIBLE * values[0]))]
    return scipy.sparse.csr_matrix(turn) @ basis, table @ turn.T


def _norm(comm: MPI.Comm, row: scipy.sparse.csr_matrix) -> float:
    return float(np.sqrt(total(comm, np.sum(row.data**2))))
