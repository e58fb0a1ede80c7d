"""Steady blood flow through a plane channel whose narrowing varies in depth and place, seen by biased Doppler.

One training serves all shapes: `moved_nodes` squeezes a straight channel. The scanner reads 15 % too low.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import femda

DENSITY, SPEED, HEIGHT, LENGTH, REACH = 1060.0, 0.05, 0.006, 0.04, 0.004
_WEIGHTS = [1.0, 1 / (5 * DENSITY * SPEED) ** 2]  # the pressure drop is near 5 ρU², and counts like U


class Stenosis(femda.Problem):
    # The share of the height that is lost, and where; the inflow's mean speed, and how far it leans; the viscosity.
    parameters = {
        "depth": (0.2, 0.6),
        "place": (0.01, 0.018),
        "speed": (0.03, 0.07),
        "skew": (-0.4, 0.4),
        "viscosity": (0.003, 0.005),
    }
    fields = {"velocity": "m/s", "pressure": "Pa"}
    length_unit = "m"
    parameter_units = {"place": "m", "speed": "m/s", "viscosity": "Pa s"}
    snapshot_count = 128
    trial_count = 16
    ranks_per_solve = 1
    mode_count = 40
    noise = femda.noise.Gain(-0.15, sigma=0.003)
    regions = {"wall": lambda x: np.isclose(np.abs(x[1]), HEIGHT / 2)}

    def __init__(self, comm: MPI.Comm, cells: int = 10) -> None:
        corners = [(0, -HEIGHT / 2), (LENGTH, HEIGHT / 2)]
        channel = mesh.create_rectangle(comm, corners, (6 * cells, cells), mesh.CellType.quadrilateral)
        parts = [
            basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,)),
            basix.ufl.element("Lagrange", "quadrilateral", 1),
        ]
        self.space = fem.functionspace(channel, basix.ufl.mixed_element(parts))
        velocities = self.space.sub(0).collapse()[0]
        self._inflow, self._state = fem.Function(velocities), fem.Function(self.space)
        inlet, self._wall = (
            fem.dirichletbc(values, fem.locate_dofs_geometrical((self.space.sub(0), velocities), at), self.space.sub(0))
            for values, at in ((self._inflow, lambda x: x[0] < 1e-9), (fem.Function(velocities), self.regions["wall"]))
        )
        self._viscosity = fem.Constant(channel, 0.004)
        (u, p), (v, q) = ufl.split(self._state), ufl.TestFunctions(self.space)
        momentum = self._viscosity * ufl.inner(ufl.grad(u), ufl.grad(v)) + DENSITY * ufl.dot(ufl.grad(u) * u, v)
        residual = (momentum - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx(degree=4)
        loads = {"force [N/m³]": ufl.dot(ufl.TrialFunctions(self.space)[0], v) * ufl.dx}
        self.pde = femda.Solver(
            residual == 0, self._state, [inlet, self._wall], options={"snes_rtol": 1e-8}, loads=loads
        )

    def moved_nodes(self, x: np.ndarray, depth: float, place: float) -> np.ndarray:
        """The lower wall rises. Nodes slide along with the throat, so that all shapes have it in the same cells."""
        middle = 0.014
        lost = depth * np.exp(-(((x[0] - middle) / REACH) ** 2))
        along = x[0] + (place - middle) * np.interp(x[0], [0, middle / 2, 1.5 * middle, LENGTH], [0, 1, 1, 0])
        return np.array([along, x[1] + lost * (HEIGHT / 2 - x[1])])

    def solve(self, depth: float, place: float, speed: float, skew: float, viscosity: float) -> fem.Function:
        """femda has moved the mesh by now."""
        self._inflow.interpolate(
            lambda x: np.outer([1.5 * speed, 0], (1 - (2 * x[1] / HEIGHT) ** 2) * (1 + skew * 2 * x[1] / HEIGHT))
        )
        self._state.x.array[:] = 0
        for self._viscosity.value in (4 * viscosity, viscosity):
            self.pde()
        return self._state

    def pod_product(self) -> femda.InnerProduct:
        return femda.l2(self.space, weight=_WEIGHTS)

    def ambient_product(self) -> femda.InnerProduct:
        return femda.h1(self.space, length=HEIGHT / 4, weight=_WEIGHTS, bcs=[self._wall])

    def quantities(self) -> dict[str, ufl.Form]:
        (v, q), x = ufl.TestFunctions(self.space), ufl.SpatialCoordinate(self.space.mesh)
        inlet, outlet = ufl.conditional(x[0] < 1e-9, 1, 0), ufl.conditional(x[0] > LENGTH - 1e-9, 1, 0)
        return {
            "flow rate [m²/s]": outlet * v[0] * ufl.ds,
            "pressure drop [Pa]": (inlet - outlet) * q / HEIGHT * ufl.ds,
        }

    def derived(self, state: fem.Function, viscosity: fem.Constant) -> dict[str, tuple[ufl.core.expr.Expr, str]]:
        inward = -ufl.FacetNormal(self.space.mesh)
        traction = 2 * viscosity * ufl.sym(ufl.grad(ufl.split(state)[0])) * inward
        return {"wall shear stress [Pa]": (traction - ufl.dot(traction, inward) * inward, "wall")}

    def sensors(self) -> femda.Sensors:
        """Lines 2 mm apart, at 60° to the x axis. Each shape has those gates that lie in it."""
        origins = [(x, 0.01) for x in np.arange(0.0, 0.026, 0.002)]
        beam, depths = (np.cos(np.pi / 3), -np.sin(np.pi / 3)), np.arange(0.008, 0.016, 0.0006)
        return femda.sensors.doppler(self.space, origins, beam, depths, size=(0.0006, 0.001))[0]
