"""Moves rows of arrays between ranks, so that no rank ever holds a whole one."""

import numpy as np
from mpi4py import MPI

from .parallel import total


def slabs(comm: MPI.Comm, length: int) -> np.ndarray:
    """The bounds that split `length` rows evenly: rank r holds rows bounds[r] to bounds[r + 1]."""
    return np.arange(comm.size + 1, dtype=np.int64) * length // comm.size


def bounds_of(comm: MPI.Comm, count: int) -> np.ndarray:
    """The same bounds, when this rank holds `count` rows. Collective."""
    return np.cumsum([0, *comm.allgather(count)], dtype=np.int64)


class Exchange:
    """Connects this rank's entries to the rows `indices` of an array split at `bounds`. All calls are collective."""

    def __init__(self, comm: MPI.Comm, indices: np.ndarray, bounds: np.ndarray) -> None:
        self._comm = comm
        self.rows = slice(int(bounds[comm.rank]), int(bounds[comm.rank + 1]))
        self.length = int(bounds[-1])
        holders = np.searchsorted(bounds, indices, side="right") - 1
        self._order = np.argsort(holders, kind="stable")
        self._sent = np.bincount(holders, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        self.arrivals = self.send(np.asarray(indices, dtype=np.int64)) - self.rows.start

    def send(self, values: np.ndarray) -> np.ndarray:
        """Send each entry to its row's holder. The result lines up with `arrivals`, which are rows of the slab."""
        return self._swap(values[self._order], self._sent, self._received)

    def put(self, values: np.ndarray) -> np.ndarray:
        """This rank's slab, from entries that cover each row."""
        slab = np.empty((self.rows.stop - self.rows.start, *values.shape[1:]), dtype=values.dtype)
        slab[self.arrivals] = self.send(values)
        return slab

    def get(self, slab: np.ndarray) -> np.ndarray:
        """The rows at `indices`, given each rank's slab."""
        replies = self._swap(slab[self.arrivals], self._received, self._sent)
        values = np.empty_like(replies)
        values[self._order] = replies
        return values

    def _swap(self, values: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return values
        width = int(np.prod(values.shape[1:]))
        result = np.empty((received.sum(), *values.shape[1:]), dtype=values.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(values), sent * width], [result, received * width])
        return result


def ranking(comm: MPI.Comm, keys: np.ndarray) -> np.ndarray:
    """The place of each key among the distinct keys of all ranks, which are small integers from 0. Collective."""
    largest = int(total(comm, keys.max(initial=-1), MPI.MAX))
    exchange = Exchange(comm, keys, slabs(comm, largest + 1))
    used = np.zeros(exchange.rows.stop - exchange.rows.start, dtype=bool)
    used[exchange.arrivals] = True
    before = bounds_of(comm, int(used.sum()))[comm.rank]
    return exchange.get(before + np.cumsum(used) - 1)
