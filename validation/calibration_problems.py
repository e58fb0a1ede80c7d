"""Six small problems for calibration.py. Each can be solved with a fault that no snapshot has."""

from collections.abc import Iterator

import basix.ufl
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
    measured: int | None = None  # the first so many components; by default all
    width = 0.15  # of the fault
    fields = {"u": ""}
    time_step: float | None = None

    def _build(self, grid: mesh.Mesh, *names: str) -> tuple[dict[str, fem.Constant], ufl.core.expr.Expr]:
        """The Constants, and a bell of unit height at the fault's place."""
        self.space = fem.functionspace(grid, self._element(grid))
        self._values = {name: fem.Constant(grid, 0.0) for name in (*self.parameters, "fault", *names)}
        self.place, x = fem.Constant(grid, np.zeros(len(self.sides))), ufl.SpatialCoordinate(grid)
        self._state, self._x = fem.Function(self.space), x
        self._bcs = self._zeros()
        return self._values, ufl.exp(-ufl.dot(x - self.place, x - self.place) / self.width**2)

    def _element(self, grid: mesh.Mesh):
        return "Lagrange", 1, (self.components,) * (self.components > 1)

    def _zeros(self) -> list[fem.DirichletBC]:
        held = fem.locate_dofs_geometrical(self.space, lambda x: np.isclose(x[0, :, None], self.held).any(axis=1))
        return [fem.dirichletbc(np.zeros(self.space.value_shape), held, self.space)]

    def _solved(self, **values: float) -> fem.Function:
        for name, value in values.items():
            self._values[name].value = value
        return self.pde().copy()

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
        self.place.value, fault = rng.uniform(0.2, 0.9, len(self.sides)) * self.sides, wrong * rng.uniform(0.3, 1)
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
        self.pde = femda.Solver(left == heat * v * ufl.dx(degree=4), self._state, self._bcs)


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
        self.pde = femda.Solver(left == end - c["weight"] * v[1] * ufl.dx, self._state, self._bcs)

    def peak_of(self, state: fem.Function) -> float:
        return float(np.linalg.norm(state.x.array.reshape(-1, 2), axis=1).max())


class Plume(Simulated):
    """A stack's plume in a wind, at a Péclet number near 100. Its fault is a leak; or, at the `inlet`, air that is not
    clean."""

    parameters = {"power": (0.5, 1.5), "position": (0.4, 0.6), "wind": (0.8, 1.2)}
    snapshot_count, mode_count, given, width = 64, 10, "wind", 0.06

    def __init__(self, comm: MPI.Comm, cells: int = 48) -> None:
        (c, bell), x = self._build(mesh.create_unit_square(comm, cells, cells)), self._x
        u, v, self.inlet = ufl.TrialFunction(self.space), ufl.TestFunction(self.space), fem.Function(self.space)
        stack = c["power"] * ufl.exp(-((x[0] - 0.15) ** 2 + (x[1] - c["position"]) ** 2) / 0.08**2)
        left = 0.01 * ufl.dot(ufl.grad(u), ufl.grad(v)) + c["wind"] * (u.dx(0) + 0.3 * (x[0] - 0.5) * u.dx(1)) * v
        inlet = fem.dirichletbc(self.inlet, fem.locate_dofs_geometrical(self.space, lambda x: x[0] < 1e-9))
        right = (stack + c["fault"] * bell) * v * ufl.dx(degree=4)
        self.pde = femda.Solver(left * ufl.dx == right, self._state, [inlet])

    def ambient_product(self) -> femda.InnerProduct:
        return femda.h1(self.space, 0.25)


class Channel(Simulated):
    """Stokes flow, of which only the velocity along the channel is read. Its fault is a porous plug."""

    parameters = {"speed": (0.5, 1.5), "skew": (-0.3, 0.3), "viscosity": (0.8, 1.2)}
    fields = {"u": "", "p": ""}
    snapshot_count, mode_count, given = 32, 4, "viscosity"
    sides, components, measured, peak, width = (3.0, 1.0), 2, 1, "max(magnitude(u))", 0.2

    def __init__(self, comm: MPI.Comm, cells: int = 10) -> None:
        c, bell = self._build(mesh.create_rectangle(comm, [(0, 0), self.sides], (3 * cells, cells)))
        (u, p), (v, q) = ufl.TrialFunctions(self.space), ufl.TestFunctions(self.space)
        stokes = c["viscosity"] * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)
        left, self._inflow = stokes + 150 * c["fault"] * bell * ufl.dot(u, v), fem.Function(self._velocities)
        bcs = [self._prescribed(self._inflow, lambda x: x[0] < 1e-9), *self._bcs]
        self.pde = femda.Solver(
            left * ufl.dx(degree=4) == fem.Constant(self.space.mesh, 0.0) * q * ufl.dx, self._state, bcs
        )

    def _element(self, grid: mesh.Mesh):
        parts = [basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)), basix.ufl.element("Lagrange", "triangle", 1)]
        return basix.ufl.mixed_element(parts)

    def _prescribed(self, values: fem.Function, where) -> fem.DirichletBC:
        return fem.dirichletbc(
            values, fem.locate_dofs_geometrical((self.space.sub(0), self._velocities), where), self.space.sub(0)
        )

    def _zeros(self) -> list[fem.DirichletBC]:
        self._velocities = self.space.sub(0).collapse()[0]
        return [self._prescribed(fem.Function(self._velocities), lambda x: np.abs(x[1] - 0.5) > 0.5 - 1e-9)]

    def solve(self, speed: float, skew: float, **others: float) -> fem.Function:
        self._inflow.interpolate(lambda x: np.outer([6 * speed, 0], x[1] * (1 - x[1]) * (1 + skew * (2 * x[1] - 1))))
        return super().solve(**others)

    def pod_product(self) -> femda.InnerProduct:
        return femda.l2(self.space, weight=[1, 20.0**-2])

    def ambient_product(self) -> femda.InnerProduct:
        return femda.h1(self.space, 0.25, weight=[1, 20.0**-2], bcs=self._bcs)

    def peak_of(self, state: fem.Function) -> float:
        return float(np.linalg.norm(state.sub(0).collapse().x.array.reshape(-1, 2), axis=1).max())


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
        self.pde = femda.Solver(left == (heat + rate * self._before) * v * ufl.dx(degree=4), self._state, self._bcs)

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


PROBLEMS = {"plate": Plate, "cantilever": Cantilever, "slab": Slab, "pipe": Pipe, "plume": Plume, "channel": Channel}
