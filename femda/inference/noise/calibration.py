"""Learns a sensor's bias from pairs of true and measured readings."""

import numpy as np
from numpy.polynomial import Polynomial, polynomial

from ...runtime.errors import FemdaError, listing

_MOST_DEGREE = 3
_FEWEST_PAIRS = 4
_FEW_PAIRS = 4.0  # a sensor's own scatter is pulled towards the common one with the weight of so many pairs


def polynomial_bias(coefficients: np.ndarray, low: np.ndarray, high: np.ndarray, ideal: np.ndarray) -> np.ndarray:
    """The polynomial within the range, and its tangent beyond."""
    inside = np.clip(ideal, low, high)
    slope = polynomial.polyval(inside, polynomial.polyder(coefficients), tensor=False)
    return polynomial.polyval(inside, coefficients, tensor=False) + slope * (ideal - inside)


def fit_bias(true: np.ndarray, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    """From (pairs, m) arrays: the coefficients by rising power, the range in which they hold, and the scatter."""
    valid = np.isfinite(true) & np.isfinite(measured)
    counts = valid.sum(axis=0)
    if len(short := np.flatnonzero(counts < _FEWEST_PAIRS)) or not true.size:
        raise FemdaError(
            f"Calibration needs at least {_FEWEST_PAIRS} pairs for each sensor; {listing(short) or 'all'} have fewer."
        )
    sensors, x, bias = np.nonzero(valid)[1], true[valid], (measured - true)[valid]
    exact = (1e-10 * np.abs(measured[valid]).max()) ** 2 + np.finfo(float).tiny
    everyone, each = [np.arange(len(x))], np.split(np.argsort(sensors, kind="stable"), np.cumsum(counts)[:-1])

    best = None
    for groups in (everyone, each):
        for degree in (0, None, *range(1, _MOST_DEGREE + 1)):
            fits = [_fit(x[group], bias[group], degree) for group in groups]
            misses = np.empty(len(x))
            misses[np.concatenate(groups)] = np.concatenate([fit[1] for fit in fits])
            variances = np.bincount(sensors, misses**2) / counts
            cost = counts @ np.log(variances + exact)
            if np.isfinite(cost) and (best is None or cost < best[0] - 4):  # a richer model must be clearly better
                best = cost, np.column_stack([fit[0] for fit in fits]), variances, groups
    assert best is not None
    _, coefficients, variances, groups = best
    low, high = (np.array([end(x[group]) for group in groups]) for end in (np.min, np.max))
    if variances.max() <= exact:
        return coefficients, low, high, None
    logs = np.log(variances + exact)
    return coefficients, low, high, np.exp((counts * logs + _FEW_PAIRS * logs.mean()) / (counts + _FEW_PAIRS) / 2)


def _fit(x: np.ndarray, bias: np.ndarray, degree: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients, and the miss at each pair when it is left out. A degree of None is a pure gain."""
    coefficients = np.zeros(_MOST_DEGREE + 1)
    middle, width = x.mean(), np.ptp(x) or 1.0
    design = x[:, None] if degree is None else polynomial.polyvander((x - middle) / width, degree)
    inverse = np.linalg.pinv(design)
    solution, spare = inverse @ bias, 1 - np.einsum("ij,ji->i", design, inverse)
    found = [0, *solution] if degree is None else Polynomial(solution)(Polynomial([-middle / width, 1 / width])).coef
    coefficients[: len(found)] = found
    return coefficients, (bias - design @ solution) / spare if spare.min() > 1e-9 else np.full(len(x), np.inf)
