"""The paper's Example 3: power-law pipe flow, seen along one line of simulated Doppler ultrasound.

x runs across the diameter. In units of the radius and of the peak velocity, the axial velocity w solves
−(|x| |w′|^(index − 1) w′)′ = drive · |x|, with the pressure gradient that gives it a peak of 1.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from femda.problems.ultrasound import GATES, RADIUS, table
from mpi4py import MPI

import femda


class Doppler(femda.Problem):
    parameters = {"peak": (0.4, 0.6), "index": (0.8, 1.2)}
    parameter_units = {"peak": "m/s"}
    fields = {"velocity": "m/s"}
    length_unit = "m"
    snapshot_count = 128
    mode_count = 5
    centred = False  # as in the paper
    bounded = True
    trial_origin = "simulated by PyMUST"

    def __init__(self, comm: MPI.Comm, wall_filter: bool = False, cells: int = 200) -> None:
        self._wall_filter = wall_filter
        diameter = mesh.create_interval(comm, cells, [-RADIUS, RADIUS])
        self.space = fem.functionspace(diameter, ("Lagrange", 2))
        wall = fem.locate_dofs_geometrical(self.space, lambda x: np.abs(x[0]) > RADIUS * (1 - 1e-9))
        self._no_slip = [fem.dirichletbc(0.0, wall, self.space)]
        self._shape, v = fem.Function(self.space), ufl.TestFunction(self.space)
        self._index = index = fem.Constant(diameter, 1.0)
        r, shear = abs(ufl.SpatialCoordinate(diameter)[0]) / RADIUS, RADIUS * self._shape.dx(0)
        viscosity = (shear**2 + 1e-12) ** ((index - 1) / 2)  # the small term keeps it finite on the axis
        drive = 2 * (1 + 1 / index) ** index
        residual = (viscosity * shear * RADIUS * v.dx(0) - drive * v) * r * ufl.dx(degree=6)
        self.pde = femda.Solver(residual == 0, self._shape, self._no_slip, options={"snes_atol": 1e-15})
        self.sensors = femda.sensors.boxes(
            self.space, RADIUS * ((2 * np.arange(GATES) + 1) / GATES - 1), 2 * RADIUS / GATES
        )

    def solve(self, peak: float, index: float) -> fem.Function:
        self._index.value = index
        self._shape.interpolate(lambda x: 1 - (x[0] / RADIUS) ** 2)
        state = self.pde().copy()
        state.x.array[:] *= peak
        return state

    def ambient_product(self) -> femda.InnerProduct:
        return femda.h1(self.space, length=RADIUS / 5, bcs=self._no_slip)

    def noise(self) -> femda.noise.NoiseModel:
        profiles, measured = table("calibration", self._wall_filter)
        return femda.noise.Calibrated([self.sensors(self.solve(*profile)) for profile in profiles], measured)

    def trials(self) -> list[tuple[dict[str, float], np.ndarray]]:
        """Other profiles and other scatterers than the calibration's."""
        profiles, measured = table("trials", self._wall_filter)
        return [({"peak": peak, "index": index}, row) for (peak, index), row in zip(profiles, measured, strict=True)]
