"""The picture of a field on the boundary of a 3-D body, such as a wall shear stress, shows in each pixel the mean of
the near wall and the far one. The report draws with the same code as `femda.plots.fields`."""

import sys

import femda

# isort: split
from dolfinx import fem, mesh
from mpi4py import MPI


class Block(femda.Problem):
    parameters, snapshot_count, fields = {"top": (50.0, 150.0)}, 8, {"T": "K"}
    derived = {"skin": (lambda T: T, "boundary")}

    def __init__(self, comm):
        self.space = fem.functionspace(mesh.create_unit_cube(comm, 6, 6, 6), ("Lagrange", 1))

    def solve(self, top):
        T = fem.Function(self.space)  # a hot spot in the middle of the top face
        T.interpolate(lambda x: top * 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]) * x[2])
        return T


problem = Block(MPI.COMM_WORLD)
model = femda.train(problem)
sensors = femda.sensors.points(model.space, [(0.5, 0.5, 0.5), (0.3, 0.6, 0.9), (0.7, 0.4, 0.8)])
estimate = model.estimator(sensors, sigma=0.01)(sensors(problem.solve(100.0)))
peak, figure = estimate.peak("max(skin)").value, femda.plots.fields(estimate.derived("skin"))
drawn = max(image.get_clim()[1] for axes in figure.axes for image in axes.images)
print(f"the picture's colours end at {drawn:.0f} / near the field's peak of {peak:.0f}")
sys.exit(int(drawn < 0.85 * peak))
