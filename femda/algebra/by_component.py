"""Functions for each component of a space, held in one block of columns."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc

from ..runtime.parallel import total
from .basis import Basis

_NUMBERS = 2**20  # that are summed over the ranks at a time
ROWS = 1024  # at a time, so that no copy of the basis is made


class ByComponent:
    """Function j of component c is column j on the rows of mask c, and has the coefficient c · count + j. All calls
    are collective."""

    def __init__(self, functions: Basis, masks: np.ndarray) -> None:
        self.functions, self.masks, self.count, self.comm = functions, masks, len(functions), functions.comm
        self.mixes: list[np.ndarray] = []  # that the columns still await

    def __len__(self) -> int:
        return len(self.masks) * self.count

    def pieces(self) -> Iterator[tuple[int, slice, np.ndarray | slice]]:
        """Each component in each block of rows, with its places in the block."""
        for start in range(0, self.masks.shape[1], ROWS):
            rows = slice(start, start + ROWS)
            for component, mask in enumerate(self.masks):
                yield component, rows, _evenly(np.flatnonzero(mask[rows]))

    def _span(self, component: int) -> slice:
        return slice(component * self.count, (component + 1) * self.count)

    def _of_columns(self, coefficients: np.ndarray) -> np.ndarray:
        """From the functions' coefficients to those of the columns that are kept."""
        if not self.mixes:
            return coefficients
        return np.vstack([mix @ coefficients[self._span(c)] for c, mix in enumerate(self.mixes)])

    def read(
        self,
        rows: np.ndarray,
        functionals: scipy.sparse.csr_matrix,
        out: np.ndarray | None = None,
        kept: slice = slice(None),
    ) -> np.ndarray:
        """What sparse functionals of these owned unknowns read of each function: (functionals, coefficients). With
        `out`, a rank may keep only some of the functionals."""
        readings = np.empty((functionals.shape[0], len(self)), order="F") if out is None else out
        step = max(1, _NUMBERS // functionals.shape[0])
        for component, mask in enumerate(self.masks):
            own, span = rows[mask[rows]], readings[:, self._span(component)]
            matrix = functionals if len(own) == len(rows) else functionals[:, mask[rows]]
            for start in range(0, self.count, step):
                partial = [matrix @ column[own] for column in self.functions.array.T[start : start + step]]
                span[:, start : start + step] = total(self.comm, partial).T[kept]
        for component, mix in enumerate(self.mixes):
            for start in range(0, len(readings), 8 * ROWS):
                block = readings[start : start + 8 * ROWS, self._span(component)]
                block[:] = block @ mix
        return readings

    def add_to(self, states: Basis, coefficients: np.ndarray) -> None:
        """states += Φ · coefficients."""
        coefficients = self._of_columns(coefficients)
        if len(self.masks) == 1:
            states.add(self.functions, coefficients)
            return
        for component, rows, own in self.pieces():
            states.array[rows][own] += self.functions.array[rows][own] @ coefficients[self._span(component)]

    def variance(self, others: Sequence[np.ndarray], covariance: np.ndarray) -> np.ndarray:
        """Of this rank's rows of [*others, Φ] x, where x has this covariance."""
        variance, first = np.zeros(self.masks.shape[1]), len(covariance) - len(self)
        entries = [np.r_[:first, first + np.arange(len(self))[self._span(c)]] for c in range(len(self.masks))]
        blocks = [covariance[np.ix_(own, own)] for own in entries]
        for component, mix in enumerate(self.mixes):
            both = scipy.linalg.block_diag(np.eye(first), mix)
            blocks[component] = both @ blocks[component] @ both.T
        for component, rows, own in self.pieces():
            values = np.hstack([columns[rows][own] for columns in (*others, self.functions.array)])
            variance[rows][own] = np.einsum("ij,ij->i", values @ blocks[component], values)
        return np.maximum(variance, 0)

    def gram(self, component: int, matrix: PETSc.Mat) -> np.ndarray:
        """Φᵀ matrix Φ for one component's functions, and a symmetric matrix."""
        mask, mix = self.masks[component], self.mixes[component] if self.mixes else np.eye(self.count)
        own = (
            self.functions
            if len(self.masks) == 1
            else Basis.of(self.functions.space, self.functions.array * mask[:, None])
        )
        return mix.T @ own.gram(matrix) @ mix

    def mixed(self, mixes: Mapping[int, np.ndarray], support: np.ndarray) -> "ByComponent":
        """Sums of the functions of some components, on some of the unknowns."""
        count = max(mix.shape[1] for mix in mixes.values())
        found = ByComponent(Basis(self.functions.space, count), self.masks[list(mixes)] & support)
        onto = [self.mixes[c] @ mix if self.mixes else mix for c, mix in mixes.items()]
        for index, rows, own in found.pieces():
            found.functions.array[rows][own, : onto[index].shape[1]] = self.functions.array[rows][own] @ onto[index]
        return found


def _evenly(indices: np.ndarray) -> np.ndarray | slice:
    """As a slice, where they go in even steps, as a vector's components do. That is several times faster."""
    steps = np.diff(indices)
    return slice(indices[0], indices[-1] + 1, steps[0]) if len(steps) and (steps == steps[0]).all() else indices
