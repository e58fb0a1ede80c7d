"""Predicts what else the snapshots have from their coefficients."""

import numpy as np

from ..roots import settled
from ..terms.modes import gaussian_prior

_RIDGES = 10.0 ** np.arange(-10, 1.0)


class Regression:
    """targets = mean + slope (a − middle) + spread · θ, by ridge regression. The ridge and the spread come from what
    each snapshot's prediction misses when it is left out."""

    def __init__(self, known: np.ndarray, targets: np.ndarray) -> None:
        prior, count = gaussian_prior(known), len(known)
        self.middle, self.mean = prior.mean, targets.mean(axis=0)
        whiten = np.linalg.pinv(prior.spread, 1e-15)
        left, singular, right = np.linalg.svd((known - prior.mean) @ whiten.T, full_matrices=False)
        along = left.T @ (targets - self.mean)

        def misses(ridge: float) -> np.ndarray:
            kept = singular**2 / (singular**2 + ridge * count)
            leverage = left**2 @ kept + 1 / count
            return (targets - self.mean - left * kept @ along) / np.maximum(1 - leverage, 1e-12)[:, None]

        errors = np.array([np.sum(misses(ridge) ** 2) for ridge in _RIDGES])
        ridge = _RIDGES[np.argmax(errors <= 1.001 * errors.min())]
        self.slope = (along.T * (singular / (singular**2 + ridge * count))) @ right @ whiten
        self.spread = settled(misses(ridge).T / np.sqrt(count))

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Rows are frames."""
        return self.mean + (coefficients - self.middle) @ self.slope.T
