"""The ordinary case of a few hundred sensors: the default, a frozen estimator, and its exported file.

A pass is one frame's share of a single NumPy product of all the call's readings with a dense m × 300 matrix.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from frames import UNKNOWNS, per_frame, wandering, with_gaps
from reference import MODES, ambient, noisy, seconds, square, states, voxels

import femda

PLACES = 300


def _ordinary() -> femda.PBDW:
    space = square(UNKNOWNS)
    background = femda.pod(femda.Snapshots(states(space)), femda.l2(space), MODES)
    return femda.PBDW(background, femda.ObservationSpace(voxels(space, 14, 14), ambient(space)))


def _one_pass(readings: np.ndarray) -> float:
    matrix = np.ones((readings.shape[1], PLACES))
    return seconds(lambda: readings @ matrix, 20) / len(readings)


def ordinary():
    estimator = _ordinary()
    unit = _one_pass(readings := noisy(estimator.observation.sensors, 2000))
    for label, share, target in (
        ("the default, 2,000 frames of 196 sensors", 0, 160),
        ("the same, 5 % missing", 0.05, 1000),
    ):
        spent = per_frame(estimator, readings, share)
        yield f"{label} ({1 / spent:,.0f} a second): passes", spent / unit, f"≤ {target:,}"


def frozen():
    import onnxruntime

    warnings.simplefilter("ignore", femda.FemdaWarning)
    estimator, generator = _ordinary(), np.random.default_rng(1)
    readings = noisy(estimator.observation.sensors, 10_000)
    twin, places = (
        estimator.frozen(readings[:64]),
        femda.sensors.points(estimator.background.space, generator.random((PLACES, 2))),
    )
    whole = seconds(lambda: twin(readings).predict(places), 7) / len(readings)
    label = f"frozen, 10,000 frames with predictions at 300 places ({1 / whole:,.0f} a second): passes"
    yield label, whole / _one_pass(readings), "≤ 5"

    spoilt = with_gaps(np.where(generator.random(readings.shape) < 0.002, 2.0, readings), 0.05, 0)
    spent = seconds(lambda: twin(spoilt).predict(places)) / len(readings)
    yield "the same with 5 % missing and 0.2 % outliers: time over that without", spent / whole, "≤ 10"

    options, matrix = onnxruntime.SessionOptions(), np.ones((readings.shape[1], PLACES))
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        femda.export(twin, path := Path(folder, "twin.onnx"), places)
        session = onnxruntime.InferenceSession(path, options)

    def each(work) -> float:
        return seconds(lambda: [work(row) for row in readings[:500]], 7) / 500

    unit = each(lambda row: row @ matrix)
    for name, work in {
        "frozen": lambda row: twin(row).predict(places),
        "in onnxruntime, with its deviations": lambda row: session.run(None, {"readings": row[None]}),
    }.items():
        spent = each(work)
        yield f"one whole frame alone, {name} ({1e6 * spent:.0f} µs): time over one product", spent / unit, "≤ 20"


def _plain_smoother(rows: np.ndarray, readings: np.ndarray) -> None:
    move, noise, white, steps = 0.9 * np.eye(rows.shape[1]), np.eye(rows.shape[1]), np.eye(len(rows)), []
    mean, covariance = np.zeros(len(move)), noise
    for row in readings:
        ahead, spread = move @ mean, move @ covariance @ move.T + noise
        steps.append((mean, covariance, ahead, spread))
        gain = np.linalg.solve(rows @ spread @ rows.T + white, rows @ spread).T
        mean, covariance = ahead + gain @ (row - rows @ ahead), spread - gain @ rows @ spread
    for filtered, own, ahead, spread in reversed(steps):
        gain = np.linalg.solve(spread, move @ own).T
        mean, covariance = filtered + gain @ (mean - ahead), own + gain @ (covariance - spread) @ gain.T


def troubled_series():
    warnings.simplefilter("ignore", femda.FemdaWarning)
    space, generator, times = square(2500), np.random.default_rng(0), np.arange(2000.0)
    model = femda.train(femda.Snapshots(wandering(space, 2000, generator), {"time": times}), modes=10)
    sensors = voxels(space, 10, 6)
    clean = generator.normal([sensors(state) for state in wandering(space, len(times), generator)], 0.01)
    readings = clean + 0.1 * (np.arange(60) % 20 == 7) + (generator.random(clean.shape) < 0.002)
    estimator, readings = model.estimator(sensors, noise=femda.noise.Unknown()), with_gaps(readings, 0.05, 0)
    spent = seconds(lambda: estimator(readings, times), 1)
    live = model.estimator(sensors).tracker()
    live.update(0.0, clean[0])
    rows = live.internal.filter.system.rows
    label = (
        f"2,000 frames of 60 sensors with gaps, spikes and an unknown bias ({spent:.1f} s): time over a plain smoother"
    )
    yield f"{label} of {rows.shape[1]} unknowns", spent / seconds(lambda: _plain_smoother(rows, clean)), "≤ 50"


def start():
    space = square()
    model, sensors = femda.train(femda.Snapshots(states(space)), modes=MODES), voxels(space)
    model.sensors, readings = sensors, noisy(sensors, 1)[0]
    with tempfile.TemporaryDirectory() as folder:
        femda.save(model, path := Path(folder, "model.h5"))
        loading = seconds(lambda: femda.load(path))
        whole, size = seconds(lambda: femda.load(path).estimator()(readings).field()), path.stat().st_size / 1e9
    label = f"loading the reference model of {size:.2f} GB and making its first field"
    yield f"{label}: time over loading it ({loading:.1f} s)", whole / loading, "≤ 2"
