"""What all figures share."""

from typing import Any

METHODS = {"pbdw": "PBDW", "bpbdw": "bPBDW", "spbdw": "sPBDW"}
_COLOURS = {"truth": "0.65", "estimate": "C0", "PBDW": "C3", "bPBDW": "C0", "sPBDW": "C2", "smoother": "C2"}


def new_figure(rows: int, columns: int, width: float, height: float) -> tuple[Any, Any]:
    """A figure and its grid of axes, each of this size in inches. Without pyplot, no display is looked for."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(columns * width, rows * height), dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def colour(title: str) -> str | None:
    return _COLOURS.get(title.removeprefix("error of "))


def plain(text: str) -> str:
    """Matplotlib would read what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")
