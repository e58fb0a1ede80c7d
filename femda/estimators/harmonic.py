"""An estimator for complex readings. It gives each spectral line its prior. The analysis, the outliers and the error
bars are those of any frame."""

import copy
import weakref
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..inference.analysis.gains import Owners
from ..inference.analysis.pooling import Pooled
from ..inference.noise.bias import affine_form, width_of
from ..inference.noise.unknown import Unknown, owners_of, split
from ..inference.terms.gains import Gains
from ..inference.terms.lines import Scale, line_prior
from ..manifold.background import Background
from ..manifold.harmonic import FREQUENCY
from ..manifold.snapshots import Snapshots
from ..runtime import inputs
from ..runtime.errors import FemdaError
from ..runtime.pairs import as_complex, as_pairs
from ..runtime.parallel import require_same
from ..sensors.observation import ObservationSpace
from .bayesian_errors import BayesianErrors
from .conditioning import Conditioner, Known, ranges_of
from .fitter import Fitter, Setting
from .intake import as_groups
from .learning import MOST_OWNERS
from .lines import LineChecks, LineErrors, LineFitter, in_pairs
from .pipeline import JOINT, Options, Pipeline
from .solution import require_finite

_NEAREST = 0.2  # the share of the snapshots that stand for parameters that are given


class HarmonicPipeline(Pipeline):
    """`sensors` and `options` are the user's. The fitter has their pairs."""

    ways = (JOINT,)

    def __init__(
        self, background: Background, observation: ObservationSpace, options: Options, slow: Snapshots | None = None
    ) -> None:
        sensors, (known, unknown), m = observation.sensors, split(options.noise), len(observation)
        if slow is not None or options.bounds:
            raise FemdaError("Complex readings go with neither atoms nor `bounds`, since a line may have any size.")
        if (form := affine_form(known) if known else (1.0, 0.0)) is None or (known and width_of(known) not in (1, m)):
            raise FemdaError(f"The known bias of complex readings is a Gain, for all sensors or for each of the {m}.")
        stated = options.noise.sigma if options.noise and options.sigma is None else options.sigma
        if stated is not None:  # of either part, without the gain
            stated = np.repeat(inputs.broadcast("sigma", stated, (m,), positive=True) / np.abs(form[0]), 2) / 2**0.5
        pairs = ObservationSpace(sensors.internal.pairs, observation.product)
        super().__init__(in_pairs(background), pairs, replace(options, sigma=stated, noise=None, groups=None))
        self.sensors, self.options, self.background, self._form = sensors, options, background, form
        self.owners = _owners(sensors.names, groups := as_groups(options.groups, m), unknown)
        require_same(self.comm, "gains and groups", as_pairs(np.r_[form[0], form[1]]), groups.astype(float))
        self.checks = LineChecks(self._default.fitter)  # type: ignore[assignment]
        self.gains: Gains | None = None
        self.concerns: list[str] = []
        self._priors: dict[Known, tuple[LineFitter, float]] = {}
        self._by_key: dict[Known, Pipeline] = {}

    def _fitter(self, setting: Setting, xi: float | None) -> Fitter:
        if xi is not None:
            raise FemdaError('A line has a prior that follows its frequency, so `regularization` must be "auto".')
        return LineFitter(setting)

    @cached_property
    def _default(self) -> BayesianErrors:
        me, fitter = weakref.proxy(self), self.fitter
        assert isinstance(fitter, LineFitter)
        return LineErrors(fitter, lambda some: ((own.fitter, k) for own, k in me.by_prior(some.known)))

    def untimed(self) -> str:
        return "Complex readings are spectral lines, and no series in time. Give their frequencies instead."

    # --- Each line's prior

    @cached_property
    def conditioner(self) -> Conditioner:
        return Conditioner(self.background)

    @cached_property
    def band(self) -> tuple[float, float] | None:
        """The trained frequencies, if they vary."""
        return band if (band := band_of(self.background)) and band[0] < band[1] else None

    def _check_known(self, columns: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> None:
        super()._check_known({name: own for name, own in columns.items() if name != FREQUENCY})
        if FREQUENCY in columns and (band := band_of(self.background)):
            values = columns[FREQUENCY][0]
            if len(beyond := values[~is_within(values, band) & ~np.isnan(values)]):
                raise FemdaError(
                    f"The frequency {beyond[0]:.6g} Hz lies outside the trained band, {band[0]:.6g} to {band[1]:.6g} "
                    "Hz. Check its unit, leave such lines out, or train on a wider band."
                )

    def _key(self, known: Known | None) -> Known:
        """Lines with one key share their prior."""
        others = tuple(entry for entry in known or () if entry[0] != FREQUENCY)
        frequency = next((value for name, value, _ in known or () if name == FREQUENCY), None)
        if frequency is None or not self.band:
            return self.conditioner.rounded(others)
        return (
            (FREQUENCY, round(float(Scale(self.band[1])(frequency)) + 1e-6), 0.0),
            *self.conditioner.rounded(others),
        )

    def keys(self, known: np.ndarray) -> dict[Known, np.ndarray]:
        """The frames of each, in the order of their frequencies."""
        frames: dict[Known, list[int]] = {}
        for k, own in enumerate(known):
            frames.setdefault(self._key(own), []).append(k)
        return {key: np.array(frames[key]) for key in sorted(frames, key=place_of)}

    def prior(self, key: Known) -> tuple[LineFitter, float]:
        """A fitter that has it, and the simulated strength."""
        if key not in self._priors:
            background, sweeps, others = self.background, self.background.internal.sweeps, key[_has_place(key) :]
            coefficients, frequencies = background.coefficients, background.parameters.get(FREQUENCY)
            owners = np.arange(len(coefficients))
            if sweeps:
                coefficients, frequencies, owners = sweeps.coefficients, sweeps.frequencies, sweeps.snapshots
            distances = np.zeros(len(owners))
            if _has_place(key) and self.band and frequencies is not None:
                distances = Scale(self.band[1])(frequencies) - place_of(key)
            if others:
                apart = self.conditioner.distances(others)[owners]
                distances[apart > np.quantile(apart, _NEAREST)] = np.inf
            prior, size = line_prior(distances, coefficients)
            assert isinstance(self.fitter, LineFitter)
            self._priors[key] = self.fitter.for_lines(prior, repr(key).encode()), size
        return self._priors[key]

    def by_prior(self, known: np.ndarray) -> Iterator[tuple[Pipeline, np.ndarray]]:
        if not self._by_key:
            return iter([(self, np.arange(len(known)))])
        return ((self._by_key[key], frames) for key, frames in self.keys(known).items())

    def _copy(self, fitter: Fitter) -> "HarmonicPipeline":
        other = copy.copy(self)
        del other._default
        other.fitter, other._by_key = fitter, {}
        other.errors, other.engine = other._default, other.new_engine()
        return other

    def having_learnt(self, keys: Iterable[Known], found: Pooled, gains: Gains | None) -> "HarmonicPipeline":
        whole = self._copy(self.fitter)
        each = zip(keys, found.sizes, strict=True)
        whole._by_key = {key: self._copy(self.prior(key)[0].pooled(sizes, found.relative)) for key, sizes in each}
        whole.gains, whole.concerns = gains, []
        return whole

    # --- Bias

    def unbiased(self, readings: np.ndarray) -> np.ndarray:
        require_finite(readings)
        return as_pairs((as_complex(readings) - self._form[1]) / self._form[0])

    def bias_at(self, learnt: Any, moment: float) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        zeros = np.zeros(len(self.sensors))
        gains, deviations = learnt.at(moment) if learnt else (zeros + 1, zeros)
        return {
            "alpha": (self._form[0] * gains - 1, np.abs(self._form[0]) * deviations),
            "offset": (self._form[1] + zeros, zeros),
        }

    @property
    def known_gains(self) -> np.ndarray:
        return np.abs(self._form[0])

    def betas(self) -> dict[int, float]:
        return {n // 2: beta for n, beta in super().betas().items() if n % 2 == 0}


def band_of(background: Background) -> tuple[float, float] | None:
    """The lowest and the highest trained frequency, if the snapshots know theirs."""
    if sweeps := background.internal.sweeps:
        return sweeps.band
    if (known := background.parameters.get(FREQUENCY)) is None:
        return None
    low, high = ranges_of(background).get(FREQUENCY, known[[0, 0]])
    return max(float(low), 0.0), float(high)


def is_within(frequencies: np.ndarray, band: tuple[float, float]) -> np.ndarray:
    """To within a detuning."""
    scale = Scale(band[1] or 1.0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return (
            (frequencies >= 0) & (scale(frequencies) >= scale(band[0]) - 1) & (scale(frequencies) <= scale(band[1]) + 1)
        )


def _has_place(key: Known) -> bool:
    return bool(key) and key[0][0] == FREQUENCY


def place_of(key: Known) -> float:
    """On the axis of frequency. Lines without one lie far from all others."""
    return key[0][1] if _has_place(key) else 1e4


def _owners(names: list[str], groups: np.ndarray, unknown: Unknown | None) -> Owners | None:
    members = [groups == group for group in range(groups.max() + 1)]
    labels, has_all = [f"the group of sensor '{names[own.argmax()]}'" for own in members], False
    if unknown and unknown.gain != 0:
        owners, more = owners_of(unknown, names)
        members += [owners == owner for owner in range(len(more))]
        if has_all := bool(owners.min() >= 0):
            members, more = [*members, owners >= 0], [*more, f"all {len(names)} sensors"]
        labels += more
    if len(labels) > MOST_OWNERS:
        raise FemdaError(f"Gains are learnt for at most {MOST_OWNERS} sensors or groups. Group those that share one.")
    gain = unknown.gain if unknown else None
    return Owners(np.array(members, float).T, labels, int(groups.max()) + 1, has_all, gain) if labels else None
