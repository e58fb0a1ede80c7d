"""Plain interpolation between sensors: the baseline that knows no PDE."""

import numpy as np
import scipy.sparse
from scipy.spatial import Delaunay, cKDTree

from .noise.covariance import Channels

_PARALLEL = 0.97  # the cosine between two sensors' directions, from which on they read the same thing


def interpolation_weights(known: Channels, wanted: Channels) -> scipy.sparse.csr_matrix:
    """(wanted, known): linear between the sensors that read the same component, and the nearest one's value outside
    their hull. A row is empty if there are none."""
    weights = scipy.sparse.csr_matrix((len(wanted.floor), len(known.floor)))
    for group in np.unique(rounded := wanted.directions.round(1) + 0.0, axis=0):
        rows = np.flatnonzero((rounded == group).all(axis=1))
        columns = np.flatnonzero(known.directions @ wanted.directions[rows[0]] > _PARALLEL)
        if len(columns):
            places, which, repeats = np.unique(known.places[columns], axis=0, return_inverse=True, return_counts=True)
            which = which.ravel()
            corners, shares = _corners(places, wanted.places[rows])
            entries = np.repeat(rows, corners.shape[1]), corners.ravel()
            between = scipy.sparse.csr_matrix((shares.ravel(), entries), (weights.shape[0], len(places)))
            means = scipy.sparse.csr_matrix((1 / repeats[which], (which, columns)), (len(places), weights.shape[1]))
            weights += between @ means
    return weights


def _corners(places: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each target, the places around it and their shares. Places on a line or a plane are treated within it."""
    centre = places.mean(axis=0)
    _, spreads, axes = np.linalg.svd(places - centre, full_matrices=False)
    axes = axes[spreads > 1e-6 * spreads[0]].T
    places, targets, dim = (places - centre) @ axes, (targets - centre) @ axes, axes.shape[1]
    if dim == 0:
        return np.zeros((len(targets), 1), dtype=int), np.ones((len(targets), 1))
    if dim == 1:
        order = np.argsort(places[:, 0])
        position = np.interp(targets[:, 0], places[order, 0], np.arange(len(order)))
        left = np.minimum(position.astype(int), len(order) - 2)
        return order[np.column_stack([left, left + 1])], np.column_stack([left + 1 - position, position - left])
    cells = Delaunay(places)
    found = cells.find_simplex(targets)
    maps = cells.transform[found]
    shares = np.einsum("kij,kj->ki", maps[:, :dim], targets - maps[:, dim])
    corners, shares = cells.simplices[found], np.column_stack([shares, 1 - shares.sum(axis=1)])
    outside = found < 0
    corners[outside], shares[outside] = cKDTree(places).query(targets[outside])[1][:, None], 1 / (dim + 1)
    return corners, shares
