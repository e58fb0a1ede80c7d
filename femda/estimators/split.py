"""What sPBDW returns."""

import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..algebra.basis import Basis
from .atoms import Atoms, Jump
from .estimate import Estimate


class SplitEstimate(Estimate):
    """An `Estimate` that is the sum of a smooth part and a few atoms."""

    @property
    def _atoms(self) -> Atoms:
        assert self.internal.pipeline.atoms is not None
        return self.internal.pipeline.atoms

    def jumps(self, k: int = 0) -> list[Jump]:
        """The atoms chosen for frame `k`, in the family's order."""
        slow = self.internal.solution.slow[self.internal.index(k)]
        if slow is None:
            return []
        found = zip(slow.indices.tolist(), slow.heights, slow.candidates, strict=False)
        return sorted((self._atoms.jump(*entry) for entry in found), key=lambda jump: jump.index)

    def smooth(self, k: int = 0) -> fem.Function:
        """The background's part of frame `k`, with the update."""
        return self.internal.pipeline.fitter.smooth_states(self.internal.frame(k))[0]

    def slow(self, k: int = 0) -> fem.Function:
        """The atoms of frame `k`, times their amplitudes."""
        state = Basis(self._atoms.slow.space, 1)
        self.internal.pipeline.fitter.add_atoms(state, self.internal.frame(k).slow)
        return state[0]

    def beta(self, k: int = 0) -> float:
        """The inf-sup constant of the background and the atoms of frame `k` together."""
        fitter, space = self.internal.pipeline.fitter, self._atoms.slow.space
        chosen = [jump.index for jump in self.jumps(k)]
        atoms = (spaces.owned_values(space, self._atoms.slow[j]).copy() for j in chosen)
        columns = np.column_stack([fitter.background.internal.modes.array, *atoms])
        gram = fitter.observation.product.internal.gram(Basis.of(space, columns))
        lengths = np.sqrt(np.diag(gram))
        values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
        independent = values > 1e-12  # an atom may lie in the background
        unit_spread = vectors[:, independent] / np.sqrt(values[independent]) / lengths[:, None]
        return fitter.beta(np.hstack([fitter.observed, self._atoms.observed[:, chosen]]), unit_spread)
