"""A folder holds one run's results, so a later run removes what it does not replace."""

import json
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ..runtime.errors import FemdaWarning, listing

SUMMARY = "summary.json"
_KEPT = ("model.h5",)  # later runs start from it
_RESULTS = ("report.html", "estimate.png", "frames.csv", "residuals.csv", "check.csv", "bias.csv", "forecast.csv")


def results_in(scratch: Path) -> list[str]:
    """For the summary."""
    return sorted(path.name for path in scratch.iterdir() if path.name not in _KEPT)


def outdated(folder: Path, scratch: Path, inputs: Sequence[Path]) -> list[Path]:
    """The files that the folder's summary lists, and that are as that run left them. It warns of other results."""
    listed, written = set[str](), 0
    with suppress(OSError, ValueError, TypeError, KeyError):
        written = (folder / SUMMARY).stat().st_mtime_ns
        listed = set(json.loads((folder / SUMMARY).read_text())["files"])
    given = {path.resolve() for path in inputs}
    left = [path for path in sorted(folder.iterdir()) if not (scratch / path.name).exists() and path.is_file()]
    left = [path for path in left if path.name != SUMMARY]
    left = [path for path in left if path.resolve() not in given]
    own = [path for path in left if path.name in listed and path.stat().st_mtime_ns <= written]
    seeming = (path for path in left if path.name in (*listed, *_RESULTS) or (path.suffix == ".pvd" and not listed))
    if written and (names := [path.name for path in seeming if path not in own]):
        message = f"{folder} also holds {listing(names)}, which are not of this run. Remove them, or choose another -o."
        warnings.warn(message, FemdaWarning, 1)
    return own
