"""Estimates the PDE's parameters, through a polynomial fit of the snapshots' coefficients to them."""

import itertools
import math

import numpy as np
import scipy.optimize
from numpy.polynomial import legendre

from ..manifold.background import Background
from ..runtime.errors import FemdaError

_UNIDENTIFIED = 0.6  # of the spread among the snapshots: a deviation above it means that little was learnt
_MOST_DEGREE = 10
_STARTS = 3


class Inversion:
    """Works in coordinates where each parameter, or its logarithm if it spreads evenly in that, runs from −1 to 1."""

    def __init__(self, background: Background) -> None:
        table = {name: values for name, values in background.parameters.items() if np.ptp(values) > 0}
        known = background.coefficients
        if not table or len(known) < len(table) + 3:
            raise FemdaError(
                "Estimating parameters needs snapshots that know theirs, three more than there are parameters: "
                "train from a Problem, or pass Snapshots(states, parameters={name: values})."
            )
        self.names = list(table)
        self._logarithmic = np.array([v.min() > 0 and abs(_skew(np.log(v))) < abs(_skew(v)) for v in table.values()])
        values = np.column_stack(
            [np.log(v) if log else v for v, log in zip(table.values(), self._logarithmic, strict=True)]
        )
        self._middle, self._half = (values.max(axis=0) + values.min(axis=0)) / 2, np.ptp(values, axis=0) / 2
        self._points, self._known = (values - self._middle) / self._half, known

        fits = []
        for degree in range(1, _MOST_DEGREE + 1):
            if degree > 1 and math.comb(len(table) + degree, degree) > min(0.7 * len(known), 500):
                break
            factors = itertools.combinations_with_replacement(range(len(table) + 1), degree)
            self._powers = np.array([np.bincount(f, minlength=len(table) + 1)[1:] for f in factors])
            design = self._terms(self._points)
            inverse = np.linalg.pinv(design)
            misses = (known - design @ (inverse @ known)) / np.maximum(
                1 - np.einsum("ij,ji->i", design, inverse), 1e-9
            )[:, None]
            fits.append((np.sum(misses**2), self._powers, inverse @ known, misses))
        _, self._powers, self._weights, misses = min(fits, key=lambda fit: fit[0])
        self._error = np.linalg.qr(misses / np.sqrt(len(known)), mode="r").T  # of the fit, on left-out snapshots

    def _terms(self, points: np.ndarray) -> np.ndarray:
        table = legendre.legvander(points, self._powers.max())
        return table[:, np.arange(points.shape[1]), self._powers].prod(axis=2)

    def __call__(self, triangle: np.ndarray, target: np.ndarray) -> tuple[dict[str, tuple[float, float]], list[str]]:
        """Values and deviations, given the likelihood |triangle · a − target|²; and the names left unidentified."""
        left, singular, _ = np.linalg.svd(triangle @ self._error)
        whiten = left.T / np.sqrt(1 + np.pad(singular, (0, len(left) - len(singular))) ** 2)[:, None]
        triangle, target = whiten @ triangle, whiten @ target
        mean, spread = self._points.mean(axis=0), self._points.std(axis=0)

        def residuals(point: np.ndarray) -> np.ndarray:
            return np.append(triangle @ (self._terms(point[None])[0] @ self._weights) - target, (point - mean) / spread)

        nearest = np.argsort(np.linalg.norm(self._known @ triangle.T - target, axis=1))[:_STARTS]
        trials = (scipy.optimize.least_squares(residuals, self._points[k], bounds=(-1.2, 1.2)) for k in nearest)
        best = min(trials, key=lambda trial: trial.cost)
        deviations = np.linalg.norm(np.linalg.pinv(best.jac), axis=1)
        values = self._middle + self._half * best.x
        values[self._logarithmic] = np.exp(values[self._logarithmic])
        scaled = deviations * self._half * np.where(self._logarithmic, values, 1)
        found = {name: (float(v), float(d)) for name, v, d in zip(self.names, values, scaled, strict=True)}
        return found, [
            name for name, vague in zip(self.names, deviations > _UNIDENTIFIED * spread, strict=True) if vague
        ]


def _skew(values: np.ndarray) -> float:
    return float(np.mean(((values - values.mean()) / values.std()) ** 3))
