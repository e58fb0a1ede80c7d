"""python validation/nozzle.py DATA: the FDA's measured nozzle flow, as a Markdown table.

DATA holds trial_*_fit.csv and trial_*_check.csv, and the FDA's own files under original/; see docs/validation.md.
"""

import sys
from pathlib import Path

import numpy as np
from femda.problems.nozzle import Nozzle

import femda

# isort: split
from mpi4py import MPI

TRIALS = (243, 297, 468, 763, 999)
folder = Path(sys.argv[1])
problem = Nozzle(MPI.COMM_WORLD)
model = femda.train(problem)
nominal = problem.solve(flow=1.0, bluntness=2.0)


def stations(trial: int, kind: str) -> tuple[femda.Sensors, np.ndarray]:
    table = np.loadtxt(folder / f"trial_{trial}_{kind}.csv", delimiter=",", skiprows=1)
    try:
        femda.sensors.points(model.space, table[:, :2], direction=0)
    except femda.OutsideMeshError as error:
        table = np.delete(table, error.indices, axis=0)
    return femda.sensors.points(model.space, table[:, :2], direction=0), table[:, 2]


def measured_drop(trial: int) -> str:
    lines = (folder / "original" / f"PIV_Sudden_Expansion_500_{trial}.txt").read_text().splitlines()
    if "plot-wall-distribution-pressure" not in lines:
        return "none"
    start = lines.index("plot-wall-distribution-pressure") + 2
    pressures = np.loadtxt(lines[start : start + int(lines[start - 1])])[:, 1]
    return f"{pressures[0] - pressures[-1]:.0f}"


def column(trial: int) -> dict[str, object]:
    (fit, readings), (check, held_out) = stations(trial, "fit"), stations(trial, "check")
    observation = femda.ObservationSpace(fit, model.product)
    estimates = [femda.PBDW(model.background[:n], observation)(readings) for n in range(2, 16)]
    errors = [np.linalg.norm(e.predict(check) - held_out) / np.linalg.norm(held_out) for e in estimates]
    values, deviations = estimates[-1].predict(model.quantities), estimates[-1].predict_std(model.quantities)
    return {
        "simulation without data": np.linalg.norm(check(nominal) - held_out) / np.linalg.norm(held_out),
        "femda, defaults": errors[-1],
        "femda, worst n from 2 to 15": max(errors),
        "flow rate, femda [ml/s]": f"{1e6 * values[0]:.2f} ± {1e6 * deviations[0]:.2f}",
        "pressure drop without data [Pa]": f"{model.quantities(nominal)[1]:.0f}",
        "pressure drop, femda [Pa]": f"{values[1]:.0f} ± {deviations[1]:.0f}",
        "pressure drop, measured [Pa]": measured_drop(trial),
    }


columns = [column(trial) for trial in TRIALS]
if MPI.COMM_WORLD.rank == 0:
    print("| trial |", " | ".join(map(str, TRIALS)), "| mean |\n" + "|---" * 7 + "|")
    for name in columns[0]:
        row = [entry[name] for entry in columns]
        cells = [*row, ""] if isinstance(row[0], str) else [f"{100 * x:.1f} %" for x in (*row, np.mean(row))]
        print(f"| {name} |", " | ".join(cells), "|")
