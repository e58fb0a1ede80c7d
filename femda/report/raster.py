"""Fields sampled on pixels. The size of a picture, unlike that of a mesh, is safe to gather."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ..algebra import spaces
from ..runtime.parallel import total
from ..sensors.cells import Cells, require_pointwise

_PIXELS = 600  # along a view's longer side
_MOST_STRETCH = 4.0  # a longer, thinner mesh is drawn with unequal axes


@dataclass(frozen=True)
class View:
    """A line through a 1-D mesh, or a plane through a larger one."""

    axes: tuple[int, ...]
    grids: tuple[np.ndarray, ...]
    cut: tuple[int, float] | None  # in 3-D: the third axis, and where on it
    aspect: float  # height over width


class Raster:
    """The views of a space's mesh. Slices of a 3-D mesh pass through `focus`. All calls are collective."""

    def __init__(self, space: fem.FunctionSpace, focus: np.ndarray | None = None) -> None:
        require_pointwise(space)
        self.mesh = space.mesh
        self._cells = cells = Cells(space)
        low, high = cells.mesh_low, cells.mesh_high
        focus = (low + high) / 2 if focus is None else focus
        longest, *others = (int(axis) for axis in np.argsort(low - high, kind="stable"))
        if cells.gdim == 1:
            self.views = [View((0,), (np.linspace(low[0], high[0], 4 * _PIXELS),), None, 0.4)]
        elif cells.gdim == 2:
            self.views = [self._plane((0, 1), None)]
        else:
            self.views = [self._plane((longest, a), (b, float(focus[b]))) for a, b in (others, others[::-1])]
            self.views = self.views[: 2 if cells.dim == 3 else 1]
        self._samples = [self._locate(view) for view in self.views]

    def _plane(self, axes: tuple[int, int], cut: tuple[int, float] | None) -> View:
        low, high = self._cells.mesh_low[list(axes)], self._cells.mesh_high[list(axes)]
        width, height = np.maximum(high - low, 1e-3 * (high - low).max())
        aspect = float(np.clip(height / width, 1 / _MOST_STRETCH, 2))
        longer = _PIXELS if self._cells.dim == self._cells.gdim else _PIXELS // 10
        counts = np.round(longer * np.array([1, aspect]) / max(1, aspect)).astype(int)
        grids = tuple(
            a + size * (np.arange(n) + 0.5) / n for a, size, n in zip(low, (width, height), counts, strict=True)
        )
        return View(axes, grids, cut if self._cells.dim == 3 else None, aspect)

    def _locate(self, view: View) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        cells = self._cells
        if self.is_projected:  # no pixel would hit a curve or a surface, so project points of it onto them
            count = int(total(cells.comm, len(cells.nodes)))
            wanted = int(np.clip(40 * np.prod(list(map(len, view.grids))) // count, 16, 10**5))
            chance = np.random.default_rng(0)
            spread = (
                chance.dirichlet(np.ones(cells.dim + 1), wanted)[:, 1:]
                if cells.is_simplex
                else chance.random((wanted, cells.dim))
            )
            places = cells.push_forward(np.arange(len(cells.nodes)), spread).reshape(-1, cells.gdim)
            bins = [
                np.searchsorted((g[1:] + g[:-1]) / 2, places[:, a]) for a, g in zip(view.axes, view.grids, strict=True)
            ]
            pixels = np.ravel_multi_index(bins, [len(grid) for grid in view.grids])
            return [
                (pixels, np.repeat(np.arange(len(cells.nodes)), len(spread)), np.tile(spread, (len(cells.nodes), 1)))
            ]
        cut = np.array([view.cut[1] if view.cut else 0.0])
        ticks = [view.grids[view.axes.index(axis)] if axis in view.axes else cut for axis in range(cells.gdim)]
        points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, cells.gdim)
        pixels = np.arange(len(points)).reshape(list(map(len, view.grids))).transpose(np.argsort(view.axes)).ravel()
        return [(pixels[which], own, at) for which, own, at in cells.containing(points, cells.on_grid(ticks))]

    @property
    def is_projected(self) -> bool:
        return self._cells.dim < self._cells.gdim

    def _largest(self, pixels: np.ndarray, values: np.ndarray, shape: list[int]) -> np.ndarray:
        """A maximum intensity projection. A pixel may have a near wall and a far one, whose mean is neither."""
        sizes, top = np.linalg.norm(values, axis=1), np.full(int(np.prod(shape)), -np.inf)
        np.maximum.at(top, pixels, sizes)
        tied = sizes >= (1 - 1e-9) * total(self._cells.comm, top, MPI.MAX)[pixels]
        image = np.full((len(top), values.shape[1]), -np.inf)
        np.maximum.at(image, pixels[tied], values[tied])
        image = total(self._cells.comm, image, MPI.MAX)
        return np.where(np.isfinite(image), image, np.nan).reshape(*shape, -1)

    def __call__(self, state: fem.Function) -> list[np.ndarray]:
        """For each view, an array of (*pixels, components), with NaN outside the mesh."""
        images, space = [], state.function_space
        own = self._cells if space is self._cells.space else self._cells.on(space)
        for view, samples in zip(self.views, self._samples, strict=True):
            shape = [len(grid) for grid in view.grids]
            if self.is_projected:
                ((pixels, cells, reference),) = samples
                images.append(self._largest(pixels, own.evaluate(state, cells, reference), shape))
                continue
            sums = np.zeros((int(np.prod(shape)), 1 + spaces.value_size(space)))
            for pixels, cells, reference in samples:
                for column, values in zip(
                    sums.T, [np.ones(len(cells)), *own.evaluate(state, cells, reference).T], strict=True
                ):
                    column += np.bincount(pixels, values, len(sums))
            sums = total(self._cells.comm, sums)
            images.append((sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], np.nan)).reshape(*shape, -1))
        return images
