"""What an estimator returns."""

import copy
import numbers
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..algebra.basis import Basis
from ..runtime.errors import FemdaError, FemdaWarning, listing
from ..sensors import Sensors
from .error_bars import ErrorBars
from .inversion import Inversion
from .plausibility import Plausibility
from .solution import Solution

_FIELDS_AT_ONCE = 64
_CHECKED_AT_ONCE = 32  # of a long series, the frames that are checked unasked


class Checks:
    """What an estimator's estimates share."""

    def __init__(self, errors: ErrorBars) -> None:
        self.errors, self.fitter, self.plausibility = errors, errors.fitter, Plausibility(errors)

    @cached_property
    def inversion(self) -> Inversion:
        return Inversion(self.fitter.background)


class Estimate:
    """The result for one frame or many. Fields are built only when asked for, by collective calls.

    Arrays have a leading axis of frames exactly if the readings had one.
    """

    def __init__(self, checks: Checks, solution: Solution, given: np.ndarray, single: bool) -> None:
        self._checks, self._fitter, self._errors, self._solution = checks, checks.fitter, checks.errors, solution
        self._given, self._single, self._space = given, single, checks.fitter.background.space

    def __len__(self) -> int:
        return len(self._solution.coefficients)

    def _shaped(self, rows: np.ndarray) -> np.ndarray:
        return rows[0] if self._single else rows

    def _frame(self, k: int) -> int:
        if not isinstance(k, numbers.Integral) or not -len(self) <= k < len(self):
            raise FemdaError(f"There is no frame {k!r}: the estimate has frames 0 to {len(self) - 1}.")
        return k % len(self)

    @property
    def coefficients(self) -> np.ndarray:
        """The coefficients a of the background's modes."""
        return self._shaped(self._solution.coefficients)

    @property
    def regularization(self) -> np.ndarray:
        """The ξ used. For the default, a ξ that would share the misfit between noise and update about as it did."""
        return self._shaped(self._solution.xi)

    @property
    def iterations(self) -> np.ndarray:
        """The steps of bias correction taken: 0 where there is a closed form, or no noise model."""
        return self._shaped(self._solution.iterations)

    @property
    def converged(self) -> np.ndarray:
        """False where the bias correction did not reach its limit."""
        return self._shaped(self._solution.converged)

    def field(self, k: int = 0) -> fem.Function:
        """The state of frame k."""
        return next(self.fields([k]))

    def fields(self, frames: Sequence[int] | None = None) -> Iterator[fem.Function]:
        """The states of these frames, or of all: faster than `field`, one by one."""
        chosen = (
            np.arange(len(self))
            if frames is None
            else np.array([self._frame(k) for k in np.ravel(frames).tolist()], dtype=int)
        )
        for start in range(0, len(chosen), _FIELDS_AT_ONCE):
            states = self._states(chosen[start : start + _FIELDS_AT_ONCE])
            yield from (states[k] for k in range(len(states)))

    def std(self, k: int = 0) -> fem.Function:
        """The standard deviation of each unknown of frame k. `docs/uncertainty.md` says what it covers."""
        return spaces.function(self._space, np.sqrt(self._errors.field_variance(self._solution[[self._frame(k)]])))

    def predict(self, sensors: Sensors) -> np.ndarray:
        """The ideal readings of other sensors, or quantities of interest, on the estimated states. Collective."""
        self._require_sensors(sensors)
        return self._shaped(self._fitter.predict(self._solution, sensors))

    def predict_std(self, sensors: Sensors, noise: bool = False) -> np.ndarray:
        """The standard deviations of `predict`; with `noise`, those of new readings from these sensors. Collective."""
        self._require_sensors(sensors)
        variance = self._errors.variance(self._solution, sensors)
        if noise:
            variance += self._errors.noise_variance(self._solution, sensors)
        return self._shaped(np.sqrt(variance))

    @property
    def sigma(self) -> np.ndarray:
        """Each sensor's noise deviation, as stated or as found, in the unit of its readings. Collective."""
        gains = np.abs(self._solution.gain[:, None] * self._fitter.setting.gains)
        return self._shaped(gains * np.sqrt(self._errors.noise_variance(self._solution, self._fitter.sensors)))

    def parameters(self, k: int = 0) -> dict[str, tuple[float, float]]:
        """Each of the PDE's parameters, and its standard deviation. Warns of those that the sensors cannot identify."""
        return self._parameters(k)[0]

    def _parameters(self, k: int) -> tuple[dict[str, tuple[float, float]], list[str]]:
        found, vague = self._checks.inversion(*self._errors.coefficient_likelihood(self._solution[[self._frame(k)]]))
        if vague:
            message = (
                f"The sensors cannot identify the parameter(s) {listing(vague, 6)}: they could be anywhere in range."
            )
            warnings.warn(message, FemdaWarning, stacklevel=3)
        return found, vague

    def leave_one_out(self, standardised: bool = False) -> np.ndarray:
        """Each reading less its prediction from the others; or that in standard deviations. NaN for those not used."""
        return self._shaped(self._errors.leave_one_out(self._solution)[bool(standardised)])

    @property
    def outliers(self) -> np.ndarray:
        """True for each reading that was left out as wild."""
        return self._shaped(np.isnan(self._solution.readings) & ~np.isnan(self._given))

    @property
    def doubts(self) -> np.ndarray:
        """For each frame, why its readings do not fit the background; an empty string if they do."""
        return self._shaped(self._checks.plausibility.doubts(self._solution))

    def _warn(self) -> None:
        frames = np.arange(len(self))
        if len(self) > _CHECKED_AT_ONCE and self._fitter.xi is not None:  # the check would cost most
            sizes = np.abs(self._solution.coefficients[:, 0])
            frames = np.unique([*frames[:: len(self) // _CHECKED_AT_ONCE], sizes.argmin(), sizes.argmax()])
        doubts = self._checks.plausibility.doubts(self._solution[frames])
        for doubt in filter(None, dict.fromkeys(doubts)):
            which = "" if self._single else f" of frame {listing(frames[doubts == doubt])}"
            warnings.warn(f"The readings{which} do not fit the background: they {doubt}.", FemdaWarning, stacklevel=3)
        if self._solution.readings is not self._given and len(
            wild := np.flatnonzero(np.atleast_2d(self.outliers).any(axis=0))
        ):
            names = listing(map(self._fitter.observation.sensors._describe, wild))
            warnings.warn(f"Wild readings were left out, of sensor {names}.", FemdaWarning, stacklevel=3)

    def _require_sensors(self, sensors: Sensors) -> None:
        if not isinstance(sensors, Sensors):
            raise FemdaError(
                f"Expected sensors, such as femda.sensors.points(V, positions), not {type(sensors).__name__}."
            )
        spaces.require_same_space(self._space, sensors.space, "The estimate and the sensors")

    def _only(self, k: int) -> "Estimate":
        one = copy.copy(self)
        one._solution, one._given, one._single = self._solution[[k]], self._given[[k]], True
        return one

    def _states(self, frames: np.ndarray) -> Basis:
        return self._fitter.smooth_states(self._solution[frames])
