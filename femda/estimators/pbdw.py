"""The parametrised-background data-weak method."""

import numbers
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..algebra import spaces
from ..algebra.basis import Basis
from ..manifold.background import Background
from ..manifold.snapshots import Snapshots
from ..runtime import inputs
from ..runtime.errors import FemdaError
from ..runtime.parallel import require_same, together
from ..sensors.observation import ObservationSpace
from .averaged import AveragedFitter
from .averaged_errors import AveragedErrors
from .estimate import Checks, Estimate
from .fitter import Setting
from .fixed import FixedFitter
from .fixed_errors import FixedErrors
from .robust import Robust
from .solution import Engine, Solution
from .wild import HeavyTails


class PBDW:
    """u* = Za + R(K + ξI)⁻¹(y − Ga), where a minimises (y − Ga)ᵀ(K + ξI)⁻¹(y − Ga). All calls are collective.

    `regularization` is ξ: 0 reproduces the readings, as in the paper, and infinity keeps the background alone.
    "auto" adds the snapshots' statistics as a prior on a, and chooses ξ for each frame by marginal likelihood.
    `bounds` keeps each coefficient within the snapshots' range. `sigma` is the noise's standard deviation, for all
    sensors or for each; without it, all sensors share one that is estimated. `robust` finds wild readings,
    leaves them out and names them.
    """

    _slow: Snapshots | None = None

    def __init__(
        self,
        background: Background,
        observation: ObservationSpace,
        regularization: float | str = "auto",
        bounds: bool = False,
        sigma: Any = None,
        robust: bool = False,
    ) -> None:
        if not isinstance(background, Background) or not isinstance(observation, ObservationSpace):
            raise FemdaError("An estimator takes a background, from femda.pod, and then a femda.ObservationSpace.")
        spaces.require_same_space(background.space, observation.space, "The background and the observation space")
        self.background, self.observation = background, observation
        self._comm = spaces.comm_of(background.space)
        with together(self._comm):
            xi = _xi(regularization)
            if not isinstance(bounds, bool | np.bool_):
                raise FemdaError("`bounds` is True or False: the bounds themselves come from the snapshots.")
            scatter = inputs.broadcast("sigma", 1 if sigma is None else sigma, (len(observation),), positive=True)
        require_same(
            self._comm, "estimator's options", scatter, np.array([np.nan if xi is None else xi, bounds, robust], float)
        )
        setting = Setting(
            background, observation, bool(bounds), None if sigma is None else scatter, self._gains(), self._slow
        )
        errors = AveragedErrors(AveragedFitter(setting)) if xi is None else FixedErrors(FixedFitter(setting, xi))
        self._fitter, self._robust, self._checks = errors.fitter, bool(robust), Checks(errors)
        self._engine = Robust(errors, self._core()) if robust else self._core()

    def _core(self) -> Engine:
        fitter = self._fitter
        finds_noise = fitter.xi is None and fitter.noise is None
        return HeavyTails(self._checks.errors) if finds_noise and not self._robust else fitter

    def _gains(self) -> np.ndarray:
        """What each sensor's readings are divided by before the fitter sees them."""
        return np.ones(len(self.observation))

    def _solve(self, readings: np.ndarray) -> Solution:
        return self._engine.solve(readings)

    @cached_property
    def beta(self) -> float:
        """The inf-sup constant β(V_n, W_m), in the ambient product."""
        return self._fitter.beta(self._fitter.observed, self._fitter.unit_spread)

    def _betas(self) -> dict[int, float]:
        """β for the first few modes. The unit spread is triangular, so its leading block serves."""
        observed, spread = self._fitter.observed, self._fitter.unit_spread
        counts = mode_counts(len(spread), 16) if self.observation._is_dense else []
        return {n: self._fitter.beta(observed[:, :n], spread[:n, :n]) for n in counts} or {len(spread): self.beta}

    def error_bound(self, state: fem.Function) -> float:
        """dist(state, V_n) / β: it bounds the ambient norm of exact PBDW's error, given exact readings."""
        space, product, modes = self.background.space, self.observation.product, self.background._modes
        centre = self.background._state(np.zeros(len(modes)))
        rest = Basis.of(space, (spaces.owned_values(space, state) - centre)[:, None])
        rest.add(modes, -np.linalg.solve(self._fitter.gram, modes.dot(rest.times(product.matrix))))
        return product.norm(rest[0]) / self.beta if self.beta > 0 else np.inf

    def __call__(self, readings: Any) -> Estimate:
        """Estimate from readings of shape (m,) or (frames, m), with NaN where missing, or from a vector ω in W_m."""
        rows, single = self._rows(readings)
        estimate = self._estimate(self._solve(rows), rows, single)
        estimate._warn()
        return estimate

    def _estimate(self, solution: Solution, given: np.ndarray, single: bool) -> Estimate:
        return Estimate(self._checks, solution, given, single)

    def _rows(self, readings: Any) -> tuple[np.ndarray, bool]:
        if isinstance(readings, PETSc.Vec):  # W_m holds nothing of a sensor that reads only Dirichlet values
            readings = np.where(self.observation._sees_update, self.observation.sensors(readings), np.nan)
        elif isinstance(readings, fem.Function | Snapshots):
            readings = self.observation.sensors(readings)
        m = len(self.observation)
        with together(self._comm):
            values = inputs.real_array("readings", readings, missing=True)
            if values.ndim not in (1, 2) or values.shape[-1] != m or not values.size:
                hint = " It looks transposed." if values.ndim == 2 and len(values) == m else ""
                raise FemdaError(
                    f"The readings have shape {values.shape}, but there are {m} sensors. Give an array of length {m}, "
                    f"or of shape (frames, {m}), with NaN for a missing reading.{hint}"
                )
        require_same(self._comm, "readings", values)
        return np.atleast_2d(values), values.ndim == 1


def mode_counts(most: int, steps: int = 8) -> list[int]:
    """Some counts from 1 to `most`, for a curve."""
    return np.unique(np.linspace(1, most, steps).round().astype(int)).tolist()


def _xi(regularization: Any) -> float | None:
    if isinstance(regularization, str) and regularization == "auto":
        return None
    if (
        isinstance(regularization, bool)
        or not isinstance(regularization, numbers.Real)
        or not float(regularization) >= 0
    ):
        raise FemdaError(f'`regularization` is "auto" or a number from 0 to infinity, not {regularization!r}.')
    return float(regularization)
