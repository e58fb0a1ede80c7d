"""The paper's Example 1: a sine wave, seen by voxels that read 10 % too high.

u = A sin(2πx/T) on [0, 2π]. The readings scatter by a hundredth of the amplitude.
"""

import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI

import femda

LENGTH = 2 * np.pi


class Sine(femda.Problem):
    parameters = {"amplitude": (1.0, 2.0), "period": (np.pi, 2 * np.pi)}
    snapshot_count = 256
    mode_count = 5
    centred = False  # as in the paper
    variants = {
        "PBDW, exact": {"method": "pbdw", "regularization": 0},
        "bPBDW, the paper's form": {"regularization": 0, "corrections": 1},
    }
    sweeps = {"voxels": [6, 10, 16, 25, 40, 80], "alpha": [0.0, 0.05, 0.1, 0.2, 0.4]}

    def __init__(self, comm: MPI.Comm, voxels: int = 25, alpha: float = 0.1, cells: int = 500) -> None:
        self.space = fem.functionspace(mesh.create_interval(comm, cells, [0.0, LENGTH]), ("Lagrange", 1))
        self.sensors = femda.sensors.boxes(self.space, LENGTH * (np.arange(voxels) + 0.5) / voxels, LENGTH / voxels)
        self.noise = femda.noise.Gain(alpha, relative=0.01)
        spans = {"mean": (np.pi, LENGTH), "mean up to 1": (0.5, 1.0)}
        self.quantities = {
            name: femda.sensors.boxes(self.space, centre, size) for name, (centre, size) in spans.items()
        }

    def solve(self, amplitude: float, period: float) -> fem.Function:
        state = fem.Function(self.space)
        state.interpolate(lambda x: amplitude * np.sin(2 * np.pi * x[0] / period))
        return state
