"""Shares the frames of a long series out among the ranks. Each frame's algebra needs no mesh, and so no other rank."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..runtime.parallel import together
from .solution import Engine, Solution, require_finite

_FEWEST = 8  # frames for each rank


class Shared:
    """Around an engine that makes no collective calls. It is collective itself."""

    def __init__(self, comm: MPI.Comm, engine: Engine) -> None:
        self._comm, self._engine = comm, engine

    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        comm = self._comm
        if comm.size == 1 or like is not None or len(readings) < _FEWEST * comm.size:
            return self._engine.solve(readings, gain, like)
        require_finite(readings)
        with together(comm, patient=True):
            own = self._engine.solve(np.array_split(readings, comm.size)[comm.rank], gain)
        # Every rank has the readings, so it is enough to say which were left out, and what was imputed.
        unused, imputed = np.packbits(gaps := np.isnan(own.readings), axis=1), comm.allgather(own.weighed[gaps])
        whole = Solution.joined(comm.allgather(replace(own, readings=unused, weighed=unused[:, :0])))
        if not np.array_equal(whole.readings, np.packbits(np.isnan(readings), axis=1)):
            readings = np.where(np.unpackbits(whole.readings, axis=1, count=readings.shape[1]), np.nan, readings)
        weighed = readings.copy()
        weighed[np.isnan(readings)] = np.concatenate(imputed)
        return replace(whole, readings=readings, weighed=weighed)
