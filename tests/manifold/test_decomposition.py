import numpy as np
import pytest
from dolfinx import fem, mesh

import femda

from support import WORLD, bumps, interpolated, square

pytestmark = pytest.mark.parallel


def with_singular_values(values, count=70):
    """Sampled cosines are exactly orthonormal in the mass matrix of piecewise constants."""
    space = fem.functionspace(mesh.create_unit_interval(WORLD, 101), ("DG", 0))
    waves = np.sqrt(2) * np.cos(np.pi * space.tabulate_dof_coordinates()[:, :1] * np.arange(1, len(values) + 1))
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((count, len(values))))[0]
    state = fem.Function(space)

    def states():
        for column in (waves * values @ mixing.T).T:
            state.x.array[:] = column  # the same Function again and again
            yield state

    return femda.Snapshots(states()), femda.l2(space)


def test_singular_values_are_right_over_twelve_decades_and_modes_are_orthonormal():
    values = np.logspace(0, -12, 25)
    snapshots, product = with_singular_values(values)
    background = femda.pod(snapshots, product, tolerance=0)
    np.testing.assert_allclose(background.singular_values, values, rtol=1e-10, atol=3e-16)
    modes = list(background)[::4]
    np.testing.assert_allclose([[product(a, b) for a in modes] for b in modes], np.eye(len(modes)), atol=1e-12)
    assert background.coefficients[5, 4] == pytest.approx(product(snapshots[5], modes[1]))


@pytest.mark.parametrize("tolerance", [0.5, 2e-3, 2e-5, 2e-6, 2e-9, 2e-11])
def test_a_tolerance_gives_the_fewest_modes_that_meet_it(tolerance):
    values = np.logspace(0, -12, 25)
    fewest = next(n for n in range(25) if np.linalg.norm(values[n:]) <= tolerance * np.linalg.norm(values))
    assert len(femda.pod(*with_singular_values(values), tolerance=tolerance)) == fewest
    assert len(femda.pod(*with_singular_values(values), n=4, tolerance=tolerance)) == min(4, fewest)


def test_modes_of_round_off_are_never_returned():
    snapshots, product = with_singular_values(np.array([1, 0.5, 1e-9]))
    assert len(femda.pod(snapshots, product, tolerance=0)) == 3
    for n in (4, 200):
        with pytest.raises(femda.FemdaError, match=f"{n} modes were asked for, but the 70 snapshots hold only 3"):
            femda.pod(snapshots, product, n=n)


def test_centring_takes_out_the_mean_and_its_round_off():
    space = square()
    states = [interpolated(space, lambda x, a=a: 1e6 + x[1] + a * x[0]) for a in (0.0, 1.0, 2.0)]
    background = femda.pod(femda.Snapshots(states), femda.l2(space), tolerance=0, centre=True)
    assert background.singular_values == pytest.approx([np.sqrt(2 / 3)])
    np.testing.assert_allclose(background.mean.x.array, states[1].x.array)
    with pytest.raises(femda.FemdaError, match="all the same"):
        femda.pod(femda.Snapshots(states[:1] * 3), femda.l2(space), centre=True)


@pytest.mark.parametrize("at", [0, 2])
def test_an_exception_on_one_rank_is_raised_on_all(at):
    def states():
        for index, state in enumerate(good):
            if index == at and WORLD.rank == WORLD.size - 1:
                raise KeyError("lost")
            yield state

    good = bumps(square(), 3, seed=0)
    with pytest.raises(femda.FemdaError, match=f"snapshot {at} failed.*KeyError: 'lost'.*test_decomposition.py"):
        femda.Snapshots(states())


def test_bad_snapshots_are_named():
    first, second = bumps(square(), 2, seed=0)
    if WORLD.rank == 0:
        second.x.array[0] = np.nan
    cases = {"Snapshot 1 holds NaN": [first, second], "no snapshots": [], "is int": [first, 3]}
    for message, states in (cases | {"different meshes": [first, *bumps(square(), 1, seed=0)]}).items():
        with pytest.raises(femda.FemdaError, match=message):
            femda.Snapshots(states)


@pytest.mark.parallel
@pytest.mark.parametrize("centre", [False, True])
@pytest.mark.parametrize(("decay", "n"), [(0.5, 12), (0.97, 5)])
def test_many_states_stream_to_the_dense_svd_within_the_stated_error(centre, decay, n):
    space, rng = square(16), np.random.default_rng(0)
    x, y, _ = space.tabulate_dof_coordinates().T
    shapes = np.array([np.cos(np.pi * i * x) * np.cos(np.pi * j * y) for i in range(15) for j in range(15)])
    weights = rng.standard_normal((1500, 225)) * decay ** np.arange(225) + 300 * np.eye(225)[0]
    weights[:700, 3] = 0  # a direction that comes late

    def states(rows):
        for state.x.array[:] in rows:
            yield state

    state, product = fem.Function(space), femda.l2(space)
    functions = femda.Snapshots(states(shapes))
    root = np.linalg.cholesky(functions.internal.gram(product))
    middle = weights.mean(axis=0) * centre
    exact = np.linalg.svd((weights - middle) @ root, compute_uv=False)
    snapshots = femda.Snapshots(states(weights @ shapes))
    background = femda.pod(snapshots, product, n, centre=centre)
    np.testing.assert_allclose(background.singular_values, exact[:n], rtol=1e-6 if decay < 0.9 else 1e-3)
    modes = list(background)
    np.testing.assert_allclose([[product(u, v) for u in modes] for v in modes], np.eye(n), atol=1e-12)
    overlaps = np.array([[product(mode, function) for mode in modes] for function in functions])
    inside = np.linalg.solve(root, overlaps)  # the modes, where the product is the plain one
    left = np.linalg.norm((weights - middle) @ (root - overlaps @ inside.T))
    assert left / np.linalg.norm(exact) == pytest.approx(background.error, rel=1e-3)
    np.testing.assert_allclose(background.coefficients, (weights - middle) @ overlaps, atol=0.1 * exact[n] / 1500**0.5)
