"""A unit in the name of a peak or a formula replaces the field's known unit, while the number stays as it is."""

import sys

import femda

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI


class Bar(femda.Problem):
    parameters, snapshot_count, fields, length_unit = {"strain": (5e-4, 2e-3)}, 8, {"u": "m"}, "m"
    derived = {"stress [Pa]": lambda u: 200e9 * ufl.sym(ufl.grad(u))}
    quantities = {"peak stress [MPa]": "max(von_mises(stress))"}

    def __init__(self, comm):
        self.space = fem.functionspace(mesh.create_unit_square(comm, 4, 4), ("Lagrange", 1, (2,)))

    def solve(self, strain):
        u = fem.Function(self.space)
        u.interpolate(lambda x: np.array([strain * x[0], 0 * x[1]]))
        return u


problem = Bar(MPI.COMM_WORLD)
try:
    model = femda.train(problem)
except femda.FemdaError as error:
    if "MPa" not in str(error):
        raise
    print(f"refused: {error} / 200 MPa or 2e+08 Pa, or a refusal")
    sys.exit(0)
sensors = femda.sensors.points(model.space, [(0.5, 0.5), (1, 0.2), (0.8, 0.9)], 0)
peak = model.estimator(sensors, sigma=1e-8)(sensors(problem.solve(1e-3))).peak("peak stress")
print(f"peak stress {peak.value:.4g} {peak.unit} / 200 MPa or 2e+08 Pa, or a refusal")
sys.exit(int(not np.isclose(peak.value, {"MPa": 200, "Pa": 200e6}[peak.unit], rtol=0.01)))
