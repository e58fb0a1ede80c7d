"""Takes m readings down to as many numbers as the operator has columns, in which the noise is white."""

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from ..noise.covariance import Channels, Covariance, precisions

_ROWS = 8192  # at a time


class Compression:
    """For an orthonormal basis Q and a whitener W, with W Q = Q′ · `factor`: the coordinates are Q′ᵀ W y.

    Readings are columns, over their floor. They come in two parts: their coordinates `inside` Q, and what lies
    `outside`. So nothing cancels when the second is tiny.
    """

    def __init__(self, basis: np.ndarray, covariance: Covariance, channels: Channels) -> None:
        self.covariance, self._basis, self._white = covariance, basis, covariance.is_white
        self.whitener = whitener = covariance.whitener(channels)
        self.is_whole = basis.shape[0] == basis.shape[1]  # then nothing lies outside
        self.log_variances = 2 * np.log(channels.floor / whitener.diagonal())  # of each, given those before it
        self.factor = np.eye(basis.shape[1])
        if not self._white:
            blocks = map(self._whitened_basis, range(0, len(basis), _ROWS))
            self.factor = np.linalg.cholesky(np.sum([block.T @ block for block in blocks], axis=0)).T

    def _whitened_basis(self, start: int) -> np.ndarray:
        rows = self.whitener[start : start + _ROWS] if len(self._basis) > _ROWS else self.whitener
        used = np.unique(rows.indices) if scipy.sparse.issparse(rows) else slice(None)  # type: ignore[union-attr]
        return rows[:, used] @ self._basis[used]

    @cached_property
    def _inverse(self) -> np.ndarray:
        return scipy.linalg.lapack.dtrtri(self.factor)[0]

    def _leaked(self, whitened: np.ndarray) -> np.ndarray:
        return self._inverse.T @ (self._basis.T @ (self.whitener.T @ whitened))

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
    def _transposed(self) -> scipy.sparse.csr_matrix:
        return scipy.sparse.csr_matrix(self.whitener.T)

    def rows_of(self, sensors: np.ndarray) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
        """These sensors' rows of R⁻¹, and their weights in the coordinates."""
        if self._white:
            return scipy.sparse.csr_matrix(self.whitener[sensors]), self._basis[sensors]
        precision = scipy.sparse.csr_matrix(self._transposed[sensors] @ self.whitener)
        used = np.unique(precision.indices)
        return precision, precision[:, used] @ self._basis[used] @ self._inverse
