"""What an estimator returns."""

import copy
import numbers
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem

from .. import spaces
from ..basis import Basis
from ..errors import FemdaError, FemdaWarning, listing
from ..sensors import Sensors
from .inversion import Inversion
from .plausibility import Plausibility
from .posterior import Posterior
from .solution import Solution, patterns
from .solver import Solver

_FIELDS_AT_ONCE = 64
_CHECKED_AT_ONCE = 32  # of a long series, the frames that are checked unasked


class Checks:
    """What an estimator's estimates share."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.plausibility = solver, Plausibility(solver)

    @cached_property
    def inversion(self) -> Inversion:
        return Inversion(self.solver.background)


class Estimate:
    """The result for one frame or many. Fields are built only when asked for, by collective calls.

    Arrays have a leading axis of frames exactly if the readings had one.
    """

    def __init__(self, checks: Checks, solution: Solution, given: np.ndarray, single: bool) -> None:
        self._checks, self._solver, self._solution = checks, checks.solver, solution
        self._given, self._single, self._space = given, single, checks.solver.background.space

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
        """The ξ used. Infinity means that the background explains the readings without an update."""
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
        return spaces.function(self._space, np.sqrt(self._posterior(k).field_variance()))

    def predict(self, sensors: Sensors) -> np.ndarray:
        """The ideal readings of other sensors, or quantities of interest, on the estimated states. Collective."""
        self._require_sensors(sensors)
        return self._shaped(self._solver.predict(self._solution, sensors))

    def predict_std(self, sensors: Sensors) -> np.ndarray:
        """The standard deviations of `predict`. Collective."""
        self._require_sensors(sensors)
        variances: dict[Posterior, np.ndarray] = {}

        def deviation(posterior: Posterior, k: int) -> np.ndarray:
            if posterior not in variances:
                variances.clear()
                variances[posterior] = posterior.variance(sensors)
            return np.sqrt(variances[posterior])

        return self._for_each_frame(deviation)

    def parameters(self, k: int = 0) -> dict[str, tuple[float, float]]:
        """Each of the PDE's parameters, and its standard deviation. Warns of those that the sensors cannot identify."""
        return self._parameters(k)[0]

    def _parameters(self, k: int) -> tuple[dict[str, tuple[float, float]], list[str]]:
        found, vague = self._checks.inversion(*self._posterior(k).coefficient_likelihood(self._solution[[k]]))
        if vague:
            message = (
                f"The sensors cannot identify the parameter(s) {listing(vague, 6)}: they could be anywhere in range."
            )
            warnings.warn(message, FemdaWarning, stacklevel=3)
        return found, vague

    def leave_one_out(self, standardised: bool = False) -> np.ndarray:
        """Each reading less its prediction from the others; or that in standard deviations. NaN for those not used."""
        misfit = self._solution.readings - self._solver.explained(self._solution)
        return self._for_each_frame(lambda posterior, k: posterior.leave_one_out(misfit[k])[bool(standardised)])

    @property
    def outliers(self) -> np.ndarray:
        """True for each reading that `robust=True` left out."""
        return self._shaped(np.isnan(self._solution.readings) & ~np.isnan(self._given))

    @property
    def doubts(self) -> np.ndarray:
        """For each frame, why its readings do not fit the background; an empty string if they do."""
        return self._shaped(self._checks.plausibility.doubts(self._solution))

    def _warn(self, of_outliers: bool) -> None:
        frames = np.arange(len(self))
        if len(self) > _CHECKED_AT_ONCE and self._solver.xi is not None:  # the check would cost most
            sizes = np.abs(self._solution.coefficients[:, 0])
            frames = np.unique([*frames[:: len(self) // _CHECKED_AT_ONCE], sizes.argmin(), sizes.argmax()])
        doubts = self._checks.plausibility.doubts(self._solution[frames])
        for doubt in filter(None, dict.fromkeys(doubts)):
            which = "" if self._single else f" of frame {listing(frames[doubts == doubt])}"
            warnings.warn(f"The readings{which} do not fit the background: they {doubt}.", FemdaWarning, stacklevel=3)
        if of_outliers and len(wild := np.flatnonzero(np.atleast_2d(self.outliers).any(axis=0))):
            names = listing(map(self._solver.observation.sensors._describe, wild))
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

    def _posterior(self, k: int) -> Posterior:
        return Posterior(self._solver, self._solution[[self._frame(k)]])

    def _for_each_frame(self, work: Callable[[Posterior, int], np.ndarray]) -> np.ndarray:
        """Frames with the same sensors, ξ and noise share their posterior."""
        solution, solver, results = self._solution, self._solver, {}
        alike = solver.slow is None and (solver.xi is None or (solver.xi > 0 and solver.noise is not None))
        traits = np.nan_to_num(np.column_stack([solution.xi, solution.scale, solution.gain]))
        for _, frames in patterns(solution.readings, np.arange(len(self))):
            last = None
            for k in frames[np.lexsort(traits[frames].T[::-1])]:
                if last is None or not alike or (traits[k] != traits[last]).any():
                    posterior, last = self._posterior(k), k
                results[k] = work(posterior, k)
        return self._shaped(np.array([results[k] for k in range(len(self))]))

    def _states(self, frames: np.ndarray) -> Basis:
        return self._solver.smooth_states(self._solution, frames)
