"""Local backgrounds: a mixture of Gaussians over the same modes, each from the snapshots around one centre.

One Gaussian fits a curved manifold badly. The mixture is used only where snapshots that are held out show a clear gain.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special

from .priors import Prior

_CENTRES, _FEWEST, _MOST, _HELD_OUT = 64, 48, 2048, 160
_NEIGHBOURS, _FLOORS = (16, 32), (1e-4, 1e-3, 1e-2, 5e-2)  # the floor is a share of the whole covariance
_GAIN = 2 / 3  # the most that may be left of the error
_WORTH = 0.02  # the least error that is to go, as a share of the snapshots' variation


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """In the coordinates θ, where all snapshots together are standard normal."""

    members: np.ndarray  # (centres, neighbours): snapshots
    means: np.ndarray
    spreads: np.ndarray  # (centres, n, n)
    log_shares: np.ndarray


def _nearest(centres: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Squared distances, rounded so that ties fall alike on any number of ranks."""
    squares = (centres**2).sum(axis=1)[:, None] - 2 * centres @ points.T + (points**2).sum(axis=1)
    return (squares / (squares.mean() or 1)).round(9)


def _centres(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By k-means, from points that lie far apart; and how many points each has."""
    count, chosen = min(_CENTRES, len(points) // 4), [0]
    gaps = ((points - points[0]) ** 2).sum(axis=1)
    while len(chosen) < count:
        chosen.append(int(np.argmax(gaps >= gaps.max() * (1 - 1e-7))))
        gaps = np.minimum(gaps, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
    centres = points[chosen]
    for _ in range(10):
        own = _nearest(centres, points).argmin(axis=0) == np.arange(count)[:, None]
        centres = np.where(
            own.any(axis=1, keepdims=True), own @ points / np.maximum(own.sum(axis=1, keepdims=True), 1), centres
        )
    return centres, own.sum(axis=1)


def _mixture(
    known: np.ndarray, standard: np.ndarray, rows: np.ndarray, neighbours: int, floors: tuple[float, ...]
) -> list[Neighbourhoods]:
    centres, counts = _centres(known[rows])
    members = rows[np.argsort(_nearest(centres, known[rows]), axis=1, kind="stable")[:, :neighbours]]
    means = standard[members].mean(axis=1)
    arms = standard[members] - means[:, None]
    covariances, shares = arms.swapaxes(1, 2) @ arms / (neighbours - 1), np.log((counts + 1) / (counts + 1).sum())
    return [
        Neighbourhoods(members, means, np.linalg.cholesky(covariances + floor * np.eye(known.shape[1])), shares)
        for floor in floors
    ]


def _estimates(found: Neighbourhoods, design: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """The posterior means of θ, for columns of readings with standard noise."""
    seen = design @ found.spreads
    factors = np.linalg.cholesky(seen @ seen.swapaxes(1, 2) + np.eye(len(design)))
    inverses = np.linalg.inv(factors)
    misses = inverses @ (readings - design @ found.means[..., None])
    logs = (found.log_shares - np.log(np.einsum("cii->ci", factors)).sum(axis=1))[:, None] - (misses**2).sum(axis=1) / 2
    means = found.means[..., None] + found.spreads @ (inverses @ seen).swapaxes(1, 2) @ misses
    return (scipy.special.softmax(logs, axis=0)[:, None] * means).sum(axis=0)


def neighbourhoods(known: np.ndarray, prior: Prior, design: np.ndarray, runs: np.ndarray) -> Neighbourhoods | None:
    """`design` reads θ with standard noise. Snapshots of one of the `runs` are held out together."""
    design, generator = np.linalg.qr(design, mode="r"), np.random.default_rng(0)
    design = design * np.where(design.diagonal() < 0, -1, 1)[:, None]
    plain, variation = np.linalg.inv(np.eye(design.shape[1]) + design.T @ design), np.linalg.norm(prior.spread)
    if len(known) < _FEWEST or np.sqrt(np.trace(prior.spread @ plain @ prior.spread.T)) < _WORTH * variation:
        return None
    standard, some = (
        np.linalg.solve(prior.spread, (known - prior.mean).T).T,
        np.sort(generator.permutation(len(known))[:_MOST]),
    )
    held = generator.permutation(runs.max() + 1)[runs[some]] < max(1, (runs.max() + 1) // 5)
    kept, tried = some[~held], standard[generator.permutation(some[held])[:_HELD_OUT]].T
    if len(kept) < 32 or tried.shape[1] < 8:
        return None
    readings = design @ tried + generator.standard_normal((len(design), tried.shape[1]))

    def error(estimates: np.ndarray) -> float:
        return float(np.linalg.norm(prior.spread @ (estimates - tried), axis=0).mean())

    errors = {
        (count, floor): error(_estimates(found, design, readings))
        for count in _NEIGHBOURS
        for floor, found in zip(_FLOORS, _mixture(known, standard, kept, count, _FLOORS), strict=True)
    }
    best, before = min(errors.values()), error(plain @ design.T @ readings)
    if best > min(_GAIN * before, before - _WORTH * variation):
        return None
    count, floor = max((choice for choice in errors if errors[choice] < 1.05 * best), key=lambda choice: choice[::-1])
    return _mixture(known, standard, some, count, (floor,))[0]


def refined(found: Neighbourhoods, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian posterior of (θ, more), whose prior for θ was standard normal: its moments if that prior is, with even
    chances, the local backgrounds instead."""
    n = found.means.shape[1]
    variances, directions = np.linalg.eigh(covariance[:n, :n])
    informed = np.maximum(variances, 1e-14) < 0.99
    variances, directions = np.maximum(variances[informed], 1e-14), directions[:, informed]
    sure = np.sqrt(1 / variances - 1)
    design, readings = (directions * sure).T, mean[:n] @ directions / variances / sure

    means, spreads = np.vstack([np.zeros(n), found.means]), np.concatenate([np.eye(n)[None], found.spreads])
    seen = design @ spreads
    inverses = np.linalg.inv(np.linalg.cholesky(seen @ seen.swapaxes(1, 2) + np.eye(len(design))))
    misses, taken = inverses @ (readings - means @ design.T)[..., None], spreads @ (inverses @ seen).swapaxes(1, 2)
    logs = (
        np.append(0, found.log_shares)
        + np.log(np.einsum("cii->ci", inverses)).sum(axis=1)
        - (misses**2).sum(axis=(1, 2)) / 2
    )
    shares, centres = scipy.special.softmax(logs), means + (taken @ misses)[..., 0]
    within = spreads @ spreads.swapaxes(1, 2) - taken @ taken.swapaxes(1, 2)
    centres[0], within[0] = mean[:n], covariance[:n, :n]
    arms = centres - shares @ centres
    own = np.tensordot(shares, within, 1) + arms.T * shares @ arms
    follows = np.linalg.solve(covariance[:n, :n] + 1e-14 * np.eye(n), covariance[:n]).T
    return mean + follows @ (shares @ centres - mean[:n]), covariance + follows @ (own - covariance[:n, :n]) @ follows.T
