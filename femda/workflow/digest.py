"""A bounded sample of a series of any length, for the report's curves and its slider."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..estimators.estimate import Estimate, single_frame
from ..estimators.model import Model, units_of
from ..files.readings import Feed
from ..files.results import with_unit
from .biases import MOST_UNASKED
from .checking import Comparison

T = TypeVar("T")

_POINTS, _LINES, _PICTURES, _CURVES = 1000, 8192, 16, 8


class Thinned(Generic[T]):
    """Keeps every first, second, fourth ... frame: as many as `most` allows."""

    def __init__(self, most: int) -> None:
        self._most, self._stride = most, 1
        self.kept: dict[int, T] = {}

    def wanted(self, first: int, count: int) -> np.ndarray:
        """Of a block that starts with frame `first`, the places that are to be kept."""
        while first + count > self._most * self._stride:
            self._stride *= 2
            self.kept = {frame: item for frame, item in self.kept.items() if frame % self._stride == 0}
        return np.arange(-first % self._stride, count, self._stride)


@dataclass(frozen=True)
class Point:
    stamp: str
    curves: np.ndarray  # (curves, 3): the estimate, its deviation, and the reading
    given: np.ndarray  # the readings as they came, if they are few


class Digest:
    """All calls are collective."""

    def __init__(self, model: Model, data: Feed, held_out: Feed | None) -> None:
        self._model, self._data = model, data
        self._fitted, self._held = (
            np.unique(np.linspace(0, len(feed.sensors) - 1, _CURVES).astype(int)) if feed else np.empty(0, int)
            for feed in (data, held_out)
        )
        self._shown = data.sensors[self._fitted]
        self.titles = {
            "quantities": list(map(with_unit, model.quantities.names, model.quantity_units)) if model.quantities else []
        }
        for group, feed, chosen in (("readings", data, self._fitted), ("held-out readings", held_out, self._held)):
            labels = list(map(with_unit, feed.sensors.names, units_of(model, feed.sensors))) if feed else []
            self.titles[group] = [labels[i] for i in chosen]
        self.points = Thinned[Point](_LINES if data.sensors.internal.is_complex else _POINTS)
        self.pictures = Thinned[tuple[str, Estimate]](_PICTURES)
        self.forecast: list[Point] = []

    def curves(self, estimate: Estimate, compared: Comparison | None, has_error_bars: bool) -> np.ndarray:
        """(frames, curves, 3)."""
        groups, readings = [], estimate.internal.corrected()[:, self._fitted]
        for sensors, measured in ((self._model.quantities, np.nan), (self._shown, readings)):
            if sensors is not None:
                std = estimate.predict_std(sensors, noise=sensors is self._shown) if has_error_bars else np.nan
                groups.append(np.stack(np.broadcast_arrays(estimate.predict(sensors), std, measured), axis=2))
        if compared is not None:
            groups.append(
                np.stack([compared.predictions, compared.deviations, compared.readings], axis=2)[:, self._held]
            )
        else:
            groups.append(np.full((len(estimate), len(self._held), 3), np.nan))
        return np.hstack(groups)

    def add(
        self,
        first: int,
        stamps: list[str],
        estimate: Estimate,
        compared: Comparison | None,
        has_error_bars: bool,
        peaks: list[int] | None = None,
    ) -> None:
        """Of a spectrum, the pictures are those of its `peaks`."""
        if len(chosen := self.points.wanted(first, len(stamps))):
            some = type(estimate)(estimate.internal.some(chosen))
            curves = self.curves(some, compared and compared[chosen], has_error_bars)
            for k, rows, given in zip(chosen.tolist(), curves, some.internal.given, strict=True):
                self.points.kept[first + k] = Point(stamps[k], rows, given[:MOST_UNASKED].copy())
        for k in self.pictures.wanted(first, len(stamps)).tolist() if peaks is None else peaks:
            self.pictures.kept[first + k] = stamps[k], single_frame(estimate, k)
