"""Whether neighbouring sensors have alike residuals, which independent noise would not give them."""

import numpy as np

from .covariance import Channels

_NEAR = 0.5  # in units of the domain's size
_STRONG, _SURE = 0.3, 4.0  # a correlation; and its standard errors
_CLIPPED = 3.0  # an outlier is no structure


class Structure:
    """Adds up the correlation of each standardised residual with its nearest neighbour's, over any number of frames."""

    def __init__(self, channels: Channels) -> None:
        distances, near = channels.neighbours(4)
        apart = (distances > 0) & (distances < _NEAR)
        own = np.flatnonzero(apart.any(axis=1))
        self._pairs = np.unique(np.sort([own, near[own, apart[own].argmax(axis=1)]], axis=0), axis=1)
        self._products = self._squares = self._count = 0.0

    def add(self, scores: np.ndarray) -> None:
        """Rows are frames, with NaN where there is no residual."""
        scores = 2**0.5 * np.vstack([scores.real, scores.imag]) if np.iscomplexobj(scores) else scores
        one, other = (np.clip(scores[:, side], -_CLIPPED, _CLIPPED) for side in self._pairs)
        self._products += np.nansum(one * other)
        self._squares += np.nansum(one**2 + other**2) / 2
        self._count += np.count_nonzero(~np.isnan(one * other))

    @property
    def correlation(self) -> float:
        return self._products / self._squares if self._squares else 0.0

    def stands_out(self, least_size: float) -> bool:
        """Residuals whose root mean square is below `least_size` are too small to matter."""
        sure = self.correlation > max(_STRONG, _SURE / np.sqrt(self._count or 1))
        return bool(sure and self._squares > least_size**2 * self._count)
