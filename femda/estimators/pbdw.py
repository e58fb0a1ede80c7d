"""The parametrised-background data-weak method, and its bias-correcting and multiscale forms."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..algebra import spaces
from ..algebra.basis import Basis
from ..algebra.complex_spaces import require_real
from ..inference.noise.bias import NoiseModel
from ..manifold.background import Background
from ..manifold.snapshots import Snapshots
from ..runtime.errors import FemdaError, FemdaWarning
from ..sensors.observation import ObservationSpace
from .assimilation import Frames, assimilation_of
from .estimate import Estimate
from .families import Family
from .fitted import Fitted, doubted_parameters
from .freezing import frozen_on
from .intake import as_rows
from .pipeline import Options, Pipeline
from .spectrum import harmonic_pipeline
from .split import SplitEstimate
from .tracking import Tracker, as_seconds, assimilation_for

P = TypeVar("P", bound="PBDW")


class PBDW:
    """Estimates a state as the background's modes plus an update. Call it on readings. All calls are collective.

    For a fixed ξ the state is u* = Za + R(K + ξI)⁻¹(y − Ga), where a minimises (y − Ga)ᵀ(K + ξI)⁻¹(y − Ga).

    Args:
        background: The n modes, from `femda.pod`.
        observation: The m sensors, with the ambient product.
        regularization: "auto" takes the snapshots' statistics as a prior and a smooth update, and finds the noise
            for each frame. A number is ξ: 0 reproduces the readings, as in the paper, and infinity keeps the modes
            alone.
        bounds: Keep each coefficient within the snapshots' range.
        sigma: The noise's standard deviation in the readings' unit: one number, or (m,). By default it is found.
        robust: Expect many outliers. By default only a few gross ones are left out.
        groups: A label for each sensor. Those with one label were set up together, such as a traverse or a camera, and
            share a small error of gain and of offset.

    Examples:
        >>> estimator = femda.PBDW(model.background, femda.ObservationSpace(sensors, product), sigma=0.001)
        >>> estimator([readings, readings]).coefficients.shape
        (2, 6)
    """

    def __init__(
        self,
        background: Background,
        observation: ObservationSpace,
        regularization: float | str = "auto",
        bounds: bool = False,
        sigma: ArrayLike | None = None,
        robust: bool = False,
        *,
        groups: ArrayLike | None = None,
    ) -> None:
        self._assemble(background, observation, Options(regularization, bounds, sigma, robust, groups=groups))

    def _assemble(
        self, background: Background, observation: ObservationSpace, options: Options, slow: Snapshots | None = None
    ) -> None:
        self.background, self.observation = background, observation
        is_harmonic = isinstance(observation, ObservationSpace) and observation.sensors.internal.is_complex
        self.internal = (harmonic_pipeline if is_harmonic else Pipeline)(background, observation, options, slow)

    @property
    def beta(self) -> float:
        """The inf-sup constant β, from 0 to 1: how well the sensors see the worst combination of the modes."""
        return self.internal.beta

    def error_bound(self, state: fem.Function) -> float:
        """dist(`state`, V_n) / β. It bounds the ambient norm of exact PBDW's error, given exact readings."""
        require_real(self.background.space, "The bound of exact PBDW")
        space, product, modes = self.background.space, self.observation.product, self.background.internal.modes
        centre = self.background.internal.state(np.zeros(len(modes)))
        rest = Basis.of(space, (spaces.owned_values(space, state) - centre)[:, None])
        rest.add(modes, -np.linalg.solve(self.internal.fitter.gram, modes.dot(rest.times(product.matrix))))
        return product.norm(rest[0]) / self.beta if self.beta > 0 else np.inf

    def tracker(self) -> Tracker:
        """A filter for a live feed. The model must have dynamics, or the noise model be `Unknown`."""
        if self.background.internal.get(Family):
            raise FemdaError("A tracker follows one shape. Make it from model.shaped(...).")
        return Tracker(self.internal)

    def frozen(
        self: P,
        readings: Any,
        times: Any = None,
        *,
        inputs: Mapping[str, ArrayLike] | None = None,
        given: Mapping[str, Any] | None = None,
    ) -> P:
        """An estimator whose hyperparameters stay as these readings leave them, so that a frame is a few products.

        It is called like this one, and `femda.export` takes it. It warns when readings no longer fit what was frozen.

        Args:
            readings: Some usual frames, as for a call. A few dozen are enough.
            times: Each frame's. With them, the filter and the smoother are frozen too.
            inputs: As for a call.
            given: Parameters that are known, each with one value. They stay with the frozen estimator.

        Examples:
            >>> frozen = model.estimator().frozen(np.random.default_rng(1).normal(sensors(state), 0.001, (20, 25)))
            >>> np.allclose(frozen(readings).sigma, 0.001, rtol=0.2)
            True
        """
        if times is None and inputs:
            raise FemdaError("`inputs` concern frames as a series. Give their `times` too.")
        other = copy.copy(self)
        other.internal, fitted = frozen_on(self.internal, as_rows(readings, self.observation)[0], times, inputs, given)
        delivered(fitted)
        return other

    def __call__(
        self,
        readings: Any,
        times: Any = None,
        causal: bool = False,
        *,
        inputs: Mapping[str, ArrayLike] | None = None,
        given: Mapping[str, Any] | None = None,
    ) -> Estimate:
        """Estimate each frame by itself; or, with `times`, all as one series.

        Args:
            readings: (m,) or (frames, m), the same on every rank, with NaN where one is missing. Or a pandas frame
                or series, whose columns are matched with the sensors' names. Or the paper's ω, a PETSc vector.
            times: Each frame's, in seconds or as dates, rising. The model must have dynamics. Frames without any
                reading are filled in, or forecast.
            causal: Estimate each frame from itself and the earlier ones (the filter), not from all (the smoother).
            inputs: By name, what is known to have driven the state up to each frame, such as a heater's power.
            given: Parameters that are known, by name: one number, or one for each frame with NaN where it is not. A
                tuple `(value, deviation)` is known roughly. A model whose shape varies needs its shape here.
                Complex readings need each frame's `frequency`, in Hz.
        """
        rows, single = as_rows(readings, self.observation)
        if times is None and (causal or inputs):
            raise FemdaError("`causal` and `inputs` concern frames as a series. Give their `times` too.")
        pipeline = self.internal
        if family := self.background.internal.get(Family):
            values, given = family.apart(given)
            pipeline, shape = pipeline.in_shape(values)
            rows = shape.without_outside(self.observation.sensors, rows)
        run = (
            assimilation_of(pipeline, "none", False)
            if times is None
            else assimilation_for(pipeline, bool(causal), inputs)
        )
        moments = np.arange(float(len(rows))) if times is None else as_seconds(times, len(rows))
        frames = Frames(rows, moments, inputs or None, pipeline.known(given, len(rows)))
        return delivered(replace(run.whole(frames, bool(causal)), single=single))


def delivered(fitted: Fitted) -> Estimate:
    """With its warnings, to the caller's caller."""
    fitted.prepare()
    for message in fitted.concerns() + doubted_parameters(fitted):
        warnings.warn(message, FemdaWarning, stacklevel=3)
    return SplitEstimate(fitted) if fitted.pipeline.atoms else Estimate(fitted)


class BPBDW(PBDW):
    """PBDW on readings whose bias is removed by a noise model: y ← y₀ − (E[R(u)] − Lu). All calls are collective.

    Args:
        background: As for `PBDW`.
        observation: As for `PBDW`.
        noise: A model from `femda.noise`, for all sensors or for each.
        corrections: How many steps to take. 1 is the paper's form, which leaves α² of a gain α. The default goes on
            to the limit: in closed form for an affine model, and else by an accelerated iteration.
        regularization: As for `PBDW`.
        bounds: As for `PBDW`.
        sigma: The scatter of the readings as measured; by default the noise model's.
        robust: As for `PBDW`.
        groups: As for `PBDW`.

    Examples:
        >>> estimator = femda.BPBDW(model.background, femda.ObservationSpace(sensors, product), femda.noise.Gain(0.2))
        >>> np.allclose(estimator(1.2 * readings).predict(sensors), readings, atol=0.01)
        True
    """

    def __init__(
        self,
        background: Background,
        observation: ObservationSpace,
        noise: NoiseModel,
        corrections: int | None = None,
        regularization: float | str = "auto",
        bounds: bool = False,
        sigma: ArrayLike | None = None,
        robust: bool = False,
        *,
        groups: ArrayLike | None = None,
    ) -> None:
        self.noise: NoiseModel | None = _noise_model(noise)
        self._assemble(
            background, observation, Options(regularization, bounds, sigma, robust, noise, corrections, groups=groups)
        )


class SPBDW(BPBDW):
    """PBDW for states with jumps: the smooth part's background, plus a few atoms. All calls are collective.

    Its estimates also have `jumps(k)`, `smooth(k)`, `slow(k)` and `beta(k)`.

    Args:
        background: The modes of the smooth part.
        observation: As for `PBDW`.
        slow: The atoms, such as one step for each position.
        search: "joint" fits the atoms with the smooth part projected out. "paper" matches them against the raw
            readings.
        jumps: Their number; by default it is found.
        noise: As for `BPBDW`; by default there is no bias.
        corrections: As for `BPBDW`.
        regularization: As for `PBDW`.
        bounds: As for `PBDW`.
        sigma: As for `BPBDW`.
        robust: As for `PBDW`.
        groups: As for `PBDW`.

    Examples:
        >>> steps = [fem.Function(V), fem.Function(V)]
        >>> for step, at in zip(steps, (0.3, 0.7)):
        ...     step.interpolate(lambda x: x[0] > at)
        >>> estimator = femda.SPBDW(model.background, femda.ObservationSpace(sensors, product), femda.Snapshots(steps))
        >>> (jump,) = estimator(readings + 0.5 * sensors(steps[1])).jumps()
        >>> jump.index, round(jump.amplitude, 1)
        (1, 0.5)
    """

    def __init__(
        self,
        background: Background,
        observation: ObservationSpace,
        slow: Snapshots,
        search: str = "joint",
        jumps: int | None = None,
        noise: NoiseModel | None = None,
        corrections: int | None = None,
        regularization: float | str = "auto",
        bounds: bool = False,
        sigma: ArrayLike | None = None,
        robust: bool = False,
        *,
        groups: ArrayLike | None = None,
    ) -> None:
        if not isinstance(slow, Snapshots):
            raise FemdaError("`slow` must be femda.Snapshots of the atoms, such as one step for each position.")
        self.slow, self.noise = slow, None if noise is None else _noise_model(noise)
        options = Options(regularization, bounds, sigma, robust, noise, corrections, search, jumps, groups)
        self._assemble(background, observation, options, slow)


def _noise_model(noise: NoiseModel) -> NoiseModel:
    if not isinstance(noise, NoiseModel):
        raise FemdaError("`noise` must be a model from femda.noise, such as Gain(0.1) or Custom(function).")
    return noise
