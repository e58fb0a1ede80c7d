"""Follows a log while it is written, and appends each frame's results. All calls are collective."""

import hashlib
import os
import time
import warnings
from collections.abc import Callable, Container
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from ..algebra import spaces
from ..estimators.estimate import Estimate, single_frame
from ..estimators.model import Model
from ..estimators.pipeline import Options
from ..files import atomic
from ..files.readings import Feed
from ..files.results import as_text
from ..files.states.checkpoint import read_members, write_members
from ..files.states.fields import FrameWriter
from ..files.tables.growing import Growing
from ..inference.noise.bias import NoiseModel
from ..runtime import interrupts
from ..runtime.errors import FemdaError, FemdaWarning
from ..runtime.parallel import on_root, total
from .findings import Requests
from .passes import plain_time
from .reconstruction import Method, Reconstruction, Timing
from .replay import Replay

_STATE, _TABLE, _MEMBERS = "follow.npz", "frames.csv", "follow-members-"
_PAUSE = 0.1  # seconds between looks at a log that has not grown

Watch = Callable[[Reconstruction, bool], None]


class Following:
    """`frames.csv` only ever grows by what `follow.npz` holds already, beside the filter's state. So after a kill at
    any moment, the two can be made to agree again."""

    def __init__(
        self, folder: Path, log: Growing, model: Model, idle: float | None, watch: Watch | None = None
    ) -> None:
        """`watch` is told of new frames, and whether the log has none waiting."""
        self._watch = watch
        self._folder, self._log, self._model, self._idle = folder, log, model, idle
        self._comm = spaces.comm_of(model.space)
        self._count, self._length, self._file, self._is_new = 0, 0, 0, False
        other = FemdaError(f"{log.path} is not the log that was followed into {folder}. Choose another -o.")
        self._replay = Replay(log.is_stream, other)

    def _more(self, interrupt: Event, job: Reconstruction | None = None) -> bool:
        """Wait for further rows. False once the log has ended, has been idle for too long, or Ctrl-C was pressed."""
        deadline = time.monotonic() + (np.inf if self._idle is None else self._idle)

        def look() -> tuple[bool, bool, int]:
            return self._log.advance(), self._log.has_ended or time.monotonic() > deadline, self._log.files

        while not total(self._comm, int(interrupt.is_set())):
            has_rows, is_over, file = on_root(self._comm, look)
            if has_rows and file > self._file:
                self._require_all_again()
                self._replay.begin_file()
                self._file, self._is_new = file, True
            if has_rows or is_over:
                return has_rows
            if job and self._watch:
                self._watch(job, True)
            time.sleep(_PAUSE)
        return False

    def _require_all_again(self) -> None:
        if self._replay.expected and not self._log.is_stream:
            raise FemdaError(
                f"{self._log.path} is shorter than the log that was followed into {self._folder}. Choose another -o."
            )

    def run(
        self,
        opened: Callable[[], tuple[Feed, Options]],
        method: Method,
        requests: Requests,
        way: str | None,
        frames: Container[int],
    ) -> dict[str, Any]:
        if way == "smoother":
            raise FemdaError(
                "--follow cannot wait for later frames, as the smoother does. Use --history filter or none."
            )
        with interrupts.deferred() as interrupt:
            if not self._more(interrupt):
                raise FemdaError(f"{self._log.path} has ended without a complete row of readings.")
            data, options = opened()
            job = Reconstruction(self._model, data, None, method, options, requests, Timing(way, usual="filter"))
            identity, has_rows = _identity(job, options, requests), True
            self._resume(job, identity)
            while has_rows:
                for stamps, values in data.blocks():
                    self._take(job, stamps, values, identity, frames)
                has_rows = self._more(interrupt, job)
        if not total(self._comm, int(interrupt.is_set())):
            self._require_all_again()
        if on_root(self._comm, lambda: self._log.has_unfinished_line):
            warnings.warn(f"The last line of {self._log.path} has no end yet, so it is not taken.", FemdaWarning, 1)
        summary = {"model": self._model.name, "method": job.method, "history": job.passes.way, "frames": self._count}
        return summary | (job.latest() if job.diagnostics.frames else {}) | {"output": str(self._folder)}

    def _take(
        self, job: Reconstruction, stamps: list[str], values: np.ndarray, identity: str, frames: Container[int]
    ) -> None:
        text, replay = "", self._replay
        for stamp, row in zip(stamps, values, strict=True):
            if replay.is_old(stamp, row):
                continue
            if replay.runs_back(stamp) and (self._is_new or (self._log.is_stream and stamp != replay.last)):
                message = (
                    f"The times of {self._log.path} begin anew, at {stamp} after {replay.last}, as after a restart."
                )
                warnings.warn(f"{message} The rows from there on are a new series.", FemdaWarning, 1)
                job.passes.restart()
            estimate, self._is_new = job.passes.block([stamp], row[None]), False
            for message in estimate.internal.only(0).concerns(job.passes.when):
                warnings.warn(message, FemdaWarning, 1)
            text += as_text(job.take(self._count, stamp, estimate, frames, bool(self._watch)), header=not self._count)
            if self._count in frames:
                self._write_fields(job, single_frame(estimate, 0), plain_time(stamp, self._count))
            replay.take(stamp, row)
            self._count += 1
            if self._watch:
                self._watch(job, False)
        if text:
            state = job.passes.run.state()
            if members := job.passes.run.members():
                write_members(self._folder / f"{_MEMBERS}{self._count}.h5", self._model.space, members)
            on_root(self._comm, lambda: self._keep(state, identity, text.encode()))

    def _write_fields(self, job: Reconstruction, estimate: Estimate, moment: float) -> None:
        findings = job.findings
        std = estimate.std() if job.has_error_bars else None
        with (
            atomic.staging(self._comm, self._folder / f"frame-{self._count}") as scratch,
            FrameWriter(scratch, self._model, findings.spaces) as writer,
        ):
            writer.write(estimate.field(), std, findings.derived(estimate, 0), moment)

    def _keep(self, state: dict[str, Any], identity: str, pending: bytes) -> None:
        own: dict[str, Any] = {"identity": identity, "frames": self._count, "length": self._length}
        with atomic.writing(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
            with (partial := self._folder / f".{_STATE}").open("wb") as stream:
                np.savez(stream, pending=np.frombuffer(pending, np.uint8), **own, **self._replay.state(), **state)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(self._folder / _STATE)
            self._append(pending)
            for path in set(self._folder.glob(f"{_MEMBERS}*.h5")) - {self._folder / f"{_MEMBERS}{self._count}.h5"}:
                path.unlink()

    def _append(self, pending: bytes) -> None:
        """What of it is not there yet."""
        with (self._folder / _TABLE).open("ab") as stream:
            if not 0 <= (there := stream.tell() - self._length) <= len(pending):
                raise FemdaError(f"{self._folder / _TABLE} has been changed since it was written. Choose another -o.")
            stream.write(pending[there:])
            stream.flush()
            os.fsync(stream.fileno())
        self._length += len(pending)

    def _resume(self, job: Reconstruction, identity: str) -> None:
        def load() -> dict[str, np.ndarray]:
            if not (path := self._folder / _STATE).exists():
                if (self._folder / _TABLE).exists():
                    raise FemdaError(f"{self._folder} holds the results of a run without --follow. Choose another -o.")
                return {}
            with atomic.reading(path), np.load(path) as file:
                state, self._length = dict(file), int(file["length"])
            if str(state["identity"]) != identity:
                raise FemdaError(
                    f"{self._folder} was followed with another model, sensors or options. Undo the change, or choose "
                    "another -o."
                )
            with atomic.writing(self._folder):
                self._append(state["pending"].tobytes())
            return state

        if state := on_root(self._comm, load):
            self._count, self._is_new = int(state["frames"]), self._log.is_stream
            self._replay.resume(state)
            job.passes.run.resume(state)
            job.passes.count = self._count
            if members := job.passes.run.members():
                read_members(self._folder / f"{_MEMBERS}{self._count}.h5", self._model.space, members)


def _described(noise: NoiseModel | None) -> list[Any] | None:
    if noise is None:
        return None
    inner = vars(getattr(noise, "inner", noise)).items()
    parts = {name: _described(value) if isinstance(value, NoiseModel) else value for name, value in inner}
    return [type(noise).__name__, parts, getattr(noise, "nyquist", None)]


def _identity(job: Reconstruction, options: Options, requests: Requests) -> str:
    """Of all that the results hang on, as far as it is the same on any number of ranks."""
    # What the first feeds lacked counts only where there is any, so that they go on.
    later = ("groups", "frozen")
    own = {name: value for name, value in vars(options).items() if name not in later or value is not None}
    words = repr(
        [
            {**own, "noise": _described(options.noise)},
            requests,
            job.method,
            job.passes.way,
            job.data.sensors.names,
            job.data.inputs,
            job.data.known,
            job.data.given,
            job.model.training.get("shape"),
        ]
    )
    # With the solver in the loop, the model is made anew, and its last digits hang on the ranks.
    made_from = repr(job.model.training["identity"]).encode() if job.has_solver else None
    numbers = (made_from or job.model.background.coefficients.tobytes()) + job.data.sensors.positions.tobytes()
    return hashlib.sha256(words.encode() + numbers).hexdigest()
