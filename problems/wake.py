"""Vortices shed by a cylinder in a channel, over a range of Reynolds numbers, seen by three probes.

Navier–Stokes on Taylor–Hood elements, in a shortened form of Schäfer and Turek's benchmark. The viscosity is fixed, so
the inflow sets the Reynolds number, and with it the pace of the shedding. A time step is Alexander's Runge–Kutta
scheme of second order, which needs no earlier state. It takes three linear solves, since the velocity that convects is
guessed anew for each.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from femda.meshes import load as load_mesh
from femda.meshes.wake import DIAMETER, HEIGHT
from mpi4py import MPI

import femda

VISCOSITY, USUAL = 1e-3, 100.0  # m²/s; a Reynolds number
_SHARE = 1 - 0.5**0.5  # of a step, that its first stage takes
_SETTLING = 50  # states that pass before a run begins


class Wake(femda.Problem):
    parameters = {"reynolds": (80.0, 120.0)}
    fields = {"velocity": "m/s", "pressure": "m²/s²"}  # the pressure is over the density
    length_unit = "m"
    time_step = 0.02
    snapshot_count = 12
    trial_count = 3
    ranks_per_solve = 1
    mode_count = 16
    sigma = 0.02
    derived = {"vorticity [1/s]": "vorticity(velocity)"}

    def __init__(self, comm: MPI.Comm, resolution: float = 1.0, steps: int = 80) -> None:
        self.domain, self._steps = load_mesh("wake", comm, resolution), steps
        parts = [basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)), basix.ufl.element("Lagrange", "triangle", 1)]
        self.space = space = fem.functionspace(self.domain.mesh, basix.ufl.mixed_element(parts))
        velocities = space.sub(0).collapse()[0]
        self._inflow = fem.Function(velocities)
        self._state, self._known, self._convecting = (fem.Function(space) for _ in range(3))
        inlet, self._walls = (
            fem.dirichletbc(
                values,
                fem.locate_dofs_topological((space.sub(0), velocities), 1, self.domain.facets(*groups)),
                space.sub(0),
            )
            for values, groups in ((self._inflow, ["inlet"]), (fem.Function(velocities), ["wall", "cylinder"]))
        )
        (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        self._rate = fem.Constant(self.domain.mesh, 1.0)
        known, convecting = (ufl.split(state)[0] for state in (self._known, self._convecting))
        stokes = VISCOSITY * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)
        moved = ufl.dot(self._rate * u + ufl.grad(u) * convecting, v)
        self.pde = femda.Solver(
            (stokes + moved) * ufl.dx(degree=4) == self._rate * ufl.dot(known, v) * ufl.dx,
            self._state,
            [inlet, self._walls],
            loads={"acceleration [m/s²]": ufl.dot(u, v) * ufl.dx},
        )

    def _stage(self, known: np.ndarray, convecting: np.ndarray) -> np.ndarray:
        self._known.x.array[:], self._convecting.x.array[:] = known, convecting
        return self.pde().x.array.copy()

    def advance(self, state: fem.Function, time: float, step: float, reynolds: float) -> fem.Function:
        peak, start = 1.5 * reynolds * VISCOSITY / DIAMETER, state.x.array.copy()
        self._inflow.interpolate(lambda x: np.array([4 * peak * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0 * x[1]]))
        self._rate.value = 1 / (_SHARE * step)
        change = self._stage(start, self._stage(start, start)) - start
        self._stage(start + (1 / _SHARE - 1) * change, start + change / _SHARE)
        return self._state

    def _run(self, start: np.ndarray, reynolds: float, states: int) -> Iterator[fem.Function]:
        self._state.x.array[:] = start
        return (self.advance(self._state, 0.0, self.time_step, reynolds) for _ in range(states))

    @cached_property
    def _shedding(self) -> np.ndarray:
        """Every run starts from this, so that it does not depend on the ones before it."""
        return list(self._run(0 * self._state.x.array, USUAL, 200))[-1].x.array.copy()

    def solve(self, reynolds: float) -> Iterator[fem.Function]:
        run = self._run(self._shedding * reynolds / USUAL, reynolds, _SETTLING + self._steps)
        yield from itertools.islice(run, _SETTLING, None)

    def ambient_product(self) -> femda.InnerProduct:
        return femda.h1(self.space, length=DIAMETER, bcs=[self._walls])

    def quantities(self) -> dict[str, ufl.Form]:
        """Over the density, and for a metre of the cylinder."""
        (v, q), inward = ufl.TestFunctions(self.space), ufl.FacetNormal(self.domain.mesh)
        force = q * inward - 2 * VISCOSITY * ufl.sym(ufl.grad(v)) * inward
        return {
            f"{name} [m³/s²]": force[axis] * self.domain.ds("cylinder") for axis, name in enumerate(("drag", "lift"))
        }

    def sensors(self) -> femda.Sensors:
        """Hot wires, which read the velocity along the channel."""
        places = {"near": (0.4, 0.25), "middle": (0.65, 0.14), "far": (0.95, 0.27)}
        return femda.sensors.points(self.space, list(places.values()), direction=0, names=list(places))
