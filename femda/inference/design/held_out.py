"""How well modes serve snapshots that they were not made from. Rows are snapshots, in orthonormal coordinates."""

from dataclasses import dataclass

import numpy as np

_FOLDS, _MOST_ROWS = 5, 2048
_GAP = 2.0  # the error over the training's, from which more snapshots would help


@dataclass(frozen=True)
class HeldOut:
    """Errors are relative to the snapshots' root mean square size, less their mean if POD took it out."""

    rms: float
    worst: float
    trained: float  # the root mean square for snapshots that POD has seen

    def wants_more(self, matters: float) -> bool:
        return self.rms > max(matters, _GAP * self.trained)


def held_out(coordinates: np.ndarray, runs: np.ndarray, n: int, centre: bool) -> HeldOut | None:
    """Each fifth of the runs in turn, by n modes of the others. None if there is only one run."""
    some = np.unique(np.linspace(0, len(runs) - 1, _MOST_ROWS).round().astype(int))
    rows, beyond = np.split(coordinates[some], [4 * n + 32], axis=1)
    runs, squares = np.unique(runs[some], return_inverse=True)[1].ravel(), (beyond**2).sum(axis=1)
    if not runs.max():
        return None
    size, trained = np.mean((coordinates[some] ** 2).sum(axis=1)), np.sum(coordinates[some, n:] ** 2) / len(some)
    # In blocks: every fifth point of a Sobol' sequence would not fill the ranges.
    folds = runs * _FOLDS // (runs.max() + 1)
    for held in (folds == fold for fold in np.unique(folds)):
        middle = rows[~held].mean(axis=0) * centre
        _, values, modes = np.linalg.svd(rows[~held] - middle, full_matrices=False)
        modes, arms = modes[: min(n, np.count_nonzero(values > 1e-13 * values[0]))], rows[held] - middle
        squares[held] += ((arms - arms @ modes.T @ modes) ** 2).sum(axis=1)
    return HeldOut(*np.sqrt(np.array([squares.mean(), squares.max(), trained]) / size).tolist())


def left_out_errors(coordinates: np.ndarray, runs: np.ndarray, floor: float) -> np.ndarray:
    """For each run, the farthest that a state lies from the span of all other runs. Directions in which those are
    smaller than `floor` do not count."""
    arms = coordinates - coordinates.mean(axis=0)
    left, values, _ = np.linalg.svd(arms, full_matrices=False)
    kept = values**2 / (values**2 + floor**2)
    misses, errors = left * (values * floor**2 / (values**2 + floor**2)), []
    for own in (runs == run for run in np.unique(runs)):
        free = np.eye(own.sum()) - (left[own] * kept) @ left[own].T - 1 / len(runs)
        errors.append(np.linalg.norm(np.linalg.lstsq(free, misses[own], rcond=None)[0], axis=1).max())
    return np.array(errors)
