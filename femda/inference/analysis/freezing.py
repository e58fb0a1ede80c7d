"""Finds one set of hyperparameters for frames that are independent, from their evidence together."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.special

from ..hyperprior import Scales
from ..model import StateSpace
from ..noise.covariance import Covariance
from ..terms.loads import NOWHERE, Window
from .grid import Grid
from .likelihoods import Likelihoods
from .static import StaticAnalysis

_WILD = 9.0  # times the median frame's variance: no frame counts for more
# Frames repeat the same faults of the model, so together they count for at most so many. Else the least misfit of an
# assumption, or of the grid's steps, would overrule the prior where the sensors cannot tell model error from noise.
_INDEPENDENT = 4


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """They are absolute, so that they also hold under a prior that known parameters have changed."""

    covariance: Covariance
    noise: float  # its variance, where the floor is 1
    is_stated: bool
    variances: np.ndarray  # b has the covariance diag(variances) + factor factorᵀ
    factor: np.ndarray
    error: float  # that model error's variance, over the signal's square
    is_load: bool
    groups: float
    inflation: float  # of the modes' prior

    def noise_for(self, model: StateSpace) -> float:
        """Over the square of its floor."""
        return self.noise / _unit(model)


class Weighed(NamedTuple):
    """Frames that have the same sensors, and what the static analysis has chosen for them."""

    present: np.ndarray
    readings: np.ndarray  # columns, less those of the prior's mean
    imputed: np.ndarray | None
    covariance: Covariance  # among many sensors
    window: Window


def _unit(model: StateSpace) -> float:
    return float(np.exp(2 * np.log(model.channels.floor).mean()))


def _commonest(parts: Sequence[Weighed], name: str, but: tuple[Window, ...] = ()) -> list:
    counts = Counter(getattr(own, name) for own in parts for _ in own.readings.T)
    return [value for value, _ in counts.most_common() if value not in but][:1]


def _together(
    analysis: Callable[[np.ndarray], StaticAnalysis],
    parts: Sequence[Weighed],
    covariances: Sequence[Covariance],
    window: Window,
    stated: float | None,
) -> tuple[Grid, Scales, np.ndarray, np.ndarray]:
    """The first frames' grid and its sizes; and for each candidate and size, its log posterior and the frames' g. Other
    gaps make a grid of the same shape, whose sizes are all but the same."""
    logs, inflations, grids = np.zeros(1), [], list[Grid]()
    for part in parts:
        model = (own := analysis(part.present)).model
        grid = own.grid(tuple(c if c in model.covariances else Covariance(c.shares) for c in covariances), window)
        split = model.operator.split(part.readings / model.channels.floor[:, None])
        found, single = Likelihoods(grid, split, part.imputed, stated), np.flatnonzero(~grid.is_local)
        squares, own_logs = found(single, found.everything[1])
        logs = logs + (own_logs - found.of_noise[single, :, None] / 2).sum(axis=1)
        inflations.append(grid.table(stated)[0].mean_inflations(squares, found.counts).astype(np.float32))
        grids = grids or [grid]
    scales, each = grids[0].table(stated)[0].of(~grids[0].is_local), np.concatenate(inflations, axis=1)
    return grids[0], scales, logs * min(1, _INDEPENDENT / each.shape[1]) + scales.log_prior, each


def likeliest(
    model: StateSpace,
    analysis: Callable[[np.ndarray], StaticAnalysis],
    parts: Sequence[Weighed],
    stated: float | None,
    groups: float,
) -> Hyperparameters:
    """The covariance and the kind of model error are the likeliest. Their sizes are the posterior's mean deviations.
    Local priors have no say. The variance of the `groups` is given: all frames have the same errors of their groups,
    so together they tell no more of it than each does alone."""
    covariances = _commonest(parts, "covariance") if model.is_dense else list(model.covariances)
    windows = [None, *_commonest(parts, "window", (None, NOWHERE))]
    trials = (_together(analysis, parts, covariances, window, stated) for window in windows)
    grid, scales, logs, inflations = max(trials, key=lambda trial: scipy.special.logsumexp(trial[2]).round(6))
    of_covariance, bases, shares = (own[~grid.is_local] for own in (grid.covariance, grid.basis, grid.shares))
    each = scipy.special.logsumexp(logs, axis=1)

    def best(labels: np.ndarray, among: np.ndarray) -> int:
        sums = [np.logaddexp.reduce(each[among & (labels == own)]) for own in range(labels.max() + 1)]
        return int(np.round(sums, 6).argmax())

    covariance = best(of_covariance, shares >= 0)
    kept = of_covariance == covariance
    length = best(bases - bases[kept].min(), kept & (shares > 0))
    is_load, weights = length == len(model.spectra), scipy.special.softmax(logs[kept])
    inflations = inflations[kept].astype(float)
    inflation = np.minimum(inflations, _WILD * np.median(inflations, axis=1, keepdims=True)).mean(axis=1)
    noise, error = (
        float(np.sum(weights * np.sqrt(inflation * own[kept])) ** 2)
        for own in (scales.noise, scales.error / scales.inflations)
    )
    is_stated = bool(stated and weights.sum(axis=0) @ scales.is_stated > 0.5)
    variances, factor = model.load_in(grid.window) if is_load else (model.spectra[length], grid.factor[:, :0])
    return Hyperparameters(
        covariances[covariance],
        _unit(model) * (stated if stated and is_stated else noise),
        is_stated,
        error * variances,
        error**0.5 * factor,
        error,
        is_load,
        groups,
        max(float(np.sum(weights * np.sqrt(inflation)) ** 2), 1.0),  # later states may vary more than these
    )
