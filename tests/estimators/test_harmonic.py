"""The truths are closed forms, not solutions on the models' meshes."""

import warnings
from functools import cache

import numpy as np
import pytest
import scipy.stats
from mpi4py import MPI
from scipy.interpolate import RBFInterpolator

import femda

from support import WORLD
from vibrating import SIZE, Hall, Rod, error, in_hall, in_rod, noise, resonances

PLACES = np.random.default_rng(1).uniform(0, SIZE, (60, 2))
LINES, SOURCE = np.linspace(21, 124, 60), (3.4, 1.1)
ALONG = np.linspace(0.05, 1, 12)


@cache
def hall():
    return femda.train(Hall(WORLD), modes=40)


@cache
def rod():
    return femda.train(Rod(WORLD), 24)


def estimated(model, readings, frequencies, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = model.estimator(**options)(readings, given={"frequency": frequencies})
    return estimate, " ".join(str(own.message) for own in caught)


def heard(seed=0, size=0.02, lines=LINES):
    ideal = in_hall(hall().sensors.positions, lines, SOURCE)
    return ideal + noise(np.random.default_rng(seed), ideal, size)


def judged(estimate, truth=None):
    """The error and the share in the band, at other places."""
    others = femda.sensors.points(hall().space, PLACES)
    found, truth = estimate.predict(others), in_hall(PLACES, LINES, SOURCE) if truth is None else truth
    return error(found, truth), np.abs(found - truth) <= 1.96 * estimate.predict_std(others)


@pytest.mark.parametrize("speed", [343.0, 343.0 * 1.02])
def test_ten_microphones_have_a_third_of_a_splines_error_and_honest_bands(speed):
    rng, microphones, rows = np.random.default_rng(2), hall().sensors.positions, []
    lines = np.sort(np.append(LINES, (own := resonances(speed))[(own > 20) & (own < 125)]))
    is_near = np.abs(own[:, None] / lines - 1).min(axis=0) < 0.012
    for source in rng.uniform(0.3, SIZE - 0.3, (6, 2)):
        ideal, truth = (np.exp(1j * source[0]) * in_hall(at, lines, source, speed) for at in (microphones, PLACES))
        estimate, said = estimated(hall(), readings := ideal + noise(rng, ideal, 0.02), lines)
        miss, inside = judged(estimate, truth)
        plain = error(RBFInterpolator(microphones, readings.T)(PLACES).T, truth)
        rows.append([miss, plain, inside[is_near].mean(), inside[~is_near].mean()])
        assert "sign of time" not in said
    miss, plain, *shares = np.mean(rows, axis=0)
    assert miss < plain / 3
    assert all(0.9 <= share <= 0.99 for share in shares)


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"robust": True}, {"groups": [0] * 5 + [1] * 5}])
def test_turning_and_scaling_all_readings_does_the_same_to_the_estimate(options):
    lines = LINES[20:32]
    readings, factor = heard(lines=lines), 1e-7 * np.exp(0.9j)
    readings[3, 2], readings[7, 5] = np.nan, 20 * readings[7, 5]
    (one, _), (other, _) = (estimated(hall(), own, lines, **options) for own in (readings, factor * readings))
    others = femda.sensors.points(hall().space, PLACES)
    assert one.outliers[7, 5] and np.array_equal(one.outliers, other.outliers)
    assert error(other.predict(others), factor * one.predict(others)) < 1e-6
    assert error(other.predict_std(others, noise=True), 1e-7 * one.predict_std(others, noise=True)) < 1e-6
    assert error(np.nan_to_num(other.leave_one_out()), factor * np.nan_to_num(one.leave_one_out())) < 1e-6
    assert error(others(other.field(3)), other.predict(others)[3]) < 1e-10


@pytest.mark.parallel
def test_any_number_of_ranks_gives_what_one_does(folder):
    lines = np.append(np.linspace(240, 260, 30), [900, 1240])
    ideal = in_rod([0.23, 0.52, 0.68, 0.93], lines)
    readings = (ideal + noise(np.random.default_rng(0), ideal, 0.01)) * [1, 1, 1.2j, 1]
    femda.save(rod(), folder / "rod.h5")
    found = []
    for model in (rod(), femda.load(folder / "rod.h5"), femda.train(Rod(MPI.COMM_SELF), 24)):
        estimate, _ = estimated(model, readings, lines, noise=femda.noise.Unknown())
        others = femda.sensors.points(model.space, ALONG)
        found.append([estimate.predict(others), estimate.predict_std(others), others(estimate.std(4))])
    assert all(error(own, alone) < 1e-5 for each in found[:2] for own, alone in zip(each, found[2], strict=True))


def test_a_line_has_the_posterior_of_a_dense_complex_solve():
    """With one noise and one strength, and without a model error."""
    from femda.inference.hyperprior import Sizes

    pipeline, readings = hall().estimator().internal, heard(lines=LINES[30:31])[0]
    (key,) = pipeline.keys(pipeline.known({"frequency": LINES[30]}, 1))
    fitter, _ = pipeline.prior(key)
    spread = fitter.model.prior.spread
    covariance = 2 * ((both := spread @ spread.T)[::2, ::2] + 1j * both[1::2, ::2])
    modes, strength, ratio = np.array(list(map(hall().sensors, hall().background))).T, 3.0, 1e-3
    variance = 2 * ratio * strength * fitter.model.channels.floor[0] ** 2
    seen = strength * modes @ covariance @ modes.T + variance * np.eye(10)
    exact = strength * covariance @ modes.T @ np.linalg.solve(seen, readings)

    sizes = Sizes(*np.array([[ratio], [strength], [0.0]]), np.ones(1, bool))
    ((_, average, _),) = fitter.analysis(fitter.everyone)(readings.view(float)[:, None], sizes)
    assert not average.grid.shares[0] and error(average.centres[0, 0].copy().view(complex), exact) < 1e-9


def test_the_noise_is_found_from_all_lines_as_that_of_a_complex_error():
    lines, rng = np.linspace(30, 1900, 300), np.random.default_rng(0)
    sensors = femda.sensors.points(rod().space, ALONG)  # more than there are modes, so that some misfit is left
    model, ideal = femda.Model(rod().background, rod().product, sensors), in_rod(ALONG, lines)
    for sigma in (np.full(300, 1e-8), 1e-8 * (300 / lines) ** 2):
        errors = sigma[:, None] * (rng.standard_normal((300, 12, 2)) @ [1, 1j]) / 2**0.5
        estimate, said = estimated(model, ideal + errors, lines)
        assert not said and np.median(np.abs(np.log(estimate.sigma[:, 0] / sigma))) < 0.15
        # By one part's deviation instead of the complex one, this would be twice as large.
        assert abs(np.log2(np.nanmean(np.abs(estimate.leave_one_out(standardised=True)) ** 2))) < 0.5
    stated, _ = estimated(model, ideal + 1e-8 * errors / sigma[:, None], lines, sigma=1e-8)
    assert np.isclose(np.median(stated.sigma), 1e-8, 1e-9, 0)
    assert (
        "times as much as `sigma` says"
        in estimated(model, ideal + errors * 1e-7 / sigma[:, None], lines, sigma=1e-8)[1]
    )


@pytest.mark.parametrize("robust", [False, True])
def test_gaps_and_outliers_cost_little(robust):
    rng, readings = np.random.default_rng(3), heard()
    is_wild, is_gap = rng.random((2, *readings.shape)) < 0.02
    gaps = np.where(is_gap, complex(1, np.nan), readings)
    spoilt = gaps + is_wild * 5 * np.abs(readings).max() * np.exp(7j * rng.random(readings.shape))
    (estimate, said), without = estimated(hall(), spoilt, LINES, robust=robust), np.where(is_wild, np.nan, gaps)
    assert "Outliers were left out" in said and estimate.outliers[is_wild & ~is_gap].all()
    assert (estimate.outliers & ~is_wild).sum() <= 2
    assert judged(estimate)[0] < 1.2 * judged(estimated(hall(), without, LINES)[0])[0]


def test_a_line_without_readings_has_its_prior():
    readings = heard()
    readings[30] = np.nan
    estimate, said = estimated(hall(), readings, LINES)
    assert "are all missing" in said and not estimate.predict(hall().sensors)[30].any()
    size = np.sqrt(np.mean(np.abs(heard()[30]) ** 2))
    assert size / 5 < np.sqrt(np.mean(estimate.predict_std(hall().sensors)[30] ** 2)) < 5 * size


@pytest.mark.parametrize("gain", [1.25 * np.exp(0.5j), -1.0])
def test_an_unknown_gain_may_turn_the_phase(gain):
    gains = np.where(np.arange(10) == 3, gain, 1)
    estimate, said = estimated(hall(), heard() * gains, LINES, noise=femda.noise.Unknown())
    (alpha, deviations), (miss, inside) = estimate.bias()["alpha"], judged(estimate)
    assert "sensor 'M3'" in said and "turns the phase" in said
    assert abs(1 + alpha[3] - gain) < min(0.1, 3 * deviations[3])
    assert miss < 1.3 * judged(estimated(hall(), heard(), LINES)[0])[0] and inside.mean() > 0.9


def test_a_group_has_its_gain_and_its_delay():
    groups, delay = [None] * 6 + ["second logger"] * 4, 4e-4
    late = heard() * np.where(np.arange(10) < 6, 1, 0.9 * np.exp(-2j * np.pi * delay * LINES[:, None]))
    estimate, said = estimated(hall(), late, LINES, groups=groups)
    assert "the group of sensor 'M6'" in said and "lags" in said
    assert judged(estimate)[0] < min(
        1.3 * judged(estimated(hall(), heard(), LINES)[0])[0], judged(estimated(hall(), late, LINES)[0])[0]
    )


def test_a_known_gain_may_be_complex():
    alpha = 0.3 * np.exp(1j * np.arange(10))
    estimate, _ = estimated(hall(), heard()[:9] * (1 + alpha), LINES[:9], noise=femda.noise.Gain(alpha))
    assert error(estimate.coefficients, estimated(hall(), heard()[:9], LINES[:9])[0].coefficients) < 1e-8


def test_the_other_sign_of_time_draws_a_warning():
    lines = np.linspace(30, 1900, 200)
    ideal = in_rod(rod().sensors.positions, lines)
    readings = ideal + noise(np.random.default_rng(0), ideal, 0.01)
    assert "other sign of time" in estimated(rod(), readings.conj(), lines)[1]
    assert "other sign of time" in estimated(hall(), heard(lines=(dense := np.linspace(21, 124, 200))).conj(), dense)[1]
    phases = np.exp(7j * np.random.default_rng(1).random((200, 1)))
    assert not estimated(rod(), readings, lines)[1] and not estimated(rod(), readings * phases, lines)[1]


def test_samples_bands_limits_and_derived_fields_agree():
    lines, tip = np.linspace(240, 260, 9), femda.sensors.points(rod().space, [1.0])
    ideal = in_rod(rod().sensors.positions, lines)
    estimate, _ = estimated(rod(), ideal + noise(np.random.default_rng(0), ideal, 0.05), lines)
    value, deviation = estimate.predict(tip)[4, 0], estimate.predict_std(tip)[4, 0]
    drawn = np.array([tip(state)[0] for state in estimate.samples(800, 4)])
    assert abs(np.sqrt(np.mean(np.abs(drawn - value) ** 2)) / deviation - 1) < 0.08
    assert np.isclose(abs(tip(estimate.std(4))[0]), deviation, 1e-6, 0)
    chance = scipy.stats.rice.sf(
        limit := abs(value) + deviation / 2, abs(value) / deviation * 2**0.5, scale=deviation / 2**0.5
    )
    assert np.isclose(estimate.exceeds(tip, limit)[4, 0], chance)
    assert np.isclose(estimate.peak("max(magnitude(displacement))", 4).value, abs(value), 1e-3, 0)
    strain = estimate.derived("magnitude(gradient(displacement))", 4).x.array.max()
    assert np.isclose(strain, np.pi / 2 * abs(value), 0.05, 0)
    assert np.isclose(np.abs(estimate.derived("imaginary(displacement)", 4).x.array).max(), abs(value.imag), 1e-3, 0)


def test_other_parameters_may_be_given():
    both = {"frequency": LINES, "x": SOURCE[0], "y": SOURCE[1]}
    few = hall().estimator(hall().sensors[:3])
    errors = [judged(few(heard()[:, :3], given=given))[0] for given in ({"frequency": LINES}, both)]
    assert errors[1] < errors[0]


def test_snapshots_of_one_frequency_need_none_given():
    problem, rng = Hall(WORLD), np.random.default_rng(0)
    snapshots = femda.Snapshots(problem.solve(70.0, *place) for place in rng.uniform(0.3, SIZE - 0.3, (40, 2)))
    observation = femda.ObservationSpace(problem.sensors, femda.h1(problem.space, 0.5))
    estimate = femda.PBDW(femda.pod(snapshots, femda.l2(problem.space), 20), observation)(1j * heard(lines=[70.0])[0])
    found, truth = estimate.predict(femda.sensors.points(problem.space, PLACES)), in_hall(PLACES, [70.0], SOURCE)
    swept = judged(estimated(hall(), heard(lines=[70.0]), [70.0])[0], truth)[0]
    assert estimate.coefficients.shape == (20,) and error(found, 1j * truth[0]) < 1.3 * swept


def test_placed_sensors_beat_crowded_ones():
    model, rng = hall(), np.random.default_rng(0)
    candidates = femda.sensors.points(model.space, rng.uniform(0, SIZE, (80, 2)))
    placed = femda.place(model.background, candidates, model.product, 8, rule="error")
    crowded = femda.sensors.points(model.space, rng.uniform(0, SIZE / 3, (8, 2)))
    errors = []
    for sensors in (placed, crowded):
        ideal = in_hall(sensors.positions, LINES, SOURCE)
        errors.append(judged(model.estimator(sensors)(ideal + noise(rng, ideal, 0.02), given={"frequency": LINES}))[0])
    assert errors[0] < errors[1] / 2


@pytest.mark.parallel
def test_what_does_not_go_with_lines_is_refused_or_warned_of():
    model, readings, given = rod(), in_rod([0.23, 0.52, 0.68, 0.93], [300.0])[0], {"frequency": 300.0}
    for call, words in [
        (lambda: model.estimator()(readings, given={"frequency": 3000.0}), "outside the trained band"),
        (lambda: model.estimator()(readings, times=[0.0]), "no series in time"),
        (lambda: model.estimator(regularization=0.1), "regularization"),
        (lambda: model.estimator(noise=femda.noise.Custom(np.tanh)), "is a Gain"),
        (lambda: model.estimator()(readings, given=given).parameters(), "not estimated"),
        (lambda: model.estimator()(readings * np.inf, given=given), "infinity"),
        (lambda: femda.sensors.nonlinear(model.sensors, np.abs), "complex"),
        (lambda: femda.identify(problem := Rod(WORLD), problem.sensors, readings), "complex"),
    ]:
        with pytest.raises(femda.FemdaError, match=words), np.errstate(invalid="ignore"):
            call()
    with pytest.warns(femda.FemdaWarning, match="no frequency"):
        model.estimator()(readings)
    with pytest.warns(femda.FemdaWarning, match="Magnitudes alone"):
        model.estimator()(np.abs(readings), given=given)
