"""Chooses sensors that leave the least expected error, and says how large that is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_SWEEPS = 8


@dataclass(frozen=True)
class Design:
    """Readings are rows · θ + noise, where θ and the noise are standard normal. The squared error that counts is
    |criterion · (θ − its estimate)|² + floor."""

    rows: np.ndarray
    criterion: np.ndarray
    floor: float

    def _spread(self, chosen: list[int]) -> np.ndarray:
        """A root of θ's covariance, given these sensors."""
        return np.linalg.inv(np.linalg.qr(np.vstack([np.eye(self.rows.shape[1]), self.rows[chosen]]), mode="r"))

    def error(self, chosen: list[int]) -> float:
        return float(np.sqrt(np.sum((self.criterion @ self._spread(chosen)) ** 2) + self.floor))

    def gains(self, chosen: list[int]) -> np.ndarray:
        """How much each candidate, beside these, lowers the squared error."""
        spread = self._spread(chosen)
        seen = self.rows @ spread
        return ((seen @ (self.criterion @ spread).T) ** 2).sum(axis=1) / (1 + (seen**2).sum(axis=1))

    def improved(self, chosen: list[int], installed: int, allowed: Callable[[list[int]], np.ndarray]) -> list[int]:
        """Each sensor in turn moves to where it does most, until none does. Then the most useful come first."""
        chosen = list(chosen)
        for _ in range(_SWEEPS):
            before = list(chosen)
            for place in range(installed, len(chosen)):
                others = chosen[:place] + chosen[place + 1 :]
                gains = self.gains(others) * allowed(others)
                if gains.max() > (1 + 1e-6) * gains[chosen[place]]:
                    chosen[place] = first_best(gains)
            if chosen == before:
                break
        ordered, left = chosen[:installed], sorted(chosen[installed:])
        while left:
            ordered.append(left.pop(first_best(self.gains(ordered)[left])))
        return ordered


def first_best(scores: np.ndarray) -> int:
    """Among equals, as on a symmetric mesh, the order decides and rounding does not."""
    return int(np.argmax(scores >= scores.max() * (1 - 1e-7)))
