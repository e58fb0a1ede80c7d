"""The background's term: the modes' coefficients a, with the snapshots' statistics as their prior."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Prior:
    """a = mean + spread · θ, where θ is standard normal."""

    mean: np.ndarray
    spread: np.ndarray
    count: int  # of the snapshots that it comes from

    def standard(self, coefficients: np.ndarray) -> np.ndarray:
        """θ, for rows of a."""
        return np.linalg.solve(self.spread, (coefficients - self.mean).T).T


def gaussian_prior(coefficients: np.ndarray) -> Prior:
    """The snapshots' mean and covariance. A term that fades as they grow many keeps it regular when they are few."""
    count, mean = len(coefficients), coefficients.mean(axis=0)
    floor = np.diag(np.sqrt(np.mean(coefficients**2, axis=0)) / count)
    stacked = np.vstack([(coefficients - mean) / np.sqrt(max(count - 1, 1)), floor])
    return Prior(mean, np.linalg.qr(stacked, mode="r").T, count)
