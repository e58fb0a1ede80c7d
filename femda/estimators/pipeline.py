"""Joins the parts of an estimator: a known bias → outliers → the search for atoms → a fitter."""

import numbers
import warnings
import weakref
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import spaces
from ..derived.formulas import Declared, Derivations
from ..derived.linear import Linear
from ..inference.forecast.dynamics import Transients
from ..inference.noise.bias import Gain, NoiseModel, affine_form, arrays_of, is_real, width_of
from ..inference.noise.covariance import Channels
from ..inference.noise.unknown import split
from ..inference.parameters.inversion import Inversion
from ..inference.parameters.regression import Regression
from ..inference.terms.bias import Bias
from ..manifold.background import Background
from ..manifold.snapshots import Snapshots
from ..runtime import inputs
from ..runtime.errors import FemdaError, FemdaWarning
from ..runtime.parallel import require_same, together
from ..sensors import Sensors
from ..sensors.collection import Added
from ..sensors.observation import ObservationSpace
from .atoms import Atoms
from .bayesian import BayesianFitter
from .bayesian_errors import BayesianErrors
from .checks import PredictiveChecks
from .conditioning import Conditioner, Known, Steady, as_columns, is_steady
from .correction import Correction, closed_form
from .error_bars import ErrorBars
from .families import Family, Shape
from .fitter import Fitter, Setting, about_the_mean
from .fixed import FixedFitter
from .fixed_errors import FixedErrors
from .frozen import Frozen, FrozenFitter
from .intake import as_groups
from .learning import Learner
from .outliers import WithoutOutliers
from .search import JointSearch, PaperSearch
from .series import Series
from .sharing import Shared
from .solution import Engine, Solution

JOINT = "joint"  # a way to take frames: all at once, whatever their order
_NEEDS_A_PRIOR = 'needs a prior, which a fixed `regularization` does not have. Use "auto".'


@dataclass(frozen=True)
class Options:
    """The estimators' arguments of the same names."""

    regularization: float | str = "auto"
    bounds: bool = False
    sigma: ArrayLike | None = None
    robust: bool = False
    noise: NoiseModel | None = None
    corrections: int | None = None
    search: str = "joint"
    jumps: int | None = None
    groups: ArrayLike | None = None
    frozen: Frozen | None = None


class Pipeline:
    """An estimator as femda works with it, and what its estimates share. All calls are collective."""

    # A method that takes its frames in `ways` of its own makes their `Assimilation` itself.
    ways: Sequence[str] = ()
    assimilation: Any = None
    concerns: Sequence[str] = ()  # of all frames together

    def __init__(
        self, background: Background, observation: ObservationSpace, options: Options, slow: Snapshots | None = None
    ) -> None:
        if not isinstance(background, Background) or not isinstance(observation, ObservationSpace):
            raise FemdaError("An estimator takes a background, from femda.pod, and then a femda.ObservationSpace.")
        spaces.require_same_space(background.space, observation.space, "The background and the observation space")
        if observation.sensors.internal.nonlinear:
            observation = ObservationSpace(about_the_mean(observation.sensors, background), observation.product)
        self.sensors = observation.sensors.internal.origin or observation.sensors  # as the user has them
        self.options, self.comm, m = options, spaces.comm_of(background.space), len(observation)
        self._known_bias, unknown = split(options.noise)
        stated = options.noise.sigma if options.noise and options.sigma is None else options.sigma
        with together(self.comm):
            xi, groups = _checked(options), as_groups(options.groups, m)
            sigma = inputs.broadcast("sigma", 1 if stated is None else stated, (m,), positive=True)
            if xi is not None and (unknown or groups.max() >= 0):
                raise FemdaError(f"{'An unknown bias' if unknown else 'The error of `groups`'} {_NEEDS_A_PRIOR}")
        switches = np.array([np.nan if xi is None else xi, options.bounds, options.robust], float)
        require_same(self.comm, "estimator's options", sigma, switches, groups)

        self.derivations, self._regressions = derivations_of(background), dict[Linear, Regression]()
        self.quantities: Sensors | None = None  # the model's, so that they can be asked for by name
        self.quantity_units: Sequence[str] = ()
        self._following = weakref.WeakKeyDictionary[Sensors, Sensors]()
        self._series: dict[bool, Series] = {}
        self._conditioned: dict[tuple[Known, bool], Pipeline] = {}
        self._shaped: tuple[Pipeline, Shape] | None = None
        own = None if stated is None else sigma
        setting = Setting(background, observation, bool(options.bounds), own, self._gains(m), slow, groups)
        self.fitter = fitter = self._fitter(setting, xi)
        self.errors: ErrorBars = FixedErrors(fitter) if isinstance(fitter, FixedFitter) else self._errors()
        self.checks = PredictiveChecks(fitter)
        self.atoms = None if slow is None else Atoms(slow, fitter.readout(fitter.sensors).atoms, fitter.variances)
        self.engine = self.new_engine()  # for readings that have no bias
        bias = self._known_bias or (Gain(0.0) if self.sensors.internal.nonlinear else None)
        self._correction = bias and Correction(fitter, self.engine, bias, options.corrections)
        self.learner = Learner(self._bayesian, unknown, self._jumps if self.atoms else None) if unknown else None

    def _fitter(self, setting: Setting, xi: float | None) -> Fitter:
        if frozen := self.options.frozen:
            return FrozenFitter(setting, frozen, bool(self.options.robust))
        return BayesianFitter(setting) if xi is None else FixedFitter(setting, xi)

    @property
    def _bayesian(self) -> BayesianFitter:
        assert isinstance(self.fitter, BayesianFitter)
        return self.fitter

    def _errors(self) -> BayesianErrors:
        me = weakref.proxy(self)  # a cycle would keep all factors until Python's next full collection
        return BayesianErrors(self._bayesian, lambda some: ((own._bayesian, k) for own, k in me.by_prior(some.known)))

    @cached_property
    def _default(self) -> BayesianErrors:
        """Even for a fixed ξ or frozen hyperparameters, it is the default that looks for atoms, and outliers beside
        them."""
        if isinstance(self.errors, BayesianErrors) and not self.options.frozen:
            return self.errors
        guide = BayesianFitter(replace(self.fitter.setting, bounds=False))
        return BayesianErrors(guide, lambda some: [(guide, np.arange(len(some)))])

    def new_engine(self) -> Engine:
        fitter, robust = self.fitter, bool(self.options.robust)
        if self.options.frozen and not self.atoms:
            return fitter
        engine = self._search(fitter, self.options.search)
        if fitter.xi is None or robust:
            is_own = fitter is self._default.fitter and (not self.atoms or self.options.search == "joint")
            judge = engine if is_own else self._search(self._default.fitter, "joint")
            engine = WithoutOutliers(self._default, judge, engine, robust, fitter.unknowns() + 1)
        return Shared(self.comm, engine) if fitter.xi is None and not self.atoms and not fitter.spread_over else engine

    def _search(self, fitter: Fitter, kind: str) -> Engine:
        if (atoms := self.atoms) is None:
            return fitter
        jumps, m = self.options.jumps, len(fitter.sensors)
        if jumps and jumps > min(m - 1, len(atoms.slow)):
            raise FemdaError(
                f"{jumps} jumps cannot be found with {m} sensors and {len(atoms.slow)} atoms. Ask for fewer."
            )
        if kind == "paper" and jumps is not None:
            return PaperSearch(fitter, None, atoms, jumps)
        joint = JointSearch(fitter, self._default.fitter, atoms, jumps, bool(self.options.robust))
        return joint if kind == "joint" else PaperSearch(fitter, joint, atoms, jumps)

    def _jumps(self, readings: np.ndarray) -> np.ndarray:
        """The atoms' share of these frames. A sensor that is off competes with them, as an outlier would."""
        assert self.atoms is not None
        found = JointSearch(guide := self._default.fitter, guide, self.atoms, self.options.jumps, True).solve(readings)
        return np.array([slow.readings if slow else np.zeros(readings.shape[1]) for slow in found.slow])

    def with_options(self, **changes: Any) -> "Pipeline":
        fitter = self.fitter
        other = Pipeline(fitter.background, fitter.observation, replace(self.options, **changes), fitter.slow)
        other.derivations, other.quantities = self.derivations, self.quantities
        other.quantity_units = self.quantity_units
        return other

    # --- Known parameters and shapes

    @cached_property
    def conditioner(self) -> Conditioner:
        return Conditioner(self.fitter.background)

    def known(self, given: Any, frames: int) -> np.ndarray | None:
        """What is given of each frame's parameters, checked."""
        if (frozen := self.options.frozen) and frozen.known and (given is None or isinstance(given, Mapping)):
            given = frozen.given | dict(given or {})
        if given is None:
            return None
        with together(self.comm):
            if not (columns := as_columns(given, frames)):
                return None
            if self.fitter.xi is not None:
                raise FemdaError(f"A known parameter {_NEEDS_A_PRIOR}")
            self._check_known(columns)
        require_same(self.comm, "given parameters", np.array(list(columns.values())))
        known = np.empty(frames, dtype=object)
        kinds = {name: Steady if is_steady(given[name]) else tuple for name in columns}
        for k in range(frames):
            entries = ((name, float(v[k]), float(s[k])) for name, (v, s) in columns.items() if not np.isnan(v[k]))
            known[k] = tuple(kinds[entry[0]](entry) for entry in entries)
        return known

    def _check_known(self, columns: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> None:
        for message in filter(None, [self.conditioner.outside(name, own[0]) for name, own in columns.items()]):
            warnings.warn(message, FemdaWarning, stacklevel=4)

    def conditioned(self, known: Known, in_time: bool = False) -> "Pipeline":
        """On these parameters. The most recent ones are kept."""
        if not known:
            return self
        if (other := self._conditioned.pop((known, in_time), None)) is None:
            background = self.conditioner.in_time(known) if in_time else self.conditioner(known)
            other = Pipeline(background, self.fitter.observation, self.options, self.fitter.slow)
        self._conditioned[known, in_time] = other
        while len(self._conditioned) > np.clip(2e4 // len(self.fitter.sensors), 2, 80):
            del self._conditioned[next(iter(self._conditioned))]
        return other

    def by_prior(self, known: np.ndarray) -> Iterator[tuple["Pipeline", np.ndarray]]:
        """From what is known of each frame: each prior's estimator, and its frames."""
        frames: dict[Known, list[int]] = {}
        for k, own in enumerate(known):
            frames.setdefault(own or (), []).append(k)
        shared: dict[Known, list[int]] = {}
        for own, some in frames.items():
            shared.setdefault(self.conditioner.rounded(own) if own else (), []).extend(some)
        return ((self.conditioned(own), np.sort(some)) for own, some in shared.items())

    def in_shape(self, values: Mapping[str, float]) -> tuple["Pipeline", Shape]:
        """For one member of the background's family. The last one is kept."""
        if self._shaped is None or self._shaped[1].values != values:
            fitter, derivations = self.fitter, self.derivations
            if self.sensors.internal.nonlinear:
                raise FemdaError("Nonlinear sensors cannot follow a shape. Make them on model.shaped(...).space.")
            shape = Shape(fitter.background.internal.learnt[Family], fitter.background.space, values)
            observation = ObservationSpace(shape.sensors(fitter.sensors)[0], shape.product(fitter.observation.product))
            slow = fitter.slow and shape.snapshots(fitter.slow)
            other = Pipeline(shape.background(fitter.background), observation, self.options, slow)
            other.derivations = derivations_of(other.fitter.background, derivations.fields, derivations.length_unit)
            other.quantities = self.quantities and shape.all_inside(self.quantities)
            self._shaped = other, shape
        return self._shaped

    # --- Bias

    def with_noise(self, deviations: np.ndarray) -> "Pipeline":
        """With the noise that was learnt for readings without their known bias."""
        return self.with_options(sigma=deviations * self.fitter.setting.gains)

    def _gains(self, m: int) -> np.ndarray:
        if (noise := self._known_bias) is None:
            return np.ones(m)
        if not is_real(noise):
            raise FemdaError("The noise model's gain or offset is complex, but these readings are real.")
        if width_of(noise) not in (1, m):
            raise FemdaError(f"The noise model is for {width_of(noise)} sensors, but there are {m}.")
        for layer in (noise, getattr(noise, "inner", noise)):
            require_same(self.comm, "noise model's numbers", *arrays_of(layer).values())
        affine = closed_form(noise, self.options.corrections)
        return np.ones(m) if affine is None else np.broadcast_to(np.abs(affine[0]), m)

    def unbiased(self, readings: np.ndarray) -> np.ndarray:
        """Without the bias that is known."""
        return self._correction.unbiased(readings) if self._correction else readings

    @property
    def known_gains(self) -> np.ndarray:
        """What each sensor's readings are divided by, before the fitter sees them."""
        return self.fitter.setting.gains

    def bias_at(self, learnt: Bias | None, moment: float) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The known bias and the learnt one together. Of a known one that is not affine, only what comes on top."""
        known, zeros = getattr(self._known_bias, "inner", self._known_bias), np.zeros(len(self.fitter.sensors))
        if (form := affine_form(known) if known else (zeros + 1, zeros)) is None and not self.learner:
            raise FemdaError("This noise model's bias is no gain and offset. Its `expected` gives it for any readings.")
        slope, offset = (zeros + 1, zeros) if form is None else form
        blank = zeros, zeros + (np.inf if self.learner else 0)
        (gains, of_gains), (offsets, of_offsets) = learnt.at(moment).values() if learnt else (blank, blank)
        return {
            "alpha": (slope - 1 + slope * gains, abs(slope) * of_gains),
            "offset": (offset + slope * offsets, abs(slope) * of_offsets),
        }

    # --- Frames

    def solve(self, readings: np.ndarray) -> Solution:
        """Each by itself. If a bias is being learnt, they must have lost both that and the known one."""
        if isinstance(self.fitter, BayesianFitter):
            self.fitter.expect(readings)
        return (self._correction if self._correction and not self.learner else self.engine).solve(readings)

    def untimed(self) -> str:
        """Why frames cannot be taken as a series in time; or else nothing."""
        if self.fitter.background.internal.get(Transients) is None:
            return (
                "The model has no dynamics. Train it from a problem with a `time_step`, or from a series with times; "
                "or take each frame by itself."
            )
        if self.options.frozen and not self.options.frozen.series:
            return "The estimator was frozen without `times`. Freeze it with them, or take each frame by itself."
        return (
            "" if self.fitter.xi is None else f"A filter or a smoother {_NEEDS_A_PRIOR} Or take each frame by itself."
        )

    def transients(self) -> Transients:
        if reason := self.untimed():
            raise FemdaError(reason)
        return self.fitter.background.internal.learnt[Transients]

    def series(self, driven: bool) -> Series:
        frozen = self.options.frozen and self.options.frozen.series
        if frozen and frozen.driven != driven:
            raise FemdaError(
                f"The estimator was frozen with{'' if frozen.driven else 'out'} `inputs`. Call it likewise."
            )
        if driven not in self._series:
            hyper = frozen.hyper if frozen else None
            self._series[driven] = Series(self._bayesian, driven, bool(self.options.robust), hyper)
        return self._series[driven]

    @property
    def method(self) -> str:
        return "sPBDW" if self.atoms else "bPBDW" if self.options.noise else "PBDW"

    @cached_property
    def inversion(self) -> Inversion:
        return Inversion(self.fitter.background.parameters, self.fitter.background.coefficients)

    def regression(self, linear: Linear) -> Regression:
        """From the modes' coefficients to those of what the parameters add to a derived field."""
        if linear not in self._regressions:
            fields = self.derivations.declared.linear.values()  # under known parameters, those of the moved snapshots
            dependence = next((own for own in fields if own.sites is linear.sites), linear).dependence
            assert dependence is not None
            self._regressions[linear] = Regression(
                self.fitter.background.coefficients[dependence.snapshots], dependence.coefficients
            )
        return self._regressions[linear]

    def following(self, quantities: Sensors, shares: np.ndarray) -> Sensors:
        """With what the parameters add to them, under this prior."""
        if quantities not in self._following:
            rests = self.derivations.declared.quantities
            if rests is None or len(shares) > rests.coefficients.shape[1]:
                raise FemdaError("These quantities change with another model's parameters. Take this model's own.")
            known = self.fitter.background.coefficients[rests.snapshots]
            fit, old = Regression(known, rests.coefficients[:, : len(shares)] @ shares), quantities.internal
            own = self._following[quantities] = Sensors(
                quantities.space, old.columns, quantities.positions, old.names, old.kinds
            )
            own.internal.added = Added(fit.slope, fit.mean - fit.slope @ fit.middle, (fit.spread**2).sum(axis=1))
        return self._following[quantities]

    def channels(self, sensors: Sensors) -> Channels:
        """One for each sensor, be it real or complex. Collective."""
        if sensors.internal.is_complex:
            return self.fitter.channels(sensors.internal.pairs)[::2]
        return self.fitter.channels(sensors)

    @cached_property
    def beta(self) -> float:
        return self.fitter.beta(self.fitter.observed, self.fitter.unit_spread)

    def betas(self) -> dict[int, float]:
        """β for the first few modes. The unit spread is triangular, so its leading block serves."""
        observed, spread = self.fitter.observed, self.fitter.unit_spread
        counts = mode_counts(len(spread), 16) if self.fitter.observation.internal.is_dense else []
        return {n: self.fitter.beta(observed[:, :n], spread[:n, :n]) for n in counts} or {len(spread): self.beta}


def derivations_of(
    background: Background, fields: Mapping[str, str] | None = None, length_unit: str = ""
) -> Derivations:
    declared = background.internal.get(Declared) or Declared()
    fields = spaces.named_parts(background.space, fields or dict.fromkeys(declared.parts, ""))
    return Derivations(background.space, declared, fields, length_unit)


def mode_counts(most: int, steps: int = 8) -> list[int]:
    """Some counts from 1 to `most`, for a curve."""
    return np.unique(np.linspace(1, most, steps).round().astype(int)).tolist()


def _checked(options: Options) -> float | None:
    """Returns ξ, or None for the default."""
    if not isinstance(options.bounds, bool | np.bool_):
        raise FemdaError("`bounds` is True or False: the bounds themselves come from the snapshots.")
    if options.search not in ("joint", "paper"):
        raise FemdaError(f'`search` is "joint" or "paper", not {options.search!r}.')
    for name in ("corrections", "jumps"):
        if getattr(options, name) is not None:
            inputs.count(name, getattr(options, name), least=0)
    xi: Any = options.regularization
    if isinstance(xi, str) and xi == "auto":
        return None
    if isinstance(xi, bool) or not isinstance(xi, numbers.Real) or not float(xi) >= 0:
        raise FemdaError(f'`regularization` is "auto" or a number from 0 to infinity, not {xi!r}.')
    return float(xi)
