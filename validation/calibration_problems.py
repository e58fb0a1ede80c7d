"""Four small problems for calibration.py. Each can be solved with a fault that no snapshot has."""

from collections.abc import Iterator

import numpy as np
import ufl

import femda

# isort: split
from dolfinx import fem, mesh
from mpi4py import MPI


class Simulated(femda.Problem):
    sides: tuple[float, ...] = (1.0, 1.0)
    held: tuple[float, ...] = (0.0,)  # the values of x at which the field is zero
    components, peak, given = 1, "max(u)", ""
    fields = {"u": ""}
    time_step: float | None = None

    def _build(self, grid: mesh.Mesh, *names: str) -> tuple[dict[str, fem.Constant], ufl.core.expr.Expr]:
        """The Constants, and a bell of unit height at the fault's place."""
        self.space = fem.functionspace(grid, ("Lagrange", 1, (self.components,) * (self.components > 1)))
        self._values = {name: fem.Constant(grid, 0.0) for name in (*self.parameters, "fault", *names)}
        self._place, x = fem.Constant(grid, np.zeros(len(self.sides))), ufl.SpatialCoordinate(grid)
        self._state, self._x = fem.Function(self.space), x
        held = fem.locate_dofs_geometrical(self.space, lambda x: np.isclose(x[0, :, None], self.held).any(axis=1))
        self._bcs = [fem.dirichletbc(np.zeros(self.space.value_shape), held, self.space)]
        return self._values, ufl.exp(-ufl.dot(x - self._place, x - self._place) / 0.15**2)

    def _solved(self, **values: float) -> fem.Function:
        for name, value in values.items():
            self._values[name].value = value
        return self._solver().copy()

    def solve(self, **parameters: float):
        return self._solved(**{"fault": 0.0, **parameters})

    def ambient_product(self) -> femda.InnerProduct:
        return femda.h1(self.space, 0.25, bcs=self._bcs)

    def peak_of(self, state: fem.Function) -> float:
        return float(state.x.array.max())

    def _drawn(self, count: int, rng: np.random.Generator, beyond: bool) -> dict[str, np.ndarray]:
        """Beyond the range, one parameter lies past one of its ends, by up to a tenth of its width."""
        shares = rng.random((len(self.parameters), count))
        if beyond:
            shares[rng.integers(len(shares))] = 0.5 + rng.choice([-1, 1]) * rng.uniform(0.5, 0.6, count)
        each = zip(self.parameters.items(), shares, strict=True)
        return {name: low + share * (high - low) for (name, (low, high)), share in each}

    def truths(self, frames: int, rng: np.random.Generator, beyond: bool, wrong: bool) -> tuple[femda.Snapshots, dict]:
        """Unseen states, and their parameters."""
        self._place.value, fault = rng.uniform(0.2, 0.9, len(self.sides)) * self.sides, wrong * rng.uniform(0.3, 1)
        if self.time_step:
            values = {name: float(own[0]) for name, own in self._drawn(1, rng, beyond).items()}
            return femda.Snapshots(list(self.solve(fault=fault, **values))[-frames:]), values
        table = self._drawn(frames, rng, beyond)
        rows = ({name: own[k] for name, own in table.items()} for k in range(frames))
        return femda.Snapshots([self.solve(fault=fault, **row) for row in rows]), table


class Plate(Simulated):
    """A steady plate with a source of unknown power and place. Its fault is a second source."""

    parameters = {"power": (0.5, 1.5), "position": (0.3, 0.7), "cooling": (0.0, 4.0)}
    snapshot_count, mode_count, given = 64, 8, "cooling"

    def __init__(self, comm: MPI.Comm) -> None:
        (c, bell), x = self._build(mesh.create_unit_square(comm, 20, 20)), self._x
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        heat = c["power"] * ufl.exp(-((x[0] - c["position"]) ** 2 + (x[1] - 0.5) ** 2) / 0.03) + 0.2 * c["fault"] * bell
        left = (ufl.dot(ufl.grad(u), ufl.grad(v)) + c["cooling"] * u * v) * ufl.dx
        self._solver = femda.Solver(left == heat * v * ufl.dx(degree=4), self._state, self._bcs)


class Cantilever(Simulated):
    """A steady elastic beam under its weight, and a pull and a shear at its end. Its fault is a soft spot."""

    parameters = {"weight": (0.0, 1.0), "pull": (2.0, 10.0), "shear": (0.5, 1.5)}
    snapshot_count, mode_count, given = 32, 3, "weight"
    sides, components, peak = (2.0, 1.0), 2, "max(magnitude(u))"

    def __init__(self, comm: MPI.Comm) -> None:
        (c, bell), x = self._build(mesh.create_rectangle(comm, [(0, 0), self.sides], (24, 12))), self._x
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        work = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) + ufl.div(u) * ufl.div(v)
        end = ufl.conditional(x[0] > 1.999, 1, 0) * (c["pull"] * v[0] - c["shear"] * v[1]) * ufl.ds
        left = (1 - 0.95 * c["fault"] * bell) * work * ufl.dx(degree=2)
        self._solver = femda.Solver(left == end - c["weight"] * v[1] * ufl.dx, self._state, self._bcs)

    def peak_of(self, state: fem.Function) -> float:
        return float(np.linalg.norm(state.x.array.reshape(-1, 2), axis=1).max())


class Transient(Simulated):
    """Two sources wander at random about their mean power. The fault is a third."""

    snapshot_count, time_step = 40, 0.02

    def _assemble(self, grid: mesh.Mesh, places: tuple, flux) -> None:
        (c, bell), x = self._build(grid, "first", "second", "memory"), self._x
        u, v, self._before = ufl.TrialFunction(self.space), ufl.TestFunction(self.space), fem.Function(self.space)
        first, second = (ufl.exp(-ufl.dot(x - ufl.as_vector(p), x - ufl.as_vector(p)) / 0.02) for p in places)
        heat = c["power"] * (c["first"] * first + c["second"] * second) + 0.2 * c["fault"] * bell
        rate = c["memory"] / self.time_step
        left = (rate * u * v + flux(c, u, v)) * ufl.dx
        self._solver = femda.Solver(left == (heat + rate * self._before) * v * ufl.dx(degree=4), self._state, self._bcs)

    def solve(self, fault: float = 0.0, steps: int = 32, **parameters: float) -> Iterator[fem.Function]:
        rng = np.random.default_rng([int(1e9 * abs(value)) for value in parameters.values()])
        wander = rng.standard_normal(2)
        for step in range(-8, steps):
            wander = 0.8 * wander + 0.6 * rng.standard_normal(2)
            first, second = 1 + 0.25 * wander * (step > -8)
            state = self._solved(fault=fault, first=first, second=second, memory=step > -8, **parameters)
            self._before.x.array[:] = state.x.array
            yield from [state] * (step >= 0)


class Slab(Transient):
    parameters = {"power": (0.5, 1.5), "cooling": (2.0, 20.0)}
    mode_count, given = 8, "cooling"

    def __init__(self, comm: MPI.Comm) -> None:
        self._assemble(
            mesh.create_unit_square(comm, 16, 16),
            ((0.35, 0.3), (0.7, 0.7)),
            lambda c, u, v: ufl.dot(ufl.grad(u), ufl.grad(v)) + c["cooling"] * u * v,
        )


class Pipe(Transient):
    """A stream along a line, with a boundary layer where it leaves."""

    parameters = {"power": (0.5, 1.5), "speed": (1.0, 3.0)}
    mode_count, given, sides, held = 8, "speed", (1.0,), (0.0, 1.0)

    def __init__(self, comm: MPI.Comm) -> None:
        grid = mesh.create_unit_interval(comm, 100)
        self._assemble(grid, ((0.2,), (0.55,)), lambda c, u, v: 0.1 * u.dx(0) * v.dx(0) + c["speed"] * u.dx(0) * v)


PROBLEMS = {"plate": Plate, "cantilever": Cantilever, "slab": Slab, "pipe": Pipe}
