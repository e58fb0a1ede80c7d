"""`logger | femda estimate MODEL - --follow`, started again: if the logger counts its seconds from 0, the new rows are
dropped without a word until they pass the last time of the run before."""

import csv
import subprocess
import sys
import tempfile
from pathlib import Path

SOUND = Path(__file__).resolve().parents[1] / "sound"

with tempfile.TemporaryDirectory() as folder:
    how = {"cwd": folder, "capture_output": True, "text": True, "timeout": 25}
    subprocess.run(["femda", "train", SOUND / "plate", "-o", "model.h5"], check=True, **how)
    follow = ["femda", "estimate", "model.h5", "-", "--sensors", SOUND / "sensors.csv", "--sigma", "0.1", "--follow"]
    header = "time,T1,T2,T3,T4,T5\n"
    first = header + "".join(f"{t},20.5,23.59,22.5,21.78,24.13\n" for t in range(6))
    second = header + "".join(f"{t},20.6,23.7,22.7,21.9,24.4\n" for t in range(8))  # other readings
    subprocess.run([*follow, "-o", "live"], input=first, check=True, **how)
    done = subprocess.run([*follow, "-o", "live"], input=second, **how)
    taken = len(list(csv.DictReader(Path(folder, "live/frames.csv").read_text().splitlines()))) - 6

told = "femda: " in done.stderr
print(
    f"exit {done.returncode}, {taken} of 8 new rows taken, {'with a' if told else 'no'} message / all 8, or a message"
)
sys.exit(int(taken < 8 and not told))
