"""Many sensors, with other gaps in every frame. The readings are simulated."""

import numpy as np
import pytest

import femda
from femda.runtime import tall

from support import WORLD, bump, bumps, grid, interpolated, square

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def image():
    space = square(12)
    background = femda.pod(femda.Snapshots(bumps(space, 40, seed=0)), femda.l2(space), 12, centre=True)
    model, truths = femda.Model(background, femda.h1(space, 0.2)), femda.Snapshots(bumps(space, 26, seed=1))
    sensors, chance = femda.sensors.points(space, grid(34)), np.random.default_rng(0)
    readings = chance.normal(sensors(truths), 0.01)
    readings[chance.random(readings.shape) < 0.03] = np.nan
    return model, sensors, truths, readings, femda.sensors.points(space, grid(7))


def test_a_frame_is_the_same_alone_in_a_series_and_from_its_own_sensors(image):
    model, sensors, truths, readings, probes = image
    estimator, present = model.estimator(sensors), ~np.isnan(readings[20])
    whole, alone = estimator(readings), estimator(readings[20])
    assert not np.isnan(whole.internal.solution.weighed).any()
    np.testing.assert_allclose(whole.predict(probes)[20], alone.predict(probes), atol=1e-9)
    np.testing.assert_allclose(whole.predict_std(probes)[20], alone.predict_std(probes), rtol=1e-6)
    own = model.estimator(sensors[present])(readings[20, present])
    assert np.abs(alone.predict(probes) - own.predict(probes)).max() < 0.1 * own.predict_std(probes).mean()
    np.testing.assert_allclose(alone.predict_std(probes), own.predict_std(probes), rtol=0.05)
    np.testing.assert_allclose(alone.leave_one_out()[present], own.leave_one_out(), atol=1e-3)
    assert np.mean(np.abs(whole.predict(probes) - probes(truths)) < 1.96 * whole.predict_std(probes)) > 0.88


def test_a_hole_that_all_frames_share_is_factorised_once(image):
    model, sensors, _, readings, probes = image
    outside = np.linalg.norm(sensors.positions - 0.5, axis=1) > 0.25
    masked = model.estimator(sensors)(np.where(outside, readings, np.nan))
    assert (~np.isnan(masked.internal.solution.weighed) == outside).all()
    own = model.estimator(sensors[outside])(readings[:, outside])
    assert (np.abs(masked.predict(probes) - own.predict(probes)) < 0.2 * own.predict_std(probes)).all()


@pytest.mark.parametrize("share", [0.0, 0.003, 0.2])
def test_robust_names_the_outliers_among_many_sensors(image, share):
    model, sensors, truths, readings, probes = image
    chance = np.random.default_rng(1)
    off = (chance.random(readings[:4].shape) < share) & ~np.isnan(readings[:4])
    spoilt = readings[:4] + off * chance.choice([-1, 1], off.shape) * chance.uniform(0.15, 3, off.shape)
    estimate = model.estimator(sensors, robust=True)(spoilt)
    assert np.count_nonzero(estimate.outliers != off) <= 1
    assert np.abs(estimate.predict(probes) - probes(truths)[:4]).max() < 0.01


def test_factors_that_are_spread_over_the_ranks_give_the_same(image, monkeypatch):
    model, sensors, _, readings, probes = image
    places, spoilt = sensors.positions, readings[:3].copy()
    spoilt[0] += 0.03 * np.sin(90 * places[:, 0]) * np.sin(70 * places[:, 1])  # noise that neighbours share
    spoilt[1, 40] = 3.0
    spoilt[2, places[:, 0] < 0.4] = np.nan

    def found():
        estimator = model.estimator(sensors, robust=True, groups=places[:, 1] > 0.5)
        estimate, basis = estimator(spoilt), estimator.internal.fitter.model.operator.basis
        return len(basis.own), estimate.predict(probes), estimate.predict_std(probes), estimate.predict(sensors)

    _, *expected = found()
    monkeypatch.setattr(tall, "MOST_WHOLE", 1000)
    rows, *spread = found()
    assert WORLD.allreduce(rows) == len(sensors)
    for one, other in zip(spread, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-6)


def test_one_rank_alone_may_print_an_estimate_whose_factors_are_spread(image, monkeypatch):
    _, sensors, _, readings, _ = image
    centres = np.random.default_rng(0).uniform(0.2, 0.8, (40, 2))
    states = [interpolated(sensors.space, bump(centre)) for centre in centres]
    model = femda.train(femda.Snapshots(states, {"x": centres[:, 0], "y": centres[:, 1]}), modes=12)
    monkeypatch.setattr(tall, "MOST_WHOLE", 1000)
    estimate = model.estimator(sensors)(readings[:2])
    if WORLD.rank == 0:
        assert "doubts" in repr(estimate) and np.allclose(estimate.sigma, 0.01, rtol=0.2)
        assert abs(estimate.parameters(1)["x"][0] - np.random.default_rng(1).uniform(0.2, 0.8, (2, 2))[1, 0]) < 0.02
    WORLD.barrier()
