"""The frames from which a bias is learnt while they come."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from ..inference.analysis.serial import WINDOW
from .learning import FEWEST

_ALARM = 6.0  # deviations of a reading that is far off
_ALARMS, _QUIET = 3, 8  # frames in a row with a reading that is far off; frames between two analyses

Row = tuple[int, float, np.ndarray]  # a frame's number, its moment, and its readings


class TrainingWindow:
    """The last frames, and ever fewer of all before."""

    def __init__(self, most: int) -> None:
        self._most, self.count, self.alarms, self._stride = most, 0, 0, 1
        self.recent: deque[Row] = deque(maxlen=WINDOW + 1)
        self._kept: list[Row] = []
        self.last = np.empty((0, 0))  # the last sample

    def add(self, readings: np.ndarray, moment: float) -> None:
        self.recent.append(row := (self.count, moment, readings))
        if self.count % self._stride == 0:
            self._kept.append(row)
        if len(self._kept) > 0.75 * self._most:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        self.count += 1

    def is_due(self) -> bool:
        learnt = int(self.last[-1, 0]) + 1 if len(self.last) else 0
        since = self.count - learnt
        return self.count >= 2 * FEWEST and (
            since >= min(learnt / 2, WINDOW) or (self.alarms >= _ALARMS and since >= max(_QUIET, learnt / 50))
        )

    def watch(self, misses: np.ndarray, rejected: np.ndarray) -> None:
        """Counts the frames in a row whose leave-one-out misses, or outliers, may call for learning the bias again."""
        self.alarms = self.alarms + 1 if (np.abs(misses) > _ALARM).any() or rejected.any() else 0

    def renew(self) -> None:
        """Draws the next sample."""
        rows = {row[0]: row for row in (*self._kept, *list(self.recent)[-self._most // 4 :])}
        self.last, self.alarms = _table([rows[frame] for frame in sorted(rows)]), 0

    def columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the last sample: the frames' numbers, moments and readings."""
        return self.last[:, 0].astype(int), self.last[:, 1], self.last[:, 2:]

    def state(self) -> dict[str, np.ndarray]:
        counts = np.array([self.count, self.alarms, self._stride])
        return {
            "live": counts,
            "live_recent": _table(self.recent),
            "live_kept": _table(self._kept),
            "lesson": self.last,
        }

    def resume(self, state: dict[str, np.ndarray]) -> None:
        (self.count, self.alarms, self._stride), self.last = state["live"].tolist(), state["lesson"]
        recent, self._kept = (
            [(int(row[0]), row[1], row[2:]) for row in state[name]] for name in ("live_recent", "live_kept")
        )
        self.recent.extend(recent)


def _table(rows: Iterable[Row]) -> np.ndarray:
    return np.array([np.append((frame, moment), readings) for frame, moment, readings in rows])
