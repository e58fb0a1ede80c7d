"""The reference case, and how things are timed."""

import time
from collections.abc import Callable, Iterator

import numpy as np

import femda

# isort: split
from dolfinx import fem, mesh
from mpi4py import MPI

WORLD = MPI.COMM_WORLD
UNKNOWNS, SNAPSHOTS, MODES, SENSORS = 250_000, 256, 30, 200


def square(unknowns: int = UNKNOWNS) -> fem.FunctionSpace:
    cells = round(unknowns**0.5) - 1
    return fem.functionspace(mesh.create_unit_square(WORLD, cells, cells), ("Lagrange", 1))


def states(
    space: fem.FunctionSpace, count: int = SNAPSHOTS, seed: int = 0, width: float = 0.15
) -> Iterator[fem.Function]:
    """Gaussian bumps, whose singular values fall steadily, the faster the wider they are."""
    x, state = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim].T.copy(), fem.Function(space)
    for centre in np.random.default_rng(seed).uniform(0.2, 0.8, (count, len(x))):
        state.x.array[:] = np.exp(-((x - centre[:, None]) ** 2).sum(axis=0) / width)
        yield state


def voxels(space: fem.FunctionSpace, across: int = 20, down: int = 10, fill: float = 0.4) -> femda.Sensors:
    centres = (np.indices((across, down)).reshape(2, -1).T + 0.5) / (across, down)
    return femda.sensors.boxes(space, centres, [fill / across, fill / down])


def ambient(space: fem.FunctionSpace) -> femda.InnerProduct:
    return femda.h1(space, 0.1)


def noisy(sensors: femda.Sensors, frames: int) -> np.ndarray:
    ideal = np.array([sensors(state) for state in states(sensors.space, min(frames, 16), seed=1)])
    return np.resize(ideal, (frames, len(sensors))) + 0.01 * np.random.default_rng(0).standard_normal(
        (frames, len(sensors))
    )


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of some runs. Long ones vary less, and are repeated less."""
    times = []
    for _ in range(repeats):
        WORLD.barrier()
        start = time.perf_counter()
        work()
        WORLD.barrier()
        times.append(time.perf_counter() - start)
        if WORLD.bcast(sum(times) > (12 if len(times) > 1 else 30)):
            break
    return min(times)


def in_turns(*works: Callable[[], object], repeats: int = 3) -> list[float]:
    """The shortest run of each. They take turns, since a shared machine's speed drifts."""
    return np.min([[seconds(work, 1) for work in works] for _ in range(repeats)], axis=0).tolist()
