"""The observation space W_m."""

from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..algebra import spaces
from ..algebra.basis import Basis
from ..algebra.products import InnerProduct
from ..runtime.errors import FemdaError
from ..runtime.parallel import total
from . import Sensors
from .gram import DenseCovariance
from .saddle import SaddleCovariance

_MOST_DENSE = 2500  # sensors whose Gram matrix is stored
_MOST_KEPT = 125_000_000  # numbers in the stored representers: 1 GB
_MOST_CROSSINGS = 10**7
_COLUMNS = 32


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
        self._is_dense = len(sensors) <= _MOST_DENSE
        self._keeps_representers = self._is_dense and len(sensors) * spaces.sizes(self.space)[1] <= _MOST_KEPT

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
        return self.product._riesz.solve(self.sensors._columns)

    @cached_property
    def _gram(self) -> np.ndarray:
        """K = LR."""
        gram = self._read_representers(self.sensors)
        return (gram + gram.T) / 2

    def _read_representers(self, sensors: Sensors) -> np.ndarray:
        if self._keeps_representers:
            return sensors._observe(self._representers)
        loads = self.sensors._columns.tocsc()
        blocks = (
            self.product._riesz.solve(loads[:, start : start + _COLUMNS]) for start in range(0, len(self), _COLUMNS)
        )
        return np.hstack([sensors._observe(block) for block in blocks])

    def _lift(self, weights: np.ndarray) -> Basis:
        """R · weights."""
        if self._keeps_representers:
            return self._representers.combined(weights)
        return self.product._riesz.solve(self.sensors._columns @ weights)

    def _remembered(self, sensors: Sensors, name: str, compute: Callable[[], Any]) -> Any:
        memory = self._memory.setdefault(sensors, {})
        if name not in memory:
            memory[name] = compute()
        return memory[name]

    def _seen_by(self, sensors: Sensors) -> np.ndarray:
        """Other sensors' readings of the representers."""
        if sensors is self.sensors:
            return self._gram
        return self._remembered(sensors, "representers", lambda: self._read_representers(sensors))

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
        at_hand = self._keeps_representers or (self._is_dense and sensors is self.sensors)
        if at_hand and len(sensors) * len(self) <= _MOST_CROSSINGS:
            return self._seen_by(sensors) @ weights
        blocks = np.array_split(weights, -(-weights.shape[1] // _COLUMNS), axis=1)
        return np.hstack([sensors._observe(self._lift(block)) for block in blocks])

    def _covariance(self, present: np.ndarray, variances: np.ndarray) -> DenseCovariance | SaddleCovariance:
        if not self._is_dense:
            return SaddleCovariance(self.product._riesz, self.sensors._columns[:, present], variances[present])
        return DenseCovariance(self._gram[np.ix_(present, present)], variances[present])

    def _noise_free(self, present: np.ndarray) -> DenseCovariance | SaddleCovariance:
        """For ξ = 0, where the sensors' scales are free: equal ones show best which sensors are dependent."""
        if not self._is_dense:
            return self._covariance(
                present, total(self.sensors._comm, abs(self.sensors._columns).sum(axis=0)).ravel() ** 2
            )
        gram = self._gram[np.ix_(present, present)]
        diagonal = np.diag(gram)
        # A sensor on Dirichlet unknowns has only round-off there, which must not be scaled up.
        seen = self._sees_update[present]
        return DenseCovariance(gram * seen * seen[:, None], np.where(seen, diagonal, 1.0))

    @cached_property
    def _sees_update(self) -> np.ndarray:
        """Whether each sensor has any weight off the Dirichlet unknowns."""
        weights = abs(self.sensors._columns).T
        free, every = self.sensors._comm.allreduce(
            np.array([weights @ (1.0 - self.product._fixed), weights @ np.ones(weights.shape[1])])
        )
        return free > 1e-9 * every
