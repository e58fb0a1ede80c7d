"""Spectral lines in the report: magnitude and phase against frequency, and the deflection shape at each peak."""

from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..algebra.complex_spaces import real_function
from ..estimators.error_bars import BAND
from ..estimators.model import Model
from ..runtime.parallel import total
from ..workflow.digest import Digest
from .page import Page
from .painter import Painter
from .style import new_figure, plain

_CAPTIONS = {
    "quantities": "The quantities, with their 95 % bands.",
    "readings": "Some fitted readings (dots), on the estimate and its 95 % band for a new reading.",
    "held-out readings": "Some readings that were not fitted (dots). About 95 % of them should lie in the band.",
}
_DEPTH = 1e-5  # of a curve's highest magnitude: how far down it is drawn, at most


def deflection_shape(state: fem.Function) -> fem.Function:
    """The real part, at the instant in which it is largest. Collective."""
    values = spaces.owned_values(state.function_space, state).view(complex)
    squares, cubes = total(spaces.comm_of(state.function_space), [np.sum(values**2), np.sum(values * abs(values) ** 2)])
    turn = np.exp(-0.5j * np.angle(squares))
    return real_function(state, lambda own: (own * turn).real * (1 if (cubes * turn).real >= 0 else -1))


def _bode(upper: Any, lower: Any, frequencies: np.ndarray, curve: np.ndarray) -> None:
    """The band of a complex value is a disk. Where that holds zero, the phase could be any."""
    (values, deviations, readings), dot = curve, 4 if len(frequencies) < 150 else 1.3
    sizes, phases, radii = np.abs(values), np.angle(values, deg=True), BAND * deviations.real
    shown = np.append(sizes, np.abs(readings))
    low = max(np.nanquantile(shown, 0.01) / 3, _DEPTH * np.nanmax(shown)) or 1.0
    upper.fill_between(frequencies, np.maximum(sizes - radii, low), sizes + radii, alpha=0.25, lw=0)
    upper.semilogy(frequencies, sizes, lw=1)
    upper.plot(frequencies, np.abs(readings), "C3.", ms=dot)
    upper.set_ylim(bottom=low)
    half = np.where(radii < sizes, np.degrees(np.arcsin(np.minimum(radii / np.maximum(sizes, 1e-300), 1))), 180)
    for turn in (-360, 0, 360):
        lower.fill_between(
            frequencies, phases + turn - half, phases + turn + half, step="mid", color="C0", alpha=0.25, lw=0
        )
    lower.plot(frequencies, phases, "C0.", ms=dot)
    lower.plot(frequencies, np.angle(readings, deg=True), "C3.", ms=dot)
    lower.set(ylim=(-185, 185), yticks=[-180, 0, 180], ylabel="phase [°]", xlabel="frequency [Hz]")
    upper.tick_params(labelbottom=False)


class Spectra:
    """Only the constructor is collective."""

    def __init__(self, digest: Digest, painter: Painter, model: Model) -> None:
        self._digest, self._painter = digest, painter.of_derived(model.space.real, *next(iter(model.fields.items())))
        self._shapes = [
            self._painter.panel(f"at {float(stamp):.6g} Hz", deflection_shape(estimate.field()))
            for stamp, estimate in digest.pictures.kept.values()
        ]

    def add_to(self, page: Page) -> None:
        points = sorted(self._digest.points.kept.values(), key=lambda point: float(point.stamp))
        frequencies = np.array([float(point.stamp) for point in points])
        curves = iter(np.array([point.curves for point in points]).transpose(1, 2, 0))
        page.text("Over frequency", "h2")
        page.text("The motion is the real part of each value times exp(+iωt). Dotted lines mark the peaks.")
        for group, titles in self._digest.titles.items():
            if titles:
                page.figure(self._curves(titles, frequencies, curves), _CAPTIONS[group])
        page.text("The deflection shapes at the peaks", "h2")
        if not self._shapes:
            page.text("No peak stands out of the noise.")
        for shape in self._shapes:
            caption = f"The field {shape.title}, at the instant in which it is largest. {self._painter.remark}"
            page.figure(self._painter.draw([shape]), caption)

    def _curves(self, titles: list[str], frequencies: np.ndarray, curves: Any) -> Any:
        columns = min(len(titles), 2)
        figure, grid = new_figure(2 * -(-len(titles) // columns), columns, 11 / columns, 1.6)
        pairs = [
            (grid[row, column], grid[row + 1, column]) for row in range(0, len(grid), 2) for column in range(columns)
        ]
        for title, (upper, lower), curve in zip(titles, pairs, curves, strict=False):
            lower.sharex(upper)
            _bode(upper, lower, frequencies, curve)
            upper.set_title(plain(title), fontsize="medium", loc="left")
            upper.set_ylabel("magnitude")
            for stamp, _ in self._digest.pictures.kept.values():
                upper.axvline(float(stamp), color="0.4", ls=":", lw=0.8)
        for axes in (axes for pair in pairs[len(titles) :] for axes in pair):
            axes.remove()
        return figure
