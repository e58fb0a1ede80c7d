"""Finds sensors that repeat one value while the others go on."""

from dataclasses import dataclass

import numpy as np

_FEWEST, _BY_CHANCE = 10, 1e-15


@dataclass(frozen=True)
class Stuck:
    """A sensor's readings of this value are void between two moments."""

    sensor: int
    value: float
    after: float
    before: float
    since: float  # the first moment at which it was seen


def stuck_sensors(readings: np.ndarray, moments: np.ndarray, varying: np.ndarray) -> list[Stuck]:
    """A coarse logger repeats values too. So a run has to be far longer than the sensor's other repeats, and those of
    the other sensors, make likely. `varying` says which sensors the model expects to change at all."""
    columns = [np.flatnonzero(~np.isnan(column)) for column in readings.T]
    repeats = [np.diff(column[known]) == 0 for column, known in zip(readings.T, columns, strict=True)]
    rates, found = np.array([own.mean() if len(own) else 1.0 for own in repeats]), []
    for sensor in np.flatnonzero(varying & (rates > 0)).tolist():
        edges = np.flatnonzero(np.diff(repeats[sensor], prepend=False, append=False))
        others, times = np.delete(rates, sensor), np.concatenate([[-np.inf], moments[columns[sensor]], [np.inf]])
        for start, end in edges.reshape(-1, 2)[np.diff(edges)[::2] >= _FEWEST].tolist():
            rest = np.delete(repeats[sensor], slice(start, end))
            # Slow change makes long runs at any rate: then the run must also dwarf the others.
            lengths = np.sort(np.diff(edges)[::2])[:-1]
            rate = max((rest.sum() + 1) / (len(rest) + 2), np.median(others) if len(others) else 0)
            if rate ** (end - start) < _BY_CHANCE and (end - start >= 5 * lengths.max(initial=0) or len(lengths) < 3):
                found.append(
                    Stuck(
                        sensor,
                        float(readings[columns[sensor][start], sensor]),
                        times[start],
                        times[end + 2],
                        times[start + 1],
                    )
                )
    return found
