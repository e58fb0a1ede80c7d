"""python validation/plate.py FILE: stress in the measured plate, from all points and from draws of 40.

FILE is displacements_raw.csv; see docs/validation.md.
"""

import sys

import numpy as np
import ufl
from femda.problems.plate import Plate, stress
from held_out import inside, scores, with_smooth_update

import femda

# isort: split
from dolfinx import fem
from mpi4py import MPI

YOUNG, POISSON = 221e3, 0.3  # by least squares on all points


def peak_stress(state: fem.Function) -> float:
    """Von Mises's, among the cells' corners."""
    s, domain = stress(state, YOUNG, POISSON), state.function_space.mesh
    mises = ufl.sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2)
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    corners = np.array([[0.0, 0], [1, 0], [0, 1]])
    return domain.comm.allreduce(fem.Expression(mises, corners).eval(domain, cells).max(), MPI.MAX)


def study(path: str, draws: int = 20, has_loads: bool = True) -> tuple[float, float, list[dict]]:
    """The simulation's peak, the peak from all points, and each draw's scores."""
    problem, table = Plate(MPI.COMM_WORLD), np.loadtxt(path, delimiter=",", skiprows=1)
    model, table = femda.train(problem), table[inside(problem.space, table[:, :2])]
    model = model if has_loads else with_smooth_update(model)
    sensors, readings = femda.sensors.points(model.space, table[:, :2]), table[:, 2:].ravel()
    rng, rows = np.random.default_rng(0), []
    for _ in range(draws):
        chosen = np.isin(np.arange(len(table)), rng.choice(len(table), 40, replace=False))
        row = scores(model, sensors, readings, np.repeat(chosen, 2))
        rows.append(row | {"peak": peak_stress(row["estimate"].field()), "sigma": row["estimate"].sigma.mean()})
    simulated = peak_stress(problem.solve(YOUNG, POISSON, 0, 0, 0))
    return simulated, peak_stress(model.estimator(sensors)(readings).field()), rows


def show(path: str, has_loads: bool) -> None:
    simulated, whole, rows = study(path, has_loads=has_loads)
    if MPI.COMM_WORLD.rank == 0:
        print("With loads." if has_loads else "With the smooth update alone.")
        print(f"peak stress: {simulated:.0f} MPa simulated, {whole:.0f} MPa from all points")
        print("| 20 draws of 40 points | mean | lowest | highest |\n|---|---|---|---|")
        units = {"peak": 1, "error": 100, "interpolation": 100, "coverage": 100, "sigma": 1000}
        for name, factor in units.items():
            values = [factor * row[name] for row in rows]
            print(f"| {name} |", " | ".join(f"{f(values):.3g}" for f in (np.mean, np.min, np.max)), "|")


if __name__ == "__main__":
    show(sys.argv[1], True)
    show(sys.argv[1], False)
