"""Pictures of fields: curves in 1-D, maps in 2-D, slices in 3-D."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..algebra.complex_spaces import is_complex
from ..files.results import with_unit
from ..sensors import Sensors
from .raster import Raster, View
from .style import colour, new_figure, plain


@dataclass(frozen=True)
class Panel:
    """A state on the raster. Panels of one `scale` share their colours; any but "value" is drawn as a size."""

    title: str
    images: list[np.ndarray]
    scale: str = "value"


class Painter:
    """Sampling is collective. Drawing is not, so it can be left to one rank."""

    def __init__(
        self, space: fem.FunctionSpace, sensors: Sensors | None, fields: Mapping[str, str] | None, length_unit: str
    ) -> None:
        places = np.empty((0, space.mesh.geometry.dim)) if sensors is None else sensors.positions
        self._places = np.unique(places[~np.isnan(places[:, 0])], axis=0)
        self.raster = Raster(space, np.median(self._places, axis=0) if len(self._places) else None)
        self._parts = list(zip(spaces.named_parts(space, fields).items(), spaces.component_ranges(space), strict=True))
        if is_complex(space):
            (((name, unit), own),) = self._parts
            self._parts = [((f"{part}({name})", unit), own[i::2]) for i, part in enumerate(("real", "imaginary"))]
        self._length_unit = length_unit

    def panel(self, title: str, state: fem.Function, scale: str = "value") -> Panel:
        return Panel(title, self.raster(state), scale)

    def deviation(self, std: fem.Function) -> Panel:
        return self.panel("standard deviation", std, "deviation")

    def draw(self, panels: Sequence[Panel]) -> Any:
        return (self._curves if len(self.raster.views[0].axes) == 1 else self._maps)(panels)

    def _curves(self, panels: Sequence[Panel]) -> Any:
        x, rows = self.raster.views[0].grids[0], list(dict.fromkeys(panel.scale for panel in panels))
        lines = [
            (name if len(own) == 1 else f"{name} {i}", unit, c)
            for (name, unit), own in self._parts
            for i, c in enumerate(own)
        ]
        figure, grid = new_figure(len(rows), len(lines), 10 / len(lines), 2.7)
        for (name, unit, component), column in zip(lines, grid.T, strict=True):
            last = x
            for panel in panels:
                y, width = panel.images[0][:, component], 2.6 if panel.title == "truth" else 1.2
                column[rows.index(panel.scale)].plot(
                    x, y, label=plain(panel.title), color=colour(panel.title), lw=width
                )
                if panel.scale == "deviation":
                    column[0].fill_between(x, last - 1.96 * y, last + 1.96 * y, alpha=0.25, lw=0, label="95 % band")
                    column[-1].set_ylim(bottom=0)
                last = y
            if len(places := self._places[:, 0]):
                column[0].plot(
                    places, 0 * places + 0.02, "k|", label="sensors", transform=column[0].get_xaxis_transform()
                )
            for axes, row in zip(column, rows, strict=True):
                axes.set(xlabel=self._axis_label(0), ylabel=plain(with_unit(name if row == "value" else row, unit)))
                axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        return figure

    def _maps(self, panels: Sequence[Panel]) -> Any:
        views = self.raster.views
        kinds = [(part, index) for part in self._parts for index in range(len(views))]
        # Several parts or slices get a column each. One alone fills the rows.
        columns = (
            min(len(kinds), 2)
            if len(kinds) > 1
            else min(len(panels), 1 if views[0].aspect < 0.3 else 2 if len(panels) in (2, 4) else 3)
        )
        slots = [
            (panel, *kind) for start in range(0, len(kinds), 2) for panel in panels for kind in kinds[start : start + 2]
        ]
        width = 11 / max(columns, 1.4)
        figure, grid = new_figure(-(-len(slots) // columns), columns, width, 0.75 + 0.7 * width * views[0].aspect)
        for axes, (panel, ((name, unit), own), index) in zip(grid.flat, slots, strict=False):
            peers = [_shown(image, own, p.scale) for p in panels if p.scale == panel.scale for image in p.images]
            image = _shown(panel.images[index], own, panel.scale)
            label = f"|{name}|" if len(own) > 1 and panel.scale == "value" else name
            self._map(axes, views[index], image, _colours(peers, panel.scale), panel, with_unit(label, unit))
            if panel.scale == "value" and len(own) == self._places.shape[1]:
                _arrows(axes, views[index], panel.images[index][..., own])
        for axes in grid.flat[len(slots) :]:
            axes.remove()
        return figure

    def _map(self, axes: Any, view: View, image: np.ndarray, colours: dict[str, Any], panel: Panel, label: str) -> None:
        extent = [
            end + side * (grid[1] - grid[0]) / 2 for grid in view.grids for end, side in ((grid[0], -1), (grid[-1], 1))
        ]
        drawn = axes.imshow(image.T, origin="lower", extent=extent, aspect="auto", **colours)
        axes.set_box_aspect(view.aspect)
        axes.figure.colorbar(drawn, cax=axes.inset_axes((1.02, 0, 0.03, 1)), label=plain(label))
        places, title = self._places, panel.title
        if view.cut:
            axis, level = view.cut
            places = places[np.abs(places[:, axis] - level) <= 0.01 * (extent[3] - extent[2])]
            title += f", at {'xyz'[axis]} = {level:.3g} {self._length_unit}"
        elif self.raster.is_projected and len(hidden := {*range(self.raster.mesh.geometry.dim)} - {*view.axes}) == 1:
            title += f", largest along {'xyz'[hidden.pop()]}"
        if panel.scale == "value" and panel.title != "truth" and 0 < len(places) <= 2000:
            size = float(np.clip(900 / len(places), 2, 26))
            axes.scatter(
                *places[:, view.axes].T, s=size, c="white", edgecolors="black", linewidths=size**0.5 / 7, clip_on=False
            )
        axes.set(title=plain(title), xlabel=self._axis_label(view.axes[0]), ylabel=self._axis_label(view.axes[1]))
        axes.set(xlim=extent[:2], ylim=extent[2:])

    def _axis_label(self, axis: int) -> str:
        return plain(with_unit("xyz"[axis], self._length_unit))


def _arrows(axes: Any, view: View, vectors: np.ndarray) -> None:
    """The colours give a vector's size. These give its direction within the view, where it is not tiny."""
    step = max(map(len, view.grids)) // 20
    flat = vectors[step // 2 :: step, step // 2 :: step][..., list(view.axes)]
    sizes = np.nan_to_num(np.linalg.norm(flat, axis=-1))
    shown = sizes > 0.05 * sizes.max(initial=0)
    places = np.meshgrid(*(grid[step // 2 :: step] for grid in view.grids), indexing="ij")
    if shown.any():
        directions = (flat[shown] / sizes[shown, None]).T
        axes.quiver(
            *(place[shown] for place in places),
            *directions,
            color="white",
            alpha=0.6,
            scale=40,
            width=0.003,
            pivot="mid",
        )


def _shown(image: np.ndarray, own: range, scale: str) -> np.ndarray:
    return image[..., own[0]] if len(own) == 1 and scale == "value" else np.linalg.norm(image[..., own], axis=-1)


def _colours(images: list[np.ndarray], scale: str) -> dict[str, Any]:
    values = np.concatenate([image[~np.isnan(image)] for image in images])
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    if scale != "value":
        return {"cmap": "magma", "vmin": 0, "vmax": high}
    if min(-low, high) > 0.25 * max(-low, high):  # both signs matter
        return {"cmap": "coolwarm", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}
