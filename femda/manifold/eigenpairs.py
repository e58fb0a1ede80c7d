"""The steps that POD's routes share: a Gram matrix's eigenpairs, by SLEPc, and orthonormal columns."""

import numpy as np
import scipy.linalg
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from ..algebra.basis import Basis
from ..algebra.products import InnerProduct
from ..runtime.errors import FemdaError
from ..runtime.parallel import on_root

ROUND_OFF = 1e-13  # of the largest singular value: below it a mode is noise
REACH = 1e-5  # of the largest singular value: one Gram matrix resolves no smaller ones well


def singular_pairs(gram: np.ndarray, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
    """Singular values, falling, and right singular vectors. Collective."""
    return on_root(comm, lambda: _eigenpairs((gram + gram.T) / 2))


def _eigenpairs(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = len(gram)
    matrix = PETSc.Mat().createDense(gram.shape, array=np.asfortranarray(gram), comm=PETSc.COMM_SELF)
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    solver.setOptionsPrefix("femda_pod_")
    solver.setOperators(matrix)
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setType(SLEPc.EPS.Type.LAPACK)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    solver.setDimensions(size)
    solver.getDS().setMethod(2)  # divide and conquer
    solver.setFromOptions()
    solver.solve()
    if solver.getConverged() < size:
        raise FemdaError("POD's eigensolver did not converge. Check the options that begin with -femda_pod_.")
    vector = matrix.createVecRight()
    values, vectors = np.empty(size), np.empty((size, size))
    for i in range(size):
        values[i] = solver.getEigenpair(i, vector).real
        vectors[:, i] = vector.array_r
    for used in (solver, matrix, vector):
        used.destroy()
    if values[-1] < -1e-8 * values[0]:
        raise FemdaError("POD's product is not positive: some snapshots have a negative norm. Check its weights.")
    return np.sqrt(np.maximum(values, 0)), vectors


def orthonormal(new: Basis, found: Basis | None, product: InnerProduct) -> Basis:
    """Make nearly orthonormal columns exactly so, and orthogonal to those found before."""
    if found is not None:
        for _ in range(2):
            new.add(found, -found.dot(new.times(product.matrix)))
    factor = scipy.linalg.cholesky(product.internal.gram(new))
    return new.combined(scipy.linalg.solve_triangular(factor, np.eye(len(new))))
