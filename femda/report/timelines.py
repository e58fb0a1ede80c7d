"""A series in the report: curves against time, and a slider over some of its frames."""

from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from ..estimators.error_bars import BAND
from ..workflow.digest import Digest
from .page import Page
from .painter import Painter, Panel
from .style import new_figure, plain

_CAPTIONS = {
    "quantities": "The quantities, with their 95 % bands.",
    "readings": "Some fitted readings, with any bias removed, on the estimate and its 95 % band for a new reading.",
    "held-out readings": "Some readings that were not fitted. About 95 % of them should lie in the band.",
}


def time_axis(stamps: list[str], frames: list[int]) -> tuple[np.ndarray, str]:
    """Numbers or dates, if all are; or else the frames' numbers."""
    for read in (float, datetime.fromisoformat):
        with suppress(ValueError, TypeError):
            return np.array(list(map(read, stamps))), "time"
    return np.array(frames), "frame"


def panels(titles: list[str], label: str) -> tuple[Any, list[Any]]:
    """One for each title, over one axis of time."""
    columns = 1 if len(titles) < 4 else 2
    figure, grid = new_figure(-(-len(titles) // columns), columns, 11 / columns, 1.9 + 0.5 / len(titles))
    for axes in grid.flat[len(titles) :]:
        axes.remove()
    for index, (axes, title) in enumerate(zip(grid.flat, titles, strict=False)):
        axes.set_title(plain(title), fontsize="medium", loc="left")
        axes.set_xlabel(label if index >= len(titles) - columns else "")
        axes.grid(alpha=0.3)
    return figure, list(grid.flat[: len(titles)])


def tidy_dates(axes: Any, times: np.ndarray) -> None:
    if times.dtype == object:
        from matplotlib.dates import ConciseDateFormatter

        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))


class Timelines:
    """Only the constructor is collective."""

    def __init__(self, digest: Digest, painter: Painter) -> None:
        self._digest, self._painter = digest, painter
        self._slides: list[Panel] = []
        for frame, (stamp, estimate) in digest.pictures.kept.items():
            self._slides.append(painter.panel(f"frame {frame}" + (f", at {stamp}" if stamp else ""), estimate.field()))

    def add_to(self, page: Page) -> None:
        digest, kept = self._digest, self._digest.points.kept
        points, frames = [*kept.values(), *digest.forecast], [*kept, *(max(kept) + 1 + np.arange(len(digest.forecast)))]
        times, label = time_axis([point.stamp for point in points], frames)
        curves = iter(np.array([point.curves for point in points]).transpose(1, 2, 0))
        page.text("Over time", "h2")
        page.slider(
            [self._painter.draw([slide], self._slides) for slide in self._slides], "Move the slider through the series."
        )
        for group, titles in digest.titles.items():
            if titles:
                figure, rows = panels(titles, label)
                for axes, (values, deviations, readings) in zip(rows, curves, strict=False):
                    axes.fill_between(times, values - BAND * deviations, values + BAND * deviations, alpha=0.25, lw=0)
                    axes.plot(times, values, lw=1)
                    axes.plot(times, readings, "C3.", ms=5 if len(times) < 100 else 1.2)
                    if digest.forecast:
                        axes.axvspan(times[len(kept) - 1], times[-1], color="0.5", alpha=0.15, lw=0)
                    tidy_dates(axes, times)
                page.figure(figure, _CAPTIONS[group] + " The grey stretch is the forecast." * bool(digest.forecast))
