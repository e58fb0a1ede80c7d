"""Each script in faults/ shows a fault that the estimates once had, and exits with 0 if it is mended."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = sorted(path for path in (Path(__file__).parent / "faults").glob("*.py") if path.name != "rod.py")


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_the_fault_is_mended(script):
    done = subprocess.run([sys.executable, "-B", script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
