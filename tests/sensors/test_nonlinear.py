"""Sensors that read a function of what others read. All readings are simulated."""

from dataclasses import replace

import numpy as np
import pytest
from calibration_problems import Plate, Slab
from mpi4py import MPI

import femda
from femda.noise import Gain
from femda.sensors import nonlinear, points

from support import WORLD, grid, interpolated, square


def speed(components):
    return np.hypot(components[::2], components[1::2])


@pytest.mark.parallel
def test_they_read_join_and_are_picked_from():
    space, places = square(element=("Lagrange", 1, (2,))), np.array([(0.3, 0.4), (0.6, 0.8)])
    state, plain = interpolated(space, lambda x: x[:2]), points(space, places)
    speeds = nonlinear(plain, speed, names=["slow", "fast"])
    assert speeds(state) == pytest.approx([0.5, 1]) and speeds.positions == pytest.approx(places)
    mixed = plain[:1] + speeds + nonlinear(speeds, lambda v: v[0] * v[1] ** 2)
    assert mixed(femda.Snapshots([state, state])) == pytest.approx(np.tile([0.3, 0.5, 1, 0.5], (2, 1)))
    assert mixed[[2, 0]](state) == pytest.approx([1, 0.3]) and mixed[[2, 0]].names[0] == "fast"
    assert np.isnan(mixed.positions[3]).all() and mixed[0].combined(2.0)(state) == pytest.approx([0.6])
    with pytest.raises(femda.FemdaError, match="This needs linear sensors"):
        _ = speeds.matrix


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (3, "a function of the array"),
        (lambda y: y[7], "tried on an array of length 4, failed: IndexError"),
        (lambda y: np.outer(y, y), "one real number, or an array of them with one axis"),
        (lambda y: None, "one real number"),
    ],
)
def test_a_wrong_function_is_refused(function, message):
    with pytest.raises(femda.FemdaError, match=message):
        nonlinear(points(square(), grid(2)), function)


def radiance(values):
    return (2 + values) ** 4


@pytest.fixture(scope="module")
def plate():
    problem = Plate(WORLD)
    return femda.train(problem), femda.sample(problem, 12, seed=1)


@pytest.mark.parallel
@pytest.mark.parametrize("gain", [0.0, 0.2])
def test_a_trained_estimator_does_as_well_as_on_the_inverted_readings(plate, gain):
    model, truths = plate
    plain, probes = points(model.space, grid(4)), points(model.space, grid(7))
    scale, rng = np.abs(plain(truths)).max(), np.random.default_rng(0)
    sensors = nonlinear(plain, lambda y: radiance(y / scale))
    readings = rng.normal(sensors(truths), 0.2)
    found = model.estimator(sensors, sigma=0.2 * (1 + gain), noise=Gain(gain) if gain else None)((1 + gain) * readings)
    inverted = model.estimator(plain)(scale * (readings**0.25 - 2))
    misses = found.predict(probes) - probes(truths)
    assert found.converged.all() and np.linalg.norm(misses) < 1.2 * np.linalg.norm(
        inverted.predict(probes) - probes(truths)
    )
    assert np.mean(np.abs(misses) < 1.96 * found.predict_std(probes)) > 0.88
    slopes = 4 * (2 + found.predict(plain) / scale) ** 3 / scale
    assert found.predict(sensors)[3] == pytest.approx(sensors(found.field(3)))
    assert found.predict_std(sensors) == pytest.approx(slopes * found.predict_std(plain), rel=1e-5)
    assert (found.predict_std(sensors, noise=True) > found.predict_std(sensors)).all()


def test_they_serve_in_a_series():
    problem, rng = Slab(MPI.COMM_SELF), np.random.default_rng(0)
    model, (truths, _) = femda.train(problem), problem.truths(16, rng, False, False)
    plain, probes = points(model.space, grid(3)), points(model.space, grid(7))
    scale = np.abs(plain(truths)).max()
    sensors = nonlinear(plain, lambda y: radiance(y / scale))
    estimate = model.estimator(sensors)(rng.normal(sensors(truths), 0.1), problem.time_step * np.arange(16))
    assert np.linalg.norm(estimate.predict(probes) - probes(truths)) < 0.01 * np.linalg.norm(probes(truths))


def test_a_file_leaves_them_out_and_says_so(plate, folder):
    plain = points(plate[0].space, grid(2), names=list("abcd"))
    model = replace(plate[0], sensors=plain[:2] + nonlinear(plain[2:], radiance), sigma=np.arange(1.0, 5))
    with pytest.warns(femda.FemdaWarning, match="nonlinear sensor c, d is left out"):
        femda.save(model, folder / "model.h5")
    loaded = femda.load(folder / "model.h5")
    assert loaded.sensors.names == ["a", "b"] and loaded.sigma.tolist() == [1, 2]
