"""The prior of a spectral line's complex coefficients: a ~ CN(0, g P), where P follows the frequency.

The source's phase is unknown, so the prior has no mean, and is the same for all turns of a. Its strength is unknown
too, so P has a trace of 1, and g is a hyperparameter. P is the covariance of the shapes of solutions at nearby
frequencies.
"""

from dataclasses import dataclass

import numpy as np

from ...runtime.pairs import real_form
from .. import hyperprior
from .modes import Prior

_KNEE = 0.005  # of the highest frequency: far below it, lines are alike by their difference rather than their ratio
_REACH = 6.0  # times the detuning, beyond which solutions do not count
_SOLUTIONS = 48  # in a sweep, for each detuning
_FEWEST = 12  # solutions that a prior is made of, however far they are
_DROPPED = 1e-6  # of P's trace


@dataclass(frozen=True)
class Scale:
    """A logarithmic axis of frequency, whose unit is the detuning. Lines that round to one step share their prior."""

    highest: float

    def __call__(self, frequencies: np.ndarray | float) -> np.ndarray:
        return np.log(frequencies / self.highest + _KNEE) / hyperprior.DETUNING

    def sweep(self, lowest: float) -> np.ndarray:
        """The frequencies of the solutions that the priors of a band need."""
        steps = np.arange(self(lowest) - _REACH, self(self.highest) + _REACH, 1 / _SOLUTIONS)
        frequencies = (np.exp(steps * hyperprior.DETUNING) - _KNEE) * self.highest
        return frequencies[frequencies > 0]


def line_prior(distances: np.ndarray, coefficients: np.ndarray) -> tuple[Prior, float]:
    """For pairs of real numbers, from solutions that lie so many steps away. Also gives their typical squared size."""
    squares = np.sum(np.abs(coefficients) ** 2, axis=1)
    distances = np.where(squares > 0, np.abs(distances), np.inf)
    width = max(1.0, np.sort(distances[np.isfinite(distances)])[:_FEWEST][-1] / 2)
    near = np.flatnonzero(distances < _REACH * width)
    # Student's t: now and then a resonance is much farther off than usual.
    weights = (1 + (distances[near] / width) ** 2 / 3) ** -2
    weights /= weights.sum()
    shapes = coefficients[near] * np.sqrt(weights / squares[near])[:, None]
    variances, vectors = np.linalg.eigh(shapes.T @ shapes.conj())
    variances = variances[kept := np.cumsum(variances) > _DROPPED]
    variances += hyperprior.FLATTENED * (variances**0.5 / np.sum(variances**0.5) - variances)
    spread = real_form(vectors[:, kept] * np.sqrt(variances / 2))
    return Prior(np.zeros(len(spread)), spread, len(near)), float(np.exp(weights @ np.log(squares[near])))
