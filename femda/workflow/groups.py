"""Groups of ranks that solve for different parameters at once, each on its own distributed copy of the mesh."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from ..algebra import spaces
from ..algebra.numbering import Numbering
from ..files.states.runs import BLOCK, Outcome, Run, in_blocks
from ..manifold.motion import Motion
from ..manifold.problem import Problem, input_units, recipe_of, states
from ..manifold.random_field import Draw
from ..manifold.stepping import Stepper
from ..runtime import inputs
from ..runtime.errors import DivergedError, FemdaError
from ..runtime.exchange import Exchange, slabs
from ..runtime.parallel import together
from .timing import time_step_of

_SPLITS: dict[tuple[int, int], MPI.Comm] = {}


class Groups:
    """All calls are collective."""

    def __init__(self, problem: Problem, count: int) -> None:
        self._problem, self.comm = problem, spaces.comm_of(problem.space)
        if inputs.count("groups", count) > self.comm.size:
            raise FemdaError(f"{count} groups need at least as many ranks, but there are {self.comm.size}.")
        self._count, self._solver, self._motion = count, problem, Motion(problem)
        if count == 1:
            return
        self._own = self.comm.rank * count // self.comm.size
        with together(self.comm, patient=True):
            self._solver = recipe_of(problem)(_split(self.comm, count, self._own))
        self._motion = Motion(self._solver)
        self._numbering, theirs = Numbering(problem.space), Numbering(self._solver.space)
        same = self.comm.allreduce(theirs.size == self._numbering.size, MPI.LAND)
        if same:
            bounds, nothing = slabs(self.comm, theirs.size), np.empty(0, dtype=np.int64)
            self._from = [
                Exchange(self.comm, theirs.numbers if g == self._own else nothing, bounds) for g in range(count)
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
            with together(self.comm, patient=True):
                own = self._solve(method, batch[self._own]) if self._own < len(batch) else Run((), [])
            reports = dict(self.comm.allgather((self._own, own if isinstance(own, DivergedError) else own.inputs)))
            for group in range(len(batch)):
                report = reports[group]
                if isinstance(report, DivergedError):
                    yield report
                    continue
                nothing = (np.empty((0, min(BLOCK, len(report) - first))) for first in range(0, len(report), BLOCK))
                blocks = own.blocks() if group == self._own and isinstance(own, Run) else nothing
                yield Run((self._numbering.dofs.get(self._from[group].put(block)) for block in blocks), report)

    def advanced(self, states: np.ndarray, time: float, span: float, samples: Sequence[Mapping[str, Any]]) -> None:
        """Takes this rank's rows of some states on in time, each with its parameters. One that diverges becomes NaN."""
        if self._count == 1:
            self._advance(states, time, span, samples)
            return
        shares = [np.s_[group :: self._count] for group in range(self._count)]
        parts = [self._from[g].get(self._numbering.dofs.put(states[:, share])) for g, share in enumerate(shares)]
        with together(self.comm, patient=True):
            self._advance(parts[self._own], time, span, samples[shares[self._own]])
        for exchange, share, part in zip(self._from, shares, parts, strict=True):
            states[:, share] = self._numbering.dofs.get(exchange.put(part))

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self._solver, time_step_of(self._solver))

    def _advance(self, states: np.ndarray, time: float, span: float, samples: Sequence[Mapping[str, Any]]) -> None:
        for state, values in zip(states.T, samples, strict=True):
            try:
                state[:] = self._stepper(state, time, span, self._own_values(values))
            except DivergedError:
                state[:] = np.nan

    def _own_values(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """With the fields on the group's mesh."""
        if self._count == 1:
            return values
        declared = self._solver.parameters
        return {n: replace(v, expansion=declared[n].internal) if isinstance(v, Draw) else v for n, v in values.items()}

    def _solve(self, method: str, values: Mapping[str, Any]) -> Outcome:
        space, inputs, values = self._solver.space, list[list[float]](), self._own_values(values)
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
