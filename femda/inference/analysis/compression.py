"""Takes m readings down to as many numbers as the operator has columns, in which the noise is white."""

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from ...runtime.tall import TallMatrix
from ..noise.covariance import DENSE, Channels, Covariance, Whitener, precisions


class Compression:
    """For an orthonormal basis Q and a whitener W, with W Q = Q′ · `factor`: the coordinates are Q′ᵀ W y.

    Readings are columns, over their floor. They come in two parts: their coordinates `inside` Q, and what lies
    `outside`. So nothing cancels when the second is tiny.
    """

    def __init__(self, basis: TallMatrix, covariance: Covariance, channels: Channels) -> None:
        self.covariance, self._basis, self._white = covariance, basis, covariance.is_white
        self.whitener = whitener = covariance.whitener(channels)
        self.is_whole = len(basis) == basis.width  # then nothing lies outside
        self._floor, self.log_determinant = (
            channels.floor,
            2 * float(np.log(channels.floor / whitener.diagonal()).sum()),
        )
        self.factor = np.eye(basis.width) if self._white else np.linalg.cholesky(basis.gram(whitener)).T

    @cached_property
    def _inverse(self) -> np.ndarray:
        return scipy.linalg.lapack.dtrtri(self.factor)[0]

    def _leaked(self, whitened: np.ndarray) -> np.ndarray:
        return self._inverse.T @ self._basis.project(self.whitener.T @ whitened)

    def __call__(self, inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates, and the sum of the whitened squares that they leave."""
        if self.is_whole:
            return self.factor @ inside, np.zeros(inside.shape[1])
        if self._white:
            return inside, np.einsum("ij,ij->j", outside, outside)
        leaked = self._leaked(whitened := self.whitener @ outside)
        squares = np.einsum("ij,ij->j", whitened, whitened) - (leaked**2).sum(axis=0)
        return self.factor @ inside + leaked, np.maximum(squares, 0)

    def rest(self, outside: np.ndarray) -> np.ndarray:
        """The whitened readings that the coordinates leave."""
        if self._white or self.is_whole:
            return outside * (not self.is_whole)
        whitened = self.whitener @ outside
        return whitened - self.whitener @ (self._basis @ (self._inverse @ self._leaked(whitened)))

    def back(self, coordinates: np.ndarray, rest: np.ndarray | float = 0.0) -> np.ndarray:
        """The transpose of the map from the readings to the coordinates and the rest."""
        if self._white:
            return self._basis @ coordinates + rest
        return self.whitener.T @ (self.whitener @ (self._basis @ (self._inverse @ coordinates)) + rest)

    @cached_property
    def precisions(self) -> np.ndarray:
        return precisions(self.whitener)

    @cached_property
    def log_conditionals(self) -> np.ndarray:
        """Of each reading's noise variance, given the others' noise."""
        return np.log(self._floor**2 / self.precisions)

    @cached_property
    def _tables(self) -> tuple[Whitener, np.ndarray | None]:
        """R⁻¹; and among few sensors, the map from the readings to the coordinates."""
        if len(self._basis) >= DENSE:
            return scipy.sparse.csr_matrix(self.whitener.T @ self.whitener), None
        whitener = self.whitener @ np.eye(len(self._basis))
        return whitener.T @ whitener, np.ascontiguousarray(self.back(np.eye(len(self.factor))))

    def rows_of(self, sensors: np.ndarray) -> tuple[Whitener, np.ndarray, np.ndarray]:
        """These sensors' rows of R⁻¹, their weights in the coordinates, and their rows of the basis."""
        (precision, weights), rows = self._tables, self._basis[sensors]
        if weights is not None:
            return precision[sensors], weights[sensors], rows
        if self._white:
            return precision[sensors], rows, rows
        own = scipy.sparse.csr_matrix(precision[sensors])
        return own, self._basis.combined(own) @ self._inverse, rows
