"""Error bars for a fixed ξ, under the Gaussian model of `inference/analysis/regularized.py`."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from ..algebra.basis import Basis
from ..algebra.random_fields import SAMPLES
from ..inference.parameters.inversion import Inversion, Inverted
from ..inference.roots import settled
from ..runtime.errors import FemdaError
from ..sensors import Sensors
from .error_bars import ErrorBars, ErrorFields
from .fixed import FixedFitter
from .signal import left_out
from .solution import Solution, patterns

_COLUMNS = 128  # of mesh size, at a time
_MOST_NOISE_COLUMNS = 256
_MOST_SOLVES = 256  # for the exact prior variance of other sensors; past it, the random fields serve


class FixedErrors(ErrorBars):
    fitter: FixedFitter

    def _for_each_frame(self, solution: Solution, work: Callable[["_Posterior", int], np.ndarray]) -> np.ndarray:
        """Frames with the same sensors and stated noise share their posterior."""
        fitter, results = self.fitter, {}
        alike = fitter.slow is None and fitter.xi > 0 and fitter.noise is not None
        for _, frames in patterns(solution.readings, np.arange(len(solution))):
            last = None
            for k in frames:
                if last is None or not alike or solution.gain[k] != solution.gain[last]:
                    posterior, last = _Posterior(fitter, solution[[k]]), k
                results[k] = work(posterior, k)
        return np.array([results[k] for k in range(len(solution))])

    def variance_from_state(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        variance = lru_cache(1)(lambda posterior: posterior.variance(sensors))
        return self._for_each_frame(solution, lambda posterior, _: variance(posterior))

    def field_variance(self, frame: Solution) -> np.ndarray:
        errors = self.fields(frame)
        each = np.eye(errors.modes.shape[1])
        blocks = (errors.states(each[:, start : start + _COLUMNS]) for start in range(0, len(each), _COLUMNS))
        return np.sum([np.einsum("ij,ij->i", block.array, block.array) for block in blocks], axis=0)

    def fields(self, frame: Solution) -> ErrorFields:
        return _Posterior(self.fitter, frame).fields()

    def leave_one_out(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        misfit = solution.readings - self.fitter.explained(solution)
        both = self._for_each_frame(solution, lambda posterior, k: posterior.leave_one_out(misfit[k]))
        return both[:, 0], both[:, 1]

    def parameters(self, solution: Solution, inversion: Inversion) -> Inverted:
        n = len(self.fitter.background)
        both = np.zeros((len(solution), n, n + 1))
        for k, rows in enumerate(both):
            likelihood = _Posterior(self.fitter, solution[[k]]).coefficient_likelihood(solution[[k]])
            triangle = np.linalg.qr(np.column_stack(likelihood), mode="r")[:n]
            rows[: len(triangle)] = triangle
        return inversion(both[..., :n], both[..., n])

    def found_noise(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        fitter, ratio = self.fitter, 1.0 if self.fitter.xi == np.inf else self.fitter.xi
        if fitter.noise is None:
            floors = self._for_each_frame(solution, lambda posterior, _: posterior.scale * ratio * fitter.variances)
        else:
            floors = np.outer(fitter.noise / solution.gain**2, fitter.variances)
        return floors, np.zeros((len(solution), 2))


class _Posterior:
    """The error is a sum of independent parts: `columns`, and the part of the update that the sensors cannot see.

    Methods that take sensors, or give a field, are collective.
    """

    def __init__(self, fitter: FixedFitter, frame: Solution) -> None:
        self._fitter, self._slow = fitter, frame.slow[0]
        self._present = ~np.isnan(frame.readings[0])
        self._xi, self._noise = fitter.xi, fitter.noise_at(frame.gain[0])
        self._fit = fitter.joint_fit(self._present, self._slow)
        self.scale = self._scale_of(frame)
        self._spread = settled(self._fit.posterior_spread(self.scale))

    def _scale_of(self, frame: Solution) -> float:
        """From the stated noise, or else from what the background leaves of the readings."""
        fitter, fit = self._fitter, self._fit
        if self._noise is not None and self._xi > 0:
            return fit.scale_of(self._noise)
        if fit.freedom > 0:
            misfit = self._fit.covariance.rotate((frame.readings - fitter.explained(frame))[:, self._present].T)
            return float(fit.rest(misfit)[0] / fit.freedom)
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
        return np.hstack([self._fitter.observed, *free_atoms])

    @cached_property
    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients of the modes and atoms, and weights of the representers, a column for each independent error."""
        fitter, spread, m = self._fitter, self._spread, len(self._present)
        if self._xi == np.inf:  # no update stands for what POD left out, so that is added
            dropped = left_out(fitter.background)
            spread = np.hstack([spread, np.pad(dropped, ((0, len(spread) - len(dropped)), (0, 0)))])
            return spread, np.zeros((m, spread.shape[1]))
        readings = np.zeros((m, spread.shape[1]))
        if self._xi == 0 and self._noise is not None:  # the exact form passes noise on, though its model has none
            draws = (
                np.eye(m) if m <= _MOST_NOISE_COLUMNS else _normal(m, _MOST_NOISE_COLUMNS) / _MOST_NOISE_COLUMNS**0.5
            )
            noise = np.sqrt(self._noise * fitter.variances)[:, None] * draws
            passed = self._fit.coefficients(self._fit.covariance.rotate(noise[self._present]))
            spread, readings = np.hstack([spread, passed]), np.hstack([readings, noise])
        return spread, self._weigh(readings - self._observed @ spread)

    @cached_property
    def _sampled_weights(self) -> np.ndarray:
        """What the update would make of the readings of the random fields, with noise."""
        seen = self._fitter.observation.internal.sampled_by(self._fitter.observation.sensors)
        return self._weigh(seen + np.sqrt(self._xi * self._fitter.variances)[:, None] * _normal(len(seen), SAMPLES))

    def fields(self) -> ErrorFields:
        fitter, observation, (coefficients, representers) = self._fitter, self._fitter.observation, self.columns
        n, count, unseen = len(fitter.background), coefficients.shape[1], SAMPLES * (self._xi < np.inf)

        def states(weights: np.ndarray) -> Basis:
            own, random = weights[:count], np.sqrt(self.scale / SAMPLES) * weights[count:]
            lifted = representers @ own + (self._sampled_weights @ random if unseen else 0)
            errors = observation.internal.lift(lifted) if lifted.any() else Basis(observation.space, own.shape[1])
            errors.add(fitter.background.internal.modes, coefficients[:n] @ own)
            if len(coefficients) > n:
                fitter.add_atoms(errors, self._slow.with_each(coefficients[n:] @ own))
            if unseen:
                errors.add(observation.product.internal.random_fields, -random)
            return errors

        modes = coefficients[:n] if unseen else self._spread[:n]  # what POD left out is no error of the coefficients
        return ErrorFields(np.pad(modes, ((0, 0), (0, count + unseen - modes.shape[1]))), states)

    def variance(self, sensors: Sensors) -> np.ndarray:
        """Of these sensors' ideal readings."""
        fitter, observation, (coefficients, weights) = self._fitter, self._fitter.observation, self.columns
        n = len(fitter.background)
        errors = fitter.readout(sensors).modes @ coefficients[:n]
        if len(coefficients) > n:
            errors += fitter.readout(sensors).atoms[:, self._slow.indices] @ coefficients[n:]
        if self._xi == np.inf:
            return (errors**2).sum(axis=1)
        if len(sensors) <= _MOST_SOLVES or (sensors is observation.sensors and observation.internal.is_dense):
            prior, crossing = observation.internal.against(sensors)
            errors += crossing @ weights
            unseen = np.maximum(prior - np.einsum("ij,ji->i", crossing, self._weigh(crossing.T)), 0)
        else:
            errors += observation.internal.read_update(sensors, weights)
            taken = observation.internal.read_update(sensors, self._sampled_weights)
            unseen = np.mean((observation.internal.sampled_by(sensors) - taken) ** 2, axis=1)
        return (errors**2).sum(axis=1) + self.scale * unseen

    @cached_property
    def _precisions(self) -> np.ndarray:
        """The diagonal of t (G C Gᵀ + t (K + ξD))⁻¹; NaN where the others cannot predict a reading."""
        covariance, precisions = self._fit.covariance, np.full(len(self._present), np.nan)
        own = covariance.diagonal(self._xi)
        left = own - (covariance.rotate_back(self._fit.dual) ** 2).sum(axis=1)
        precisions[self._present] = np.where(left > 1e-10 * own, left, np.nan)
        return precisions

    def leave_one_out(self, misfit: np.ndarray) -> np.ndarray:
        """From y − Ga: each reading less its prediction from all others, and that in standard deviations."""
        residuals = self._weigh(misfit[:, None])[:, 0] / self._precisions
        return np.array([residuals, residuals * np.sqrt(self._precisions / (self.scale or np.nan))])

    def coefficient_likelihood(self, frame: Solution) -> tuple[np.ndarray, np.ndarray]:
        fitter = self._fitter
        smooth = frame.readings[0] - fitter.offset - (0 if self._slow is None else self._slow.readings)
        columns = np.column_stack([fitter.observed, smooth])[self._present]
        if self._xi == 0 and self._noise is not None:  # the exact form's own model has no room for the stated noise
            variances = self._noise * fitter.variances
            covariance = fitter.observation.internal.covariance(self._present, variances)
            xi = 1 / self.scale if self.scale > 0 else np.inf
            triangle = covariance.orthonormalize(xi, covariance.rotate(columns))[2] / np.sqrt(self.scale or 1.0)
            return triangle[:, :-1], triangle[:, -1]
        columns = self._fit.covariance.rotate(columns)
        triangle = self._fit.covariance.orthonormalize(self._xi, columns)[2]
        triangle /= np.sqrt(max(self.scale, 1e-24 * (triangle**2).sum()))
        return triangle[:, :-1], triangle[:, -1]


def _normal(rows: int, columns: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((rows, columns))
