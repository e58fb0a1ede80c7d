"""Steady flow through the FDA's benchmark nozzle, at a throat Reynolds number near 500.

Axisymmetric Navier–Stokes in SI units, with x along the axis and y the radius, on Taylor–Hood elements.
The inlet carries `flow` times the nominal rate, with the profile 1 − (y/R)^`bluntness`.
"""

from functools import cached_property

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from femda.meshes import load as load_mesh
from femda.meshes.nozzle import INLET, OUTLET, PIPE_RADIUS, THROAT_RADIUS
from mpi4py import MPI

import femda

DENSITY, VISCOSITY, NOMINAL_FLOW = 1056.0, 0.0035, 5.20624e-6
THROAT_SPEED = NOMINAL_FLOW / (np.pi * THROAT_RADIUS**2)


class Nozzle(femda.Problem):
    parameters = {"flow": (0.8, 1.15), "bluntness": (1.8, 2.6)}
    fields = {"velocity": "m/s", "pressure": "Pa"}
    length_unit = "m"
    snapshot_count = 32
    ranks_per_solve = 1
    mode_count = 15

    def __init__(self, comm: MPI.Comm, resolution: float = 1.0) -> None:
        self.domain = domain = load_mesh("nozzle", comm, resolution)
        mesh = domain.mesh
        parts = [basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)), basix.ufl.element("Lagrange", "triangle", 1)]
        self.space = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
        velocities = self.space.sub(0).collapse()[0]
        self._inflow, self._state = fem.Function(velocities), fem.Function(self.space)

        def prescribe(values: fem.Function, group: str) -> fem.DirichletBC:
            dofs = fem.locate_dofs_topological((self.space.sub(0), velocities), 1, domain.facets(group))
            return fem.dirichletbc(values, dofs, self.space.sub(0))

        radial = self.space.sub(0).sub(1)
        axis = fem.dirichletbc(0.0, fem.locate_dofs_topological(radial, 1, domain.facets("axis")), radial)
        self._known = [prescribe(fem.Function(velocities), "wall"), axis]

        (u, p), (v, q) = ufl.split(self._state), ufl.TestFunctions(self.space)
        self._radius = r = ufl.SpatialCoordinate(mesh)[1]
        viscous = VISCOSITY * (ufl.inner(ufl.grad(u), ufl.grad(v)) * r + u[1] * v[1] / r)
        inertial = DENSITY * ufl.dot(ufl.grad(u) * u, v) * r
        incompressible = -p * (ufl.div(v) * r + v[1]) - q * (ufl.div(u) * r + u[1])
        residual = (viscous + inertial + incompressible) * ufl.dx(degree=6)
        force = ufl.dot(ufl.TrialFunctions(self.space)[0], v) * r * ufl.dx
        self.pde = femda.Solver(
            residual == 0, self._state, [prescribe(self._inflow, "inlet"), *self._known], loads={"force [N/m³]": force}
        )

    def solve(self, flow: float, bluntness: float) -> fem.Function:
        # Always from the same start, so that a snapshot does not depend on the ones before it.
        self._state.x.array[:] = self._nominal * flow
        return self._solve_from_state(flow, bluntness)

    @cached_property
    def _nominal(self) -> np.ndarray:
        """Newton's method reaches the jet only by continuation from slow flow."""
        reached = 1.0
        for flow in (0.08, 0.3, 1.0):
            self._state.x.array[:] *= flow / reached
            self._solve_from_state(reached := flow, 2.0)
        return self._state.x.array.copy()

    def _solve_from_state(self, flow: float, bluntness: float) -> fem.Function:
        peak = flow * NOMINAL_FLOW / (np.pi * PIPE_RADIUS**2) * (bluntness + 2) / bluntness
        self._inflow.interpolate(lambda x: np.array([peak * (1 - np.abs(x[1] / PIPE_RADIUS) ** bluntness), 0 * x[0]]))
        return self.pde()

    def _weights(self) -> list[ufl.core.expr.Expr]:
        """The volume element, and a pressure of ρU² counting like a velocity of U."""
        volume = self._radius / PIPE_RADIUS
        return [volume, volume / (DENSITY * THROAT_SPEED) ** 2]

    def pod_product(self) -> femda.InnerProduct:
        return femda.l2(self.space, weight=self._weights())

    def ambient_product(self) -> femda.InnerProduct:
        return femda.h1(self.space, length=0.002, weight=self._weights(), bcs=self._known)

    def quantities(self) -> dict[str, ufl.Form | femda.Sensors]:
        """The pressure drop is the one between the experiment's first and last wall taps."""
        taps = femda.sensors.points(self.space, [(-0.09032, PIPE_RADIUS), (0.032, PIPE_RADIUS)], part=1)
        # The mean over all cross-sections: the update need not keep mass, so a single one would be less sure.
        flow = 2 * np.pi * self._radius * ufl.TestFunction(self.space)[0] / (OUTLET - INLET) * ufl.dx
        return {"flow rate [m³/s]": flow, "pressure drop [Pa]": taps.combined([1, -1])}

    def sensors(self) -> femda.Sensors:
        """The axial velocity across the pipe, the throat and the jet."""
        stations = {-0.064: PIPE_RADIUS, -0.008: THROAT_RADIUS, 0.032: PIPE_RADIUS}
        places = [(x, y) for x, wall in stations.items() for y in wall * (np.arange(12) + 0.5) / 12]
        return femda.sensors.points(self.space, places, direction=0)
