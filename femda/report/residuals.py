"""Pictures of what an estimate leaves unexplained, one component at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..estimators.error_bars import BAND
from ..files.results import with_unit
from ..workflow.checking import Comparison
from .style import new_figure, plain

_MOST_COMPONENTS = 6


@dataclass(frozen=True)
class Residuals:
    """Of some sensors in one frame: each reading less its prediction, in standard deviations."""

    title: str
    positions: np.ndarray
    components: np.ndarray
    scores: np.ndarray


def residual_map(groups: list[Residuals], length_unit: str) -> Any:
    """Against the place in 1-D, else as colours in the plane of the two widest axes. None if no sensor has a place."""
    panels = [
        (f"{group.title}, {name}", group.positions[shown], group.scores[shown])
        for group in groups
        for name in list(dict.fromkeys(group.components.tolist()))[:_MOST_COMPONENTS]
        if (shown := (group.components == name) & ~np.isnan(group.scores + group.positions[:, 0])).any()
    ]
    if not panels:
        return None
    everywhere = np.vstack([places for _, places, _ in panels])
    axes = np.sort(np.argsort(-np.ptp(everywhere, axis=0), kind="stable")[:2])
    labels, columns = [plain(with_unit("xyz"[axis], length_unit)) for axis in axes], min(len(panels), 2)
    figure, grid = new_figure(-(-len(panels) // columns), columns, 11 / max(columns, 1.4), 3.0)
    for panel, (title, places, scores) in zip(grid.flat, panels, strict=False):
        size = float(np.clip(30_000 / len(scores), 2, 45))
        if len(axes) == 1:
            panel.axhspan(-BAND, BAND, color="0.92")
            panel.scatter(places[:, 0], scores, s=size)
            panel.set(title=plain(title), xlabel=labels[0], ylabel="residual / deviation")
            continue
        panel.update_datalim(everywhere[:, axes])
        rim = {"edgecolors": "0.4", "linewidths": 0.3 * (len(scores) < 300)}
        drawn = panel.scatter(*places[:, axes].T, c=scores, s=size, cmap="coolwarm", vmin=-3, vmax=3, **rim)
        panel.set(title=plain(title), xlabel=labels[0], ylabel=labels[1])
        figure.colorbar(drawn, label="residual / deviation", extend="both")
    for panel in grid.flat[len(panels) :]:
        panel.remove()
    return figure


def held_out_bands(found: Comparison, components: np.ndarray, units: dict[str, str]) -> Any:
    """Each component's held-out readings less their predictions, against those, with the band around zero."""
    names = list(units)[:_MOST_COMPONENTS]
    columns = min(len(names), 2)
    figure, grid = new_figure(-(-len(names) // columns), columns, 11 / max(columns, 1.4), 3.4)
    for panel, name in zip(grid.flat, names, strict=False):
        own = found[(components == name) & ~np.isnan(found.readings)]
        half, misses, few = BAND * own.deviations, own.readings - own.predictions, len(own.readings) < 100
        panel.vlines(own.predictions, -half, half, color="0.85", lw=4 if few else 1, label="95 % band", zorder=1)
        outside = np.abs(misses) > half
        for chosen, style, label in ((~outside, "C0.", "reading"), (outside, "C3.", "outside the band")):
            if chosen.any():
                panel.plot(own.predictions[chosen], misses[chosen], style, ms=7 if few else 2.5, label=label)
        labels = {"xlabel": "prediction", "ylabel": "reading − prediction"}
        panel.set(title=plain(name), **{key: plain(with_unit(text, units[name])) for key, text in labels.items()})
        panel.legend(fontsize="small")
    for panel in grid.flat[len(names) :]:
        panel.remove()
    return figure
