"""Small problems for the methods with the solver in the loop."""

from collections.abc import Iterator

import basix.ufl
import numpy as np
import ufl

import femda

# isort: split
from dolfinx import fem, mesh
from mpi4py import MPI


class Lorenz96(femda.Problem):
    """Forty cells on a ring, each of about unit length. It runs on one rank."""

    time_step, size = 0.05, 40

    def __init__(self, comm: MPI.Comm) -> None:
        numbers = np.arange(self.size)
        angles, radius = 2 * np.pi * numbers / self.size, self.size / 2 / np.pi
        element = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(2,)))
        cells, nodes = np.column_stack([numbers, np.roll(numbers, -1)]), radius * np.c_[np.cos(angles), np.sin(angles)]
        self.space = fem.functionspace(mesh.create_mesh(comm, cells=cells, x=nodes, e=element), ("DG", 0))
        places = self.space.tabulate_dof_coordinates()[:, :2]
        order = np.argsort(np.arctan2(places[:, 1], places[:, 0]))
        self.order, self.sensors = order, femda.sensors.points(self.space, places[order])
        self._near = np.empty((3, self.size), dtype=int)
        self._near[:, order] = [np.roll(order, -1), np.roll(order, 2), np.roll(order, 1)]

    def _rate(self, x: np.ndarray) -> np.ndarray:
        ahead, second, behind = x[self._near]
        return (ahead - second) * behind - x + 8

    def step(self, x: np.ndarray, step: float) -> np.ndarray:
        """Runge and Kutta's of fourth order."""
        k1 = self._rate(x)
        k2 = self._rate(x + step / 2 * k1)
        k3 = self._rate(x + step / 2 * k2)
        return x + step / 6 * (k1 + 2 * k2 + 2 * k3 + self._rate(x + step * k3))

    def advance(self, state: fem.Function, time: float, step: float) -> fem.Function:
        state.x.array[:] = self.step(state.x.array, step)
        return state

    def twin(self, frames: int, members: int, seed: int) -> tuple[np.ndarray, np.ndarray, femda.Snapshots]:
        """Truths in the sensors' order, their readings, and initial members: DAPPER's setting `sakov2008`."""
        rng, start = np.random.default_rng(seed), np.eye(self.size)[self.order[0]]
        truths, drawn = [start + 0.001**0.5 * rng.standard_normal(self.size)], fem.Function(self.space)
        while len(truths) < frames:
            truths.append(self.step(truths[-1], self.time_step))

        def member() -> fem.Function:
            drawn.x.array[:] = start + 0.001**0.5 * rng.standard_normal(self.size)
            return drawn

        ordered = np.array(truths)[:, self.order]
        return ordered, rng.normal(ordered), femda.Snapshots(member() for _ in range(members))


class MovingHeater(femda.Problem):
    """A narrow heater crosses a plate from left to right. `leak` adds a fixed one, which is no parameter."""

    parameters = {"x": (0.1, 0.5), "y": (0.2, 0.8), "power": (0.5, 2.0)}
    fields, time_step, leak, speed = {"temperature": "K"}, 0.1, 0.0, 0.25

    def __init__(self, comm: MPI.Comm, cells: int = 16, steps: int = 16) -> None:
        grid = mesh.create_unit_square(comm, cells, cells)
        self.space, self._steps = fem.functionspace(grid, ("Lagrange", 1)), steps
        self._state, self._before = fem.Function(self.space), fem.Function(self.space)
        self._place, self._sizes = fem.Constant(grid, (0.0, 0.0)), fem.Constant(grid, (0.0, 0.0, 1.0))
        u, v, x = ufl.TrialFunction(self.space), ufl.TestFunction(self.space), ufl.SpatialCoordinate(grid)
        power, leak, step = self._sizes
        heat = sum(
            size * 10 * ufl.exp(-ufl.dot(x - place, x - place) / 0.1**2)
            for size, place in ((power, self._place), (leak, ufl.as_vector([0.8, 0.25])))
        )
        left = (u * v / step + 0.05 * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx + 0.1 * u * v * ufl.ds
        self.pde = femda.Solver(left == (self._before / step + heat) * v * ufl.dx(degree=3), self._state)

    def advance(self, state: fem.Function, time: float, step: float, x: float, y: float, power: float) -> fem.Function:
        self._before.x.array[:] = state.x.array
        self._place.value, self._sizes.value = (x + self.speed * (time + step), y), (power, self.leak, step)
        return self.pde()

    def solve(self, **parameters: float) -> Iterator[fem.Function]:
        self._state.x.array[:] = 0
        yield self._state
        for k in range(self._steps - 1):
            yield self.advance(self._state, k * self.time_step, self.time_step, **parameters)


class SoftPlate(femda.Problem):
    """A plate that is held on the left, and pulled on the right. Its stiffness is an unknown field."""

    fields = {"displacement": ""}

    def __init__(self, comm: MPI.Comm, cells: int = 24, modes: int = 300) -> None:
        grid = mesh.create_rectangle(comm, [(0, 0), (2, 1)], (2 * cells, cells))
        self.space, self.scalars = (fem.functionspace(grid, ("Lagrange", 1, shape)) for shape in ((2,), ()))
        self.parameters = {
            "stiffness": femda.RandomField(self.scalars, 0.0, 0.5, length=0.3, modes=modes),
            "angle": 0.0,
        }
        self._modulus, self._pull = fem.Function(self.scalars), fem.Constant(grid, (0.0, 0.0))
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        strain, x = ufl.sym(ufl.grad(u)), ufl.SpatialCoordinate(grid)
        stress = self._modulus / (1 - 0.3**2) * (0.7 * strain + 0.3 * ufl.tr(strain) * ufl.Identity(2))
        held = fem.locate_dofs_geometrical(self.space, lambda x: np.isclose(x[0], 0))
        pull = ufl.conditional(x[0] > 2 - 1e-9, 1, 0) * ufl.dot(self._pull, v) * ufl.ds
        equation = ufl.inner(stress, ufl.grad(v)) * ufl.dx == pull
        self.pde = femda.Solver(equation, fem.Function(self.space), [fem.dirichletbc(np.zeros(2), held, self.space)])

    def solve(self, stiffness: fem.Function, angle: float = 0.0) -> fem.Function:
        """`stiffness` is the logarithm of Young's modulus."""
        self._modulus.x.array[:], self._pull.value = np.exp(stiffness.x.array), (np.cos(angle), np.sin(angle))
        return self.pde()

    def soft_spot(self, place: np.ndarray) -> fem.Function:
        """The modulus halves in a disk, which is no draw from the prior."""
        spot = fem.Function(self.scalars)
        spot.interpolate(lambda x: np.log(0.5) * (np.hypot(x[0] - place[0], x[1] - place[1]) < 0.15))
        return spot
