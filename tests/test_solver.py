import numpy as np
import pytest
import ufl
from dolfinx import fem

import femda

from support import square

pytestmark = pytest.mark.parallel


def line_problem(equation, **options):
    space = square(4, ("Lagrange", 2))
    ends = [fem.locate_dofs_geometrical(space, lambda x, end=end: np.isclose(x[0], end)) for end in (0, 1)]
    state = fem.Function(space)
    state.x.array[:] = 1
    bcs = [fem.dirichletbc(value, dofs, space) for value, dofs in zip((1.0, 2.0), ends, strict=True)]
    solver = femda.Solver(equation(state, ufl.TrialFunction(space), ufl.TestFunction(space)), state, bcs, **options)
    return solver, state, space.tabulate_dof_coordinates()[:, 0]


def nonlinear(state, u, v):
    return state * ufl.inner(ufl.grad(state), ufl.grad(v)) * ufl.dx == 0


def test_linear_and_newton_solves_match_closed_forms():
    solver, _, x = line_problem(lambda _, u, v: ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx == 2 * v * ufl.dx)
    np.testing.assert_allclose(solver().x.array, 1 + 2 * x - x**2, atol=1e-12)
    solver, _, x = line_problem(nonlinear)
    np.testing.assert_allclose(solver().x.array, np.sqrt(1 + 3 * x), atol=1e-3)


def test_a_diverged_solve_is_named_and_changes_nothing():
    solver, state, _ = line_problem(nonlinear, options={"snes_max_it": 1})
    with pytest.raises(femda.DivergedError, match="DIVERGED_MAX_IT"):
        solver()
    assert (state.x.array == 1).all()
