import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from femda.problems.jumps import Jumps
from mpi4py import MPI

import femda

from support import WORLD, bumps, errors, grid, square

pytestmark = pytest.mark.parallel


def test_bands_cover_unseen_fields_and_quantities(example):
    estimate, quantities = example.model.estimator()(example.readings), example.model.quantities
    owned = example.model.space.dofmap.index_map.size_local
    inside = [
        (np.abs(estimate.field(k).x.array - truth.x.array) <= 1.96 * estimate.std(k).x.array)[:owned]
        for k, truth in enumerate(example.truths)
    ]
    assert 0.9 <= WORLD.allreduce(np.sum(inside)) / WORLD.allreduce(np.size(inside)) <= 0.99
    misses = np.abs(estimate.predict(quantities) - quantities(example.truths))
    assert 0.9 <= np.mean(misses <= 1.96 * estimate.predict_std(quantities)) <= 0.99


def small_case(comm, xi):
    space = square(8, comm=comm)
    background = femda.pod(femda.Snapshots(bumps(space, 20, seed=0)), femda.l2(space), n=3)
    sensors = femda.sensors.points(space, grid(4))
    estimator = femda.PBDW(background, femda.ObservationSpace(sensors, femda.h1(space, 0.3)), xi, sigma=0.1)
    return estimator, femda.sensors.points(space, [(i / 8, j / 8) for i in range(9) for j in range(9)])


def test_deviations_match_the_dense_posterior():
    serial, vertices = small_case(MPI.COMM_SELF, xi=2.0)
    space = serial.background.space
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    A = fem.assemble_matrix(fem.form((u * v + 0.09 * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx)).to_dense()
    Z = np.column_stack([mode.x.array for mode in serial.background])
    L, Q = (sensors.internal.columns.toarray().T for sensors in (serial.observation.sensors, vertices))
    precision = (2.0 * (A - A @ Z @ np.linalg.solve(Z.T @ A @ Z, Z.T @ A)) + L.T @ L) / 0.1**2
    expected = np.sqrt(np.diag(Q @ np.linalg.solve(precision, Q.T)))

    estimator, places = small_case(WORLD, xi=2.0)
    estimate = estimator(np.full(16, 0.6))
    np.testing.assert_allclose(estimate.predict_std(places), expected, rtol=1e-9)
    ratios = places(estimate.std()) / expected  # the field's is sampled in part
    assert abs(ratios.mean() - 1) < 0.05
    assert ratios.std() < 0.1
    np.testing.assert_allclose(places(estimate.std()), vertices(serial(np.full(16, 0.6)).std()), rtol=1e-7)


def test_the_exact_form_passes_the_stated_noise_on():
    estimator, _ = small_case(WORLD, xi=0)
    np.testing.assert_allclose(estimator(np.full(16, 0.6)).predict_std(estimator.observation.sensors), 0.1, rtol=1e-6)


@pytest.mark.parametrize("xi", [0, 2.0, np.inf])
def test_leave_one_out_residuals_are_those_of_refitting(xi):
    estimator, _ = small_case(WORLD, xi)
    readings = 0.6 + 0.1 * np.random.default_rng(0).standard_normal(16)
    refitted = estimator(np.where(np.eye(16), np.nan, readings)).predict(estimator.observation.sensors)
    np.testing.assert_allclose(estimator(readings).leave_one_out(), readings - np.diag(refitted), atol=1e-10)


def test_a_tenth_missing_costs_at_most_half(example):
    estimator, gaps = example.model.estimator(), np.random.default_rng(1).random(example.ideal.shape) < 0.1
    whole, holed = (
        errors(estimator(y), example.truths).mean()
        for y in (example.readings, np.where(gaps, np.nan, example.readings))
    )
    assert holed <= 1.5 * whole


def test_a_frame_without_readings_is_the_prior_and_says_so(fin):
    with pytest.warns(femda.FemdaWarning, match="frame 1 .*all missing"):
        estimate = fin.model.estimator()([fin.ideal[0], np.nan * fin.ideal[0]])
    np.testing.assert_allclose(estimate.coefficients[1], fin.model.background.coefficients.mean(axis=0))
    known, unknown = estimate.predict_std(fin.model.quantities)
    assert (unknown > 20 * known).all()


@pytest.mark.slow
def test_a_tenth_of_outliers_costs_at_most_double_and_is_named(example):
    rng, repeats = np.random.default_rng(1), 4 if WORLD.size == 1 else 1  # the mean hangs on rare, badly hit frames
    readings, truths = np.tile(example.readings, (repeats, 1)), femda.Snapshots([*example.truths] * repeats)
    wild = rng.random(readings.shape) < 0.1
    spoilt = readings + wild * rng.choice([-1, 1], wild.shape) * rng.uniform(1, 3, wild.shape) * np.sqrt(
        np.mean(readings**2)
    )
    with pytest.warns(femda.FemdaWarning, match="Outliers"):
        estimate = example.model.estimator(robust=True)(spoilt)
    assert errors(estimate, truths).mean() <= 2 * errors(example.model.estimator()(readings), truths).mean()
    assert estimate.outliers[wild].mean() > 0.98
    assert estimate.outliers[~wild].mean() < 0.01


def test_outlying_readings_are_not_taken_for_jumps():
    problem = Jumps(WORLD, strong=True, voxels=60)
    model, truth = femda.train(problem, 128), femda.sample(problem, 1, seed=1)[0]
    truth.x.array[:] += 1.3 * problem.solve_slow(2.5).x.array
    readings = model.sensors(truth) + 0.01 * np.random.default_rng(0).standard_normal(60)
    readings[[9, 40, 51]] += [2, -1, 0.7]
    with pytest.warns(femda.FemdaWarning, match="sensor 9 at .*, 40 at .*, 51 at"):
        estimate = model.estimator(robust=True)(readings)
    assert [jump.parameters["position"] for jump in estimate.jumps()] == pytest.approx([2.5], abs=0.02)
    assert (
        np.mean(
            np.abs(estimate.predict(model.sensors) - model.sensors(truth)) < 2.5 * estimate.predict_std(model.sensors)
        )
        > 0.9
    )


@pytest.mark.parametrize("regularization", ["auto", 0])
def test_implausible_readings_draw_a_warning_and_clean_ones_do_not(example, regularization):
    estimator = example.model.estimator(regularization=regularization)
    with warnings.catch_warnings(action="ignore"):
        assert np.mean(estimator(example.readings).doubts != "") <= 0.02
    for factor, message in {1000: "far larger", 0.001: "far smaller"}.items():
        with pytest.warns(femda.FemdaWarning, match=f"{message}.*units"):
            assert all(estimator(factor * example.readings).doubts)


def test_swapped_sensors_and_a_state_out_of_range_draw_a_warning(fin):
    outside = fin.problem.solve(k1=100, k2=100, k3=100, k4=100, biot=0.02, load=9e5)
    for readings, message in ((fin.ideal[0, ::-1], "do not fit"), (fin.model.sensors(outside), "outside the range")):
        with pytest.warns(femda.FemdaWarning, match=message):
            fin.model.estimator()(readings)


@pytest.mark.filterwarnings("ignore:The sensors cannot identify")
def test_parameters_are_found_within_their_deviations(example):
    estimate, true = example.model.estimator()(example.readings), example.truths.parameters
    found = [estimate.parameters(k) for k in range(24)]
    scores = [(row[name][0] - true[name][k]) / row[name][1] for k, row in enumerate(found) for name in true]
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5
    strongest = "load" if "load" in true else "amplitude"
    assert [row[strongest][0] for row in found] == pytest.approx(true[strongest][:24], rel=0.04)


def test_parameters_that_the_sensors_cannot_see_are_named(fin):
    first_level = fin.model.estimator(fin.model.sensors[:4], sigma=0.05)
    with pytest.warns(femda.FemdaWarning, match="cannot identify .*k4"):
        first_level(fin.ideal[0, :4]).parameters()


@pytest.mark.filterwarnings("ignore:The sensors cannot identify")
def test_the_exact_forms_parameters_know_the_stated_noise(fin):
    sensors = fin.model.sensors[[0, 3, 7, 11]]
    observation = femda.ObservationSpace(sensors, fin.model.product)
    exact, plain = (
        femda.PBDW(fin.model.background[:4], observation, xi, sigma=0.5)(sensors(fin.truths[0])) for xi in (0, np.inf)
    )
    assert exact.parameters()["load"] == pytest.approx(plain.parameters()["load"], rel=1e-3)
