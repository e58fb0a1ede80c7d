"""python validation/spoilt.py: a simulated log with all that a real one has, under `times` and `Unknown()`."""

import re
import warnings

import numpy as np
from calibration import trained
from recording import covered, record

import femda

FRAMES, OFF, NOISY = 200, 3, 8


def spoilt_series(count: int, seed: int, name: str = "slab") -> dict:
    """A tenth of the readings is missing, and a hundredth is a spike. One sensor is off by a tenth of the signal, and
    one has twenty times the others' noise. Errors are over that of the same log without any of this."""
    (problem, model), rng = trained(name), np.random.default_rng([2, seed])
    values = {name: rng.uniform(*ends) for name, ends in problem.parameters.items()}
    states, dim = femda.Snapshots(problem.solve(steps=FRAMES, **values)), len(problem.sides)
    sensors, others = (femda.sensors.points(model.space, rng.uniform(0.05, 0.95, (m, dim))) for m in (count, 50))
    ideal, truth, times = sensors(states), others(states), problem.time_step * np.arange(FRAMES)
    size = np.sqrt(np.mean(truth**2))
    clean = rng.normal(ideal, 0.005 * size)
    readings = clean + (rng.random(clean.shape) < 0.01) * size * rng.choice([-1, 1], clean.shape)
    readings[:, OFF] += 0.1 * size
    readings[:, NOISY] += rng.normal(0, 0.1 * size, FRAMES)
    readings[rng.random(clean.shape) < 0.1] = np.nan

    def error(estimate: femda.Estimate) -> float:
        return float(np.sqrt(np.mean((estimate.predict(others) - truth) ** 2)))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = model.estimator(sensors, noise=femda.noise.Unknown())(readings, times)
    words = " ".join(str(warning.message) for warning in caught if "bias was found" in str(warning.message))
    best = error(model.estimator(sensors)(clean, times))
    return {
        "error": error(estimate) / best,
        "least squares": error(
            model.estimator(sensors, regularization=np.inf)(np.where(np.isnan(readings), clean, readings))
        )
        / best,
        "coverage": float(np.mean(np.abs(estimate.predict(others) - truth) <= 1.96 * estimate.predict_std(others))),
        "blamed": sorted(re.findall(r"sensor 's(\d+)' (reads|has a noise|steps|drifts|is stuck)", words)),
    }


def row(count: int) -> list[object]:
    found = [spoilt_series(count, seed, name) for name in ("slab", "pipe") for seed in range(5)]
    errors, plain, coverage = (
        np.array([own[name] for own in found]) for name in ("error", "least squares", "coverage")
    )
    rightly = sum(own["blamed"] == [(str(OFF), "reads"), (str(NOISY), "has a noise")] for own in found)
    return [
        count,
        f"{errors.mean():.2f}",
        f"{errors.max():.2f}",
        f"{plain.mean():.0f}",
        covered(coverage.mean()),
        rightly,
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", femda.FemdaWarning)
    record("spoilt", map(row, (14, 60)))
