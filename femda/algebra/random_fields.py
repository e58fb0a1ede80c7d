"""Random fields with covariance A⁻¹: the prior of the update, where the readings say nothing."""

import numpy as np
import scipy.fft
from petsc4py import PETSc

from . import spaces
from .basis import Basis
from .numbering import Numbering
from .riesz import RieszSolver

SAMPLES = 48  # a deviation from so many is right to 10 %
_COLUMNS = 8
_MOST_DEGREE = 1000
_DECADES = 1.25  # between the shifts


def draw(riesz: RieszSolver) -> Basis:
    """A⁻¹ B z with B Bᵀ = A, for signs z that are the same on any number of ranks. Collective.

    B is the square root of the diagonally scaled matrix, as a Chebyshev series: it needs no factor and no form.
    """
    space = riesz.space
    signs = _signs(Numbering(space).numbers) * ~riesz.fixed[:, None]
    root = np.sqrt(riesz.matrix.getDiagonal().array_r)
    scaled, inverse = riesz.matrix.copy(), spaces.vector(space, 1 / root)
    scaled.diagonalScale(inverse, inverse)
    low, high = _lowest(riesz, root, signs[:, 0]) / 2, scaled.norm(PETSc.NormType.INFINITY)
    degree = 4 + int(np.sqrt(high / low))
    if degree > _MOST_DEGREE:
        scaled.destroy()
        return _by_shifts(riesz, root[:, None] * signs, low, high)
    nodes = np.cos(np.pi * (np.arange(4 * degree) + 0.5) / (4 * degree))
    series = scipy.fft.dct(np.sqrt(low + (high - low) * (nodes + 1) / 2))[: degree + 1] / (4 * degree)

    scaled.shift(-(high + low) / 2)
    scaled.scale(4 / (high - low))  # twice the map of the spectrum onto [−1, 1]
    loads = np.empty(signs.shape, order="F")
    for start in range(0, SAMPLES, _COLUMNS):
        loads[:, start : start + _COLUMNS] = _polynomial(
            scaled, series, Basis.of(space, signs[:, start : start + _COLUMNS])
        )
    scaled.destroy()
    loads *= root[:, None]
    return riesz.solve(loads)


def _by_shifts(riesz: RieszSolver, loads: np.ndarray, low: float, high: float) -> Basis:
    """Thin cells spread the spectrum too far for a polynomial. So x^(-1/2) = ∫ e^(u/2) / (x + e^u) du / π is summed
    by the trapezoidal rule, with a factorisation for each node. It is right to about 1 %."""
    fields, diagonal = Basis(riesz.space, SAMPLES), riesz.matrix.getDiagonal()
    for shift in 10.0 ** np.arange(np.floor(np.log10(low)) - 4, np.log10(high) + 4, _DECADES):
        shifted = riesz.matrix.copy()
        shifted.setDiagonal(diagonal * float(1 + shift))
        solutions = RieszSolver(riesz.space, shifted, riesz.fixed).solve(loads)
        fields.array += _DECADES * np.log(10) / np.pi * np.sqrt(shift) * solutions.array
        shifted.destroy()
    return fields


def _polynomial(doubled: PETSc.Mat, series: np.ndarray, before: Basis) -> np.ndarray:
    """The Chebyshev series in half of `doubled`, times the columns, which are used up."""
    result, current, following = series[0] / 2 * before.array, before.times(doubled), Basis(before.space, len(before))
    current.array /= 2
    for coefficient in series[1:]:
        result += coefficient * current.array
        current.times(doubled, out=following).array -= before.array
        before, current, following = current, following, before
    return result


def _lowest(riesz: RieszSolver, root: np.ndarray, start: np.ndarray) -> float:
    """About the smallest eigenvalue of the scaled matrix, by inverse iteration."""
    vector, size = start + 1.0, 1.0
    for _ in range(6):
        vector = root * riesz.solve_one(root * vector / size)
        size = spaces.vector(riesz.space, vector).norm() or 1.0
    return min(1.0, 1 / size)


def _signs(numbers: np.ndarray) -> np.ndarray:
    bits = _scrambled(numbers)
    return np.column_stack([1 - 2 * (bits >> np.uint64(bit) & np.uint64(1)).astype(np.int8) for bit in range(SAMPLES)])


def uniform(numbers: np.ndarray, column: int) -> np.ndarray:
    """A number between −1 and 1 for each unknown's lasting number; each `column` gives others."""
    return _scrambled(numbers + (column << 40)).view(np.int64) / 2.0**63


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """SplitMix64's hash."""
    bits = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits
