"""Frozen estimators, beside those that they came from. All readings are simulated."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from heated_rod import HeatedRod

import femda
from femda.noise import Custom, Gain, Unknown

from support import WORLD, errors, interpolated, square

pytestmark = pytest.mark.parallel


def halves(case):
    """The readings to freeze on, and the others with their states."""
    return case.readings[:32], case.readings[32:], femda.Snapshots(list(case.truths)[32:])


@pytest.fixture
def plain(fin):
    fin.readings = fin.ideal + fin.scatter
    return fin


def test_it_is_as_good_on_readings_like_its_own(example):
    (usual, later, truths), estimator = halves(example), example.model.estimator()
    estimate = estimator.frozen(usual)(later)
    assert errors(estimate, truths).mean() < 1.1 * errors(estimator(later), truths).mean()
    sensors = example.model.sensors
    assert np.mean(np.abs(estimate.predict(sensors) - sensors(truths)) < 1.96 * estimate.predict_std(sensors)) > 0.9


def test_the_estimate_is_affine_in_the_readings_and_its_band_is_fixed(plain):
    (usual, later, _), sensors = halves(plain), plain.model.sensors
    estimate = plain.model.estimator().frozen(usual)([later[0], later[1], 0.3 * later[0] + 0.7 * later[1]])
    (first, second, between), deviations = estimate.predict(sensors), estimate.predict_std(sensors)
    np.testing.assert_allclose(between, 0.3 * first + 0.7 * second, rtol=1e-10)
    np.testing.assert_allclose(deviations[1:], deviations[:2], rtol=1e-10)


def test_an_outlier_is_a_gap_and_the_callers_array_stays(plain):
    (usual, later, _), sensors = halves(plain), plain.model.sensors
    frozen, wild, gappy = plain.model.estimator().frozen(usual), later.copy(), later.copy()
    wild[3, 5], gappy[3, 5] = 500.0, np.nan
    with pytest.warns(femda.FemdaWarning, match="Outliers were left out"):
        estimate = frozen(wild)
    assert np.argwhere(estimate.outliers).tolist() == [[3, 5]] and wild[3, 5] == 500
    np.testing.assert_allclose(estimate.predict(sensors), frozen(gappy).predict(sensors), rtol=1e-9)
    assert estimate.predict_std(sensors)[3, 5] > estimate.predict_std(sensors)[2, 5]


@pytest.mark.parametrize("frames", [0, slice(None)])
def test_it_warns_when_the_noise_has_grown(plain, frames):
    frozen = plain.model.estimator().frozen(plain.readings[:32])
    with warnings.catch_warnings():
        warnings.simplefilter("error", femda.FemdaWarning)
        frozen(plain.readings[32:][frames])
    with pytest.warns(femda.FemdaWarning) as said:
        frozen((plain.ideal + 10 * plain.scatter)[32:][frames])
    assert any("no longer fit what was frozen" in str(own.message) for own in said)


def test_freezing_again_forgets_the_first_readings(plain):
    estimator, loud = replace(plain.model, sigma=None).estimator(), plain.ideal + 10 * plain.scatter
    again, once = estimator.frozen(plain.readings).frozen(loud), estimator.frozen(loud)
    np.testing.assert_allclose(again(loud[0]).coefficients, once(loud[0]).coefficients, rtol=1e-9)
    assert np.median(again(loud[0]).sigma) == pytest.approx(10 * plain.problem.sigma, rel=0.25)


@pytest.mark.parametrize("noise", [Gain(0.1, 2.0), Custom(lambda y: y + 1e-3 * y**2)], ids=["gain", "nonlinear"])
def test_a_known_bias_is_still_removed(plain, noise):
    (usual, later, truths), biased = halves(plain), noise.expected(plain.ideal) + plain.scatter
    estimate = plain.model.estimator(noise=noise).frozen(biased[:32])(biased[32:])
    assert errors(estimate, truths).mean() < 1.2 * errors(plain.model.estimator().frozen(usual)(later), truths).mean()


@pytest.mark.filterwarnings("ignore::femda.FemdaWarning")
def test_a_learnt_bias_stays_for_a_single_frame(plain):
    biased, sensors = plain.readings + 3.0 * (np.arange(16) == 4), plain.model.sensors
    estimate = plain.model.estimator(noise=Unknown()).frozen(biased[:63])(biased[63])
    assert abs(estimate.predict(sensors)[4] - plain.ideal[63, 4]) < 3 * estimate.predict_std(sensors)[4] < 1.5


def test_atoms_are_still_found():
    space, rng = square(32), np.random.default_rng(0)

    def state(k, front=None):
        return interpolated(space, lambda x: np.sin(k * x[1]) + (0 if front is None else x[0] > front))

    slow = femda.Snapshots([state(0, at) for at in np.arange(4.5, 28) / 32])
    model = replace(femda.train(femda.Snapshots(list(map(state, np.linspace(1, 3, 20))))), slow=slow)
    sensors = femda.sensors.boxes(space, (np.indices((8, 8)).reshape(2, -1).T + 0.5) / 8, 1 / 8)
    truths = femda.Snapshots(
        [state(k, at) for k, at in zip(rng.uniform(1, 3, 8), np.arange(8.5, 24, 2) / 32, strict=True)]
    )
    readings = rng.normal(sensors(truths), 0.01)
    assert errors(model.estimator(sensors).frozen(readings[:4])(readings), truths)[4:].max() < 0.01


@pytest.mark.parametrize("causal", [True, False])
def test_a_series(causal):
    problem, rng, times = HeatedRod(WORLD), np.random.default_rng(0), 0.5 * np.arange(400)
    model, states = femda.train(problem), femda.Snapshots([u.copy() for u, _ in problem.solve(0.0123, 400)])
    sensors, probes = (femda.sensors.points(model.space, at) for at in (np.linspace(0.1, 0.9, 5), [0.2, 0.4, 0.8]))
    estimator, readings = model.estimator(sensors), rng.normal(sensors(states), 0.01)
    own, other = (e(readings, times, causal) for e in (estimator.frozen(readings[:200], times[:200]), estimator))
    misses, others = ((each.predict(probes) - probes(states))[200:] for each in (own, other))
    assert np.linalg.norm(misses) < 1.1 * np.linalg.norm(others)
    assert np.mean(np.abs(misses) < 1.96 * own.predict_std(probes)[200:]) > 0.9


def test_what_cannot_be_frozen_is_named(plain):
    estimator, name = plain.model.estimator(), next(iter(plain.problem.parameters))
    values = plain.truths.parameters[name]
    for words, attempt in {
        "leaves nothing to freeze": lambda: plain.model.estimator(regularization=1.0).frozen(plain.readings),
        "all missing": lambda: estimator.frozen(np.nan * plain.readings),
        "needs one value": lambda: estimator.frozen(plain.readings, given={name: values}),
        "`times` too": lambda: estimator.frozen(plain.readings, inputs={"power": values}),
    }.items():
        with pytest.raises(femda.FemdaError, match=words):
            attempt()
