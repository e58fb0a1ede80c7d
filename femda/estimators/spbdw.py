"""PBDW for states with jumps and fronts."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..algebra.basis import Basis
from ..inference.bias import Gain, NoiseModel
from ..manifold.background import Background
from ..manifold.snapshots import Snapshots
from ..runtime import inputs
from ..runtime.errors import FemdaError
from ..sensors.observation import ObservationSpace
from .atoms import Atoms, Jump
from .averaged import AveragedFitter
from .bpbdw import BPBDW
from .estimate import Checks, Estimate
from .search import JointSearch, PaperSearch
from .solution import Engine, Solution


class SPBDW(BPBDW):
    """PBDW on the background of the smooth part, plus a few atoms of the `slow` family. All calls are collective.

    The joint search fits the atoms with the smooth part projected out; `search="paper"` matches them against the raw
    readings. `jumps` is their number, or None to find it. The other options are those of `BPBDW`.
    """

    def __init__(
        self,
        background: Background,
        observation: ObservationSpace,
        slow: Snapshots,
        search: str = "joint",
        jumps: int | None = None,
        noise: NoiseModel | None = None,
        corrections: int | None = None,
        regularization: float | str = "auto",
        bounds: bool = False,
        sigma: Any = None,
        robust: bool = False,
    ) -> None:
        if search not in ("joint", "paper"):
            raise FemdaError(f'`search` is "joint" or "paper", not {search!r}.')
        if not isinstance(slow, Snapshots):
            raise FemdaError("`slow` must be femda.Snapshots of the atoms, such as one step for each position.")
        self.slow = self._slow = slow
        self._search = search
        self._jumps = None if jumps is None else inputs.count("jumps", jumps, least=0)
        super().__init__(
            background,
            observation,
            Gain() if noise is None else noise,
            corrections,
            regularization,
            bounds,
            sigma,
            robust,
        )
        self.noise = noise

    def _core(self) -> Engine:
        fitter, m = self._fitter, len(self.observation)
        self._atoms = Atoms(self.slow, fitter.readout(fitter.sensors).atoms, fitter.variances)
        if self._jumps and self._jumps > min(m - 1, len(self.slow)):
            raise FemdaError(
                f"{self._jumps} jumps cannot be found with {m} sensors and {len(self.slow)} atoms. Ask for fewer."
            )
        if self._search == "paper" and self._jumps is not None:
            return PaperSearch(fitter, None, self._atoms, self._jumps)
        guide = fitter if isinstance(fitter, AveragedFitter) else AveragedFitter(replace(fitter.setting, bounds=False))
        joint = JointSearch(fitter, guide, self._atoms, self._jumps, self._robust)
        return joint if self._search == "joint" else PaperSearch(fitter, joint, self._atoms, self._jumps)

    def _estimate(self, solution: Solution, given: np.ndarray, single: bool) -> "SplitEstimate":
        return SplitEstimate(self._checks, solution, given, single, self._atoms)


class SplitEstimate(Estimate):
    """An estimate that is the sum of a smooth and a slow part."""

    def __init__(self, checks: Checks, solution: Solution, given: np.ndarray, single: bool, atoms: Atoms) -> None:
        super().__init__(checks, solution, given, single)
        self._atoms = atoms

    def jumps(self, k: int = 0) -> list[Jump]:
        """The atoms chosen for frame k, in the family's order."""
        slow = self._solution.slow[self._frame(k)]
        if slow is None:
            return []
        found = zip(slow.indices.tolist(), slow.heights, slow.candidates, strict=False)
        return sorted((self._atoms.jump(*entry) for entry in found), key=lambda jump: jump.index)

    def smooth(self, k: int = 0) -> fem.Function:
        """The background's part and the update."""
        return super()._states(np.array([self._frame(k)]))[0]

    def slow(self, k: int = 0) -> fem.Function:
        """The atoms times their amplitudes."""
        return self._with_atoms(Basis(self._space, 1), np.array([self._frame(k)]))[0]

    def beta(self, k: int = 0) -> float:
        """The inf-sup constant of the background and the frame's atoms together."""
        fitter, chosen = self._fitter, [jump.index for jump in self.jumps(k)]
        columns = [
            fitter.background._modes.array,
            *(spaces.owned_values(self._space, self._atoms.slow[j]).copy() for j in chosen),
        ]
        gram = fitter.observation.product._gram(Basis.of(self._space, np.column_stack(columns)))
        lengths = np.sqrt(np.diag(gram))
        values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
        independent = values > 1e-12  # an atom may lie in the background
        unit_spread = vectors[:, independent] / np.sqrt(values[independent]) / lengths[:, None]
        return fitter.beta(np.hstack([fitter.observed, self._atoms.observed[:, chosen]]), unit_spread)

    def _with_atoms(self, states: Basis, frames: np.ndarray) -> Basis:
        self._fitter.add_atoms(states, self._solution.slow[frames])
        return states

    def _states(self, frames: np.ndarray) -> Basis:
        return self._with_atoms(super()._states(frames), frames)
