"""The routes that large cases take, forced on small ones."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from femda.problems.fin import Fin

import femda
from femda.algebra import riesz, substructuring
from femda.manifold import decomposition
from femda.sensors import observation

from support import WORLD, bumps, grid, interpolated, relative_error, square

pytestmark = pytest.mark.parallel

ROUTES = {
    "no representers": (observation, "_MOST_KEPT", 0),
    "no Gram matrix": (observation, "_MOST_DENSE", 0),
    "parallel factor": (substructuring, "_MOST_INTERFACE", -1),
    "multigrid": (riesz, "_MOST_DIRECT", {2: 0}),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "options",
    [{}, {"sigma": np.linspace(0.005, 0.02, 36)}, {"regularization": 0}, {"regularization": 2.0, "bounds": True}],
)
def test_all_routes_give_the_same_field(route, options, monkeypatch):
    space = square(13, ("Lagrange", 2))
    background = femda.pod(femda.Snapshots(bumps(space, 20, seed=0)), femda.l2(space), n=3)
    sensors, mean = femda.sensors.boxes(space, grid(6), 0.1), femda.sensors.forms(space, lambda u: u * ufl.dx)
    readings = np.array([sensors(state) for state in bumps(space, 2, seed=1)]) + 0.01 * np.random.default_rng(
        0
    ).standard_normal((2, 36))
    readings[1, 4] = np.nan
    corner = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] + x[1] < 0.05), space)

    def results():
        estimator = femda.PBDW(
            background, femda.ObservationSpace(sensors, femda.h1(space, 0.2, bcs=[corner])), **options
        )
        estimate = estimator(readings)
        assert (estimate.regularization < np.inf).all()
        return [*estimate.fields(), estimate.std(1)], [
            estimator.beta,
            *estimate.predict(mean)[:, 0],
            *estimate.predict_std(mean)[:, 0],
        ]

    fields, numbers = results()
    monkeypatch.setattr(*ROUTES[route])
    others, other_numbers = results()
    assert max(map(relative_error, others, fields)) < 1e-6
    assert other_numbers == pytest.approx(numbers, rel=1e-6)


def test_many_sensors_may_repeat_and_the_exact_form_names_them(monkeypatch):
    monkeypatch.setattr(observation, "_MOST_DENSE", 0)
    space = square()
    background = femda.pod(femda.Snapshots(bumps(space, 20, seed=0)), femda.l2(space), n=6)
    repeated = femda.ObservationSpace(
        femda.sensors.points(space, np.vstack([grid(5), grid(5)[3]])), femda.h1(space, 0.2)
    )
    truth = bumps(space, 1, seed=1)[0]
    assert relative_error(femda.PBDW(background, repeated)(repeated.sensors(truth)).field(), truth) < 0.02
    with pytest.raises(femda.FemdaError, match=r": 3 at [^a]*, 25 at"):
        femda.PBDW(background, repeated, regularization=0)


@pytest.mark.parametrize(("spike", "wanted"), [(0, {"n": 6}), (0, {"tolerance": 1e-11}), (1, {"n": 6})])
def test_a_sketch_changes_nothing_and_misses_no_spike(spike, wanted, monkeypatch):
    space = fem.functionspace(mesh.create_unit_interval(WORLD, 4000), ("Lagrange", 1))
    states = [interpolated(space, lambda x, k=k: np.exp(-k * x[0])) for k in np.linspace(0, 5, 70)]
    states[3].x.array[np.isclose(space.tabulate_dof_coordinates()[:, 0], 0.3)] += spike
    snapshots, mass = femda.Snapshots(states), femda.l2(space)
    expected, sketches, sketch = femda.pod(snapshots, mass, **wanted), [], decomposition._by_sketch
    monkeypatch.setattr(decomposition, "_FEWEST_SKETCHED", 0)
    monkeypatch.setattr(decomposition, "_by_sketch", lambda *given: sketches.append(sketch(*given)) or sketches[-1])
    found = femda.pod(snapshots, mass, **wanted)
    assert spike or sketches[0] is not None
    np.testing.assert_allclose(found.singular_values, expected.singular_values, rtol=1e-9, atol=1e-14)
    assert relative_error(found[4], expected[4]) < 1e-7
    assert mass(found[5], found[5]) == pytest.approx(1, abs=1e-12)


def test_snapshots_on_disk_give_the_same_modes():
    space = square()
    states, mass = bumps(space, 30, seed=0), femda.l2(space)
    on_disk = femda.Snapshots(states, memory=81 * 8 * 5 * 4)
    assert [len(block) for _, block in on_disk.internal.walk()] == [4] * 7 + [2]
    assert relative_error(on_disk[17], states[17]) == 0
    found, expected = (femda.pod(s, mass, tolerance=1e-8, centre=True) for s in (on_disk, femda.Snapshots(states)))
    np.testing.assert_allclose(found.singular_values, expected.singular_values, rtol=0, atol=1e-13)
    with pytest.raises(femda.FemdaError, match="too small"):
        femda.Snapshots(states, memory=100)


def test_snapshots_do_not_depend_on_the_groups():
    problem = Fin(WORLD)
    expected = femda.sample(problem, 5, groups=1)
    for groups in range(1, WORLD.size + 1):
        found = femda.sample(problem, 5, groups=groups)
        assert max(map(relative_error, found, expected)) < 1e-10
    with pytest.raises(femda.FemdaError, match="at least as many ranks"):
        femda.sample(problem, 5, groups=WORLD.size + 1)
