"""A cylindrical battery cell that heats itself, with a hidden core, seen at its surface and by its impedance.

Axisymmetric conduction, with x the radius and y the height. The heat is uniform, and a known input. The inner wall is
insulated, and the others lose heat to the air. The figures are those of Richardson, Zhao and Howey (2016).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import femda

INNER, OUTER, HEIGHT = 0.002, 0.016, 0.113
VOLUME = np.pi * (OUTER**2 - INNER**2) * HEIGHT
CAPACITY = 2680.0 * 910.0  # J/(m³ K)
IMPEDANCE = (0.000943, -0.06558, 1.3746)  # mΩ: its imaginary part, as a polynomial of the mean temperature


class Battery(femda.Problem):
    parameters = {
        "side": femda.LogUniform(10.0, 300.0),  # coefficients of heat transfer
        "top": femda.LogUniform(20.0, 500.0),
        "bottom": 7.2,
        "radial": 0.35,  # conductivities
        "axial": 16.58,
        "gain": 1.0,  # the true heat over the stated one
    }
    parameter_units = dict.fromkeys(["side", "top", "bottom"], "W/(m² K)") | dict.fromkeys(
        ["radial", "axial"], "W/(m K)"
    )
    inputs = {"heat": "W"}
    fields = {"temperature": "degC"}
    length_unit = "m"
    time_step = 5.0
    sigma = (0.05, 0.05, 0.05, 0.01)  # K and mΩ. The impedance is only as good as its polynomial.
    snapshot_count = 24
    trial_count = 3
    ranks_per_solve = 1

    def __init__(self, comm: MPI.Comm, ambient: float = 8.3, cells: int = 8, steps: int = 240) -> None:
        section = mesh.create_rectangle(
            comm, [(INNER, 0), (OUTER, HEIGHT)], (cells, cells), mesh.CellType.quadrilateral
        )
        self.space, self._ambient, self._steps = fem.functionspace(section, ("Lagrange", 1)), ambient, steps
        self._given = given = {name: fem.Constant(section, 1.0) for name in (*Battery.parameters, "heat", "step")}
        self._state, self._before = fem.Function(self.space), fem.Function(self.space)
        u, v, normal = ufl.TrialFunction(self.space), ufl.TestFunction(self.space), ufl.FacetNormal(section)
        radius = ufl.SpatialCoordinate(section)[0]
        outwards = {"side": normal[0], "top": normal[1], "bottom": -normal[1]}
        transfer = sum(given[wall] * ufl.max_value(facing, 0) for wall, facing in outwards.items())
        stored = CAPACITY * (u - self._before) / given["step"] - given["gain"] * given["heat"] / VOLUME
        conducted = given["radial"] * u.dx(0) * v.dx(0) + given["axial"] * u.dx(1) * v.dx(1)
        balance = (stored * v + conducted) * radius * ufl.dx + transfer * (u - ambient) * v * radius * ufl.ds
        loads = {"heating [W/m³]": u * v * radius * ufl.dx}
        self.pde = femda.Solver(ufl.lhs(balance) == ufl.rhs(balance), self._state, loads=loads)
        self._mean = 2 * np.pi / VOLUME * v * radius * ufl.dx

    def advance(self, state: fem.Function, time: float, step: float, **values: float) -> fem.Function:
        for name, value in (values | {"step": step}).items():
            self._given[name].value = value
        self._before.x.array[:] = state.x.array
        return self.pde()

    def solve(self, **parameters: float) -> Iterator[tuple[fem.Function, dict[str, float]]]:
        """From the air's temperature, under a random load that changes every minute."""
        # The chance hangs on the parameters alone, so that a training can resume.
        chance = np.random.default_rng(np.array(list(parameters.values()), dtype=float).view(np.uint64))
        self._state.x.array[:] = self._ambient
        yield self._state, {"heat": 0.0}
        for heat in np.repeat(chance.exponential(5.0, self._steps // 12 + 1), 12)[: self._steps - 1].tolist():
            yield self.advance(self._state, 0.0, self.time_step, heat=heat, **parameters), {"heat": heat}

    def sensors(self) -> femda.Sensors:
        heights = {"surface_bottom": 0.0, "surface_middle": HEIGHT / 2, "surface_top": HEIGHT}
        surface = femda.sensors.points(self.space, [(OUTER, z) for z in heights.values()], names=list(heights))
        mean = femda.sensors.forms(self.space, self._mean)
        return surface + femda.sensors.nonlinear(mean, lambda T: np.polyval(IMPEDANCE, T), ["impedance_imag"], "mOhm")

    def quantities(self) -> dict[str, Any]:
        core = femda.sensors.points(self.space, [(INNER, HEIGHT / 2)])
        return {"core [degC]": core, "mean temperature [degC]": self._mean}
