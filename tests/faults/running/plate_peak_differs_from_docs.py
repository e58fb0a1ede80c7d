"""The two commands of docs/validation.md for the measured plate give another peak stress than that page states.

The figures below are the page's. If the page is what gets mended, copy its new figures here.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

DATA = Path(__file__).resolve().parents[4] / "shared/data/dic_plate/displacements_raw.csv"
PEAK, LOW, HIGH = 398, 387, 409  # MPa

with tempfile.TemporaryDirectory() as folder:
    how = {"cwd": folder, "capture_output": True, "check": True, "timeout": 600}
    subprocess.run(["femda", "train", "plate", "-o", "plate.h5"], **how)
    done = subprocess.run(["femda", "estimate", "plate.h5", DATA, "--drop-outside", "--no-report", "--json"], **how)

peak = json.loads(done.stdout)["peaks"]["peak stress"]
value, (low, high) = peak["value"], peak["band"]
print(f"peak stress {value:.0f} MPa ({low:.0f} to {high:.0f}) / {PEAK} MPa ({LOW} to {HIGH}), as documented")
sys.exit(int(max(abs(value - PEAK), abs(low - LOW), abs(high - HIGH)) > 3))
