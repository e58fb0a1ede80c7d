"""python validation/calibration.py [CASES]: whether the 95 % bands hold, and whether any option does harm.

All is simulated. Each case draws a problem, 4 to 200 sensors, a noise, and each option and trouble on or off. Under
mpirun, the ranks share the cases.
"""

import sys
import warnings
from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from calibration_problems import PROBLEMS, Simulated
from recording import covered, headline, percent, record, short

import femda

# isort: split
from mpi4py import MPI

# Each with its chance.
OPTIONS = {"sigma": 0.3, "robust": 0.2, "groups": 0.2, "known bias": 0.2, "given": 0.25, "times": 0.6, "Unknown": 0.25}
TROUBLES = {
    "uneven noise": 0.3,
    "shared noise": 0.3,
    "misplaced": 0.3,
    "beyond the range": 0.25,
    "wrong PDE": 0.3,
    "gaps": 0.3,
    "outliers": 0.25,
    "one offset": 0.2,
}
COUNTS = ("4 to 11 sensors", "12 to 49 sensors", "50 to 200 sensors")
GROUPS = ("all", *PROBLEMS, *COUNTS, *OPTIONS, "causal", "no trouble", *TROUBLES)
BANDS = ("field", "new readings", "parameters", "peaks")
FRAMES, CHECKED, LOOKED_AT = 24, 48, (5, 14, 23)


@dataclass
class Case:
    seed: int
    problem: str
    sensors: int
    noise: float  # as a share of the states' size
    on: set[str]
    coverage: dict[str, float] = field(default_factory=dict)
    ratios: dict[str, float] = field(default_factory=dict)  # of the error, to that of the prior or without an option

    @classmethod
    def drawn(cls, seed: int, most: int = 200) -> "Case":
        rng, name = np.random.default_rng([0, seed]), list(PROBLEMS)[seed % len(PROBLEMS)]
        on = {word for word, chance in (OPTIONS | TROUBLES).items() if rng.random() < chance}
        on -= {"times"} if PROBLEMS[name].time_step is None else set()
        on |= {"causal"} if "times" in on and rng.random() < 0.4 else set()
        return cls(seed, name, round(4 * (most / 4) ** rng.random()), 0.003 * 10 ** rng.random(), on)

    @property
    def labels(self) -> list[str]:
        count = COUNTS[(self.sensors >= 12) + (self.sensors >= 50)]
        return ["all", self.problem, count, *self.on, *(() if self.on & set(TROUBLES) else ["no trouble"])]

    def __str__(self) -> str:
        words = ", ".join(word for word in (*OPTIONS, "causal", *TROUBLES) if word in self.on)
        return f"{self.seed}: {self.problem}, {self.sensors} sensors, noise {percent(self.noise, 1)}; {words}"


@cache
def trained(name: str) -> tuple[Simulated, femda.Model]:
    return (problem := PROBLEMS[name](MPI.COMM_SELF)), femda.train(problem)


class Instruments:
    """Point sensors at random places, with a case's troubles."""

    def __init__(self, case: Case, problem: Simulated, count: int, components: int, rng: np.random.Generator) -> None:
        self._on, self._rng, self._places = case.on, rng, rng.uniform(0.02, 0.98, (count, len(problem.sides)))
        self._directions = rng.integers(components, size=count)
        self.sensors = self._at(problem, self._places)
        slips = 0.005 * rng.standard_normal(self._places.shape) * ("misplaced" in case.on)
        self._true, self.labels = self._at(problem, self._places + slips), (3 * self._places[:, 0]).astype(int)

    def _at(self, problem: Simulated, places: np.ndarray) -> femda.Sensors:
        directions = np.eye(np.prod(problem.space.value_shape, dtype=int))[self._directions]
        return femda.sensors.points(problem.space, np.clip(places, 0, 1) * problem.sides, directions)

    def read(self, states: femda.Snapshots, size: float, noise: float, length: float) -> tuple[np.ndarray, np.ndarray]:
        """Readings, and each sensor's deviation."""
        rng, ideal = self._rng, self._true(states)
        sigma, errors = np.full(ideal.shape[1], noise * size), rng.standard_normal(ideal.shape)
        if "uneven noise" in self._on:  # it follows the signal, and differs among the instruments too
            sigma *= np.hypot(0.3, np.sqrt(np.mean(ideal**2, axis=0)) / size) * np.exp(
                0.3 * rng.standard_normal(len(sigma))
            )
        if "shared noise" in self._on:
            distances = np.linalg.norm(self._places - self._places[:, None], axis=2)
            alike = np.exp(-distances / length) * (self._directions == self._directions[:, None])
            errors = errors @ np.linalg.cholesky(0.7 * alike + 0.3 * np.eye(len(sigma))).T
        if "groups" in self._on:
            gains, offsets = rng.standard_normal((2, 3))[:, self.labels]
            ideal = ideal * (1 + 0.02 * gains) + 0.005 * size * offsets
        return ideal + sigma * errors, sigma


def spoilt(readings: np.ndarray, on: set[str], size: float, rng: np.random.Generator) -> np.ndarray:
    if "one offset" in on:
        readings[:, rng.integers(readings.shape[1])] += size * rng.uniform(0.05, 0.2) * rng.choice([-1, 1])
    if "outliers" in on:
        readings += (rng.random(readings.shape) < 0.01) * size * rng.uniform(1, 3, readings.shape)
    if "gaps" in on:
        readings[rng.random(readings.shape) < 0.15] = np.nan
    return 1.1 * readings + 0.02 * size if "known bias" in on else readings


class Trial:
    """A case's true states, its readings, and new readings from other sensors."""

    def __init__(self, case: Case, frames: int) -> None:
        (problem, model), rng, on = trained(case.problem), np.random.default_rng([1, case.seed]), case.on
        self.states, self.values = problem.truths(frames, rng, "beyond the range" in on, "wrong PDE" in on)
        self.fitted = Instruments(case, problem, case.sensors, problem.measured or problem.components, rng)
        new = Instruments(case, problem, CHECKED, problem.components, rng)
        self.checked, self.truth, length = new.sensors, new.sensors(self.states), 0.2 * 0.1 ** rng.random()
        size = np.sqrt(np.mean(self.truth**2))
        (readings, sigma), (self.fresh, _) = (
            own.read(self.states, size, case.noise, length) for own in (self.fitted, new)
        )
        self.readings = spoilt(readings, on, size, rng)
        known = femda.noise.Gain(0.1, 0.02 * size) if "known bias" in on else None
        self._sigma = sigma * (1.1 if known else 1)
        self._model = femda.Model(model.background, model.product, noise=known, fields=model.fields)
        self.given = {problem.given: self.values[problem.given]} if "given" in on else {}

    def estimator(self, on: set[str]) -> femda.PBDW:
        options = {"robust": "robust" in on, "groups": self.fitted.labels if "groups" in on else None}
        options |= {"sigma": self._sigma} if "sigma" in on else {}
        options |= {"noise": femda.noise.Unknown()} if "Unknown" in on else {}
        return self._model.estimator(self.fitted.sensors, **options)


def run(case: Case) -> Case:
    (problem, model), trial, on = trained(case.problem), Trial(case, FRAMES), case.on
    states, values, given, truth, fresh = trial.states, trial.values, trial.given, trial.truth, trial.fresh

    def estimated(on: set[str]) -> femda.Estimate:
        series = {"times": problem.time_step * np.arange(FRAMES), "causal": "causal" in on} if "times" in on else {}
        return trial.estimator(on)(trial.readings, given=given, **series)

    def error(estimate: femda.Estimate) -> float:
        return float(np.sqrt(np.mean((estimate.predict(trial.checked) - truth) ** 2)))

    estimate = estimated(on)
    misses, bands = estimate.predict(trial.checked), 1.96 * estimate.predict_std(trial.checked)
    found = [(name, estimate.parameters(k)[name], k) for k in LOOKED_AT for name in values if name not in given]
    peaks = [(estimate.peak(problem.peak, k).band, problem.peak_of(states[k])) for k in LOOKED_AT]
    inside = (
        np.abs(misses - truth) <= bands,
        np.abs(misses - fresh) <= 1.96 * estimate.predict_std(trial.checked, noise=True),
        [abs(value - np.broadcast_to(values[name], FRAMES)[k]) <= 1.96 * std for name, (value, std), k in found],
        [low <= peak <= high for (low, high), peak in peaks],
    )
    case.coverage = {name: float(np.mean(own)) for name, own in zip(BANDS, inside, strict=True)}
    prior = model.estimator(trial.fitted.sensors)(np.full(case.sensors, np.nan))
    case.ratios = {"prior": error(estimate) / error(prior)}
    case.ratios |= {
        word: error(estimate) / error(estimated(on - {word})) for word in ("times", "Unknown") if word in on
    }
    return case


def groups(cases: list[Case]) -> Iterator[tuple[str, int, dict[str, float]]]:
    """Each group's count of cases, and their mean coverages and ratios."""
    for label in GROUPS:
        if own := [case.coverage | case.ratios for case in cases if label in case.labels]:
            names = [name for name in (*BANDS, "prior", "times", "Unknown") if any(name in one for one in own)]
            yield label, len(own), {name: float(np.mean([one[name] for one in own if name in one])) for name in names}


def show(cases: list[Case]) -> None:
    def cells(figures: dict[str, float]) -> list[str]:
        return [f"{figures[name]:.2f}" if name in figures else "" for name in ("prior", "times", "Unknown")]

    found = list(groups(cases))
    record(
        "calibration",
        ([label, count, *(covered(means[name], 1) for name in BANDS), *cells(means)] for label, count, means in found),
    )
    worst = sorted(cases, key=lambda case: case.coverage["field"])[:6]
    harmed = sorted((case for case in cases if case not in worst), key=lambda case: -max(case.ratios.values()))[:4]
    record(
        "calibration_worst", ([case, covered(case.coverage["field"]), *cells(case.ratios)] for case in worst + harmed)
    )
    means, label = found[0][2], f"{len(cases)} cases with mixed troubles, on which femda was tuned"
    result = f"{short(100 * means['prior'])} % of the prior's error"
    headline("calibration", label, "simulated", result, "", covered(means["field"]))


def shared_out(work: Callable[[Case], object], count: int) -> list | None:
    """The results of the first so many cases, on rank 0. The ranks take six at a time: one of each problem."""
    world = MPI.COMM_WORLD
    own = (seed for seed in range(count) if seed // len(PROBLEMS) % world.size == world.rank)
    done = world.gather({seed: work(Case.drawn(seed)) for seed in own})
    return done and [result for _, result in sorted(ChainMap(*done).items())]


if __name__ == "__main__":
    warnings.simplefilter("ignore", femda.FemdaWarning)
    if cases := shared_out(run, int(sys.argv[1]) if sys.argv[1:] else 360):
        show(cases)
