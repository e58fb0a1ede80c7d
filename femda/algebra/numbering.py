"""Numbers for cells and unknowns that do not depend on the ranks, nor on the partition.

Cells keep the order in which the mesh was given. Unknowns are numbered as they are first met, going through the cells
in that order and through each cell's unknowns in the reference element's order.
"""

from functools import cached_property

import numpy as np
import scipy.sparse
from dolfinx import fem
from mpi4py import MPI

from ..runtime.exchange import Exchange, bounds_of, ranking, slabs
from . import spaces, sparse


class Numbering:
    """Moves data between a space's own order and even slabs in the lasting order. All calls are collective."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space, self.comm = space, spaces.comm_of(space)
        topology, count = space.mesh.topology, spaces.owned_cells(space)
        cell_map = topology.index_map(topology.dim)
        original = np.asarray(topology.original_cell_index[:count], dtype=np.int64)
        if not self.comm.allreduce(len(original) == count, MPI.LAND):  # a submesh has none
            original = np.arange(*cell_map.local_range, dtype=np.int64)
        self.cell_numbers = cells = ranking(self.comm, original)
        self.cells = Exchange(self.comm, cells, slabs(self.comm, cell_map.size_global))

        owned, self.size = spaces.sizes(space)
        self._owned_bounds = bounds_of(self.comm, owned)
        dofs = spaces.cell_dofs(space)
        everything, never = spaces.global_dofs(space), np.iinfo(np.int64).max
        met = np.full(len(everything), never)
        np.minimum.at(met, dofs.ravel(), (cells[:, None] * dofs.shape[1] + np.arange(dofs.shape[1])).ravel())
        to_owners = Exchange(self.comm, everything, self._owned_bounds)
        first = np.full(owned, never)
        np.minimum.at(first, to_owners.arrivals, to_owners.send(met))
        self.numbers = ranking(self.comm, first)
        self.dofs = Exchange(self.comm, self.numbers, slabs(self.comm, self.size))

    def probe(self) -> np.ndarray:
        """An irregular mix of each unknown's position and component, to tell two numberings apart."""
        low, high = spaces.bounding_box(self.space)
        heights = (spaces.positions(self.space) - low) / (high - low).max() @ np.sqrt([1, 2, 3])[: len(low)]
        return heights + 5 * spaces.component_masks(self.space).argmax(axis=0)

    def matches(self, slab: np.ndarray) -> bool:
        """Whether another numbering's probe, of which this is the rank's slab, is this one's."""
        return bool(self.comm.allreduce(np.allclose(self.dofs.get(slab), self.probe(), rtol=0, atol=1e-7), MPI.LAND))

    def entries(self, rows: scipy.sparse.csr_matrix, square: bool) -> tuple[np.ndarray, np.ndarray]:
        """This rank's rows of a matrix as pairs of lasting numbers, and their values."""
        matrix = rows.tocoo()
        columns = self._translate(matrix.col, self._owned_bounds, self.numbers) if square else matrix.col
        return np.column_stack([self.numbers[matrix.row], columns]), matrix.data

    def rows(self, pairs: np.ndarray, values: np.ndarray, width: int | None) -> scipy.sparse.csr_matrix:
        """The reverse of `entries`, from any share of them. A `width` of None means a square matrix."""
        bounds = slabs(self.comm, self.size)
        rows = self._translate(pairs[:, 0], bounds, self._inverse)
        columns = self._translate(pairs[:, 1], bounds, self._inverse) if width is None else pairs[:, 1]
        return sparse.assemble_rows(
            self.comm, len(self.numbers), rows, columns, values, self.size if width is None else width
        )

    @cached_property
    def _inverse(self) -> np.ndarray:
        return self.dofs.put(np.arange(*self._owned_bounds[self.comm.rank : self.comm.rank + 2]))

    def _translate(self, indices: np.ndarray, bounds: np.ndarray, table: np.ndarray) -> np.ndarray:
        distinct, where = np.unique(indices, return_inverse=True)
        return Exchange(self.comm, distinct, bounds).get(table)[where]
