"""Large cases. Each yields rows: what is measured, the figure, and the target."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import ufl
from reference import MODES, UNKNOWNS, WORLD, ambient, noisy, seconds, square, states, voxels

import femda

# isort: split
from dolfinx import fem, mesh
from femda.problems.ice import Ice


def peak() -> float:
    """This process's most memory so far, in GB."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def _error(estimate, truth) -> float:
    mass, miss = femda.l2(truth.function_space), estimate.field()
    miss.x.array[:] -= truth.x.array
    return 100 * mass.norm(miss) / mass.norm(truth)


def image(across=250, down=200):
    space = square()
    background = femda.pod(femda.Snapshots(states(space)), femda.l2(space), MODES)
    start = time.perf_counter()
    sensors = voxels(space, across, down, fill=1.0)
    estimate = femda.PBDW(background, femda.ObservationSpace(sensors, ambient(space)))(noisy(sensors, 1)[0])
    error = _error(estimate, next(states(space, seed=1)))
    yield (
        f"{len(sensors):,} voxels (error {error:.3f} %): seconds from the modes to a field",
        time.perf_counter() - start,
        "",
    )


def large_image():
    return image(1000, 1000)


def many_states():
    class Waves(femda.Problem):
        """Cheap states, so that POD's share shows."""

        parameters, mode_count = {"rate": (0.5, 2.0)}, 20

        def __init__(self, comm, unknowns):
            self.space = square(unknowns)
            self._shapes = np.array([state.x.array.copy() for state in states(self.space, 40, width=0.05)]).T

        def solve(self, rate):
            state = fem.Function(self.space)
            for step in range(100):
                state.x.array[:] = self._shapes @ np.sin(rate * (step + 1) * np.sqrt(np.arange(1, 41)))
                yield state

    for unknowns, runs in ((81, 77), (50_000, 10)):
        few, many = (
            seconds(lambda n=n, unknowns=unknowns: femda.train(Waves(WORLD, unknowns), n), 1) for n in (runs, 10 * runs)
        )
        yield (
            f"training on {1000 * runs:,} states of {unknowns:,} unknowns: time over a tenth of them",
            many / few,
            "≤ 12",
        )


def ice():
    spent, solve = [0.0], Ice.solve

    class Timed(Ice):
        def solve(self, **values):
            states, start = solve(self, **values), time.perf_counter()
            for state in states:
                spent[0] += time.perf_counter() - start
                yield state
                start = time.perf_counter()

    whole = seconds(lambda: femda.train(Timed(WORLD)), 1)
    yield (
        f"`ice`, 76,800 states ({whole:.0f} s): time of POD and all else over the solves'",
        whole / spent[0] - 1,
        "≤ 1",
    )


class Cube(femda.Problem):
    """Heat from a source that moves within a cooled cube."""

    parameters = {"x": (0.4, 0.6), "y": (0.4, 0.6)}

    def __init__(self, comm):
        self.space = fem.functionspace(mesh.create_unit_cube(comm, 99, 99, 99), ("Lagrange", 1))
        u, v, self._centre = (
            ufl.TrialFunction(self.space),
            ufl.TestFunction(self.space),
            fem.Constant(self.space.mesh, [0.5] * 3),
        )
        offset = ufl.SpatialCoordinate(self.space.mesh) - self._centre
        a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + 5 * u * v * ufl.ds
        options = {
            "ksp_type": "cg",
            "pc_type": "gamg",
            "ksp_rtol": 1e-8,
            "snes_lag_jacobian": -2,
            "snes_lag_jacobian_persists": True,
        }
        source = ufl.exp(-20 * ufl.dot(offset, offset)) * v * ufl.dx(degree=1)
        self._solver = femda.Solver(a == source, fem.Function(self.space), options=options)
        self.sensors = femda.sensors.boxes(self.space, np.random.default_rng(0).uniform(0.1, 0.9, (16, 3)), 0.05)

    def solve(self, x, y):
        self._centre.value = x, y, 0.5
        return self._solver()


def cube():
    start, problem = time.perf_counter(), Cube(WORLD)
    model, truth = femda.train(problem, 12, 6), problem.solve(0.47, 0.55)
    error = _error(model.estimator()(model.sensors(truth)), truth)
    yield f"3-D, 1,000,000 unknowns ({time.perf_counter() - start:.0f} s, error {error:.3f} %): peak GB", peak(), "≤ 12"


def _stages(unknowns):
    space = square(unknowns)
    yield "sensors' seconds", seconds(lambda: voxels(space), 2), ""
    yield "sensors' peak GB", peak(), ""
    snapshots, mass = femda.Snapshots(states(space)), femda.l2(space)
    yield "POD's seconds", seconds(lambda: femda.pod(snapshots, mass, MODES), 2), ""
    yield "POD's peak GB", peak(), ""


def small_stages():
    return _stages(UNKNOWNS)


def large_stages():
    return _stages(10 * UNKNOWNS)


def beyond_memory():
    space, budget = square(), 1e8
    mass = femda.l2(space)
    before = peak()
    on_disk = femda.pod(femda.Snapshots(states(space), memory=budget), mass, 10).singular_values
    yield "0.51 GB of snapshots within 0.1 GB: growth of the peak, in GB", peak() - before, "≤ 0.1"
    difference = (
        np.abs(on_disk - femda.pod(femda.Snapshots(states(space)), mass, 90).singular_values[:10]).max() / on_disk[0]
    )
    yield "the same: change of the singular values, over the first", difference, "≤ 1e-12"


def series():
    space, peaks = square(), []
    sensors = voxels(space)
    model = femda.Model(femda.pod(femda.Snapshots(states(space, 64)), femda.l2(space), MODES), ambient(space), sensors)
    with tempfile.TemporaryDirectory() as folder:
        femda.save(model, Path(folder, "model.h5"))
        for frames in (10_000, 100_000):
            np.savetxt(
                Path(folder, "log.csv"),
                noisy(sensors, frames),
                "%.5f",
                ",",
                header=",".join(sensors.names),
                comments="",
            )
            words = [sys.executable, "-m", "femda", "estimate", "model.h5", "log.csv", "--frames", "0,9999"]
            start, child = (
                time.perf_counter(),
                subprocess.Popen(words, cwd=folder, env=dict(os.environ), stdout=subprocess.DEVNULL),
            )
            _, status, usage = os.wait4(child.pid, 0)
            if status:
                raise RuntimeError("femda estimate failed")
            peaks.append(usage.ru_maxrss * 1024 / 1e9)
    label = f"estimate of 100,000 frames ({time.perf_counter() - start:.0f} s, {peaks[1]:.2f} GB)"
    yield f"{label}: peak memory over that of 10,000", peaks[1] / peaks[0], "≈ 1"
