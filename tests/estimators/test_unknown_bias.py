"""A bias that nobody declared. The readings are simulated."""

import csv
import warnings

import numpy as np
import pytest
from biased import FinSeries, doppler, south_glacier
from femda.problems.ice import DAY, Ice
from heated_rod import HeatedRod

import femda
from femda.inference.analysis.innovations import Innovations
from femda.inference.forecast.dynamics import Dynamics
from femda.inference.forecast.system import Readings, System
from femda.inference.forecast.transitions import TICKS
from femda.inference.hyperprior import noise_axis
from femda.inference.noise.covariance import Channels
from femda.noise import Unknown

from support import DATA, WORLD, bumps, command, grid, interpolated, needs_data, refusal, square, write_table

SIGMA = 0.002


@pytest.fixture(scope="module")
def case():
    """A model with 16 sensors, and 150 unseen frames: ideal, and with noise."""
    space = square(10)
    model = femda.train(femda.Snapshots(bumps(space, 200, seed=0)), modes=10, units={"length": "m", "u": "K"})
    model.sensors, model.sigma = (
        femda.sensors.points(space, grid(4), names=[f"T{i}" for i in range(16)]),
        np.array([SIGMA]),
    )
    ideal = model.sensors(femda.Snapshots(bumps(space, 150, seed=1)))
    return model, ideal, np.random.default_rng(0).normal(ideal, SIGMA)


def learnt(model, readings, noise=None, **call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = model.estimator(noise=noise or Unknown())(readings, **call)
    return estimate, " ".join(str(warning.message) for warning in caught)


def miss(estimate, model, ideal):
    return np.sqrt(np.mean((estimate.predict(model.sensors) - ideal) ** 2))


def test_the_regression_through_the_filter_is_generalised_least_squares():
    rng, count = np.random.default_rng(0), 9
    rows, values, patterns = rng.normal(size=(4, 2)), rng.normal(size=(count, 4)), rng.normal(size=(count, 4, 3))
    present, shifts = rng.random((count, 4)) < 0.8, np.eye(4)[:, :2] + 0.5
    channels = Channels(*np.ones((2, 4, 1)), *np.ones((5, 4)))
    system = System(Dynamics.unchanging(2, count), rows, [], {"noise": noise_axis(None, 0)}, channels)
    frames = [Readings(TICKS, np.ones(1), row) for row in np.where(present, values, np.nan)]
    innovations = Innovations.of(system, np.array([(0, 0, 0.3, 1, 0.1)], system.dtype), frames, inflate=False)
    information, score, weighted = innovations.regress(patterns.__getitem__)
    squares, products = innovations.scan(shifts, weighted)

    lags, used = np.abs(np.subtract.outer(range(count), range(count))), present.ravel()
    precision = np.linalg.inv(
        (np.kron(np.exp(-0.3 * lags), rows @ rows.T) + 0.1 * np.eye(4 * count))[np.ix_(used, used)]
    )
    both = np.column_stack([patterns[present], values[present]])
    np.testing.assert_allclose(np.column_stack([information, score]), (both.T @ precision @ both)[:3])
    for start in range(count):
        steps = (shifts * (np.arange(count) >= start)[:, None, None])[present]
        np.testing.assert_allclose(squares[start], np.diag(steps.T @ precision @ steps), atol=1e-10)
        np.testing.assert_allclose(products[start], steps.T @ precision @ both, atol=1e-10)


@pytest.mark.parallel
def test_gains_offsets_steps_and_stuck_sensors_are_named_and_removed(case):
    model, ideal, clean = case
    readings = clean.copy()
    readings[:, 5] *= 1.15
    readings[:, 2] -= 0.1
    readings[90:, 9] += 0.08
    readings[60:, 12] = readings[60, 12]
    readings[np.random.default_rng(1).random(readings.shape) < 0.03] = np.nan
    estimate, words = learnt(model, readings)
    for finding in ("'T5' reads 1", "'T2' reads 0.", "'T9' steps up by 0.0", "'T12' is stuck", "cannot be told"):
        assert finding in words
    assert words.count("sensor '") == 4 and "Outliers" not in words
    for k, step in ((89, 0), (90, 0.08)):
        bias = estimate.bias(k)
        for name, expected in (("alpha", 0.15 * np.eye(16)[5]), ("offset", step * np.eye(16)[9] - 0.1 * np.eye(16)[2])):
            assert (np.abs(bias[name][0] - expected) <= 4 * bias[name][1] + 1e-3).all()
            np.testing.assert_allclose(bias[name][0], expected, atol=0.01)
    assert miss(estimate, model, ideal) < 1.5 * miss(model.estimator()(clean), model, ideal)
    assert "found" not in learnt(model, clean)[1]


def test_a_noisy_sensor_and_a_drift(case):
    model, _, clean = case
    readings = clean + np.outer(np.random.default_rng(2).normal(0, 0.03, 150), np.eye(16)[6])
    readings[:, 10] += np.linspace(0, 0.1, 150)
    estimate, words = learnt(model, readings)
    assert "'T6' has a noise of 0.0" in words and "'T10' drifts up" in words
    assert estimate.sigma[0, 6] == pytest.approx(0.03, rel=0.5)
    assert [estimate.bias(k)["offset"][0][10] for k in (0, 75, 149)] == pytest.approx([0, 0.05, 0.1], abs=0.005)


def test_a_shared_bias_needs_a_trusted_sensor_or_else_widens_the_bands():
    """The states are a level and a tilt, and hardly change. So an offset on all sensors is just another level."""
    space, rng = square(4), np.random.default_rng(0)
    one, x = (interpolated(space, formula) for formula in (lambda x: 1 + 0 * x[0], lambda x: x[0]))
    states = [interpolated(space, lambda x, a=a, b=b: a + b * x[0]) for a, b in rng.normal(size=(60, 2))]
    model = femda.train(femda.Snapshots(states))
    model.sensors, model.sigma = femda.sensors.points(space, grid(3), names=list("abcdefghi")), np.array([0.01])
    ideal = 0.5 * model.sensors(one) + np.outer(np.linspace(0.2, 0.3, 60), model.sensors(x))
    readings = rng.normal(ideal + 0.2, 0.01)
    estimate, words = learnt(model, readings, Unknown(gain=0, offset=0.3))
    assert "The error bars allow for one" in words
    assert miss(estimate, model, ideal) < 2.5 * estimate.predict_std(model.sensors).mean()
    drawn = np.array([sample.x.array for sample in estimate.samples(600)])
    np.testing.assert_allclose(drawn.std(axis=0), estimate.std().x.array, rtol=0.15)

    readings[:, 4] -= 0.2
    estimate, words = learnt(model, readings, Unknown(trusted=["e"], groups={"logger": ["*"]}))
    assert "the group 'logger' reads 0." in words and "cannot be told" not in words
    assert miss(estimate, model, ideal) < 0.01 and estimate.bias()["offset"][1][4] == 0


def test_the_tracker_learns_as_it_goes():
    problem = HeatedRod(WORLD, steps=100)
    model = femda.train(problem)
    sensors = femda.sensors.points(model.space, np.linspace(0.06, 0.94, 9))
    ideal = np.array([sensors(u) for u, _ in problem.solve(0.0123)])
    readings, times = np.random.default_rng(0).normal(ideal, 0.01), 0.5 * np.arange(100)
    readings[50:, 3] += 0.4
    estimator = model.estimator(sensors, noise=Unknown(), sigma=0.01)
    tracker = estimator.tracker()
    frames = [tracker.update(*frame) for frame in zip(times, readings, strict=True)]
    assert [frames[k].bias()["offset"][0][3] for k in (45, 62, 99)] == pytest.approx([0, 0.4, 0.4], abs=0.05)
    assert np.abs(frames[-1].predict(sensors) - ideal[-1]).max() < 0.04
    np.testing.assert_allclose(
        estimator(readings[:40], times[:40], causal=True).coefficients[-1], frames[39].coefficients
    )
    smoothed = estimator(readings, times)
    assert [smoothed.bias(k)["offset"][0][3] for k in (49, 50)] == pytest.approx([0, 0.4], abs=0.05)


def test_what_cannot_go_with_it_is_refused_by_name(case):
    model, _, clean = case
    for options, message in (
        ({"noise": Unknown(), "regularization": 1.0}, "fixed `regularization`"),
        ({"noise": Unknown(trusted=["T99"])}, "no sensor 'T99'"),
        ({"noise": Unknown(groups=[[0, 1], [1, 2]])}, "T1 is in two groups"),
        ({"noise": Unknown()}, "at least 8 frames"),
    ):
        with pytest.raises(femda.FemdaError, match=message):
            model.estimator(**options)(clean[:3])
    assert model.estimator(noise=femda.noise.Gain(0.1))(clean[0]).bias()["alpha"][0] == pytest.approx(0.1)


@pytest.mark.parallel
@pytest.mark.slow
def test_the_command_warns_unasked_learns_and_saves_a_table(case, folder):
    model, _, clean = case
    femda.save(model, folder / "model.h5")
    readings = clean * (1 + 0.15 * np.eye(16)[5]) + 0.1 * np.outer(np.arange(150) >= 100, np.eye(16)[2])
    named = dict(zip(model.sensors.names, readings.T, strict=True))
    log = write_table(folder / "log.csv", time=np.datetime64("2026-05-01T00:00") + 10 * np.arange(150), **named)
    words = "estimate", folder / "model.h5", log, "--frames", "none", "-o"
    (warning,) = (text for text in command(*words, folder / "plain")["warnings"] if "probably biased" in text)
    assert all(part in warning for part in ("'T5' reads 1", "'T2' steps up", "at 2026-05-01T16:40:00", "--noise auto"))
    summary = command(*words, folder / "auto", "--noise", "auto", "--trusted", "T0")
    assert [(f["sensors"], f["kind"]) for f in summary["bias"]["findings"]] == [(["T2"], "step"), (["T5"], "gain")]
    assert '"offsets":{' in (folder / "auto/report.html").read_text()
    assert command(*words, folder / "known", "--sensors", folder / "auto/bias.csv")["noise_model"] == "Gain"
    command(*words, folder / "live", "--noise", "auto", "--follow", "--idle", 0)
    last = [
        float([*csv.DictReader((folder / name / "frames.csv").read_text().splitlines())][-1]["a1"])
        for name in ("auto", "known", "live", "plain")
    ]
    assert last[1:3] == pytest.approx([last[0]] * 2, abs=abs(last[3] - last[0]) / 5)
    assert "go with --noise auto" in refusal(*words, folder / "plain", "--trusted", "T0")


@pytest.mark.slow
@pytest.mark.study
def test_the_fin_with_none_some_and_all_of_its_sensors_off():
    fin = FinSeries(pool=512)
    for found, off in map(fin.few, range(3)):
        assert found["learnt"] < 1.5 and found["named"] == off
    assert all(found["learnt"] < 1.05 and not found["named"] for found in map(fin.trial, range(100, 105)))
    assert fin.drifting(3)["learnt"] < 2
    trials = list(map(fin.all_off, range(6)))
    error, ignored, coverage = (
        np.mean([trial[name] for trial in trials]) for name in ("learnt", "ignored", "coverage")
    )
    assert error < ignored / 2 and coverage > 0.85


@pytest.mark.slow
def test_doppler_without_its_calibration():
    error, ignored, coverage = doppler()["all 40"]
    assert error < 0.05 < ignored and coverage > 0.85


@pytest.mark.slow
def test_a_recalibration_during_a_gap_is_no_jump_of_the_state():
    problem, rng, days = Ice(WORLD, depth=85.0, time_step=DAY, steps=1000), np.random.default_rng(0), np.arange(1000)
    model, offsets = femda.train(problem), rng.uniform(0.25, 0.7, 5)
    sensors = femda.sensors.points(model.space, [15, 25, 45, 60, 80])
    readings = rng.normal(sensors(femda.sample(problem, 1, seed=1)), 0.01) + np.outer(
        (days > 400) & (days < 700), offsets
    )
    kept = (np.abs(days - 400) > 15) & (np.abs(days - 700) > 45)
    estimate = model.estimator(sensors, noise=Unknown())(readings[kept], DAY * days[kept])
    assert estimate.bias(500)["offset"][0] - estimate.bias(100)["offset"][0] == pytest.approx(offsets, abs=0.1)


@needs_data
@pytest.mark.slow
@pytest.mark.study
def test_a_measured_recalibration_is_found():
    found = south_glacier(DATA / "glacier_ice")
    assert found["steps"] == ["2012-07-20", "2013-07-17"]
    assert np.abs(found["their misses"]).max() < 0.15 and found["error"] < 0.15 < 0.4 < found["interpolation"]
