"""Asks whether one offset on many sensors explains readings better than the whole mixture does."""

from functools import cached_property

import numpy as np

from .averaging import Average
from .hypothesis import Hypothesis
from .scatter import Channels

_SIZES = np.array([0.003, 0.03, 0.3])[:, None, None] ** 2  # the offset's prior variances, over the signal's square
_DECISIVE = np.log(50.0)


class Offsets:
    """With an offset on the sensors of one kind, the modes and white noise must be decisively likelier."""

    def __init__(self, white: Hypothesis, channels: Channels) -> None:
        self._white, self._kinds = white, channels.kinds

    @cached_property
    def _patterns(self) -> list[tuple[int, np.ndarray, float, np.ndarray]]:
        """Each kind; its unit offset along the observed modes; the rest's square; and the readings' weights in that."""
        span, found = self._white.span, []
        for kind in np.unique(self._kinds[self._kinds >= 0]).tolist():
            inside, outside = span.split((self._kinds == kind)[:, None] * 1.0)
            seen = self._white.see(inside, outside)
            rest = span.basis @ self._white.levels.unrotated(0, seen.apart[0]) + outside * (len(inside) < len(outside))
            found.append((kind, seen.along[0, 0], float(seen.rest[0, 0]), rest[:, 0] / span.floor))
        return found

    def __call__(
        self, average: Average, readings: np.ndarray, sizes: np.ndarray, stated: float | None, gaps: np.ndarray
    ) -> np.ndarray:
        """For each column of readings, which are the ones weighed. `sizes` are the signal's, for each kind."""
        table, seen, found = self._white.table(stated), average.terms[0].seen, np.zeros(readings.shape[1], dtype=bool)
        nodes, inverses, m = table.nodes.without_update(), table.inverses[0].T, len(readings) - len(gaps)
        squares = seen.along[0] ** 2 @ inverses + seen.rest[0, :, None] / nodes.totals
        determinants = table.log_determinants[0] + self._white.absent(stated, gaps)[0]
        for kind, along, rest, weights in self._patterns:
            own, variances = along**2 @ inverses + rest / nodes.totals, _SIZES * sizes[kind] ** 2
            crossed = seen.along[0] * along @ inverses + (weights @ readings)[:, None] / nodes.totals
            left = np.maximum(squares - variances * crossed**2 / (1 + variances * own), 1e-12 * squares)
            scores = nodes.score(left, m)[0] - (determinants + np.log1p(variances * own)) / 2
            odds = np.exp(np.clip(scores - average.log_evidence[:, None] - _DECISIVE, -700, 50))
            found |= odds.sum(axis=(0, 2)) > len(_SIZES)
        return found
