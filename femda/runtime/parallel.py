"""MPI helpers: sums, agreement between ranks, and errors that reach all of them."""

import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from .errors import FemdaError

T = TypeVar("T")

_PATIENCE = 10.0  # seconds that a failed rank waits for the others before it ends the job


def _free(comm: MPI.Comm, key: int, duplicate: MPI.Comm) -> None:
    if not MPI.Is_finalized():
        duplicate.Free()


_DATA, _FAILURES = (MPI.Comm.Create_keyval(delete_fn=_free) for _ in range(2))


def _duplicate(comm: MPI.Comm, key: int) -> MPI.Comm:
    # A mesh's own communicator dies with it. PETSc frees objects late, so they need one that lasts.
    for lasting in (MPI.COMM_WORLD, MPI.COMM_SELF):
        if comm.Compare(lasting) in (MPI.IDENT, MPI.CONGRUENT):
            comm = lasting
            break
    if comm.Get_attr(key) is None:
        duplicate = comm.Dup()
        comm.Set_attr(key, duplicate)
    return comm.Get_attr(key)


# Made now, while all ranks are sure to be here: a rank that fails alone could not make them later.
for _key in (_DATA, _FAILURES):
    _duplicate(MPI.COMM_WORLD, _key)


def private(comm: MPI.Comm) -> MPI.Comm:
    """femda's own communicator over the same ranks, made once. Collective."""
    return _duplicate(comm, _DATA)


def total(comm: MPI.Comm, local: Any, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """The sum, or another reduction, of an array over the ranks. Collective."""
    values = np.array(local, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values, op=op)
    return values


def require_same(comm: MPI.Comm, name: str, *arrays: np.ndarray) -> None:
    """Refuse float64 arrays that differ between the ranks. Collective."""
    if comm.size == 1:
        return
    marks = []
    for array in arrays:
        bits = np.ascontiguousarray(array).view(np.uint64).ravel()
        marks.append((array.shape, int(bits @ np.arange(1, 2 * bits.size, 2, dtype=np.uint64))))
    if any(other != marks for other in comm.allgather(marks)):
        raise FemdaError(
            f"The {name} differ from rank to rank. Give every rank the same array: "
            "broadcast it, or seed random numbers alike."
        )


@contextmanager
def together(comm: MPI.Comm, patient: bool = False) -> Iterator[None]:
    """Raise on all ranks what the block raises on any. Collective.

    If the other ranks are caught in a collective call that the failed one never reached, nothing can be raised
    there: the failed rank then prints its error and ends the job. `patient` says that they cannot be, only busy.
    """
    if comm.size == 1:
        yield
        return
    channel = _duplicate(comm, _FAILURES)
    error = None
    try:
        yield
    except Exception as caught:
        if getattr(caught, "femda_ranks", 0) >= comm.size:  # an inner block has told them all
            raise
        error = caught
    first = np.array([channel.size if error is None else channel.rank])
    request = channel.Iallreduce(MPI.IN_PLACE, first, op=MPI.MIN)
    if error is None or patient:
        request.Wait()
    else:
        _wait_or_abort(request, error)
    if first[0] == channel.size:
        return
    mine = channel.rank == first[0]
    sent = channel.bcast(_portable(error) if mine else None, root=int(first[0]))
    shared = error if mine else sent
    shared.femda_ranks = comm.size  # type: ignore[union-attr]
    raise shared  # type: ignore[misc]


def _portable(error: Exception | None) -> Exception:
    with suppress(Exception):
        return pickle.loads(pickle.dumps(error))
    return RuntimeError(f"{type(error).__name__}: {error}")


def _wait_or_abort(request: MPI.Request, error: Exception) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            bad_input = isinstance(error, FemdaError)
            text = str(error) if bad_input else "".join(traceback.format_exception(error))
            print(f"femda: error: {text}\nThe other ranks are waiting for this one, so all are ended.", file=sys.stderr)
            sys.stderr.flush()
            time.sleep(0.5)  # the launcher drops output that it has not yet passed on
            MPI.COMM_WORLD.Abort(2 if bad_input else 1)
        time.sleep(0.001)


@contextmanager
def users_code(comm: MPI.Comm, doing: str) -> Iterator[None]:
    """Like `together`, for code that the user wrote: its exceptions are bad input, and say where they arose."""
    with together(comm):
        try:
            yield
        except FemdaError:
            raise
        except Exception as error:
            if hasattr(error, "femda_ranks"):
                raise
            rank = f" on rank {comm.rank}" if comm.size > 1 else ""
            raise FemdaError(f"{doing} failed{rank}: {type(error).__name__}: {error}{_origin(error)}") from error


def _origin(error: Exception) -> str:
    """The last line of the traceback that lies outside femda and the installed libraries."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        installed = {"site-packages", "dist-packages"} & set(path.parts) or path.is_relative_to(sys.base_prefix)
        if path.is_file() and not installed and not path.is_relative_to(Path(__file__).parents[1]):
            return f" ({path.name}, line {frame.lineno}: {frame.line})"
    return ""


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do the work on rank 0, and hand its small result, or its error, to all. Collective."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)
