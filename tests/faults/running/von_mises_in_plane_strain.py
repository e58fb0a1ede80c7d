"""von_mises() takes every 2 x 2 stress as a plane stress. Neither the docs nor a warning say so.

The stress is declared as in the usual FEniCSx elasticity example, which on a 2-D mesh is plane strain. The block is
compressed along x, and held along y and z.
"""

import sys
import warnings

import femda

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

E, NU, STRAIN = 200e3, 0.3, -1e-3  # MPa
MU, LAMBDA = E / (2 * (1 + NU)), E * NU / ((1 + NU) * (1 - 2 * NU))


class Block(femda.Problem):
    parameters, snapshot_count, fields, length_unit = {"strain": (-2e-3, -5e-4)}, 8, {"u": "mm"}, "mm"
    derived = {"stress [MPa]": lambda u: LAMBDA * ufl.div(u) * ufl.Identity(2) + 2 * MU * ufl.sym(ufl.grad(u))}

    def __init__(self, comm):
        self.space = fem.functionspace(mesh.create_unit_square(comm, 4, 4), ("Lagrange", 1, (2,)))

    def solve(self, strain):
        u = fem.Function(self.space)
        u.interpolate(lambda x: np.array([strain * x[0], 0 * x[1]]))
        return u


right = 2 * MU * abs(STRAIN)  # the principal stresses are (LAMBDA + 2 MU, LAMBDA, LAMBDA) times the strain
problem = Block(MPI.COMM_WORLD)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    try:
        model = femda.train(problem)
        sensors = femda.sensors.points(model.space, [(0.5, 0.5), (1, 0.2), (0.8, 0.9)], 0)
        estimate = model.estimator(sensors, sigma=1e-8)(sensors(problem.solve(STRAIN)))
        value = estimate.peak("max(von_mises(stress))").value
    except femda.FemdaError as error:
        if "plane" not in str(error):
            raise
        print(f"refused: {error} / {right:.0f} MPa, or a word on plane stress")
        sys.exit(0)

told = any("plane" in str(warning.message) for warning in caught)
print(f"{value:.0f} MPa, {'with a' if told else 'without'} warning / {right:.0f} MPa, or a word on plane stress")
sys.exit(int(not told and abs(value / right - 1) > 0.01))
