"""Learns how the modes' coefficients move from one state of a transient to the next.

    x′ = F x + D (1, inputs) + w

x holds the coefficients, and in second order those of the step before too. It is scaled so that the snapshots have the
mean 0 and the covariance I.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from .transitions import Law

_RIDGES = 10.0 ** np.arange(-14, 1.0, 2)
_FOLDS, _DEPTH = 4, 3
_HORIZONS = (1, 4, 16, 64)  # steps over which the two orders are compared
_WORTH = 0.7  # the share of the squared error that a richer model may leave at most


@dataclass(frozen=True, eq=False)
class Transients:
    """How the snapshots follow each other: all that a model keeps of its dynamics."""

    time_step: float  # in seconds
    lengths: np.ndarray  # the states of each run
    times: np.ndarray | None = None  # of each state, if they are uneven
    inputs: dict[str, np.ndarray] = field(default_factory=dict)  # what acted up to each state
    input_units: dict[str, str] = field(default_factory=dict)

    def runs(self, columns: np.ndarray) -> list[np.ndarray]:
        """Rows are snapshots. Each run's, at even steps."""
        ends = np.cumsum(self.lengths)[:-1]
        if self.times is None:
            return np.split(columns, ends)
        from scipy.interpolate import CubicSpline  # slow to import

        pairs = zip(np.split(self.times, ends), np.split(columns, ends), strict=True)
        return [CubicSpline(t, run)(np.arange(t[0], t[-1], self.time_step)) for t, run in pairs if len(t) > 1]


class Dynamics:
    """`laws[0]` is that of all runs together. The others are those of ever smaller groups of runs that move alike."""

    def __init__(self, runs: Sequence[np.ndarray], n: int, order: int | None = None) -> None:
        """A run's rows are states: n standardised coefficients, and then the inputs."""
        self.n, self.span = n, float(np.mean([len(run) for run in runs]))
        inputs = np.vstack(runs)[:, n:]
        self.input_mean, self.input_size = inputs.mean(axis=0), np.where(inputs.std(axis=0) > 0, inputs.std(axis=0), 1)
        fits = [
            _Fit([self._drive(run) for run in runs if len(run) > o], n, o) for o in (1, 2) if max(map(len, runs)) > o
        ]
        if order is None and len(fits) > 1:
            order = 2 if np.mean(np.log(fits[1].misses() / fits[0].misses())) < np.log(_WORTH) else 1
        self.order = order or 1
        fit = fits[self.order - 1]
        self.laws, self.size = fit.laws(), self.order * n
        self.unexplained = float(np.trace(self.laws[0].noise[:1, :1]))  # of the first mode's variance, in one step

    @classmethod
    def unchanging(cls, n: int, span: int) -> "Dynamics":
        """For steady states, over so many frames. Only the filter's forgetting lets them change."""
        still = cls.__new__(cls)
        still.n, still.size, still.order, still.span, still.unexplained = n, n, 0, float(span), 0.0
        still.laws, still.input_mean, still.input_size = (
            [Law(np.eye(n), np.zeros((n, 1)), np.zeros((n, n)))],
            np.empty(0),
            np.empty(0),
        )
        return still

    def drive(self, inputs: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(inputs)), (inputs - self.input_mean) / self.input_size])

    def _drive(self, run: np.ndarray) -> np.ndarray:
        return np.hstack([run[:, : self.n], self.drive(run[:, self.n :])])


class _Fit:
    """Regressions of one order. Each piece of a run is kept as the triangle of its rows (x, drive, x′)."""

    def __init__(self, runs: list[np.ndarray], n: int, order: int) -> None:
        self._n, self._order, self._size = n, order, order * n
        states = [np.hstack([run[order - 1 - lag : len(run) - lag, :n] for lag in range(order)]) for run in runs]
        if order == 2:  # the step before is replaced by what the present one leaves open of it
            triangle = _triangle([*states, 1e-4 * np.eye(2 * n)]) / np.sqrt(sum(map(len, states)))
            slope, scale = np.linalg.solve(triangle[:n, :n], triangle[:n, n:]), np.linalg.inv(triangle[n:, n:])
            scale *= np.sign(scale.diagonal())
            states = [np.hstack([x[:, :n], (x[:, n:] - x[:, :n] @ slope) @ scale]) for x in states]
        self._rows = [np.hstack([x[:-1], run[order:, n:], x[1:]]) for x, run in zip(states, runs, strict=True)]
        self._by_run = len(runs) >= _FOLDS
        pieces = (
            self._rows if self._by_run else [p for rows in self._rows for p in np.array_split(rows, _FOLDS) if len(p)]
        )
        self._counts, self._pieces = np.array(list(map(len, pieces))), [_triangle([piece]) for piece in pieces]
        self._root = self._regress(np.arange(len(pieces)), np.zeros((pieces[0].shape[1] - self._size, self._size)))

    def _regress(self, group: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes, drawn towards `start` as far as helps pieces that are left out; and the errors' root on those."""
        folds = [_triangle([self._pieces[i] for i in group[k::_FOLDS]]) for k in range(min(_FOLDS, len(group)))]
        count, width = self._counts[group].sum(), len(start)
        folds = [np.hstack([fold[:, :width], fold[:, width:] - fold[:, :width] @ start]) for fold in folds]

        def slopes(used: list[np.ndarray]) -> np.ndarray:
            """For each ridge."""
            rows = np.vstack(used or folds)
            left, singular, right = np.linalg.svd(rows[:, :width], full_matrices=False)
            return right.T @ (
                (singular / (singular**2 + count * _RIDGES[:, None]))[..., None] * (left.T @ rows[:, width:])
            )

        each = (fold[:, width:] - fold[:, :width] @ slopes(folds[:k] + folds[k + 1 :]) for k, fold in enumerate(folds))
        misses = np.concatenate(list(each), axis=1) / np.sqrt(count)
        scores = np.log((misses**2).sum(axis=1) + 1e-24).mean(axis=1)
        best = np.argmax(scores <= scores.min() + 1e-3)
        return start + slopes(folds)[best], misses[best]

    def misses(self) -> np.ndarray:
        """For each horizon, the squared error of forecasts of the coefficients, over their variances."""
        slopes, size, n = self._root[0], self._size, self._n
        longest, squares = max(map(len, self._rows)) + self._order - 2, []
        for horizon in [h for h in _HORIZONS if h <= longest // 2] or [1]:
            runs = [rows for rows in self._rows if len(rows) >= horizon]
            starts = [
                np.unique(np.linspace(0, len(rows) - horizon, 1 + 2000 // len(runs)).astype(int)) for rows in runs
            ]
            steps = [np.vstack([rows[at + k] for rows, at in zip(runs, starts, strict=True)]) for k in range(horizon)]
            states = steps[0][:, :size]
            for rows in steps:
                states = np.clip(np.hstack([states, rows[:, size:-size]]) @ slopes, -1e6, 1e6)
            # A fit to few states flatters itself, by as much as in one step.
            fitted = sum(
                ((piece[:, -size:] - piece[:, :-size] @ slopes)[:, :n] ** 2).sum(axis=0) for piece in self._pieces
            )
            flattery = ((self._root[1][:, :n] ** 2).sum(axis=0) + 1e-20) / (fitted / self._counts.sum() + 1e-20)
            squares.append(flattery * np.mean((states - steps[-1][:, -size:])[:, :n] ** 2, axis=0) + 1e-10)
        return np.array(squares)[:, : 1 + n // 2]

    def laws(self) -> list[Law]:
        found = [self._root]
        if self._by_run:
            found += self._split(np.arange(len(self._pieces)), *self._root, _DEPTH)
        return [Law(slopes[: self._size].T, slopes[self._size :].T, misses.T @ misses) for slopes, misses in found]

    def _split(
        self, group: np.ndarray, slopes: np.ndarray, misses: np.ndarray, depth: int
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """In two halves, along the way in which the runs' own slopes differ most, if that predicts them better."""
        if len(group) < 4 or not depth:
            return []
        width, covariance = len(slopes), misses.T @ misses
        whiten = np.linalg.inv(
            scipy.linalg.cholesky(covariance + (1e-9 * np.trace(covariance) + 1e-24) * np.eye(self._size))
        )
        pieces = [self._pieces[i] for i in group]
        pulls = [piece[:, :width].T @ (piece[:, width:] - piece[:, :width] @ slopes) @ whiten for piece in pieces]
        causes = np.vstack([piece[:, :width] for piece in pieces])
        causes = scipy.linalg.cholesky(causes.T @ causes / self._counts[group].sum() + 1e-8 * np.eye(width), lower=True)
        features = np.array([np.linalg.solve(causes, pull).ravel() for pull in pulls]) / self._counts[group, None]
        along = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)[0][:, 0]
        halves = sorted(map(np.sort, np.array_split(group[np.argsort(along * np.sign(along[0] or 1))], 2)), key=min)
        found = [self._regress(half, slopes) for half in halves]
        shares = np.linalg.svd(np.vstack([errors for _, errors in found]) @ whiten, compute_uv=False) ** 2 / 2
        if np.sum(np.log(shares[: self._n] + 1e-12)) > np.log(_WORTH):
            return []
        deeper = (self._split(half, *fit, depth - 1) for half, fit in zip(halves, found, strict=True))
        return [*found, *(law for laws in deeper for law in laws)]


def _triangle(blocks: list[np.ndarray]) -> np.ndarray:
    return np.linalg.qr(np.vstack(blocks), mode="r")
