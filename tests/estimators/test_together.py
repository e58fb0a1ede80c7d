"""Options in combination, and bands where the readings say little. All readings are simulated."""

from dataclasses import replace

import calibration
import frozen
import numpy as np
import pytest
from calibration_problems import Cantilever, Plate, Slab
from heated_rod import HeatedRod
from mpi4py import MPI
from spoilt import NOISY, OFF, spoilt_series

import femda
from femda.noise import Gain, Unknown

from support import WORLD, command, interpolated, write_table

pytestmark = pytest.mark.filterwarnings("ignore::femda.FemdaWarning")


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def covered(estimate, sensors, truth, noise=False):
    return np.mean(np.abs(estimate.predict(sensors) - truth) <= 1.96 * estimate.predict_std(sensors, noise))


@pytest.mark.slow
@pytest.mark.parametrize("count", [14, pytest.param(60, marks=pytest.mark.study)])
def test_a_spoilt_series_is_nearly_as_good_as_a_clean_one(count):
    found = spoilt_series(count, seed=100)
    assert found["error"] <= 2 < found["least squares"] and found["coverage"] > 0.9
    assert found["blamed"] == [(str(OFF), "reads"), (str(NOISY), "has a noise")]


@pytest.mark.slow
def test_bands_hold_and_nothing_does_harm_in_a_part_of_the_calibration_study():
    cases = [calibration.Case.drawn(seed, most=30) for seed in range(1000, 1024)]
    for case in cases[::2]:  # By chance alone, too few have it for their mean to say anything.
        case.on.add("Unknown")
    _, _, means = next(calibration.groups([calibration.run(case) for case in cases]))
    # Of 72 peaks, 3 standard errors are 8 %. The whole study holds each group to 90 to 99 %.
    assert 0.9 <= means["field"] <= 0.99 and 0.9 <= means["new readings"] <= 0.99
    assert means["parameters"] > 0.87 and means["peaks"] > 0.87
    assert means["prior"] < 1 and means["times"] < 1.2 and means["Unknown"] < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [36, 110], ids=["groups whose gains agree", "a sensor that is mostly an outlier"])
def test_freezing_costs_little_where_all_frames_share_a_fault(seed):
    ratio, covered, unfrozen, _ = frozen.run(calibration.Case.drawn(seed))
    assert ratio < 1.1 and covered > min(0.9, unfrozen - 0.05)


def everything(comm):
    """A series with every option at once."""
    problem, rng = HeatedRod(comm, steps=40), np.random.default_rng(0)
    steps = femda.Snapshots([interpolated(problem.space, lambda x, at=at: x[0] > at) for at in (0.3, 0.5, 0.7)])
    model = replace(femda.train(problem), slow=steps, noise=Gain(0.1))
    sensors, probes = (femda.sensors.points(problem.space, np.linspace(0.04, 0.96, m)) for m in (20, 7))
    states = femda.Snapshots(u for u, _ in problem.solve(0.0123))
    heights = 1.5 * (np.arange(40) % 10 == 5)[:, None]
    readings = rng.normal(1.1 * (sensors(states) + heights * sensors(steps[1])), 0.01) + 0.3 * np.eye(20)[4]
    readings[17, 12] += 20
    readings[rng.random(readings.shape) < 0.05] = np.nan
    estimator = model.estimator(
        sensors, noise=Unknown(), sigma=0.01, robust=True, bounds=True, groups=np.arange(20) // 10
    )
    estimate = estimator(readings, 0.5 * np.arange(40), given={"diffusivity": 0.0123})
    return estimate, probes, probes(states) + heights * probes(steps[1])


@pytest.mark.parallel
def test_every_option_at_once_on_any_number_of_ranks():
    estimate, probes, truth = everything(WORLD)
    assert rms(estimate.predict(probes) - truth) < 0.05 * rms(truth) and covered(estimate, probes, truth) > 0.9
    assert estimate.outliers[17, 12] and [jump.index for jump in estimate.jumps(15)] == [1]
    bias = estimate.bias()
    assert bias["alpha"][0] == pytest.approx(0.1, abs=0.03) and bias["offset"][0] == pytest.approx(
        0.3 * np.eye(20)[4], abs=0.05
    )
    assert estimate.parameters(3)["diffusivity"] == (0.0123, 0)
    if WORLD.size > 1:
        alone, own, _ = everything(MPI.COMM_SELF)
        np.testing.assert_allclose(estimate.predict(probes), alone.predict(own), atol=1e-6)
        np.testing.assert_allclose(estimate.predict_std(probes, True), alone.predict_std(own, True), rtol=1e-4)


@pytest.fixture(scope="module")
def slab():
    return (problem := Slab(WORLD)), femda.train(problem)


def test_a_known_parameter_helps_a_series_and_the_tracker_agrees(slab):
    (problem, model), rng = slab, np.random.default_rng(0)
    sensors, probes = (
        femda.sensors.points(model.space, places) for places in ([(0.3, 0.5), (0.6, 0.3)], rng.random((30, 2)))
    )
    estimator, times, errors = model.estimator(sensors, sigma=1e-5), 0.02 * np.arange(32), []
    for cooling in (2.5, 5.0, 15.0, 19.0):
        states = femda.Snapshots(problem.solve(power=1.1, cooling=cooling))
        readings = rng.normal(sensors(states), 1e-5)
        both = [estimator(readings, times, given=given) for given in ({"cooling": cooling}, None)]
        errors.append([rms(own.predict(probes) - probes(states)) for own in both])
    assert np.less(*np.mean(errors, axis=0))
    tracker, coolings = estimator.tracker(), np.full(32, 19.0)
    last = [tracker.update(time, row, given={"cooling": 19.0}) for time, row in zip(times, readings, strict=True)][-1]
    filtered = estimator(readings, times, causal=True, given={"cooling": coolings})
    np.testing.assert_allclose(last.coefficients, filtered.coefficients[-1], atol=1e-12)
    assert last.parameters()["cooling"] == (19, 0) and tracker.forecast(1.0).parameters()["cooling"] == (19, 0)


def test_three_sensors_cannot_tell_a_bias_so_none_is_removed(slab):
    problem, model = slab
    sensors, probes = (femda.sensors.points(model.space, np.random.default_rng(0).random((m, 2))) for m in (3, 30))
    states = femda.Snapshots(problem.solve(steps=80, power=1.45, cooling=2.5))  # far from the snapshots' mean
    readings = np.random.default_rng(1).normal(sensors(states), 1e-4)
    for times in (None, 0.02 * np.arange(80)):
        learnt, plain = (model.estimator(sensors, noise=noise)(readings, times) for noise in (Unknown(), None))
        assert rms(learnt.predict(probes) - probes(states)) < 1.2 * rms(plain.predict(probes) - probes(states))


def test_a_series_without_memory_gives_the_static_estimate():
    plate, rng = Plate(WORLD), np.random.default_rng(0)

    class Shuffled(femda.Problem):
        space, parameters, snapshot_count, mode_count, time_step = plate.space, {"run": (0.0, 1.0)}, 6, 8, 1.0

        def solve(self, run):
            yield from plate.truths(50, np.random.default_rng(int(1e9 * run)), beyond=False, wrong=False)[0]

    model, (truths, _) = femda.train(Shuffled(WORLD)), plate.truths(64, rng, beyond=False, wrong=False)
    sensors, probes = (femda.sensors.points(model.space, rng.random((m, 2))) for m in (30, 40))
    readings = rng.normal(sensors(truths), 3e-4)
    alone, series = (model.estimator(sensors, sigma=3e-4)(readings, times) for times in (None, np.arange(64.0)))
    # The series pools its hyperparameters, so the two differ by a fraction of their deviation.
    assert rms((series.predict(probes) - alone.predict(probes)) / alone.predict_std(probes)) < 0.5


@pytest.fixture(scope="module")
def plate():
    problem = Plate(WORLD)
    return problem, femda.train(problem), femda.sample(problem, 48, seed=1)


@pytest.mark.parallel
def test_groups_keep_a_traverses_gain_out_of_the_field(plate, folder):
    (_, model, truths), rng = plate, np.random.default_rng(0)
    places = np.array([(x, y) for x in (0.2, 0.4, 0.6, 0.8) for y in np.linspace(0.05, 0.95, 12)])
    labels, sensors, probes = (
        np.repeat(list("abcd"), 12),
        *(femda.sensors.points(model.space, own) for own in (places, rng.random((30, 2)))),
    )
    readings = rng.normal(sensors(truths) * np.repeat(1 + 0.04 * rng.standard_normal((48, 4)), 12, axis=1), 5e-5)
    grouped, plain = (model.estimator(sensors, groups=groups)(readings) for groups in (labels, None))
    assert rms(grouped.predict(probes) - probes(truths)) < rms(plain.predict(probes) - probes(truths))
    assert covered(grouped, probes, probes(truths)) > 0.88 > covered(plain, probes, probes(truths))
    assert covered(grouped, probes, probes(truths) * (1 + 0.04 * rng.standard_normal((48, 1))), noise=True) > 0.88

    table = write_table(folder / "traverses.csv", x=places[:, 0], y=places[:, 1], value=readings[0], group=labels)
    read = femda.read_readings(table, model)
    np.testing.assert_allclose(read.estimator()(read.values).coefficients[0], grouped.coefficients[0], atol=1e-9)
    femda.save(model, folder / "plate.h5")
    assert not command("estimate", folder / "plate.h5", table, "-o", folder / "out", "--no-report")["warnings"]
    for options, message in (
        ({"groups": labels[:3]}, "each of the 48"),
        ({"groups": labels, "regularization": 1}, "needs a prior"),
    ):
        with pytest.raises(femda.FemdaError, match=message):
            model.estimator(sensors, **options)


def test_bands_grow_far_from_sensors_that_huddle():
    """Exact sensors near the root fix all three modes, but cannot vouch for the PDE at the tip."""
    problem, rng = Cantilever(WORLD), np.random.default_rng(0)
    model, truth = femda.train(problem), problem.solve(weight=0.5, pull=6.0, shear=1.0)
    tip, bands = femda.sensors.points(model.space, [(1.9, 0.5)], (0, 1)), []
    for length in (0.4, 2.0):
        sensors = femda.sensors.points(model.space, rng.random((60, 2)) * (length, 1), (0, 1))
        bands.append(model.estimator(sensors, sigma=1e-6)(sensors(truth)).predict_std(tip)[0] / abs(tip(truth)[0]))
    assert bands[0] > 0.01 and bands[1] < 1e-5
