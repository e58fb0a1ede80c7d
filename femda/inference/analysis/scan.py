"""A scan statistic: the window in which a load would explain a frame best, if it beats a stationary load.

To be quick it takes the noise as white, and the modes as free. The grid then weighs that load against all else.
"""

from functools import cached_property

import numpy as np

from .. import hyperprior
from ..model import StateSpace
from ..terms.loads import NOWHERE, Window

_RATIOS = 10.0 ** np.array([-1, 0, 1, 2, 3, 4.5, 7])  # of the response's variance to the noise's, at the sensors
_FEWEST = 8  # readings beyond those that the modes take up
_LEAD = 4.0  # in log evidence, that a window needs. Each that is chosen costs a grid of its own.


class Scan:
    """Frames are columns, as `Operator.split` gives them."""

    def __init__(self, model: StateSpace) -> None:
        assert model.loads is not None
        operator, self._model, self._prior = model.operator, model, model.loads
        left, sizes, _ = np.linalg.svd(operator.triangle[:, : operator.shared.start], full_matrices=False)
        self._free = left[:, sizes > 1e-9 * sizes[0]]
        self._spare = len(model) - self._free.shape[1]
        if self._spare < _FEWEST:
            return
        responses = self._apart(operator.triangle[:, operator.error][:, : model.loaded])
        self._bumps, roots = responses @ self._prior.bumps, responses * np.sqrt(self._prior.spectrum)
        values, vectors = np.linalg.eigh(roots @ roots.T)
        self._stationary, gram = _Likelihoods(values[None], vectors.T[None], self._spare), self._bumps.T @ self._bumps
        self._local = []
        for own in self._prior.windows:
            grams = gram[own.members[..., None], own.members[:, None]] * own.sizes[..., None] * own.sizes[:, None]
            values, vectors = np.linalg.eigh(grams)
            lengths = np.sqrt(np.where(values > 1e-12 * values[:, -1:] + 1e-300, values, np.inf))
            onto = vectors.swapaxes(1, 2) * own.sizes[:, None] / lengths[..., None]
            self._local.append(_Likelihoods(values * np.isfinite(lengths), onto, self._spare))

    def _apart(self, columns: np.ndarray) -> np.ndarray:
        return columns - self._free @ (self._free.T @ columns)

    def __call__(self, inside: np.ndarray, outside: np.ndarray) -> list[Window]:
        if self._spare < _FEWEST:
            return [None] * inside.shape[1]
        apart = self._apart(inside)
        squares = (apart**2).sum(axis=0) + np.einsum("ij,ij->j", outside, outside) + 1e-300
        best = np.maximum(self._stationary(apart[None], squares)[0], 0)
        rival = best if self._model.is_dense else self._of_an_outlier(apart, outside, squares)
        chosen: list[Window] = [NOWHERE if is_outlier else None for is_outlier in rival > best + _LEAD]
        best, seen = np.maximum(best, rival), self._bumps.T @ apart
        for index, (own, likelihoods) in enumerate(zip(self._prior.windows, self._local, strict=True)):
            logs = (likelihoods(seen[own.members], squares) + np.log(own.chance) - _LEAD).round(6)
            explained = -np.expm1(-2 * logs.max(axis=0) / self._spare) * squares / len(self._model)
            for k in np.flatnonzero((logs.max(axis=0) > best) & (explained > self._model.truncation)):
                best[k], chosen[k] = logs[:, k].max(), (index, int(logs[:, k].argmax()))
        return chosen

    @cached_property
    def _by_place(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each count of sensors at one place, as of a probe's components: those sensors, (places, count); and the
        precision of their residuals."""
        places, free = self._model.channels.places, self._model.operator.basis @ self._free
        places = np.where(np.isnan(places), 1e9 + np.arange(len(places))[:, None], places.round(9))
        _, numbers, counts = np.unique(places, axis=0, return_inverse=True, return_counts=True)
        order = np.argsort(numbers := numbers.ravel(), kind="stable")
        sets = (order[counts[numbers[order]] == count].reshape(-1, count) for count in np.unique(counts))
        return [
            (own, np.linalg.inv((1 + 1e-9) * np.eye(own.shape[1]) - free[own] @ free[own].swapaxes(1, 2)))
            for own in sets
        ]

    def _of_an_outlier(self, apart: np.ndarray, outside: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """A load that is felt at only one place cannot be told from wrong readings there, which are the likelier."""
        residuals = self._model.operator.basis @ apart + outside
        each = [(precision @ residuals[own] * residuals[own]).sum(axis=1) for own, precision in self._by_place]
        shares = np.minimum(np.vstack(each).max(axis=0) / squares, 1 - 1e-12)
        return -(self._spare - 1) / 2 * np.log1p(-shares) - np.log(hyperprior.RARE.good_for_each)


def window_for(model: StateSpace, readings: np.ndarray) -> Window:
    """For one frame, less the readings of the prior's mean. It may have gaps."""
    if model.loads is None or not (present := ~np.isnan(readings)).any():
        return None
    model = model if present.all() else model.subset(present)
    (window,) = Scan(model)(*model.operator.split((readings[present] / model.channels.floor)[:, None]))
    return None if window == NOWHERE else window


class _Likelihoods:
    """Under some covariances of low rank, each with its best size, over that of white noise alone."""

    def __init__(self, values: np.ndarray, onto: np.ndarray, spare: int) -> None:
        """`onto` takes what it is called with to the coordinates in each one's eigenvectors."""
        values = np.maximum(values, 0)
        ratios = _RATIOS[:, None] * spare * (values / np.maximum(values.sum(axis=1, keepdims=True), 1e-300))[:, None]
        self._onto, self._spare = onto, spare
        self._shares, self._determinants = ratios / (1 + ratios), np.log1p(ratios).sum(axis=2, keepdims=True)

    def __call__(self, given: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """(covariances, frames): logarithms."""
        left = np.maximum(1 - self._shares @ (self._onto @ given) ** 2 / squares, 1e-12)
        return -(self._spare * np.log(left) + self._determinants).min(axis=1) / 2
