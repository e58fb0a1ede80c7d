"""A growing collection of states, kept in distributed blocks."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from . import spaces
from .basis import Basis
from .errors import FemdaError
from .inputs import broadcast
from .parallel import together, users_code
from .products import InnerProduct

BLOCK = 32  # states in a block: wide enough for BLAS, narrow enough to grow without copying
_END: Any = object()


class Snapshots:
    """States on one space, from any iterable of Functions. Each is copied as it arrives. Collective.

    `parameters` maps names to one number for each state, for what estimates report about them.
    """

    def __init__(self, states: Iterable[fem.Function], parameters: Mapping[str, Any] | None = None) -> None:
        if isinstance(states, fem.Function) or not isinstance(states, Iterable):
            raise FemdaError("Snapshots need an iterable of DOLFINx Functions, such as a list or a generator.")
        self._blocks: list[Basis] = []
        self._count = 0
        iterator = iter(states)
        try:
            state = next(iterator, None)
        except Exception:  # only the first state could have told which ranks take part
            with users_code(MPI.COMM_WORLD, "Computing snapshot 0"):
                raise
        if state is None:
            raise FemdaError("There are no snapshots: the iterable is empty, or is a generator that was used up.")
        _require_function(state, 0)
        self.space: fem.FunctionSpace = state.function_space
        spaces.require_whole(self.space)
        self._comm = spaces.comm_of(self.space)
        while state is not None:
            self._append(state)
            with users_code(self._comm, f"Computing snapshot {self._count}"):
                state = next(iterator, _END)
                if state is not _END:
                    _require_function(state, self._count)
            ended = self._comm.allreduce(int(state is _END), MPI.SUM)
            if 0 < ended < self._comm.size:
                raise FemdaError("The ranks have different numbers of snapshots. Every rank must go through all.")
            state = None if ended else state
        self._trim()
        self.parameters = _table(parameters or {}, self._count)

    @classmethod
    def _from_blocks(cls, space: fem.FunctionSpace, blocks: Iterable[Basis]) -> "Snapshots":
        snapshots = cls.__new__(cls)
        snapshots.space, snapshots._comm, snapshots.parameters = space, spaces.comm_of(space), {}
        snapshots._blocks = list(blocks)
        snapshots._count = sum(len(block) for block in snapshots._blocks)
        return snapshots

    def _append(self, state: fem.Function) -> None:
        values = spaces.owned_values(self.space, state)
        with together(self._comm):
            if not np.isfinite(values).all():
                raise FemdaError(f"Snapshot {self._count} holds NaN or infinity: its solve has diverged.")
        if self._count % BLOCK == 0:
            self._blocks.append(Basis(self.space, BLOCK))
        self._blocks[-1].array[:, self._count % BLOCK] = values
        self._count += 1

    def _trim(self) -> None:
        if filled := self._count % BLOCK:
            self._blocks[-1] = Basis.of(self.space, self._blocks[-1].array[:, :filled])

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> fem.Function:
        block, column = divmod(range(self._count)[index], BLOCK)
        return self._blocks[block][column]

    def _walk(self, first: int = 0) -> Iterator[tuple[slice, Basis]]:
        """Each block from state `first` on, with the states that it holds."""
        for start in range(first, self._count, BLOCK):
            block = self._blocks[start // BLOCK]
            yield slice(start, start + len(block)), block

    def _gram(self, product: InnerProduct) -> np.ndarray:
        """The states' products with each other. It is symmetric, so only half the blocks are computed."""
        gram = np.empty((len(self), len(self)))
        weighted = None
        for columns, block in self._walk():
            weighted = block.times(product.matrix, out=weighted)
            for rows, other in self._walk(columns.start):
                gram[rows, columns] = other.dot(weighted)
                gram[columns, rows] = gram[rows, columns].T.copy()
        return (gram + gram.T) / 2

    def _combined(self, coefficients: np.ndarray, onto: Basis | None = None) -> Basis:
        """The combinations of the states in the columns of `coefficients`."""
        result = Basis(self.space, coefficients.shape[1]) if onto is None else onto
        for states, block in self._walk():
            if coefficients[states].any():
                result.add(block, coefficients[states])
        return result


def _require_function(state: Any, index: int) -> None:
    if not isinstance(state, fem.Function):
        raise FemdaError(f"Snapshot {index} is {type(state).__name__}, not a DOLFINx Function.")


def _table(parameters: Mapping[str, Any], count: int) -> dict[str, np.ndarray]:
    return {name: np.array(broadcast(f"parameters[{name!r}]", values, (count,))) for name, values in parameters.items()}
