"""A struck beam that lies on foam with free ends: its displacement over the blow's force, read at four points.

x is a share of the length. The beam is Euler and Bernoulli's, in continuous elements with a penalty on their kinks. It
is known by its first bending frequency and its mass; the place of the blow, the damping and the foam are not known.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import femda

FIRST_ROOT = 4.730041  # of cos(k) cosh(k) = 1
TIP = 0.02  # the hammer's
POINTS = {"P2": 0.0663, "P7": 0.3228, "P12": 0.5793, "P17": 0.8358}


class Beam(femda.Problem):
    parameters = {
        "frequency": (4.0, 4000.0),
        "place": (0.0, 1.0),
        "loss": femda.LogUniform(0.002, 0.05),  # the loss factor of bending
        "bounce": femda.LogUniform(10.0, 60.0),  # the frequency of the rigid beam on its foam
    }
    parameter_units = {"frequency": "Hz", "bounce": "Hz"}
    fields = {"displacement": "m/N"}
    ranks_per_solve = 1

    def __init__(self, comm: MPI.Comm, cells: int = 40, ringing: float = 696.0, mass: float = 1.0) -> None:
        line = mesh.create_unit_interval(comm, cells)
        real = fem.functionspace(line, ("Lagrange", 3))
        u, v, (x,), (n,) = (
            ufl.TrialFunction(real),
            ufl.TestFunction(real),
            ufl.SpatialCoordinate(line),
            ufl.FacetNormal(line),
        )
        self._place, self._loss, self._bounce = (fem.Constant(line, 1.0) for _ in range(3))
        (of_u, kink_u), (of_v, kink_v) = ((w.dx(0).dx(0), 2 * ufl.avg(w.dx(0) * n)) for w in (u, v))
        kinks = 12 * cells * kink_u * kink_v - ufl.avg(of_u) * kink_v - kink_u * ufl.avg(of_v)
        rigidity = mass * (2 * np.pi * ringing) ** 2 / FIRST_ROOT**4
        bending, inertia = rigidity * (of_u * of_v * ufl.dx + kinks * ufl.dS), mass * u * v * ufl.dx
        blow = ufl.exp(-(((x - self._place) / TIP) ** 2) / 2) / (TIP * np.sqrt(2 * np.pi))
        self.pde = femda.HarmonicSolver(
            stiffness=bending + self._bounce**2 * inertia,
            mass=inertia,
            damping=self._loss * bending + 0.3 * self._bounce * inertia,
            load=blow * v * ufl.dx(degree=10),
        )
        self.space = self.pde.space

    def solve(self, frequency: float, place: float, loss: float, bounce: float) -> fem.Function:
        self._place.value, self._bounce.value = place, 2 * np.pi * bounce
        self._loss.value = loss / (2 * np.pi * frequency)  # hysteretic
        return self.pde(frequency)

    def sensors(self) -> femda.Sensors:
        return femda.sensors.points(self.space, list(POINTS.values()), names=list(POINTS))
