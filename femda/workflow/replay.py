"""Tells the rows that a follower has taken before a restart from those that are new."""

import hashlib
import warnings
from collections import deque
from typing import Any

import numpy as np

from ..files.tables.stamps import seconds
from ..runtime.errors import FemdaError, FemdaWarning

_KEPT = 2048  # recent rows that can be recognised


def digest_of(stamp: str, row: np.ndarray) -> str:
    return hashlib.sha256(stamp.encode() + row.tobytes()).hexdigest()


class Replay:
    """A file begins with the same rows again, so they are counted. A stream may begin anywhere."""

    def __init__(self, is_stream: bool, other_log: FemdaError) -> None:
        self._is_stream, self._other_log = is_stream, other_log
        self.last, self._digest, self._in_file, self.expected = "", "", 0, 0
        self._recent: deque[tuple[float, int]] = deque(maxlen=_KEPT)
        self._first, self._known = (-np.inf, 0), set[int]()

    def state(self) -> dict[str, Any]:
        times, marks = zip(self._first, *self._recent, strict=True)
        own = {"row_times": np.array(times), "row_marks": np.array(marks, dtype=np.uint64)}
        return own | {"last": self.last, "digest": self._digest, "in_file": self._in_file}

    def resume(self, state: dict[str, Any]) -> None:
        self.last, self._digest = str(state["last"]), str(state["digest"])
        self._in_file = self.expected = int(state.get("in_file", state["frames"]))
        if "row_times" in state:
            self._first, *recent = zip(state["row_times"].tolist(), state["row_marks"].tolist(), strict=True)
        else:
            recent = [(seconds(self.last, 1), _mark(self._digest))]
        self._recent.extend(recent)
        self._known = {mark for _, mark in (self._first, *recent)}

    def begin_file(self) -> None:
        self._in_file = 0

    def is_old(self, stamp: str, row: np.ndarray) -> bool:
        if not self.expected:
            return False
        digest = digest_of(stamp, row)
        if not self._is_stream:
            self.expected -= 1
            if not self.expected and digest != self._digest:
                raise self._other_log
            return True
        time = seconds(stamp, 1)
        if stamp and _mark(digest) in self._known:
            self.expected *= digest != self._digest
            return True
        if self._first[0] < time < self._recent[0][0]:
            message = f"Rows from before the time {self.last} are passed over, as a repetition of those already taken."
            warnings.warn(f"{message} If they are new, follow them into another -o.", FemdaWarning, 1)
            return True
        self.expected = 0
        return False

    def runs_back(self, stamp: str) -> bool:
        return seconds(stamp, 1) <= seconds(self.last, 1)

    def take(self, stamp: str, row: np.ndarray) -> None:
        digest = digest_of(stamp, row)
        taken = seconds(stamp, 1), _mark(digest)
        if not self._recent or self.runs_back(stamp):
            self._recent.clear()
            self._first = taken
        self.last, self._digest, self._in_file = stamp, digest, self._in_file + 1
        self._recent.append(taken)


def _mark(digest: str) -> int:
    return int(digest[:16], 16)
