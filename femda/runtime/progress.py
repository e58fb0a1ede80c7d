"""A progress bar on rank 0, where a person is watching."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI
from tqdm import tqdm

T = TypeVar("T")


def progress(items: Iterable[T], label: str) -> Iterable[T]:
    return _bar(items, label)


@contextmanager
def counter(label: str) -> Iterator[Callable[[], object]]:
    """For steps whose number is not known. Call what it gives after each."""
    with _bar(None, label) as bar:
        yield bar.update


def _bar(items: Iterable[T] | None, label: str) -> tqdm:
    shown = MPI.COMM_WORLD.rank == 0 and (sys.stderr.isatty() or _launcher_has_terminal())
    return tqdm(items, desc=label, leave=False, disable=not shown, ncols=80)


def _launcher_has_terminal() -> bool:
    """Under mpirun a rank's standard error is always a pipe, so ask where the launcher's goes."""
    process = Path(f"/proc/{os.getppid()}")
    with suppress(OSError):
        for _ in range(2):  # MPICH puts a proxy in between
            name, _, rest = (process / "stat").read_text().partition("(")[2].rpartition(")")
            if name.startswith(("mpirun", "mpiexec", "prterun", "orterun")):
                return str((process / "fd/2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
            if not name.startswith("hydra"):
                break
            process = Path(f"/proc/{rest.split()[1]}")
    return False
