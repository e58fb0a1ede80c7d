"""A wall that is heated within, and cooled on one side. All heat leaves there, so the loss equals the power."""

import numpy as np

import femda

# isort: split
import ufl
from dolfinx import fem, mesh


class Wall(femda.Problem):
    parameters = {"k": (40.0, 60.0), "power": (500.0, 1500.0)}
    fields, length_unit, sigma = {"T": "degC"}, "m", 0.01
    regions = {"corner": lambda x: (x[0] < 0.26) | np.isclose(x[1], 0)}
    cold = 20.0

    def __init__(self, comm):
        self.space = fem.functionspace(square := mesh.create_unit_square(comm, 4, 4), ("Lagrange", 2))
        self.values = {name: fem.Constant(square, 0.0) for name in self.parameters}
        slope = ufl.dot(ufl.grad(ufl.TestFunction(self.space)), ufl.FacetNormal(square))
        self.loss = -self.values["k"] * slope * ufl.ds

    def solve(self, k, power):
        self.values["k"].value, self.values["power"].value = k, power
        state = fem.Function(self.space)
        state.interpolate(lambda x: self.cold + power / k * (x[0] - x[0] ** 2 / 2))
        return state

    def sensors(self):
        return femda.sensors.points(self.space, [(0.3, 0.5), (0.6, 0.2), (0.9, 0.7)])

    def quantities(self):
        return {"loss [W/m]": self.loss, "mean [degC]": ufl.TestFunction(self.space) * ufl.dx}
