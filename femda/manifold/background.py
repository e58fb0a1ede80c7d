"""The background space V_n."""

from dataclasses import dataclass, field, replace
from typing import overload

import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..algebra.basis import Basis
from ..runtime import inputs
from ..runtime.errors import FemdaError


@dataclass(frozen=True, eq=False, repr=False)
class Background:
    """The modes that `femda.pod` finds, and where its snapshots lie in their span.

    `background[i]` is mode i, a Function, and `background[:n]` the background of the first n modes.
    """

    _modes: Basis
    _mean: Basis | None
    spectrum: np.ndarray  # all singular values that POD resolved, also those of modes left out
    coefficients: np.ndarray  # (snapshots, n)
    parameters: dict[str, np.ndarray] = field(default_factory=dict)  # of the snapshots

    @property
    def space(self) -> fem.FunctionSpace:
        return self._modes.space

    @property
    def singular_values(self) -> np.ndarray:
        """One for each mode, of the unscaled snapshot matrix in POD's product."""
        return self.spectrum[: len(self)]

    @property
    def mean(self) -> fem.Function:
        """What the modes are added to: the snapshots' mean if POD centred them, else zero. Collective."""
        return spaces.function(self.space, self._state(np.zeros(len(self))))

    def __len__(self) -> int:
        return len(self._modes)

    @overload
    def __getitem__(self, index: int) -> fem.Function: ...

    @overload
    def __getitem__(self, index: slice) -> "Background": ...

    def __getitem__(self, index: int | slice) -> "fem.Function | Background":
        if not isinstance(index, slice):
            return self._modes[inputs.index("A background", index)]
        if index.start or index.step not in (None, 1):
            raise FemdaError("Only leading modes make a background: write background[:n].")
        n = len(self) if index.stop is None else inputs.count("n", index.stop)
        if n > len(self):
            raise FemdaError(f"{n} modes were asked for, but the background has {len(self)}. Train it with more.")
        if n == len(self):
            return self
        return replace(
            self, _modes=Basis.of(self.space, self._modes.array[:, :n]), coefficients=self.coefficients[:, :n]
        )

    def __repr__(self) -> str:
        return f"<Background of {len(self)} modes from {len(self.coefficients)} snapshots>"

    def _state(self, coefficients: np.ndarray) -> np.ndarray:
        """This rank's share of mean + Z coefficients."""
        values = self._modes.array @ coefficients
        return values if self._mean is None else values + self._mean.array[:, 0]
