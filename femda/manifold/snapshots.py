"""A collection of states, kept in distributed blocks: in memory, or on disk."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ..algebra import spaces
from ..algebra.basis import Basis
from ..algebra.products import InnerProduct
from ..runtime import inputs, limits
from ..runtime.errors import FemdaError
from ..runtime.parallel import together, users_code

BLOCK = 64  # states in a block: wide enough for BLAS
_BLOCKS_IN_USE = 5  # at one time, by POD
_END: Any = object()


class Snapshots:
    """Copies of states on one space. It has a length, and `snapshots[i]` is a Function. Collective.

    Args:
        states: Any iterable of Functions. Each is copied as it arrives, so a solver may reuse one Function.
        parameters: For each name, one number for each state. Estimates can then report those parameters.
        memory: A budget in bytes, for all ranks together. The states then go to temporary files, and POD works
            through them in blocks that fit.
        comm: The ranks that take part, should the first state fail before its mesh can tell.

    Examples:
        >>> places = [0.3, 0.5, 0.7]
        >>> femda.Snapshots((problem.solve(x=x, power=1.0) for x in places), {"x": places})
        <3 snapshots of 289 unknowns>
    """

    def __init__(
        self,
        states: Iterable[fem.Function],
        parameters: Mapping[str, Any] | None = None,
        *,
        memory: float | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        if parameters is not None and not isinstance(parameters, Mapping):
            raise FemdaError('`parameters` maps each name to its values, as in {"load": loads}.')
        if isinstance(states, fem.Function) or not isinstance(states, Iterable):
            raise FemdaError("Snapshots need an iterable of DOLFINx Functions, such as a list or a generator.")
        iterator = iter(states)
        try:
            if (first := next(iterator, _END)) is _END:
                raise FemdaError("There are no snapshots: the iterable is empty, or is a generator that was used up.")
            _require_function(first, 0)
        except Exception:
            with users_code(comm, "Computing snapshot 0"):
                raise
        spaces.require_whole(first.function_space)
        self.space = first.function_space
        self.internal = Store(self.space, _checked(first, iterator), memory)
        table = (parameters or {}).items()
        self.parameters = {name: np.array(inputs.broadcast(name, values, (len(self),))) for name, values in table}

    def __len__(self) -> int:
        return len(self.internal)

    def __getitem__(self, index: int) -> fem.Function:
        return self.internal[index]

    def __repr__(self) -> str:
        return f"<{len(self)} snapshots of {spaces.sizes(self.space)[1]:,} unknowns>"


def snapshots_of(store: "Store") -> Snapshots:
    snapshots = Snapshots.__new__(Snapshots)
    snapshots.space, snapshots.internal, snapshots.parameters = store.space, store, {}
    return snapshots


class Store:
    """States in blocks, from this rank's share of each. All calls are collective."""

    def __init__(self, space: fem.FunctionSpace, columns: Iterable[np.ndarray], memory: float | None = None) -> None:
        self.space, self.comm, self.memory = space, spaces.comm_of(space), memory
        self._blocks: list[Basis] = []
        self._count, self._width, self._file = 0, BLOCK, None
        if memory is not None:
            least = _BLOCKS_IN_USE * 8 * spaces.sizes(space)[1]
            if inputs.broadcast("memory", memory, ()) < least:
                raise FemdaError(f"A budget of {memory:.3g} bytes is too small: POD needs at least {least:.3g}.")
            self._width, self._file = min(BLOCK, int(memory // least)), tempfile.TemporaryFile()  # noqa: SIM115
        self._waiting: list[np.ndarray] = []
        self.runs: list[tuple[Mapping[str, Any], int]] = []  # if solves made them: the parameters, and how many states
        self.inputs: dict[str, np.ndarray] = {}  # what drove a transient up to each state
        for column in columns:
            self.append(column)
        self.finished()

    def append(self, column: np.ndarray) -> None:
        """Only before the store is `finished`, unless it is empty."""
        self._count += 1
        limits.require(self._count, limits.SNAPSHOTS, "The snapshots", "Take fewer, such as every tenth time step.")
        if self._file is None:
            self._waiting.append(np.array(column))
        else:
            self._spill(column)
        if len(self._waiting) == self._width:
            self.finished()

    def finished(self) -> "Store":
        if self._waiting:
            kept = (len(self._blocks) + 1) * BLOCK * spaces.sizes(self.space)[1] / self.comm.size
            limits.require_memory(kept, f"{self._count:,} snapshots", "Take fewer, more machines, or --memory.")
            self._blocks.append(block := Basis(self.space, len(self._waiting)))
        while self._waiting:
            column = self._waiting.pop()
            block.array[:, len(self._waiting)] = column
        return self

    def _spill(self, column: np.ndarray) -> None:
        assert self._file is not None
        with together(self.comm):
            try:
                self._file.write(np.ascontiguousarray(column).data)
                self._file.flush()
            except OSError as error:
                raise FemdaError(f"Cannot keep snapshots in {tempfile.gettempdir()}: {error}. Set TMPDIR.") from None

    def _read(self, first: int, count: int) -> Basis:
        assert self._file is not None
        block = Basis(self.space, count)
        self._file.seek(8 * first * len(block.array))
        for column in block.array.T if len(block.array) else ():
            self._file.readinto(column.data)
        return block

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> fem.Function:
        index = range(self._count)[inputs.index("Snapshots", index)]
        return self._read(index, 1)[0] if self._file else self._blocks[index // BLOCK][index % BLOCK]

    def walk(self, first: int = 0) -> Iterator[tuple[slice, Basis]]:
        """Each block from state `first` on, with the states that it holds."""
        for start in range(first, self._count, self._width):
            count = min(self._width, self._count - start)
            yield slice(start, start + count), self._read(start, count) if self._file else self._blocks[start // BLOCK]

    def gram(self, product: InnerProduct) -> np.ndarray:
        """The states' products with each other. It is symmetric, so only half the blocks are computed."""
        gram = np.empty((len(self), len(self)))
        weighted = None
        for columns, block in self.walk():
            weighted = block.times(product.matrix, out=weighted)
            for rows, other in self.walk(columns.start):
                gram[rows, columns] = other.dot(weighted)
                gram[columns, rows] = gram[rows, columns].T.copy()
        return (gram + gram.T) / 2

    def combined(self, coefficients: np.ndarray, onto: Basis | None = None) -> Basis:
        """The combinations of the states in the columns of `coefficients`."""
        result = Basis(self.space, coefficients.shape[1]) if onto is None else onto
        for states, block in self.walk():
            if coefficients[states].any():
                result.add(block, coefficients[states])
        return result

    def mean(self) -> Basis:
        return self.combined(np.full((len(self), 1), 1 / len(self)))

    def without(self, basis: Basis, coefficients: np.ndarray) -> "Store":
        """The states less basis · coefficients."""

        def remainders() -> Iterator[np.ndarray]:
            for states, block in self.walk():
                result = Basis.of(self.space, block.array)
                result.add(basis, -coefficients[:, states])
                yield from result.array.T

        return Store(self.space, remainders(), self.memory)


def _checked(state: fem.Function, others: Iterator[Any]) -> Iterator[np.ndarray]:
    space, index = state.function_space, 0
    comm = spaces.comm_of(space)
    while True:
        values = spaces.owned_values(space, state)
        with together(comm):
            if not np.isfinite(values).all():
                raise FemdaError(f"Snapshot {index} holds NaN or infinity: its solve has diverged.")
        yield values
        index += 1
        with users_code(comm, f"Computing snapshot {index}"):
            if (state := next(others, _END)) is not _END:
                _require_function(state, index)
        if ended := comm.allreduce(int(state is _END)):
            if ended < comm.size:
                raise FemdaError("The ranks have different numbers of snapshots. Every rank must go through all.")
            return


def _require_function(state: Any, index: int) -> None:
    if not isinstance(state, fem.Function):
        raise FemdaError(f"Snapshot {index} is {type(state).__name__}, not a DOLFINx Function.")
