import numpy as np
import pytest
import ufl
from dolfinx import fem

import femda
from femda.algebra.basis import Basis
from femda.algebra.smooth import smooth_basis

from support import square

pytestmark = pytest.mark.parallel

WAVES = np.pi**2 * np.array([0, 1, 1, 2, 4, 4])


@pytest.mark.parametrize("element", [("P", 1), ("P", 2), ("P", 1, (2,)), "taylor-hood"], ids=str)
def test_each_component_gets_the_laplacians_eigenvalues_whatever_the_weight(element):
    basis = smooth_basis(femda.h1(square(24, element), 0.5, weight=7.0), 48)
    for eigenvalues in basis.eigenvalues:
        np.testing.assert_allclose(eigenvalues[:6], 1 + 0.25 * WAVES, rtol=0.02)


def gradient_only(space, bcs):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return femda.InnerProduct(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, bcs)


@pytest.mark.parametrize(
    "make", [lambda V, bcs: femda.h1(V, 0.2, bcs=bcs), lambda V, bcs: femda.l2(V, bcs=bcs), gradient_only]
)
def test_any_product_gives_smooth_functions_that_vanish_on_dirichlet_values(make):
    space = square(24)
    edge = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    first = smooth_basis(make(space, [fem.dirichletbc(1.0, edge, space)]), 48).functions[0]
    x = np.linspace(0, 1, 7)
    values = femda.sensors.points(space, np.column_stack([x, x]))(first)
    np.testing.assert_allclose(values / values[-1], np.sin(np.pi * x / 2), atol=0.01)
    assert not first.x.array[edge].any()


def test_cells_that_the_product_does_not_join_are_joined():
    (eigenvalues,) = smooth_basis(femda.h1(square(16, ("DG", 0), shape="quadrilateral"), 0.2), 48).eigenvalues
    np.testing.assert_allclose(
        (eigenvalues[:6] - eigenvalues[0]) / (eigenvalues[1] - eigenvalues[0]), WAVES / WAVES[1], atol=0.1
    )


@pytest.mark.parametrize("element", [("P", 1), "taylor-hood"], ids=str)
def test_a_large_mesh_gets_them_from_one_solve_each(element, monkeypatch):
    monkeypatch.setattr("femda.algebra.smooth._LARGE", 0)
    space = square(48, element)
    basis = smooth_basis(femda.h1(space, 0.5), 100)
    assert basis.mixes
    for eigenvalues in basis.eigenvalues:
        np.testing.assert_allclose(eigenvalues[:6], 1 + 0.25 * WAVES, rtol=0.03)
    places, weights = (
        np.random.default_rng(0).random((300, 2)),
        np.random.default_rng(1).standard_normal((len(basis), 1)),
    )
    probes, field = femda.sensors.points(space, places, 0), Basis(space, 1)
    readings, wave = basis.read(*probes.internal.support), np.cos(np.pi * places).prod(axis=1)
    assert np.abs(readings @ np.linalg.lstsq(readings, wave, rcond=None)[0] - wave).max() < 0.01
    basis.add_to(field, weights)
    np.testing.assert_allclose(probes(field[0]), readings @ weights[:, 0], atol=1e-9)
    variance = basis.variance([], weights @ weights.T)
    np.testing.assert_allclose(variance, field.array[:, 0] ** 2, atol=1e-6)
