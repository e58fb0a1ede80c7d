"""The one solver behind PBDW, bPBDW and sPBDW: from readings to coefficients, frame by frame."""

from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg
import scipy.optimize

from ..background import Background
from ..basis import Basis
from ..covariance import Covariance
from ..errors import FemdaError, listing
from ..observation import ObservationSpace
from ..sensors import Sensors
from ..snapshots import Snapshots
from .fit import Fit, Level, Prior
from .solution import Slow, Solution, patterns, require_finite

_UNSEEN = 1e-10  # β below which the sensors miss a direction of the background
_FREE = 1e4  # the prior deviation of a jump, in typical sizes
_STRAIN, _BEYOND = 6.0, 0.25  # standard deviations, and shares of the snapshots' range
_CACHE_BYTES = 2e8


class Solver:
    """`xi` is the regularisation, or None to choose it for each frame.

    `sigma` is the noise's deviation for each sensor if it is `stated`, and otherwise only proportional to that.
    """

    def __init__(
        self,
        background: Background,
        observation: ObservationSpace,
        xi: float | None,
        bounds: bool,
        sigma: np.ndarray,
        stated: bool,
    ) -> None:
        self.background, self.observation, self.xi = background, observation, xi
        sensors = observation.sensors
        self.observed, self.offset = observe(background, sensors)
        self.comm = sensors._comm
        self.noise = float(np.mean(sigma**2)) if stated else None
        self.variances = sigma**2 / np.mean(sigma**2)
        known = background.coefficients
        self._bounds: tuple[np.ndarray, ...] = (known.min(axis=0), known.max(axis=0)) if bounds else ()
        self.gram = observation.product._gram(background._modes)
        # Columns that are orthonormal in the ambient product: then the singular values at ξ = 0 are cosines.
        self.unit_spread = inverse_root(self.gram)
        self.prior = _gaussian_prior(known) if xi is None else Prior(np.zeros(len(background)), self.unit_spread, True)
        self._typical = (self.offset**2 + self.observed**2 @ np.mean(known**2, axis=0)) / self.variances
        self.everyone = np.ones(len(sensors), dtype=bool)
        self._fits: dict[bytes, Fit] = {}
        self.slow: Snapshots | None = None
        self._readouts: WeakKeyDictionary[Sensors, tuple[np.ndarray, np.ndarray, np.ndarray]] = WeakKeyDictionary()
        self._joint: tuple[object, Fit] | None = None
        self._gain: np.ndarray | None = None
        fit = self.fit(self.everyone)
        if xi is not None:
            level = fit.level(xi)
            self._gain = fit.covariance.rotate_back(level.dual / level.singular) @ level.directions.T

    def fit(self, present: np.ndarray) -> Fit:
        """The fit to these sensors. The most recent ones are kept."""
        key = present.tobytes()
        fit = self._fits.pop(key, None) or self._new_fit(present)
        self._fits[key] = fit
        size = 8 * len(present) * (len(present) + 60 * len(self.background))
        while len(self._fits) > max(2, min(256, _CACHE_BYTES // size)):
            del self._fits[next(iter(self._fits))]
        return fit

    def joint_fit(self, present: np.ndarray, slow: Slow | None) -> Fit:
        """The fit with a frame's atoms as further columns, whose amplitudes are all but free."""
        fit = self.fit(present)
        if slow is None or slow.mix is None:
            return fit
        key = (fit, slow.indices.tobytes(), slow.mix.tobytes())
        if self._joint is not None and self._joint[0] == key:
            return self._joint[1]
        atoms, count = fit.covariance.rotate(slow.observed[present]), len(slow.candidates)
        sizes = np.linalg.norm(atoms[:, :count], axis=0)
        spread = slow.mix.copy()
        spread[:, :count] *= (
            np.linalg.norm(fit.design) / sizes
            if self.prior.flat
            else _FREE * np.maximum(np.sqrt(fit.typical * len(atoms)) / sizes, np.abs(slow.amplitudes[:count]))
        )
        prior = Prior(
            np.append(self.prior.mean, np.zeros(len(spread))),
            scipy.linalg.block_diag(self.prior.spread, spread),
            self.prior.flat,
        )
        joint = Fit(fit.covariance, np.hstack([fit.observed, atoms]), prior, fit.typical)
        if self.xi is not None:
            singular = joint.level(self.xi).singular
            if len(singular) < len(prior.mean) or singular[-1] <= _UNSEEN * singular[0]:
                raise FemdaError(
                    "The sensors cannot tell the jumps from the modes: their joint β is zero. "
                    'Use fewer modes or jumps, add sensors, or use regularization="auto".'
                )
        self._joint = key, joint
        return joint

    def unknowns(self) -> int:
        """How many readings a fixed ξ needs: one for each mode, and some for jumps. The default needs none."""
        return 0 if self.xi is None else len(self.background) + (0 if self.slow is None else 3)

    def noise_at(self, gain: float) -> float | None:
        """The stated variance, for readings that were divided by this gain."""
        return None if self.noise is None or np.isnan(gain) else self.noise / gain**2

    def with_default(self) -> "Solver":
        """The same, but with the default regularisation and without bounds."""
        sigma = np.sqrt(self.variances * (self.noise or 1.0))
        return Solver(self.background, self.observation, None, False, sigma, self.noise is not None)

    def _new_fit(self, present: np.ndarray) -> Fit:
        n, m = len(self.background), int(present.sum())
        these = "sensors" if present.all() else "sensors that a frame has readings for"
        mend = 'or use regularization="auto"'
        if self.xi is not None and n > m:
            raise FemdaError(f"There are more modes ({n}) than {these} ({m}). Use fewer modes, add sensors, {mend}.")
        if self.xi == 0:
            exact = self.observation._noise_free(present)
            if len(dependent := np.flatnonzero(present)[exact.dependent()]):
                raise FemdaError(
                    f"These sensors are repeated, nearly dependent, or read only Dirichlet values: "
                    f"{listing(map(self.observation.sensors._describe, dependent))}. "
                    f"Exact PBDW cannot match each of their readings. Remove the surplus ones, {mend}."
                )
        covariance = exact if self.xi == 0 else self.observation._covariance(present, self.variances)
        fit = Fit(
            covariance, covariance.rotate(self.observed[present]), self.prior, self._typical[present].mean() or 1.0
        )
        if self.xi is not None:
            singular = fit.level(self.xi).singular
            if singular[-1] <= _UNSEEN * (1 if self.xi == 0 else singular[0]):
                raise FemdaError(
                    f"The {these} cannot see some combination of the {n} modes: β is zero. "
                    f"Use fewer modes, move or add sensors, {mend}."
                )
        return fit

    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        frames, n = len(readings), len(self.background)
        solution = Solution.blank(readings, np.empty((0, n)), self.xi, gain)
        if like is not None:
            solution.xi[:], solution.scale[:], solution.slow[:] = like.xi, like.scale, like.slow
        todo = np.arange(frames)
        if self._gain is None or (like is not None and like.slow[0] is not None):
            solution.coefficients = np.empty((frames, n))
        else:
            with np.errstate(invalid="ignore"):
                solution.coefficients = readings @ self._gain
                solution.coefficients -= self.offset @ self._gain
            undone = ~np.isfinite(solution.coefficients).all(axis=1)  # a missing reading spreads to them
            todo = np.flatnonzero(undone | self._out_of_bounds(solution.coefficients))
        require_finite(readings[todo])
        for present, chosen in patterns(readings, todo):
            self._solve_frames(solution, present, chosen)
        return solution

    def _solve_frames(self, solution: Solution, present: np.ndarray, chosen: np.ndarray) -> None:
        if not present.any() and self.xi is not None:
            raise FemdaError(f'Frame {listing(chosen)} has no readings. Leave it out, or use regularization="auto".')
        if not present.any():
            solution.coefficients[chosen], solution.xi[chosen] = self.prior.mean, np.inf
            return
        slow = solution.slow[chosen[0]]
        fit = self.joint_fit(present, slow)
        residuals = fit.residuals((solution.readings[chosen] - self.offset)[:, present].T)
        if np.isnan(solution.xi[chosen[0]]):
            noise = self.noise_at(solution.gain[chosen[0]])
            solution.xi[chosen], solution.scale[chosen], coefficients = fit.likeliest(residuals, noise)
        else:
            level = fit.level(solution.xi[chosen[0]])
            coefficients = level.coefficients(level.dual.T @ residuals, solution.scale[chosen])
        for k in np.flatnonzero(self._out_of_bounds(coefficients[: len(self.background)].T)):
            level = fit.level(solution.xi[chosen[k]])
            scale = (
                solution.scale[chosen[k]]
                if self.xi is None
                else level.split(residuals[:, [k]])[1][0] / max(level.freedom, 1)
            )
            coefficients[:, k], solution.strained[chosen[k]] = _bounded(
                level, coefficients[:, k], scale or 1.0, *self._bounds
            )
        n = len(self.background)
        solution.coefficients[chosen] = coefficients[:n].T
        if slow is not None:
            solution.slow[chosen] = [replace(slow, amplitudes=amplitudes) for amplitudes in coefficients[n:].T]

    def _out_of_bounds(self, coefficients: np.ndarray) -> np.ndarray:
        if not self._bounds:
            return np.zeros(len(coefficients), dtype=bool)
        return ((coefficients < self._bounds[0]) | (coefficients > self._bounds[1])).any(axis=1)

    def same_choices(self, one: Solution, other: Solution) -> bool:
        """Whether two solutions for one frame were regularised alike."""
        atoms = [slow and slow.indices.tolist() for slow in (one.slow[0], other.slow[0])]
        return bool(
            atoms[0] == atoms[1] and one.xi[0] == other.xi[0] and not abs(np.log(one.scale[0] / other.scale[0])) > 0.05
        )

    def explained(self, solution: Solution) -> np.ndarray:
        """The ideal readings of the states without their update."""
        explained = solution.coefficients @ self.observed.T + self.offset
        for k in np.flatnonzero(solution.slow):
            explained[k] += solution.slow[k].readings
        return explained

    def fitted(self, solution: Solution) -> np.ndarray:
        """The ideal readings of the whole states."""
        return self.predict(solution, self.observation.sensors)

    def weights(self, solution: Solution, frames: np.ndarray) -> np.ndarray:
        """The update's coefficients in the representers, (m, frames): (K + ξD)⁻¹(y − Ga)."""
        weights = np.zeros((len(self.offset), len(frames)))
        readings = solution.readings[frames]
        misfit = (readings - self.explained(solution[frames])).T
        for present, chosen in patterns(readings, np.flatnonzero(solution.xi[frames] < np.inf)):
            covariance = self.fit(present).covariance
            for xi in np.unique(solution.xi[frames[chosen]]):
                block = np.ix_(present, chosen[solution.xi[frames[chosen]] == xi])
                weights[block] = covariance.rotate_back(covariance.solve(xi, covariance.rotate(misfit[block])))
        return weights

    def combined(self, coefficients: np.ndarray, weights: np.ndarray, slow: Slow | None = None) -> Basis:
        """Z a + R w for each column. Coefficients past the modes' belong to the atoms of `slow`."""
        n = len(self.background)
        states = self.observation._lift(weights) if weights.any() else Basis(self.background.space, weights.shape[1])
        states.add(self.background._modes, coefficients[:n])
        if self.slow is not None and slow is not None and len(coefficients) > n:
            amplitudes = np.zeros((len(self.slow), weights.shape[1]))
            np.add.at(amplitudes, slow.indices, coefficients[n:])
            self.slow._combined(amplitudes, onto=states)
        return states

    def smooth_states(self, solution: Solution, frames: np.ndarray) -> Basis:
        """mean + Z a + R w, a column for each frame."""
        states = self.combined(solution.coefficients[frames].T, self.weights(solution, frames))
        if self.background._mean is not None:
            states.add(self.background._mean, np.ones((1, len(frames))))
        return states

    def readout(self, sensors: Sensors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Other sensors' readings of the modes, the mean and the atoms."""
        if sensors not in self._readouts:
            atoms = np.empty((len(sensors), 0)) if self.slow is None else sensors(self.slow).T
            self._readouts[sensors] = *observe(self.background, sensors), atoms
        return self._readouts[sensors]

    def predict(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        """(frames, sensors), without building the states."""
        observed, offset, atoms = self.readout(sensors)
        readings = solution.coefficients @ observed.T + offset
        for k in np.flatnonzero(solution.slow):
            readings[k] += atoms[:, solution.slow[k].indices] @ solution.slow[k].amplitudes
        if len(updated := np.flatnonzero(solution.xi < np.inf)):
            readings[updated] += self.observation._read_update(sensors, self.weights(solution, updated)).T
        return readings

    @cached_property
    def _noise_free(self) -> Covariance:
        if not self.observation._is_dense:  # a second sparse factor would take as much memory again
            return self.fit(self.everyone).covariance
        return self.observation._noise_free(self.everyone)

    def beta(self, observed: np.ndarray, unit_spread: np.ndarray) -> float:
        """The smallest singular value of K^(-1/2) G (ZᵀAZ)^(-1/2)."""
        if observed.shape[1] > observed.shape[0]:
            return 0.0
        covariance = self._noise_free
        triangle = covariance.orthonormalize(0.0, covariance.rotate(observed @ unit_spread))[2]
        return float(np.linalg.svd(triangle, compute_uv=False)[-1])


def observe(background: Background, sensors: Sensors) -> tuple[np.ndarray, np.ndarray]:
    """The readings of the modes, G, and of the mean."""
    offset = np.zeros(len(sensors)) if background._mean is None else sensors._observe(background._mean)[:, 0]
    return sensors._observe(background._modes), offset


def inverse_root(gram: np.ndarray) -> np.ndarray:
    """S with Sᵀ gram S = I."""
    try:
        return scipy.linalg.solve_triangular(scipy.linalg.cholesky(gram), np.eye(len(gram)))
    except np.linalg.LinAlgError:
        raise FemdaError("The ambient product is not positive on the background. Check its weights.") from None


def _bounded(
    level: Level, free: np.ndarray, scale: float, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The coefficients within the bounds that are nearest to the free ones, in the posterior's metric; and whether
    they are far. Those past the bounds' length belong to atoms, and stay free."""
    n, metric = len(low), np.linalg.inv(level.posterior_spread(scale))
    width = np.maximum(high - low, 1e-14 * np.abs(high))
    size = np.abs(metric[:, :n] * width).max()
    width = np.append(width, size / np.abs(metric[:, n:]).max(axis=0))
    start, room = np.append(low, free[n:]), np.append(np.zeros(n), np.full(len(free) - n, np.inf))
    metric, target = metric * width / size, (free - start) / width
    nearest = scipy.optimize.lsq_linear(
        metric, metric @ target, (-room, 1 + room), "bvls", 1e-15, max_iter=100 * len(free)
    )
    far = size * np.sqrt(2 * nearest.cost) > _STRAIN and np.abs(target[:n] - 0.5).max() > 0.5 + _BEYOND
    return start + width * nearest.x, bool(far)


def _gaussian_prior(coefficients: np.ndarray) -> Prior:
    """The snapshots' mean and covariance. A term that fades as they grow many keeps it regular when they are few."""
    count, mean = len(coefficients), coefficients.mean(axis=0)
    floor = np.diag(np.sqrt(np.mean(coefficients**2, axis=0)) / count)
    stacked = np.vstack([(coefficients - mean) / np.sqrt(max(count - 1, 1)), floor])
    return Prior(mean, np.linalg.qr(stacked, mode="r").T, False)
