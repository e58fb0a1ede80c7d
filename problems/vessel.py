"""Steady 3-D blood flow through a narrowed, curved vessel, seen by one biased colour-Doppler plane.

Navier–Stokes on Taylor–Hood elements. The scanner sees one component of the velocity in the plane z = 0 and reads
it 20 % too low; the estimate has all three components and the pressure, everywhere.
"""

from functools import cached_property

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from femda.meshes import load as load_mesh
from femda.meshes.vessel import LENGTH, RADIUS
from mpi4py import MPI

import femda

DENSITY, SPEED = 1060.0, 0.04
_WEIGHTS = [1.0, 1 / (10 * DENSITY * SPEED) ** 2]  # the pressure drop is near 10 ρU², and counts like U


class Vessel(femda.Problem):
    # The inflow's mean speed, the viscosity, and how far the inflow leans towards y.
    parameters = {"speed": (0.03, 0.06), "viscosity": (0.003, 0.005), "skew": (-0.5, 0.5)}
    fields = {"velocity": "m/s", "pressure": "Pa"}
    length_unit = "m"
    parameter_units = {"speed": "m/s", "viscosity": "Pa s"}
    snapshot_count = 24
    trial_count = 8
    ranks_per_solve = 1
    mode_count = 12
    noise = femda.noise.Gain(-0.2, sigma=0.003)

    def __init__(self, comm: MPI.Comm, resolution: float = 1.0, **shape: float) -> None:
        self.domain = domain = load_mesh("vessel", comm, resolution, **shape)
        parts = [
            basix.ufl.element("Lagrange", "tetrahedron", 2, shape=(3,)),
            basix.ufl.element("Lagrange", "tetrahedron", 1),
        ]
        self.space = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))
        velocities = self.space.sub(0).collapse()[0]
        self._inflow, self._state = fem.Function(velocities), fem.Function(self.space)
        inlet, self._wall = (
            fem.dirichletbc(
                values,
                fem.locate_dofs_topological((self.space.sub(0), velocities), 2, domain.facets(group)),
                self.space.sub(0),
            )
            for values, group in ((self._inflow, "inlet"), (fem.Function(velocities), "wall"))
        )
        self._viscosity = fem.Constant(domain.mesh, 0.004)
        (u, p), (v, q) = ufl.split(self._state), ufl.TestFunctions(self.space)
        momentum = self._viscosity * ufl.inner(ufl.grad(u), ufl.grad(v)) + DENSITY * ufl.dot(ufl.grad(u) * u, v)
        residual = (momentum - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx(degree=4)
        options = {"snes_rtol": 1e-8, "snes_lag_jacobian": 3, "snes_max_it": 60}  # factorising is most of the work
        loads = {"force [N/m³]": ufl.dot(ufl.TrialFunctions(self.space)[0], v) * ufl.dx}
        self.pde = femda.Solver(residual == 0, self._state, [inlet, self._wall], options=options, loads=loads)

    def solve(self, speed: float, viscosity: float, skew: float) -> fem.Function:
        self._state.x.array[:] = self._nominal * speed / SPEED
        return self._solve_from_state(speed, viscosity, skew)

    @cached_property
    def _nominal(self) -> np.ndarray:
        for viscosity in (0.04, 0.01, 0.004):
            self._solve_from_state(SPEED, viscosity, 0.0)
        return self._state.x.array.copy()

    def _solve_from_state(self, speed: float, viscosity: float, skew: float) -> fem.Function:
        def profile(x: np.ndarray) -> np.ndarray:
            axial = 2 * speed * (1 - (x[1] ** 2 + x[2] ** 2) / RADIUS**2) * (1 + skew * x[1] / RADIUS)
            return np.outer([1, 0, 0], axial)

        self._viscosity.value = viscosity
        self._inflow.interpolate(profile)
        return self.pde()

    def pod_product(self) -> femda.InnerProduct:
        return femda.l2(self.space, weight=_WEIGHTS)

    def ambient_product(self) -> femda.InnerProduct:
        return femda.h1(self.space, length=RADIUS / 2, weight=_WEIGHTS, bcs=[self._wall])

    def quantities(self) -> dict[str, ufl.Form]:
        (v, q), ds = ufl.TestFunctions(self.space), self.domain.ds
        drop = q / (np.pi * RADIUS**2) * ds("inlet") - q / (np.pi * RADIUS**2) * ds("outlet")
        return {"flow rate [m³/s]": v[0] * ds("outlet"), "pressure drop [Pa]": drop}

    def derived(self, state: fem.Function, viscosity: fem.Constant) -> dict[str, tuple[ufl.core.expr.Expr, str]]:
        inward = -ufl.FacetNormal(self.domain.mesh)
        traction = 2 * viscosity * ufl.sym(ufl.grad(ufl.split(state)[0])) * inward
        return {"wall shear stress [Pa]": (traction - ufl.dot(traction, inward) * inward, "wall")}

    def sensors(self) -> femda.Sensors:
        """Lines 1 mm apart, at 60° to the x axis."""
        origins = [(x, 0.015, 0.0) for x in np.arange(-0.008, LENGTH, 0.001)]
        beam, depths = (np.cos(np.pi / 3), -np.sin(np.pi / 3), 0.0), np.arange(0.005, 0.025, 0.0006)
        return femda.sensors.doppler(self.space, origins, beam, depths, size=(0.0006, 0.0009, 0.001))[0]
