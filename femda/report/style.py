"""What all figures share."""

from pathlib import Path
from typing import Any

import numpy as np

METHODS = {"pbdw": "PBDW", "bpbdw": "bPBDW", "spbdw": "sPBDW"}
_COLOURS = {"truth": "0.65", "estimate": "C0", "PBDW": "C3", "bPBDW": "C0", "sPBDW": "C2", "smoother": "C2"}


def new_figure(rows: int, columns: int, width: float, height: float) -> tuple[Any, Any]:
    """A figure and its grid of axes, each of this size in inches. Without pyplot, no display is looked for."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(columns * width, rows * height), dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def save_cropped(figure: Any, path: Path) -> None:
    """Without its white margins. `savefig` would draw the figure twice for that."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image, ImageOps

    (canvas := FigureCanvasAgg(figure)).draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), 10, "white").save(path)


def colour(title: str) -> str | None:
    return _COLOURS.get(title.removeprefix("error of "))


def plain(text: str) -> str:
    """Matplotlib would read what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")
