"""Fills scattered gaps with their expected values, which spares a frame factors of its own.

The values are those given all other readings, under the frame's likeliest candidate. With them, that candidate's mean
is the one that the other readings alone would give. Frames are columns, less the readings of the prior's mean.
"""

import numpy as np

from .. import hyperprior
from ..model import StateSpace
from .static import WHITE, StaticAnalysis

FEWEST = 100  # sensors. With fewer, each has much say in the hyperparameters, and factors are cheap.
_MOST = 1 / 6  # of the readings, that may be missing where each gap has a neighbour
_HIDDEN = 3.0  # directions of the model that other gaps may all but hide, among many sensors
_ROUNDS = 3  # in which the likeliest candidate is found anew
_ROUGHLY = 1e-4  # the relative residual of the first values, which only serve to find that candidate
_SETTLED = 0.01  # of the readings' χ²: a round that lowers it by less is the last


def imputes(model: StateSpace) -> bool:
    return len(model) >= max(FEWEST, 2 * model.operator.shared.start)


def are_scattered(model: StateSpace, gaps: np.ndarray) -> bool:
    """A large missing region is not imputed, since the imputed values would only confirm the estimate."""
    if (
        len(missing := np.flatnonzero(gaps)) <= _MOST * len(gaps)
        and not gaps[model.channels.near[missing]].all(1).any()
    ):
        return True
    if len(missing) > len(gaps) / 2 or not model.is_dense:
        return False
    rows = model.operator.basis[missing]
    if np.sum(rows**2) <= _HIDDEN:
        return True
    hidden = rows @ rows.T if len(missing) < rows.shape[1] else rows.T @ rows
    square = hidden @ hidden
    return bool(np.sum(square**2) <= _HIDDEN or np.sum((square @ square) ** 2) <= _HIDDEN)


def imputed(analysis: StaticAnalysis, readings: np.ndarray, stated: float | None, only_white: bool) -> list[np.ndarray]:
    """For each of some frames, the values of its gaps, which are NaN and must be scattered."""
    operator, floor, missing = analysis.model.operator, analysis.model.channels.floor, np.isnan(readings)
    scaled = np.divide(readings, floor[:, None], order="F")
    scaled[missing] = 0
    inside, gaps = operator.basis.project(scaled), [np.flatnonzero(own) for own in missing.T]
    first, going = analysis.candidate(WHITE[0], 0.99), np.arange(len(gaps))
    for k, own in enumerate(gaps):
        first.impute(scaled[:, k], inside[:, k], own, 100 * (stated or hyperprior.USUAL_NOISE), _ROUGHLY)
    for _ in range(_ROUNDS):
        some, gains = slice(None) if len(going) == len(gaps) else going, np.zeros(len(gaps))
        split = inside[:, some], operator.rest(scaled[:, some], inside[:, some])
        for frames, average in analysis.weighed(scaled[:, some], split, stated, missing[:, some], only_white):
            for index, k in enumerate(going[frames].tolist()):
                candidate, total, inflation = average.likeliest(index)
                gains[k] = candidate.impute(scaled[:, k], inside[:, k], gaps[k], total) / inflation
        if not len(going := np.flatnonzero(gains > _SETTLED * len(floor))):
            break
    return [scaled[own, k] * floor[own] for k, own in enumerate(gaps)]
