"""Finished solves on disk, so that a training that was killed can go on. They suit any number of ranks."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from ...algebra import spaces
from ...algebra.numbering import Numbering
from ...runtime.errors import DivergedError, FemdaError, listing
from ...runtime.parallel import on_root
from ..models import container

_KIND, _VERSION = "femda checkpoint", 1
_THRIFT = 10  # quick solves are written in batches, so that writing takes at most a tenth of the time
_MOST_WAITING = 64

Outcome = list[np.ndarray] | DivergedError  # of one solve: this rank's share of each state


class Checkpoint:
    """`identity` is all that the snapshots depend on, beside the mesh. All calls are collective."""

    def __init__(self, folder: Path, space: fem.FunctionSpace, identity: dict[str, Any], restart: bool) -> None:
        self.folder, self._numbering, self._comm = folder, Numbering(space), spaces.comm_of(space)
        self._identity = identity | {"mesh": [self._numbering.size, *np.ravel(spaces.bounding_box(space)).tolist()]}
        self.resumed = 0
        if restart:
            self.remove()
        self._begun = on_root(self._comm, (folder / "run.h5").is_file)
        if not self._begun:
            self.remove()  # a kill during removal leaves solves that nothing vouches for
        else:
            with container.Reader(self._comm, folder / "run.h5", _KIND, _VERSION) as file:
                before = file.record("identity")
                changed = [name for name, value in self._identity.items() if before.get(name) != value]
                if changed or not self._numbering.matches(file.rows("probe", (self._numbering.size,))):
                    raise FemdaError(
                        f"{folder} holds an unfinished training, but the {listing(changed or ['mesh'])} "
                        "changed since. Undo the change to go on, or discard them with --restart."
                    )

    def _path(self, label: str, first: int) -> Path:
        return self.folder / f"{label}-{first:06}.h5"

    def finished(self, label: str) -> Iterator[Outcome]:
        """The outcomes that are on disk, from the first solve on."""
        first = 0
        while self._begun and on_root(self._comm, (path := self._path(label, first)).is_file):
            try:
                with container.Reader(self._comm, path, _KIND, _VERSION) as file:
                    reports = file.record("outcomes")
                    count = sum(report for report in reports if isinstance(report, int))
                    slabs = iter([file.rows("states", (count, self._numbering.size), i) for i in range(count)])
            except FemdaError:  # damaged: solving again mends that
                return
            for report in reports:
                yield (
                    DivergedError(report)
                    if isinstance(report, str)
                    else [self._numbering.dofs.get(next(slabs)) for _ in range(report)]
                )
            first, self.resumed = first + len(reports), self.resumed + len(reports)

    def keeping(self, label: str, first: int, outcomes: Iterator[Outcome]) -> Iterator[Outcome]:
        """The same outcomes, written as they come."""
        waiting: list[Outcome] = []
        due = 0.0
        for outcome in outcomes:
            waiting.append(outcome)
            # A diverged solve may end the run. If it is the first, there is nothing to keep.
            late = self._comm.bcast(time.monotonic() >= due) or len(waiting) >= _MOST_WAITING
            if self._begun if isinstance(outcome, DivergedError) else late:
                start = time.monotonic()
                first, waiting = first + self._write(label, first, waiting), []
                due = start + _THRIFT * (time.monotonic() - start)
            yield outcome
        self._write(label, first, waiting)

    def _write(self, label: str, first: int, outcomes: list[Outcome]) -> int:
        columns = [column for outcome in outcomes if isinstance(outcome, list) for column in outcome]
        if not outcomes:
            return 0
        if not self._begun:
            with container.create(self._comm, self.folder / "run.h5", _KIND, _VERSION) as file:
                file.record("identity", self._identity)
                file.rows("probe", self._numbering.dofs.put(self._numbering.probe()))
            self._begun = True
        with container.create(self._comm, self._path(label, first), _KIND, _VERSION) as file:
            file.record(
                "outcomes", [len(outcome) if isinstance(outcome, list) else str(outcome) for outcome in outcomes]
            )
            file.stack("states", len(columns), map(self._numbering.dofs.put, columns))
        return len(outcomes)

    def remove(self) -> None:
        """Only what a checkpoint consists of: the folder may be the user's."""

        def delete() -> None:
            for pattern in ("run.h5", "snapshots-*.h5", "atoms-*.h5"):
                for path in self.folder.glob(pattern):
                    path.unlink()
            for scratch in self.folder.glob(".femda-partial-*"):
                shutil.rmtree(scratch, ignore_errors=True)
            if self.folder.is_dir() and not any(self.folder.iterdir()):
                self.folder.rmdir()

        on_root(self._comm, delete)
