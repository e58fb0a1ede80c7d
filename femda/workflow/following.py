"""Follows a log while it is written, and appends each frame's results. All calls are collective."""

import hashlib
import os
import time
import warnings
from collections.abc import Callable, Container
from pathlib import Path
from typing import Any

import numpy as np

from ..algebra import spaces
from ..estimators.estimate import single_frame
from ..estimators.model import Model
from ..estimators.pipeline import Options
from ..files import atomic
from ..files.readings import Feed
from ..files.results import as_text
from ..files.states.fields import write_fields
from ..files.tables.growing import Growing
from ..inference.noise.bias import NoiseModel
from ..runtime.errors import FemdaError, FemdaWarning
from ..runtime.parallel import on_root
from .findings import Requests
from .passes import plain_time
from .reconstruction import Reconstruction, Timing

_STATE, _TABLE = "follow.npz", "frames.csv"
_PAUSE = 0.1  # seconds between looks at a log that has not grown


class Following:
    """`frames.csv` only ever grows by what `follow.npz` holds already, beside the filter's state. So after a kill at
    any moment, the two can be made to agree again."""

    def __init__(self, folder: Path, log: Growing, model: Model, idle: float | None) -> None:
        self._folder, self._log, self._model, self._idle = folder, log, model, idle
        self._comm = spaces.comm_of(model.space)
        self._count, self._length, self._last, self._digest = 0, 0, "", ""

    def _more(self) -> bool:
        """Wait for further rows. False once the log has ended, or has been idle for too long."""

        def wait() -> bool:
            since = time.monotonic()
            while not self._log.advance():
                if self._log.has_ended or time.monotonic() - since > (np.inf if self._idle is None else self._idle):
                    return False
                time.sleep(_PAUSE)
            return True

        return on_root(self._comm, wait)

    def run(
        self,
        opened: Callable[[], tuple[Feed, Options]],
        method: str | None,
        requests: Requests,
        way: str | None,
        frames: Container[int],
    ) -> dict[str, Any]:
        if way == "smoother":
            raise FemdaError(
                "--follow cannot wait for later frames, as the smoother does. Use --history filter or none."
            )
        if not self._more():
            raise FemdaError(f"{self._log.path} has ended without a complete row of readings.")
        data, options = opened()
        job = Reconstruction(self._model, data, None, method, options, requests, Timing(way, usual="filter"))
        identity = _identity(job, options, requests)
        known = self._resume(job, identity)
        try:
            while True:
                for stamps, values in data.blocks():
                    known = self._take(job, stamps, values, known, identity, frames)
                if not self._more():
                    break
        except KeyboardInterrupt:
            pass
        if known and not self._log.is_stream:
            raise FemdaError(
                f"{self._log.path} is shorter than the log that was followed into {self._folder}. Choose another -o."
            )
        if on_root(self._comm, lambda: self._log.has_unfinished_line):
            warnings.warn(f"The last line of {self._log.path} has no end yet, so it is not taken.", FemdaWarning, 1)
        summary = {"model": self._model.name, "method": job.method, "history": job.passes.way, "frames": self._count}
        return (
            summary
            | (job.findings.of_frame(self._shown) if job.diagnostics.frames else {})
            | {"output": str(self._folder)}
        )

    def _take(
        self,
        job: Reconstruction,
        stamps: list[str],
        values: np.ndarray,
        known: int,
        identity: str,
        frames: Container[int],
    ) -> int:
        """A file begins with the `known` frames again. A stream may, or may not: there the time tells."""
        text = ""
        for stamp, row in zip(stamps, values, strict=True):
            digest = hashlib.sha256(stamp.encode() + row.tobytes()).hexdigest()
            if known and not self._log.is_stream:
                if (known := known - 1) == 0 and digest != self._digest:
                    raise FemdaError(
                        f"{self._log.path} is not the log that was followed into {self._folder}. Choose another -o."
                    )
                continue
            if known and plain_time(stamp, 1) <= plain_time(self._last, 0):
                continue
            known, estimate = 0, job.passes.block([stamp], row[None])
            for message in estimate.internal.only(0).concerns(job.passes.when):
                warnings.warn(message, FemdaWarning, 1)
            job.diagnose(estimate)
            text += as_text(job.columns([stamp], estimate, self._count, frames), header=not self._count)
            if self._count in frames:
                write_fields(
                    self._folder / f"frame-{self._count}",
                    estimate.field(),
                    self._model.fields,
                    [plain_time(stamp, self._count)],
                )
            self._count, self._last, self._digest, self._shown = (
                self._count + 1,
                stamp,
                digest,
                single_frame(estimate, 0),
            )
        if text:
            state = job.passes.run.state()
            on_root(self._comm, lambda: self._keep(state, identity, text.encode()))
        return known

    def _keep(self, state: dict[str, Any], identity: str, pending: bytes) -> None:
        own: dict[str, Any] = {
            "identity": identity,
            "frames": self._count,
            "length": self._length,
            "last": self._last,
            "digest": self._digest,
        }
        with atomic.writing(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
            with (partial := self._folder / f".{_STATE}").open("wb") as stream:
                np.savez(stream, pending=np.frombuffer(pending, np.uint8), **own, **state)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(self._folder / _STATE)
            self._append(pending)

    def _append(self, pending: bytes) -> None:
        """What of it is not there yet."""
        with (self._folder / _TABLE).open("ab") as stream:
            if not 0 <= (there := stream.tell() - self._length) <= len(pending):
                raise FemdaError(f"{self._folder / _TABLE} has been changed since it was written. Choose another -o.")
            stream.write(pending[there:])
            stream.flush()
            os.fsync(stream.fileno())
        self._length += len(pending)

    def _resume(self, job: Reconstruction, identity: str) -> int:
        """Returns the count of frames that are done."""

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
            self._count, self._last, self._digest = int(state["frames"]), str(state["last"]), str(state["digest"])
            job.passes.run.resume(state)
            job.passes.count = self._count
        return self._count


def _described(noise: NoiseModel | None) -> list[Any] | None:
    if noise is None:
        return None
    inner = vars(getattr(noise, "inner", noise)).items()
    parts = {name: _described(value) if isinstance(value, NoiseModel) else value for name, value in inner}
    return [type(noise).__name__, parts, getattr(noise, "nyquist", None)]


def _identity(job: Reconstruction, options: Options, requests: Requests) -> str:
    """Of all that the results hang on, as far as it is the same on any number of ranks."""
    # A known bias under an unknown one, and groups, count only where there are any.
    own = {name: value for name, value in vars(options).items() if name != "groups" or value is not None}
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
    numbers = job.model.background.coefficients.tobytes() + job.data.sensors.positions.tobytes()
    return hashlib.sha256(words.encode() + numbers).hexdigest()
