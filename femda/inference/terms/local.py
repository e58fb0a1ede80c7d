"""Local backgrounds, a Gaussian-mixture prior: each Gaussian comes from the snapshots around one centre.

One Gaussian fits a curved manifold badly. The mixture is used only where snapshots that are held out show a clear gain.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special

from .. import hyperprior
from ..posterior import Frame, Mixture
from .modes import Prior

_CENTRES, _FEWEST, _MOST, _HELD_OUT = 64, 48, 2048, 160
_NEIGHBOURS, _FLOORS = (16, 32), (1e-4, 1e-3, 1e-2, 5e-2)  # the floor is a share of the whole covariance
_GAIN = 2 / 3  # the most that may be left of the error
_WORTH = 0.02  # the least error that is to go, as a share of the snapshots' variation
_APART, _LEAST_SHARE, _VALLEY = 0.3, 0.15, 0.15  # of two states that both fit


@dataclass(frozen=True, eq=False)
class LocalPriors:
    """In the coordinates θ, where all snapshots together are standard normal."""

    members: np.ndarray  # (centres, neighbours): snapshots
    means: np.ndarray
    spreads: np.ndarray  # (centres, n, n)
    chances: np.ndarray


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
) -> list[LocalPriors]:
    centres, counts = _centres(known[rows])
    members = rows[np.argsort(_nearest(centres, known[rows]), axis=1, kind="stable")[:, :neighbours]]
    means = standard[members].mean(axis=1)
    arms = standard[members] - means[:, None]
    covariances, shares = arms.swapaxes(1, 2) @ arms / (neighbours - 1), (counts + 1) / (counts + 1).sum()
    return [
        LocalPriors(members, means, np.linalg.cholesky(covariances + floor * np.eye(known.shape[1])), shares)
        for floor in floors
    ]


def _estimates(found: LocalPriors, design: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """The posterior means of θ, for columns of readings with standard noise."""
    seen = design @ found.spreads
    factors = np.linalg.cholesky(seen @ seen.swapaxes(1, 2) + np.eye(len(design)))
    inverses = np.linalg.inv(factors)
    misses = inverses @ (readings - design @ found.means[..., None])
    logs = np.log(found.chances) - np.log(np.einsum("cii->ci", factors)).sum(axis=1)
    logs = logs[:, None] - (misses**2).sum(axis=1) / 2
    means = found.means[..., None] + found.spreads @ (inverses @ seen).swapaxes(1, 2) @ misses
    return (scipy.special.softmax(logs, axis=0)[:, None] * means).sum(axis=0)


def local_priors(known: np.ndarray, prior: Prior, design: np.ndarray, runs: np.ndarray) -> LocalPriors | None:
    """`design` reads θ with standard noise. Snapshots of one of the `runs` are held out together."""
    design, generator = np.linalg.qr(design, mode="r"), np.random.default_rng(0)
    design = design * np.where(design.diagonal() < 0, -1, 1)[:, None]
    plain, variation = np.linalg.inv(np.eye(design.shape[1]) + design.T @ design), np.linalg.norm(prior.spread)
    if len(known) < _FEWEST or np.sqrt(np.trace(prior.spread @ plain @ prior.spread.T)) < _WORTH * variation:
        return None
    standard, some = prior.standard(known), np.sort(generator.permutation(len(known))[:_MOST])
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


def refined(local: LocalPriors, frame: Frame) -> Frame:
    """A Gaussian posterior, with the local priors as rivals of the single Gaussian that it came from."""
    prior, n, (triangle, target) = frame.prior, len(frame.prior.mean), frame.likelihood()
    means = prior.mean + np.vstack([np.zeros(n), local.means]) @ prior.spread.T
    spreads = prior.spread @ np.concatenate([np.eye(n)[None], local.spreads])
    left, singular, right = np.linalg.svd(triangle @ spreads)
    misses, directions = ((target - means @ triangle.T)[:, None] @ left)[:, 0], spreads @ right.swapaxes(1, 2)
    variances = 1 + singular**2
    logs = np.log(np.append(1 - hyperprior.LOCAL, hyperprior.LOCAL * local.chances))
    weights = scipy.special.softmax(logs - (np.log(variances) + misses**2 / variances).sum(axis=1) / 2)
    means += (directions @ (singular / variances * misses)[..., None])[..., 0]
    covariances = directions / variances[:, None] @ directions.swapaxes(1, 2)
    means[0], covariances[0] = frame.mean[:n], frame.covariance[:n, :n]
    kept = np.flatnonzero((weights > 1e-7) | (np.arange(len(weights)) == 0))
    mixture = Mixture(weights[kept], means[kept], covariances[kept], kept - 1)
    mean, covariance = mixture.moments()
    follows = frame.covariance[:, :n] @ np.linalg.inv(covariances[0] + 1e-14 * prior.spread @ prior.spread.T)
    more = follows @ (covariance - covariances[0]) @ follows.T
    return Frame(frame.mean + follows @ (mean - means[0]), frame.covariance + more, prior, mixture)


def local_parameters(
    local: LocalPriors, prior: Prior, known: np.ndarray, table: np.ndarray, mixture: Mixture
) -> tuple[float, np.ndarray, np.ndarray]:
    """The local priors' chance, and under them the means and variances of the parameters. Around each centre, the
    snapshots' parameters in `table` are regressed on their `known` coefficients."""
    own = mixture.priors >= 0
    used, weights, count = mixture.priors[own], mixture.weights[own], local.members.shape[1]
    values, whiten = table[local.members[used]], np.linalg.inv(prior.spread @ local.spreads[used])
    middles, centres = values.mean(axis=1), prior.mean + local.means[used] @ prior.spread.T
    arms, targets = (known[local.members[used]] - centres[:, None]) @ whiten.swapaxes(1, 2), values - middles[:, None]
    duals = arms.swapaxes(1, 2) / (count - 1)  # the arms' covariance is about the unit matrix
    slopes, hats = (duals @ targets).swapaxes(1, 2) @ whiten, arms @ duals
    misses = (targets - hats @ targets) / np.maximum(1 - np.einsum("cii->ci", hats) - 1 / count, 1 / count)[..., None]
    means = middles + np.einsum("cpn,cn->cp", slopes, mixture.means[own] - centres)
    variances = (slopes @ mixture.covariances[own] * slopes).sum(axis=2) + (misses**2).mean(axis=1)
    mean = weights @ means / weights.sum()
    return float(weights.sum()), mean, weights @ (variances + (means - mean) ** 2) / weights.sum()


def is_bimodal(weights: np.ndarray, centres: np.ndarray, prior: Prior) -> bool:
    """Whether the local priors have most of the weight, in two heaps that lie far apart with little between them."""
    if weights.sum() < 0.5:
        return False
    weights = weights / weights.sum()
    arms = (centres - weights @ centres) / np.linalg.norm(prior.spread)
    if (whole := weights @ (arms**2).sum(axis=1)) <= _LEAST_SHARE * (1 - _LEAST_SHARE) * _APART**2:
        return False
    along = arms @ np.linalg.svd(np.sqrt(weights)[:, None] * arms, full_matrices=False)[2][0]
    low, high = (np.average(along[side], weights=weights[side] + 1e-300) for side in (along < 0, along >= 0))
    least = min(weights[along < 0].sum(), weights[along >= 0].sum())
    between = weights[np.abs(along - (low + high) / 2) < (high - low) / 4].sum()
    is_apart = weights @ along**2 > 0.6 * whole and high - low > _APART
    return bool(is_apart and least > _LEAST_SHARE and between < _VALLEY * least)
