"""python validation/run.py DATA [SCRIPT ...]: measures the figures of docs/validation.md, and writes its tables.

Each core takes one script at a time.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

# With the measured data that each needs. The longest come first.
SCRIPTS = {
    "calibration": None,
    "examples": None,
    "solver": None,
    "solver_measured": ".",
    "frozen": None,
    "nozzle": "fda_nozzle",
    "series": ".",
    "biased": ".",
    "loads": None,
    "harmonic": None,
    "curved": None,
    "placement": None,
    "derived": None,
    "simulated": None,
    "verdicts": None,
    "spoilt": None,
    "misfit": None,
    "stenosis": None,
    "plate": "dic_plate/displacements_raw.csv",
    "beam": "beam_frf",
    "disk": "doppler_disk/doppler_derived.npz",
}
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def has_failed(script: str) -> bool:
    needs = [Path(sys.argv[1], SCRIPTS[script])] if SCRIPTS[script] else []
    if needs and not needs[0].exists():
        print(f"{script} is skipped: {needs[0]} is absent", flush=True)
        return False
    words = [sys.executable, Path(__file__).with_name(f"{script}.py"), *needs]
    return subprocess.run(words, env=os.environ | ONE_THREAD).returncode != 0


with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
    scripts = sys.argv[2:] or list(SCRIPTS)
    if failed := [script for script, own in zip(scripts, pool.map(has_failed, scripts), strict=True) if own]:
        sys.exit(f"These scripts have failed: {', '.join(failed)}")
