"""A `pde`'s responses, held against closed forms and against solves of the PDE itself."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import femda
from femda.algebra import spaces
from femda.algebra.basis import Basis
from femda.manifold.loads import constraints

from support import WORLD, relative_error, square

pytestmark = pytest.mark.parallel


class Rod(femda.Problem):
    """−(k(u) u′)′ = power + extra, and u(0) = 0."""

    parameters, snapshot_count = {"power": (1.0, 3.0)}, 8

    def __init__(self, comm, slope=0.0, loads=lambda f, v: None, held=True):
        self.space = space = fem.functionspace(mesh.create_unit_interval(comm, 24), ("Lagrange", 2))
        self.power, self.extra, u = fem.Constant(space.mesh, 0.0), fem.Function(space), fem.Function(space)
        v, left = ufl.TestFunction(space), fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
        residual = ((1 + slope * u**2) * u.dx(0) * v.dx(0) - (self.power + self.extra) * v) * ufl.dx
        bcs = [fem.dirichletbc(0.0, left, space)] * held
        self.pde = femda.Solver(residual == 0, u, bcs, loads=loads(ufl.TrialFunction(space), v))

    def solve(self, power):
        self.power.value = power
        return self.pde()


def load_and_response(model, weights, index=0):
    """As Functions, for weights on the smoothest functions of one load."""
    responses, load = model.background.internal.responses, Basis(model.space, 1)
    own = np.pad(weights, (0, len(responses.loads[index].functions) - len(weights)))
    responses.loads[index].functions.add_to(load, own[:, None])
    return load[0], spaces.function(model.space, responses.states.array[:, responses.spans[index]] @ own)


@pytest.mark.parametrize("slope", [0.0, 2.0])
def test_a_response_is_the_derivative_of_the_solution_in_the_middle_of_the_ranges(slope):
    problem = Rod(WORLD, slope)
    load, response = load_and_response(femda.train(problem), [1.0, -2.0, 0.5, 1.5])
    states = []
    for step in (1e-3, -1e-3):
        problem.extra.x.array[:] = step * load.x.array
        states.append(problem.solve(2.0).copy())
    states[0].x.array[:] = (states[0].x.array - states[1].x.array) / 2e-3
    assert relative_error(response, states[0]) < 1e-5  # the differences' own error is of the order of the step's square


def test_a_flux_has_the_linear_response_and_lies_on_the_boundary():
    model = femda.train(Rod(WORLD, loads=lambda f, v: {"heat": f * v * ufl.dx, "flux [W]": f * v * ufl.ds}))
    flux, response = load_and_response(model, [1.0, 0.5], index=1)
    points = femda.sensors.points(model.space, [0.25, 0.5, 1.0])
    assert points(response) == pytest.approx(points(flux)[2] * np.array([0.25, 0.5, 1.0])) and points(flux)[2]
    assert points(flux)[:2] == pytest.approx(0) and "heat, flux" in repr(model)

    sensors = femda.sensors.points(model.space, x := np.linspace(0.02, 1, 30))
    estimate = model.estimator(sensors, sigma=1e-4)(2 * (x - x**2 / 2) + 0.3 * x)
    value, std = points(estimate.source(name="flux"))[2], points(estimate.source_std(name="flux"))[2]
    assert abs(value - 0.3) < 2 * std < 0.15
    with pytest.raises(femda.FemdaError, match=r"no load 'wind'\. It has: heat, flux"):
        estimate.source(0, "wind")


class Cooling(femda.Problem):
    """u̇ = 0.01 Δu − rate · u + heat in an insulated cube, by steps of first or second order."""

    parameters, snapshot_count, time_step, steps = {"level": (1.0, 2.0)}, 3, 0.1, 40

    def __init__(self, comm, rate, weights):
        self.space = space = fem.functionspace(mesh.create_unit_cube(comm, 3, 3, 3), ("Lagrange", 1))
        self.state, self.heat, *self.past = (fem.Function(space) for _ in range(2 + len(weights)))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        known = sum(weight * past for weight, past in zip(weights, self.past, strict=True)) / self.time_step
        left = (sum(weights) / self.time_step + rate) * u * v + 0.01 * ufl.dot(ufl.grad(u), ufl.grad(v))
        self.pde = femda.Solver(left * ufl.dx == (known + self.heat) * v * ufl.dx, self.state)

    def solve(self, level):
        self.heat.x.array[:] = 0.1
        for function in (self.state, *self.past):
            function.interpolate(lambda x: level + x[0] ** 2)
        for _ in range(self.steps):
            self.pde()
            self.past[-1].x.array[:] = self.past[0].x.array
            self.past[0].x.array[:] = self.state.x.array
            yield self.state


@pytest.mark.parametrize(("rate", "weights"), [(0.0, [1.0]), (5.0, [1.0]), (5.0, [2.0, -0.5])])
def test_a_transient_responds_as_to_a_load_that_has_lasted_for_its_run(rate, weights):
    problem = Cooling(WORLD, rate, weights)
    load, response = load_and_response(femda.train(problem, modes=2), [1.0, 0.3])
    mean, duration = femda.sensors.boxes(problem.space, [[0.5] * 3], 1.0), problem.steps * problem.time_step
    # The mean follows u̇ = f − rate · u, so that it reaches f t without cooling, and f / rate with strong cooling.
    exact = mean(load) * (-np.expm1(-rate * duration) / rate if rate else duration)
    assert mean(response) == pytest.approx(exact, rel=2 / (rate * duration) if rate else 0.05)


@pytest.mark.parametrize("stabilised", [False, True])
def test_continuity_is_a_constraint_and_heat_is_none(stabilised):
    parts = [
        basix.ufl.element("P", "triangle", 2 - stabilised, shape=(2,)),
        *[basix.ufl.element("P", "triangle", 1)] * 2,
    ]
    state = fem.Function(space := square(8, basix.ufl.mixed_element(parts)))
    (u, p, heat), (v, q, s) = ufl.split(state), ufl.TestFunctions(space)
    state.sub(2).interpolate(lambda x: x[1])  # in layers, so that buoyancy and transport are each other's transpose
    residual = ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(u, v) - p * ufl.div(v) + q * ufl.div(u) - heat * v[1]
    residual += ufl.dot(ufl.grad(heat), ufl.grad(s) + u * s) + heat * s
    residual += 1e-3 * ufl.dot(ufl.grad(p), ufl.grad(q)) if stabilised else 0
    assert constraints(femda.Solver(residual * ufl.dx == 0, state).internal.jacobian()) == [False, True, False]


def test_a_pde_of_another_space_is_refused_before_any_solve_and_another_type_is_passed_over():
    problem = Rod(WORLD)
    solver, problem.pde = problem.pde, Rod(WORLD).pde
    with pytest.raises(femda.FemdaError, match=r"Rod\.pde does not fit .* different meshes"):
        femda.train(problem)
    assert problem.power.value == 0
    problem.pde = lambda: solver()
    estimator = femda.train(problem).estimator(femda.sensors.points(problem.space, [0.5, 1.0]))
    with pytest.raises(femda.FemdaError, match="whose `pde` is its femda"):
        estimator([0.75, 1.0]).source()


@pytest.mark.parametrize(
    ("loads", "message"),
    [
        (lambda f, v: v * ufl.dx, "must be a form of a trial function"),
        (lambda f, v: {"wind": f.dx(0) * v * ufl.dx}, "'wind' must be symmetric and positive"),
        (lambda f, v: -f * v * ufl.dx, "must be symmetric and positive"),
        (lambda f, v: (1 - ufl.SpatialCoordinate(v.ufl_function_space().mesh)[0]) * f * v * ufl.ds, "has no effect"),
    ],
)
def test_loads_that_cannot_serve_are_refused(loads, message):
    with pytest.raises(femda.FemdaError, match=message):
        femda.train(Rod(WORLD, loads=loads))


def test_a_singular_pde_leaves_the_smooth_update():
    class Floating(Rod):
        def solve(self, power):
            self.extra.interpolate(lambda x: power * x[0])
            return self.extra

    with pytest.warns(femda.FemdaWarning, match="pde is left out, so the update is a smooth one"):
        assert femda.train(Floating(WORLD, held=False)).background.internal.responses is None
