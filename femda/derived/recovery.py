"""Gradients of a field that is constant in each cell, as a finite-volume solver's is."""

import basix
import numpy as np
import scipy.sparse

from ..algebra import spaces, sparse
from ..runtime.exchange import Exchange, bounds_of
from ..sensors.cells import Cells


def recovered_gradient(geometry: Cells, dofs: np.ndarray) -> list[scipy.sparse.csr_matrix]:
    """For each axis, (owned cells × all unknowns): the slope of a plane through a cell's value that fits those of the
    cells around it. `dofs` are the owned cells' local unknowns. Collective."""
    comm, topology, count = geometry.comm, geometry.space.mesh.topology, len(geometry.nodes)
    corners, vertex_map = basix.geometry(geometry.cell_type), topology.index_map(0)
    numbers = np.concatenate([np.arange(*vertex_map.local_range), vertex_map.ghosts])
    vertices = numbers[topology.connectivity(geometry.dim, 0).array[: count * len(corners)]]
    starts = len(corners) * np.arange(count + 1)
    rows = scipy.sparse.csr_matrix((np.ones(len(vertices)), vertices, starts), (count, vertex_map.size_global))
    incidence = sparse.to_petsc(comm, rows, vertex_map.size_local)
    near = sparse.owned_rows(
        incidence.matMult(incidence.copy().transpose())
    ).tocoo()  # the corners that two cells share

    centres = geometry.push_forward(np.arange(count), corners.mean(axis=0, keepdims=True))[:, 0]
    unknowns, fetch = spaces.global_dofs(geometry.space)[dofs], Exchange(comm, near.col, bounds_of(comm, count))
    arms, others = fetch.get(centres) - centres[near.row], fetch.get(unknowns)
    squares = (arms**2).sum(axis=1)
    weighted = arms * (near.data**2 / np.where(squares > 0, squares, np.inf))[:, None]
    moments = np.zeros((count, geometry.gdim, geometry.gdim))
    np.add.at(moments, near.row, weighted[:, :, None] * arms[:, None])
    # A mesh that is one cell thick tells no slope across it.
    slopes = np.einsum("pxy,py->xp", np.linalg.pinv(moments, 1e-6, hermitian=True)[near.row], weighted)
    at = np.tile(near.row, 2), np.append(others, unknowns[near.row])
    shape = count, spaces.sizes(geometry.space)[1]
    return [scipy.sparse.csr_matrix((np.append(slope, -slope), at), shape) for slope in slopes]
