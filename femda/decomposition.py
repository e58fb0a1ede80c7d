"""Proper orthogonal decomposition, on SLEPc."""

import numpy as np
import scipy.linalg
from petsc4py import PETSc
from slepc4py import SLEPc

from . import inputs, spaces
from .background import Background
from .basis import Basis
from .errors import FemdaError
from .parallel import on_root
from .products import InnerProduct
from .snapshots import Snapshots

_ROUND_OFF = 1e-13  # of the largest singular value: below it a mode is noise
_REACH = 1e-5  # of the largest singular value: one Gram matrix resolves no smaller ones well
_DEFAULT_TOLERANCE = 1e-4


def pod(
    snapshots: Snapshots,
    product: InnerProduct,
    n: int | None = None,
    *,
    tolerance: float | None = None,
    centre: bool = False,
) -> Background:
    """The leading left singular vectors of the snapshots, orthonormal in `product`. Collective.

    Give `n`, or a `tolerance` (by default 1e-4): the fewest modes with which the snapshots' relative error
    sqrt(Σ_{i>n} s_i² / Σ s_i²) is at most that. With both, `n` caps the count. `centre` takes the mean out first.
    Singular values below 1e-13 of the first are round-off: their modes are never returned.

    A Gram matrix loses singular values below 1e-8 of its largest. So each pass takes only the upper five decades
    from it, and the next pass works on what they leave of the snapshots.
    """
    n, tolerance = _checked(snapshots, product, n, tolerance)
    space, mean, floor = snapshots.space, None, 0.0
    rest = snapshots
    if centre:
        mean = snapshots._combined(np.full((len(snapshots), 1), 1 / len(snapshots)))
        floor = _ROUND_OFF * np.sqrt(len(snapshots) * product._squared_norms(mean)[0])
        rest = _without(snapshots, mean, np.ones((1, len(snapshots))))

    found: Basis | None = None
    coefficients = np.empty((0, len(snapshots)))
    spectrum = np.empty(0)
    while True:
        values, vectors = _singular_pairs(rest, product)
        floor = max(floor, _ROUND_OFF * values[0])
        resolved = int(np.count_nonzero(values > max(floor, _REACH * values[0])))
        visible = values[values > max(floor, 1e-7 * values[0])]
        wanted = _count(np.concatenate([spectrum, visible]), n, tolerance) - len(spectrum)
        # The count is sure if the modes are resolved and what this pass cannot see is far below the tolerance.
        sure = tolerance is None or tolerance * np.append(spectrum, values)[0] > max(floor, _REACH * values[0])
        done = (wanted <= resolved and (sure or wanted + len(spectrum) == n)) or _REACH * values[0] <= floor
        take = min(wanted, resolved) if done else resolved
        if take > 0:
            new = _orthonormal(rest._combined(vectors[:, :take] / values[:take]), found, product)
            weighted = new.times(product.matrix)
            overlap = np.hstack([weighted.dot(block) for _, block in rest._walk()])
            found = new if found is None else Basis.of(space, np.hstack([found.array, new.array]))
            coefficients = np.vstack([coefficients, overlap])
        spectrum = np.concatenate([spectrum, visible if done else values[:take]])
        if done or take == 0:
            break
        rest = _without(rest, new, overlap)

    count = min(_count(spectrum, n, tolerance), len(coefficients))
    if found is None or (tolerance is None and count != n):
        raise FemdaError(_too_few(n, len(coefficients), len(snapshots), centre))
    rotation, values = on_root(found.comm, lambda: _rotation(coefficients))
    spectrum[: len(values)] = values
    rotation = rotation[:, :count]
    return Background(found.combined(rotation), mean, spectrum, coefficients.T @ rotation, dict(snapshots.parameters))


def _checked(
    snapshots: Snapshots, product: InnerProduct, n: int | None, tolerance: float | None
) -> tuple[int | None, float | None]:
    if not isinstance(snapshots, Snapshots) or not isinstance(product, InnerProduct):
        raise FemdaError("pod takes snapshots and a product, as in pod(femda.Snapshots(states), femda.l2(V), n=10).")
    spaces.require_same_space(snapshots.space, product.space, "The snapshots and the product")
    if tolerance is not None and not 0 <= inputs.broadcast("tolerance", tolerance, ()) < 1:
        raise FemdaError(f"`tolerance` is a relative error, from 0 to below 1; it is {tolerance}.")
    if n is None:
        return None, _DEFAULT_TOLERANCE if tolerance is None else tolerance
    return inputs.count("n", n), tolerance


def _count(values: np.ndarray, n: int | None, tolerance: float | None) -> int:
    if tolerance is None:
        return n or 0
    left_out = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
    enough = int(np.count_nonzero(left_out > tolerance * left_out[:1]))
    return min(enough, n or enough)


def _singular_pairs(snapshots: Snapshots, product: InnerProduct) -> tuple[np.ndarray, np.ndarray]:
    """Singular values, falling, and right singular vectors, from the Gram matrix."""
    gram = snapshots._gram(product)
    return on_root(snapshots._comm, lambda: _eigenpairs(gram))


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


def _orthonormal(new: Basis, found: Basis | None, product: InnerProduct) -> Basis:
    """Make nearly orthonormal columns exactly so, and orthogonal to those found before."""
    if found is not None:
        for _ in range(2):
            new.add(found, -found.dot(new.times(product.matrix)))
    factor = scipy.linalg.cholesky(product._gram(new))
    return new.combined(scipy.linalg.solve_triangular(factor, np.eye(len(new))))


def _without(snapshots: Snapshots, basis: Basis, coefficients: np.ndarray) -> Snapshots:
    """snapshots − basis · coefficients."""

    def remainder(states: slice, block: Basis) -> Basis:
        result = Basis.of(block.space, block.array)
        result.add(basis, -coefficients[:, states])
        return result

    return Snapshots._from_blocks(snapshots.space, (remainder(*entry) for entry in snapshots._walk()))


def _rotation(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    left, values, right = scipy.linalg.svd(coefficients, full_matrices=False, lapack_driver="gesvd")
    # A fixed, irregular mix of the snapshots sets each mode's sign, alike on any number of ranks.
    return left * np.copysign(1, right @ np.sqrt(np.arange(2, right.shape[1] + 2))), values


def _too_few(n: int | None, held: int, count: int, centre: bool) -> str:
    if held == 0:
        return f"The snapshots are all {'the same' if centre else 'zero'}, so they hold no modes. Check the solver."
    return (
        f"{n} modes were asked for, but the {count} {'centred ' * centre}snapshots hold only {held} above round-off. "
        f"Ask for at most {held}, give a tolerance instead, or sample more, and more varied, snapshots."
    )
