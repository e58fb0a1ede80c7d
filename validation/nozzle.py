"""python validation/nozzle.py DATA: the FDA's measured nozzle flow.

DATA holds trial_*_fit.csv and trial_*_check.csv, and the FDA's own files under original/; see docs/validation.md.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from femda.problems.nozzle import Nozzle
from held_out import inside, scores, with_smooth_update
from recording import covered, headline, percent, record

import femda

# isort: split
from mpi4py import MPI

TRIALS = (243, 297, 468, 763, 999)
SHIPPED = (-64, -8, 32)  # stations, in mm


class Trial:
    def __init__(self, folder: Path, number: int, model: femda.Model, nominal) -> None:
        files = (folder / f"trial_{number}_{kind}.csv" for kind in ("fit", "check"))
        table = np.vstack([np.loadtxt(file, delimiter=",", skiprows=1) for file in files])
        table = table[inside(model.space, table[:, :2])]
        self.model, self.stations, self.readings = model, np.round(1000 * table[:, 0]), table[:, 2]
        self.sensors = femda.sensors.points(model.space, table[:, :2], direction=0)
        self.simulated, self.nominal_drop = self.sensors(nominal), model.quantities(nominal)[1]

    def fit(self, stations, modes: int | None = None, grouped: bool = False) -> dict:
        fitted, model = np.isin(self.stations, stations), replace(self.model, background=self.model.background[:modes])
        simulation = np.linalg.norm((self.simulated - self.readings)[~fitted]) / np.linalg.norm(self.readings[~fitted])
        groups = self.stations[fitted] if grouped else None
        return scores(model, self.sensors, self.readings, fitted, groups=groups) | {"simulation": simulation}


def means(trials: list[Trial], choices, grouped: bool = False) -> dict[str, float]:
    """Over these choices of stations, and the trials that have any of them."""
    rows = [
        trial.fit(stations, grouped=grouped) | {"estimate": None}  # each holds a tenth of a gigabyte
        for stations in choices
        for trial in trials
        if np.isin(trial.stations, stations).any()
    ]
    return {name: np.mean([row[name] for row in rows]) for name in rows[0] if name != "estimate"}


def random_choices(trials: list[Trial], count: int) -> list[np.ndarray]:
    rng, stations = np.random.default_rng(0), np.unique(trials[0].stations)
    return [rng.choice(stations, 3, replace=False) for _ in range(count)]


def measured_drop(path: Path) -> str:
    lines = path.read_text().splitlines()
    if "plot-wall-distribution-pressure" not in lines:
        return "none"
    start = lines.index("plot-wall-distribution-pressure") + 2
    pressures = np.loadtxt(lines[start : start + int(lines[start - 1])])[:, 1]
    return f"{pressures[0] - pressures[-1]:.0f}"


def column(trial: Trial, original: Path) -> dict[str, object]:
    row, quantities, fitted = trial.fit(SHIPPED), trial.model.quantities, np.isin(trial.stations, SHIPPED)
    values, deviations = row["estimate"].predict(quantities), row["estimate"].predict_std(quantities)
    fourfold = trial.model.estimator(trial.sensors[fitted])(4 * trial.readings[fitted])
    flow, deviation = 1e6 * fourfold.predict(quantities)[0], 1e6 * fourfold.predict_std(quantities)[0]
    return {
        "simulation without data": row["simulation"],
        "interpolation": row["interpolation"],
        "femda, with its defaults": row["error"],
        "readings in the 95 % band": row["coverage"],
        "the worst error with 2, 4 or 8 modes": max(trial.fit(SHIPPED, n)["error"] for n in (2, 4, 8)),
        "flow rate [ml/s]": f"{1e6 * values[0]:.2f} ± {1e6 * deviations[0]:.2f}",
        "the same from readings times four, over four": f"{flow / 4:.2f} ± {deviation / 4:.2f}",
        "pressure drop [Pa]": f"{values[1]:.0f} ± {deviations[1]:.0f}",
        "pressure drop without data [Pa]": f"{trial.nominal_drop:.0f}",
        "pressure drop, measured [Pa]": measured_drop(original),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", femda.FemdaWarning)
    folder, problem = Path(sys.argv[1]), Nozzle(MPI.COMM_SELF)
    model, nominal = femda.train(problem), problem.solve(flow=1.0, bluntness=2.0)
    trials = [Trial(folder, number, model, nominal) for number in TRIALS]
    originals = (folder / "original" / f"PIV_Sudden_Expansion_500_{number}.txt" for number in TRIALS)
    columns = list(map(column, trials, originals))
    rows = {name: [entry[name] for entry in columns] for name in columns[0]}
    for name, row in rows.items():
        rows[name] = [*row, ""] if isinstance(row[0], str) else [percent(x, 1) for x in (*row, np.mean(row))]
    record("nozzle", ([name, *row] for name, row in rows.items()))
    simulation, _, error, coverage, *_ = (row[-1] for row in rows.values())
    case, beside = "the FDA's nozzle, at held-out stations", f"{simulation} for the simulation without data"
    headline("nozzle", case, "measured", f"{error} error", beside, coverage)

    smooth = [Trial(folder, number, with_smooth_update(model), nominal) for number in TRIALS]
    ways = {"the same, with each station a group": (trials, True), "the same by the smooth update": (smooth, False)}
    splits = {
        "the three above": [SHIPPED],
        "three at random, 40 choices": random_choices(trials, 40),
        "the slow inlet alone": [[-88]],
    }
    rows = []
    for label, some in splits.items():
        for way, (own, grouped) in ({label: (trials, False)} | ways).items():
            found = means(own, some, grouped)
            errors = (percent(found[name], 1) for name in ("error", "simulation"))
            rows.append([way, *errors, covered(found["coverage"]), f"{found['width']:.1f}"])
    record("nozzle_stations", rows)
