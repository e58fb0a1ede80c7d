"""Sensors that were set up together share an error of gain and one of offset."""

import numpy as np

from .. import hyperprior

_MOST_COLUMNS = 64  # up to which a group's gain follows the state


def group_columns(
    labels: np.ndarray, expected: np.ndarray, observed: np.ndarray, spread: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """(m, columns): the groups' errors at unit size, with independent weights. A label of −1 is no group.

    A gain multiplies the reading, which is `expected` + `observed` · `spread` · θ. That product is not Gaussian,
    so the leading directions of its second moment stand for it.
    """
    groups, columns = np.unique(labels[labels >= 0]), [np.empty((len(labels), 0))]
    for label in groups:
        own, count = labels == label, int(np.clip(_MOST_COLUMNS // len(groups) - 1, 1, 3))
        moments = np.column_stack([expected[own], observed[own] @ spread, hyperprior.GROUP_OFFSET * floor[own]])
        moments /= floor[own, None]
        left, sizes, _ = np.linalg.svd(moments, full_matrices=False)
        kept = np.flatnonzero(sizes > 0.02 * sizes[0])[: count + 1]
        columns.append(np.zeros((len(labels), len(kept))))
        columns[-1][own] = floor[own, None] * left[:, kept] * sizes[kept]
    return np.hstack(columns)


def group_variance(ideal: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """What a new group's errors add to new readings, at unit size."""
    return ideal**2 + (hyperprior.GROUP_OFFSET * floor) ** 2
