"""Learns the sensors' bias from a series: the terms that bring its readings nearest to what the model can make.

The filter says how likely a corrected series is. Steady frames get a law under which nothing changes, so its rate of
forgetting tells how many independent states the series holds. That likelihood is quadratic in the terms. What the PDE
lacks competes with them, as further terms that are smooth in space.
"""

from dataclasses import dataclass, replace

import numpy as np

from .innovations import Innovations
from .kalman import Filters, Seen
from .learnt import BEND, DRIFT, GAIN, OFFSET, STEP, TERM, WAVE, Learnt, shapes_at
from .roots import root
from .selection import SURE, Choice
from .stuck import stuck_sensors
from .transitions import TICKS
from .tuning import Tuner

_GAIN, _OFFSET = 0.1, 0.05  # usual sizes; the offset's is relative to the signal
_SCALES = (1.0, 0.3, 3.0, 0.1, 10.0)
_MISFITS = (0.0, 1e-6, 1e-5, 1e-4, 4e-4, 3e-3, 2e-2, 0.1)  # variances of what the PDE lacks, over the signal's square
_ROUNDS, _MOST_EVENTS, _TUNED = 5, 12, 128
_SMALLEST_STEP = 0.02  # of the signal
_LONE, _SHARED, _DRIFTING, _STEPPING = range(4)  # families of blocks


@dataclass(frozen=True)
class Ground:
    """What is known before any reading. Arrays have a row for each sensor."""

    tuner: Tuner
    design: np.ndarray  # the readings of the filter's state
    expected: np.ndarray
    pattern: np.ndarray  # the noise's deviation where its variance is 1
    floor: np.ndarray  # the signal's size
    misfit: np.ndarray  # the readings of smooth fields that are as large as the signal
    truncation: float
    snapshots: int
    members: np.ndarray
    labels: list[str]
    shared: int  # how many of the owners, the last ones, are whole kinds
    sizes: tuple[float | None, float | None, float | None]  # of gains, offsets and drifts, as the user gave them
    is_steady: bool


@dataclass(frozen=True)
class _Round:
    terms: np.ndarray
    choice: Choice
    innovations: Innovations
    setting: np.ndarray
    evidence: float


class Discovery:
    def __init__(self, ground: Ground, readings: np.ndarray, moments: np.ndarray, ticks: np.ndarray) -> None:
        """`ticks` are those since the frame before."""
        self._ground, self._moments, self._ticks, self._span = (
            ground,
            moments,
            ticks.tolist(),
            (moments[0], moments[-1]),
        )
        self._stuck = stuck_sensors(
            readings, moments, np.linalg.norm(ground.design[:, : ground.tuner.dynamics.n], axis=1) > 1e-6 * ground.floor
        )
        self._present = ~np.isnan(readings)
        for stuck in self._stuck:
            self._present[(stuck.after < moments) & (moments < stuck.before), stuck.sensor] = False
        self._readings, self._pattern = np.where(self._present, readings, 0), ground.pattern
        self._usual = self._readings.sum(axis=0) / np.maximum(self._present.sum(axis=0), 1)

        # What the PDE lacks may be constant, follow the state, or change slowly. And the snapshots' mean is a sample's.
        sizes = np.maximum(
            np.sqrt((self._readings**2).sum(axis=0) / np.maximum(self._present.sum(axis=0), 1)), ground.floor
        )
        modes = ground.design[:, : ground.tuner.dynamics.n] * ground.is_steady / np.sqrt(ground.snapshots)
        self._others = np.hstack([ground.misfit, ground.misfit / sizes[:, None], ground.misfit, modes])
        sort = np.minimum(np.arange(self._others.shape[1]) // ground.misfit.shape[1], 3)
        self._courses, self._follows = np.where(sort == 2, np.linspace(-0.5, 0.5, len(moments))[:, None], 1), sort == 1
        self._is_misfit = sort < 3
        self._signal = ground.floor @ ground.members / ground.members.sum(axis=0)

    def _patterns(self, terms: np.ndarray) -> "_Patterns":
        weights = np.hstack([self._ground.members[:, terms["owner"]], self._others])
        shapes = np.hstack([shapes_at(terms, self._moments, self._span), self._courses])
        return _Patterns(weights, shapes, np.append(terms["shape"] == GAIN, self._follows), self._readings)

    def _sizes(self, terms: np.ndarray, scale: float, misfit: float) -> np.ndarray:
        gain, offset, drift = self._ground.sizes
        offsets = scale * _OFFSET * self._signal[terms["owner"]] if offset is None else offset * min(scale, 1)
        gains = min(scale, 3) * _GAIN if gain is None else gain * min(scale, 1)
        drifts = offsets if drift is None else drift * min(scale, 1)
        own = np.select([terms["shape"] == GAIN, np.isin(terms["shape"], (OFFSET, STEP))], [gains, offsets], drifts)
        return np.append(own, np.where(self._is_misfit, np.sqrt(misfit + self._ground.truncation), 1))

    def _choose(
        self, terms: np.ndarray, information: np.ndarray, score: np.ndarray, start: set[bytes] | None
    ) -> tuple[Choice, float]:
        """From the blocks that `start` names, or else from none and from all lone ones. With the sizes' log prior."""
        keys, blocks = np.unique(_keys(terms), return_inverse=True)
        lone = len(self._ground.labels) - self._ground.shared
        kinds = [keys["shape"] == STEP, keys["shape"] == DRIFT, keys["owner"] >= lone]
        families = np.select(kinds, [_STEPPING, _DRIFTING, _SHARED], _LONE)
        odds = np.array([1 / (2 * lone + 2), 0.2, 1 / (20 * lone + 20), 0.3])
        blocks = np.pad(blocks.ravel(), (0, self._others.shape[1]), constant_values=-1)

        def tried(present: np.ndarray, scale: float, misfit: float) -> Choice:
            return Choice(information, score, self._sizes(terms, scale, misfit), blocks, families, odds, present)

        def prior(scale: float, misfit: float) -> float:
            return -1.0 * bool(misfit) - abs(np.log(scale)) / 2

        given = np.array([key.tobytes() in (start or ()) for key in keys])
        starts = [(given, 0.0), (given & (families != _LONE), _MISFITS[-2])] + (
            [] if start else [(families == _LONE, 0.0)]
        )
        found = []
        for present, misfit in starts:
            sizes = _SCALES[0], misfit
            for _ in range(4):
                present, before = tried(present, *sizes).improved().present, sizes
                for options in ([(s, sizes[1]) for s in _SCALES], None):
                    options = options or [(sizes[0], c) for c in _MISFITS]
                    sizes = max(options, key=lambda pair, now=present: tried(now, *pair).evidence + prior(*pair))  # type: ignore[misc]
                if sizes == before:
                    break
            found.append((choice := tried(present, *sizes), choice.evidence + prior(*sizes)))
        # A sensor is blamed only if that is clearly likelier than an error of the PDE.
        return max(found, key=lambda pair: pair[1] - SURE * pair[0].present[families == _LONE].any())

    def _quadratic(
        self, innovations: Innovations, terms: np.ndarray, now: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The information and the score, about no bias at all. The filter has run with the terms at `now`."""
        patterns, counts = self._patterns(terms), self._present.sum(axis=0)
        gains = patterns.weights * patterns.is_gain

        # A gain multiplies the reading without its noise. Else the best fit would be a gain that leaves nothing.
        n = self._ground.tuner.dynamics.n
        variation = np.array([step.belief.mean[0, :n, 0] for step in innovations.steps]) @ self._ground.design[:, :n].T
        kept = np.maximum(1 - gains @ now, 0.05)
        clean = (self._ground.expected + variation) / kept
        # How far the states stray from the snapshots' mean is unknown, so that alone tells nothing of the gains.
        shares = (innovations.leverages / kept) @ gains / (innovations.leverages.sum() or 1)
        patterns = replace(patterns, readings=clean)
        information, score, weighted = innovations.regress(
            lambda k: (patterns.of(k) - np.outer(variation[k], shares)) / self._pattern[:, None]
        )
        score += information @ now

        # Nor may a gain rest on one sensor's varying somewhat more or less than the snapshots do.
        strain = max(1.0, innovations.squares / max(counts.sum(), 1))
        relative = strain * innovations.leverages[:, None] * (gains / kept[:, None] - shares)
        doubt = relative.T @ relative / 4
        scale = np.sqrt((information + doubt).diagonal() + 1e-300)
        both = (information + doubt) / scale / scale[:, None] + 1e-12 * np.eye(len(scale))
        lost = (np.linalg.solve(both, doubt / scale[:, None]) / scale[:, None]).T
        information = information - lost @ information
        return (information + information.T) / 2, score - lost @ score, weighted

    def _next_event(
        self, innovations: Innovations, terms: np.ndarray, choice: Choice, weighted: list[np.ndarray], now: np.ndarray
    ) -> float | None:
        """The moment at which one more step would explain most."""
        ground, (mean, spread, _) = self._ground, choice.posterior
        information, products = innovations.scan(ground.members / self._pattern[:, None], weighted)
        sizes = 3 * (_OFFSET * self._signal if ground.sizes[1] is None else ground.sizes[1])

        def gains(mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
            left = np.maximum(information - ((products[..., :-1] @ spread) ** 2).sum(axis=2), 0) * sizes**2
            pulls = (products[..., -1] - products[..., :-1] @ (mean - now)) * sizes
            found = (pulls**2 / (1 + left) - np.log1p(left)) / 2
            small = np.abs(pulls) / (1 + left) * sizes < _SMALLEST_STEP * self._signal
            found[small | np.isin(self._moments, terms["start"][terms["shape"] == STEP])[:, None]] = -np.inf
            found[:2] = found[-2:] = -np.inf  # a lone reading is wild, not a step
            return found

        found = gains(mean, spread)
        frame, owner = np.unravel_index(found.argmax(), found.shape)
        if found[frame, owner] < np.log(len(found)):
            return None
        drift = choice.blocks[np.flatnonzero((terms["shape"] == DRIFT) & (terms["owner"] == owner))]
        if choice.present[drift].any():  # it has stood in for the step, and would mislead
            frame = gains(*choice.toggled(drift[0]).posterior[:2])[:, owner].argmax()
        return float(self._moments[frame])

    def _round(self, before: _Round | None, shocks: bool) -> _Round:
        ground, owners = self._ground, np.arange(len(self._ground.labels))
        terms = np.array([(shape, owner, 0) for owner in owners for shape in (GAIN, OFFSET, DRIFT, BEND, WAVE)], TERM)
        corrected, values = self._readings, {}
        if before:
            corrected = corrected - self._patterns(before.terms).total(before.choice.posterior[0])
            values = dict(zip(map(bytes, before.terms), before.choice.posterior[0], strict=False))
            terms = np.append(terms, before.terms[before.terms["shape"] == STEP])
        rows, scaled = ground.design / self._pattern[:, None], (corrected - ground.expected) / self._pattern
        frames = [
            Seen(ticks, np.ones(1), rows[given], own[given])
            for ticks, own, given in zip(self._ticks, scaled, self._present, strict=True)
        ]
        setting = ground.tuner(frames[:_TUNED] if ground.is_steady else frames)
        innovations = Innovations.of(
            Filters(ground.tuner.dynamics, ground.tuner.persistent, setting), frames, self._present, shocks
        )
        others = before.choice.posterior[0][len(before.terms) :] if before else np.zeros(self._others.shape[1])

        def fitted(terms: np.ndarray, start: set[bytes] | None) -> tuple[Choice, float, list[np.ndarray], np.ndarray]:
            now = np.append([values.get(bytes(term), 0.0) for term in terms], others)
            information, score, weighted = self._quadratic(innovations, terms, now)
            choice, evidence = self._choose(terms, information, score, start)
            events = len(np.unique(terms["start"][terms["shape"] == STEP]))
            return (
                choice,
                evidence - score @ now + now @ information @ now / 2 - events * (np.log(len(frames)) + SURE),
                weighted,
                now,
            )

        choice, evidence, weighted, now = fitted(terms, None)
        for _ in range(
            _MOST_EVENTS - len(np.unique(terms["start"][terms["shape"] == STEP])) if ground.sizes[1] != 0 else 0
        ):
            if (moment := self._next_event(innovations, terms, choice, weighted, now)) is None:
                break
            more = np.append(terms, np.array([(STEP, owner, moment) for owner in owners], TERM))
            trial = fitted(more, _present(terms, choice) | {b"any"})
            steps = trial[0].posterior[0][len(terms) : len(more)]
            if trial[1] <= evidence or (np.abs(steps) <= _SMALLEST_STEP * self._signal).all():
                break
            terms, (choice, evidence, weighted, now) = more, trial
        patterns = self._patterns(terms)
        gains = patterns.weights * patterns.is_gain @ now
        scale = self._present.sum(axis=0) @ (np.log(np.maximum(1 - gains, 0.05)) - np.log(self._pattern))
        return _Round(terms, choice, innovations, setting, innovations.score + scale + evidence)

    def _without_idle_events(self, found: _Round) -> _Round:
        """An event whose steps have all turned out small is dropped, and may be found again at a better moment."""
        terms, mean = found.terms, found.choice.posterior[0]
        large = (terms["shape"] == STEP) & (np.abs(mean[: len(terms)]) > _SMALLEST_STEP * self._signal[terms["owner"]])
        kept = np.pad(
            (terms["shape"] != STEP) | np.isin(terms["start"], terms["start"][large]),
            (0, len(mean) - len(terms)),
            constant_values=True,
        )
        if kept.all():
            return found
        information, score = found.choice.information[np.ix_(kept, kept)], found.choice.score[kept]
        fewer = terms[kept[: len(terms)]]
        return replace(
            found,
            terms=fewer,
            choice=self._choose(fewer, information, score, _present(terms, found.choice) | {b"any"})[0],
        )

    def _settle(self, shocks: bool) -> tuple[_Round, np.ndarray, np.ndarray]:
        """With the sensors' noise and the readings that it ends on."""
        self._pattern, given = self._ground.pattern, self._present
        found: _Round | None = None
        for _ in range(_ROUNDS):
            before, found = found, self._without_idle_events(self._round(found, shocks))
            same = _present(found.terms, found.choice) == (_present(before.terms, before.choice) if before else set())
            if same and (before is None or found.setting == before.setting):
                wild, tuner = found.innovations.wild(), self._ground.tuner
                factors = found.innovations.noise_factors(
                    found.setting["noise"][0], not tuner.is_stated or found.setting["noise"][0] > 1
                )
                if not wild.any() and (factors == 1).all():
                    break
                self._present = self._present & ~wild
                self._pattern = (
                    self._pattern if wild.any() and wild.sum() < 0.02 * len(wild) else self._pattern * np.sqrt(factors)
                )
        assert found is not None
        result, self._present = (found, self._pattern, self._present), given
        return result

    def __call__(self) -> Learnt:
        ground, trials = self._ground, [self._settle(shocks=True)]
        if not ground.is_steady and any(step.is_shocked for step in trials[0][0].innovations.steps):
            trials.append(self._settle(shocks=False))  # the state has jumped, or else the sensors have
        found, pattern, _ = max(trials, key=lambda trial: trial[0].evidence)
        choice, count, setting = found.choice, len(found.terms), found.setting[0]
        covariance = choice.covariance()[:count, :count]
        used = covariance.diagonal() > 0
        sure = (choice.present & (choice.gains < -SURE))[choice.blocks[:count]]
        scatter = pattern * np.sqrt(setting["noise"])
        return Learnt(
            ground.members,
            ground.labels,
            found.terms[used],
            self._span,
            choice.posterior[0][:count][used],
            root(covariance[np.ix_(used, used)]),
            sure[used],
            None if (pattern == ground.pattern).all() else scatter,
            scatter,
            self._usual,
            np.empty(0),
            self._stuck,
            bool(ground.is_steady and setting["forgetting"] * np.median(self._ticks[1:]) > 0.5 * TICKS),
        )


@dataclass(frozen=True)
class _Patterns:
    """What each term adds to each frame's readings, for a value of 1."""

    weights: np.ndarray  # (m, terms)
    shapes: np.ndarray  # (frames, terms)
    is_gain: np.ndarray
    readings: np.ndarray

    def of(self, frame: int) -> np.ndarray:
        return self.weights * self.shapes[frame] * np.where(self.is_gain, self.readings[frame, :, None], 1)

    def total(self, values: np.ndarray) -> np.ndarray:
        return (
            self.readings * (self.weights @ (values * self.is_gain))
            + self.shapes * (values * ~self.is_gain) @ self.weights.T
        )


def _keys(terms: np.ndarray) -> np.ndarray:
    """Of their blocks: a gain goes with its offset, and the three shapes of a drift go together."""
    keys = terms.copy()
    keys["shape"] = np.array([OFFSET, OFFSET, DRIFT, DRIFT, DRIFT, STEP])[terms["shape"]]
    return keys


def _present(terms: np.ndarray, choice: Choice) -> set[bytes]:
    return {key.tobytes() for key in _keys(terms)[choice.present[choice.blocks[: len(terms)]]]}
