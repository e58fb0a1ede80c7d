"""The observation space W_m."""

from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from . import spaces
from .basis import Basis
from .covariance import Covariance, DenseCovariance
from .errors import FemdaError
from .products import InnerProduct
from .sensors import Sensors
from .snapshots import BLOCK

_MOST_CROSSINGS = 10**7


class ObservationSpace:
    """The span of the sensors' Riesz representers R = A⁻¹Lᵀ in the ambient product. All calls are collective.

    `observation[i]` is the representer of sensor i, a Function.
    """

    def __init__(self, sensors: Sensors, product: InnerProduct) -> None:
        if not isinstance(sensors, Sensors) or not isinstance(product, InnerProduct):
            raise FemdaError("An ObservationSpace takes sensors and a product, such as femda.h1(V, length=0.1).")
        spaces.require_same_space(sensors.space, product.space, "The sensors and the product")
        self.sensors, self.product, self.space = sensors, product, sensors.space
        self._memory: WeakKeyDictionary[Sensors, dict[str, Any]] = WeakKeyDictionary()
        self._is_dense = True

    def __len__(self) -> int:
        return len(self.sensors)

    def __getitem__(self, index: int) -> fem.Function:
        weights = np.zeros((len(self), 1))
        weights[index] = 1
        return self._lift(weights)[0]

    def project(self, state: fem.Function | PETSc.Vec) -> PETSc.Vec:
        """The paper's observation ω of a state: the element of W_m that has the same readings."""
        covariance = self._noise_free(np.ones(len(self), dtype=bool))
        weights = covariance.rotate_back(covariance.solve(0.0, covariance.rotate(self.sensors(state)[:, None])))
        lifted = self._lift(weights)
        return spaces.vector(self.space, lifted.array[:, 0])

    @cached_property
    def _representers(self) -> Basis:
        loads = Basis(self.space, len(self))
        entries = self.sensors._columns.tocoo()
        loads.array[entries.row, entries.col] = entries.data
        return self.product._riesz.solve(loads)

    @cached_property
    def _gram(self) -> np.ndarray:
        """K = LR."""
        gram = self.sensors._observe(self._representers)
        return (gram + gram.T) / 2

    def _lift(self, weights: np.ndarray) -> Basis:
        """R · weights."""
        return self._representers.combined(weights)

    def _remembered(self, sensors: Sensors, name: str, compute: Callable[[], Any]) -> Any:
        memory = self._memory.setdefault(sensors, {})
        if name not in memory:
            memory[name] = compute()
        return memory[name]

    def _seen_by(self, sensors: Sensors) -> np.ndarray:
        """Other sensors' readings of the representers."""
        if sensors is self.sensors:
            return self._gram
        return self._remembered(sensors, "representers", lambda: sensors._observe(self._representers))

    def _sampled_by(self, sensors: Sensors) -> np.ndarray:
        """Sensors' readings of the product's random fields."""
        return self._remembered(sensors, "random", lambda: sensors._observe(self.product._random_fields))

    def _against(self, sensors: Sensors) -> tuple[np.ndarray, np.ndarray]:
        """The squared norms of a few other sensors' representers, and their products with these."""

        def compute() -> tuple[np.ndarray, np.ndarray]:
            other = self if sensors is self.sensors else ObservationSpace(sensors, self.product)
            return np.diag(other._gram), other._seen_by(self.sensors).T

        return self._remembered(sensors, "against", compute)

    def _read_update(self, sensors: Sensors, weights: np.ndarray) -> np.ndarray:
        """Other sensors' readings of R · weights."""
        if len(sensors) * len(self) <= _MOST_CROSSINGS:
            return self._seen_by(sensors) @ weights
        blocks = np.array_split(weights, -(-weights.shape[1] // BLOCK), axis=1)
        return np.hstack([sensors._observe(self._lift(block)) for block in blocks])

    def _covariance(self, present: np.ndarray, variances: np.ndarray) -> Covariance:
        return DenseCovariance(self._gram[np.ix_(present, present)], variances[present])

    def _noise_free(self, present: np.ndarray) -> DenseCovariance:
        """For ξ = 0, where the sensors' scales are free: equal ones show best which sensors are dependent."""
        gram = self._gram[np.ix_(present, present)]
        diagonal = np.diag(gram)
        # A sensor on Dirichlet unknowns has only round-off there, which must not be scaled up.
        seen = self._free_share[present] > 1e-9
        return DenseCovariance(gram * seen * seen[:, None], np.where(seen, diagonal, 1.0))

    @cached_property
    def _free_share(self) -> np.ndarray:
        """How much of each sensor's weight lies off the Dirichlet unknowns."""
        weights = abs(self.sensors._columns).T
        free, every = self.sensors._comm.allreduce(
            np.array([weights @ (1.0 - self.product._fixed), weights @ np.ones(weights.shape[1])])
        )
        return free / every
