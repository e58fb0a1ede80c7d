"""A parameter that is a field, in the leading terms of its Karhunen–Loève expansion."""

import hashlib
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.spatial.distance import cdist

from ..algebra import random_fields, spaces
from ..algebra.basis import Basis
from ..algebra.by_component import ROWS
from ..algebra.numbering import Numbering
from ..runtime import inputs
from ..runtime.errors import FemdaError

_NODES = 4  # of Nyström's method, for each mode
_NEGLECTED = 1e-4  # of the variance


class RandomField:
    """A parameter that varies in space: a Gaussian field with Matérn's covariance of smoothness 3/2.

    `solve` gets it as a Function. For a property that must stay above zero, let it be the logarithm.

    Args:
        space: Of scalars, on the problem's mesh.
        mean: A number, or a Function on that space.
        std: The standard deviation at any place.
        length: The correlation length, in the mesh's unit.
        modes: How many unknowns it may have. They resolve it best where the mesh is finest.

    Examples:
        >>> class Patchy(Heater):
        ...     def __init__(self, comm):
        ...         super().__init__(comm)
        ...         self.parameters = {"level": femda.RandomField(self.space, mean=1.0, std=0.1, length=0.5, modes=20)}
        ...
        ...     def solve(self, level):
        ...         return level
        >>> len(femda.sample(Patchy(MPI.COMM_WORLD), 3))
        3
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        mean: float | fem.Function = 0.0,
        std: float = 1.0,
        *,
        length: float,
        modes: int = 300,
    ) -> None:
        spaces.require_whole(space)
        if space.value_shape:
            raise FemdaError("A RandomField needs a space of scalars. Declare one for each component.")
        if not isinstance(mean, numbers.Real | fem.Function):
            raise FemdaError(f"A RandomField's `mean` is a number or a Function, not {type(mean).__name__}.")
        self.space, self.mean, self.modes = space, mean, inputs.count("modes", modes)
        self.std = float(inputs.broadcast("std", std, (), positive=True))
        self.length = float(inputs.broadcast("length", length, (), positive=True))
        level = spaces.owned_values(space, mean) if isinstance(mean, fem.Function) else inputs.real_array("mean", mean)
        self.internal = Expansion(space, np.array(level), self.std, self.length, self.modes)

    def ppf(self, quantiles: np.ndarray) -> "list[Draw]":
        """A random field for each of these `quantiles`, which seed it. One half gives the mean."""
        seeds = np.asarray(quantiles, dtype=float).view(np.uint64).tolist()
        return [
            Draw(self.internal, np.random.default_rng(seed).standard_normal(self.modes) * (quantile != 0.5))
            for seed, quantile in zip(seeds, quantiles, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Expansion:
    """field = mean + modes · θ, where θ is standard normal. All calls are collective."""

    space: fem.FunctionSpace
    mean: np.ndarray
    std: float
    length: float
    most: int

    def _correlations(self, places: np.ndarray, others: np.ndarray) -> np.ndarray:
        distances = cdist(places, others) * (np.sqrt(3) / self.length)
        return (1 + distances) * np.exp(-distances)

    @cached_property
    def modes(self) -> Basis:
        """By Nyström's method, on a sample of the unknowns that is the same on any number of ranks."""
        places, lasting = spaces.positions(self.space), Numbering(self.space).numbers
        lots, count = random_fields.uniform(lasting, 0), _NODES * max(self.most, 64)
        own = np.argsort(lots)[:count]
        shares = lots[own], places[own], random_fields.uniform(lasting[own], 1)
        lots, nodes, marks = map(np.concatenate, zip(*spaces.comm_of(self.space).allgather(shares), strict=True))
        nodes, marks = nodes[first := np.argsort(lots)[:count]], marks[first]
        # Uneven weights part the eigenvalues that a symmetric mesh would have twice, and the marks settle the signs.
        roots = np.sqrt(1 + 0.2 * marks)
        values, vectors = np.linalg.eigh(-roots[:, None] * self._correlations(nodes, nodes) * roots)
        kept = min(self.most, 1 + int(np.searchsorted(np.cumsum(values) / values.sum(), 1 - _NEGLECTED)))
        mix = (
            roots[:, None] * vectors[:, :kept] * np.sign(marks @ vectors[:, :kept]) * self.std / np.sqrt(-values[:kept])
        )
        modes = Basis(self.space, kept)
        for start in range(0, len(places), ROWS):
            modes.array[start : start + ROWS] = self._correlations(places[start : start + ROWS], nodes) @ mix
        return modes

    def deviation(self, spread: np.ndarray) -> fem.Function:
        """If θ has the covariance spread · spreadᵀ. What the modes leave out keeps its prior."""
        variances = np.empty(len(modes := self.modes.array))
        for start in range(0, len(modes), ROWS):
            own = modes[start : start + ROWS]
            rest = np.maximum(self.std**2 - (own**2).sum(axis=1), 0)
            variances[start : start + ROWS] = rest + ((own @ spread) ** 2).sum(axis=1)
        return spaces.function(self.space, np.sqrt(variances))


@dataclass(frozen=True, eq=False, repr=False)
class Draw:
    """One value of a `RandomField`. It has no mesh size, so that any group of ranks can make the Function."""

    expansion: Expansion
    coefficients: np.ndarray  # θ; further ones are passed over
    shift: float = 0.0  # of the whole field

    def function(self) -> fem.Function:
        """Collective."""
        own, modes = self.expansion, self.expansion.modes.array
        return spaces.function(own.space, own.mean + self.shift + modes @ self.coefficients[: modes.shape[1]])

    def __repr__(self) -> str:
        own = self.expansion
        digest = hashlib.sha256(np.append(self.coefficients, [own.std, own.length]).tobytes()).hexdigest()
        return f"<field {digest[:6]}>"


def resolved(values: Mapping[str, Any]) -> dict[str, Any]:
    """As a problem's methods take them. Collective."""
    return {name: value.function() if isinstance(value, Draw) else value for name, value in values.items()}
