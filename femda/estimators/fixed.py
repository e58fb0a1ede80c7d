"""The paper's form: a flat prior on the modes, the sensors' representers as the update, and a fixed ξ."""

from functools import cached_property

import numpy as np
import scipy.linalg

from ..algebra.basis import Basis
from ..inference.analysis.bounds import nearest_within
from ..inference.analysis.regularized import Covariance, RegularizedFit
from ..runtime.errors import FemdaError, listing
from ..sensors import Sensors
from .fitter import ByPattern, Fitter, Setting
from .solution import Slow, Solution, patterns, require_finite

_UNSEEN = 1e-10  # β below which the sensors miss a direction of the background


class FixedFitter(Fitter):
    xi: float

    def __init__(self, setting: Setting, xi: float) -> None:
        super().__init__(setting)
        self.xi, self._fits = xi, ByPattern[RegularizedFit]()
        self._joint: tuple[object, RegularizedFit] | None = None
        squares = np.mean(self.background.coefficients**2, axis=0)
        self._typical = (self.offset**2 + self.observed**2 @ squares) / self.variances
        fit = self.fit(self.everyone)
        self._gain = fit.covariance.rotate_back(fit.dual) @ fit.coefficients(fit.basis).T

    def typical(self, present: np.ndarray) -> float:
        return float(self._typical[present].mean()) or 1.0

    def unknowns(self) -> int:
        return len(self.background) + (0 if self.slow is None else 3)

    def same_choices(self, one: Solution, other: Solution) -> bool:
        return one.atoms() == other.atoms()

    def fit(self, present: np.ndarray) -> RegularizedFit:
        return self._fits.get(present, self._new_fit, len(present) * (len(present) + 4 * len(self.background)))

    def _new_fit(self, present: np.ndarray) -> RegularizedFit:
        n, m = len(self.background), int(present.sum())
        these = "sensors" if present.all() else "sensors that a frame has readings for"
        mend = 'or use regularization="auto"'
        if n > m:
            raise FemdaError(f"There are more modes ({n}) than {these} ({m}). Use fewer modes, add sensors, {mend}.")
        if self.xi == 0:
            covariance = self.observation.internal.noise_free(present)
            if len(dependent := np.flatnonzero(present)[covariance.dependent()]):
                raise FemdaError(
                    f"These sensors are repeated, nearly dependent, or read only Dirichlet values: "
                    f"{listing(map(self.sensors.internal.describe, dependent))}. "
                    f"Exact PBDW cannot match each of their readings. Remove the surplus ones, {mend}."
                )
        else:
            covariance = self.observation.internal.covariance(present, self.variances)
        fit = RegularizedFit(covariance, self.xi, covariance.rotate(self.observed[present]), self.unit_spread)
        if fit.singular[-1] <= _UNSEEN * (1 if self.xi == 0 else fit.singular[0]):
            raise FemdaError(
                f"The {these} cannot see some combination of the {n} modes: β is zero. "
                f"Use fewer modes, move or add sensors, {mend}."
            )
        return fit

    def joint_fit(self, present: np.ndarray, slow: Slow | None) -> RegularizedFit:
        """The fit with a frame's atoms as further columns."""
        fit = self.fit(present)
        if slow is None or slow.mix is None:
            return fit
        key = (fit, slow.indices.tobytes())
        if self._joint is None or self._joint[0] != key:
            atoms = fit.covariance.rotate(slow.observed[present])
            sizes = np.linalg.norm(fit.observed @ self.unit_spread) / np.linalg.norm(atoms, axis=0)
            spread = scipy.linalg.block_diag(self.unit_spread, np.diag(sizes))
            joint = RegularizedFit(fit.covariance, self.xi, np.hstack([fit.observed, atoms]), spread)
            if len(joint.singular) < len(spread) or joint.singular[-1] <= _UNSEEN * joint.singular[0]:
                raise FemdaError(
                    "The sensors cannot tell the jumps from the modes: their joint β is zero. "
                    'Use fewer modes or jumps, add sensors, or use regularization="auto".'
                )
            self._joint = key, joint
        return self._joint[1]

    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        solution, todo = Solution.blank(readings, len(self.background), 0, self.xi, gain), np.arange(len(readings))
        if like is not None and like.slow[0] is not None:
            solution.slow[:] = like.slow
        else:
            with np.errstate(invalid="ignore"):
                np.matmul(readings, self._gain, out=solution.coefficients)
                solution.coefficients -= self.offset @ self._gain
            undone = ~np.isfinite(solution.coefficients).all(axis=1)  # a missing reading spreads to them
            todo = np.flatnonzero(undone | self.out_of_bounds(solution.coefficients))
        require_finite(readings[todo])
        for present, chosen in patterns(readings, todo):
            self._solve_frames(solution, present, chosen)
        return solution

    def _solve_frames(self, solution: Solution, present: np.ndarray, chosen: np.ndarray) -> None:
        if not present.any():
            raise FemdaError(f'Frame {listing(chosen)} has no readings. Leave it out, or use regularization="auto".')
        n, slow = len(self.background), solution.slow[chosen[0]]
        fit = self.joint_fit(present, slow)
        columns = fit.covariance.rotate((solution.readings[chosen] - self.offset)[:, present].T)
        coefficients = fit.coefficients(columns)
        for k in np.flatnonzero(self.out_of_bounds(coefficients[:n].T)):
            spread = fit.posterior_spread(fit.rest(columns[:, [k]])[0] / max(fit.freedom, 1) or 1.0)
            coefficients[:, k], solution.strained[chosen[k]] = nearest_within(spread, coefficients[:, k], *self.bounds)
        solution.coefficients[chosen] = coefficients[:n].T
        if slow is not None:
            solution.slow[chosen] = slow.with_each(coefficients[n:])

    def _weights(self, solution: Solution) -> np.ndarray:
        """The update's coefficients in the representers, (m, frames): (K + ξD)⁻¹(y − Ga)."""
        misfit = (solution.readings - self.explained(solution)).T
        weights = np.zeros(misfit.shape)
        for present, chosen in patterns(solution.readings, np.arange(len(solution))):
            covariance, block = self.fit(present).covariance, np.ix_(present, chosen)
            weights[block] = covariance.rotate_back(covariance.solve(self.xi, covariance.rotate(misfit[block])))
        return weights

    def updates(self, solution: Solution) -> Basis:
        if self.xi == np.inf:
            return Basis(self.background.space, len(solution))
        return self.observation.internal.lift(self._weights(solution))

    def read_updates(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        if self.xi == np.inf:
            return np.zeros((len(solution), len(sensors)))
        return self.observation.internal.read_update(sensors, self._weights(solution)).T

    @cached_property
    def noise_free(self) -> Covariance:
        if not self.observation.internal.is_dense:  # a second sparse factor would take as much memory again
            return self.fit(self.everyone).covariance
        return self.observation.internal.noise_free(self.everyone)
