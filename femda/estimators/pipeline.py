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
from ..inference.inversion import Inversion
from ..inference.regression import Regression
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
from .fitter import Setting
from .fixed import FixedFitter
from .fixed_errors import FixedErrors
from .plausibility import Plausibility
from .robust import Robust
from .search import JointSearch, PaperSearch
from .solution import Engine, Solution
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
        gains = self._gains(len(observation))
        setting = Setting(background, observation, bool(options.bounds), None if stated is None else sigma, gains, slow)
        self.errors = AveragedErrors(AveragedFitter(setting)) if xi is None else FixedErrors(FixedFitter(setting, xi))
        self.fitter = fitter = self.errors.fitter
        self.plausibility = Plausibility(self.errors)
        self.atoms = None if slow is None else Atoms(slow, fitter.readout(fitter.sensors).atoms, fitter.variances)
        engine = fitter if self.atoms is None else self._search(self.atoms)
        if options.robust:
            engine = Robust(self.errors, engine)
        elif engine is fitter and xi is None and stated is None:
            engine = HeavyTails(self.errors)
        self._outermost = Correction(fitter, engine, noise, options.corrections) if noise else engine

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
        return self._outermost.solve(readings)

    @property
    def method(self) -> str:
        return "sPBDW" if self.atoms else "bPBDW" if self.options.noise else "PBDW"

    @cached_property
    def inversion(self) -> Inversion:
        return Inversion(self.fitter.background.parameters, self.fitter.background.coefficients)

    def regression(self, linear: Linear) -> Regression:
        """From the modes' coefficients to those of what the parameters add to a derived field."""
        assert linear.dependence is not None
        if linear not in self._regressions:
            known = self.fitter.background.coefficients[linear.dependence.snapshots]
            self._regressions[linear] = Regression(known, linear.dependence.coefficients)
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
