"""python validation/beam.py FOLDER: a struck beam's measured frequency responses, from four points at the other
fifteen."""

import csv
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from recording import covered, headline, percent, record
from scipy.interpolate import CubicSpline

import femda

folder, output = Path(sys.argv[1]), Path("femda-output/beam_frf")
for words in (
    ["train", "beam", "-o", output / "beam.h5"],
    ["estimate", output / "beam.h5", folder / "frf.csv", "-o", output],
):
    subprocess.run([sys.executable, "-m", "femda", *words], check=True)

model = femda.load(output / "beam.h5")
with warnings.catch_warnings():
    warnings.simplefilter("ignore", femda.FemdaWarning)
    table = femda.read_readings(folder / "frf.csv", model, sensors=folder / "sensors.csv")
uses = {row["name"]: row["use"] for row in csv.DictReader((folder / "sensors.csv").read_text().splitlines())}
is_read = np.array([uses[name] == "read" for name in table.sensors.names])
(read, scored), frequencies, x = (
    (table.sensors[own] for own in (is_read, ~is_read)),
    table.given["frequency"][0],
    table.sensors.positions[:, 0],
)
estimate, measured = model.estimator(read)(table.values[:, is_read], given=table.given), table.values[:, ~is_read]
misses = np.abs(estimate.predict(scored) - measured)
inside = misses <= 1.96 * estimate.predict_std(scored, noise=True)
plain = np.abs(CubicSpline(x[is_read], table.values[:, is_read], axis=1)(x[~is_read]) - measured)

rows = []
for label, lines in {
    "300 to 2,300 Hz": (frequencies >= 300) & (frequencies <= 2300),
    "within 20 Hz of 696 or 1,900 Hz": np.abs(frequencies[:, None] - [696, 1900]).min(axis=1) <= 20,
}.items():
    errors = (percent(np.linalg.norm(own[lines]) / np.linalg.norm(measured[lines]), 1) for own in (misses, plain))
    rows.append([label, *errors, covered(inside[lines].mean()), f"{1e9 * np.median(estimate.sigma[lines]):.0f}"])
record("beam_frf", rows)
case, (_, error, spline, coverage, _) = "a struck beam's frequency responses from 4 points, at 15 noisy others", rows[0]
headline("beam", case, "measured", f"{error} error", f"{spline} by a spline", coverage)
