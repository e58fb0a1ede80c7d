"""The paper's Example 2: a sum of sines with a jump, seen by biased voxels.

u = (1/N) Σ A_i sin(2πx/T_i + δ_i) + height · H(x − position) on [0, 2π]. With `--set strong=true` the sines are as
large as the jump, and the readings are noisier but unbiased.
"""

import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI

import femda

LENGTH = 2 * np.pi


class Jumps(femda.Problem):
    snapshot_count = 1024
    mode_count = 15
    centred = False  # as in the paper
    amplitudes = (1.0, 2.0)
    variants = {"sPBDW, the paper's form": {"search": "paper", "jumps": 1, "corrections": 1, "regularization": 0}}

    def __init__(self, comm: MPI.Comm, strong: bool = False, voxels: int = 40, cells: int = 512) -> None:
        self._waves, sizes, periods, span = (
            (3, (1.0, 2.0), (np.pi / 3, 2 * np.pi), (0.2 * np.pi, 1.8 * np.pi))
            if strong
            else (10, (0.05, 0.15), (0.2 * np.pi, 0.3 * np.pi), (1.0, 3.0))
        )
        ranges = {"amplitude": sizes, "period": periods, "phase": (0.0, 2 * np.pi)}
        self.parameters = {f"{name}{i}": limits for i in range(self._waves) for name, limits in ranges.items()}
        self.slow_parameters = {"position": span}
        self.atom_count = int(np.ceil(cells * (span[1] - span[0]) / LENGTH)) + 1  # one for each cell
        self.space = fem.functionspace(mesh.create_interval(comm, cells, [0.0, LENGTH]), ("Lagrange", 1))
        self.sensors = femda.sensors.boxes(self.space, LENGTH * (np.arange(voxels) + 0.5) / voxels, LENGTH / voxels)
        self.noise, self.sigma = (None, 0.01) if strong else (femda.noise.Gain(-0.2, sigma=0.005), None)

    def solve(self, **parameters: float) -> fem.Function:
        amplitude, period, phase = np.reshape(list(parameters.values()), (self._waves, 3)).T[..., None]
        state = fem.Function(self.space)
        state.interpolate(lambda x: np.mean(amplitude * np.sin(2 * np.pi * x[0] / period + phase), axis=0))
        return state

    def solve_slow(self, position: float) -> fem.Function:
        state = fem.Function(self.space)
        state.interpolate(lambda x: x[0] >= position)
        return state

    def ambient_product(self) -> femda.InnerProduct:
        return femda.h1(self.space, length=0.05)
