"""Places where a sensor could go: a bounded number of midpoints, the same on any number of ranks."""

import dolfinx
import numpy as np

from ..runtime.parallel import private

MOST = 10_000


def midpoints(mesh: dolfinx.mesh.Mesh, dim: int, entities: np.ndarray) -> np.ndarray:
    """Of these entities on all ranks, thinned evenly to about `MOST`. Collective."""
    comm, topology = private(mesh.comm), mesh.topology
    topology.create_connectivity(dim, topology.dim)
    topology.create_connectivity(topology.dim, dim)
    entities = np.asarray(entities, dtype=np.int32)
    entities = entities[entities < topology.index_map(dim).size_local]
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, entities) if len(entities) else np.zeros((0, 1), np.int32)
    # Sorted, the sum does not depend on the order of the nodes, and so not on the partition.
    points = np.sort(mesh.geometry.x[nodes, : mesh.geometry.dim], axis=1).mean(axis=1)
    bits = (np.ascontiguousarray(points + 0.0).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(24)
    luck = (bits @ np.array([1, 7919, 104_729], dtype=np.uint64)[: points.shape[1]]) % np.uint64(1_000_003) / 1_000_003
    points = np.vstack(comm.allgather(points[luck * comm.allreduce(len(points)) < MOST]))
    return points[np.lexsort(points.T[::-1])]


def interior(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    return midpoints(mesh, mesh.topology.dim, np.arange(mesh.topology.index_map(mesh.topology.dim).size_local))


def exterior(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    return midpoints(mesh, dim - 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
