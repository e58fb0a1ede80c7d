import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import femda
from femda.algebra.sparse import owned_rows
from femda.manifold.equation import assembled

from support import WORLD
from vibrating import Rod, error, in_rod

pytestmark = pytest.mark.parallel


def cantilever(comm):
    """Its clamp moves, and holds only one component. Its load is complex."""
    real = fem.functionspace(mesh.create_rectangle(comm, [(0, 0), (2, 1)], (4, 3)), ("Lagrange", 2, (2,)))
    u, v, x = ufl.TrialFunction(real), ufl.TestFunction(real), ufl.SpatialCoordinate(real.mesh)
    left = mesh.locate_entities_boundary(real.mesh, 1, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(1e-3, fem.locate_dofs_topological(real.sub(1), 1, left), real.sub(1))]
    stiffness = (2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) + ufl.div(u) * ufl.div(v)) * 500 * ufl.dx
    forms = stiffness, (1 + x[0]) * ufl.dot(u, v) * ufl.dx, 3 * u[0] * v[0] * ufl.ds
    return real, forms, (x[0] * v[1] * ufl.dx, x[1] * v[0] * ufl.ds), bcs


def test_the_solver_agrees_with_a_dense_complex_solve():
    places, omega = np.random.default_rng(0).random((9, 2)) * [2, 1], 2 * np.pi * 3.7
    real, forms, loads, (bc,) = cantilever(MPI.COMM_SELF)
    stiffness, mass, damping = (owned_rows(assembled(form)).toarray() for form in forms)
    matrix = stiffness + 1j * omega * damping - omega**2 * mass
    vectors = [fem.assemble_vector(fem.form(own)) for own in loads]
    load, fixed = [1, 1j] @ np.array([own.array for own in vectors]), bc.dof_indices()[0]
    matrix[fixed], load[fixed] = np.eye(len(matrix))[fixed], 1e-3
    exact = femda.sensors.points(real, places).internal.columns.T @ np.linalg.solve(matrix, load)

    _, forms, loads, bcs = cantilever(WORLD)
    solver = femda.HarmonicSolver(*forms, load=loads, bcs=bcs)
    assert error(femda.sensors.points(solver.space, places)(solver(3.7)), exact) < 1e-10


@pytest.mark.parametrize("frequency", [31.0, 250.0, 1100.0, 1750.0])
def test_a_rod_has_its_closed_form(frequency):
    rod, places = Rod(WORLD), np.linspace(0.05, 1, 11)
    assert error(femda.sensors.points(rod.space, places)(rod.solve(frequency)), in_rod(places, [frequency])[0]) < 1e-5


def test_each_kind_of_sensor_reads_both_parts_alike():
    real, forms, loads, bcs = cantilever(WORLD)
    solver = femda.HarmonicSolver(*forms, load=loads, bcs=bcs)
    state, parts = solver(3.7), [fem.Function(real), fem.Function(real)]
    parts[0].x.array[:], parts[1].x.array[:] = state.x.array.view(complex).real, state.x.array.view(complex).imag

    def sensors(space):
        make = femda.sensors
        return (
            make.points(space, [(1, 0.5)], direction=(3, 4))
            + make.boxes(space, [(1, 0.5)], 0.4)
            + make.gaussians(space, [(1, 0.5)], 0.1, direction=1)
            + make.strain_gauges(space, [(1.2, 0.4)], 30, 0.2)
            + make.forms(space, [loads[0], lambda u: ufl.div(u) * ufl.dx])
            + make.forms(space, lambda u: u * ufl.ds, direction=1)
            + make.points(space, [(1, 0.5), (2, 1)], direction=0).combined([1, -2])
        )

    assert np.allclose(sensors(solver.space)(state), [1, 1j] @ np.array(list(map(sensors(real), parts))), 1e-12, 0)


def test_sweeps_follow_a_damping_that_changes_with_the_frequency():
    model, places = femda.train(Rod(WORLD, loss=0.002)), np.linspace(0.05, 1, 11)
    sweeps = model.background.internal.sweeps
    modes = np.array([femda.sensors.points(model.space, places)(mode) for mode in model.background])
    inside = (sweeps.frequencies > 20) & (sweeps.frequencies < 2000)
    found, exact = sweeps.coefficients[inside] @ modes, in_rod(places, sweeps.frequencies[inside], loss=0.002)
    # None of the 64 snapshots need be near a resonance, whose width is a five-hundredth of its frequency.
    assert (np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)).max() < 0.01


def test_sweeps_follow_a_support_that_moves():
    class Shaken(femda.Problem):
        parameters = {"frequency": (1.0, 8.0)}

        def __init__(self, comm):
            _, forms, _, bcs = cantilever(comm)
            self.solver = femda.HarmonicSolver(*forms, bcs=bcs)
            self.space = self.solver.space

        def solve(self, frequency):
            return self.solver(frequency)

    model = femda.train(problem := Shaken(WORLD), 24, tolerance=1e-7)
    sweeps, sensors = model.background.internal.sweeps, femda.sensors.points(model.space, [(2, 1), (0, 0.4), (1, 0)])
    modes = np.array(list(map(sensors, model.background)))
    for row in range(400, len(sweeps.frequencies) - 400, 701):
        assert error(sweeps.coefficients[row] @ modes, sensors(problem.solve(sweeps.frequencies[row]))) < 1e-3


def test_a_solve_that_reshapes_its_state_is_not_swept():
    class Conjugated(Rod):
        def solve(self, frequency):
            state = super().solve(frequency)
            state.x.array[:] **= 3
            return state

    with pytest.warns(femda.FemdaWarning, match="nearest snapshots"):
        assert femda.train(Conjugated(WORLD), 16, tolerance=1e-3).background.internal.sweeps is None


def test_what_cannot_be_solved_is_refused_with_its_cause():
    real, (stiffness, mass, _), (load, _), _ = cantilever(WORLD)
    with pytest.raises(femda.DivergedError, match="free body at 0 Hz"):
        femda.HarmonicSolver(stiffness, mass, load=load)(0.0)
    with pytest.raises(femda.FemdaError, match="`mass` must be a bilinear"):
        femda.HarmonicSolver(stiffness, load, load=load)
    with pytest.raises(femda.FemdaError, match="Nothing drives"):
        femda.HarmonicSolver(stiffness, mass)
    solver = femda.HarmonicSolver(stiffness, mass, load=load)
    with pytest.raises(femda.FemdaError, match="cannot be negative"):
        solver(-1.0)
    with pytest.raises(femda.FemdaError, match="not both complex"):
        femda.sensors.points(real, [(1, 0.5)])(solver(1.0))
