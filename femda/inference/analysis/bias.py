"""Learns the sensors' bias from a series, by variable selection among gains, offsets, drifts and steps.

The filter says how likely a corrected series is, and that likelihood is quadratic in the terms. What the filter finds
and which terms are chosen hang on each other, so they are found in turns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import hyperprior
from ..forecast.dynamics import Dynamics
from ..model import StateSpace
from ..noise.outliers import spikes
from ..noise.stuck import stuck_sensors
from ..roots import root
from ..terms.bias import BEND, DRIFT, GAIN, OFFSET, STEP, TERM, WAVE, Bias
from .bias_filter import BiasFilter, Filtered
from .bias_terms import Candidates, Owners
from .selection import SURE, Choice

_ROUNDS, _MOST_EVENTS = 5, 12
_SMALLEST_STEP = 0.02  # of the signal


@dataclass(frozen=True)
class _Round:
    terms: np.ndarray
    choice: Choice
    filtered: Filtered
    evidence: float
    is_corrected: bool  # whether the filter has had readings without these very terms


class BiasAnalysis:
    def __init__(
        self,
        model: StateSpace,
        expected: np.ndarray,
        stated: float | None,
        dynamics: Dynamics | None,
        owners: Owners,
        readings: np.ndarray,
        moments: np.ndarray,
        steps: np.ndarray,
    ) -> None:
        """The other arguments are those of `BiasFilter`."""
        self._owners, self._moments, self._floor = owners, moments, model.channels.floor
        self._stuck = stuck_sensors(readings, moments, np.linalg.norm(model.design, axis=1) > 1e-6)
        given = np.where(spikes(readings), np.nan, readings)
        for stuck in self._stuck:
            given[(stuck.after < moments) & (moments < stuck.before), stuck.sensor] = np.nan
        self._readings, self._filter = np.nan_to_num(given), BiasFilter(model, expected, stated, dynamics, given, steps)
        self._candidates = Candidates(self._filter, owners, self._readings, moments)

    def _quadratic(
        self, filtered: Filtered, terms: np.ndarray, now: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The information and the score, about no bias at all. The filter has run with the terms at `now`."""
        innovations, pattern = filtered.innovations, filtered.pattern
        patterns, n = self._candidates.patterns(terms), self._filter.dynamics.n
        gains = patterns.weights * patterns.is_gain
        is_level = np.append(np.zeros(len(terms), dtype=bool), self._candidates.is_level)
        offsets = (patterns.weights - gains) * np.exp(-np.outer(patterns.gains(now), ~is_level))
        variation = np.array([step.posterior.mean[0, :n, 0] for step in innovations.steps]) @ self._filter.design.T
        level = self._filter.expected + patterns.weights @ (now * is_level)
        shares = innovations.leverages @ gains / (innovations.leverages.sum() or 1)

        def columns(k: int) -> np.ndarray:
            # A gain multiplies the reading without its noise, or else the best gain would be one that leaves nothing.
            # And how far the states stray from the snapshots' mean is unknown, so that alone tells nothing of gains.
            own = gains * level[:, None] + (gains - shares) * variation[k, :, None]
            return (own + offsets * patterns.shapes[k]) / pattern[:, None]

        information, score, weighted = innovations.regress(columns)
        score += information @ now

        # Nor may a gain rest on one sensor's varying somewhat more or less than the snapshots do.
        strain = max(1.0, innovations.squares / max(innovations.present.sum(), 1))
        relative = strain * innovations.leverages[:, None] * (gains - shares)
        doubt = relative.T @ relative / 4
        scale = np.sqrt((information + doubt).diagonal() + 1e-300)
        both = (information + doubt) / scale / scale[:, None] + 1e-12 * np.eye(len(scale))
        lost = (np.linalg.solve(both, doubt / scale[:, None]) / scale[:, None]).T
        information = information - lost @ information
        return (information + information.T) / 2, score - lost @ score, weighted

    def _next_event(
        self, scan: tuple[np.ndarray, np.ndarray], terms: np.ndarray, choice: Choice, now: np.ndarray
    ) -> float | None:
        """The moment at which one more step would explain most."""
        (information, products), offset = scan, self._owners.sizes[1]
        sizes = 3 * (hyperprior.OFFSET * self._candidates.signal if offset is None else offset)

        def gains(mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
            left = np.maximum(information - ((products[..., :-1] @ spread) ** 2).sum(axis=2), 0) * sizes**2
            pulls = (products[..., -1] - products[..., :-1] @ (mean - now)) * sizes
            found = (pulls**2 / (1 + left) - np.log1p(left)) / 2
            small = np.abs(pulls) / (1 + left) * sizes < _SMALLEST_STEP * self._candidates.signal
            found[small | np.isin(self._moments, _events(terms))[:, None]] = -np.inf
            found[:2] = found[-2:] = -np.inf  # a lone reading is an outlier, not a step
            return found

        found = gains(*choice.posterior[:2])
        frame, owner = np.unravel_index(found.argmax(), found.shape)
        if found[frame, owner] < np.log(len(found)):
            return None
        drift = choice.blocks[np.flatnonzero((terms["shape"] == DRIFT) & (terms["owner"] == owner))]
        if choice.present[drift].any():  # it has stood in for the step, and would mislead
            frame = gains(*choice.toggled(drift[0]).posterior[:2])[:, owner].argmax()
        return float(self._moments[frame])

    def _round(self, before: _Round | None, inflate: bool, jumps: Sequence[float] = ()) -> _Round:
        """At the moments of `jumps`, the round before has inflated the state. This one tries steps in their place."""
        owners, corrected, values = np.arange(len(self._owners.labels)), self._readings, {}
        terms = np.array([(shape, owner, 0) for owner in owners for shape in (GAIN, OFFSET, DRIFT, BEND, WAVE)], TERM)
        others = np.zeros(len(self._candidates.is_level))
        if before:
            now, patterns = before.choice.posterior[0], self._candidates.patterns(before.terms)
            own, others = np.split(now, [len(before.terms)])
            shift = self._candidates.level(others)  # it is the state's, so no gain scales it
            corrected = (corrected - patterns.offsets(now) + shift) * np.exp(-patterns.gains(now)) - shift
            values = dict(zip(map(bytes, before.terms), own, strict=True))
            terms = np.append(terms, before.terms[before.terms["shape"] == STEP])
        if before and jumps:
            terms = np.append(terms, np.array([(STEP, owner, at) for at in jumps for owner in owners], TERM))
            filtered = self._filter.again(corrected, inflate, before.filtered)
        else:
            earlier = (before.filtered, before.is_corrected) if before else (None, False)
            filtered = self._filter.tuned(corrected, inflate, *earlier)
        innovations, pattern = filtered.innovations, filtered.pattern
        if before is None:
            self._candidates.set_levels(self._filter.level_columns(innovations))

        def fitted(terms: np.ndarray, start: set[bytes] | None) -> tuple[Choice, float, list[np.ndarray], np.ndarray]:
            now = np.append([values.get(bytes(term), 0.0) for term in terms], others)
            information, score, weighted = self._quadratic(filtered, terms, now)
            choice, evidence = self._candidates.choose(terms, information, score, start)
            evidence += (
                now @ information @ now / 2 - score @ now - len(_events(terms)) * (np.log(len(corrected)) + SURE)
            )
            return choice, evidence, weighted, now

        choice, evidence, weighted, now = fitted(terms, None)
        for _ in range(_MOST_EVENTS - len(_events(terms)) if self._owners.sizes[1] != 0 else 0):
            scan = innovations.scan(self._owners.members / pattern[:, None], weighted)
            if (moment := self._next_event(scan, terms, choice, now)) is None:
                break
            more = np.append(terms, np.array([(STEP, owner, moment) for owner in owners], TERM))
            trial = fitted(more, self._candidates.present(terms, choice))
            steps = trial[0].posterior[0][len(terms) : len(more)]
            if trial[1] <= evidence or (np.abs(steps) <= _SMALLEST_STEP * self._candidates.signal).all():
                break
            terms, (choice, evidence, weighted, now) = more, trial
        scales = self._candidates.patterns(terms).gains(now) + np.log(pattern)
        evidence += innovations.score - innovations.present.sum(axis=0) @ scales
        out = (self._filter.given & ~innovations.present).sum(axis=0)
        evidence -= out @ np.log(hyperprior.RARE.good_for_each * self._floor)
        is_corrected = before is not None and self._candidates.present(terms, choice) == self._candidates.present(
            before.terms, before.choice
        )
        return self._without_idle_events(_Round(terms, choice, filtered, evidence, is_corrected))

    def _without_idle_events(self, found: _Round) -> _Round:
        """An event whose steps have all turned out small is dropped, and may be found again at a better moment."""
        terms, choice, mean = found.terms, found.choice, found.choice.posterior[0][: len(found.terms)]
        large = (terms["shape"] == STEP) & (np.abs(mean) > _SMALLEST_STEP * self._candidates.signal[terms["owner"]])
        if (own := (terms["shape"] != STEP) | np.isin(terms["start"], terms["start"][large])).all():
            return found
        kept = np.append(own, np.ones(len(self._candidates.is_level), dtype=bool))
        fewer = self._candidates.choose(
            terms[own],
            choice.information[np.ix_(kept, kept)],
            choice.score[kept],
            self._candidates.present(terms, choice),
        )
        return replace(found, terms=terms[own], choice=fewer[0])

    def _settled(self, found: _Round, inflate: bool) -> _Round:
        for _ in range(_ROUNDS - 1 if found.choice.present.any() else 0):
            before, found = found, self._round(found, inflate)
            now, then = found.filtered, before.filtered
            if found.is_corrected and now.hyper == then.hyper and (now.pattern == then.pattern).all():
                break
        return found

    def __call__(self) -> Bias:
        trials = [first := self._settled(self._round(None, inflate=True), inflate=True)]
        inflated = self._moments[[step.is_inflated for step in first.filtered.innovations.steps]]
        jumps = np.setdiff1d(inflated, _events(first.terms)).tolist()
        if (
            self._filter.dynamics.order and 0 < len(jumps) <= _MOST_EVENTS
        ):  # the state has jumped, or else the sensors have
            trials.append(self._settled(self._round(first, False, jumps), inflate=False))
        found = max(trials, key=lambda trial: trial.evidence)
        choice, count, hyper = found.choice, len(found.terms), found.filtered.hyper[0]
        covariance, scatter = choice.covariance()[:count, :count], found.filtered.pattern * np.sqrt(hyper["noise"])
        used, sure = covariance.diagonal() > 0, (choice.present & (choice.gains < -SURE))[choice.blocks[:count]]
        arms = (self._readings - self._filter.usual) * self._filter.given
        return Bias(
            self._owners.members,
            self._owners.labels,
            found.terms[used],
            (self._moments[0], self._moments[-1]),
            choice.posterior[0][:count][used],
            root(covariance[np.ix_(used, used)]),
            sure[used],
            None if np.allclose(found.filtered.pattern, self._floor, atol=0) else scatter,
            scatter,
            self._filter.usual,
            np.sqrt((arms**2).sum(axis=0) / np.maximum(self._filter.given.sum(axis=0), 1)),
            np.empty(0),
            self._stuck,
            self._filter.are_independent(hyper),
        )


def _events(terms: np.ndarray) -> np.ndarray:
    return np.unique(terms["start"][terms["shape"] == STEP])
