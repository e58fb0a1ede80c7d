"""A plate whose top edge leans and rises. Its states are linear in x and y, so every shape has a closed form."""

import numpy as np

import femda

# isort: split
import ufl
from dolfinx import fem, mesh


class Stretched(femda.Problem):
    parameters = {"height": (0.6, 1.4), "lean": (-0.3, 0.3), "a": (1.0, 2.0), "b": (-1.0, 1.0), "k": (1.0, 3.0)}
    fields, length_unit, parameter_units = {"T": "K"}, "m", {"height": "m"}
    snapshot_count, sigma = 48, 1e-3
    regions = {"top": lambda x: x[1] > 1 - 1e-9}

    def __init__(self, comm, cell="triangle"):
        self.space = fem.functionspace(mesh.create_unit_square(comm, 5, 4, mesh.to_type(cell)), ("Lagrange", 1))

    def moved_nodes(self, x, height, lean):
        return x[0], x[1] * (height + lean * x[0])

    def solve(self, height, lean, a, b, k):
        state = fem.Function(self.space)
        state.interpolate(lambda x: a * x[0] + b * x[1])
        return state

    def sensors(self):
        places = [(0.2, 0.1), (0.8, 0.1), (0.5, 0.25), (0.5, 0.95)]
        boxes = femda.sensors.boxes(self.space, [(0.3, 0.2), (0.7, 0.2)], 0.1, names=["E", "F"])
        return femda.sensors.points(self.space, places, names=list("ABCD")) + boxes

    def quantities(self):
        spot = femda.sensors.points(self.space, [(0.9, 0.2)])
        return {"heat": ufl.TestFunction(self.space) * ufl.dx, "spot": spot, "hottest": "max(T)"}

    def derived(self, T, k):
        through = ufl.dot(ufl.grad(T), ufl.FacetNormal(self.space.mesh))
        return {"slope": (through, "top"), "outflow": (-k * through, "top")}


def readings(places, a=1.5, b=0.4):
    return np.asarray(places) @ (a, b)


def heat(height, lean, a=1.5, b=0.4):
    return a * (height / 2 + lean / 3) + b * (height**2 + height * lean + lean**2 / 3) / 2
