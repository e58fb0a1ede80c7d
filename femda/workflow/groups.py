"""Groups of ranks that solve for different parameters at once, each on its own distributed copy of the mesh."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from ..algebra import spaces
from ..algebra.numbering import Numbering
from ..files.states.runs import BLOCK, Outcome, Run, in_blocks
from ..manifold.motion import Motion
from ..manifold.problem import Problem, input_units, recipe_of, states
from ..runtime import inputs
from ..runtime.errors import DivergedError, FemdaError
from ..runtime.exchange import Exchange, slabs
from ..runtime.parallel import together

_SPLITS: dict[tuple[int, int], MPI.Comm] = {}


class Groups:
    """All calls are collective."""

    def __init__(self, problem: Problem, count: int) -> None:
        self._problem, self._comm = problem, spaces.comm_of(problem.space)
        if inputs.count("groups", count) > self._comm.size:
            raise FemdaError(f"{count} groups need at least as many ranks, but there are {self._comm.size}.")
        self._count, self._solver, self._motion = count, problem, Motion(problem)
        if count == 1:
            return
        self._own = self._comm.rank * count // self._comm.size
        with together(self._comm, patient=True):
            self._solver = recipe_of(problem)(_split(self._comm, count, self._own))
        self._motion = Motion(self._solver)
        self._numbering, theirs = Numbering(problem.space), Numbering(self._solver.space)
        same = self._comm.allreduce(theirs.size == self._numbering.size, MPI.LAND)
        if same:
            bounds, nothing = slabs(self._comm, theirs.size), np.empty(0, dtype=np.int64)
            self._from = [
                Exchange(self._comm, theirs.numbers if g == self._own else nothing, bounds) for g in range(count)
            ]
            probe = theirs.probe()
            same = all(
                self._numbering.matches(self._from[g].put(probe[: len(probe) * (g == self._own)])) for g in range(count)
            )
        if not same:
            raise FemdaError(
                "The problem builds another mesh, or numbers its cells otherwise, on fewer ranks, so groups cannot "
                "share their snapshots. Read the mesh from a file, or use one group."
            )

    def outcomes(self, method: str, samples: Sequence[Mapping[str, Any]]) -> Iterator[Outcome]:
        """One for each sample, in their order."""
        for start in range(0, len(samples), self._count):
            batch = samples[start : start + self._count]
            if self._count == 1:
                yield self._solve(method, batch[0])
                continue
            with together(self._comm, patient=True):
                own = self._solve(method, batch[self._own]) if self._own < len(batch) else Run((), [])
            reports = dict(self._comm.allgather((self._own, own if isinstance(own, DivergedError) else own.inputs)))
            for group in range(len(batch)):
                report = reports[group]
                if isinstance(report, DivergedError):
                    yield report
                    continue
                nothing = (np.empty((0, min(BLOCK, len(report) - first))) for first in range(0, len(report), BLOCK))
                blocks = own.blocks() if group == self._own and isinstance(own, Run) else nothing
                yield Run((self._numbering.dofs.get(self._from[group].put(block)) for block in blocks), report)

    def _solve(self, method: str, values: Mapping[str, Any]) -> Outcome:
        space, inputs = self._solver.space, list[list[float]]()
        names, owned = list(input_units(self._solver)) if method == "solve" else [], spaces.sizes(space)[0]
        try:
            with self._motion.moved(values) if method == "solve" else self._motion.at_rest():
                solved = states(space, getattr(self._solver, method), values, names, inputs)
                return Run(in_blocks(state.x.array[:owned] for state in solved), inputs)
        except DivergedError as error:
            return DivergedError(str(error))


def _split(comm: MPI.Comm, count: int, own: int) -> MPI.Comm:
    """Made once and kept, as PETSc's objects may outlive the training."""
    if count == comm.size:
        return MPI.COMM_SELF
    if (comm.py2f(), count) not in _SPLITS:
        _SPLITS[comm.py2f(), count] = comm.Split(own)
    return _SPLITS[comm.py2f(), count]
