"""Takes m readings down to as many numbers as the model has columns, and one sum of squares."""

import numpy as np
import scipy.linalg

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
        return inside, scaled - self.basis @ inside


class Compression:
    """Coordinates in which noise of this shape is white. In them the span's columns are `columns`."""

    def __init__(self, span: Span, shape: Shape, channels: Channels) -> None:
        self._span, self._white = span, shape.is_white
        whitener, self.log_determinant = shape.whitener(channels)
        self._whitener = whitener.multiply(span.floor).tocsr() if hasattr(whitener, "nnz") else whitener * span.floor
        self._factor = np.eye(span.basis.shape[1])
        if not self._white:
            gram = np.zeros(self._factor.shape)
            for start in range(0, len(span.floor), _ROWS):
                rows = self._whitener[start : start + _ROWS]
                used = np.unique(rows.nonzero()[1])
                block = rows[:, used] @ span.basis[used]
                gram += block.T @ block
            self._factor = scipy.linalg.cholesky(gram)
        self.columns = self._factor @ span.triangle

    def __call__(self, inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From `Span.split`: the whitened coordinates, and the whitened readings that they leave."""
        if self._white:
            return inside, outside
        weighted = self._whitener.T @ (self._whitener @ outside)
        more = scipy.linalg.cho_solve((self._factor, False), self._span.basis.T @ weighted, check_finite=False)
        return self._factor @ (inside + more), self._whitener @ (outside - self._span.basis @ more)

    def back(self, coordinates: np.ndarray, rest: np.ndarray | None = None) -> np.ndarray:
        """The transpose of the whole map from readings to coordinates and rest."""
        solved = scipy.linalg.solve_triangular(self._factor, coordinates, check_finite=False)
        whitened = self._whitener @ (self._span.basis @ solved)
        return self._whitener.T @ (whitened if rest is None else whitened + rest) / self._span.floor[:, None]

    def precisions(self) -> np.ndarray:
        """The diagonal of the noise's inverse covariance."""
        squares = self._whitener.multiply(self._whitener) if hasattr(self._whitener, "nnz") else self._whitener**2
        return np.asarray(squares.sum(axis=0)).ravel() / self._span.floor**2
