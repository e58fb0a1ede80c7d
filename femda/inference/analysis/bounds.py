"""Holds the modes' coefficients within bounds."""

import numpy as np
import scipy.optimize

_STRAIN, _BEYOND = 6.0, 0.25  # standard deviations, and shares of the bounds' width


def nearest_within(spread: np.ndarray, free: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, bool]:
    """The coefficients within the bounds that are nearest to the free ones, whose posterior is free + spread · θ; and
    whether they are far. Those past the bounds' length belong to atoms, and stay free."""
    n, metric = len(low), np.linalg.inv(spread)
    width = np.maximum(high - low, 1e-14 * np.abs(high))
    size = np.abs(metric[:, :n] * width).max()
    width = np.append(width, size / np.abs(metric[:, n:]).max(axis=0))
    start, room = np.append(low, free[n:]), np.append(np.zeros(n), np.full(len(free) - n, np.inf))
    metric, target = metric * width / size, (free - start) / width
    nearest = scipy.optimize.lsq_linear(
        metric, metric @ target, (-room, 1 + room), "bvls", 1e-15, max_iter=100 * len(free)
    )
    far = size * np.sqrt(2 * nearest.cost) > _STRAIN and np.abs(target[:n] - 0.5).max() > 0.5 + _BEYOND
    return start + width * nearest.x, bool(far)
