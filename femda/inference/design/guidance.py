"""Chooses where to solve next, from the errors at the parameters that are solved. Points are quantiles."""

import numpy as np
from scipy.spatial.distance import cdist


def next_points(solved: np.ndarray, errors: np.ndarray, candidates: np.ndarray, count: int) -> list[int]:
    """The candidates whose errors are expected to be largest: high around them, and far from any solve.

    `errors` are those that each solve has when it is left out, and so at the distance of its neighbours.
    """
    near = min(len(solved) - 1, solved.shape[1] + 1)
    spacing = np.sort(cdist(solved, solved), axis=1)[:, 1 : near + 1].mean(axis=1)
    distances = cdist(candidates, solved)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :near]
    gaps = np.take_along_axis(distances, nearest, axis=1)
    weights = 1 / (gaps**2 + 1e-12)
    slopes = ((errors / (spacing + 1e-12))[nearest] * weights).sum(axis=1) / weights.sum(axis=1)
    room, chosen = gaps[:, 0], []
    for _ in range(count):
        expected = slopes * room
        chosen.append(int(np.argmax(expected >= expected.max() * (1 - 1e-4))))
        room = np.minimum(room, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return chosen
