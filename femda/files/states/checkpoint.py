"""Finished solves on disk, so that a training that was killed can go on. They suit any number of ranks."""

import shutil
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from ...algebra import spaces
from ...algebra.numbering import Numbering
from ...runtime.errors import DivergedError, FemdaError, FemdaWarning, listing
from ...runtime.parallel import on_root
from ..models import container
from .runs import BLOCK, Outcome, Run

_KIND, _VERSION = "femda checkpoint", 1
NOTED = "whole numbers"  # of an identity: they are often counters or switches, so a change is only warned of
_KEPT = "kept.txt"
_THRIFT = 10  # quick solves are written in batches, so that writing takes at most a tenth of the time
_MOST_WAITING = 64  # states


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
                # An earlier release has noted less.
                changed = [name for name, value in self._identity.items() if before.get(name, value) != value]
                if NOTED in changed:
                    changed.remove(NOTED)
                    now, then = identity[NOTED], before[NOTED]
                    names = listing(sorted(name for name in now | then if now.get(name) != then.get(name)))
                    message = (
                        f"The problem's {names} changed since the solves in {folder}, which are used all the same."
                    )
                    warnings.warn(
                        f"{message} If that changes the states, discard them with --restart.", FemdaWarning, 1
                    )
                if changed or not self._numbering.matches(file.rows("probe", (self._numbering.size,))):
                    raise FemdaError(
                        f"{folder} holds the solves of an earlier training, but the {listing(changed or ['mesh'])} "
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
                    inputs = file.record("inputs") if "inputs" in file else [[]] * count
                    outcomes, start = list[Outcome](), 0
                    for report in reports:
                        if isinstance(report, str):
                            outcomes.append(DivergedError(report))
                            continue
                        outcomes.append(
                            Run(self._blocks(file, count, start, start + report), inputs[start : start + report])
                        )
                        start += report
            except FemdaError:  # damaged: solving again mends that
                return
            yield from outcomes
            first += len(reports)

    def _blocks(self, file: container.Reader, count: int, start: int, stop: int) -> Iterator[np.ndarray]:
        for first in range(start, stop, BLOCK):
            slab = file.rows("states", (count, self._numbering.size), slice(first, min(first + BLOCK, stop)))
            yield self._numbering.dofs.get(slab.T)

    def keeping(self, label: str, first: int, outcomes: Iterator[Outcome]) -> Iterator[Outcome]:
        """The same outcomes, written as they come."""
        waiting: list[Outcome] = []
        due = 0.0
        for outcome in outcomes:
            waiting.append(outcome)
            # A diverged solve may end the run. If it is the first, there is nothing to keep.
            late = (
                self._comm.bcast(time.monotonic() >= due)
                or sum(getattr(o, "count", 1) for o in waiting) >= _MOST_WAITING
            )
            if self._begun if isinstance(outcome, DivergedError) else late:
                start = time.monotonic()
                first, waiting = first + self._write(label, first, waiting), []
                due = start + _THRIFT * (time.monotonic() - start)
            yield outcome
        self._write(label, first, waiting)

    def _write(self, label: str, first: int, outcomes: list[Outcome]) -> int:
        runs = [outcome for outcome in outcomes if isinstance(outcome, Run)]
        if not outcomes:
            return 0
        self._begin()
        with container.create(self._comm, self._path(label, first), _KIND, _VERSION) as file:
            file.record(
                "outcomes", [outcome.count if isinstance(outcome, Run) else str(outcome) for outcome in outcomes]
            )
            file.record("inputs", [row for run in runs for row in run.inputs])
            blocks = (self._numbering.dofs.put(block) for run in runs for block in run.blocks())
            file.columns("states", sum(run.count for run in runs), blocks)
        return len(outcomes)

    def _begin(self) -> None:
        if not self._begun:
            with container.create(self._comm, self.folder / "run.h5", _KIND, _VERSION) as file:
                file.record("identity", self._identity)
                file.rows("probe", self._numbering.dofs.put(self._numbering.probe()))
            self._begun = True

    def remember(self, name: str, values: np.ndarray) -> None:
        """A small array, in place of the last of that name."""
        self._begin()
        with container.create(self._comm, self.folder / f"latest-{name}.h5", _KIND, _VERSION) as file:
            file.small(name, values)

    def recalled(self, name: str) -> np.ndarray | None:
        with (
            suppress(FemdaError),
            container.Reader(self._comm, self.folder / f"latest-{name}.h5", _KIND, _VERSION) as file,
        ):
            return file.small(name)
        return None

    def finish(self, keep: bool) -> bool:
        """Solves that the user has once asked to keep stay until a restart. Returns whether they do."""

        def mark() -> bool:
            if keep and self._begun:
                (self.folder / _KEPT).write_text("femda train reuses these solves. --restart discards them.\n")
            return (self.folder / _KEPT).exists()

        if not (kept := on_root(self._comm, mark)):
            self.remove()
        return kept

    def remove(self) -> None:
        """Only what a checkpoint consists of: the folder may be the user's."""

        def delete() -> None:
            for pattern in ("run.h5", _KEPT, "snapshots-*.h5", "atoms-*.h5", "latest-*.h5"):
                for path in self.folder.glob(pattern):
                    path.unlink()
            for scratch in self.folder.glob(".femda-partial-*"):
                shutil.rmtree(scratch, ignore_errors=True)
            if self.folder.is_dir() and not any(self.folder.iterdir()):
                self.folder.rmdir()

        on_root(self._comm, delete)


def write_members(path: Path, space: fem.FunctionSpace, parts: list[np.ndarray]) -> None:
    """This rank's rows of an ensemble, for any number of ranks. Collective."""
    with container.create(spaces.comm_of(space), path, _KIND, _VERSION) as file:
        file.rows("states", Numbering(space).dofs.put(np.hstack(parts)))


def read_members(path: Path, space: fem.FunctionSpace, parts: list[np.ndarray]) -> None:
    numbering, ends = Numbering(space), np.cumsum([part.shape[1] for part in parts])
    with container.Reader(numbering.comm, path, _KIND, _VERSION) as file:
        states = numbering.dofs.get(file.rows("states", (numbering.size, ends[-1])))
    for part, own in zip(parts, np.split(states, ends[:-1], axis=1), strict=True):
        part[:] = own
