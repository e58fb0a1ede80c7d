"""Each script here shows a fault that femda once had, and exits with 0 if it is mended."""

import os
from pathlib import Path

import pytest

from support import launch, needs_data

MARKS = {
    "plate_peak_differs_from_docs": [needs_data, pytest.mark.slow],
    "pairs_of_options": pytest.mark.slow,
    "offsets_dropped_past_48_sensors": pytest.mark.slow,
    "ctrl_c_hangs_follow_under_mpirun": pytest.mark.ranks,
}
SCRIPTS = [path for path in sorted(Path(__file__).parent.glob("*/*.py")) if path.name != "rod.py"]


@pytest.mark.parametrize(
    "script", [pytest.param(path, id=path.stem, marks=MARKS.get(path.stem, ())) for path in SCRIPTS]
)
def test_the_fault_is_mended(script):
    done = launch("-B", script, env=os.environ | {"PYTHONPATH": str(script.parent)})  # for rod.py
    assert done.returncode == 0, done.stdout + done.stderr
