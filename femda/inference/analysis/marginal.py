"""The readings' Gaussian under one prior and fixed hyperparameters, with the state integrated out.

Its precision is W = R⁻¹ − V Vᵀ, and a frame y moves the state's mean by yᵀ V · `lift`. A gap needs no new factors: it
is filled with its expected value given the other readings, by a solve with the gaps' own block of W. Frames are rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..model import StateSpace
from ..roots import root
from .candidate import Solver, downdated_solver
from .compression import Compression

MOST_SENSORS = 2048  # up to which W is kept whole
_UNSEEN = 1e-4  # of the noise: a direction that the sensors read more faintly keeps its prior
_ROUNDING = 1e-14  # of R⁻¹, by which W is kept positive
_FEW_GAPS = 32  # up to which frames do not look for others with the same gaps


@dataclass
class Filled:
    """Frames less their mean, with the gaps filled."""

    values: np.ndarray
    weighted: np.ndarray  # W times them
    precisions: np.ndarray  # of each reading given the others; one row, if it is the same for all frames
    log_determinants: np.ndarray  # of the covariance of the readings that are there

    @property
    def squares(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.values, self.weighted)


class Marginal:
    """a has the prior N(`shift`, spread spreadᵀ), about the model's mean of it. `others` are roots of the covariances
    of the groups' errors and of b."""

    def __init__(
        self,
        model: StateSpace,
        compression: Compression,
        noise: float,
        shift: np.ndarray,
        spread: np.ndarray,
        others: tuple[np.ndarray, np.ndarray],
    ) -> None:
        operator, floor, (groups, error), n = model.operator, model.channels.floor, others, len(spread)
        columns = [operator.triangle[:, own] for own in (operator.modes, operator.groups, operator.error)]
        design = np.hstack([own @ prior for own, prior in zip(columns, (spread, groups, error), strict=True)])
        left, singular, right = np.linalg.svd(compression.factor @ design / noise**0.5, full_matrices=False)
        left, self.singular, right = left[:, (seen := singular > _UNSEEN)], singular[seen], right[seen]
        lengths, self.spread = np.hypot(1, self.singular), spread
        self.centre = np.pad(model.prior.mean + shift, (0, len(error)))
        self.mean = floor * (operator.basis @ (columns[0] @ shift))
        self.low = compression.back(left * (self.singular / lengths / noise**0.5)) / floor[:, None]
        self.lift = np.hstack([right[:, :n] @ spread.T, right[:, n + len(groups) :] @ error.T]) / lengths[:, None]
        whitener = compression.whitener @ scipy.sparse.diags(1 / floor / noise**0.5)
        self._of_noise = (1 + _ROUNDING) * (whitener.T @ whitener)
        self.least = 10 * _ROUNDING * self._of_noise.diagonal()
        self.diagonal = np.maximum(self._of_noise.diagonal() - np.einsum("ij,ij->i", self.low, self.low), self.least)
        self.log_determinant = 2 * float(np.log(lengths).sum())  # but for R's
        self.precision = np.asarray(self._of_noise - self.low @ self.low.T) if len(floor) <= MOST_SENSORS else None
        is_cheaper = self.low.size + self.lift.size > len(floor) * len(self.centre) and self.precision is not None
        self._gain = self.low @ self.lift if is_cheaper else None

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        if self.precision is not None:
            return values @ self.precision
        return (self._of_noise @ values.T).T - values @ self.low @ self.low.T

    def response(self, values: np.ndarray) -> np.ndarray:
        """What filled frames add to the mean of x."""
        return values @ self.low @ self.lift if self._gain is None else values @ self._gain

    def _sets(self, gaps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Patterns with equally many gaps: their frames, (patterns, frames), and their gaps, (patterns, count)."""
        counts = gaps.sum(axis=1)
        for count in np.unique(counts[counts > 0]):
            frames = np.flatnonzero(counts == count)
            if count <= _FEW_GAPS and self.precision is not None:
                yield frames[:, None], (np.flatnonzero(gaps[frames]) % gaps.shape[1]).reshape(-1, count)
                continue
            alike: dict[bytes, list[int]] = {}
            for k in frames.tolist():
                alike.setdefault(gaps[k].tobytes(), []).append(k)
            yield from ((np.array([own]), np.flatnonzero(gaps[own[0]])[None]) for own in alike.values())

    def _whiteners(self, missing: np.ndarray) -> np.ndarray:
        """For each pattern, the inverse of Cholesky's factor of its block of W."""
        assert self.precision is not None
        return np.linalg.inv(np.linalg.cholesky(self.precision[missing[..., None], missing[:, None]]))

    def _solver(self, missing: np.ndarray) -> Solver:
        return downdated_solver(scipy.sparse.csr_matrix(self._of_noise[missing][:, missing]), self.low[missing])

    def filled(self, values: np.ndarray, gaps: np.ndarray | None) -> Filled:
        """From frames less their mean. Among many sensors, gaps are taken to change no other reading's precision."""
        logs = np.full(len(values), self.log_determinant)
        if gaps is None:
            return Filled(values, self._weighted(values), self.diagonal[None], logs)
        values = np.where(gaps, 0.0, values)
        weighted, precisions = self._weighted(values), np.tile(self.diagonal, (len(values), 1))
        for frames, missing in self._sets(gaps):
            places = frames[..., None], missing[:, None]
            if self.precision is None:
                values[places] = -self._solver(missing[0])(weighted[places][0].T).T
                continue
            whiteners = self._whiteners(missing)
            taken = whiteners @ self.precision[missing]
            values[places] = -weighted[places] @ whiteners.swapaxes(1, 2) @ whiteners
            precisions[frames] -= np.einsum("pgm,pgm->pm", taken, taken)[:, None]
            logs[frames] -= 2 * np.log(np.einsum("pgg->pg", whiteners)).sum(axis=1, keepdims=True)
        weighted = self._weighted(values)
        weighted[gaps] = 0
        return Filled(values, weighted, np.maximum(precisions, self.least, out=precisions), logs)

    def unread(self, gaps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Frames with gaps, (patterns, frames); and for each pattern, rows that `lift` takes to independent errors of x
        from not knowing them."""
        for frames, missing in self._sets(gaps):
            rows = self.low[missing]
            if self.precision is None:
                yield frames, root(rows[0].T @ self._solver(missing[0])(rows[0])).T[None]
            else:
                yield frames, self._whiteners(missing) @ rows
