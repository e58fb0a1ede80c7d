import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import femda

from support import WORLD, interpolated, square

pytestmark = pytest.mark.parallel


def test_weighted_h1_matches_its_integrals():
    space = square(4)
    u, y = interpolated(space, lambda x: x[0]), ufl.SpatialCoordinate(space.mesh)[1]
    assert femda.h1(space, 0.5, weight=y, gradient_weight=3)(u, u) == pytest.approx(1 / 6 + 0.25 * 3)


def test_each_part_has_its_own_weight():
    state = fem.Function(square(4, "taylor-hood"))
    state.x.array[:] = 1
    assert femda.l2(state.function_space, weight=[3, 10])(state, state) == pytest.approx(3 * 2 + 10)


def test_a_points_representer_is_the_greens_function():
    space = fem.functionspace(mesh.create_interval(WORLD, 200, [-1, 1]), ("Lagrange", 2))
    representer = femda.ObservationSpace(femda.sensors.points(space, [0.0]), femda.h1(space, 0.2))[0]
    x = space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(representer.x.array, np.cosh((1 - abs(x)) / 0.2) / (0.4 * np.sinh(5)), rtol=1e-6)


def test_jumps_let_a_reading_reach_beyond_its_cell():
    space = fem.functionspace(mesh.create_interval(WORLD, 201, [-1, 1]), ("DG", 0))
    representer = femda.ObservationSpace(femda.sensors.points(space, [0.0]), femda.h1(space, 0.2, jumps=True))[0]
    x = space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(representer.x.array, np.cosh((1 - abs(x)) / 0.2) / (0.4 * np.sinh(5)), rtol=1e-3)


def test_forms_that_are_no_inner_product_are_refused():
    space = square(4)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    sensors, stiffness = femda.sensors.points(space, [[0.5, 0.5]]), ufl.inner(ufl.grad(u), ufl.grad(v))
    cases = [
        ("not symmetric", u * v + u.dx(0) * v),
        ("definite", stiffness),
        ("definite", stiffness - 5 * u * v),
        ("bilinear", v),
    ]
    for message, integrand in cases:
        with pytest.raises(femda.FemdaError, match=message):
            femda.ObservationSpace(sensors, femda.InnerProduct(integrand * ufl.dx))[0]
