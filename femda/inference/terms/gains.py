"""Complex gains, as they were learnt from spectral lines: readings = exp(c + i d f) · ideal, where d is a delay's."""

from dataclasses import dataclass

import numpy as np

from ...runtime.pairs import as_complex, as_pairs


@dataclass(frozen=True, eq=False)
class Gains:
    """Each owner has three terms: the logarithm of its magnitude, its phase, and the further phase at the `highest`
    frequency."""

    members: np.ndarray  # (sensors, owners)
    labels: list[str]
    lowest: float
    highest: float
    mean: np.ndarray  # (3, owners)
    spread: np.ndarray  # (3, owners, columns): a root of their covariance
    sure: np.ndarray  # (3, owners): whether each is surely there
    of_groups: float  # the variance of a new group's gain

    stuck = ()  # as a real `Bias` has them

    def _logs(self, terms: np.ndarray, frequencies: np.ndarray | float) -> np.ndarray:
        """For terms with a last axis, which goes with that of the frequencies."""
        magnitude, phase, delay = self.members @ terms
        return magnitude + 1j * (phase + delay * frequencies / self.highest)

    def corrected(self, pairs: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        return as_pairs(as_complex(pairs) * np.exp(-self._logs(self.mean[..., None], frequencies)).T)

    def errors(self, ideal: np.ndarray, frequency: float) -> np.ndarray:
        """(pairs, columns): independent errors of one line's corrected readings."""
        return as_pairs(self._logs(self.spread, frequency).T * as_complex(ideal)).T

    def at(self, frequency: float) -> tuple[np.ndarray, np.ndarray]:
        """Each sensor's gain, and the deviation of its complex error."""
        gains = np.exp(self._logs(self.mean[..., None], frequency))[:, 0]
        return gains, np.abs(gains) * np.linalg.norm(self._logs(self.spread, frequency), axis=1)

    def findings(self) -> list[tuple[int, str]]:
        """The owners whose gains are surely off, and how, in words."""
        found, deviations = [], np.linalg.norm(self.spread, axis=2)
        shown = self.sure & (np.abs(self.mean) > np.maximum(3 * deviations, 0.01))
        for owner in np.flatnonzero(shown.any(axis=0)).tolist():
            magnitude, phase, delay = self.mean[:, owner]
            words = [
                f"reads {100 * abs(np.expm1(magnitude)):.1f} % {'high' if magnitude > 0 else 'low'}",
                f"turns the phase by {np.angle(np.exp(1j * phase), deg=True):.1f}°",
                f"{'lags' if delay < 0 else 'leads'} by {abs(delay) / (2 * np.pi * self.highest):.3g} s",
            ]
            found.append((owner, f"{self.labels[owner]} {' and '.join(np.array(words)[shown[:, owner]])}"))
        return found
