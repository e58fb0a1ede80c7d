"""Takes a law for one time step to any span of time."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

TICKS = 4096  # in a step: times are rounded to these, so that a logger's even spans are alike


@dataclass(frozen=True, eq=False)
class Span:
    """x′ = move · x + push · drive + noise of this covariance, while the drive stays the same."""

    move: np.ndarray
    push: np.ndarray
    noise: np.ndarray

    def then(self, later: "Span") -> "Span":
        move = later.move
        return Span(move @ self.move, move @ self.push + later.push, move @ self.noise @ move.T + later.noise)


class Law:
    def __init__(self, move: np.ndarray, push: np.ndarray, noise: np.ndarray) -> None:
        """Of one step. What would grow for ever is held at its size: a gap must not end in infinity."""
        roots, self._vectors = np.linalg.eig(move)
        self._roots = roots.astype(complex) / np.maximum(np.abs(roots), 1)
        self._duals = np.linalg.pinv(self._vectors, 1e-13)
        held = (self._vectors * (self._roots - roots) @ self._duals).real
        self.step, self.noise = Span(move + held, push, noise + held @ held.T), noise
        self.over = lru_cache(256)(self._over)

    def _over(self, ticks: int) -> Span:
        steps, rest = divmod(ticks, TICKS)
        span, doubled = self._part(rest / TICKS), self.step
        while steps:
            steps, odd = divmod(steps, 2)
            span, doubled = span.then(doubled) if odd else span, doubled.then(doubled) if steps else doubled
        return span

    @cached_property
    def _is_diagonal(self) -> bool:
        return bool(np.linalg.cond(self._vectors) < 1e7)

    def _part(self, share: float) -> Span:
        """Of a step, by powers of the eigenvalues. Where those say little, by a straight line."""
        step, unit = self.step, np.eye(len(self._roots))
        if not share or not self._is_diagonal:
            return Span(unit + share * (step.move - unit), share * step.push, share * step.noise)
        logs, vectors, duals = np.log(self._roots + 1e-300), self._vectors, self._duals

        def summed(logs: np.ndarray) -> np.ndarray:
            """(1 − λ^share) / (1 − λ)."""
            still = np.abs(np.expm1(logs)) < 1e-9
            return np.where(still, share, np.expm1(share * logs) / np.where(still, 1, np.expm1(logs)))

        pairs = logs[:, None] + logs.conj()
        noise = (vectors @ (summed(pairs) * (duals @ step.noise @ duals.conj().T)) @ vectors.conj().T).real
        sizes, directions = np.linalg.eigh((noise + noise.T) / 2)
        return Span(
            (vectors * np.exp(share * logs) @ duals).real,
            (vectors * summed(logs) @ duals).real @ step.push,
            directions * np.maximum(sizes, 0) @ directions.T,
        )
