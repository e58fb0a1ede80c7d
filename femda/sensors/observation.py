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
    """The span of the sensors' Riesz representers R = A⁻¹Lᵀ. All calls are collective.

    `observation[i]` is the representer of sensor i, a Function. Nothing is solved before it is needed.

    Args:
        sensors: The m sensors, L.
        product: The ambient product, A, on the same space.

    Examples:
        >>> observation = femda.ObservationSpace(sensors, product)
        >>> bool(np.isclose(product(observation[3], state), sensors(state)[3]))
        True
    """

    def __init__(self, sensors: Sensors, product: InnerProduct) -> None:
        if not isinstance(sensors, Sensors) or not isinstance(product, InnerProduct):
            raise FemdaError("An ObservationSpace takes sensors and a product, such as femda.h1(V, length=0.1).")
        spaces.require_same_space(sensors.space, product.space, "The sensors and the product")
        self.sensors, self.product, self.space = sensors, product, sensors.space
        self.internal = Representers(sensors, product)

    def __len__(self) -> int:
        return len(self.sensors)

    def __getitem__(self, index: int) -> fem.Function:
        weights = np.zeros((len(self), 1))
        weights[index] = 1
        return self.internal.lift(weights)[0]

    def project(self, state: fem.Function | PETSc.Vec) -> PETSc.Vec:
        """The paper's observation ω: the element of this space that has the same readings as a state.

        Args:
            state: A Function, or its PETSc vector.
        """
        covariance = self.internal.noise_free(np.ones(len(self), dtype=bool))
        weights = covariance.rotate_back(covariance.solve(0.0, covariance.rotate(self.sensors(state)[:, None])))
        lifted = self.internal.lift(weights)
        return spaces.vector(self.space, lifted.array[:, 0])


class Representers:
    """R and its Gram matrix, stored or solved for as their size allows. All calls are collective."""

    def __init__(self, sensors: Sensors, product: InnerProduct) -> None:
        self.sensors, self.product = sensors, product
        self._memory: WeakKeyDictionary[Sensors, dict[str, Any]] = WeakKeyDictionary()
        self.is_dense = len(sensors) <= _MOST_DENSE
        self._keeps_representers = self.is_dense and len(sensors) * spaces.sizes(sensors.space)[1] <= _MOST_KEPT

    def __len__(self) -> int:
        return len(self.sensors)

    @cached_property
    def representers(self) -> Basis:
        return self.product.internal.riesz.solve(self.sensors.internal.columns)

    @cached_property
    def gram(self) -> np.ndarray:
        """K = LR."""
        gram = self._read_representers(self.sensors)
        return (gram + gram.T) / 2

    def _read_representers(self, sensors: Sensors) -> np.ndarray:
        if self._keeps_representers:
            return sensors.internal.observe(self.representers)
        loads = self.sensors.internal.columns.tocsc()
        blocks = (
            self.product.internal.riesz.solve(loads[:, start : start + _COLUMNS])
            for start in range(0, len(self), _COLUMNS)
        )
        return np.hstack([sensors.internal.observe(block) for block in blocks])

    def lift(self, weights: np.ndarray) -> Basis:
        """R · weights."""
        if self._keeps_representers:
            return self.representers.combined(weights)
        return self.product.internal.riesz.solve(self.sensors.internal.columns @ weights)

    def _remembered(self, sensors: Sensors, name: str, compute: Callable[[], Any]) -> Any:
        memory = self._memory.setdefault(sensors, {})
        if name not in memory:
            memory[name] = compute()
        return memory[name]

    def seen_by(self, sensors: Sensors) -> np.ndarray:
        """Other sensors' readings of the representers."""
        if sensors is self.sensors:
            return self.gram
        return self._remembered(sensors, "representers", lambda: self._read_representers(sensors))

    def sampled_by(self, sensors: Sensors) -> np.ndarray:
        """Sensors' readings of the product's random fields."""
        return self._remembered(
            sensors, "random", lambda: sensors.internal.observe(self.product.internal.random_fields)
        )

    def against(self, sensors: Sensors) -> tuple[np.ndarray, np.ndarray]:
        """The squared norms of a few other sensors' representers, and their products with these."""

        def compute() -> tuple[np.ndarray, np.ndarray]:
            other = self if sensors is self.sensors else Representers(sensors, self.product)
            return np.diag(other.gram), other.seen_by(self.sensors).T

        return self._remembered(sensors, "against", compute)

    def read_update(self, sensors: Sensors, weights: np.ndarray) -> np.ndarray:
        """Other sensors' readings of R · weights."""
        at_hand = self._keeps_representers or (self.is_dense and sensors is self.sensors)
        if at_hand and len(sensors) * len(self) <= _MOST_CROSSINGS:
            return self.seen_by(sensors) @ weights
        blocks = np.array_split(weights, -(-weights.shape[1] // _COLUMNS), axis=1)
        return np.hstack([sensors.internal.observe(self.lift(block)) for block in blocks])

    def covariance(self, present: np.ndarray, variances: np.ndarray) -> DenseCovariance | SaddleCovariance:
        if not self.is_dense:
            return SaddleCovariance(
                self.product.internal.riesz, self.sensors.internal.columns[:, present], variances[present]
            )
        return DenseCovariance(self.gram[np.ix_(present, present)], variances[present])

    def noise_free(self, present: np.ndarray) -> DenseCovariance | SaddleCovariance:
        """For ξ = 0, where the sensors' scales are free: equal ones show best which sensors are dependent."""
        if not self.is_dense:
            return self.covariance(
                present, total(self.sensors.internal.comm, abs(self.sensors.internal.columns).sum(axis=0)).ravel() ** 2
            )
        gram = self.gram[np.ix_(present, present)]
        diagonal = np.diag(gram)
        # A sensor on Dirichlet unknowns has only round-off there, which must not be scaled up.
        seen = self.sees_update[present]
        return DenseCovariance(gram * seen * seen[:, None], np.where(seen, diagonal, 1.0))

    @cached_property
    def sees_update(self) -> np.ndarray:
        """Whether each sensor has any weight off the Dirichlet unknowns."""
        weights = abs(self.sensors.internal.columns).T
        free, every = self.sensors.internal.comm.allreduce(
            np.array([weights @ (1.0 - self.product.internal.fixed), weights @ np.ones(weights.shape[1])])
        )
        return free > 1e-9 * every
