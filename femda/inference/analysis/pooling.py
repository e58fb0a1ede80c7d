"""What spectral lines share, found from all of them together (empirical Bayes).

In line k the noise has the variance σ²(f) + κ² g_k, and log g_k scatters about the simulation's value plus a constant.
Each line's evidence is taken once, on a lattice of g and of the noise over g. All else is sums over that lattice, and
ends in the prior with which the static analysis weighs each line. Variances are powers of √2, and go by their
exponents.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from .. import hyperprior
from ..hyperprior import Sizes
from ..model import StateSpace
from .static import WHITE, StaticAnalysis

_STEP = np.log(2) / 2
_STRENGTHS = 2 * np.arange(-12, 9)  # about the one that a line's readings suggest
_LOUDEST = 36  # of the noise over g
_MOST_NOISES = 200
_NEGLIGIBLE = 1e-3  # of the likeliest noise's chance
_JUMP = 1e-4  # that walking noise is anywhere in the next lines
_TINY = 1e-300
_FAR_MORE, _DECISIVE = 4.0, 10.0  # times the stated variance, and in log evidence


class Lines(NamedTuple):
    """Those that share a prior. Readings are columns."""

    place: float  # on the axis of frequency, in detunings
    size: float  # g, as simulated
    model: StateSpace
    readings: np.ndarray  # with NaN for gaps
    sample: list[tuple[StaticAnalysis, np.ndarray]]  # some of them, for each pattern of gaps


@dataclass(frozen=True)
class Pooled:
    sizes: list[Sizes]  # for each set of lines
    noise: float  # a typical σ²
    relative: float  # κ²
    log_evidence: float  # of the sample
    excess: float = 1.0  # of the noise's variance over a stated one, if that had to be given up


def _suggested(model: StateSpace, readings: np.ndarray) -> np.ndarray:
    """Each line's g, to within a few times. Outliers hardly change it."""
    squares = model.magnitudes((readings / model.channels.floor[:, None]).T) ** 2
    squares = squares[np.nansum(squares, axis=1) > 0]
    middle = np.nanmedian(squares, axis=1) if len(squares) else np.empty(0)
    return np.where(middle > 0, middle, np.nansum(squares, axis=1)) / (2 * np.mean(model.design**2) + 1e-30)


def _exponents(strengths: np.ndarray, unit: float) -> np.ndarray:
    return 2 * np.round(np.log2(strengths / unit) + 1e-6).astype(int)


def _sum(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.round(np.logaddexp(_STEP * one, _STEP * other) / _STEP - 1e-6).astype(int)


def _chances(strengths: np.ndarray, centres: np.ndarray | float, spread: float) -> np.ndarray:
    """Of rising exponents along the last axis, under a logistic law. The least one also stands for all below it."""
    scores = (strengths + 1 - centres) * _STEP / spread * np.pi / 3**0.5
    return expit(scores) * np.where(
        strengths > strengths[..., :1], expit(2 * _STEP / spread * np.pi / 3**0.5 - scores), 1
    )


def _evidence(analysis: StaticAnalysis, readings: np.ndarray, trial: Sizes, strengths: np.ndarray) -> np.ndarray:
    """(lines, their strengths, the trial's ratios), in logarithms. One length of the model error stands for all."""
    grid, model = analysis.grid(WHITE), analysis.model
    projection = grid.project(*grid.compressed(*model.operator.split(readings / model.channels.floor[:, None])))
    (scales, _, determinants), some = grid.table(trial), (grid.shares == 0) | (grid.basis == len(model.spectra) // 2)
    squares = grid.squares(projection, trial)[some, :, None] / strengths[..., None]
    logs = scales.log_likelihoods(squares.reshape(len(squares), strengths.size, -1), np.full(1, len(model)))
    logs += (scales.log_prior - determinants / 2 + np.log(len(model.spectra)) * (grid.shares[:, None] > 0))[some, None]
    tops = logs.max(axis=0)
    logs = tops + np.log(np.exp(logs - tops).sum(axis=0))
    return logs.reshape(*strengths.shape, -1) - len(model) / 2 * np.log(strengths[..., None])


def _messages(logs: np.ndarray, start: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """What the earlier sets of lines say of each one's noise, if it walks by so much between them."""
    found, steps = [start], _STEP * np.subtract.outer(*[np.arange(logs.shape[2])] * 2)
    walks = {spread: np.exp(-((steps / spread) ** 2) / 2) for spread in set(spreads[spreads > 0].tolist())}
    walks = {spread: own / own.sum(axis=1, keepdims=True) + _JUMP / len(own) for spread, own in walks.items()}
    for own, spread in zip(logs, spreads.tolist(), strict=False):
        message = found[-1] + own
        if spread:
            top = message.max(axis=1, keepdims=True)
            message = top + np.log(np.exp(message - top) @ walks[spread])
        found.append(message)
    return np.array(found)


class _Pooling:
    def __init__(self, sets: Sequence[Lines], stated: float | None) -> None:
        self._sets, self._is_stated = sets, bool(stated)
        suggested = [_suggested(own.model, own.readings) for own in sets]
        every = np.sort(np.concatenate(suggested))
        self._unit = stated or (float(every[len(every) // 2]) if len(every) else sets[0].size)
        self._suggested = [_exponents(own, self._unit) for own in suggested]
        self._simulated = np.log([own.size / self._unit for own in sets]) / _STEP
        least = int(np.floor(np.log(np.clip(sets[0].model.truncation, 1e-14, 1e-2)) / _STEP))
        self._ratios, self._relatives = np.arange(least, _LOUDEST + 1), np.r_[least, max(least + 2, -40) : 1 : 2]
        self._weigh()
        low, high = self._centres.min(initial=0) + least, self._centres.max(initial=0) + 8
        self._noises = np.zeros(1, int) if stated else np.arange(max(low, min(high - _MOST_NOISES, least)), high)

    def _weigh(self) -> None:
        """The sample's likelihoods on the lattice, each over its line's largest."""
        ratios = np.exp(_STEP * self._ratios)
        trial, logs, centres, owners = Sizes(ratios, ratios * 0 + 1, ratios * 0, ratios > 0), [], [], list[int]()
        for index, lines in enumerate(self._sets):
            for analysis, readings in lines.sample:
                if (readings := readings[:, readings.any(axis=0)]).size:
                    centres.append(_exponents(_suggested(analysis.model, readings), self._unit))
                    strengths = self._unit * np.exp(_STEP * (centres[-1][:, None] + _STRENGTHS))
                    logs.append(_evidence(analysis, readings, trial, strengths))
                    owners += [index] * readings.shape[1]
        self._centres, self._owners = np.concatenate([np.empty(0, int), *centres]), np.array(owners, int)
        table = np.concatenate([np.empty((0, len(_STRENGTHS), len(ratios))), *logs])
        self._tops = table.max(axis=(1, 2), keepdims=True)
        usual, (factors, chance) = np.exp(table - self._tops), hyperprior.NOISIER
        self._likelihoods = np.pad((1 - chance) * usual, ((0, 0), (0, 0), (0, 1)))  # the last is beyond the lattice
        for shift in np.round(np.log(factors) / _STEP).astype(int):
            self._likelihoods[..., : -1 - shift] += chance / len(factors) * usual[..., shift:]

    def _place(self, noises: np.ndarray, relatives: np.ndarray) -> np.ndarray:
        """Among the ratios, for noise over g."""
        return np.minimum(_sum(noises, relatives), _LOUDEST + 1) - self._ratios[0]

    def noises(self, level: float, spread: float) -> tuple[np.ndarray, float]:
        """(sets, κ, σ): the chances, as each line has them from all others. And the log evidence."""
        chances = _chances(self._centres[:, None] + _STRENGTHS, self._simulated[self._owners, None] + level, spread)
        logs = np.zeros((len(self._sets), len(self._relatives), len(self._noises)))
        for centre in np.unique(self._centres):
            own, each = self._centres == centre, _TINY
            for j, strength in enumerate(centre + _STRENGTHS):
                places = self._place(self._noises - strength, self._relatives[:, None])
                each = each + (chances[own, j, None] * self._likelihoods[own, j])[:, places]
            np.add.at(logs, self._owners[own], np.log(each))
        start = hyperprior.log_density(np.exp(_STEP * self._noises), hyperprior.USUAL_NOISE)
        start = start - logsumexp(start)
        start = start + hyperprior.relative_noise_prior(np.exp(_STEP * self._relatives), self._is_stated)[:, None]
        apart, others = np.sqrt(np.diff([own.place for own in self._sets])), []
        for walk, chance in hyperprior.NOISE_WALKS.items():
            later = _messages(logs[::-1], 0 * start, walk * apart[::-1])[::-1]
            others.append(np.log(chance) + _messages(logs, start, walk * apart) + later)
        cavity, counts = logsumexp(others, axis=0), np.bincount(self._owners, minlength=len(logs))
        found = cavity + (1 - 1 / np.maximum(counts, 1))[:, None, None] * logs
        found = np.exp(found - logsumexp(found, axis=(1, 2), keepdims=True))
        return found, float(logsumexp(cavity[0] + logs[0]) + self._tops.sum())

    def level(self, chances: np.ndarray | None = None) -> tuple[float, float]:
        """The likeliest centre of the strengths over the simulated ones, and their spread; under the likeliest
        noise."""
        offsets = self._centres - self._simulated[self._owners]
        if chances is None or not len(offsets):
            return float(np.median(offsets)) if len(offsets) else 0.0, max(hyperprior.STRENGTH_SPREADS)
        relative, noise = np.divmod(chances.reshape(len(chances), -1).round(9).argmax(axis=1), len(self._noises))
        strengths = self._centres[:, None] + _STRENGTHS
        places = self._place(
            self._noises[noise[self._owners], None] - strengths, self._relatives[relative[self._owners], None]
        )
        each = np.take_along_axis(self._likelihoods, places[..., None], axis=2)[..., 0]

        def log_posterior(trial: tuple[float, float]) -> float:
            sums = (each * _chances(strengths, self._simulated[self._owners, None] + trial[0], trial[1])).sum(axis=1)
            return round(float(np.log(sums + _TINY).sum() + np.log(hyperprior.STRENGTH_SPREADS[trial[1]])), 6)

        levels = (np.median(offsets) + np.arange(-32, 13)).tolist()
        return max(((level, spread) for level in levels for spread in hyperprior.STRENGTH_SPREADS), key=log_posterior)

    def sizes(self, index: int, chances: np.ndarray, level: float, spread: float) -> Sizes:
        centre = self._simulated[index] + level
        known = np.append(self._suggested[index], 2 * round(centre / 2))
        strengths = np.arange(known.min() + _STRENGTHS[0], known.max() + _STRENGTHS[-1] + 1, 2)
        of_strengths, (factors, chance) = _chances(strengths, centre, spread) + _TINY, hyperprior.NOISIER
        of_strengths /= of_strengths.sum()
        relatives, noises = np.nonzero(chances > _NEGLIGIBLE * chances.max())
        weights = chances[relatives, noises] / chances[relatives, noises].sum()
        ratios = _sum(self._noises[noises, None] - strengths, self._relatives[relatives, None])
        pairs = np.column_stack([ratios.ravel(), np.tile(strengths, len(ratios))])
        pairs, which = np.unique(pairs, axis=0, return_inverse=True)
        usual = (1 - chance) * np.bincount(which.ravel(), np.outer(weights, of_strengths).ravel())
        # Noisier lines are few, so every other strength serves them.
        louder = ratios[weights.round(9).argmax(), ::2] + np.log(factors)[:, None] / _STEP
        unusual = np.tile(2 * chance / len(factors) * of_strengths[::2], len(factors))
        return Sizes(
            np.exp(_STEP * np.append(pairs[:, 0], louder)),
            self._unit * np.exp(_STEP * np.append(pairs[:, 1], np.tile(strengths[::2], len(factors)))),
            np.log(np.append(usual, unusual)),
            np.arange(len(usual) + len(unusual)) < len(usual),
            self._is_stated,
        )

    def noise(self, chances: np.ndarray) -> float:
        return self._unit * float(np.exp(_STEP * chances.mean(axis=0).sum(axis=0) @ self._noises))

    def relative(self, chances: np.ndarray) -> float:
        return float(np.exp(_STEP * chances.mean(axis=0).sum(axis=1) @ self._relatives))


def _pooled(sets: Sequence[Lines], stated: float | None) -> Pooled:
    pooling = _Pooling(sets, stated)
    level = pooling.level(pooling.noises(*pooling.level())[0])
    chances, evidence = pooling.noises(*level)
    sizes = [pooling.sizes(index, own, *level) for index, own in enumerate(chances)]
    return Pooled(sizes, pooling.noise(chances), pooling.relative(chances), evidence)


def pooled(sets: Sequence[Lines], stated: float | None) -> Pooled:
    """For sets in the order of their places. `stated` is σ², if the user knows it. Far more noise than that would pass
    for misfit, so where there is some, the noise is also found freely."""
    found = _pooled(sets, stated)
    if not stated or found.relative <= 2 * sets[0].model.truncation:
        return found
    free = _pooled(sets, None)
    is_understated = free.noise > _FAR_MORE * stated and free.log_evidence > found.log_evidence + _DECISIVE
    return replace(free, excess=free.noise / stated) if is_understated else found
