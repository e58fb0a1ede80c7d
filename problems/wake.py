"""Vortices shed by a cylinder in a channel, over a range of Reynolds numbers, seen by three probes.

Navier–Stokes on Taylor–Hood elements, in a shortened form of Schäfer and Turek's benchmark. The viscosity is fixed, so
the inflow sets the Reynolds number, and with it the pace of the shedding. Time steps are of second order. They take the
velocity that convects from the steps before, so each is one linear solve.
"""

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
_SUBSTEPS, _SETTLING = 2, 50  # of a state's time step; and states that pass before a run begins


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
        self._inflow, self._state, self._past = (
            fem.Function(velocities),
            fem.Function(space),
            [fem.Function(space) for _ in range(2)],
        )
        inlet, self._walls = (
            fem.dirichletbc(
                values,
                fem.locate_dofs_topological((space.sub(0), velocities), 1, self.domain.facets(*groups)),
                space.sub(0),
            )
            for values, groups in ((self._inflow, ["inlet"]), (fem.Function(velocities), ["wall", "cylinder"]))
        )
        (u, p), (v, q), step = ufl.TrialFunctions(space), ufl.TestFunctions(space), self.time_step / _SUBSTEPS
        last, older = (ufl.split(state)[0] for state in self._past)
        ahead = 2 * last - older
        stokes = (
            1.5 / step * ufl.dot(u, v)
            + VISCOSITY * ufl.inner(ufl.grad(u), ufl.grad(v))
            - p * ufl.div(v)
            - q * ufl.div(u)
        )
        carried, known = ufl.dot(ufl.grad(u) * ahead, v), ufl.dot(2 * last - older / 2, v) / step
        self.pde = femda.Solver(
            (stokes + carried) * ufl.dx(degree=4) == known * ufl.dx,
            self._state,
            [inlet, self._walls],
            loads={"acceleration [m/s²]": ufl.dot(u, v) * ufl.dx},
        )

    def _advance(self, reynolds: float, states: int) -> Iterator[fem.Function]:
        peak = 1.5 * reynolds * VISCOSITY / DIAMETER
        self._inflow.interpolate(lambda x: np.array([4 * peak * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0 * x[1]]))
        for _ in range(states):
            for _ in range(_SUBSTEPS):
                self.pde()
                self._past[1].x.array[:], self._past[0].x.array[:] = self._past[0].x.array, self._state.x.array
            yield self._state

    @cached_property
    def _shedding(self) -> list[np.ndarray]:
        """Every run starts from this, so that it does not depend on the ones before it."""
        list(self._advance(USUAL, 200))
        return [state.x.array.copy() for state in self._past]

    def solve(self, reynolds: float) -> Iterator[fem.Function]:
        for state, start in zip(self._past, self._shedding, strict=True):
            state.x.array[:] = start * reynolds / USUAL
        list(self._advance(reynolds, _SETTLING))
        yield from self._advance(reynolds, self._steps)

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
