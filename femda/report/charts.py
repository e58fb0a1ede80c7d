"""Charts of small results."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..workflow.study import Sweep
from .style import METHODS, colour, new_figure, plain


def sweeps(by_setting: Mapping[str, Sweep]) -> Any:
    figure, grid = new_figure(1, len(by_setting), 4 if len(by_setting) > 1 else 5.5, 3.3)
    for axes, (setting, sweep) in zip(grid.flat, by_setting.items(), strict=True):
        for method, curves in sweep.errors.items():
            name = METHODS[method]
            axes.semilogy(
                sweep.values, 100 * np.array(curves["mean"]), "o-", ms=4, color=colour(name), label=f"{name}, mean"
            )
            axes.semilogy(sweep.values, 100 * np.array(curves["max"]), ":", color=colour(name), label=f"{name}, worst")
        axes.set(xlabel=plain(setting.replace("_", " ")), ylabel="relative L2 error [%]")
        if all(isinstance(value, int) for value in sweep.values):
            axes.locator_params(axis="x", integer=True)
        axes.grid(alpha=0.3)
    grid[0, 0].legend(fontsize="small")
    return figure
