"""An earlier run's results that a later run leaves in their folder. They are the user's, so they are only told of."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from ..runtime.errors import FemdaWarning, listing

SUMMARY = "summary.json"
_RESULTS = (
    "report.html",
    "estimate.png",
    "frames.csv",
    "residuals.csv",
    "check.csv",
    "bias.csv",
    "forecast.csv",
    "gains.csv",
)


def warn_of_earlier(folder: Path, scratch: Path, inputs: Sequence[Path] = ()) -> None:
    """`scratch` holds this run's results."""
    given = {path.resolve() for path in inputs}
    left = (path for path in sorted(folder.iterdir()) if not (scratch / path.name).exists())
    names = [p.name for p in left if (p.name in _RESULTS or p.suffix == ".pvd") and p.resolve() not in given]
    if names and (folder / SUMMARY).exists():
        message = f"{folder} still holds {listing(names, 12)} of an earlier run, beside this one's results."
        warnings.warn(f"{message} Remove them, or give each run its own folder with -o.", FemdaWarning, 1)
