import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import femda

from support import WORLD, bumps, difference, grid, interpolated, relative_error, square

pytestmark = pytest.mark.parallel

CELLS, MODES, LENGTH = 9, 6, 0.2
# Vertices along whole rows and columns of the mesh: every partition's boundary passes through some.
VERTICES = [(i, j) for i in range(CELLS + 1) for j in range(CELLS + 1) if i in (3, 4) or j in (4, 5)]


def lattice_order(space):
    owned = space.dofmap.index_map.size_local
    return np.rint(space.tabulate_dof_coordinates()[:owned, :2] * CELLS).astype(int) @ [CELLS + 1, 1]


def gathered(state):
    order = lattice_order(state.function_space)
    values = np.zeros((CELLS + 1) ** 2)
    values[order] = state.x.array[: len(order)]
    return state.function_space.mesh.comm.allreduce(values)


@pytest.fixture(scope="module")
def case():
    space = square(CELLS)
    background = femda.pod(femda.Snapshots(bumps(space, 40, seed=0)), femda.l2(space), n=MODES)
    sensors = femda.sensors.points(space, np.array(VERTICES) / CELLS)
    observation = femda.ObservationSpace(sensors, femda.h1(space, length=LENGTH))
    return SimpleNamespace(space=space, background=background, sensors=sensors, observation=observation)


@pytest.fixture(scope="module")
def dense():
    """The same problem on one rank, in NumPy and without femda."""
    space = square(CELLS, comm=MPI.COMM_SELF)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    order = np.argsort(lattice_order(space))
    forms = u * v * ufl.dx, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    M, stiffness = (fem.assemble_matrix(fem.form(form)).to_dense()[np.ix_(order, order)] for form in forms)
    X = np.column_stack([gathered(state) for state in bumps(space, 40, seed=0)])
    root = scipy.linalg.cholesky(M)
    left, singular, _ = np.linalg.svd(root @ X, full_matrices=False)
    Z = np.linalg.solve(root, left[:, :MODES])
    L = np.eye(len(M))[[i * (CELLS + 1) + j for i, j in VERTICES]]
    A = M + LENGTH**2 * stiffness
    return SimpleNamespace(M=M, A=A, Z=Z, L=L, R=np.linalg.solve(A, L.T), singular=singular)


def noisy(case, frames=1, seed=1, sigma=0.01):
    ideal = np.array([case.sensors(state) for state in bumps(case.space, frames, seed)])
    return np.squeeze(ideal + sigma * np.random.default_rng(seed).standard_normal(ideal.shape))


def test_exact_form_solves_the_papers_constrained_minimisation(case, dense):
    A, Z, L = dense.A, dense.Z, dense.L
    readings = noisy(case)
    distance = A - A @ Z @ np.linalg.solve(Z.T @ A @ Z, Z.T @ A)
    system = np.block([[distance, L.T], [L, np.zeros((len(L), len(L)))]])
    expected = np.linalg.solve(system, np.concatenate([np.zeros(len(A)), readings]))[: len(A)]
    root = scipy.linalg.cholesky(A)
    beta = np.cos(scipy.linalg.subspace_angles(root @ Z, root @ dense.R).max())

    estimator = femda.PBDW(case.background, case.observation, regularization=0)
    np.testing.assert_allclose(gathered(estimator(readings).field()), expected, rtol=0, atol=1e-9)
    assert estimator.beta == pytest.approx(beta, rel=1e-9)
    np.testing.assert_allclose(case.background.singular_values, dense.singular[:MODES], rtol=1e-9)


@pytest.mark.parametrize("xi", [0.3, np.inf])
def test_regularised_form_is_the_tikhonov_minimiser(case, dense, xi):
    A, Z, L = dense.A, dense.Z, dense.L
    readings, sigma = noisy(case), np.linspace(1, 3, len(L))
    weights = np.mean(sigma**2) / sigma**2
    if xi == np.inf:
        expected = Z @ np.linalg.lstsq(L @ Z / sigma[:, None], readings / sigma, rcond=None)[0]
    else:
        distance = A - A @ Z @ np.linalg.solve(Z.T @ A @ Z, Z.T @ A)
        expected = np.linalg.solve(xi * distance + L.T * weights @ L, L.T * weights @ readings)
    estimate = femda.PBDW(case.background, case.observation, regularization=xi, sigma=sigma)(readings)
    np.testing.assert_allclose(gathered(estimate.field()), expected, rtol=0, atol=1e-9)


def test_bounds_give_the_bounded_minimum_not_a_clipped_one(case):
    background = case.background[:3]
    readings = 1.6 * noisy(case)
    G = np.column_stack([case.sensors(mode) for mode in background])
    low, high = background.coefficients.min(axis=0), background.coefficients.max(axis=0)
    candidates = []
    for held in itertools.product((0, 1, 2), repeat=3):  # free, at the lower or at the upper bound
        a, free = np.choose(held, [0 * low, low, high]), np.array(held) == 0
        a[free] = np.linalg.lstsq(G[:, free], readings - G @ a, rcond=None)[0]
        if ((low <= a) & (a <= high)).all():
            candidates.append(a)
    best = min(candidates, key=lambda a: np.linalg.norm(readings - G @ a))
    found = femda.PBDW(background, case.observation, regularization=np.inf, bounds=True)(readings).coefficients
    np.testing.assert_allclose(found, best, atol=1e-10)
    assert np.abs(found - np.clip(np.linalg.lstsq(G, readings, rcond=None)[0], low, high)).max() > 1e-3


@pytest.mark.parametrize("regularization", [0, 1.0, "auto"])
@pytest.mark.parametrize("centre", [False, True])
def test_a_state_in_the_background_is_recovered_to_round_off(case, regularization, centre):
    background = femda.pod(femda.Snapshots(bumps(case.space, 40, seed=0)), femda.l2(case.space), n=5, centre=centre)
    truth = background.mean
    for mode, a in zip(background, [0.4, -0.1, 0.05, 0.02, 0.01], strict=True):
        truth.x.array[:] += a * mode.x.array
    estimate = femda.PBDW(background, case.observation, regularization)(case.sensors(truth))
    assert relative_error(estimate.field(), truth) < 1e-12


def test_the_error_bound_holds_on_unseen_states(case, dense):
    estimator = femda.PBDW(case.background, case.observation, regularization=0)
    root = scipy.linalg.cholesky(dense.A)
    for truth in bumps(case.space, 10, seed=2):
        distance = np.sqrt(np.linalg.lstsq(root @ dense.Z, root @ gathered(truth), rcond=None)[1][0])
        assert estimator.error_bound(truth) == pytest.approx(distance / estimator.beta)
        error = case.observation.product.norm(difference(estimator(case.sensors(truth)).field(), truth))
        assert 0 < error <= estimator.error_bound(truth)


def test_the_papers_observation_vector_gives_the_same_field(case):
    truth = bumps(case.space, 1, seed=3)[0]
    estimator = femda.PBDW(case.background, case.observation, regularization=0)
    from_vector = estimator(case.observation.project(truth)).field()
    assert relative_error(from_vector, estimator(case.sensors(truth)).field()) < 1e-10


@pytest.mark.parametrize("options", [{"regularization": 0}, {"regularization": 1.0, "bounds": True}, {}])
def test_frames_are_independent_and_a_missing_reading_is_a_sensor_left_out(case, options):
    readings = noisy(case, frames=4)
    readings[1, [2, 7]] = readings[3, 5] = np.nan
    together = femda.PBDW(case.background, case.observation, **options)(readings)
    for k, row in enumerate(readings):
        present = ~np.isnan(row)
        fewer = femda.ObservationSpace(case.sensors[present], case.observation.product)
        alone = femda.PBDW(case.background, fewer, **options)(row[present]).field()
        assert relative_error(together.field(k), alone) < 1e-7
        np.testing.assert_allclose(together.predict(case.sensors)[k], case.sensors(alone), atol=1e-7)


def test_known_dirichlet_values_stay_untouched():
    space = square(CELLS)
    edge = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    states = [interpolated(space, lambda x, k=k: 2 + np.sin(k * x[0]) * (1 + x[1])) for k in np.linspace(1, 3, 8)]
    background = femda.pod(femda.Snapshots(states), femda.l2(space), n=2, centre=True)
    product = femda.h1(space, 0.3, bcs=[fem.dirichletbc(2.0, edge, space)])
    sensors = femda.sensors.points(space, grid(4))
    readings = np.random.default_rng(0).random(16)
    state = femda.PBDW(background, femda.ObservationSpace(sensors, product), regularization=0)(readings).field()
    np.testing.assert_allclose(sensors(state), readings, atol=1e-10)
    np.testing.assert_allclose(state.x.array[edge], 2, atol=1e-12)

    on_edge = femda.ObservationSpace(sensors + femda.sensors.points(space, [[0, 0.5]]), product)
    with pytest.raises(femda.FemdaError, match=r"Dirichlet values: 16 at \(0, 0.5\)\."):
        femda.PBDW(background, on_edge, regularization=0)


def test_repeated_sensors_suit_the_default_and_are_named_by_the_exact_form(case):
    places = np.vstack([grid(5), grid(5)[[3]], grid(5)[[8]] + 1e-9])
    sensors = femda.sensors.points(case.space, places)
    observation = femda.ObservationSpace(sensors, case.observation.product)
    truth = bumps(case.space, 1, seed=4)[0]
    readings = sensors(truth) + 0.01 * np.random.default_rng(0).standard_normal(len(sensors))
    assert relative_error(femda.PBDW(case.background, observation)(readings).field(), truth) < 0.03
    with pytest.raises(femda.FemdaError, match=r"repeated.*: 3 at .*, 8 at .*, 25 at .*, 26 at \(0.3, 0.7\)\."):
        femda.PBDW(case.background, observation, regularization=0)


def test_an_unobserved_part_follows_from_the_observed_one():
    space = square(4, "taylor-hood")

    def flow(a, b):
        state = fem.Function(space)
        state.sub(0).interpolate(lambda x: np.array([a * x[1] ** 2, b * x[0] ** 2]))
        state.sub(1).interpolate(lambda x: 1e3 * (a * x[0] + b * x[1]))
        return state

    weights = [1, 1e-6]
    background = femda.pod(femda.Snapshots([flow(1, 0), flow(1, 1), flow(2, 1)]), femda.l2(space, weight=weights))
    sensors = femda.sensors.points(space, grid(2), part=0)
    observation = femda.ObservationSpace(sensors, femda.h1(space, 0.1, weight=weights))
    estimate = femda.PBDW(background, observation, regularization=0)(sensors(flow(1.5, 0.2)))
    assert femda.sensors.points(space, [[1, 1]], part=1)(estimate.field()) == pytest.approx(1700)


def test_bad_input_is_named(case):
    estimator, m = femda.PBDW(case.background, case.observation), len(case.sensors)
    few = femda.ObservationSpace(case.sensors[:3], case.observation.product)
    elsewhere = fem.functionspace(mesh.create_unit_square(WORLD, CELLS, CELLS), ("Lagrange", 1))
    cases = {
        f"shape \\(3,\\), but there are {m} sensors": lambda: estimator(
            np.ones(3 if WORLD.rank == WORLD.size - 1 else m)
        ),
        "transposed": lambda: estimator(np.ones((m, 2))),
        "infinity": lambda: estimator(np.full(m, np.inf)),
        "real numbers": lambda: estimator(["a"] * m),
        "these are fields": lambda: estimator(bumps(case.space, 2, seed=0)),
        "Expected sensors": lambda: estimator(np.ones(m)).predict(grid(2)),
        "no frame 1": lambda: estimator(np.ones(m)).field(1),
        r"more modes \(6\) than sensors \(3\)": lambda: femda.PBDW(case.background, few, regularization=0),
        "regularization": lambda: femda.PBDW(case.background, few, regularization=-1),
        "sigma": lambda: femda.PBDW(case.background, few, sigma=[1, 2]),
        "different meshes": lambda: femda.ObservationSpace(case.sensors, femda.l2(elsewhere)),
    }
    if WORLD.size > 1:
        cases["differ from rank to rank"] = lambda: estimator(np.full(m, WORLD.rank))
        cases["options differ"] = lambda: femda.PBDW(case.background, few, sigma=1 + WORLD.rank)
        cases["indices differ"] = lambda: case.sensors[WORLD.rank]
    for message, attempt in cases.items():
        with pytest.raises(femda.FemdaError, match=message):
            attempt()


def test_sensors_that_are_blind_to_a_mode_are_refused():
    space = square(4)
    states = [interpolated(space, formula) for formula in (lambda x: 1 + 0 * x[0], lambda x: x[0] - 0.5)]
    background = femda.pod(femda.Snapshots(states), femda.l2(space))
    midline = femda.sensors.points(space, [(0.5, y) for y in (0.1, 0.5, 0.9)])
    with pytest.raises(femda.FemdaError, match="β is zero"):
        femda.PBDW(background, femda.ObservationSpace(midline, femda.h1(space, 0.1)), regularization=0)


def test_the_vector_outlives_its_field(case):
    estimator, readings = femda.PBDW(case.background, case.observation, regularization=0), noisy(case)
    vector = estimator(readings).field().x.petsc_vec
    others = [estimator(2 * readings).field() for _ in range(3)]  # they would take its memory, if it were free
    np.testing.assert_allclose(case.sensors(vector), case.sensors(others[0]) / 2)
