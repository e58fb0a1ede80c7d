"""mpirun -n 2 python find_a_crack.py: a cracked bar's displacement jumps. sPBDW finds where, and how far it opens."""

import femda

# isort: split
import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI

V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 400), ("DG", 1))
rng = np.random.default_rng(0)


def displacement(pull=0.0, weight=0.0, opening=0.0, crack=0.5):
    u = fem.Function(V)
    u.interpolate(lambda x: pull * x[0] + weight * x[0] * (1 - x[0] / 2) + opening * (x[0] > crack))
    return u


smooth = femda.Snapshots(displacement(*loads) for loads in rng.uniform(0, 1, (30, 2)))
cracks = np.linspace(0.1, 0.9, 321)
atoms = femda.Snapshots((displacement(opening=1, crack=x) for x in cracks), parameters={"position": cracks})

gauges = femda.sensors.boxes(V, (np.arange(20) + 0.5) / 20, 1 / 20)
observation = femda.ObservationSpace(gauges, femda.h1(V, length=0.1, jumps=True))
estimator = femda.SPBDW(femda.pod(smooth, femda.l2(V)), observation, atoms)

readings = gauges(displacement(0.6, 0.3, opening=0.2, crack=0.637)) + rng.normal(0, 0.002, 20)  # simulated
for jump in estimator(readings).jumps():
    if MPI.COMM_WORLD.rank == 0:
        print(f"position: {jump.parameters['position']:.4f}\nopening: {jump.amplitude:.4f}")
