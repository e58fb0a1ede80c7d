"""The default on simulated readings that break its assumptions."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from misfit import Heated, judged, noises, stray_source
from mpi4py import MPI

import femda

from support import WORLD, bump, bumps, grid, interpolated, square

pytestmark = pytest.mark.filterwarnings("ignore::femda.FemdaWarning")


@pytest.fixture(scope="module")
def heated():
    problem = Heated(WORLD)
    return problem, femda.train(problem)


def test_bands_hold_under_any_noise_or_else_a_warning_does(heated):
    rows = noises(*heated, states=8)
    offset = rows.pop("white, and an offset of 0.2 K on all")
    assert offset["warned of"] == 1
    for name, row in rows.items():
        assert row["coverage"] >= 0.85, name
        assert row["warned of"] == 0, name
        assert row["default"] < (1.6 if "shared" in name else 1) * row["modes alone"], name


def test_an_exact_few_sensors_get_honest_bands(heated):
    problem, model = heated
    sensors, truths = femda.sensors.points(model.space, grid(4)[:12]), femda.sample(problem, 16, seed=1)
    assert judged(model, model.estimator(sensors, sigma=1e-9)(sensors(truths)), truths)[1] >= 0.85


@pytest.mark.parametrize(("dim", "count", "width"), [(2, 100, 0.045), (2, 5000, 0.045), (3, 100, 0.045)])
@pytest.mark.slow
def test_a_source_that_the_pde_lacks_is_recovered_and_not_called_wild(heated, dim, count, width):
    problem, model = heated if dim == 2 else (cube := Heated(WORLD, 3), femda.train(cube, 16))
    found = stray_source(problem, model, count, width)
    assert found["default"] < found["best fixed ξ"]
    assert found["robust"] <= 1.2 * found["default"]


def test_the_noise_is_found_with_its_share_of_the_signal(heated):
    problem, model = heated
    rng, truth = np.random.default_rng(0), femda.sample(problem, 1, seed=1)[0]
    fitted, others = (femda.sensors.points(model.space, rng.random((300, 2))) for _ in range(2))
    for share in (0, 0.02):
        own, theirs = (np.hypot(0.05, share * (sensors(truth) - 20)) for sensors in (fitted, others))
        estimate = model.estimator(fitted)(rng.normal(fitted(truth), own))
        assert np.median(estimate.sigma / own) == pytest.approx(1, abs=0.15)
        assert np.median(estimate.predict_std(others, noise=True) / theirs) == pytest.approx(1, abs=0.15)
    assert np.corrcoef(estimate.sigma, own)[0, 1] > 0.9


@pytest.mark.parametrize("count", [30, 200, 1200])
def test_a_frame_among_others_of_other_noise_is_as_it_is_alone(heated, count):
    problem, model = heated
    rng, truths = np.random.default_rng(0), femda.sample(problem, 4, seed=1)
    sensors, probes = (femda.sensors.points(model.space, rng.random((m, 2))) for m in (count, 20))
    readings = rng.normal(ideal := sensors(truths), np.hypot(0.05, [[0], [0.03], [0], [0.1]] * (ideal - 20)))
    estimator = model.estimator(sensors, sigma=0.05)
    together, alone = estimator(readings), list(map(estimator, readings))
    np.testing.assert_allclose(together.predict(probes), [frame.predict(probes) for frame in alone], rtol=1e-6)
    np.testing.assert_allclose(together.predict_std(probes), [frame.predict_std(probes) for frame in alone], rtol=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("regularization", ["auto", 0, 2.0, np.inf])
def test_a_stated_noise_comes_back_as_stated(fin, regularization):
    sigma, noise = np.linspace(0.02, 0.1, 16), femda.noise.Gain(np.linspace(-0.2, 0.2, 16))
    estimate = fin.model.estimator(regularization=regularization, sigma=sigma, noise=noise)(
        noise.expected(fin.ideal[:2])
    )
    np.testing.assert_allclose(estimate.sigma, [sigma] * 2)
    ideal, new = (estimate.predict_std(fin.model.sensors, noise=noisy) for noisy in (False, True))
    np.testing.assert_allclose(new, np.hypot(ideal, sigma / (1 + noise.alpha)))
    assert np.isfinite(estimate.regularization).all() or regularization == np.inf


def test_one_gross_reading_is_named_and_leaves_no_bump(heated):
    problem, model = heated
    sensors, truth = femda.sensors.points(model.space, grid(7)), femda.sample(problem, 1, seed=1)[0]
    readings = np.random.default_rng(0).normal(sensors(truth), 0.05) + 5 * (np.arange(49) == 24)
    with pytest.warns(femda.FemdaWarning, match="Outliers .* 24 at"):
        estimate = model.estimator(sensors)(readings)
    assert np.abs(estimate.predict(sensors) - sensors(truth)).max() < 0.1


class Warm(femda.Problem):
    parameters = {"x": (0.2, 0.8), "y": (0.2, 0.8)}

    def __init__(self, comm, level):
        self.space, self._level = square(12, comm=comm), level

    def solve(self, x, y):
        return interpolated(self.space, lambda p: self._level + 0.1 * bump((x, y), 0.1)(p))


@pytest.mark.parallel
@pytest.mark.parametrize("sigma", [None, 1e-3])
def test_kelvin_and_celsius_give_the_same_field_on_any_number_of_ranks(sigma):
    answers = []
    for comm, level in ((MPI.COMM_SELF, 26.85), (WORLD, 300.0)):
        model = femda.train(problem := Warm(comm, level))
        sensors, probes = (femda.sensors.points(model.space, grid(count)) for count in (6, 5))
        truth = problem.solve(0.4, 0.67)
        readings = sensors(truth) + 0.01 * grid(6)[:, 0] ** 2 + 1e-3 * np.random.default_rng(0).standard_normal(36)
        estimate = model.estimator(sensors, sigma=sigma)(readings)
        answers.append([probes(estimate.field()) - level, probes(estimate.std()), estimate.sigma[:25]])
        assert len(model.background) > 20
    np.testing.assert_allclose(*answers, atol=1e-8)


def test_snapshots_that_centring_would_exhaust_are_taken_as_they_are():
    assert len(femda.train(Warm(WORLD, 1.0), snapshots=4, modes=4).background) == 4
    assert len(femda.train(Warm(WORLD, 1.0), snapshots=1).background) == 1


@pytest.mark.parallel
@pytest.mark.parametrize(("regularization", "tolerance"), [("auto", 1e-6), (1e5, 0.35)])
def test_the_fields_deviation_is_that_of_sensors_on_thin_cells(regularization, tolerance):
    thin = np.array([1, 1, 1e-5])
    space = fem.functionspace(mesh.create_box(WORLD, [0 * thin, thin], [6, 6, 2]), ("P", 1))
    background = femda.pod(femda.Snapshots(bumps(space, 20, seed=0)), femda.l2(space), 3)
    rng = np.random.default_rng(0)
    sensors = femda.sensors.points(space, rng.random((12, 3)) * thin)
    estimator = femda.PBDW(background, femda.ObservationSpace(sensors, femda.h1(space, 0.1)), regularization)
    estimate = estimator(rng.normal(sensors(bumps(space, 1, seed=1)[0]), 0.01))
    vertices = femda.sensors.points(space, np.array(list(np.ndindex(7, 7, 1))) / 6)
    np.testing.assert_allclose(vertices(estimate.std()), estimate.predict_std(vertices), rtol=tolerance)


@pytest.mark.parametrize(
    "count", [pytest.param(6000, marks=pytest.mark.parallel), pytest.param(100_000, marks=pytest.mark.slow)]
)
def test_far_more_readings_than_unknowns(count):
    space, rng = square(8), np.random.default_rng(0)
    background, truth = femda.pod(femda.Snapshots(bumps(space, 20, seed=0)), femda.l2(space), 4), bumps(space, 1, 1)[0]
    sensors, probes = (femda.sensors.points(space, places) for places in (rng.random((count, 2)), grid(5)))
    observation, readings = femda.ObservationSpace(sensors, femda.h1(space, 0.2)), rng.normal(sensors(truth), 0.01)
    for regularization, most in {"auto": 0.004, 1.0: 0.004, np.inf: 0.1}.items():
        estimate = femda.PBDW(background, observation, regularization)(readings)
        assert np.abs(estimate.predict(probes) - probes(truth)).max() < most
    with pytest.raises(femda.FemdaError, match=r'nearly dependent.*regularization="auto"'):
        femda.PBDW(background, observation, 0)
