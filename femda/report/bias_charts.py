"""Pictures of a learnt bias."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..estimators.error_bars import BAND
from ..files.results import with_unit
from ..inference.terms.bias import OFFSET, Bias
from .page import Page
from .style import new_figure, plain
from .timelines import panels, tidy_dates, time_axis

_MOST = 8


def add_bias(page: Page, bias: Bias, names: list[str], units: list[str], when: Callable[[float], str]) -> None:
    page.text("The sensors' bias", "h2")
    page.figure(_by_sensor(bias, names, units), "At the end of the series, with 95 % bands. bias.csv has the same.")
    owners = np.unique(bias.terms["owner"][bias.sure & (bias.terms["shape"] > OFFSET)])
    changing = np.flatnonzero(bias.members[:, owners].any(axis=1))
    if len(changing):
        changing = changing[np.unique(bias.members[changing], axis=0, return_index=True)[1]][:_MOST]  # one of a group
        starts = bias.terms["start"][bias.terms["start"] != 0]
        moments = np.unique([*np.linspace(*bias.span, 100), *starts, *(starts - 1e-4 * np.ptp(bias.span))])
        values, deviations = np.array([bias.at(moment)["offset"] for moment in moments]).transpose(1, 2, 0)
        times, label = time_axis([when(moment) for moment in moments], moments.tolist())
        figure, rows = panels([with_unit(f"offset of {names[i]}", units[i]) for i in sorted(changing)], label)
        for axes, i in zip(rows, sorted(changing), strict=True):
            axes.fill_between(
                times, values[i] - BAND * deviations[i], values[i] + BAND * deviations[i], alpha=0.25, lw=0
            )
            axes.plot(times, values[i], lw=1.2)
            tidy_dates(axes, times)
        page.figure(figure, "The offsets that change.")


def _by_sensor(bias: Bias, names: list[str], units: list[str]) -> Any:
    figure, (row,) = new_figure(1, 2, 5.5, 3.4)
    labels = "error of the gain [%]", with_unit("offset", units[0] if len(set(units)) == 1 else "")
    for axes, (values, deviations), factor, label in zip(
        row, bias.at(bias.span[1]).values(), (100, 1), labels, strict=True
    ):
        axes.axhline(0, color="0.6", lw=1)
        axes.errorbar(
            range(len(names)), factor * values, BAND * factor * deviations, fmt="o", ms=4 if len(names) < 60 else 1
        )
        axes.set(ylabel=plain(label), xlabel="sensor")
        if len(names) <= 32:
            axes.set_xticks(range(len(names)), list(map(plain, names)), rotation=90, fontsize="small")
    return figure
