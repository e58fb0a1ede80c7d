"""The states of one solve, on their way from the solver to POD."""

import tempfile
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from ...runtime.errors import DivergedError
from ..atomic import writing

BLOCK = 64
_IN_MEMORY = 2**23  # numbers; a longer transient waits on disk


class Run:
    """This rank's share of each state, in blocks of columns; and for each state the problem's known inputs."""

    def __init__(self, blocks: Iterable[np.ndarray], inputs: list[list[float]]) -> None:
        """`inputs` may fill up while the blocks are made."""
        self._blocks: list[np.ndarray] = []
        self._spilt: list[tuple[int, ...]] = []
        self._file: IO[bytes] | None = None
        self.inputs, self.count, held = inputs, 0, 0
        for block in blocks:
            self.count, held = self.count + block.shape[1], held + block.size
            if held <= _IN_MEMORY:
                self._blocks.append(block)
                continue
            with writing(tempfile.gettempdir()):
                self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
                self._file.write(block.tobytes(order="F"))
            self._spilt.append(block.shape)

    def blocks(self) -> Iterator[np.ndarray]:
        yield from self._blocks
        start = 0
        for rows, columns in self._spilt:
            assert self._file is not None
            self._file.seek(start)
            yield np.frombuffer(self._file.read(8 * rows * columns)).reshape(columns, rows).T
            start += 8 * rows * columns


Outcome = Run | DivergedError


def in_blocks(columns: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    waiting = []
    for column in columns:
        waiting.append(np.array(column))
        if len(waiting) == BLOCK:
            yield np.array(waiting).T
            waiting = []
    if waiting:
        yield np.array(waiting).T
