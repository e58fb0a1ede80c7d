"""Takes m readings down to as many numbers as the model has columns, and one sum of squares."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .scatter import Channels, Shape

_ROWS = 8192  # at a time


class Span:
    """The columns, over each sensor's floor, are basis · triangle. They are used up."""

    def __init__(self, columns: np.ndarray, floor: np.ndarray) -> None:
        columns /= floor[:, None]
        self.basis, self.triangle = scipy.linalg.qr(columns, overwrite_a=True, mode="economic", check_finite=False)
        self.floor = floor

    def split(self, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of columns of readings, and what lies outside, over the floor."""
        scaled = readings / self.floor[:, None]
        inside = self.basis.T @ scaled
        return inside, self.rest(scaled, inside)

    def rest(self, scaled: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """What these leading coordinates leave of readings over the floor."""
        fitted = self.basis[:, : len(inside)] @ inside
        return np.subtract(scaled, fitted, out=fitted)


class Compression:
    """Coordinates in which noise of this shape is white. In them the span's columns are `columns`."""

    def __init__(self, span: Span, shape: Shape, channels: Channels) -> None:
        self._span, self._white = span, shape.is_white
        whitener, self.log_determinant = shape.whitener(channels)
        self._whitener = whitener.multiply(span.floor).tocsr() if hasattr(whitener, "nnz") else whitener * span.floor
        self._sample: tuple[Any, float] | None = None

    @cached_property
    def _factor(self) -> np.ndarray:
        span = self._span
        if self._white:
            return np.eye(span.basis.shape[1])
        gram = np.zeros((span.basis.shape[1],) * 2)
        for start in range(0, len(span.floor), _ROWS):
            rows = self._whitener[start : start + _ROWS]
            used = np.unique(rows.indices) if hasattr(rows, "nnz") else slice(None)
            block = rows[:, used] @ span.basis[used]
            gram += block.T @ block
        return scipy.linalg.cholesky(gram)

    @cached_property
    def columns(self) -> np.ndarray:
        return self._factor @ self._span.triangle

    @cached_property
    def _flipped(self) -> Any:
        return self._whitener.T.tocsr() if hasattr(self._whitener, "nnz") else self._whitener.T

    def __call__(self, inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From `Span.split`: the whitened coordinates, and the whitened readings that they leave."""
        if self._white:
            return inside, outside
        weighted = self._flipped @ (self._whitener @ outside)
        more = scipy.linalg.cho_solve((self._factor, False), self._span.basis.T @ weighted, check_finite=False)
        return self._factor @ (inside + more), self._whitener @ (outside - self._span.basis @ more)

    def summed(self, inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same coordinates, and only the sum of squares of what they leave."""
        whitened = outside if self._white else self._whitener @ outside
        squares = np.einsum("ij,ij->j", whitened, whitened)
        if self._white:
            return inside, squares
        more = self._unfactored(self._span.basis.T @ (self._flipped @ whitened))
        return self._factor @ inside + more, np.maximum(squares - (more**2).sum(axis=0), 0)

    def _unfactored(self, products: np.ndarray) -> np.ndarray:
        return scipy.linalg.solve_triangular(self._factor, products, trans="T", check_finite=False)

    def coordinates(self, scaled: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """Of columns of readings over the floor, which have these coordinates in the span."""
        return (
            inside
            if self._white
            else self._unfactored(self._span.basis.T @ (self._flipped @ (self._whitener @ scaled)))
        )

    def rows_of(self, sensors: np.ndarray) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
        """Over the floor: these sensors' rows of the noise's precision, and their weights in `coordinates`."""
        if self._white:
            return self._whitener[sensors], self._span.basis[sensors]
        precision = scipy.sparse.csr_matrix(self._flipped[sensors] @ self._whitener)
        used = np.unique(precision.indices)
        return precision, self._unfactored((precision[:, used] @ self._span.basis[used]).T).T

    def sample(self, rows: np.ndarray) -> tuple[Any, float]:
        """These rows of the whitener, always the same; and their diagonal's mean logarithm, less that of all."""
        if self._sample is None:
            logs = np.log(self._whitener.diagonal())
            self._sample = self._whitener[rows], float(logs[rows].mean() - logs.mean())
        return self._sample

    def gaps_determinant(self, gaps: np.ndarray) -> float:
        """About what leaving these sensors out adds to `log_determinant`."""
        return float(np.log(self.precisions[gaps]).sum()) if len(gaps) else 0.0

    def restricted_determinant(self, rank: int, gaps: np.ndarray) -> float:
        """Of the noise outside the span's first columns, up to a constant."""
        return (
            self.log_determinant + 2 * float(np.log(self._factor.diagonal()[:rank]).sum()) + self.gaps_determinant(gaps)
        )

    def back(self, coordinates: np.ndarray, rest: np.ndarray | None = None) -> np.ndarray:
        """The transpose of the whole map from readings to coordinates and rest."""
        solved = scipy.linalg.solve_triangular(self._factor, coordinates, check_finite=False)
        whitened = self._whitener @ (self._span.basis @ solved)
        return self._flipped @ (whitened if rest is None else whitened + rest) / self._span.floor[:, None]

    @cached_property
    def precisions(self) -> np.ndarray:
        """The diagonal of the noise's inverse covariance."""
        squares = self._whitener.multiply(self._whitener) if hasattr(self._whitener, "nnz") else self._whitener**2
        return np.asarray(squares.sum(axis=0)).ravel() / self._span.floor**2
