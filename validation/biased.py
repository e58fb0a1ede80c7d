"""python validation/biased.py DATA: a bias that nobody declared, on `fin`, on `doppler`, and in a measured borehole."""

import re
import sys
import warnings
from pathlib import Path

import numpy as np
from femda.problems.doppler import Doppler
from femda.problems.fin import Fin
from femda.problems.ice import DAY, Ice
from femda.problems.ultrasound import RADIUS
from recording import covered, percent, record, short

import femda

# isort: split
from mpi4py import MPI

WORLD = MPI.COMM_WORLD
OFFSETS = np.array(
    [0.57, 0.31, 0.36, 0.38, 0.25, 0.41, 0.29, 0.70]
)  # of South Glacier's sensors, inferred from the steps


def learnt(model: femda.Model, readings: np.ndarray, **options) -> tuple[femda.Estimate, set[int]]:
    """With the sensors that the warning names."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = model.estimator(noise=femda.noise.Unknown(**options))(readings)
    words = " ".join(str(warning.message) for warning in caught if "bias was found" in str(warning.message))
    named = {model.sensors.names.index(name) for name in re.findall(r"sensor '(\w+)'", words)}
    return estimate, named | ({-1} if "all " in words else set())


class FinSeries:
    """Simulated series of 400 unseen states, drawn at random from a pool. Errors are relative, at 300 places."""

    def __init__(self, pool: int = 1024) -> None:
        problem = Fin(WORLD)
        self.model, truths = femda.train(problem), femda.sample(problem, pool, seed=1)
        places = self.model.boundaries["surface"]
        self.probes = femda.sensors.points(problem.space, places[:: len(places) // 300])
        self._ideal, self._true = self.model.sensors(truths), self.probes(truths)

    def draw(self, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ideal readings, their noise, and the truth."""
        rng = np.random.default_rng(seed)
        chosen = rng.choice(len(self._ideal), 400, replace=False)
        return self._ideal[chosen], rng.normal(0, self.model.sigma, (400, 16)), self._true[chosen]

    def error(self, estimate: femda.Estimate, true: np.ndarray) -> float:
        return float(
            np.mean(np.linalg.norm(estimate.predict(self.probes) - true, axis=1) / np.linalg.norm(true, axis=1))
        )

    def trial(self, seed: int, alpha=0.0, offset=0.0, banded: bool = False) -> dict:
        """The errors with the bias learnt and with it ignored, over that without any."""
        (ideal, noise, true), plain = self.draw(seed), self.model.estimator()
        readings = (1 + alpha) * ideal + offset + noise
        (estimate, named), clean = learnt(self.model, readings), self.error(plain(ideal + noise), true)
        found = {"learnt": self.error(estimate, true) / clean, "named": named, "estimate": estimate}
        if np.any(alpha) or np.any(offset):
            found["ignored"] = self.error(plain(readings), true) / clean
        if banded:
            found["coverage"] = np.mean(
                np.abs(estimate.predict(self.probes) - true) <= 1.96 * estimate.predict_std(self.probes)
            )
        return found

    def few(self, seed: int) -> tuple[dict, set[int]]:
        """One to three sensors, each off by 5 to 20 % or by 0.5 to 2 K."""
        rng, alpha, offset = np.random.default_rng([seed, 1]), np.zeros(16), np.zeros(16)
        for sensor in (off := rng.choice(16, 1 + seed % 3, replace=False)):
            which, size = (alpha, 0.1) if rng.random() < 0.5 else (offset, 1.0)
            which[sensor] = size * rng.uniform(0.5, 2) * rng.choice([-1, 1])
        return self.trial(seed, alpha, offset), set(off.tolist())

    def all_off(self, seed: int) -> dict:
        rng = np.random.default_rng([seed, 2])
        return self.trial(seed, rng.normal(0, 0.05, 16), rng.normal(0, 0.5, 16), banded=True)

    def drifting(self, seed: int) -> dict:
        return self.trial(seed, offset=np.outer(np.linspace(0, 2, 400), np.arange(16) == seed % 16))


def south_glacier(folder: Path, model: femda.Model | None = None) -> dict:
    model = model or femda.train(Ice(WORLD, depth=85.0, time_step=DAY, steps=1000))
    table = femda.read_readings(folder / "south_glacier.csv", model, sensors=folder / "south_glacier_sensors.csv")
    x, days = table.sensors.positions[:, 0], np.array([time[:10] for time in table.times])
    fitted, stretch = np.isin(x, [16.5, 26.5, 46.5, 56.5, 81.5]), (days >= "2012-07-20") & (days <= "2013-04-18")
    estimate = model.estimator(table.sensors[fitted], noise=femda.noise.Unknown())(
        table.values[:, fitted], table.seconds
    )
    offsets = np.array([estimate.bias(k)["offset"][0] for k in range(len(days))])
    truth = (table.values - OFFSETS)[np.ix_(stretch, ~fitted)]
    misses = estimate.predict(table.sensors[~fitted])[stretch] - truth
    lines = np.array([np.interp(x[~fitted], x[fitted], row) for row in table.values[np.ix_(stretch, fitted)]])
    return {
        "steps": days[1:][np.abs(np.diff(offsets, axis=0)).max(axis=1) > 0.1].tolist(),
        "offsets": offsets[stretch].mean(axis=0),
        "their misses": offsets[stretch].mean(axis=0) - OFFSETS[fitted],
        "error": np.sqrt(np.mean(misses**2)),
        "coverage": np.mean(np.abs(misses) < 1.96 * estimate.predict_std(table.sensors[~fitted], noise=True)[stretch]),
        "interpolation": np.sqrt(np.mean((lines - truth) ** 2)),
    }


def doppler() -> dict[str, tuple[float, ...]]:
    """The mean relative errors with the bias learnt and ignored, and the coverage: of all frames, and of some alone."""
    problem = Doppler(WORLD)
    model, (values, readings) = femda.train(problem), zip(*problem.trials(), strict=True)
    probes = femda.sensors.points(model.space, np.linspace(-0.99, 0.99, 100) * RADIUS)
    true, peaks = np.array([probes(problem.solve(**own)) for own in values]), np.array([own["peak"] for own in values])
    order, found = np.argsort(peaks), {}
    for label, chosen in {
        "all 40": np.arange(40),
        "the slowest 13": np.sort(order[:13]),
        "the fastest 13": np.sort(order[-13:]),
    }.items():
        both = learnt(model, np.array(readings)[chosen])[0], model.estimator(method="pbdw")(np.array(readings)[chosen])
        misses = [estimate.predict(probes) - true[chosen] for estimate in both]
        errors = (np.mean(np.linalg.norm(miss, axis=1) / np.linalg.norm(true[chosen], axis=1)) for miss in misses)
        found[label] = *errors, np.mean(np.abs(misses[0]) <= 1.96 * both[0].predict_std(probes))
    return found


def fin_row(label: str, trials: list[dict], off: list[set[int]] | None = None) -> list[object]:
    """`off` has the sensors that each trial should name."""
    means = {
        name: np.mean([own[name] for own in trials]) for name in ("learnt", "ignored", "coverage") if name in trials[0]
    }
    rightly = sum(trial["named"] == own for trial, own in zip(trials, off, strict=True)) if off else ""
    coverage = covered(means["coverage"]) if "coverage" in means else ""
    return [label, len(trials), f"{means['learnt']:.2f}", f"{means.get('ignored', 1):.1f}", rightly, coverage]


if __name__ == "__main__":
    warnings.simplefilter("ignore", femda.FemdaWarning)
    fin = FinSeries()
    rows = [
        fin_row("one to three, by 5 to 20 % or 0.5 to 2 K", *zip(*map(fin.few, range(30)), strict=True)),
        fin_row("none", list(map(fin.trial, range(100, 200))), [set()] * 100),
        fin_row("all sixteen, by about 5 % and 0.5 K", list(map(fin.all_off, range(10)))),
        fin_row("one, which drifts by 2 K", list(map(fin.drifting, range(16))), [{k} for k in range(16)]),
    ]
    record("biased_fin", rows)
    record("biased_doppler", ([label, *map(percent, own[:2]), covered(own[2])] for label, own in doppler().items()))
    if sys.argv[1:]:
        found = south_glacier(Path(sys.argv[1]) / "glacier_ice")
        errors = np.abs(found["their misses"]).max(), found["error"], found["interpolation"]
        record("south_glacier", [[", ".join(found["steps"]), *map(short, errors), covered(found["coverage"])]])
