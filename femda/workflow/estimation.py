"""From a model and a table of readings to fields and files."""

import warnings
from collections.abc import Container, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from .. import parameters, spaces
from ..errors import FemdaError, FemdaWarning
from ..estimators.atoms import Jump
from ..estimators.estimate import Estimate
from ..estimators.pbdw import PBDW
from ..estimators.spbdw import SplitEstimate
from ..files.fields import write_fields
from ..files.readings import Readings
from ..files.results import write_rows
from ..model import Model
from ..parallel import on_root

_DEFAULT_FIELDS = 20


@dataclass
class Frame:
    """One frame, kept to be shown."""

    index: int
    time: str
    estimate: Estimate
    readings: np.ndarray
    held_out: np.ndarray | None


@dataclass
class Estimation:
    """Goes through the readings block by block, so that memory does not grow with their number. Collective."""

    model: Model
    estimator: PBDW
    data: Readings
    check: Readings | None = None
    frames: int = field(default=0, init=False)
    written: int = field(default=0, init=False)
    shown: Frame | None = field(default=None, init=False)  # the first frame whose field is written
    _iterations: int = field(default=0, init=False)
    _check_sums: np.ndarray = field(default_factory=lambda: np.zeros(3), init=False)

    def run(self, folder: Path, wanted: Container[int] | None = None) -> None:
        """Write `frames.csv`, and the fields of the wanted frames: by default the first twenty."""
        times: list[float] = []

        def states() -> Iterator[fem.Function]:
            for first, stamps, estimate in self._blocks(folder / "frames.csv", wanted or range(_DEFAULT_FIELDS)):
                chosen = [
                    k for k in range(len(stamps)) if first + k in (range(_DEFAULT_FIELDS) if wanted is None else wanted)
                ]
                times.extend(_time(stamps[k], first + k) for k in chosen)
                yield from estimate.fields(chosen)

        write_fields(folder, states(), self.model.fields, times)
        self.written = len(times)
        if wanted and not times:
            warnings.warn(f"No field is written: the frames are 0 to {self.frames - 1}.", FemdaWarning, 1)

    def _blocks(self, table: Path, wanted: Container[int]) -> Iterator[tuple[int, list[str], Estimate]]:
        checks = self.check.blocks() if self.check else None
        for stamps, values in self.data.blocks():
            first, estimate = self.frames, self.estimator(values)
            held_out = self._compare(estimate, stamps, next(checks, None)) if checks else None
            hits = [k for k in range(len(stamps)) if first + k in wanted]
            if self.shown is None or (hits and self.shown.index not in wanted):
                k = hits[0] if hits else 0
                self.shown = Frame(
                    first + k,
                    stamps[k],
                    self.estimator(values[k]),
                    values[k],
                    None if held_out is None else held_out[k],
                )
            self._record(table, stamps, estimate)
            self.frames += len(stamps)
            yield first, stamps, estimate
        if checks and next(checks, None):
            raise _other_frames()

    def _compare(self, estimate: Estimate, stamps: list[str], block: Any) -> np.ndarray:
        assert self.check is not None
        if block is None or len(block[0]) != len(stamps):
            raise _other_frames()
        if any(a and b and a != b and _time(a, 0) != _time(b, 1) for a, b in zip(stamps, block[0], strict=True)):
            raise _other_frames()
        misses = estimate.predict(self.check.sensors) - block[1]
        self._check_sums += np.nansum(misses**2), np.nansum(block[1] ** 2), np.count_nonzero(~np.isnan(misses))
        return block[1]

    def _record(self, table: Path, stamps: list[str], estimate: Estimate) -> None:
        columns = {f"a{i + 1}": values for i, values in enumerate(estimate.coefficients.T)}
        if isinstance(estimate, SplitEstimate):
            found = [estimate.jumps(k) for k in range(len(estimate))]
            columns["jumps"] = np.array(["; ".join(map(_jump_text, jumps)) for jumps in found])
        self._iterations = max(self._iterations, int(estimate.iterations.max()))

        def append() -> None:
            with table.open("a", newline="", encoding="utf-8") as stream:
                if self.frames == 0:
                    write_rows(stream, [["frame", "time", *columns]])
                numbers = range(self.frames, self.frames + len(stamps))
                write_rows(stream, zip(numbers, stamps, *(values.tolist() for values in columns.values()), strict=True))

        on_root(spaces.comm_of(self.model.space), append)

    def summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = {
            "model": self.model.name,
            "method": type(self.estimator).__name__.lower(),
            "modes": len(self.estimator.background),
            "sensors": len(self.data.sensors),
            "dropped": self.data.dropped,
            "frames": self.frames,
            "fields_written": self.written,
            "beta": self.estimator.beta,
        }
        if noise := getattr(self.estimator, "noise", None):
            summary |= {"noise_model": type(noise).__name__, "iterations": self._iterations}
        if self.shown and isinstance(self.shown.estimate, SplitEstimate):
            summary["beta"] = self.shown.estimate.beta()
            summary["jumps"] = [asdict(jump) for jump in self.shown.estimate.jumps()]
        if self.check:
            missed, size, count = self._check_sums
            if not size:
                raise FemdaError("The readings of --check are all missing or zero, so there is no relative error.")
            error = float(np.sqrt(missed / size))
            summary["check"] = {"relative_error": error, "readings": int(count), "dropped": self.check.dropped}
        return summary


def _jump_text(jump: Jump) -> str:
    return parameters.describe({"atom": jump.index, "amplitude": jump.amplitude, **jump.parameters})


def _time(stamp: str, frame: int) -> float:
    try:
        return float(stamp)
    except ValueError:
        return frame


def _other_frames() -> FemdaError:
    return FemdaError("The table of --check must have the same frames, at the same times, as the readings.")
