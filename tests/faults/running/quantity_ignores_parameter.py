"""A quantity whose form holds a parameter's Constant keeps the value that this had before the first solve.

The problem is built as the one of `femda new`: a Constant for each parameter, which starts at 1 and which `solve` sets.
All heat that is made in the unit square leaves it through the cold edge, so the heat loss equals the power.
"""

import sys
import warnings

import femda

# isort: split
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI


class Slab(femda.Problem):
    parameters, snapshot_count = {"conductivity": (45.0, 55.0), "power": (500.0, 1500.0)}, 16
    fields, length_unit, sigma = {"temperature": "degC"}, "m", 0.01

    def __init__(self, comm):
        square = mesh.create_unit_square(comm, 4, 4)
        self.space = V = fem.functionspace(square, ("Lagrange", 2))
        self._values = values = {name: fem.Constant(square, 1.0) for name in self.parameters}
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        conduction = values["conductivity"] * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        cold = fem.dirichletbc(20.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-12), V)
        self._solver = femda.Solver(conduction == values["power"] * v * ufl.dx, fem.Function(V), [cold])

    def solve(self, **parameters):
        for name, value in parameters.items():
            self._values[name].value = value
        return self._solver()

    def sensors(self):
        return femda.sensors.points(self.space, [(0.3, 0.5), (0.6, 0.2), (0.9, 0.7)])

    def quantities(self):
        v, normal = ufl.TestFunction(self.space), ufl.FacetNormal(self.space.mesh)
        return {"heat loss [W/m]": -self._values["conductivity"] * ufl.dot(ufl.grad(v), normal) * ufl.ds}


RIGHT = "1000 W/m within the conductivity's 10 %, or a word on the quantity"
problem = Slab(MPI.COMM_WORLD)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    try:
        model = femda.train(problem)
    except femda.FemdaError as error:
        if "heat loss" not in str(error):
            raise
        print(f"refused: {error} / {RIGHT}")
        sys.exit(0)
    estimate = model.estimator()(model.sensors(problem.solve(conductivity=50.0, power=1000.0)))
    value, std = estimate.predict(model.quantities)[0], estimate.predict_std(model.quantities)[0]

told = any("heat loss" in str(warning.message) for warning in caught)
print(f"heat loss {value:.1f} +- {std:.2g} W/m, {'with a' if told else 'without'} warning / {RIGHT}")
sys.exit(int(not told and abs(value - 1000) > 110))
