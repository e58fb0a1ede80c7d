"""What the PDE's responses cost. Each case yields rows: what is measured, the ratio, and the target."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import ufl
from reference import WORLD, in_turns, seconds, square, voxels

import femda
from femda.algebra.krylov import set_up
from femda.manifold.equation import assembled
from femda.workflow.linearising import responses_for

# isort: split
from dolfinx import fem


class Wind(femda.Problem):
    parameters = {"x": (0.2, 0.4), "y": (0.3, 0.7), "speed": (0.5, 1.5)}

    def __init__(self, comm, unknowns):
        self.space = space = square(unknowns)
        self._values = x, y, speed, leak = [fem.Constant(space.mesh, 0.0) for _ in range(4)]
        u, v, at = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)
        self.left = (0.05 * ufl.dot(ufl.grad(u), ufl.grad(v)) + speed * u.dx(0) * v) * ufl.dx
        source = ufl.exp(-((at[0] - x) ** 2 + (at[1] - y) ** 2) / 0.03)
        source += leak * ufl.exp(-((at[0] - 0.6) ** 2 + (at[1] - 0.8) ** 2) / 0.005)
        self.bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space)]
        self.pde = femda.Solver(self.left == source * v * ufl.dx(degree=2), fem.Function(space), self.bcs)

    def solve(self, x, y, speed, leak=0.0):
        for constant, value in zip(self._values, (x, y, speed, leak), strict=True):
            constant.value = value
        return self.pde()


def responses():
    for unknowns in (26_000, 250_000):
        problem = Wind(WORLD, unknowns)
        snapshots, equation = femda.sample(problem, 4), problem.pde.internal
        background, found = femda.pod(snapshots, femda.l2(problem.space), 2), []

        def with_a_new_product(problem=problem, own=(equation, snapshots, background), found=found):
            found[:] = [len(responses_for(problem, *own, femda.h1(problem.space, 0.1)).states)]

        def plain(problem=problem, equation=equation, found=found):
            solver = set_up(matrix := assembled(problem.left, problem.bcs), "", equation.options)
            solution, load = matrix.createVecs()
            load.setRandom()
            for _ in range(found[0]):
                solver.solve(load, solution)

        spent = seconds(with_a_new_product, 2)
        label = f"{found[0]} responses on {unknowns:,} unknowns, with their smooth loads ({spent:.1f} s)"
        yield f"{label}: time over as many solves with one factor", spent / seconds(plain, 2), "≤ 3"


def frames_with_loads():
    warnings.simplefilter("ignore", femda.FemdaWarning)
    problem, rng = Wind(WORLD, 10_000), np.random.default_rng(0)
    model = femda.train(problem, 64, 20)
    plain = replace(model.background, internal=replace(model.background.internal, responses=None))
    models = model, replace(model, background=plain)
    for across in (4, 14, 40):
        sensors, ratios = voxels(problem.space, across, across), []
        estimators = [own.estimator(sensors) for own in models]
        for leak in (0.0, 1.0):
            ideal = [sensors(problem.solve(*rng.uniform((0.2, 0.3, 0.5), (0.4, 0.7, 1.5)), leak)) for _ in range(16)]
            readings = rng.normal(np.tile(ideal, (32, 1)), 0.01 * np.std(ideal))
            new, old = in_turns(*(partial(own, readings) for own in estimators))
            ratios.append(new / old)
        yield (
            f"a frame of {across**2:,} sensors with loads, right PDE: time over the smooth update's",
            ratios[0],
            "≤ 1.5",
        )
        yield "the same with a leak", ratios[1], "≤ 1.5"
