"""Charts of small results, by Matplotlib."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..runtime.pairs import as_pairs
from .style import METHODS, colour, new_figure, plain

Curves = Mapping[str, Mapping[str, list[Any]]]  # for each method: `values`, and the `mean` and `max` error at each


def errors(sweeps: Mapping[str, Curves], label: str = "relative L2 error") -> Any:
    """Draw each method's error against each setting.

    Args:
        sweeps: The entry "sweeps" of what `femda.run` returns. Errors are fractions.
        label: Of the vertical axis.

    Examples:
        >>> sweeps = {"modes": {"pbdw": {"values": [2, 4], "mean": [0.1, 0.02]}}}
        >>> femda.plots.errors(sweeps).savefig("errors.png")
    """
    figure, grid = new_figure(1, len(sweeps), 3.8 if len(sweeps) > 1 else 6, 3.3)
    for axes, (setting, sweep) in zip(grid.flat, sweeps.items(), strict=True):
        for method, curves in sweep.items():
            name = METHODS[method]
            axes.plot(curves["values"], 100 * np.array(curves["mean"]), "o-", ms=4, color=colour(name), label=name)
            if "max" in curves:
                axes.plot(
                    curves["values"], 100 * np.array(curves["max"]), ":", color=colour(name), label=f"{name}, worst"
                )
        axes.set(xlabel=plain(setting.replace("_", " ")), ylabel=f"{label} [%]")
        _finish(axes, whole=all(isinstance(value, int) for curves in sweep.values() for value in curves["values"]))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right upper", fontsize="small")
    return figure


def decay(spectra: Mapping[str, np.ndarray], modes: int, betas: Mapping[int, float]) -> Any:
    """What POD leaves of each manifold, and β, against the count of modes."""
    figure, ((left, right),) = new_figure(1, 2, 5, 3.3)
    for (label, values), mark in zip(spectra.items(), ".x+", strict=False):
        left_out = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1] / (values @ values))[: max(4 * modes, 40) + 1]
        left.plot(left_out, f"{mark}-", label=label, lw=1, ms=5)
    left.axvline(modes, color="0.5", ls="--", lw=1, label="modes used")
    left.set(xlabel="modes", ylabel="relative error of POD")
    left.legend(fontsize="small")
    seen = {n: beta for n, beta in betas.items() if beta > 0}  # past the count of sensors, β is zero
    right.plot(list(seen), list(seen.values()), "o-", ms=4)
    right.set(xlabel="modes", ylabel="inf-sup constant β")
    for axes in (left, right):
        _finish(axes, whole=True)
    return figure


def _finish(axes: Any, whole: bool) -> None:
    heights = np.concatenate([[], *(line.get_ydata() for line in axes.lines if line.get_label() != "modes used")])
    if len(heights) and 0 < 12 * heights.min() < heights.max():
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")  # powers of ten would be set as formulas, which takes a second
    else:
        axes.set_ylim(0, 1.1 * heights.max(initial=0) or 1)
    axes.locator_params(axis="x", integer=whole)
    axes.grid(alpha=0.3)


def agreement(readings: np.ndarray, outliers: np.ndarray, predictions: np.ndarray, scores: np.ndarray | None) -> Any:
    """Readings against their predictions, and the standardised leave-one-out residuals."""
    groups = {
        "fitted": np.where(outliers, np.nan, readings),
        "outliers, left out": np.where(outliers, readings, np.nan),
    }
    figure, (row,) = new_figure(1, 1 if scores is None else 2, 5, 3.8)
    suffix = ""
    if np.iscomplexobj(predictions):  # each part is a point
        groups = {label: as_pairs(np.where(np.isnan(own), own * np.nan, own)) for label, own in groups.items()}
        predictions, scores, suffix = as_pairs(predictions), None if scores is None else np.abs(scores), ", both parts"
    for (label, own), style in zip(groups.items(), ("C0.", "C3x"), strict=True):
        if np.isfinite(own).any():
            row[0].plot(own, predictions, style, ms=7 if len(own) < 100 else 3, label=label)
    middle = np.mean(row[0].get_ylim())
    row[0].axline((middle, middle), slope=1, color="0.6", lw=1, zorder=1)
    row[0].set(xlabel=f"reading{suffix}", ylabel=f"prediction{suffix}")
    row[0].legend(fontsize="small")
    if scores is not None:
        row[1].axhspan(-1.96, 1.96, color="0.92", label="95 % band")
        row[1].plot(scores, ".", ms=7 if len(scores) < 100 else 3)
        row[1].set(xlabel="sensor", ylabel="leave-one-out residual / deviation")
        row[1].locator_params(axis="x", integer=True)
        row[1].legend(fontsize="small")
    return figure
