"""Times and inputs, as the filter takes them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..inference.forecast.dynamics import Transients
from ..inference.forecast.transitions import TICKS
from ..runtime import inputs
from ..runtime.errors import FemdaError, listing

Inputs = Mapping[str, Any] | None


def require_rising(times: np.ndarray, last: float, count: int) -> None:
    """After `count` frames, the last of them at this time."""
    if len(wrong := np.flatnonzero(np.diff(times, prepend=last) <= 0)):
        k = int(wrong[0])
        before = times[k - 1] if k else last
        raise FemdaError(
            f"The time of frame {count + k} {'repeats' if times[k] == before else 'runs back from'} that of the "
            f"frame before: {times[k]:.15g} s after {before:.15g} s. Sort the frames, and join those of one time "
            "into one row; or take each frame by itself."
        )


class Clock:
    """Turns times and inputs into what the filter takes, and checks them."""

    def __init__(self, transients: Transients, driven: bool) -> None:
        self.transients, self.count = transients, 0
        self.origin = self.last = np.nan
        self.held = np.array([column.mean() for column in transients.inputs.values() if driven])

    def _ticks(self, times: np.ndarray) -> np.ndarray:
        origin = times[0] if np.isnan(self.origin) else self.origin
        steps = (np.append(origin if np.isnan(self.last) else self.last, times) - origin) / self.transients.time_step
        if steps[-1] > 1e14:
            raise FemdaError(f"The times span {steps[-1]:.3g} of the model's time steps. Give them in seconds.")
        return np.diff(np.round(steps * TICKS).astype(np.int64))

    def _drives(self, given: Mapping[str, Any] | None, count: int) -> np.ndarray:
        """A missing value is the one before it."""
        names = list(self.transients.inputs)[: len(self.held)]
        if given is not None and set(given) != set(names):
            raise FemdaError(f"`inputs` has {listing(given) or 'nothing'}, but must have all of: {listing(names)}.")
        values = np.vstack([self.held, np.full((count, len(names)), np.nan)])
        for name, column in zip(names if given else (), values.T, strict=False):
            own = inputs.real_array(name, given[name], missing=True)  # type: ignore[index]
            if own.shape not in ((), (count,)) or np.isinf(own).any():
                raise FemdaError(f"The input '{name}' needs one finite number, or one for each of the {count} frames.")
            column[1:] = own
        latest = np.maximum.accumulate(np.arange(count + 1)[:, None] * ~np.isnan(values))
        return np.take_along_axis(values, latest, axis=0)[1:]

    def peek(self, times: np.ndarray, given: Mapping[str, Any] | None) -> tuple[np.ndarray, np.ndarray]:
        """The ticks since the frame before, and the inputs, without moving on."""
        require_rising(times, self.last, self.count)
        return self._ticks(times), self._drives(given, len(times))

    def step(self, time: float) -> int | None:
        """Moves on to one more frame, whose inputs stay as they were, and gives its ticks. None if it has to be checked
        by `peek`."""
        time, origin, step = float(time), float(self.origin), float(self.transients.time_step)
        now, before = (time - origin) / step, (float(self.last) - origin) / step
        if not (time > self.last and now <= 1e14):
            return None
        self.last, self.count = time, self.count + 1
        return round(now * TICKS) - round(before * TICKS)

    def advance(self, times: np.ndarray, held: np.ndarray) -> None:
        self.origin, self.last = times[0] if np.isnan(self.origin) else self.origin, times[-1]
        self.count, self.held = self.count + len(times), held[-1]
