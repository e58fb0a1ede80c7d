"""Full-field series and logs. Each case yields rows: what is measured, the ratio, and the target."""

import time
import warnings

import numpy as np
from reference import MODES, ambient, noisy, seconds, square, states, voxels

import femda

UNKNOWNS, SHAPES = 26_000, {1600: (40, 40), 8100: (90, 90), 50_000: (250, 200)}


def one_pass(m: int) -> float:
    """The seconds of one product of m readings with a dense m × 300 matrix."""
    readings, matrix, repeats = np.ones(m), np.ones((m, 300)), max(1, 200_000 // m)
    return seconds(lambda: [readings @ matrix for _ in range(repeats)], 5) / repeats


def with_gaps(readings: np.ndarray, share: float, seed: int) -> np.ndarray:
    return np.where(np.random.default_rng(seed).random(readings.shape) < share, np.nan, readings)


def camera(m: int) -> tuple[femda.Background, femda.ObservationSpace]:
    space = square(UNKNOWNS)
    background = femda.pod(femda.Snapshots(states(space)), femda.l2(space), MODES)
    return background, femda.ObservationSpace(voxels(space, *SHAPES[m], fill=1.0), ambient(space))


def per_frame(estimator: femda.PBDW, readings: np.ndarray, share: float = 0.0) -> float:
    """No run meets a pattern of gaps that an earlier one has had."""
    series = iter([with_gaps(readings, share, seed) for seed in range(4)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", femda.FemdaWarning)
        return seconds(lambda: estimator(next(series)), 4) / len(readings)


def full_field():
    for m in SHAPES:
        background, observation = camera(m)
        plain, unit, short = femda.PBDW(background, observation), one_pass(m), noisy(observation.sensors, 8)
        gappy, whole = per_frame(plain, short, 0.02), per_frame(plain, noisy(observation.sensors, 3_200_000 // m + 192))
        label = f"a frame of {m:,} voxels"
        yield (
            f"{label}, 2 % missing, in a call of 8 ({1 / gappy:.0f} a second): passes",
            gappy / unit,
            f"≤ {100 if m < 2000 else 30}",
        )
        yield f"{label} without gaps, in a long series ({1 / whole:.0f} a second): passes", whole / unit, "≤ 3"
        if m == max(SHAPES):
            yield "frames a second with those gaps, over those without", whole / gappy, "≥ 0.3"
        spoilt = np.where(np.random.default_rng(1).random(short.shape) < 0.002, 2.0, short)
        robust, bias = femda.PBDW(background, observation, robust=True), femda.noise.Aliased(0.7)
        yield (
            "the same with gaps and `robust`, 0.2 % outliers: time over plain",
            per_frame(robust, spoilt, 0.02) / gappy,
            "≤ 5",
        )
        aliased = femda.BPBDW(background, observation, bias)
        yield (
            "the same with gaps and aliasing: time over plain",
            per_frame(aliased, bias.expected(short), 0.02) / gappy,
            "≤ 5",
        )


def long_full_field():
    background, observation = camera(8100)
    estimator, readings = femda.PBDW(background, observation), noisy(observation.sensors, 256)
    yield "seconds", per_frame(estimator, readings, 0.02), ""


def log_with_gaps():
    space = square(2500)
    background = femda.pod(femda.Snapshots(states(space)), femda.l2(space), 10)
    sensors = voxels(space, 4, 4)
    estimator, readings = femda.PBDW(background, femda.ObservationSpace(sensors, ambient(space))), noisy(sensors, 5000)
    whole = per_frame(estimator, readings)
    label = f"5,000 frames of 16 sensors, 15 % missing: time over none missing ({1 / whole:.0f} a second)"
    yield label, per_frame(estimator, readings, 0.15) / whole, "≤ 10"


def wandering(space, count: int, generator: np.random.Generator):
    """A bump that moves at random."""
    x, state, centre = space.tabulate_dof_coordinates()[:, :2], next(states(space)), np.zeros(2)
    for _ in range(count):
        centre = 0.98 * centre + 0.02 * generator.standard_normal(2)
        state.x.array[:] = np.exp(-((x - 0.5 - centre) ** 2).sum(axis=1) / 0.15)
        yield state


def tracker():
    space, steps = square(2500), 4096
    sensors, generator = voxels(space, 4, 4), np.random.default_rng(0)
    model = femda.train(femda.Snapshots(wandering(space, 2000, generator), {"time": np.arange(2000.0)}), modes=10)
    readings = generator.normal([sensors(state) for state in wandering(space, steps, generator)], 0.01)
    live, spent = model.estimator(sensors, sigma=0.01).tracker(), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", femda.FemdaWarning)
        for k, row in enumerate(readings):
            start = time.perf_counter()
            estimate = live.update(float(k), row)
            between = time.perf_counter()
            estimate.predict(sensors)
            spent.append((between - start, time.perf_counter() - start))

    rows = live.internal.filter.system.rows
    move, noise, white = 0.9 * np.eye(rows.shape[1]), np.eye(rows.shape[1]), np.eye(len(rows))

    def plain():
        mean, covariance = np.zeros(len(move)), noise
        for row in readings:
            mean, covariance = move @ mean, move @ covariance @ move.T + noise
            gain = np.linalg.solve(rows @ covariance @ rows.T + white, rows @ covariance).T
            mean, covariance = mean + gain @ (row - rows @ mean), covariance - gain @ rows @ covariance

    (step, asked), unit = np.median(spent, axis=0), seconds(plain) / steps
    yield (
        f"a tracker step of {len(move)} unknowns ({1e6 * step:.0f} µs): time over a plain Kalman step",
        step / unit,
        "≤ 3",
    )
    yield "the same, with the estimate's readings asked for", asked / unit, ""
