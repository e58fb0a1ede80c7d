"""A table of readings, matched with its sensors. Rank 0 reads, and all calls are collective."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from .. import spaces
from ..errors import FemdaError, FemdaWarning, listing
from ..model import Model
from ..noise import Aliased, Calibrated, Gain, NoiseModel
from ..parallel import on_root
from ..sensors import Sensors
from . import layouts
from .layouts import TIME, Layout, Vocabulary
from .table import Table, read_blocks, read_table

FRAMES_AT_ONCE = 2000

Block = tuple[list[str], np.ndarray]  # the frames' times, and their readings


@dataclass(frozen=True)
class Reading:
    """How to take the user's tables."""

    sensors: Path | None = None
    drop_outside: bool = False
    voxel: np.ndarray | None = None


@dataclass
class Readings:
    sensors: Sensors
    sigma: np.ndarray | None
    noise: NoiseModel | None
    dropped: int
    blocks: Callable[[], Iterator[Block]]


def open_readings(path: Path, model: Model, how: Reading) -> Readings:
    """Either a row is a place, or a row is a time and a column a sensor."""
    comm = spaces.comm_of(model.space)

    def look() -> tuple[bool, list[str]]:
        head = next(read_blocks(path, 1))
        return layouts.has_places(head), head.names

    by_place, columns = on_root(comm, look)
    return _by_place(path, model, how) if by_place else _by_time(path, columns, model, how)


def _by_place(path: Path, model: Model, how: Reading) -> Readings:
    words = Vocabulary.of(model)
    layout, times, values = on_root(spaces.comm_of(model.space), lambda: _frames_of(read_table(path), words, how))
    sensors, kept = layout.build(model, how.drop_outside, path)

    def blocks() -> Iterator[Block]:
        for start in range(0, len(times), FRAMES_AT_ONCE):
            yield times[start : start + FRAMES_AT_ONCE], values[start : start + FRAMES_AT_ONCE, kept]

    return Readings(sensors, *_noise(layout[kept], path, model, sensors), len(layout) - len(kept), blocks)


def _frames_of(table: Table, words: Vocabulary, how: Reading) -> tuple[Layout, list[str], np.ndarray]:
    layout, values, rows = layouts.placed_readings(table, words, how.voxel)
    present = ~np.isnan(values)
    if not present.any():
        raise FemdaError(f"{table.path} holds no readings: all are missing or masked.")
    layout, values, rows = layout[present], values[present], rows[present]
    clock = table.find(*TIME)
    stamps = np.array(table.text(clock) if clock else [""] * len(table))[rows]
    times = list(dict.fromkeys(stamps.tolist()))
    if len(times) == 1:
        return layout, times, values[None]
    # With several times, each is a frame. Rows that agree in all but time and value are one sensor.
    frame_of = {time: frame for frame, time in enumerate(times)}
    traits = np.column_stack(
        [layout.positions, layout.directions, layout.sizes, layout.widths, layout.sigma, layout.bias]
    )
    columns: dict[tuple[bytes, int], int] = {}
    repeats: dict[tuple[str, bytes], int] = {}
    cells = []
    for stamp, key in zip(stamps, map(bytes, traits), strict=True):
        repeat = repeats[stamp, key] = repeats.get((stamp, key), -1) + 1
        cells.append((frame_of[stamp], columns.setdefault((key, repeat), len(columns))))
    frames, sensors = np.array(cells).T
    if len(times) * len(columns) > 10**8:
        raise FemdaError(f"{table.path} has {len(times)} times at {len(columns)} places: too many. Split it by time.")
    grid = np.full((len(times), len(columns)), np.nan)
    grid[frames, sensors] = values
    return layout[np.unique(sensors, return_index=True)[1]], times, grid


def _by_time(path: Path, columns: list[str], model: Model, how: Reading) -> Readings:
    comm, words = spaces.comm_of(model.space), Vocabulary.of(model)
    if how.sensors is not None:
        source = how.sensors
        layout = on_root(comm, lambda: layouts.sensor_layout(read_table(source), words, how.voxel))
        names = [name or f"s{i}" for i, name in enumerate(layout.names.tolist())]
        found = _match(path, columns, names, str(source))
        sensors, kept = layout[list(found)].build(model, how.drop_outside, source)
        chosen = np.array(list(found))[kept]
        (sigma, noise), units = _noise(layout[chosen], source, model, sensors), layout.units[chosen].tolist()
    elif model.sensors is not None:
        found = _match(path, columns, model.sensors.names, "the model")
        chosen = np.array(list(found))
        sensors = model.sensors if len(chosen) == len(model.sensors) else model.sensors[chosen]
        sigma = None if model.sigma is None else np.broadcast_to(model.sigma, len(model.sensors))[chosen]
        noise, units = model.noise and model.noise._for(chosen), model._units_of(sensors)
    else:
        raise FemdaError(
            f"{path} has no column 'x', so its columns ({listing(columns)}) should be sensors, but the model has "
            "none. Add the positions to the table, or give them with --sensors."
        )

    def blocks() -> Iterator[Block]:
        tables = read_blocks(path, FRAMES_AT_ONCE)

        def advance() -> Block | None:
            if (table := next(tables, None)) is None:
                return None
            clock = table.find(*TIME)
            values = [table.numbers(found[sensor], unit) for sensor, unit in zip(chosen, units, strict=True)]
            return table.text(clock) if clock and clock not in found.values() else [""] * len(table), np.column_stack(
                values
            )

        while block := on_root(comm, advance):
            yield block

    return Readings(sensors, sigma, noise, len(found) - len(chosen), blocks)


def _match(path: Path, columns: list[str], names: list[str], source: str) -> dict[int, str]:
    """The column of each sensor that has one."""
    loose = {column.casefold(): column for column in columns}
    loose = {key: column for key, column in loose.items() if column not in names}
    found = {i: name if name in columns else loose.get(name.casefold(), "") for i, name in enumerate(names)}
    found = {i: column for i, column in found.items() if column}
    if not found:
        raise FemdaError(
            f"{path} has no column 'x', and none of its columns ({listing(columns)}) is a sensor of {source} "
            f"({listing(names)}). Name the columns after the sensors, or add the positions."
        )
    others = [c for c in columns if c not in found.values() and c.casefold() not in (*TIME, "record", "index")]
    absent = [name for i, name in enumerate(names) if i not in found]
    if others:
        also = f" These sensors have no column: {listing(absent)}." if absent else ""
        warnings.warn(f"{path}: no sensor of {source} is named {listing(others)}; left out.{also}", FemdaWarning, 1)
    return found


def _noise(layout: Layout, path: Path, model: Model, sensors: Sensors) -> tuple[np.ndarray | None, NoiseModel | None]:
    """The table's own scatter and bias. Without the latter, the model's noise model stands."""
    stated = not np.isnan(layout.sigma).all()
    if stated and not (layout.sigma > 0).all():
        raise FemdaError(f"{path}: 'sigma' must be above zero for every sensor that has a reading, or be left out.")
    noise = model.noise
    if not np.isnan(layout.bias).all():
        noise = Gain(*np.nan_to_num(layout.bias).T)
        noise = Aliased(model.noise.nyquist, noise) if isinstance(model.noise, Aliased) else noise
    elif noise and noise._width > 1 and model.sensors:  # it holds for sensors that stand where the model's do
        own = model.sensors.positions
        distances, nearest = cKDTree(np.nan_to_num(own, nan=1e100)).query(sensors.positions, k=2)
        near = 1e-4 * np.ptp(spaces.bounding_box(model.space), axis=0).max()
        if (distances[:, 0] <= near).all() and (distances[:, 1] > near).all():
            noise = noise._for(nearest[:, 0])
    return layout.sigma if stated else None, noise


def read_calibration(path: Path, model: Model, sensors: Sensors) -> Calibrated:
    """From the columns `true` and `measured`, and `sensor` with each pair's name if the sensors differ."""
    units, names = set(model._units_of(sensors)), sensors.names

    def pairs() -> np.ndarray:
        table = read_table(path)
        columns = [table.find(word) for word in ("true", "measured")]
        if not all(columns):
            raise FemdaError(f"{path} needs the columns 'true' and 'measured'; it has {listing(table.names)}.")
        both = np.array([table.numbers(str(name), min(units) if len(units) == 1 else "") for name in columns])
        if (label := table.find("sensor", "name")) is None:
            return both
        owners = np.array(table.text(label))
        if absent := [name for name in names if name not in owners]:
            raise FemdaError(f"{path} has no pairs for the sensors {listing(absent)}.")
        grid = np.full((2, np.unique(owners, return_counts=True)[1].max(), len(names)), np.nan)
        for column, name in enumerate(names):
            grid[:, : np.count_nonzero(owners == name), column] = both[:, owners == name]
        return grid

    return Calibrated(*on_root(spaces.comm_of(model.space), pairs))
