"""If a script or a notebook changes a problem's `parameters`, kept solves are reused, and labelled with the new values.

The solves that an interrupted training leaves are taken up in the same way.
"""

import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import femda

MODULE = """
import femda
from dolfinx import fem, mesh

class Rod(femda.Problem):
    parameters, snapshot_count, fields = {"load": (1.0, 2.0)}, 16, {"u": "mm"}

    def __init__(self, comm):
        self.space = fem.functionspace(mesh.create_unit_interval(comm, 8), ("Lagrange", 1))

    def solve(self, load):
        u = fem.Function(self.space)
        u.interpolate(lambda x: load * x[0])
        return u
"""

with tempfile.TemporaryDirectory() as folder:
    Path(folder, "rod.py").write_text(MODULE)
    sys.path.insert(0, folder)
    from rod import Rod

    problem, output = Rod(MPI.COMM_WORLD), Path(folder, "rod.h5")
    femda.train(problem, output=output, keep=True)
    problem.parameters = {"load": (1.0, 10.0)}  # the range was too narrow
    try:
        model = femda.train(problem, output=output, keep=True)
    except femda.FemdaError as error:
        print(f"refused: {error} / load 1.80, or a refusal")
        sys.exit(0)

sensors = femda.sensors.points(model.space, [0.25, 0.5, 1.0])
load, std = model.estimator(sensors, sigma=1e-3)(sensors(problem.solve(1.8))).parameters()["load"]
print(f"load {load:.2f} +- {std:.2f}, after {model.training['resumed_solves']} reused solves / load 1.80, or a refusal")
sys.exit(int(abs(load - 1.8) > 0.05))
