"""A region that marks a boundary shrinks to the few cells whose corners all lie on it, so a peak there is missed.

Here "wall" is the bottom and the right edge of a square. One triangle, in their corner, has all its corners on them.
"""

import sys

import femda

# isort: split
import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI


class Square(femda.Problem):
    parameters, snapshot_count, fields = {"rise": (40.0, 80.0)}, 8, {"T": "degC"}
    regions = {"wall": lambda x: np.isclose(x[1], 0) | np.isclose(x[0], 1)}

    def __init__(self, comm):
        self.space = fem.functionspace(mesh.create_unit_square(comm, 8, 8), ("Lagrange", 1))

    def solve(self, rise):
        T = fem.Function(self.space)
        T.interpolate(lambda x: 20 + rise * x[0] * x[1])
        return T


problem = Square(MPI.COMM_WORLD)
model = femda.train(problem)
sensors = femda.sensors.points(model.space, [(0.5, 0.5), (0.75, 0.25), (0.75, 0.75)])
estimate = model.estimator(sensors, sigma=0.01)(sensors(problem.solve(70.0)))
peak, chance = estimate.peak("max(T, wall)"), np.ravel(estimate.exceeds("max(T, wall)", 80))[0]
print(f"max(T, wall) is {peak.value:.1f} at {peak.position}, P(> 80) = {chance:.0%} / 90.0 at (1, 1), 100%")
sys.exit(int(abs(peak.value - 90) > 0.5))
