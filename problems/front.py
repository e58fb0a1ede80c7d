"""Steady transport of a front by a curved flow, seen by a coarse voxel image.

b·∇c = 0 on the unit square with b = (y, −x), by upwind discontinuous Galerkin. The flow enters on the left, with a
smooth profile plus a step of unknown place and height; by linearity the state splits in the same way.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import femda


class Front(femda.Problem):
    parameters = {"level": (0.0, 0.5), "ripple": (0.1, 0.5), "wavenumber": (3.0, 8.0), "phase": (0.0, 2 * np.pi)}
    slow_parameters = {"position": (0.25, 0.9)}
    amplitudes = (0.7, 1.5)
    fields = {"concentration": ""}
    snapshot_count = 128
    atom_count = 256
    ranks_per_solve = 1
    mode_count = 7
    sigma = 0.01

    def __init__(self, comm: MPI.Comm, cells: int = 64, voxels: int = 10) -> None:
        square = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
        self.space = fem.functionspace(square, ("DG", 1))
        self._values = level, ripple, wavenumber, phase, height, position = [
            fem.Constant(square, 0.0) for _ in range(6)
        ]
        u, v, x, n = (
            ufl.TrialFunction(self.space),
            ufl.TestFunction(self.space),
            ufl.SpatialCoordinate(square),
            ufl.FacetNormal(square),
        )
        flow, radius = ufl.as_vector([x[1], -x[0]]), ufl.sqrt(ufl.dot(x, x))
        outward = (ufl.dot(flow, n) + abs(ufl.dot(flow, n))) / 2
        a = (
            -u * ufl.dot(flow, ufl.grad(v)) * ufl.dx
            + ufl.jump(outward * u) * ufl.jump(v) * ufl.dS
            + outward * u * v * ufl.ds
        )
        # The step is one cell wide: a sharper one would make the scheme itself ring.
        step = height * (1 + ufl.tanh(2 * cells * (position - radius))) / 2
        inflow = (level + ripple * ufl.sin(wavenumber * radius + phase) + step) * (outward - ufl.dot(flow, n))
        options = {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}  # the matrix never changes
        self.pde = femda.Solver(a == inflow * v * ufl.ds(degree=8), fem.Function(self.space), options=options)
        ticks = (np.arange(voxels) + 0.5) / voxels
        self.sensors = femda.sensors.boxes(self.space, [(x, y) for y in ticks for x in ticks], 1 / voxels)

    def solve(self, level: float, ripple: float, wavenumber: float, phase: float) -> fem.Function:
        return self._transport(level, ripple, wavenumber, phase, 0.0, 0.0)

    def solve_slow(self, position: float) -> fem.Function:
        return self._transport(0.0, 0.0, 0.0, 0.0, 1.0, position)

    def _transport(self, *values: float) -> fem.Function:
        for constant, value in zip(self._values, values, strict=True):
            constant.value = value
        return self.pde()

    def ambient_product(self) -> femda.InnerProduct:
        return femda.h1(self.space, length=0.05, jumps=True)
