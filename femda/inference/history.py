"""Follows a series of frames: the filter, frame by frame, and the smoother over blocks of them."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy.special

from .kalman import SETTING, Belief, Filters, Hindsight, Seen, Step
from .tuning import Tuner

WINDOW = 1024  # frames from which a setting is found
_AGAIN = 8192  # frames after which it is found anew
_FALSE_ALARM = 1e-4  # the chance that a clean frame loses a reading
_PATIENCE = 5  # frames in a row in which a sensor can be wild, if too few others vouch against it


@dataclass(frozen=True)
class Frame:
    ticks: int  # since the frame before
    drive: np.ndarray
    values: np.ndarray  # less the snapshots' mean, and scaled like the rows; NaN where there is none


@dataclass(frozen=True)
class Filtered:
    step: Step
    setting: np.ndarray
    used: np.ndarray


def is_due(count: int) -> bool:
    """Whether the setting is found anew at this frame, counted from 1: at each doubling, and then now and again."""
    return count % _AGAIN == 0 or (count > 1 and count & (count - 1) == 0)


class Follower:
    """The filter. What it says of a frame hangs on that frame and those before it alone, its setting included.

    Up to `WINDOW` frames, a new setting starts again from the first frame. Later ones take over where they are.
    """

    def __init__(self, tuner: Tuner, rows: np.ndarray, robust: bool) -> None:
        """`rows` is C."""
        self._tuner, self.rows, self._robust = tuner, rows, robust
        self._pattern = lru_cache(int(np.clip(10**7 // rows.size, 2, 256)))(self._compression)
        self.window = int(np.clip(2 ** np.floor(np.log2(2e7 / len(rows))), 16, WINDOW))
        self.recent: list[Frame] = []
        self._settings: dict[int, np.ndarray] = {}  # by frame: the smoother comes by again
        self.count, self._wild_for = 0, np.zeros(len(rows), dtype=int)
        self._adopt(tuner.usual())
        self.belief = self.filters.start()

    def _adopt(self, setting: np.ndarray) -> None:
        self.filters = Filters(self._tuner.dynamics, self._tuner.persistent, setting)

    def ahead(self, frames: Sequence[Frame]) -> list[Filtered]:
        """For frames without readings. The filter stays where it is."""
        other = copy.copy(self)
        return [other._take(frame, first=False) for frame in frames]

    def state(self) -> dict[str, np.ndarray]:
        """All that `resume` needs."""
        recent = {
            name: np.array([getattr(frame, name) for frame in self.recent]) for name in ("ticks", "drive", "values")
        }
        own = {"count": np.array(self.count), "wild_for": self._wild_for, "setting": self.filters.settings}
        return recent | own | {"mean": self.belief.mean, "covariance": self.belief.covariance}

    def resume(self, state: dict[str, np.ndarray]) -> None:
        self.recent = list(map(Frame, state["ticks"].tolist(), state["drive"], state["values"]))
        self.count, self._wild_for = int(state["count"]), state["wild_for"]
        self.belief = Belief(state["mean"], state["covariance"])
        self._adopt(state["setting"].astype(SETTING))

    def _compression(self, key: bytes) -> tuple[np.ndarray | None, np.ndarray]:
        rows = self.rows[np.frombuffer(key, dtype=bool)]
        if len(rows) <= (read := rows.any(axis=0)).sum():
            return None, rows
        basis = np.linalg.qr(rows[:, read])[0]
        return basis, basis.T @ rows

    def _seen(self, frame: Frame, used: np.ndarray) -> Seen:
        (basis, rows), values = self._pattern(used.tobytes()), frame.values[used]
        if basis is None:
            return Seen(frame.ticks, frame.drive, rows, values)
        inside = basis.T @ values
        rest = values - basis @ inside
        return Seen(frame.ticks, frame.drive, rows, inside, len(values) - len(inside), float(rest @ rest))

    def _tune(self) -> None:
        if self.count not in self._settings:
            values = np.array([frame.values for frame in self.recent])
            used = ~np.isnan(values) & ~_spikes(values) if self._robust else ~np.isnan(values)
            self._settings[self.count] = self._tuner(list(map(self._seen, self.recent, used)))
        self._adopt(self._settings[self.count])

    def advance(self, frames: Sequence[Frame], hindsight: bool = False) -> list[Filtered]:
        """With `hindsight`, early frames get the setting that they end up with, as the smoother needs it."""
        found: list[Filtered] = []
        last_start = min(2 ** ((self.count + len(frames)).bit_length() - 1), self.window)
        for frame in frames:
            self.count += 1
            self.recent.append(frame)
            del self.recent[: -self.window]
            if hindsight and self.count < last_start:
                continue
            if is_due(self.count):
                self._tune()
            if is_due(self.count) and self.count <= self.window:
                again = self._replay(self.recent[:-1])
                found = again if hindsight else found
            found.append(self._take(frame, first=self.count == 1))
        return found

    def revise(self, values: np.ndarray) -> None:
        """Start again from the recent frames, with these values for them."""
        self.recent = [
            replace(frame, values=row) for frame, row in zip(self.recent, values[-len(self.recent) :], strict=True)
        ]
        self._settings.pop(self.count, None)
        self._tune()
        self._replay(self.recent)

    def _replay(self, frames: Sequence[Frame]) -> list[Filtered]:
        self.belief, self._wild_for = self.filters.start(), 0 * self._wild_for
        return [self._take(frame, first=not index) for index, frame in enumerate(frames)]

    def _take(self, frame: Frame, first: bool) -> Filtered:
        belief = self.belief if first else self.filters.predict(self.belief, frame.ticks, frame.drive)
        used = ~np.isnan(frame.values)
        if self._robust:
            used = self._sifted(belief, frame, used)
        step = self.filters.update(belief, self._seen(frame, used), scored=False)[0]
        self.belief = step.belief
        return Filtered(step, self.filters.settings[0], used)

    def _sifted(self, belief: Belief, frame: Frame, given: np.ndarray) -> np.ndarray:
        """Without the readings that neither the past nor the other sensors bear out. If those are most, the state has
        changed; and so it has if one of very few sensors insists."""
        used, count = given.copy(), int(given.sum())
        limit, noise = -scipy.special.ndtri(_FALSE_ALARM / 2 / max(count, 1)), self.filters.settings["noise"][0]
        while used.any():
            mean, covariance = self.filters.update(belief, self._seen(frame, used), shocks=False)[0].belief
            scores = (
                np.nan_to_num(np.abs(leave_one_out(self.rows, frame.values, mean[0, :, 0], covariance[0], noise)[1]))
                * used
            )
            if scores.max() <= limit:
                break
            used[scores >= max(limit, (0.7 if count > 50 else 1) * scores.max())] = False
        wild = given & ~used
        self._wild_for = np.where(given, (self._wild_for + 1) * wild, self._wild_for)
        outvoted = used.sum() >= 3 and 2 * used.sum() > count
        return used if outvoted or (wild.sum() <= 1 and self._wild_for[wild].max(initial=0) <= _PATIENCE) else given


def _spikes(values: np.ndarray) -> np.ndarray:
    """Readings far from the median of their neighbours in time. They would spoil the setting."""
    from scipy.ndimage import median_filter

    spikes = np.zeros(values.shape, dtype=bool)
    for column, marks in zip(values.T, spikes.T, strict=True):
        if (known := ~np.isnan(column)).sum() > 4:
            steps, misses = (
                np.abs(np.diff(column[known])),
                np.abs(column[known] - median_filter(column[known], 5, mode="mirror")),
            )
            marks[known] = misses > 6 * np.median(steps) + np.finfo(float).tiny
    return spikes


def leave_one_out(
    rows: np.ndarray, values: np.ndarray, mean: np.ndarray, covariance: np.ndarray, noise: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """From a posterior that holds these readings: each less its prediction without it, and that in deviations."""
    left = 1 - (rows @ covariance * rows).sum(axis=-1) / noise
    left = np.where(left > 1e-9, left, np.nan)
    misses = (values - mean @ rows.T) / left
    return misses, misses * np.sqrt(left / noise)


def smoothed(found: Sequence[Filtered], later: Hindsight) -> tuple[np.ndarray, np.ndarray, Hindsight]:
    """A block's means and covariances, given what the frames after it say; and what is passed on to those before."""
    size = len(later.pull)
    means, covariances = np.empty((len(found), size)), np.empty((len(found), size, size))
    for k in reversed(range(len(found))):
        means[k], covariances[k] = later.smoothed(found[k].step)
        later = later.before(found[k].step)
    return means, covariances, later
