"""A cooling rod, whose states are known in closed form. `fault` makes it misbehave."""

import numpy as np
import ufl
from dolfinx import fem, mesh

import femda


class Rod(femda.Problem):
    parameters = {"first": (1.0, 2.0), "second": (-1.0, 1.0)}
    fields = {"temperature": "K"}
    length_unit = "m"
    snapshot_count = 6
    trial_count = 3

    def __init__(self, comm, fault=""):
        self.space = fem.functionspace(mesh.create_unit_interval(comm, 30), ("Lagrange", 2))
        self.fault = fault

    def solve(self, first, second):
        comm, state = self.space.mesh.comm, fem.Function(self.space)
        print("solving")
        if self.fault in ("raise", "desert") and comm.rank == comm.size - 1:
            raise ValueError("the rod broke")
        if self.fault == "desert":
            comm.barrier()
        if self.fault == "nan" and comm.rank == 0:
            first = np.nan
        if self.fault == "newton":
            femda.Solver((ufl.exp(state) + 1) * ufl.TestFunction(self.space) * ufl.dx == 0, state)()
        for time in (0.0, 0.05):
            a, b = first * np.exp(-(np.pi**2) * time), second * np.exp(-4 * np.pi**2 * time)
            state.interpolate(lambda x, a=a, b=b: a * np.sin(np.pi * x[0]) + b * np.sin(2 * np.pi * x[0]))
            yield state

    def sensors(self):
        return femda.sensors.points(self.space, [0.2, 0.4, 0.6, 0.8], names=["A", "B", "C", "D"])
