"""python validation/run.py DATA: makes all of docs/validation.md's figures again, and reports in femda-output/."""

import json
import subprocess
import sys
from pathlib import Path

RUNS = [
    "sine",
    "sine alpha=0.2",
    "jumps",
    "jumps strong=true",
    "front",
    "doppler",
    "doppler wall_filter=true",
    "vessel",
    "fin",
    "plate",
    "ice",
    "wake",
    "stenosis",
]
here, data = Path(__file__).parent, Path(sys.argv[1])

print("| problem | method | mean | max | min | deviation | of the variation |\n|---|---|---|---|---|---|---|")
for run in RUNS:
    name, *settings = run.split()
    words = [
        "-m",
        "femda",
        "run",
        name,
        "--json",
        "-o",
        f"femda-output/{run.replace(' ', '-')}",
        *(f"--set={s}" for s in settings),
    ]
    summary = json.loads(subprocess.run([sys.executable, *words], check=True, stdout=subprocess.PIPE).stdout)
    for method, errors in (summary["errors"] | summary["variants"]).items():
        for field, figures in errors["fields"].items():
            label = f"{method}, {field}" if len(errors["fields"]) > 1 else method
            print(f"| {run} | {label} |", " | ".join(f"{100 * x:.2f} %" for x in figures.values()), "|", flush=True)

scripts = {
    "simulated.py": None,
    "calibration.py": None,
    "frozen.py": None,
    "spoilt.py": None,
    "misfit.py": None,
    "loads.py": None,
    "solver.py": None,
    "harmonic.py": None,
    "beam.py": "beam_frf",
    "derived.py": None,
    "placement.py": None,
    "curved.py": None,
    "stenosis.py": None,
    "plate.py": "dic_plate/displacements_raw.csv",
    "nozzle.py": "fda_nozzle",
    "series.py": ".",
    "biased.py": ".",
    "solver_measured.py": ".",
    "disk.py": "doppler_disk/doppler_derived.npz",
}
for script, needs in scripts.items():
    print(f"\n{script}", flush=True)
    if needs is None or (data / needs).exists():
        subprocess.run([sys.executable, here / script, *([data / needs] if needs else [])], check=True)
    else:
        print(f"skipped: {data / needs} is absent")
