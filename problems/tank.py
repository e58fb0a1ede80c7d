"""Electrical impedance tomography: objects in a tank of water, seen by the voltages between 32 electrodes.

A current enters at one electrode, and leaves at another. The state is the change of the potential against the tank
with water alone, so the readings are a difference of two measurements, in which each channel's own offset cancels. An
electrode conducts so well along its length that it has one potential.
"""

import numpy as np
import ufl
from dolfinx import fem
from femda.meshes import load as load_mesh
from femda.meshes.tank import ANGLES, ELECTRODES, RADIUS, WIDTH
from mpi4py import MPI

import femda

WATER = 0.73  # its sheet conductance, in mS
_METAL, _LEAK = 1e3, 1e-5  # over the water's. The leak to ground fixes the potential's level.


class Tank(femda.Problem):
    fields = {"change of potential": "V"}
    parameter_units = {"current": "mA"}
    length_unit = "m"
    ranks_per_solve = 1

    def __init__(self, comm: MPI.Comm, resolution: float = 1.0, length: float = 0.025, modes: int = 300) -> None:
        self.domain = load_mesh("tank", comm, resolution)
        self.space = space = fem.functionspace(self.domain.mesh, ("Lagrange", 1))
        self.parameters = {
            "contrast": femda.RandomField(space, 0.0, 1.0, length=length, modes=modes),  # log(conductance / water's)
            "gain": femda.LogUniform(0.5, 2.0),
            "source": list(range(ELECTRODES)),
            "sink": list(range(ELECTRODES)),
            "current": (0.5, 3.0),
        }
        self._contrast, self._plain, self._gain = (
            fem.Function(space),
            fem.Function(space),
            fem.Constant(space.mesh, 1.0),
        )
        self._ends = [fem.Constant(space.mesh, (0.0, 0.0)) for _ in range(2)]
        u, v, self._metal = ufl.TrialFunction(space), ufl.TestFunction(space), self.domain.ds("electrodes")
        along, water = ufl.perp(ufl.FacetNormal(space.mesh)), ufl.dx(degree=2)
        rim = _METAL * RADIUS * ufl.dot(ufl.grad(u), along) * ufl.dot(ufl.grad(v), along) + _LEAK / RADIUS * u * v
        fed = (self._on(self._ends[0]) - self._on(self._ends[1])) / WATER * v * self._metal
        self._in_water = femda.Solver(ufl.dot(ufl.grad(u), ufl.grad(v)) * water + rim * self._metal == fed, self._plain)
        ratio = ufl.exp(self._contrast)
        displaced = self._gain * (1 - ratio) * ufl.dot(ufl.grad(self._plain), ufl.grad(v)) * water
        self.pde = femda.Solver(
            ratio * ufl.dot(ufl.grad(u), ufl.grad(v)) * water + rim * self._metal == displaced, fem.Function(space)
        )
        self._potentials: dict[tuple[int, int], np.ndarray] = {}

    def _on(self, direction: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Takes the mean over the electrode that lies in this direction."""
        is_near = ufl.gt(ufl.dot(ufl.SpatialCoordinate(self.space.mesh), direction), RADIUS * np.cos(WIDTH))
        return ufl.conditional(is_near, 1 / (RADIUS * WIDTH), 0)

    def solve(self, contrast: fem.Function, gain: float, source: int, sink: int, current: float) -> fem.Function:
        if (source, sink) not in self._potentials:
            for end, angle in zip(self._ends, ANGLES[[source, sink]], strict=True):
                end.value = np.cos(angle), np.sin(angle)
            self._potentials[source, sink] = self._in_water().x.array.copy()
        self._plain.x.array[:], self._gain.value = self._potentials[source, sink], gain * current
        self._contrast.x.array[:] = contrast.x.array
        return self.pde()

    def sensors(self) -> femda.Sensors:
        """Each electrode less the next."""
        means = [self._on(fem.Constant(self.space.mesh, (np.cos(angle), np.sin(angle)))) for angle in ANGLES]
        forms = [(means[k] - means[k + 1]) * ufl.TestFunction(self.space) * self._metal for k in range(ELECTRODES - 1)]
        return femda.sensors.forms(self.space, forms, names=[f"V{k}" for k in range(ELECTRODES - 1)])
