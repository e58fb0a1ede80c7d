"""What an estimator returns."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..algebra import spaces
from ..runtime import inputs, limits
from ..runtime.display import as_html, as_text
from ..runtime.errors import FemdaError, FemdaWarning
from ..sensors import Sensors
from .drawing import Drawing, Peak
from .families import Shape
from .fitted import Fitted, unidentified
from .sources import Sources

_FIELDS_AT_ONCE = 64


class Estimate:
    """The result for one frame of readings, or for many. Fields are built only when they are asked for.

    Arrays have a leading axis of frames exactly if the readings had one. Calls that take sensors, or give a Function,
    are collective. Values and deviations are in the field's unit. A complex value's deviation is the root mean square
    size of its error, and its band is the disk of 1.96 times that radius.

    Examples:
        >>> estimate = model.estimator()(readings)
        >>> middle = femda.sensors.points(V, [(0.5, 0.5)])
        >>> bool(abs(estimate.predict(middle) - middle(state))[0] < 3 * estimate.predict_std(middle)[0])
        True
    """

    def __init__(self, fitted: Fitted | Callable[[], Fitted]) -> None:
        self._given = fitted  # a tracker's is made when it is first asked for

    @cached_property
    def internal(self) -> Fitted:
        return self._given() if callable(self._given) else self._given

    _solution = property(lambda self: self.internal.solution)
    _shaped = property(lambda self: self.internal.shaped)
    _fitter = property(lambda self: self.internal.pipeline.fitter)
    _errors = property(lambda self: self.internal.errors)
    _derivations = property(lambda self: self.internal.pipeline.derivations)

    def __len__(self) -> int:
        return len(self._solution)

    @property
    def coefficients(self) -> np.ndarray:
        """The coefficients of the background's modes: (n,) for each frame."""
        return self._shaped(self.internal.joined_parts(self._solution.coefficients))

    @property
    def regularization(self) -> np.ndarray:
        """Each frame's ξ. For the default, one that would share the misfit about as it did; NaN with `times`."""
        return self._shaped(self._solution.xi)

    @property
    def sigma(self) -> np.ndarray:
        """The noise's standard deviation, as found; or as stated, unless it is clearly larger: (m,) for each frame."""
        return self._shaped(self.internal.sigma())

    @property
    def iterations(self) -> np.ndarray:
        """Each frame's steps of bias correction, or of `identify`: 0 where there is a closed form."""
        return self._shaped(self._solution.iterations)

    @property
    def converged(self) -> np.ndarray:
        """False for each frame whose bias correction, or `identify`, did not reach its limit."""
        return self._shaped(self._solution.converged)

    @property
    def outliers(self) -> np.ndarray:
        """True for each reading that was left out, as an outlier or as stuck: (m,) for each frame."""
        return self._shaped(self.internal.outliers)

    @property
    def doubts(self) -> np.ndarray:
        """For each frame, why its readings do not fit the background; an empty string if they do."""
        return self._shaped(self.internal.doubts())

    def field(self, k: int = 0) -> fem.Function:
        """The state of frame `k`."""
        return next(self.fields([k]))

    def fields(self, frames: Sequence[int] | None = None) -> Iterator[fem.Function]:
        """The states of these `frames`, or of all. It is faster than `field`, one by one."""
        wanted = range(len(self)) if frames is None else np.ravel(frames).tolist()
        chosen = np.array([self.internal.index(k) for k in wanted], dtype=int)
        for start in range(0, len(chosen), _FIELDS_AT_ONCE):
            states = self.internal.states(chosen[start : start + _FIELDS_AT_ONCE])
            yield from (states[k] for k in range(len(states)))

    def std(self, k: int = 0) -> fem.Function:
        """The standard deviation of each unknown of frame `k`. ±1.96 of it make a 95 % band."""
        return spaces.function(self._fitter.sensors.space, np.sqrt(self._errors.field_variance(self.internal.frame(k))))

    def samples(self, count: int, k: int = 0, seed: int = 0) -> list[fem.Function]:
        """States that are drawn from one frame's posterior, alike on any number of ranks.

        Args:
            count: How many. Their mean tends to `field(k)`, and their deviation to `std(k)`.
            k: The frame.
            seed: Another gives other draws.
        """
        count, seed = inputs.count("count", count), inputs.count("seed", seed, least=0)
        share = spaces.sizes(self._fitter.sensors.space)[1] / self._fitter.comm.size
        limits.require_memory(count * share, f"{count} samples", "Draw fewer at a time, with other seeds.")
        return list(Drawing(self.internal, k).samples(count, seed))

    def source(self, k: int = 0, name: str | None = None) -> fem.Function:
        """The load that the PDE's right side lacks, if the model was trained with a `Problem.pde`.

        Args:
            k: The frame.
            name: One of the `loads` of that solver; by default the first.
        """
        return Sources(self.internal, k).mean(name)

    def source_std(self, k: int = 0, name: str | None = None) -> fem.Function:
        """The standard deviation of each value that `source` gives for this frame `k` and `name`."""
        return Sources(self.internal, k).std(name)

    def derived(self, name: str, k: int = 0) -> fem.Function:
        """A field that is derived from the state, in discontinuous elements. One on a boundary has a mesh of its own.

        Args:
            name: One of `model.derived`; or a formula, such as "gradient(temperature)" or "von_mises(stress)".
            k: The frame.
        """
        return Drawing(self.internal, k).field(self._derivations.field(name))

    def derived_std(self, name: str, k: int = 0) -> fem.Function:
        """The standard deviation of each value that `derived` gives for this `name` and frame `k`."""
        return Drawing(self.internal, k).deviations([self._derivations.field(name)])[0]

    def peak(self, name: str, k: int = 0) -> Peak:
        """The largest or smallest value of a field, with its band and place.

        Args:
            name: One of `model.peaks`; or a formula, such as "max(von_mises(stress))" or "min(temperature, inlet)".
            k: The frame.
        """
        return Drawing(self.internal, k).maxima([self._derivations.extreme(name)])[0].peak()

    def exceeds(self, quantity: str | Sensors, limit: ArrayLike) -> np.ndarray:
        """The probability that something is above a limit.

        Args:
            quantity: The name of one of the model's quantities; a peak, as for `peak`; or q sensors.
            limit: In its unit: one number, or for sensors (q,). For a complex value, it bounds the magnitude.

        Returns:
            One number for each frame; for sensors, (q,).
        """
        known = self.internal.pipeline.quantities
        if isinstance(quantity, str) and known and quantity in known.names:
            return self.exceeds(known[known.names.index(quantity)], limit)[..., 0]
        if isinstance(quantity, str):
            extremes, limit = [self._derivations.extreme(quantity)], float(inputs.broadcast("limit", limit, ()))
            maxima = (Drawing(self.internal, k).maxima(extremes)[0] for k in range(len(self)))
            return self._shaped(np.array([maximum.chance_above(limit) for maximum in maxima]))
        sensors = self._own(quantity)
        limits = inputs.broadcast("limit", limit, (len(sensors),))
        return self._shaped(self.internal.chance_above(sensors, limits))

    def predict(self, sensors: Sensors) -> np.ndarray:
        """What other sensors would ideally read. It builds no field.

        Args:
            sensors: q sensors on the model's space, such as `model.quantities`.

        Returns:
            (q,) for each frame.
        """
        return self._shaped(self.internal.predict(self._own(sensors)))

    def predict_std(self, sensors: Sensors, noise: bool = False) -> np.ndarray:
        """The standard deviations of `predict`.

        Args:
            sensors: q sensors on the model's space.
            noise: Add the sensors' noise, which gives the deviation of new readings from them.

        Returns:
            (q,) for each frame.
        """
        return self._shaped(np.sqrt(self.internal.variance(self._own(sensors), noise)))

    def parameters(self, k: int = 0) -> dict[str, tuple[Any, Any]]:
        """The PDE's parameters in frame `k`, as `{name: (value, deviation)}`. It warns of those that it cannot tell.

        Both are numbers; or Functions, for a `RandomField` that was found with the solver in the loop.
        """
        found, solved = self.internal.parameters_of(k), self.internal.frame(k).solved[0]
        if message := unidentified(found):
            warnings.warn(message, FemdaWarning, stacklevel=2)
        pairs = zip(found.values[0].tolist(), found.deviations[0].tolist(), strict=True)
        return dict(zip(found.names, pairs, strict=True)) | (solved.parameters.fields() if solved else {})

    def bias(self, k: int = 0) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The bias that was removed from frame `k`: readings = (1 + alpha) · ideal + offset.

        Returns:
            `{"alpha": (values, deviations), "offset": (values, deviations)}`, each (m,). A bias that was stated has no
            deviations. A tracker's are infinite in its first frames, before it has learnt anything.
        """
        frame = self.internal.frame(k)
        return self.internal.pipeline.bias_at(frame.bias[0], frame.moment[0])

    def leave_one_out(self, standardised: bool = False) -> np.ndarray:
        """Each reading less its prediction from all others. Past some 400,000 sensors, it is collective.

        Args:
            standardised: Give it in standard deviations.

        Returns:
            (m,) for each frame, with NaN for readings that were not used.
        """
        return self._shaped(self.internal.leave_one_out()[bool(standardised)])

    def _own(self, sensors: Sensors) -> Sensors:
        if not isinstance(sensors, Sensors):
            raise FemdaError(
                f"Expected sensors, such as femda.sensors.points(V, positions), not {type(sensors).__name__}."
            )
        shape = self._fitter.background.internal.get(Shape)
        if shape and sensors.space.mesh.ufl_domain() is shape.rest.mesh.ufl_domain():
            spaces.require_same_space(shape.rest, sensors.space, "The model and the sensors")
            return shape.all_inside(sensors)
        spaces.require_same_space(self._fitter.sensors.space, sensors.space, "The estimate and the sensors")
        return sensors

    def _facts(self) -> tuple[str, dict[str, object]]:
        """Nothing here is collective, since one rank may print alone."""
        fitted, fitter, xi = self.internal, self._fitter, self._fitter.xi
        misfit, given = map(
            fitted.joined_parts, (self._solution.readings - fitter.explained(self._solution), fitted.given)
        )
        misfit = np.abs(misfit[~np.isnan(misfit)])
        doubts = [doubt for doubt in np.atleast_1d(self.doubts) if doubt]
        facts: dict[str, object] = {
            "frames": len(self),
            "sensors": given.shape[1],
            "modes": self.coefficients.shape[-1],
            "regularization": "auto" if xi is None else f"{xi:g}",
            "readings": f"{misfit.size} used, {np.isnan(given).sum()} missing, {fitted.outliers.sum()} outliers",
            "RMS misfit before the update": f"{np.sqrt(np.sum(misfit**2) / max(misfit.size, 1)):.3g}",
            "doubts": f"in {len(doubts)} frame(s), whose readings {doubts[0]}" if doubts else "none",
        }
        if self._solution.solved[0]:
            facts = {name: facts[name] for name in ("frames", "sensors", "readings", "doubts")}
        return f"Estimate by {fitted.pipeline.method}", facts

    def __repr__(self) -> str:
        return as_text(*self._facts())

    def _repr_html_(self) -> str:
        return as_html(*self._facts())


def single_frame(estimate: Estimate, k: int) -> Estimate:
    return type(estimate)(estimate.internal.only(k))
