"""A rod with cold ends, whose sine modes step exactly. A logged heater and random draughts drive it."""

import numpy as np

import femda

# isort: split
from dolfinx import fem, mesh


class HeatedRod(femda.Problem):
    parameters = {"diffusivity": (0.01, 0.015)}
    fields, length_unit, inputs = {"T": "K"}, "m", {"power": "W"}
    time_step, snapshot_count, mode_count, sigma = 0.5, 8, 6, 0.01

    def __init__(self, comm, steps=150, space=None, time_step=0.5):
        self.space = space or fem.functionspace(mesh.create_unit_interval(comm, 24), ("Lagrange", 2))
        self.sensors = femda.sensors.points(self.space, [0.15, 0.8], names=["near", "far"])
        self.steps, self.time_step = steps, time_step

    def solve(self, diffusivity, steps=None):
        chance, k = np.random.default_rng(int(1e12 * diffusivity)), np.pi * np.arange(1, 7)
        shapes, rates = np.sin(np.outer(self.space.tabulate_dof_coordinates()[:, 0], k)), diffusivity * k**2
        kept, state, amplitudes, power = np.exp(-rates * self.time_step), fem.Function(self.space), np.zeros(6), 0.0
        for step in range(-int(30 / self.time_step), steps or self.steps):
            power = 1000 * chance.random() if chance.random() < 0.2 * self.time_step else power
            draughts = 0.03 * np.sqrt((1 - kept**2) / rates) * chance.standard_normal(6)
            amplitudes = kept * amplitudes + (1 - kept) / rates * 1e-3 * power * np.sin(0.45 * k) + draughts
            state.x.array[:] = shapes @ amplitudes
            if step >= 0:
                yield state, {"power": power}
