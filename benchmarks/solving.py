"""The solver in the loop. Each case yields rows: what is measured, the figure, and the target."""

import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from reference import WORLD, seconds

import femda
from femda.algebra.krylov import set_up
from femda.inference.analysis import gauss_newton

sys.path.append(str(Path(__file__).parents[1] / "validation"))
from solver import lorenz_scores
from solver_problems import Lorenz96, MovingHeater, SoftPlate

FRAMES = 4000


def timing(owner, name):
    """From now on, the seconds within this function add up in the first entry, and the last result is the second."""
    work, record = getattr(owner, name), [0.0, None]

    def timed(*arguments, **keywords):
        start, record[1] = time.perf_counter(), work(*arguments, **keywords)
        record[0] += time.perf_counter() - start
        return record[1]

    setattr(owner, name, timed)
    return record


def by_dapper():
    home = Path(__file__).parents[1] / ".dapper"
    if not (home / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", home], check=True)
        subprocess.run([home / "bin/python", "-m", "pip", "install", "--quiet", "dapper==1.7.*"], check=True)
        (home / "installed").touch()
    words = [home / "bin/python", "-I", Path(__file__).with_name("dapper_lorenz.py"), str(FRAMES)]
    return json.loads(subprocess.run(words, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])


def lorenz():
    """Both keep each frame's mean and spread. DAPPER steps all members in one call, so that is shown apart."""
    for (members, length), (error, whole, own) in zip(((40, None), (7, 4.0)), by_dapper(), strict=True):
        problem = Lorenz96(WORLD)
        truths, readings, initial = problem.twin(FRAMES, members, seed=100)
        ensemble = femda.EnsembleFilter(problem, problem.sensors, members, 1.0, initial, length)
        inside, start = timing(problem, "advance"), time.perf_counter()
        scores = lorenz_scores(ensemble(readings, causal=True), problem.sensors, truths)
        spent, label = (time.perf_counter() - start) / FRAMES, f"Lorenz-96, {members} members"
        yield f"{label}: error of {scores[0]:.3f}, over DAPPER's tuned {error:.3f}", scores[0] / error, "≤ 1.15"
        yield f"a cycle without the model, over DAPPER's {1e3 * own:.2f} ms", (spent - inside[0] / FRAMES) / own, "≤ 3"
        yield f"a cycle with the model, over DAPPER's {1e3 * whole:.2f} ms", spent / whole, ""


def gauss_newton_step():
    warnings.simplefilter("ignore", femda.FemdaWarning)
    inside = timing(gauss_newton, "fit")
    for cells in (80, 160):
        problem, inside[0] = SoftPlate(WORLD, cells), 0.0
        sensors = femda.sensors.points(problem.space, (np.indices((16, 8)).reshape(2, -1).T + 0.5) / 8)
        ideal = sensors(problem.solve(spot := problem.soft_spot((1.2, 0.5))))
        femda.identify(problem, sensors, np.random.default_rng(0).normal(ideal, 0.002))

        def plain(problem=problem, spot=spot):
            problem.solve(spot)
            equation = problem.pde.internal
            solver = set_up(matrix := equation.jacobian().matrix, "", equation.options)
            solution, load = matrix.createVecs()
            load.setRandom()
            return seconds(lambda: [solver.solve(load, solution) for _ in range(300)], 1)

        budget, step = seconds(lambda p=problem, s=spot: p.solve(s), 2) + plain(), inside[0] / (inside[1].steps + 1)
        label = f"a step for 300 modes on {len(problem.solve(spot).x.array):,} unknowns ({step:.1f} s)"
        yield f"{label}: time over an assembly, a factorisation and 300 solves", step / budget, "≤ 1.5"


class Large(MovingHeater):
    solve, ranks_per_solve = femda.Problem.solve, 1

    def __init__(self, comm):
        super().__init__(comm, 315)
        Large.inside = timing(self, "advance")  # of the last one that is built, which is the one that solves


def large_ensemble():
    """The heater is placed by three frames of a hundred sensors."""
    warnings.simplefilter("ignore", femda.FemdaWarning)
    problem, rng = Large(WORLD), np.random.default_rng(0)
    sensors, state = femda.sensors.points(problem.space, rng.random((100, 2))), problem.pde.internal.solution

    def warm(x, y):
        state.interpolate(lambda at: np.exp(-((at[0] - x) ** 2 + (at[1] - y) ** 2) / 0.05))
        return state

    initial = femda.Snapshots(warm(*place) for place in rng.uniform(0.2, 0.8, (40, 2)))
    readings = [sensors(warm(0.4, 0.5))] + [
        sensors(problem.advance(state, 0.1 * k, 0.1, 0.3, 0.6, 1.0)) for k in range(2)
    ]
    tracker = femda.EnsembleFilter(problem, sensors, sigma=0.01, initial=initial, localization=0.3).tracker()
    readings = rng.normal(readings, 0.01)
    tracker.update(0.0, readings[0])
    Large.inside[0], start = 0.0, time.perf_counter()
    tracker.update([0.1, 0.2], readings[1:])
    spent, solves = time.perf_counter() - start, WORLD.allreduce(Large.inside[0], op=max)
    yield "a cycle of 40 members of 100,000 unknowns, localised [s]", spent / 2, ""
    yield "all but the solves: time over theirs", (spent - solves) / solves, "≤ 0.2"
