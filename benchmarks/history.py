"""Runs femda as it was at an earlier commit."""

import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
# An editable install may come before the search path.
_RUN_MODULE = """import runpy, sys
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder)]
sys.path[:0], sys.argv[:3] = sys.argv[1:3], []
import femda
assert femda.__file__.startswith(sys.path[0])
runpy.run_module(sys.argv[0], run_name="__main__")"""
TODAY = [sys.executable, "-m"]


def as_at(commit: str, folder: Path | str) -> list[str]:
    """The words that take the place of `python -m`. The commit is unpacked into the folder."""
    archive = subprocess.run(["git", "archive", commit, "femda"], cwd=HERE.parent, check=True, capture_output=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return [sys.executable, "-c", _RUN_MODULE, str(folder), str(HERE)]
