"""PBDW with the sensors' bias removed."""

import warnings
from typing import Any

import numpy as np

from ..inference.bias import NoiseModel
from ..manifold.background import Background
from ..runtime import inputs
from ..runtime.errors import FemdaError, FemdaWarning, listing
from ..runtime.parallel import require_same
from ..sensors.observation import ObservationSpace
from .correction import Correction, closed_form
from .pbdw import PBDW
from .solution import Solution


class BPBDW(PBDW):
    """PBDW on readings that are corrected by a noise model: y ← y₀ − (E[R(u)] − Lu). All calls are collective.

    `corrections=1` takes the paper's one step, which leaves α² of a gain α. The default goes on to the limit: in
    closed form for an affine model, else by an accelerated iteration. The other options are those of `PBDW`;
    `sigma` is the scatter of the readings as measured, and defaults to the noise model's.
    """

    def __init__(
        self,
        background: Background,
        observation: ObservationSpace,
        noise: NoiseModel,
        corrections: int | None = None,
        regularization: float | str = "auto",
        bounds: bool = False,
        sigma: Any = None,
        robust: bool = False,
    ) -> None:
        if not isinstance(noise, NoiseModel):
            raise FemdaError("`noise` must be a model from femda.noise, such as Gain(0.1) or Custom(function).")
        self._noise = noise
        self.noise: NoiseModel | None = noise
        self._corrections = None if corrections is None else inputs.count("corrections", corrections, least=0)
        super().__init__(
            background, observation, regularization, bounds, noise.sigma if sigma is None else sigma, robust
        )
        self._correction = Correction(self._fitter, self._engine, noise, self._corrections)

    def _gains(self) -> np.ndarray:
        m = len(self.observation)
        if self._noise._width not in (1, m):
            raise FemdaError(f"The noise model is for {self._noise._width} sensors, but there are {m}.")
        for layer in (self._noise, getattr(self._noise, "inner", self._noise)):
            require_same(self._comm, "noise model's numbers", *layer._arrays().values())
        affine = closed_form(self._noise, self._corrections)
        return super()._gains() if affine is None else np.broadcast_to(np.abs(affine[0]), m)

    def _solve(self, readings: np.ndarray) -> Solution:
        solution = self._correction.solve(readings)
        if len(failed := np.flatnonzero(~solution.converged)):
            warnings.warn(
                f"The bias correction did not converge for frame {listing(failed)}, so the estimate is still biased. "
                "The noise model may be flat or jump there, or no state may give these readings.",
                FemdaWarning,
                stacklevel=3,
            )
        return solution
