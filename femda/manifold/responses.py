"""Loads that the PDE may lack, and its responses to them, as a model keeps them."""

from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from ..algebra.basis import Basis
from ..algebra.by_component import ByComponent


@dataclass(frozen=True, eq=False)
class Load:
    """One that acts on one part of the space. Several parts may share a name."""

    name: str
    unit: str
    part: int
    functions: ByComponent  # orthonormal in the load's form
    roughness: np.ndarray  # (components, count), rising; 0 where a component has fewer functions
    centres: np.ndarray  # (components, count, gdim): places in the load's region. Any leading ones are spread evenly
    values: np.ndarray  # (components, centres, count): the functions there

    def on(self, space: fem.FunctionSpace) -> "Load":
        own = self.functions
        return replace(self, functions=ByComponent(Basis.of(space, own.functions.array), own.masks))


@dataclass(frozen=True, eq=False)
class Responses:
    """Ψ = A⁻¹ B Φ, for the functions Φ of one load after another."""

    loads: list[Load]
    states: Basis
    grams: np.ndarray  # for each part, the mean of each two responses' product

    @property
    def spans(self) -> list[slice]:
        """Each load's responses."""
        ends = np.cumsum([len(load.functions) for load in self.loads]).tolist()
        return list(map(slice, [0, *ends[:-1]], ends))

    def on(self, space: fem.FunctionSpace) -> "Responses":
        """A copy, for a mesh that has moved."""
        return replace(self, loads=[load.on(space) for load in self.loads], states=Basis.of(space, self.states.array))
