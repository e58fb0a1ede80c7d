"""How likely some frames are under each of a grid's candidates and sizes."""

import numpy as np

from ..hyperprior import Stated
from .grid import Grid

NEGLIGIBLE = 1e-5  # of the largest weight. It is taken off all, so that the result is continuous in the readings.
LEAST = -25.0  # the logarithm of the least weight that a size can have within its candidate
_FEWEST = 8, 4  # sensors and frames, below which a first look saves nothing
_RANGE = 1e-31, 1e6  # of the sizes and of the squares, within which their ratio fits single precision


class Likelihoods:
    """`split` is the frames' by the operator. Readings that are `imputed` do not count."""

    def __init__(
        self, grid: Grid, split: tuple[np.ndarray, np.ndarray], imputed: np.ndarray | None, stated: Stated
    ) -> None:
        self._grid, self.projection, m = grid, grid.project(*grid.compressed(*split)), len(grid.model)
        self._stated, (self._scales, self._inverses, self._determinants) = stated, grid.table(stated)
        self._gaps = np.zeros(split[0].shape[1]) if imputed is None else imputed.sum(axis=0)
        self.counts = m - self._gaps
        of_noise = np.array([[own.log_determinant] for own in grid.compressions])
        if imputed is not None:
            of_noise = of_noise - np.array([own.log_conditionals for own in grid.compressions]) @ imputed
        # The log determinant of R, for each candidate and frame. A gap's share of the readings' whole determinant is
        # about its noise's, and its leverage on the model error.
        self.of_noise = of_noise[grid.covariance] + np.outer(np.log1p(-grid.leverages), self._gaps)

    def __call__(self, candidates: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(candidates, frames, sizes): Mahalanobis distances for g = 1, and log likelihoods but for `of_noise`."""
        scales, both = self._scales.of(candidates).at(sizes), np.ix_(candidates, sizes)
        squares = self.projection.along[candidates] ** 2 @ self._inverses[both].swapaxes(1, 2)
        squares += self.projection.rest[candidates, :, None] / scales.totals[:, None]
        logs = scales.log_likelihoods(squares, self.counts)
        logs -= self._determinants[both][:, None] / 2
        if self._gaps.any():
            logs += self._gaps[:, None] / 2 * np.log(scales.noise)[:, None]
        return squares, logs

    @property
    def everything(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self._determinants)), np.arange(self._determinants.shape[1])

    def plausible(self) -> tuple[np.ndarray, np.ndarray]:
        """The candidates and sizes that have a weight in some frame, and a few more. Many readings rule most out, which
        a first look in single precision shows at a fraction of the cost."""
        scales, is_local, (count, frames, r) = self._scales, self._grid.is_local, self.projection.along.shape
        if len(self._grid.model) < _FEWEST[0] or frames < _FEWEST[1] or count < 50 or scales.totals.min() < _RANGE[0]:
            return self.everything
        squares = np.ones((count, r + 2, frames), np.float32)
        with np.errstate(over="ignore"):
            np.square(self.projection.along.swapaxes(1, 2), out=squares[:, :r])
            squares[:, r] = self.projection.rest
        if squares.max() > _RANGE[1]:
            return self.everything
        constants, powers, _ = scales.student(self.counts)
        logs = self._grid.rough_table(self._stated) @ squares
        np.log(logs, out=logs)
        logs *= -powers.T.astype(np.float32, order="C")
        logs += constants.T.astype(np.float32, order="C")
        logs += (scales.log_prior - self._determinants / 2).astype(np.float32)[..., None]
        if self._gaps.any():
            logs += np.log(scales.noise).astype(np.float32)[..., None] * (self._gaps / 2).astype(np.float32)
        tops = logs.max(axis=1)
        whole = tops - self.of_noise / 2
        matters = is_local[:, None] | (whole > whole[~is_local].max(axis=0) + np.log(NEGLIGIBLE / logs.shape[1]))
        kept = np.flatnonzero(matters.any(axis=1))
        least = np.where(matters, tops + (LEAST - 1), np.inf)[kept, None]
        return kept, np.flatnonzero((logs[kept] > least).any(axis=2).any(axis=0))
