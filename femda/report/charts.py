"""Charts of small results."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..workflow.study import Sweep
from .style import METHODS, colour, new_figure, plain


def sweeps(by_setting: Mapping[str, Sweep]) -> Any:
    figure, grid = new_figure(1, len(by_setting), 4 if len(by_setting) > 1 else 5.5, 3.3)
    for axes, (setting, sweep) in zip(grid.flat, by_setting.items(), strict=True):
        for method, curves in sweep.items():
            name = METHODS[method]
            axes.semilogy(
                curves["values"], 100 * np.array(curves["mean"]), "o-", ms=4, color=colour(name), label=f"{name}, mean"
            )
            axes.semilogy(
                curves["values"], 100 * np.array(curves["max"]), ":", color=colour(name), label=f"{name}, worst"
            )
        axes.set(xlabel=plain(setting.replace("_", " ")), ylabel="relative L2 error [%]")
        if all(isinstance(value, int) for value in curves["values"]):
            axes.locator_params(axis="x", integer=True)
        axes.grid(alpha=0.3)
    grid[0, 0].legend(fontsize="small")
    return figure


def decay(spectra: Mapping[str, np.ndarray], modes: int, betas: Mapping[int, float]) -> Any:
    """What POD leaves of each manifold, and β, against the count of modes."""
    figure, ((left, right),) = new_figure(1, 2, 5, 3.3)
    for label, values in spectra.items():
        left_out = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1] / (values @ values))[: max(4 * modes, 40) + 1]
        left.semilogy(left_out, ".-", label=label)
    left.axvline(modes, color="0.5", ls="--", lw=1, label="modes used")
    left.set(xlabel="modes", ylabel="relative error of POD")
    left.legend(fontsize="small")
    right.plot(list(betas), list(betas.values()), "o-", ms=4)
    right.set(
        xlabel="modes",
        ylabel="inf-sup constant β",
        yscale="log" if 0 < min(betas.values(), default=0) < 0.1 * max(betas.values(), default=0) else "linear",
    )
    for axes in (left, right):
        axes.locator_params(axis="x", integer=True)
        axes.grid(alpha=0.3)
    return figure
