"""python validation/curved.py: local backgrounds, known parameters and self-guided training, on simulated readings."""

import numpy as np

import femda

# isort: split
from dolfinx import fem, mesh
from mpi4py import MPI

WORLD = MPI.COMM_WORLD


class Bump(femda.Problem):
    parameters = {"x": (0.2, 0.8), "y": (0.2, 0.8), "height": (1.0, 2.0)}
    snapshot_count, mode_count, sigma = 1024, 60, 0.005

    def __init__(self, comm: MPI.Comm) -> None:
        self.space = fem.functionspace(mesh.create_unit_square(comm, 40, 40), ("Lagrange", 1))
        self.nodes = self.space.tabulate_dof_coordinates()[:, :2]

    def solve(self, x: float, y: float, height: float) -> fem.Function:
        state = fem.Function(self.space)
        state.x.array[:] = height * np.exp(-((self.nodes - (x, y)) ** 2).sum(axis=1) / 0.02)
        return state


def square_grid(space: fem.FunctionSpace, count: int, low: float = 0.15) -> femda.Sensors:
    ticks = np.linspace(low, 1 - low, count)
    return femda.sensors.points(space, [(x, y) for x in ticks for y in ticks])


def bump(
    model: femda.Model, truths: femda.Snapshots, across: int, given: tuple[str, ...] = (), **options
) -> dict[str, float]:
    """The mean error; and how often the bands hold the bump, above a tenth of its height, and its parameters."""
    sensors, probes = square_grid(model.space, across), square_grid(model.space, 21, 0.0)
    readings, true = np.random.default_rng(0).normal(sensors(truths), Bump.sigma), probes(truths)
    estimate = model.estimator(sensors, **{"sigma": Bump.sigma, **options})(
        readings, given={name: truths.parameters[name] for name in given}
    )
    misses, found = estimate.predict(probes) - true, [estimate.parameters(k) for k in range(len(truths))]
    inside = [
        abs(row[name][0] - values[k]) <= 1.96 * row[name][1]
        for name, values in truths.parameters.items()
        for k, row in enumerate(found)
    ]
    return {
        "error": np.mean(np.linalg.norm(misses, axis=1) / np.linalg.norm(true, axis=1)),
        "coverage": np.mean(
            (np.abs(misses) <= 1.96 * estimate.predict_std(probes))[true > 0.1 * true.max(axis=1, keepdims=True)]
        ),
        "parameters": np.mean(inside),
        "x's deviation": np.median([row["x"][1] for row in found]),
        "split": np.mean(["distinct" in doubt for doubt in estimate.doubts]),
    }
