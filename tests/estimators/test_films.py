"""Many sensors, with other gaps in every frame. The readings are simulated."""

import numpy as np
import pytest

import femda

from support import bumps, grid, square

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def film():
    space = square(12)
    background = femda.pod(femda.Snapshots(bumps(space, 40, seed=0)), femda.l2(space), 12, centre=True)
    model, truths = femda.Model(background, femda.h1(space, 0.2)), femda.Snapshots(bumps(space, 26, seed=1))
    sensors, chance = femda.sensors.points(space, grid(34)), np.random.default_rng(0)
    readings = chance.normal(sensors(truths), 0.01)
    readings[chance.random(readings.shape) < 0.03] = np.nan
    return model, sensors, truths, readings, femda.sensors.points(space, grid(7))


def test_a_frame_is_the_same_alone_in_a_film_and_from_its_own_sensors(film):
    model, sensors, truths, readings, probes = film
    estimator, present = model.estimator(sensors), ~np.isnan(readings[20])
    whole, alone = estimator(readings), estimator(readings[20])
    assert whole.internal.solution.filled.all()
    np.testing.assert_allclose(whole.predict(probes)[20], alone.predict(probes), atol=1e-9)
    np.testing.assert_allclose(whole.predict_std(probes)[20], alone.predict_std(probes), rtol=1e-6)
    own = model.estimator(sensors[present])(readings[20, present])
    assert np.abs(alone.predict(probes) - own.predict(probes)).max() < 0.1 * own.predict_std(probes).mean()
    np.testing.assert_allclose(alone.predict_std(probes), own.predict_std(probes), rtol=0.05)
    np.testing.assert_allclose(alone.leave_one_out()[present], own.leave_one_out(), atol=1e-3)
    assert np.mean(np.abs(whole.predict(probes) - probes(truths)) < 1.96 * whole.predict_std(probes)) > 0.88


def test_a_hole_that_all_frames_share_is_factorised_once(film):
    model, sensors, _, readings, probes = film
    outside = np.linalg.norm(sensors.positions - 0.5, axis=1) > 0.25
    masked = model.estimator(sensors)(np.where(outside, readings, np.nan))
    assert all((filled.base == outside).all() for filled in masked.internal.solution.filled)
    own = model.estimator(sensors[outside])(readings[:, outside])
    assert (np.abs(masked.predict(probes) - own.predict(probes)) < 0.2 * own.predict_std(probes)).all()


@pytest.mark.parametrize("share", [0.0, 0.003, 0.2])
def test_robust_names_the_wild_readings_of_a_film(film, share):
    model, sensors, truths, readings, probes = film
    chance = np.random.default_rng(1)
    wild = (chance.random(readings[:4].shape) < share) & ~np.isnan(readings[:4])
    spoilt = readings[:4] + wild * chance.choice([-1, 1], wild.shape) * chance.uniform(0.15, 3, wild.shape)
    estimate = model.estimator(sensors, robust=True)(spoilt)
    assert np.count_nonzero(estimate.outliers != wild) <= 1
    assert np.abs(estimate.predict(probes) - probes(truths)[:4]).max() < 0.01
