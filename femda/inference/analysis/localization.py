"""Localisation: an ensemble's covariances are tapered by distance, since few members make up far correlations."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

_BATCH = 256  # sensors that are analysed together. A batch costs the cube of their number
_ROWS = 1024  # at a time
_MOST_KEPT = 3 * 10**7  # numbers in the tapers of some rows
_HALF_WIDTH = 1.82  # in lengths: the taper is then near exp(−(distance / length)² / 2), and ends at twice this

Block = tuple[slice, np.ndarray, np.ndarray]  # some rows, the batch's sensors that reach them, and their tapers


def gaspari_cohn(distances: np.ndarray) -> np.ndarray:
    """Their fifth-order function (1999, equation 4.10), of distances in half-widths."""
    near, far = np.minimum(distances, 1), np.clip(distances, 1, 2)
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], near)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], far) - 2 / (3 * far)
    return np.where(distances <= 1, inner, np.maximum(outer, 0) * (distances < 2))


class Batch:
    """Some sensors. Without a `length`, nothing is tapered."""

    def __init__(self, sensors: np.ndarray, places: np.ndarray, length: float | None) -> None:
        self.sensors, self._places = sensors, places[sensors]
        self._width = length and _HALF_WIDTH * length
        self.taper = gaspari_cohn(cdist(self._places, self._places) / self._width) if self._width else None
        # About how many analyses go on side by side.
        self.regions = 1.0 if self.taper is None else float(np.sum(1 / self.taper.sum(axis=1)))

    def blocks(self, places: np.ndarray) -> Iterator[Block]:
        """A row without a place, such as a parameter, takes a share from each region, lest it be moved many times."""
        assert self._width
        tree = cKDTree(self._places)
        for start in range(0, len(places), _ROWS):
            own, near = places[rows := slice(start, start + _ROWS)], np.arange(len(self.sensors))
            if not np.isnan(own).any():
                middle = own.mean(axis=0)
                near = np.array(tree.query_ball_point(middle, cdist([middle], own).max() + 2 * self._width), dtype=int)
            tapers = gaspari_cohn(cdist(own, self._places[near]) / self._width)
            tapers[np.isnan(own[:, 0])] = self.regions**-0.5
            yield rows, near[reach := tapers.any(axis=0)], tapers[:, reach]


def batches(places: np.ndarray, length: float | None) -> list[Batch]:
    """Each is spread over all places. Sensors without a place go last, and reach everything."""
    is_placed = ~np.isnan(places[:, 0]) & (length is not None)
    sets = ((np.flatnonzero(is_placed), length), (np.flatnonzero(~is_placed), None))
    counts = [-(-len(sensors) // _BATCH) for sensors, _ in sets]
    return [Batch(own[k::n], places, reach) for (own, reach), n in zip(sets, counts, strict=True) for k in range(n)]


class Tapers:
    """Between some rows and each batch. They are kept as far as there is room."""

    def __init__(self, places: np.ndarray) -> None:
        self._places, self._kept, self._numbers = places, dict[Batch, list[Block]](), 0

    def __call__(self, batch: Batch) -> Iterable[Block]:
        if batch not in self._kept and self._numbers < _MOST_KEPT:
            self._kept[batch] = list(batch.blocks(self._places))
            self._numbers += sum(tapers.size for _, _, tapers in self._kept[batch])
        return self._kept[batch] if batch in self._kept else batch.blocks(self._places)
