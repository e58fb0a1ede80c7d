"""python validation/harmonic.py: the simulated room of docs/validation.md, beside a thin-plate spline.

Each case is one source at an unseen place, with a phase and a strength of its own, swept over the band. The truth comes
from a finer mesh than the model's.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from femda.problems.room import SIZE, Room
from mpi4py import MPI
from recording import covered, percent, record
from scipy.interpolate import RBFInterpolator

import femda

BAND = 1.96
NOISE = 0.02  # of the readings' root mean square over the band


@dataclass
class Sweep:
    frequencies: np.ndarray
    readings: np.ndarray
    truth: np.ndarray  # at the other places
    at_resonance: np.ndarray


def resonances(speed: float) -> np.ndarray:
    """Of the room with hard walls."""
    return speed / 2 * np.linalg.norm(np.indices((5, 4, 3)).reshape(3, -1).T / SIZE, axis=1)


def sweeps(problem, microphones, places, speed: float, sources: int, lines: int, seed: int = 1) -> list[Sweep]:
    rng, found, (low, high) = np.random.default_rng(seed), [], problem.parameters["frequency"]
    read, others = (femda.sensors.points(problem.space, own) for own in (microphones, places))
    for _ in range(sources):
        place, admittance = rng.uniform(0.4, SIZE - 0.4), np.exp(rng.uniform(np.log(0.005), np.log(0.03)))
        strength = np.exp(rng.normal() + 2j * np.pi * rng.random())
        frequencies = low + (high - low) * (np.arange(lines) + rng.random()) / lines
        states = [problem.solve(f, *place, admittance) for f in frequencies]
        is_near = np.abs(resonances(speed)[:, None] / frequencies - 1).min(axis=0) < 0.015
        found.append(Sweep(frequencies, *(strength * np.array(list(map(s, states))) for s in (read, others)), is_near))
    return found


def complex_noise(rng, shape) -> np.ndarray:
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5


def noisy(sweep: Sweep, rng, size: float = NOISE) -> np.ndarray:
    return sweep.readings + size * np.sqrt(np.mean(np.abs(sweep.readings) ** 2)) * complex_noise(
        rng, sweep.readings.shape
    )


def spoilt(sweep: Sweep, rng) -> np.ndarray:
    """Noise that differs among the microphones, falls with the frequency, and is half shared; gaps; and outliers."""
    shape, size = sweep.readings.shape, np.sqrt(np.mean(np.abs(sweep.readings) ** 2))
    noise = (complex_noise(rng, shape) + complex_noise(rng, (shape[0], 1))) / 2**0.5
    noise *= NOISE * size * np.exp(0.3 * rng.standard_normal(shape[1])) * (50 / sweep.frequencies[:, None]) ** 2
    readings = sweep.readings + noise + 3 * size * complex_noise(rng, shape) * (rng.random(shape) < 0.01)
    return np.where(rng.random(shape) < 0.05, np.nan, readings)


def with_gains(sweep: Sweep, rng) -> np.ndarray:
    """Two microphones are off by 20 % and 30°."""
    gains = np.ones(sweep.readings.shape[1], complex)
    gains[rng.choice(len(gains), 2, replace=False)] = np.exp(rng.choice([-1, 1], (2, 2)) @ [0.2, 0.52j])
    return noisy(sweep, rng) * gains


def spline(microphones: np.ndarray, readings: np.ndarray, places: np.ndarray) -> np.ndarray:
    known = ~np.isnan(readings)
    return np.array(
        [RBFInterpolator(microphones[own], row[own])(places) for row, own in zip(readings, known, strict=True)]
    )


def scores(model, places, cases: list[Sweep], spoil, seed: int = 2, **options) -> dict[str, float]:
    """Errors are over all lines of a case together, and then means over the cases."""
    rng, others, rows = np.random.default_rng(seed), femda.sensors.points(model.space, places), []
    estimator = model.estimator(**options)
    for sweep in cases:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", femda.FemdaWarning)
            estimate = estimator(readings := spoil(sweep, rng), given={"frequency": sweep.frequencies})
        misses = np.abs(estimate.predict(others) - sweep.truth)
        inside, size = misses <= BAND * estimate.predict_std(others), np.linalg.norm(sweep.truth)
        plain = np.linalg.norm(spline(model.sensors.positions, readings, places) - sweep.truth)
        rows.append(
            [
                np.linalg.norm(misses) / size,
                plain / size,
                inside[sweep.at_resonance].mean(),
                inside[~sweep.at_resonance].mean(),
            ]
        )
    return dict(zip(("error", "spline", "at resonances", "between"), np.mean(rows, axis=0), strict=True))


def rows() -> Iterator[list[str]]:
    model = femda.train(Room(MPI.COMM_WORLD))
    places = np.random.default_rng(0).uniform(0, SIZE, (200, 3))
    for speed, factor in {"as trained": 1.0, "2 % higher": 1.02, "2 % lower": 0.98}.items():
        truth = Room(MPI.COMM_WORLD, resolution=1.2, speed=343.0 * factor)
        cases = sweeps(truth, model.sensors.positions, places, 343.0 * factor, sources=8, lines=70, seed=11)
        trials = {"white noise": (noisy, {}), "spoilt": (spoilt, {})}
        if factor == 1:
            trials |= {
                "two gains off by 20 % and 30°": (with_gains, {}),
                "the same, with `Unknown`": (with_gains, {"noise": femda.noise.Unknown()}),
            }
        for label, (spoil, options) in trials.items():
            error, plain, *shares = scores(model, places, cases, spoil, **options).values()
            yield [speed * (spoil is noisy), label, percent(error), percent(plain), *map(covered, shares)]


if __name__ == "__main__":
    record("room", rows())
