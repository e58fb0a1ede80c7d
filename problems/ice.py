"""Conduction in the top of a glacier under random weather, seen by thermometers in a borehole.

x is the depth. The surface follows a seasonal and a daily wave, and noise with memories of a day and of ten. The bottom
is held at a temperature of its own. Each run starts in a random season, from the profile that such weather leaves.
"""

from collections.abc import Iterator

import numpy as np
import scipy.signal
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import femda

DAY = 86_400.0
YEAR = 365.25 * DAY
MEMORIES = (DAY, 10 * DAY)


class Ice(femda.Problem):
    parameters = {
        "diffusivity": (0.8e-6, 1.5e-6),
        "mean": (-10.0, 0.0),  # of the surface, over the years
        "bottom": (-8.0, 0.0),
        "seasonal": (2.0, 10.0),  # amplitudes
        "daily": (0.0, 2.0),
        "weather": (0.5, 2.0),  # the deviation of each kind of noise
    }
    parameter_units = {
        "diffusivity": "m²/s",
        "mean": "degC",
        "bottom": "degC",
        "seasonal": "K",
        "daily": "K",
        "weather": "K",
    }
    fields = {"temperature": "degC"}
    length_unit = "m"
    snapshot_count = 32
    trial_count = 3
    ranks_per_solve = 1
    mode_count = 14

    def __init__(
        self, comm: MPI.Comm, depth: float = 20.0, cells: int = 40, time_step: float = 3600.0, steps: int = 2400
    ) -> None:
        self.time_step, self._depth, self._steps = time_step, depth, steps
        column = mesh.create_unit_interval(comm, cells)
        column.geometry.x[:, 0] = depth * np.expm1(4.5 * column.geometry.x[:, 0]) / np.expm1(4.5)  # fine at the top
        self.space = space = fem.functionspace(column, ("Lagrange", 2))
        self._state, self._before = fem.Function(space), fem.Function(space)
        self._surface, self._bottom, self._spread = (fem.Constant(column, 0.0) for _ in range(3))
        ends = [
            fem.dirichletbc(value, fem.locate_dofs_geometrical(space, lambda x, at=at: np.isclose(x[0], at)), space)
            for value, at in ((self._surface, 0.0), (self._bottom, depth))
        ]
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        implicit_euler = (u * v + self._spread * u.dx(0) * v.dx(0)) * ufl.dx == self._before * v * ufl.dx
        self.pde = femda.Solver(implicit_euler, self._state, ends, loads={"heating [K/s]": time_step * u * v * ufl.dx})

    def solve(
        self, diffusivity: float, mean: float, bottom: float, seasonal: float, daily: float, weather: float
    ) -> Iterator[fem.Function]:
        # The chance in a run hangs on its parameters alone, so that a training can resume.
        chance = np.random.default_rng(np.array([diffusivity, mean, bottom, seasonal, daily, weather]).view(np.uint64))
        # The past is a sum of waves, each of which conduction damps and delays in a known way.
        periods = np.append([YEAR, DAY], np.geomspace(DAY, 20 * YEAR, 60))
        rates, share = 2 * np.pi / periods, np.log(periods[3] / periods[2])
        powers = sum(4 / np.pi * share * rates[2:] * memory / (1 + (rates[2:] * memory) ** 2) for memory in MEMORIES)
        waves = np.append([seasonal, daily], weather * np.sqrt(powers)) * np.exp(2j * np.pi * chance.random(len(rates)))
        numbers = np.sqrt(1j * rates / diffusivity)[:, None]

        def profile(x: np.ndarray) -> np.ndarray:
            shapes = (np.exp(-numbers * x[0]) - np.exp(numbers * (x[0] - 2 * self._depth))) / -np.expm1(
                -2 * numbers * self._depth
            )
            return mean + (bottom - mean) * x[0] / self._depth + (waves @ shapes).real

        times = self.time_step * np.arange(1, self._steps)
        surface = mean + (waves[:2] @ np.exp(1j * np.outer(rates[:2], times))).real
        for memory in MEMORIES:
            kept = np.exp(-self.time_step / memory)
            shocks = weather * np.sqrt(1 - kept**2) * chance.standard_normal(len(times))
            surface += scipy.signal.lfilter([1], [1, -kept], shocks, zi=[kept * waves[2:].real.sum() / len(MEMORIES)])[
                0
            ]

        self._state.interpolate(profile)
        self._bottom.value, self._spread.value = bottom, diffusivity * self.time_step
        yield self._state
        for self._surface.value in surface:
            self._before.x.array[:] = self._state.x.array
            yield self.pde()

    def ambient_product(self) -> femda.InnerProduct:
        return femda.h1(self.space, length=self._depth / 10)

    def quantities(self) -> dict[str, ufl.Form | femda.Sensors]:
        mean = ufl.TestFunction(self.space) / self._depth * ufl.dx
        return {"mean temperature [degC]": mean, "surface temperature [degC]": femda.sensors.points(self.space, [0.0])}

    def sensors(self) -> femda.Sensors:
        depths = self._depth * np.array([0.0025, 0.1, 0.5])
        return femda.sensors.points(self.space, depths, names=["top", "middle", "deep"])
