"""Learns the sensors' bias from a series, by variable selection among gains, offsets, drifts and steps.

The filter says how likely a corrected series is, and that likelihood is quadratic in the terms. Steady frames get a law
under which nothing changes, so its rate of forgetting tells how many independent states the series holds. Two rivals
compete with the terms: a model error that is smooth in space, and a series that keeps to a part of the trained range.
Outliers, each sensor's noise, the hyperparameters and the terms hang on each other, so they are found in turns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import hyperprior
from ..forecast.dynamics import Dynamics
from ..forecast.system import Readings, System
from ..forecast.transitions import TICKS
from ..model import StateSpace
from ..noise.outliers import spikes
from ..noise.stuck import stuck_sensors
from ..roots import root
from ..terms import lasting
from ..terms.bias import BEND, DRIFT, GAIN, OFFSET, STEP, TERM, WAVE, Bias, shapes_at
from . import search
from .innovations import Innovations
from .selection import SURE, Choice

_ROUNDS, _MOST_EVENTS, _STEADY_FRAMES = 5, 12, 128
_SMOOTH, _MOST_WANDERING = 24, 48  # directions of the model error; sensors whose offsets may wander
_SMALLEST_STEP = 0.02  # of the signal
_CONSTANT, _PROPORTIONAL, _GROWING, _GROUP_GAIN, _GROUP_OFFSET, _SCALE, _LEVEL, _BEYOND = range(8)  # sorts of rivals
_LONE, _SHARED, _DRIFTING, _STEPPING = range(4)  # families of blocks


@dataclass(frozen=True)
class Owners:
    """Who may have a bias: so many `lone` sensors or groups, and then sets that span several of those."""

    members: np.ndarray  # (m, owners)
    labels: list[str]
    lone: int
    groups: np.ndarray  # (m, groups): the members of those that were declared
    sizes: tuple[float | None, float | None, float | None]  # of gains, offsets and drifts, as the user gave them


@dataclass(frozen=True)
class _Patterns:
    """What each term adds to each frame's readings, for a value of 1."""

    weights: np.ndarray  # (m, terms)
    shapes: np.ndarray  # (frames, terms)
    is_gain: np.ndarray

    def gains(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of each sensor's."""
        return self.weights @ (values * self.is_gain)

    def offsets(self, values: np.ndarray) -> np.ndarray:
        return self.shapes * (values * ~self.is_gain) @ self.weights.T


@dataclass(frozen=True)
class _Round:
    terms: np.ndarray
    choice: Choice
    innovations: Innovations
    hyper: np.ndarray
    pattern: np.ndarray  # each sensor's noise, where the hyperparameter is 1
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
        """`expected` are the readings of the prior's mean. `steps` are the moments in the dynamics' time steps; without
        dynamics, in frames."""
        self._model, self._expected, self._stated, self._owners = model, expected, stated, owners
        self._moments, self._span, self._length = moments, (moments[0], moments[-1]), steps[-1] - steps[0]
        self._ticks = np.diff(np.round(steps * TICKS).astype(np.int64), prepend=round(steps[0] * TICKS)).tolist()
        self._dynamics = dynamics or Dynamics.unchanging(len(model.prior.mean), int(self._length) + 1)
        operator, floor = model.operator, model.channels.floor
        self._design = floor[:, None] * (operator.basis @ operator.triangle[:, operator.modes]) @ model.prior.spread

        self._stuck = stuck_sensors(readings, moments, np.linalg.norm(self._design, axis=1) > 1e-6 * floor)
        self._given = ~np.isnan(readings) & ~spikes(readings)
        for stuck in self._stuck:
            self._given[(stuck.after < moments) & (moments < stuck.before), stuck.sensor] = False
        self._readings, counts = np.where(self._given, readings, 0), np.maximum(self._given.sum(axis=0), 1)
        self._usual = self._readings.sum(axis=0) / counts
        given = np.where(self._given, readings, np.nan)
        changes = np.nansum(np.diff(given, axis=0) ** 2) / (np.nansum((given - self._usual) ** 2) or 1)
        self._is_slow = dynamics is not None or changes < 0.4

        # The model error may be constant, follow the state, or change slowly. Declared groups have their small errors.
        self._error = lasting.model_error(model)[0]
        smooth, groups = floor[:, None] * self._error.columns[:, :_SMOOTH], owners.groups
        sizes = np.maximum(np.sqrt((self._readings**2).sum(axis=0) / counts), floor)
        rivals = {
            _CONSTANT: smooth,
            _PROPORTIONAL: smooth / sizes[:, None],
            _GROWING: smooth,
            _GROUP_GAIN: groups,
            _GROUP_OFFSET: hyperprior.GROUP_OFFSET * floor[:, None] * groups,
            _SCALE: self._beyond_the_modes()[:, None],
            _LEVEL: self._design,
            _BEYOND: self._design,
        }
        self._rivals = np.hstack(list(rivals.values()))
        self._sort = np.repeat(list(rivals), [columns.shape[1] for columns in rivals.values()])
        self._courses = np.where(self._sort == _GROWING, np.linspace(-0.5, 0.5, len(moments))[:, None], 1)
        self._signal = floor @ owners.members / owners.members.sum(axis=0)

    def _beyond_the_modes(self) -> np.ndarray:
        """The direction in which the mean's readings lie outside the modes', as large as the signal. A gain that all
        sensors share shows there, but so does the least error of the PDE."""
        floor = self._model.channels.floor
        design, mean = self._design / floor[:, None], self._expected / floor
        rest = mean - design @ np.linalg.lstsq(design, mean, rcond=None)[0]
        return floor * rest / (np.sqrt(np.mean(rest**2)) + 1e-9 * np.abs(mean).max() + 1e-300)

    # --- The filter

    def _system(self, pattern: np.ndarray) -> System:
        """Its terms last for at most a third of the series, since what lasts longer is for the regression. Where the
        state changes slowly, a real sensor's own small wander shows, and must not be taken for a bias."""
        model, scales = self._model, (self._model.channels.floor / pattern)[:, None]
        terms, longest = [replace(self._error, columns=scales * self._error.columns)], max(self._length / 3, 1.0)
        axes = {"noise": hyperprior.noise_axis(self._stated, model.truncation)}
        axes |= hyperprior.term_axes("error", longest if self._is_slow else 0.1)
        if self._is_slow and len(model) <= _MOST_WANDERING:
            terms.append(lasting.GaussMarkov("offsets", np.diag(scales[:, 0])))
            axes |= hyperprior.term_axes("offsets", longest, hyperprior.USUAL)
        system = System(self._dynamics, self._design / pattern[:, None], terms, axes, model.channels)
        system.terms_jump = False  # that would be a step
        return system

    def _frames(self, corrected: np.ndarray, used: np.ndarray, pattern: np.ndarray) -> list[Readings]:
        values = np.where(used, (corrected - self._expected) / pattern, np.nan)
        return [Readings(ticks, np.ones(1), own) for ticks, own in zip(self._ticks, values, strict=True)]

    def _filtered(
        self, corrected: np.ndarray, before: _Round | None, inflate: bool
    ) -> tuple[Innovations, np.ndarray, np.ndarray]:
        """With the hyperparameters and the sensors' noise. Those are judged before any term is, or a noisy sensor would
        seem to have a gain."""
        floor = self._model.channels.floor
        pattern, hyper, used = floor, before.hyper if before else None, self._given
        if before and before.is_corrected:  # else a bias has passed for noise or for outliers
            pattern, used = before.pattern, before.innovations.present
        for turn in range(_ROUNDS):
            system, frames = self._system(pattern), self._frames(corrected, used, pattern)
            hyper = search.likeliest(system, frames if self._dynamics.order else frames[:_STEADY_FRAMES], [0], hyper)
            innovations, noise = Innovations.of(system, hyper, frames, inflate), hyper["noise"][0]
            if turn == _ROUNDS - 1:
                break
            if (found := innovations.spikes()).any() and turn < _ROUNDS - 2:
                used = used & ~found
                continue
            least = (self._stated or 0) * (floor / pattern) ** 2 / noise * (1 - 1e-9)
            if ((factors := innovations.noise_factors(noise, least)) == 1).all():
                break
            pattern = pattern * np.sqrt(factors)
        assert hyper is not None
        return innovations, hyper, pattern

    def _level_columns(self, innovations: Innovations) -> np.ndarray:
        """As far as the series spreads less than the snapshots do, its mean state may lie anywhere among them."""
        n, count = self._dynamics.n, len(innovations.steps)
        means = np.array([step.posterior.mean[0, :n, 0] for step in innovations.steps])
        within = np.mean([step.posterior.covariance[0, :n, :n] for step in innovations.steps], axis=0)
        spreads, directions = np.linalg.eigh(np.atleast_2d(np.cov(means.T)) + within * (not self._is_slow))
        free = np.maximum(1 - spreads * (1 + np.sqrt(8 / count)), 1 / self._model.prior.count)
        return self._design @ (directions * np.sqrt(free) @ directions.T)

    # --- The terms

    def _patterns(self, terms: np.ndarray) -> _Patterns:
        weights = np.hstack([self._owners.members[:, terms["owner"]], self._rivals])
        shapes = np.hstack([shapes_at(terms, self._moments, self._span), self._courses])
        return _Patterns(
            weights, shapes, np.append(terms["shape"] == GAIN, np.isin(self._sort, (_PROPORTIONAL, _GROUP_GAIN)))
        )

    def _keys(self, terms: np.ndarray) -> np.ndarray:
        """Of their blocks. A lone sensor's gain goes with its offset, and the three shapes of a drift go together."""
        keys = terms.copy()
        keys["shape"] = np.array([GAIN, OFFSET, DRIFT, DRIFT, DRIFT, STEP])[terms["shape"]]
        keys["shape"][(keys["shape"] == GAIN) & (keys["owner"] < self._owners.lone)] = OFFSET
        return keys

    def _present(self, terms: np.ndarray, choice: Choice) -> set[bytes]:
        return {key.tobytes() for key in self._keys(terms)[choice.present[choice.blocks[: len(terms)]]]}

    def _sizes(self, terms: np.ndarray, scale: float, error: float, beyond: float) -> np.ndarray:
        """A bias that a whole set shares is hard to tell from the state, so a small one is not looked for."""
        (gain, offset, drift), is_shared = self._owners.sizes, terms["owner"] >= self._owners.lone
        scales = np.where(is_shared, max(scale, 1), scale)
        most = np.minimum(scales, 1)  # of a size that the user gave
        offsets = scales * hyperprior.OFFSET * self._signal[terms["owner"]] if offset is None else offset * most
        gains = np.minimum(scales, 3) * hyperprior.GAIN if gain is None else gain * most
        drifts = offsets if drift is None else drift * most
        own = np.select([terms["shape"] == GAIN, np.isin(terms["shape"], (OFFSET, STEP))], [gains, offsets], drifts)
        variances = [error + self._model.truncation] * 3 + [np.median(list(hyperprior.GROUP_SIZES))] * 2
        return np.append(own, np.sqrt([*variances, hyperprior.USUAL, 1, beyond**2])[self._sort])

    def _choose(
        self, terms: np.ndarray, information: np.ndarray, score: np.ndarray, start: set[bytes] | None
    ) -> tuple[Choice, float]:
        """From the blocks that `start` names, or else from none and from all lone ones. With the sizes' log prior."""
        keys, blocks = np.unique(self._keys(terms), return_inverse=True)
        lone = self._owners.lone
        kinds = [keys["shape"] == STEP, keys["shape"] == DRIFT, keys["owner"] >= lone]
        families, odds = (
            np.select(kinds, [_STEPPING, _DRIFTING, _SHARED], _LONE),
            np.array(hyperprior.bias_odds(lone, any(self._owners.sizes))),
        )
        blocks = np.pad(blocks.ravel(), (0, len(self._sort)), constant_values=-1)

        def tried(present: np.ndarray, sizes: tuple[float, ...]) -> tuple[Choice, float]:
            choice = Choice(information, score, self._sizes(terms, *sizes), blocks, families, odds, present)
            chances = [table[size] for table, size in zip(hyperprior.BIAS_SIZES, sizes, strict=True)]
            return choice, choice.evidence + np.log(chances).sum()

        def resized(present: np.ndarray, sizes: tuple[float, ...]) -> tuple[float, ...]:
            for axis, table in enumerate(hyperprior.BIAS_SIZES):
                others = [(*sizes[:axis], size, *sizes[axis + 1 :]) for size in table]
                sizes = max(others, key=lambda own: tried(present, own)[1])
            return sizes

        def settled(present: np.ndarray, sizes: tuple[float, ...]) -> tuple[Choice, float]:
            for _ in range(4):
                present = tried(present, sizes)[0].improved().present
                if sizes == (sizes := resized(present, sizes)):
                    break
            # A bias that a whole set shares moves the whole field, so it is removed only if it is sure.
            while (
                unsure := present & (families == _SHARED) & ((gains := tried(present, sizes)[0].gains) > -SURE)
            ).any():
                present = present & (np.arange(len(present)) != np.where(unsure, gains, -np.inf).argmax())
            return tried(present, sizes)

        given, plain = np.array([key.tobytes() in (start or ()) for key in keys]), (1.0, 0.0, 0.0)
        starts = [given & (families != _LONE), *([families == _LONE] if start is None else [])]
        found = [settled(given, plain), *(settled(present, resized(present, plain)) for present in starts)]
        # A sensor is blamed only if that is clearly likelier than an error of the PDE.
        return max(found, key=lambda pair: pair[1] - SURE * pair[0].present[families == _LONE].any())

    def _quadratic(
        self, innovations: Innovations, pattern: np.ndarray, terms: np.ndarray, now: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The information and the score, about no bias at all. The filter has run with the terms at `now`."""
        patterns, n = self._patterns(terms), self._dynamics.n
        gains = patterns.weights * patterns.is_gain
        is_level = np.append(np.zeros(len(terms), dtype=bool), self._sort >= _LEVEL)
        offsets = (patterns.weights - gains) * np.exp(-np.outer(patterns.gains(now), ~is_level))
        variation = np.array([step.posterior.mean[0, :n, 0] for step in innovations.steps]) @ self._design.T
        level = self._expected + patterns.weights @ (now * is_level)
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
        sizes = 3 * (hyperprior.OFFSET * self._signal if offset is None else offset)

        def gains(mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
            left = np.maximum(information - ((products[..., :-1] @ spread) ** 2).sum(axis=2), 0) * sizes**2
            pulls = (products[..., -1] - products[..., :-1] @ (mean - now)) * sizes
            found = (pulls**2 / (1 + left) - np.log1p(left)) / 2
            small = np.abs(pulls) / (1 + left) * sizes < _SMALLEST_STEP * self._signal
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
        others = np.zeros(len(self._sort))
        if before:
            now, patterns = before.choice.posterior[0], self._patterns(before.terms)
            own, others = np.split(now, [len(before.terms)])
            shift = self._rivals @ (others * (self._sort >= _LEVEL))  # it is the state's, so no gain scales it
            corrected = (corrected - patterns.offsets(now) + shift) * np.exp(-patterns.gains(now)) - shift
            values = dict(zip(map(bytes, before.terms), own, strict=True))
            terms = np.append(terms, before.terms[before.terms["shape"] == STEP])
        if before and jumps:
            terms = np.append(terms, np.array([(STEP, owner, at) for at in jumps for owner in owners], TERM))
            hyper, pattern = before.hyper, before.pattern
            frames = self._frames(corrected, before.innovations.present, pattern)
            innovations = Innovations.of(self._system(pattern), hyper, frames, inflate)
        else:
            innovations, hyper, pattern = self._filtered(corrected, before, inflate)
        if before is None:
            self._rivals[:, self._sort == _LEVEL] = self._level_columns(innovations)

        def fitted(terms: np.ndarray, start: set[bytes] | None) -> tuple[Choice, float, list[np.ndarray], np.ndarray]:
            now = np.append([values.get(bytes(term), 0.0) for term in terms], others)
            information, score, weighted = self._quadratic(innovations, pattern, terms, now)
            choice, evidence = self._choose(terms, information, score, start)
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
            trial = fitted(more, self._present(terms, choice))
            steps = trial[0].posterior[0][len(terms) : len(more)]
            if trial[1] <= evidence or (np.abs(steps) <= _SMALLEST_STEP * self._signal).all():
                break
            terms, (choice, evidence, weighted, now) = more, trial
        scales = self._patterns(terms).gains(now) + np.log(pattern)
        evidence += innovations.score - innovations.present.sum(axis=0) @ scales
        out = (self._given & ~innovations.present).sum(axis=0)
        evidence -= out @ np.log(hyperprior.RARE.good_for_each * self._model.channels.floor)
        is_corrected = before is not None and self._present(terms, choice) == self._present(before.terms, before.choice)
        return self._without_idle_events(_Round(terms, choice, innovations, hyper, pattern, evidence, is_corrected))

    def _without_idle_events(self, found: _Round) -> _Round:
        """An event whose steps have all turned out small is dropped, and may be found again at a better moment."""
        terms, choice, mean = found.terms, found.choice, found.choice.posterior[0][: len(found.terms)]
        large = (terms["shape"] == STEP) & (np.abs(mean) > _SMALLEST_STEP * self._signal[terms["owner"]])
        if (own := (terms["shape"] != STEP) | np.isin(terms["start"], terms["start"][large])).all():
            return found
        kept = np.append(own, np.ones(len(self._sort), dtype=bool))
        fewer = self._choose(
            terms[own], choice.information[np.ix_(kept, kept)], choice.score[kept], self._present(terms, choice)
        )
        return replace(found, terms=terms[own], choice=fewer[0])

    def _settled(self, found: _Round, inflate: bool) -> _Round:
        for _ in range(_ROUNDS - 1 if found.choice.present.any() else 0):
            before, found = found, self._round(found, inflate)
            if found.is_corrected and found.hyper == before.hyper and (found.pattern == before.pattern).all():
                break
        return found

    def __call__(self) -> Bias:
        trials = [first := self._settled(self._round(None, inflate=True), inflate=True)]
        inflated = self._moments[[step.is_inflated for step in first.innovations.steps]]
        jumps = np.setdiff1d(inflated, _events(first.terms)).tolist()
        if self._dynamics.order and 0 < len(jumps) <= _MOST_EVENTS:  # the state has jumped, or else the sensors have
            trials.append(self._settled(self._round(first, False, jumps), inflate=False))
        found = max(trials, key=lambda trial: trial.evidence)
        choice, count, hyper = found.choice, len(found.terms), found.hyper[0]
        covariance, scatter = choice.covariance()[:count, :count], found.pattern * np.sqrt(hyper["noise"])
        used, sure = covariance.diagonal() > 0, (choice.present & (choice.gains < -SURE))[choice.blocks[:count]]
        return Bias(
            self._owners.members,
            self._owners.labels,
            found.terms[used],
            self._span,
            choice.posterior[0][:count][used],
            root(covariance[np.ix_(used, used)]),
            sure[used],
            None if np.allclose(found.pattern, self._model.channels.floor, atol=0) else scatter,
            scatter,
            self._usual,
            np.empty(0),
            self._stuck,
            bool(not self._dynamics.order and hyper["forgetting"] * np.median(self._ticks[1:]) > 0.5 * TICKS),
        )


def _events(terms: np.ndarray) -> np.ndarray:
    return np.unique(terms["start"][terms["shape"] == STEP])
