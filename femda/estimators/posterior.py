"""How sure one frame's estimate is, under the Gaussian model of `fit.py`."""

from functools import cached_property

import numpy as np

from ..errors import FemdaError
from ..random_fields import SAMPLES
from ..sensors import Sensors
from .solution import Solution
from .solver import Solver

_MOST_NOISE_COLUMNS = 256
_MOST_SOLVES = 256  # for the exact prior variance of other sensors; past it, the random fields serve
_ENVELOPE = 3  # last modes whose shapes stand in for those that POD left out


class Posterior:
    """The error is a sum of independent parts: `columns`, and the part of the update that the sensors cannot see.

    Methods that take sensors, or give a field, are collective.
    """

    def __init__(self, solver: Solver, frame: Solution) -> None:
        self._solver, self._slow = solver, frame.slow[0]
        self._present = ~np.isnan(frame.readings[0])
        self._xi, self._noise = float(frame.xi[0]), solver.noise_at(frame.gain[0])
        self._blind = not self._present.any()
        if self._blind:
            self._spread, self.scale = solver.prior.spread, np.nan
            return
        self._fit = solver.joint_fit(self._present, self._slow)
        self._level = self._fit.level(self._xi)
        self.scale = float(frame.scale[0]) if solver.xi is None else self._scale_of(frame)
        self._spread = self._level.posterior_spread(self.scale)

    def _scale_of(self, frame: Solution) -> float:
        """For a fixed ξ: from the stated noise, or else from what the background leaves of the readings."""
        solver, level = self._solver, self._level
        if self._noise is not None and self._xi > 0:
            return level.scale_of(self._noise)
        if level.freedom > 0:
            misfit = self._fit.covariance.rotate((frame.readings - solver.explained(frame))[:, self._present].T)
            return float(level.split(misfit)[1][0] / level.freedom)
        if self._noise is None:
            raise FemdaError("With as many modes as sensors, the readings do not show their own noise. State `sigma`.")
        return 0.0

    def _weigh(self, columns: np.ndarray) -> np.ndarray:
        """W times columns of readings, with zeros for the sensors that are missing."""
        covariance, weights = self._fit.covariance, np.zeros(columns.shape)
        weights[self._present] = covariance.rotate_back(
            covariance.solve(self._xi, covariance.rotate(columns[self._present]))
        )
        return weights

    @cached_property
    def _observed(self) -> np.ndarray:
        free_atoms = [self._slow.observed] if self._slow is not None and self._slow.mix is not None else []
        return np.hstack([self._solver.observed, *free_atoms])

    @cached_property
    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients of the modes and atoms, and weights of the representers, a column for each independent error."""
        solver, spread, m = self._solver, self._spread, len(self._present)
        if self._xi == np.inf:  # no update stands for what POD left out, so that is added
            n, background = len(solver.background), solver.background
            left_out = np.sum(background.spectrum[n:] ** 2) / len(background.coefficients)
            spread = np.hstack(
                [spread, np.sqrt(left_out / min(n, _ENVELOPE)) * np.eye(len(spread))[:, max(n - _ENVELOPE, 0) : n]]
            )
            return spread, np.zeros((m, spread.shape[1]))
        readings = np.zeros((m, spread.shape[1]))
        if self._xi == 0 and self._noise is not None:  # the exact form passes noise on, though its model has none
            draws = (
                np.eye(m) if m <= _MOST_NOISE_COLUMNS else _normal(m, _MOST_NOISE_COLUMNS) / _MOST_NOISE_COLUMNS**0.5
            )
            noise = np.sqrt(self._noise * solver.variances)[:, None] * draws
            along = self._level.dual.T @ self._fit.covariance.rotate(noise[self._present])
            spread, readings = (
                np.hstack([spread, self._level.coefficients(along, np.zeros(1))]),
                np.hstack([readings, noise]),
            )
        return spread, self._weigh(readings - self._observed @ spread)

    @cached_property
    def _sampled_weights(self) -> np.ndarray:
        """What the update would make of the readings of the random fields, with noise."""
        seen = self._solver.observation._sampled_by(self._solver.observation.sensors)
        return self._weigh(seen + np.sqrt(self._xi * self._solver.variances)[:, None] * _normal(len(seen), SAMPLES))

    def field_variance(self) -> np.ndarray:
        """For this rank's unknowns."""
        observation, (coefficients, weights) = self._solver.observation, self.columns
        errors = self._solver.combined(coefficients, weights, self._slow)
        variance = np.einsum("ij,ij->i", errors.array, errors.array)
        if self._xi < np.inf:
            taken = observation._lift(self._sampled_weights)
            taken.array -= observation.product._random_fields.array
            variance += self.scale / SAMPLES * np.einsum("ij,ij->i", taken.array, taken.array)
        return variance

    def variance(self, sensors: Sensors) -> np.ndarray:
        """Of these sensors' ideal readings."""
        solver, observation, (coefficients, weights) = self._solver, self._solver.observation, self.columns
        n = len(solver.background)
        errors = solver.readout(sensors)[0] @ coefficients[:n]
        if len(coefficients) > n:
            errors += solver.readout(sensors)[2][:, self._slow.indices] @ coefficients[n:]
        if self._xi == np.inf:
            return (errors**2).sum(axis=1)
        if len(sensors) <= _MOST_SOLVES or (sensors is observation.sensors and observation._is_dense):
            prior, crossing = observation._against(sensors)
            errors += crossing @ weights
            unseen = np.maximum(prior - np.einsum("ij,ji->i", crossing, self._weigh(crossing.T)), 0)
        else:
            errors += observation._read_update(sensors, weights)
            taken = observation._read_update(sensors, self._sampled_weights)
            unseen = np.mean((observation._sampled_by(sensors) - taken) ** 2, axis=1)
        return (errors**2).sum(axis=1) + self.scale * unseen

    def noise_variance(self) -> np.ndarray:
        solver = self._solver
        if self._xi == 0:
            return (self._noise or 0.0) * solver.variances
        return self.scale * (1.0 if self._xi == np.inf else self._xi) * solver.variances

    @cached_property
    def _precisions(self) -> np.ndarray:
        """The diagonal of t (G C Gᵀ + t (K + ξD))⁻¹; NaN where the others cannot predict a reading."""
        covariance, precisions = self._fit.covariance, np.full(len(self._present), np.nan)
        own = covariance.diagonal(self._xi)
        left = own - covariance.rotate_back(self._level.dual) ** 2 @ self._level.filters(np.array([self.scale]))[:, 0]
        precisions[self._present] = np.where(left > 1e-10 * own, left, np.nan)
        return precisions

    def leave_one_out(self, misfit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From y − Ga: each reading less its prediction from all others, and that in standard deviations."""
        if self._blind:
            return misfit, misfit
        residuals = self._weigh(misfit[:, None])[:, 0] / self._precisions
        return residuals, residuals * np.sqrt(self._precisions / (self.scale or np.nan))

    def coefficient_likelihood(self, frame: Solution) -> tuple[np.ndarray, np.ndarray]:
        """T and c such that the readings' −2 log likelihood is |T a − c|², up to a constant."""
        solver = self._solver
        if self._blind:
            return np.zeros((1, len(solver.background))), np.zeros(1)
        smooth = frame.readings[0] - solver.offset - (0 if self._slow is None else self._slow.readings)
        columns = np.column_stack([solver.observed, smooth])[self._present]
        if self._xi == 0 and self._noise is not None:  # the exact form's own model has no room for the stated noise
            variances = self._noise * solver.variances
            covariance = solver.observation._covariance(self._present, variances)
            xi = 1 / self.scale if self.scale > 0 else np.inf
            triangle = covariance.orthonormalize(xi, covariance.rotate(columns))[2] / np.sqrt(self.scale or 1.0)
            return triangle[:, :-1], triangle[:, -1]
        columns = self._fit.covariance.rotate(columns)
        triangle = self._fit.covariance.orthonormalize(self._xi, columns)[2]
        triangle /= np.sqrt(max(self.scale, 1e-24 * (triangle**2).sum()))
        return triangle[:, :-1], triangle[:, -1]


def _normal(rows: int, columns: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((rows, columns))
