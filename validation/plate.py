"""python validation/plate.py FILE: stress in the measured plate, from all points and from draws of 40.

FILE is displacements_raw.csv; see docs/validation.md.
"""

import sys

import numpy as np
import ufl
from femda.problems.plate import Plate, stress
from held_out import inside, scores, with_smooth_update
from recording import covered, headline, percent, record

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


FORMATS = {
    "peak": ("peak von Mises stress [MPa]", "{:.0f}".format),
    "error": ("error at the other points", percent),
    "interpolation": ("the same by interpolation", percent),
    "coverage": ("readings in the 95 % band", covered),
    "sigma": ("noise found [µm]", lambda sigma: f"{1000 * sigma:.2f}"),
}


if __name__ == "__main__":
    (simulated, whole, draws), smooth = study(sys.argv[1]), study(sys.argv[1], has_loads=False)[2]
    cells = {}
    for name, (_, form) in FORMATS.items():
        own, other = ([draw[name] for draw in some] for some in (draws, smooth))
        cells[name] = list(map(form, (np.mean(own), min(own), max(own), np.mean(other))))
    record("plate_draws", ([label, *cells[name]] for name, (label, _) in FORMATS.items()))
    record("plate_peaks", [("the simulation", f"{simulated:.0f}"), ("the estimate from all points", f"{whole:.0f}")])
    error, plain, coverage = (cells[name][0] for name in ("error", "interpolation", "coverage"))
    case = "a steel plate from 40 points, at 5,184 others"
    headline("plate", case, "measured", f"{error} error", f"{plain} by interpolation", coverage)
    peaks = "{} to {} MPa".format(*cells["peak"][1:3])
    headline("stress", "the same plate's peak stress", "measured", peaks, f"{simulated:.0f} MPa simulated")
