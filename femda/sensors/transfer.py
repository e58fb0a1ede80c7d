"""The transfer function of nonlinear sensors: from what linear ones read to what they report."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

_STEP = 6e-6  # of a central difference, over the reading: the cube root of rounding
_LEAST = 1e-4  # a reading counts as at least this share of the largest


@dataclass(frozen=True)
class Piece:
    """Of sensors that were made together. Without a function, they are linear."""

    inputs: int
    outputs: int
    function: Callable[[np.ndarray], Any] | None = None

    def __call__(self, ideal: np.ndarray) -> np.ndarray:
        if self.function is None:
            return ideal
        with np.errstate(all="ignore"):
            return np.asarray(self.function(ideal.copy()), dtype=float).reshape(self.outputs)

    def jacobian(self, ideal: np.ndarray) -> scipy.sparse.csr_matrix:
        if self.function is None:
            return scipy.sparse.identity(self.inputs, format="csr")
        steps, rows, slopes = _STEP * (np.abs(ideal) + _LEAST * (np.abs(ideal).max() or 1)), [], []
        for index, step in enumerate(steps):
            shift = step * (np.arange(self.inputs) == index)
            with np.errstate(all="ignore"):
                column = (self(ideal + shift) - self(ideal - shift)) / (2 * step)
            rows.append(np.flatnonzero(column))
            slopes.append(column[rows[-1]])
        entries = np.concatenate(slopes), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
        return scipy.sparse.csc_matrix(entries, (self.outputs, self.inputs)).tocsr()


@dataclass(frozen=True)
class Transfer:
    """The pieces take the linear readings in turn, and these of their outputs are `chosen`."""

    pieces: tuple[Piece, ...]
    chosen: np.ndarray

    @classmethod
    def of(cls, piece: Piece) -> "Transfer":
        return cls((piece,), np.arange(piece.outputs))

    def __add__(self, other: "Transfer") -> "Transfer":
        first = sum(piece.outputs for piece in self.pieces)
        return Transfer(self.pieces + other.pieces, np.append(self.chosen, first + other.chosen))

    def __getitem__(self, indices: np.ndarray) -> "Transfer":
        return Transfer(self.pieces, self.chosen[indices])

    @property
    def owners(self) -> np.ndarray:
        """The number of each sensor's piece."""
        return np.repeat(np.arange(len(self.pieces)), [piece.outputs for piece in self.pieces])[self.chosen]

    def _each(self, ideal: np.ndarray) -> "zip[tuple[Piece, np.ndarray]]":
        return zip(self.pieces, np.split(ideal, np.cumsum([piece.inputs for piece in self.pieces])), strict=False)

    def __call__(self, ideal: np.ndarray) -> np.ndarray:
        """For one frame."""
        return np.concatenate([piece(own) for piece, own in self._each(ideal)])[self.chosen]

    def jacobian(self, ideal: np.ndarray) -> scipy.sparse.csr_matrix:
        return scipy.sparse.block_diag([piece.jacobian(own) for piece, own in self._each(ideal)], "csr")[self.chosen]
