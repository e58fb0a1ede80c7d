import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import femda
from femda.algebra import krylov

from support import square

pytestmark = pytest.mark.parallel


def line_problem(equation, cells=4, **options):
    space = square(cells, ("Lagrange", 2))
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


def poisson(_, u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx == 2 * v * ufl.dx


@pytest.fixture
def petsc():
    """Options as the command line would give them."""
    before = set(PETSc.Options().getAll())
    yield PETSc.Options()
    for name in set(PETSc.Options().getAll()) - before:
        del PETSc.Options()[name]


@pytest.mark.parametrize("preconditioner", ["gamg", "jacobi"])
def test_a_preconditioner_alone_gets_a_krylov_method(petsc, preconditioner):
    petsc["pde_pc_type"] = petsc["femda_riesz_pc_type"] = preconditioner
    solver, state, x = line_problem(poisson)
    np.testing.assert_allclose(solver().x.array, 1 + 2 * x - x**2, atol=1e-9)
    space = state.function_space
    sensor, product = femda.sensors.points(space, [(0.3, 0.4)]), femda.h1(space, 0.5)
    assert product(femda.ObservationSpace(sensor, product)[0], state) == pytest.approx(1.51, rel=1e-8)


def test_one_sweep_is_not_passed_off_as_a_solution(petsc):
    for prefix in ("pde_", "femda_riesz_"):
        petsc[f"{prefix}pc_type"], petsc[f"{prefix}ksp_type"] = "jacobi", "preonly"
    solver, state, _ = line_problem(poisson)
    with pytest.raises(femda.DivergedError, match="does not satisfy"):
        solver()
    space = state.function_space
    with pytest.raises(femda.DivergedError, match="-femda_riesz_"):
        femda.ObservationSpace(femda.sensors.points(space, [(0.3, 0.4)]), femda.h1(space, 0.5))[0]


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize("imbalance", [1.0, 1e-4])
def test_a_singular_pde_diverges(linear, imbalance):
    space = square(12)
    state, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)
    load = (x[0] - 0.5 + fem.Constant(space.mesh, imbalance)) * v * ufl.dx
    conduction = ufl.inner(ufl.grad(ufl.TrialFunction(space) if linear else state), ufl.grad(v)) * ufl.dx
    with pytest.raises(femda.DivergedError):
        femda.Solver(conduction == load if linear else conduction - load == 0, state)()
    assert not state.x.array.any()


def test_mumps_gets_more_workspace_when_it_runs_short(petsc, monkeypatch):
    for prefix in ("pde_", "femda_riesz_"):
        petsc[f"{prefix}mat_mumps_icntl_14"] = -90
    shortages, lacks_room = [], krylov.lacks_room
    monkeypatch.setattr(krylov, "lacks_room", lambda solver: shortages.append(lacks_room(solver)) or shortages[-1])
    solver, state, x = line_problem(poisson, cells=40)
    np.testing.assert_allclose(solver().x.array, 1 + 2 * x - x**2, atol=1e-9)
    space = state.function_space
    sensor, product = femda.sensors.points(space, [(0.3, 0.4)]), femda.h1(space, 0.5)
    assert product(femda.ObservationSpace(sensor, product)[0], state) == pytest.approx(1.51, rel=1e-8)
    assert any(shortages)
    assert petsc["pde_mat_mumps_icntl_14"] == "-90"
