"""Noise models: what the sensors report of the ideal readings, on average and by chance."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ...runtime import inputs
from ...runtime.errors import FemdaError
from .calibration import fit_bias, polynomial_bias


class NoiseModel:
    """What sensors report of their ideal readings, on average and by chance. Subclass it for a model of your own.

    Attributes:
        sigma: The scatter's standard deviation in the readings' unit, (1,) or (m,); None if it is unknown.

    Examples:
        >>> class Saturating(femda.noise.NoiseModel):
        ...     def expected(self, ideal):
        ...         return np.tanh(ideal)
        >>> Saturating().expected([0.0, 9.0]).round(3)
        array([0., 1.])
    """

    sigma: np.ndarray | None = None
    _data: tuple[str, ...] = ()  # the arrays that define the model; their last axis is 1 or runs over the sensors

    def expected(self, ideal: Any) -> np.ndarray:
        """The mean of what the sensors report of the readings `ideal`, (m,) or (frames, m)."""
        raise NotImplementedError

    def sample(self, ideal: Any, seed: Any) -> np.ndarray:
        """One draw of what the sensors report of the readings `ideal`. `seed` is a number or a NumPy generator."""
        mean = self.expected(ideal)
        return mean + self._scatter(np.asarray(ideal)) * standard_normal(np.random.default_rng(seed), mean)

    def _scatter(self, ideal: np.ndarray) -> Any:
        return 0.0 if self.sigma is None else self.sigma

    def _affine(self) -> tuple[np.ndarray, np.ndarray] | None:
        return None

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in (*self._data, "sigma") if getattr(self, name) is not None}

    @property
    def _width(self) -> int:
        widths = {array.shape[-1] for array in self._arrays().values()} - {1}
        if len(widths) > 1:
            raise FemdaError(f"The noise model's arrays are for different numbers of sensors: {sorted(widths)}.")
        return max(widths, default=1)

    def _checked(self, ideal: Any) -> np.ndarray:
        values = np.array(ideal) if np.iscomplexobj(ideal) else inputs.real_array("ideal readings", ideal, missing=True)
        if self._width not in (1, *values.shape[-1:]):
            raise FemdaError(
                f"The noise model is for {self._width} sensors, but the readings have shape {values.shape}."
            )
        return values

    def _for(self, chosen: np.ndarray) -> "NoiseModel":
        model = copy.copy(self)
        vars(model).update({name: array[..., chosen] for name, array in self._arrays().items() if array.shape[-1] > 1})
        return model


class Gain(NoiseModel):
    """Sensors that report (1 + alpha) · ideal + offset, with Gaussian scatter.

    Args:
        alpha: The error of the gain, as a fraction: one number, or (m,). For complex readings it may be complex.
        offset: In the readings' unit: one number, or (m,).
        sigma: The scatter's standard deviation, if it is known: one number, or (m,).
        relative: More scatter for `sample` alone, as a share of the frame's largest ideal reading.

    Examples:
        >>> femda.noise.Gain(0.1, offset=2.0).expected([10.0, 20.0])
        array([13., 24.])
    """

    _data = ("alpha", "offset", "relative")

    def __init__(self, alpha: Any = 0.0, offset: Any = 0.0, sigma: Any = None, *, relative: float = 0.0) -> None:
        self.alpha, self.offset = _maybe_complex("alpha", alpha), _maybe_complex("offset", offset)
        self.relative = _per_sensor("relative", relative)
        self.sigma = _sigma(sigma)
        if (self.alpha == -1).any():
            raise FemdaError("With alpha = -1 a sensor reads nothing of the field. Leave that sensor out.")

    def expected(self, ideal: Any) -> np.ndarray:
        return (1 + self.alpha) * self._checked(ideal) + self.offset

    def _scatter(self, ideal: np.ndarray) -> Any:
        return np.hypot(super()._scatter(ideal), self.relative * np.abs(ideal).max(axis=-1, keepdims=True))

    def _affine(self) -> tuple[np.ndarray, np.ndarray]:
        return 1 + self.alpha, self.offset


class Custom(NoiseModel):
    """Sensors whose mean is any function of the ideal readings. A model file cannot hold it.

    Args:
        function: From one frame's ideal readings, (m,), to the expected ones, (m,).
        sigma: The scatter's standard deviation, if it is known: one number, or (m,).

    Examples:
        >>> femda.noise.Custom(lambda y: y + 0.1 * y**2).expected([1.0, 2.0])
        array([1.1, 2.4])
    """

    def __init__(self, function: Callable[..., Any], sigma: Any = None) -> None:
        if not callable(function):
            raise FemdaError("This noise model takes a function of the ideal readings, such as lambda y: 1.1 * y.")
        self._function, self.sigma = function, _sigma(sigma)

    def expected(self, ideal: Any) -> np.ndarray:
        return _by_frame(self._function, self._checked(ideal))


class Simulator(Custom):
    """Sensors that a random program simulates. A model file cannot hold it.

    Each average uses the same random numbers, so that it is a smooth function that the correction can converge on.

    Args:
        simulate: From one frame's ideal readings, (m,), and a NumPy generator to one draw of the readings, (m,).
        samples: How many draws make an average.
        seed: Of those draws.
        sigma: The scatter's standard deviation, if it is known: one number, or (m,).

    Examples:
        >>> lossy = femda.noise.Simulator(lambda y, rng: y * rng.uniform(0.6, 1.0, y.shape))
        >>> lossy.expected([1.0]).round(1)
        array([0.8])
    """

    def __init__(
        self,
        simulate: Callable[[np.ndarray, np.random.Generator], Any],
        samples: int = 256,
        *,
        seed: int = 0,
        sigma: Any = None,
    ) -> None:
        super().__init__(simulate, sigma)
        self._samples, self._seed = (
            inputs.count("samples", samples),
            inputs.count("seed", seed, 0),
        )

    def expected(self, ideal: Any) -> np.ndarray:
        def mean(frame: np.ndarray) -> np.ndarray:
            generator = np.random.default_rng(self._seed)
            return np.mean([self._function(frame.copy(), generator) for _ in range(self._samples)], axis=0)

        return _by_frame(mean, self._checked(ideal))

    def sample(self, ideal: Any, seed: Any) -> np.ndarray:
        generator = np.random.default_rng(seed)
        return _by_frame(lambda frame: self._function(frame, generator), self._checked(ideal))


class Calibrated(NoiseModel):
    """A bias and a scatter that are learnt from pairs of readings.

    The bias is a polynomial in the true reading, of degree 3 at most, shared or for each sensor: whichever predicts
    left-out pairs best. Past the calibrated range it goes on as a straight line.

    Args:
        true: (pairs, m), or (pairs,) for sensors that are all alike. NaN marks a missing pair.
        measured: What the sensors reported then, in the same shape and unit.

    Examples:
        >>> true = np.linspace(0, 5, 12)
        >>> femda.noise.Calibrated(true, 1.2 * true - 0.3).expected([10.0]).round(6)
        array([11.7])
    """

    _data = ("coefficients", "low", "high")

    def __init__(self, true: Any, measured: Any) -> None:
        true, measured = inputs.real_array("true", true, True), inputs.real_array("measured", measured, True)
        if true.shape != measured.shape or true.ndim not in (1, 2):
            raise FemdaError(
                f"`true` and `measured` must have one shape, (pairs, m) or (pairs,); "
                f"they have {true.shape} and {measured.shape}."
            )
        self.coefficients, self.low, self.high, self.sigma = fit_bias(
            *(a.reshape(len(a), -1) for a in (true, measured))
        )

    def expected(self, ideal: Any) -> np.ndarray:
        ideal = self._checked(ideal)
        return ideal + polynomial_bias(self.coefficients, self.low, self.high, ideal)

    def _affine(self) -> tuple[np.ndarray, np.ndarray] | None:
        slope = 1 + self.coefficients[1]
        return None if self.coefficients[2:].any() or (slope == 0).any() else (slope, self.coefficients[0])


class Aliased(NoiseModel):
    """Readings that wrap around, as a pulsed Doppler scanner's do.

    Args:
        nyquist: They lie within ± this, in the readings' unit: one number, or (m,).
        inner: The noise model of the readings before they wrap; by default none.

    Examples:
        >>> femda.noise.Aliased(0.5).expected([0.4, 0.7])
        array([ 0.4, -0.3])
    """

    _data = ("nyquist",)

    def __init__(self, nyquist: Any, inner: NoiseModel | None = None) -> None:
        self.nyquist, self.inner = _per_sensor("nyquist", nyquist, positive=True), Gain() if inner is None else inner
        if not isinstance(self.inner, NoiseModel) or isinstance(self.inner, Aliased):
            raise FemdaError("`inner` must be the noise model of the readings before they wrap, such as Gain(0.1).")
        self.sigma = self.inner.sigma

    def expected(self, ideal: Any) -> np.ndarray:
        return wrapped(self.inner.expected(self._checked(ideal)), self.nyquist)

    def sample(self, ideal: Any, seed: Any) -> np.ndarray:
        return wrapped(self.inner.sample(self._checked(ideal), seed), self.nyquist)

    @property
    def _width(self) -> int:
        return max(super()._width, self.inner._width)

    def _for(self, chosen: np.ndarray) -> NoiseModel:
        return Aliased(super()._for(chosen).nyquist, self.inner._for(chosen))  # type: ignore[attr-defined]


def _per_sensor(name: str, given: Any, positive: bool = False) -> np.ndarray:
    values = inputs.real_array(name, given)
    return np.array(inputs.broadcast(name, values, (max(values.size, 1),), positive))


def _maybe_complex(name: str, given: Any) -> np.ndarray:
    if not np.iscomplexobj(given):
        return _per_sensor(name, given)
    return _per_sensor(name, np.real(given)) + 1j * _per_sensor(name, np.imag(given))


def standard_normal(generator: np.random.Generator, like: np.ndarray) -> np.ndarray:
    """Noise with a mean square of 1, real or complex."""
    if not np.iscomplexobj(like):
        return generator.standard_normal(like.shape)
    return generator.standard_normal((*like.shape, 2)) @ [1, 1j] / 2**0.5


def is_real(model: NoiseModel) -> bool:
    return not any(
        np.iscomplexobj(array)
        for own in (model, getattr(model, "inner", None))
        if own
        for array in own._arrays().values()
    )


def _sigma(given: Any) -> np.ndarray | None:
    return None if given is None or not np.any(given) else _per_sensor("sigma", given, positive=True)


def _by_frame(function: Callable[[np.ndarray], Any], ideal: np.ndarray) -> np.ndarray:
    frames = [inputs.real_array("the noise model's result", function(row), True) for row in np.atleast_2d(ideal)]
    if wrong := [frame.shape for frame in frames if frame.shape != ideal.shape[-1:]]:
        raise FemdaError(
            f"The noise model returns shape {wrong[0]} for {ideal.shape[-1]} readings. Return one for each."
        )
    return np.reshape(frames, ideal.shape)


def affine_form(model: NoiseModel) -> tuple[np.ndarray, np.ndarray] | None:
    """Slope and offset, if the expected readings are affine in the ideal ones."""
    return model._affine()


def width_of(model: NoiseModel) -> int:
    """The number of sensors that the model is made for, or 1 if it suits any."""
    return model._width


def restricted(model: NoiseModel, chosen: np.ndarray) -> NoiseModel:
    """The model for some of its sensors."""
    return model._for(chosen)


def arrays_of(model: NoiseModel) -> dict[str, np.ndarray]:
    """What defines the model, without its inner one."""
    return model._arrays()


def from_arrays(kind: type[NoiseModel], read: Callable[[str], np.ndarray], has_sigma: bool) -> NoiseModel:
    """The reverse of `arrays_of`."""
    model = object.__new__(kind)
    for name in (*kind._data, "sigma") if has_sigma else kind._data:
        setattr(model, name, read(name))
    return model


def wrapped(values: np.ndarray, nyquist: np.ndarray) -> np.ndarray:
    return values - 2 * nyquist * np.round(values / (2 * nyquist))
