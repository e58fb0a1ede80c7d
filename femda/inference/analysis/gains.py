"""Finds complex gains from spectral lines, by a regression on each line's likeliest candidate.

A gain multiplies the reading's prediction from the other sensors, which knows nothing of its own noise. What a gain
does to all sensors alike is left out of each line, since the source could have done the same.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...runtime.pairs import as_complex, real_form
from .. import hyperprior
from ..roots import root
from ..terms.gains import Gains
from .average import Average
from .selection import SURE, Choice

_SETTLED = 0.3  # deviations
_BATCHES, _ROUNDS = 6, 12


@dataclass(frozen=True)
class Owners:
    """Of gains. The first are declared groups, which always have one; the last may be all sensors together."""

    members: np.ndarray  # (sensors, owners)
    labels: list[str]
    groups: int
    has_all: bool
    gain: float | None  # the size of the others' errors, if it is stated

    def none(self, lowest: float, highest: float) -> Gains:
        zeros = np.zeros((3, len(self.labels)))
        return Gains(self.members, self.labels, lowest, highest, zeros, zeros[..., None], zeros > 0, 0.0)


Weighed = tuple[Average, np.ndarray, np.ndarray, np.ndarray]  # with its rows that are present, readings and frequencies


def _regression(gains: Gains, parts: Iterable[Weighed]) -> tuple[np.ndarray, np.ndarray]:
    """The information on changes of the terms, and their score.

    Lines of one source share what the modes miss of its field, so they say less than independent ones. By how much
    shows in how far parts of the band disagree (overdispersion, by batch means).
    """
    count, lowest = gains.mean.size, gains.lowest
    products = np.zeros((_BATCHES, count + 1, count + 1))
    for average, present, readings, frequencies in parts:
        members, predictions = gains.members[present[::2]], as_complex(readings - average.leave_one_out(quick=True)[0])
        for k, (own, frequency) in enumerate(zip(predictions, frequencies, strict=True)):
            candidate, total, inflation = average.likeliest(k)
            columns = real_form(own[:, None] * np.c_[np.ones(len(own)), members])
            rows = candidate.parts(np.c_[columns, readings[k]])
            rows /= np.sqrt(inflation * candidate.variances(total, len(rows)))[:, None]
            shared = rows[:, :2] / (np.linalg.norm(rows[:, 0]) or 1)
            rows = rows[:, 2:] - shared @ (shared.T @ rows[:, 2:])
            rows = np.c_[rows[:, :-1:2], rows[:, 1::2], rows[:, 1::2] * frequency / gains.highest, rows[:, -1]]
            products[int(_BATCHES * (frequency - lowest) / ((gains.highest - lowest) * 1.001 or 1))] += rows.T @ rows
    (informations, scores), own = (products[:, :-1, :-1], products[:, :-1, -1]), np.s_[: 2 * count // 3]
    information, score = informations.sum(axis=0), scores.sum(axis=0)
    step = np.linalg.solve(information + np.eye(count), score)
    sizes = np.einsum("bii->bi", informations)[:, own]
    squares, is_told = (scores - informations @ step)[:, own] ** 2 / (1 + sizes), sizes > 1
    dispersion = max(squares.sum() / max(is_told.sum() - is_told.any(axis=0).sum(), 1), 1)
    return information / dispersion, score / dispersion


def _choice(owners: Owners, information: np.ndarray, score: np.ndarray) -> tuple[Choice, float]:
    """Under the likeliest sizes; and that of the groups. An owner's gain is one block, and its delay another."""
    count = len(owners.labels)
    is_group, is_all = np.arange(count) < owners.groups, owners.has_all & (np.arange(count) == count - 1)
    lone, together, drift, _ = hyperprior.bias_odds(count, owners.gain is not None)
    families = np.r_[np.where(is_all, 1, 0)[~is_group], np.where(is_group, 3, 2)]
    gains = np.maximum(np.arange(count) - owners.groups, -1)
    blocks = np.r_[gains, gains, count - owners.groups + np.arange(count)]
    odds, trials = np.array([lone, together, drift, hyperprior.GROUP_DELAY]), []
    for variance, of_group in hyperprior.COMPLEX_GROUP_SIZES.items() if owners.groups else [(0.0, 1.0)]:
        for scale, of_scale in hyperprior.BIAS_SIZES[0].items() if not is_group.all() else [(1.0, 1.0)]:
            usual = owners.gain or hyperprior.GAIN
            sizes = np.where(is_group, (variance / 2) ** 0.5, np.where(is_all, usual, scale * usual))
            sizes = np.r_[sizes, sizes, np.where(is_all, 0, hyperprior.DELAY)]
            choice = Choice(information, score, sizes, blocks, families, odds, np.zeros(len(families), bool)).improved()
            trials.append((round(choice.evidence + np.log(of_group * of_scale), 6), choice, variance))
    return max(trials, key=lambda trial: trial[0])[1:]


def learnt(owners: Owners, gains: Gains, weighed: Callable[[Gains], Iterable[Weighed]]) -> Gains:
    """By Gauss–Newton steps from these `gains`. `weighed` gives the lines as some gains correct them.

    The predictions hold the gains too, so a step may go twice too far. Aitken's relaxation shortens the next.
    """
    share, before = 1.0, None
    for _ in range(_ROUNDS):
        information, score = _regression(gains, weighed(gains))
        choice, variance = _choice(owners, information, score + information @ gains.mean.ravel())
        step, spread = choice.posterior[0] - gains.mean.ravel(), root(choice.covariance())
        if before is not None and (turned := (before - step) @ information @ (before - step)) > 0:
            share = float(np.clip(share * before @ information @ (before - step) / turned, 0.3, 1))
        before, (size, phase, delay) = step, share * step.reshape(3, -1)
        is_there = np.append(choice.present, True)[choice.blocks].reshape(3, -1)
        # The readings are linear in 1 + step, which may well be negative: a sensor can be mounted the other way up.
        logs = np.log(np.maximum(np.abs(factors := 1 + size + 1j * phase), 0.3)), np.angle(factors), delay
        sure = np.append(choice.present & (choice.gains < -SURE), True)[choice.blocks].reshape(3, -1)
        spread = spread[:, spread.any(axis=0)].reshape(3, len(owners.labels), -1)
        gains = replace(gains, mean=is_there * (gains.mean + logs), spread=spread, sure=sure, of_groups=variance)
        if step @ information @ step < _SETTLED**2 * max(is_there.sum(), 1):
            break
    return gains
