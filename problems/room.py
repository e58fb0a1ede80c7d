"""Sound in a room, from a source at an unknown place, heard by ten microphones.

The walls absorb a little: ∂p/∂n = −iω β p / c, where β is their admittance. The source is a small pulsating ball of one
litre a second. The band holds the room's first eleven modes.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import femda

SIZE = np.array([5.2, 3.9, 2.7])
DENSITY, FLOW, RADIUS = 1.2, 1e-3, 0.3
MICROPHONES = [
    (0.4, 0.5, 0.4),
    (4.7, 0.6, 2.2),
    (0.6, 3.4, 2.3),
    (4.8, 3.3, 0.5),
    (2.3, 0.4, 1.1),
    (3.1, 3.5, 1.7),
    (1.3, 1.7, 2.4),
    (3.9, 2.1, 0.3),
    (2.6, 2.2, 2.1),
    (0.5, 2.3, 0.9),
]


class Room(femda.Problem):
    parameters = {
        "frequency": (25.0, 95.0),
        "x": (0.4, SIZE[0] - 0.4),
        "y": (0.4, SIZE[1] - 0.4),
        "z": (0.4, SIZE[2] - 0.4),
        "admittance": femda.LogUniform(0.005, 0.03),
    }
    parameter_units = {"frequency": "Hz", "x": "m", "y": "m", "z": "m"}
    fields = {"pressure": "Pa"}
    length_unit = "m"
    snapshot_count = 128
    mode_count = 48
    ranks_per_solve = 1

    def __init__(self, comm: MPI.Comm, resolution: float = 1.0, speed: float = 343.0) -> None:
        cells = np.ceil(resolution * SIZE / 0.75).astype(int).tolist()
        box = mesh.create_box(comm, [np.zeros(3), SIZE], cells, mesh.CellType.hexahedron)
        real = fem.functionspace(box, ("Lagrange", 2))
        p, q = ufl.TrialFunction(real), ufl.TestFunction(real)
        self._place, self._admittance, self._rate = fem.Constant(box, SIZE / 2), *(fem.Constant(box, 1.0) for _ in "ab")
        away = ufl.SpatialCoordinate(box) - self._place
        ball = ufl.exp(-ufl.dot(away, away) / (2 * RADIUS**2)) / (2 * np.pi * RADIUS**2) ** 1.5
        slowness = fem.Constant(box, 1 / speed)
        self.pde = femda.HarmonicSolver(
            stiffness=ufl.dot(ufl.grad(p), ufl.grad(q)) * ufl.dx,
            mass=slowness**2 * p * q * ufl.dx,
            damping=self._admittance * slowness * p * q * ufl.ds,
            load=DENSITY * self._rate * ball * q * ufl.dx(degree=6),
        )
        self.space = self.pde.space

    def solve(self, frequency: float, x: float, y: float, z: float, admittance: float) -> fem.Function:
        self._place.value, self._admittance.value = (x, y, z), admittance
        self._rate.value = 2 * np.pi * frequency * FLOW
        return self.pde(frequency)

    def sensors(self) -> femda.Sensors:
        return femda.sensors.points(self.space, MICROPHONES, names=[f"M{k + 1}" for k in range(len(MICROPHONES))])
