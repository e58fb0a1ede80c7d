"""A polynomial from the PDE's parameters to the modes' coefficients."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.polynomial import legendre

_MOST_DEGREE, _MOST_TERMS = 10, 500
_MOST_SNAPSHOTS = 4096


class Surrogate:
    """Works in coordinates where each parameter, or its logarithm if it spreads evenly in that, runs from −1 to 1."""

    def __init__(self, table: Mapping[str, np.ndarray], known: np.ndarray, chosen: int | None = None) -> None:
        """Unless it is `chosen`, the degree is that which best predicts snapshots that are left out."""
        self.logarithmic = np.array([v.min() > 0 and abs(_skew(np.log(v))) < abs(_skew(v)) for v in table.values()])
        self._middle, self._half = np.zeros(1), np.ones(1)
        values = self.points_of(np.column_stack(list(table.values())))
        self._middle, self._half = (values.max(axis=0) + values.min(axis=0)) / 2, np.ptp(values, axis=0) / 2
        self.rows = some = np.sort(np.random.default_rng(0).permutation(len(known))[:_MOST_SNAPSHOTS])
        self.points, self.known = (values[some] - self._middle) / self._half, known[some]

        # The states of one transient share their parameters, and are left out together.
        runs = np.unique(self.points, axis=0, return_inverse=True)[1].ravel()
        fits, count = list[tuple[Any, ...]](), len(table)
        for degree in (chosen,) if chosen else range(1, _MOST_DEGREE + 1):
            if fits and math.comb(count + degree, degree) > min(0.7 * (runs.max() + 1), _MOST_TERMS):
                break
            factors = itertools.combinations_with_replacement(range(count + 1), degree)
            self._powers = np.array([np.bincount(f, minlength=count + 1)[1:] for f in factors])
            design = self._factors(self.points).prod(axis=2)
            inverse = np.linalg.pinv(design)
            leverage = np.bincount(runs, np.einsum("ij,ji->i", design, inverse))[runs]
            misses = (self.known - design @ (inverse @ self.known)) / np.maximum(1 - leverage, 1e-9)[:, None]
            fits.append((np.sum(misses**2), degree, self._powers, inverse @ self.known, misses))
        _, self.degree, self._powers, self._weights, self.misses = min(fits, key=lambda fit: fit[0])
        self.error = np.linalg.qr(self.misses / np.sqrt(len(some)), mode="r").T  # on snapshots that were left out

    def points_of(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            return (np.where(self.logarithmic, np.log(values), values) - self._middle) / self._half

    def values_of(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And their derivatives."""
        values = self._middle + self._half * points
        values = np.where(self.logarithmic, np.exp(values * self.logarithmic), values)
        return values, self._half * np.where(self.logarithmic, values, 1)

    def _factors(self, points: np.ndarray, order: int = 0) -> np.ndarray:
        """(points, terms, parameters)."""
        degree = self._powers.max()
        table = legendre.legvander(points, degree - order) @ legendre.legder(np.eye(degree + 1), order)
        return table[:, np.arange(points.shape[1]), self._powers]

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, (points, n), and their derivatives, (points, n, parameters)."""
        factors = self._factors(points)
        slopes, before = self._factors(points, 1), np.cumprod(factors, axis=2)
        slopes[..., 1:] *= before[..., :-1]
        slopes[..., :-1] *= np.cumprod(factors[..., :0:-1], axis=2)[..., ::-1]
        return before[..., -1] @ self._weights, self._weights.T @ slopes


def _skew(values: np.ndarray) -> float:
    return float(np.mean(((values - values.mean()) / values.std()) ** 3))
