"""Joins the parts of an estimator: bias correction → wild readings → the search for atoms → a fitter."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import spaces
from ..derived.formulas import Declared, Derivations
from ..derived.linear import Linear
from ..inference.bias import NoiseModel, arrays_of, width_of
from ..inference.dynamics import Transients
from ..inference.inversion import Inversion
from ..inference.regression import Regression
from ..inference.unknown import Unknown
from ..manifold.background import Background
from ..manifold.snapshots import Snapshots
from ..runtime import inputs
from ..runtime.errors import FemdaError
from ..runtime.parallel import require_same, together
from ..sensors import Sensors
from ..sensors.observation import ObservationSpace
from .atoms import Atoms
from .averaged import AveragedFitter
from .averaged_errors import AveragedErrors
from .correction import Correction, closed_form
from .families import Family, Shape
from .fitter import Setting
from .fixed import FixedFitter
from .fixed_errors import FixedErrors
from .learning import Learner
from .narrowing import Known, Narrower
from .plausibility import Plausibility
from .robust import DenseRobust, Robust
from .search import JointSearch, PaperSearch
from .sharing import Shared
from .solution import Engine, Solution
from .timed import Timed
from .timed_errors import TimedErrors
from .wild import HeavyTails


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


class Pipeline:
    """An estimator as femda works with it, and what its estimates share. All calls are collective."""

    def __init__(
        self, background: Background, observation: ObservationSpace, options: Options, slow: Snapshots | None = None
    ) -> None:
        if not isinstance(background, Background) or not isinstance(observation, ObservationSpace):
            raise FemdaError("An estimator takes a background, from femda.pod, and then a femda.ObservationSpace.")
        spaces.require_same_space(background.space, observation.space, "The background and the observation space")
        self.options, self.comm, noise = options, spaces.comm_of(background.space), options.noise
        stated = noise.sigma if noise and options.sigma is None else options.sigma
        with together(self.comm):
            xi = _checked(options)
            sigma = inputs.broadcast("sigma", 1 if stated is None else stated, (len(observation),), positive=True)
        switches = np.array([np.nan if xi is None else xi, options.bounds, options.robust], float)
        require_same(self.comm, "estimator's options", sigma, switches)

        self.derivations, self._regressions = derivations_of(background), dict[Linear, Regression]()
        self.quantities: Sensors | None = None  # the model's, so that they can be asked for by name
        self._timed: dict[bool, tuple[Timed, TimedErrors]] = {}
        self._narrowed: dict[Known, Pipeline] = {}
        self._shaped: tuple[Pipeline, Shape] | None = None
        gains = self._gains(len(observation))
        setting = Setting(background, observation, bool(options.bounds), None if stated is None else sigma, gains, slow)
        self.errors = AveragedErrors(AveragedFitter(setting)) if xi is None else FixedErrors(FixedFitter(setting, xi))
        self.fitter = fitter = self.errors.fitter
        self.plausibility = Plausibility(fitter)
        self.atoms = None if slow is None else Atoms(slow, fitter.readout(fitter.sensors).atoms, fitter.variances)
        engine = fitter if self.atoms is None else self._search(self.atoms)
        if options.robust:
            engine = DenseRobust(self.errors) if fitter.is_dense else Robust(self.errors, engine)
        elif engine is fitter and xi is None and stated is None:
            engine = HeavyTails(self.errors)
        if xi is None and self.atoms is None:
            engine = Shared(self.comm, engine)
        self.learner = self._learner(noise) if isinstance(getattr(noise, "inner", noise), Unknown) else None
        self._outermost = (
            Correction(fitter, engine, noise, options.corrections) if noise and not self.learner else engine
        )

    def _learner(self, noise: Any) -> Learner:
        conflicts = {
            "aliased readings: unwrap them first": not isinstance(noise, Unknown),
            'a fixed `regularization`: use "auto"': self.fitter.xi is not None,
            "sPBDW's atoms: choose the method bpbdw": self.atoms is not None,
            "`corrections`: it is removed whole": self.options.corrections is not None,
        }
        if found := [words for words, holds in conflicts.items() if holds]:
            raise FemdaError(f"An unknown bias cannot be learnt with {found[0]}.")
        assert isinstance(self.fitter, AveragedFitter)
        return Learner(self.fitter, noise)

    @cached_property
    def narrower(self) -> Narrower:
        return Narrower(self.fitter.background)

    def narrowed(self, known: Known) -> "Pipeline":
        """For these parameters. The most recent ones are kept."""
        if not known:
            return self
        if (other := self._narrowed.pop(known, None)) is None:
            other = Pipeline(self.narrower(known), self.fitter.observation, self.options, self.fitter.slow)
        self._narrowed[known] = other
        while len(self._narrowed) > np.clip(2e4 // len(self.fitter.sensors), 2, 80):
            del self._narrowed[next(iter(self._narrowed))]
        return other

    def in_shape(self, values: Mapping[str, float]) -> tuple["Pipeline", Shape]:
        """For one member of the background's family. The last one is kept."""
        if self._shaped is None or self._shaped[1].values != values:
            fitter, derivations = self.fitter, self.derivations
            shape = Shape(fitter.background.internal.learnt[Family], fitter.background.space, values)
            observation = ObservationSpace(shape.sensors(fitter.sensors)[0], shape.product(fitter.observation.product))
            slow = fitter.slow and shape.snapshots(fitter.slow)
            other = Pipeline(shape.background(fitter.background), observation, self.options, slow)
            other.derivations = derivations_of(other.fitter.background, derivations.fields, derivations.length_unit)
            other.quantities = self.quantities and shape.all_inside(self.quantities)
            self._shaped = other, shape
        return self._shaped

    def with_sigma(self, sigma: np.ndarray) -> "Pipeline":
        other = Pipeline(self.fitter.background, self.fitter.observation, replace(self.options, sigma=sigma))
        other.derivations, other.quantities = self.derivations, self.quantities
        return other

    def _gains(self, m: int) -> np.ndarray:
        if (noise := self.options.noise) is None:
            return np.ones(m)
        if width_of(noise) not in (1, m):
            raise FemdaError(f"The noise model is for {width_of(noise)} sensors, but there are {m}.")
        for layer in (noise, getattr(noise, "inner", noise)):
            require_same(self.comm, "noise model's numbers", *arrays_of(layer).values())
        affine = closed_form(noise, self.options.corrections)
        return np.ones(m) if affine is None else np.broadcast_to(np.abs(affine[0]), m)

    def _search(self, atoms: Atoms) -> Engine:
        fitter, jumps, m = self.fitter, self.options.jumps, len(self.fitter.sensors)
        if jumps and jumps > min(m - 1, len(atoms.slow)):
            raise FemdaError(
                f"{jumps} jumps cannot be found with {m} sensors and {len(atoms.slow)} atoms. Ask for fewer."
            )
        if self.options.search == "paper" and jumps is not None:
            return PaperSearch(fitter, None, atoms, jumps)
        guide = fitter if isinstance(fitter, AveragedFitter) else AveragedFitter(replace(fitter.setting, bounds=False))
        joint = JointSearch(fitter, guide, atoms, jumps, bool(self.options.robust))
        return joint if self.options.search == "joint" else PaperSearch(fitter, joint, atoms, jumps)

    def solve(self, readings: np.ndarray) -> Solution:
        if isinstance(self.fitter, AveragedFitter):
            self.fitter.expect(readings)
        return self._outermost.solve(readings)

    def unbiased(self, readings: np.ndarray) -> np.ndarray:
        return self._outermost.unbiased(readings) if isinstance(self._outermost, Correction) else readings

    def untimed(self) -> str:
        """Why frames cannot be taken as one history; or else nothing."""
        if self.fitter.background.internal.get(Transients) is None:
            return (
                "The model has no dynamics. Train it from a problem with a `time_step`, or from a series with times; "
                "or take each frame by itself."
            )
        if self.fitter.xi is not None:
            return 'The filter and the smoother need the default regularization, "auto". Or take each frame by itself.'
        if self.atoms:
            return (
                "The filter and the smoother cannot follow sPBDW's atoms. Choose another method, or take each frame "
                "by itself."
            )
        return ""

    def transients(self) -> Transients:
        if reason := self.untimed():
            raise FemdaError(reason)
        return self.fitter.background.internal.learnt[Transients]

    def timed(self, driven: bool) -> tuple[Timed, TimedErrors]:
        if driven not in self._timed:
            transients = self.transients()
            assert isinstance(self.fitter, AveragedFitter)
            timed = Timed(self.fitter, transients, driven, bool(self.options.robust))
            self._timed[driven] = timed, TimedErrors(timed)
        return self._timed[driven]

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
