"""POD of any number of states, at a cost that is linear in them: block by block, without keeping them."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from ..algebra.basis import Basis
from ..algebra.products import InnerProduct
from ..runtime import inputs, limits
from .eigenpairs import REACH, ROUND_OFF, orthonormal, singular_pairs
from .snapshots import BLOCK, Store

MOST_EXACT = 512  # states whose Gram matrix is formed whole
_BELOW_MODE, _BELOW_TOLERANCE = 1e-3, 1e-2  # the error that the stream may add, against what POD leaves anyway
_SPARE = 64  # directions beyond four times the modes


class Stream(Store):
    """Keeps its first states as they are. Once they are many, it holds each by its coefficients in a basis that grows
    with what is new in a block, and is cut back to its leading directions now and then.

    Over all states, the squared norms of what it drops add up to `dropped`. All calls are collective.
    """

    def __init__(
        self, product: InnerProduct, n: int | None, tolerance: float | None, memory: float | None = None
    ) -> None:
        self.basis: Basis | None = None
        self.product, self._n, self._tolerance = product, n, tolerance
        self.is_compressed, self.dropped = False, 0.0
        self._triangle = np.zeros((1, 1))  # of the rows (1, coefficients)
        self._epochs: list[tuple[list[np.ndarray], np.ndarray | None]] = [([], None)]  # rows, and the cut that followed
        self._taken, self._rank = 0, 0
        super().__init__(product.space, (), memory)

    def append(self, column: np.ndarray) -> None:
        if not self.is_compressed and len(self) == MOST_EXACT:
            for _, block in super().finished().walk():
                self.take(block)
            self.is_compressed, self._blocks, self._file = True, [], None
        super().append(column)

    def finished(self) -> "Stream":
        super().finished()
        if self.is_compressed and self._blocks:
            self.take(self._blocks.pop())
        return self

    def _sizes(self) -> tuple[float, int]:
        """The squared error that each state may have, and the most directions to keep."""
        whole = np.sum(self._triangle[:, 1:] ** 2)
        squares = (
            np.linalg.svd(self._triangle[1:, 1:], compute_uv=False) ** 2
            if min(self._triangle.shape) > 1
            else np.zeros(1)
        )
        left = np.cumsum(squares[::-1])[::-1]
        n = int(np.count_nonzero(left > (self._tolerance or 0) ** 2 * left[0]))
        n = min(n, self._n or n)
        by_mode = _BELOW_MODE**2 * squares[self._n - 1] if self._n and self._n <= len(squares) else 0
        allowed = max(
            by_mode, (_BELOW_TOLERANCE * (self._tolerance or 0)) ** 2 * left[0], (ROUND_OFF / 10) ** 2 * whole
        )
        return allowed / max(self._taken, 1) / 2, 4 * n + _SPARE

    def take(self, block: Basis) -> None:
        """The block is used up."""
        matrix, allowed, parts = self.product.matrix, self._sizes()[0] * len(block), []
        weighted = block.times(matrix)
        allowed = max(allowed, (ROUND_OFF / 10) ** 2 * block.trace(weighted))
        if self.basis is not None:
            parts.append(self.basis.dot(weighted))
            block.add(self.basis, -parts[0])
            weighted = block.times(matrix, out=weighted)
        while (rest := block.trace(weighted)) > allowed:
            if self.basis is not None and rest < 1e-16 * sum(np.sum(part**2) for part in parts):
                # So small a rest is still partly along the basis, by rounding.
                again = self.basis.dot(weighted)
                block.add(self.basis, -again)
                parts, weighted = [np.vstack(parts) + again], block.times(matrix, out=weighted)
                if (rest := block.trace(weighted)) <= allowed:
                    break
            values, vectors = singular_pairs(block.dot(weighted), self.comm)
            needed = np.count_nonzero(np.cumsum(values[::-1] ** 2) > allowed / 10)
            count = max(1, min(needed, np.count_nonzero(values > REACH * values[0])))
            new = orthonormal(block.combined(vectors[:, :count] / values[:count]), self.basis, self.product)
            parts.append(new.dot(weighted))
            block.add(new, -parts[-1])
            weighted = block.times(matrix, out=weighted)
            self.basis = new if self.basis is None else Basis.of(self.space, np.hstack([self.basis.array, new.array]))
        rows = np.vstack(parts).T if parts else np.zeros((len(block), 0))
        self._epochs[-1][0].append(rows)
        self._taken, self.dropped = self._taken + len(block), self.dropped + max(rest, 0)
        limits.require_memory(self._taken * rows.shape[1], "The snapshots' coefficients", "Take fewer states or modes.")
        earlier = np.pad(self._triangle, ((0, 0), (0, 1 + rows.shape[1] - self._triangle.shape[1])))
        self._triangle = np.linalg.qr(np.vstack([earlier, np.column_stack([np.ones(len(rows)), rows])]), mode="r")
        if rows.shape[1] > 1.25 * self._rank + 8:
            self._cut()

    def _cut(self) -> None:
        assert self.basis is not None
        (allowed, most), (_, values, right) = self._sizes(), np.linalg.svd(self._triangle[:, 1:], full_matrices=False)
        since = sum(map(len, self._epochs[-1][0]))
        self._rank = int(np.clip(np.count_nonzero(np.cumsum(values[::-1] ** 2) > allowed * since), 1, most))
        self.dropped += float(np.sum(values[self._rank :] ** 2))
        turn = right[: self._rank].T
        self.basis = self.basis.combined(turn)
        self._triangle = np.linalg.qr(np.column_stack([self._triangle[:, 0], self._triangle[:, 1:] @ turn]), mode="r")
        self._epochs[-1:] = [(self._epochs[-1][0], turn), ([], None)]

    def coefficients(self) -> np.ndarray:
        """(states, directions), in the present basis."""
        if len(self._epochs) > 1 or len(self._epochs[0][0]) > 1:
            onwards, blocks = np.eye(len(self.basis or ())), []
            for rows, turn in reversed(self._epochs):
                onwards = onwards if turn is None else turn @ onwards[: turn.shape[1]]
                blocks += [block @ onwards[: block.shape[1]] for block in reversed(rows)]
            self._epochs = [([np.vstack(blocks[::-1])], None)]
        return self._epochs[0][0][0]

    def _read(self, first: int, count: int) -> Basis:
        if not self.is_compressed:
            return super()._read(first, count)
        if self.basis is None:
            return Basis(self.space, count)
        return self.basis.combined(self.coefficients()[first : first + count].T)

    def __getitem__(self, index: int) -> fem.Function:
        if not self.is_compressed:
            return super().__getitem__(index)
        return self._read(range(len(self))[inputs.index("Snapshots", index)], 1)[0]

    def walk(self, first: int = 0) -> Iterator[tuple[slice, Basis]]:
        if not self.is_compressed:
            yield from super().walk(first)
        for start in range(first, len(self) * self.is_compressed, BLOCK):
            yield slice(start, min(start + BLOCK, len(self))), self._read(start, min(BLOCK, len(self) - start))
