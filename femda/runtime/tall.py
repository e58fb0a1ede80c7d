"""A matrix with a row for each sensor, of which each rank may hold only a slab."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from mpi4py import MPI

from .exchange import Exchange, bounds_of, slabs
from .parallel import total

MOST_WHOLE = 10**8  # numbers in a matrix that every rank keeps
_ROWS = 8192  # at a time


class TallMatrix:
    """What goes into a product, and what comes out of it, is the same on all ranks. Without a `comm`, `own` is the
    whole matrix. With one, all calls are collective."""

    def __init__(self, own: np.ndarray, comm: MPI.Comm | None = None) -> None:
        self.own, self.comm = own, comm
        self._bounds = bounds_of(comm, len(own)) if comm else np.array([0, len(own)])
        self.rows = slice(*self._bounds[comm.rank if comm else 0 :][:2].tolist())

    @classmethod
    def empty(cls, shape: tuple[int, int], comm: MPI.Comm | None) -> "TallMatrix":
        count = int(np.diff(slabs(comm, shape[0]))[comm.rank]) if comm else shape[0]
        return cls(np.empty((count, shape[1]), order="F"), comm)

    def __len__(self) -> int:
        return int(self._bounds[-1])

    @property
    def width(self) -> int:
        return self.own.shape[1]

    def total(self, partial: np.ndarray) -> np.ndarray:
        """The sum of the slabs' shares."""
        return total(self.comm, partial) if self.comm else partial

    def joined(self, slab: np.ndarray) -> np.ndarray:
        """All rows of an array that is split like this matrix."""
        if not self.comm:
            return slab
        whole = np.empty((len(self), *slab.shape[1:]), slab.dtype)
        self.comm.Allgatherv(np.ascontiguousarray(slab), [whole, np.diff(self._bounds) * whole[:1].size])
        return whole

    def __matmul__(self, small: np.ndarray) -> np.ndarray:
        return self.joined(self.own @ small)

    def project(self, columns: np.ndarray) -> np.ndarray:
        """The transpose times these."""
        return self.total((columns[self.rows].T @ self.own).T)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        if not self.comm:
            return self.own.T[:, rows].T  # the quicker way through columns that lie one after another
        return Exchange(self.comm, rows, self._bounds).get(self.own)

    def combined(self, weights: Any) -> np.ndarray:
        """`weights`, a few rows that may be sparse, times this matrix."""
        own = weights[:, self.rows] if self.comm else weights
        if not scipy.sparse.issparse(own):
            return self.total(own @ self.own)
        used = np.unique(own.indices)
        return self.total(own[:, used] @ self.own[used])

    def gram(self, whitener: Any) -> np.ndarray:
        """Of a square `whitener` times this matrix. It is sparse, unless the rows are few."""
        if not scipy.sparse.issparse(whitener):
            return (whitened := self.combined(whitener)).T @ whitened
        gram, rounds = np.zeros((self.width, self.width)), int(np.diff(self._bounds).max()) // _ROWS + 1
        for some in np.array_split(np.arange(self.rows.start, self.rows.stop), rounds):
            used = np.unique((weights := whitener[some]).indices)
            whitened = weights[:, used] @ self[used]
            gram += whitened.T @ whitened
        return self.total(gram)

    def subset(self, present: np.ndarray, mix: np.ndarray) -> "TallMatrix":
        """Some rows, times a matrix."""
        rows = np.flatnonzero(present[self.rows])
        found = np.empty((len(rows), mix.shape[1]), order="F")
        for some in blocks(len(rows)):
            found[some] = self.own[rows[some]] @ mix
        return TallMatrix(found, self.comm)

    def multiply(self, mix: np.ndarray) -> None:
        """In place, from the right, by a matrix that makes it no wider."""
        for some in blocks(len(self.own)):
            self.own[some, : mix.shape[1]] = self.own[some] @ mix
        self.own = self.own[:, : mix.shape[1]]

    def orthonormalize(self) -> np.ndarray:
        """Becomes the Q of its QR factorisation, and gives R. This is TSQR: the blocks of rows are factorised one by
        one, and then the stack of their triangles. It needs as many rows as columns."""
        lapack, parts = scipy.linalg.lapack, list(blocks(len(self.own), max(_ROWS, 8 * self.width)))
        reflectors, triangles = [], [np.empty((0, self.width))]
        for some in parts:
            self.own[some], factor, _ = lapack.dgeqrt(min(32, *self.own[some].shape), self.own[some])
            reflectors.append(factor)
            triangles.append(np.triu(self.own[some][: self.width]))
        heads, triangle = self._factors_of(np.vstack(triangles))
        ends = np.cumsum([len(own) for own in triangles])
        for some, factor, start, end in zip(parts, reflectors, ends, ends[1:], strict=False):
            block = np.zeros(self.own[some].shape, order="F")
            block[: end - start] = heads[start:end]
            self.own[some] = lapack.dgemqrt(self.own[some, : end - start], factor, block, overwrite_c=True)[0]
        return triangle

    def _factors_of(self, slab: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Q's slab, and R, of a matrix with few rows on each rank. The ranks exchange one triangle each."""
        own, triangle = np.linalg.qr(slab)
        if not self.comm:
            return own, triangle
        stack = TallMatrix(triangle, self.comm)
        whole, triangle = np.linalg.qr(stack.joined(triangle))
        return own @ whole[stack.rows], triangle


def spread_over(comm: MPI.Comm, numbers: int) -> MPI.Comm | None:
    """The ranks that share a matrix of this size, if it is too large to repeat."""
    return comm if comm.size > 1 and numbers > MOST_WHOLE else None


def blocks(count: int, most: int = _ROWS) -> Iterator[slice]:
    return (slice(start, start + most) for start in range(0, count, most))


def triangle_of(parts: Iterable[np.ndarray]) -> np.ndarray:
    """R of the QR factorisation of these blocks of rows."""
    return np.linalg.qr(np.vstack([np.linalg.qr(part, mode="r") for part in parts]), mode="r")


def row_norms(matrix: np.ndarray, mix: np.ndarray) -> np.ndarray:
    """Of matrix · mix, which is never held whole."""
    return np.concatenate([np.linalg.norm(matrix[some] @ mix, axis=1) for some in blocks(len(matrix))])
