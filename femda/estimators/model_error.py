"""The model error's functions on the mesh: the PDE's responses to loads, if the model has them, and the smooth ones."""

import numpy as np

from ..algebra import spaces
from ..algebra.basis import Basis
from ..algebra.by_component import ByComponent
from ..algebra.products import InnerProduct
from ..algebra.smooth import USUAL, SmoothBasis, smooth_basis, usual_count
from ..inference.terms.loads import Functions, LoadPrior, load_prior
from ..inference.terms.model_error import spectra
from ..manifold.responses import Responses
from ..sensors import Sensors
from .signal import Signal

_FEWEST, _MOST = 32, 768  # smooth functions for each component
_SMALL = 5000  # unknowns, below which the functions are made in a moment
_LARGE = 300_000  # unknowns, past which few sensors get few functions


def _smooth_count(sensors: Sensors) -> int:
    """In three dimensions the usual count resolves only six waves each way, so dense sensors get more."""
    space, m = sensors.space, len(sensors)
    if spaces.sizes(space)[1] > _LARGE:
        return int(np.clip(2 * m, _FEWEST, USUAL))
    if space.mesh.topology.dim == 3 and m > 2 * _MOST:
        return max(USUAL, _MOST // spaces.value_size(space))
    return usual_count(space)


def worth_storing(product: InnerProduct, sensors: Sensors | None, has_responses: bool) -> SmoothBasis | None:
    """The smooth functions that an estimator for these sensors would make. On a large mesh their number hangs on the
    sensors, so without any none are made. Responses have needed them already. Collective."""
    size = spaces.sizes(product.space)[1]
    if (size < _SMALL and not has_responses) or (sensors is None and size > _LARGE):
        return None
    return smooth_basis(product, usual_count(product.space) if sensors is None else _smooth_count(sensors))


class ModelError:
    """The columns [Ψ Φ], whose coefficients are b. All calls are collective."""

    def __init__(self, product: InnerProduct, responses: Responses | None, sensors: Sensors) -> None:
        self.responses, self.smooth = responses, smooth_basis(product, _smooth_count(sensors))
        self.loaded = len(responses.states) if responses else 0

    def __len__(self) -> int:
        return self.loaded + len(self.smooth)

    def spectra(self, signal: Signal) -> np.ndarray:
        """For each length, b's variances under a smooth model error that is as large as the signal."""
        sizes = zip(self.smooth.eigenvalues, signal.square_integrals(self.smooth.masks), strict=True)
        smooth = np.hstack([size * spectra(mu, self.smooth.count) for mu, size in sizes])
        return np.pad(smooth, ((0, 0), (self.loaded, 0)))

    def load_prior(self, signal: Signal) -> LoadPrior | None:
        if (responses := self.responses) is None:
            return None
        gram = np.tensordot(signal.sizes**-2 / len(signal.sizes), responses.grams, 1)
        return load_prior([Functions(load.roughness, load.centres, load.values) for load in responses.loads], gram)

    def read(self, sensors: Sensors, out: np.ndarray | None = None, kept: slice = slice(None)) -> np.ndarray:
        """(sensors, b). A rank may keep only some of the sensors' rows."""
        readings = np.empty((len(sensors), len(self)), order="F") if out is None else out
        self.smooth.read(*sensors.internal.support, out=readings[:, self.loaded :], kept=kept)
        if self.responses:
            whole = ByComponent(self.responses.states, np.ones((1, len(self.responses.states.array)), dtype=bool))
            whole.read(*sensors.internal.support, out=readings[:, : self.loaded], kept=kept)
        return readings

    def representers(self, readings: np.ndarray) -> np.ndarray:
        """About the diagonal of PBDW's K, from what `read` gave."""
        smooth, own = self.smooth, readings[:, self.loaded :]
        inverses = np.concatenate([np.pad(1 / mu, (0, smooth.count - len(mu))) for mu in smooth.eigenvalues])
        return np.einsum("ij,ij,j->i", own, own, inverses)

    def add_to(self, states: Basis, coefficients: np.ndarray) -> None:
        self.smooth.add_to(states, coefficients[self.loaded :])
        if self.responses and coefficients[: self.loaded].any():
            states.add(self.responses.states, coefficients[: self.loaded])

    def variance(self, modes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Of this rank's rows of [modes Ψ Φ] x, where x has this covariance."""
        return self.smooth.variance([modes, *([self.responses.states.array] if self.responses else [])], covariance)
