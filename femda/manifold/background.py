"""The background space V_n."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, overload

import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..algebra.basis import Basis
from ..runtime import inputs
from ..runtime.errors import FemdaError
from .responses import Responses
from .sweeps import Sweeps

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Modes:
    """A background as femda works with it."""

    modes: Basis
    mean: Basis | None  # if POD took it out
    learnt: dict[type, Any] = field(default_factory=dict)  # what the floors above have made of the same snapshots
    responses: Responses | None = None  # of the PDE, to the loads that it may lack
    sweeps: Sweeps | None = None  # of a harmonic problem

    def get(self, kind: type[T]) -> T | None:
        return self.learnt.get(kind)

    def state(self, coefficients: np.ndarray) -> np.ndarray:
        """This rank's share of mean + Z coefficients."""
        values = self.modes.array @ coefficients
        return values if self.mean is None else values + self.mean.array[:, 0]


@dataclass(frozen=True, eq=False, repr=False)
class Background:
    """The n modes that `femda.pod` finds, and where its snapshots lie in their span.

    `background[i]` is mode i, a Function, and `background[:n]` the background of the first n modes.

    Attributes:
        spectrum: All singular values that POD resolved, also those of the modes left out.
        coefficients: (snapshots, n): each snapshot is about `mean` plus these multiples of the modes. Complex snapshots
            have real modes, and complex coefficients.
        parameters: For each name, its value in each snapshot.

    Examples:
        >>> model.background[:3].coefficients.shape
        (24, 3)
    """

    internal: Modes
    spectrum: np.ndarray
    coefficients: np.ndarray
    parameters: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def space(self) -> fem.FunctionSpace:
        return self.internal.modes.space

    @property
    def singular_values(self) -> np.ndarray:
        """One for each mode, of the unscaled snapshot matrix in POD's product."""
        return self.spectrum[: len(self)]

    @property
    def error(self) -> float:
        """What the modes leave of the snapshots, as a root mean square, over the snapshots' own (less `mean`)."""
        return float(np.sqrt(np.sum(self.spectrum[len(self) :] ** 2) / np.sum(self.spectrum**2)))

    @property
    def mean(self) -> fem.Function:
        """What the modes are added to: the snapshots' mean if POD centred them, else zero. Collective."""
        return spaces.function(self.space, self.internal.state(np.zeros(len(self))))

    def __len__(self) -> int:
        return len(self.internal.modes)

    @overload
    def __getitem__(self, index: int) -> fem.Function: ...

    @overload
    def __getitem__(self, index: slice) -> "Background": ...

    def __getitem__(self, index: int | slice) -> "fem.Function | Background":
        if not isinstance(index, slice):
            return self.internal.modes[inputs.index("A background", index)]
        if index.start or index.step not in (None, 1):
            raise FemdaError("Only leading modes make a background: write background[:n].")
        n = len(self) if index.stop is None else inputs.count("n", index.stop)
        if n > len(self):
            raise FemdaError(f"{n} modes were asked for, but the background has {len(self)}. Train it with more.")
        if n == len(self):
            return self
        modes, sweeps = Basis.of(self.space, self.internal.modes.array[:, :n]), self.internal.sweeps
        leading = replace(self.internal, modes=modes, sweeps=sweeps and sweeps.leading(n))
        return replace(self, internal=leading, coefficients=self.coefficients[:, :n])

    def __repr__(self) -> str:
        return f"<Background of {len(self)} modes from {len(self.coefficients)} snapshots>"
