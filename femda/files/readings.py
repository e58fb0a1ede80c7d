"""A table of readings, matched with its sensors. Rank 0 reads, and all calls are collective."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ..algebra import spaces
from ..estimators.model import Model, units_of
from ..inference.bias import Aliased, Calibrated, Gain, NoiseModel, restricted, width_of
from ..runtime import limits
from ..runtime.errors import FemdaError, FemdaWarning, listing
from ..runtime.inputs import seconds_of
from ..runtime.parallel import on_root
from ..sensors import Sensors
from . import layouts
from .known_columns import Known
from .layouts import Layout, Vocabulary
from .tables import Source, Table, TableOptions, name_of, read_blocks, read_table
from .tables.growing import Growing
from .tables.table import Column

_MOST_FRAMES, _MOST_READINGS = 2000, 400_000  # at a time

Block = tuple[list[str], np.ndarray]  # the frames' times, and their readings


@dataclass(frozen=True)
class Interpretation:
    """How to take the user's tables."""

    sensors: Source | None = None
    drop_outside: bool = False
    voxel: np.ndarray | None = None
    options: TableOptions = field(default_factory=TableOptions)
    snap: float | None = None


@dataclass
class Feed:
    """Frames of readings, which a long table gives a block at a time."""

    sensors: Sensors
    sigma: np.ndarray | None
    noise: NoiseModel | None
    dropped: int
    source: Callable[[], Iterator[Block]]  # after the readings come the `inputs`, then the `known`
    seconds_per_unit: float | None = None  # of its times, if it has any
    inputs: tuple[str, ...] = ()
    layout: Layout | None = None  # of the sensors, unless they are the model's
    known: tuple[str, ...] = ()  # parameters, each with a column for its value and one for its deviation
    given: dict[str, Any] = field(default_factory=dict)  # parameters that are known for all frames

    @property
    def frames_at_once(self) -> int:
        return max(1, min(_MOST_FRAMES, _MOST_READINGS // len(self.sensors)))

    def seconds(self, stamps: list[str]) -> np.ndarray:
        if self.seconds_per_unit is None:
            raise FemdaError("The table has no times. Name their column 'time', as with --column time=NAME.")
        seconds = np.array([_seconds(stamp, self.seconds_per_unit) for stamp in stamps])
        if len(unread := np.flatnonzero(~np.isfinite(seconds))):
            raise FemdaError(
                f"The time '{stamps[unread[0]]}' cannot be read as seconds or as a date. --unit time=UNIT states a "
                "unit, "
                "and --dates the order of day and month. --history none takes each frame by itself."
            )
        return seconds

    def split(self, values: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray] | None]:
        """A block's readings, and its inputs."""
        readings, inputs, _ = np.split(values, [len(self.sensors), len(self.sensors) + len(self.inputs)], axis=1)
        return np.ascontiguousarray(readings), dict(zip(self.inputs, inputs.T, strict=True)) or None

    def parameters(self, values: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """A block's, and their deviations."""
        columns = values[:, len(self.sensors) + len(self.inputs) :].T
        return dict(zip(self.known, zip(columns[::2], columns[1::2], strict=True), strict=True))

    def blocks(self, frames: int | None = None) -> Iterator[Block]:
        """So many frames at a time, whatever the file's own blocks."""
        frames = frames or self.frames_at_once
        times: list[str] = []
        values = np.empty((0, len(self.sensors) + len(self.inputs) + 2 * len(self.known)))
        for more_times, more_values in self.source():
            times, values = times + more_times, np.vstack([values, more_values])
            while len(times) >= frames:
                yield times[:frames], values[:frames]
                times, values = times[frames:], values[frames:]
        if times:
            yield times, values


def _seconds(stamp: str, per_unit: float) -> float:
    for read in (
        lambda: float(stamp) * per_unit,
        lambda: seconds_of(datetime.fromisoformat(stamp)),
        lambda: seconds_of(time.fromisoformat(stamp)),
    ):
        with suppress(ValueError):
            return float(read())
    return np.nan


def open_feed(path: Source, model: Model, how: Interpretation) -> Feed:
    """Either a row is a place, or a row is a time and a column a sensor."""

    def by_place() -> bool:
        head = next(read_blocks(path, how.options))
        head.require_mapped([next(read_blocks(how.sensors, how.options))] if how.sensors is not None else [])
        return layouts.has_places(head)

    if not on_root(spaces.comm_of(model.space), by_place):
        return _by_time(path, model, how)
    if isinstance(path, Growing):
        raise FemdaError(
            "--follow needs a row for each time and a column for each sensor. Give their places with --sensors."
        )
    return _by_place(path, model, how)


def _by_place(source: Source, model: Model, how: Interpretation) -> Feed:
    words, path = Vocabulary.of(model), name_of(source)

    def load() -> tuple[Any, ...]:
        table = read_table(source, how.options)
        layout, times, values, labels = _frames_of(table, words, how)
        known = Known.of(table, model, table.found())
        drive = _by_frame(table, known.columns(table), times, labels)
        table.warn_of_unused("If one holds readings or the time, map it, as in --column v=NAME or time=NAME.")
        if how.sensors is not None:
            layout = _with_known_noise(
                layout, layouts.sensor_layout(read_table(how.sensors, how.options), words, how.voxel), path
            )
        clock = table.seconds_per_unit(labels), known
        return layout, times, values, drive, clock, layouts.voxel_axes(table, words.gdim)

    layout, times, values, drive, clock, axes = on_root(spaces.comm_of(model.space), load)
    sensors, kept = layout.build(model, how.drop_outside, path, axes, how.snap)
    dropped = len(layout) - len(kept)
    sigma, noise = _noise(layout.sigma[kept], layout.bias[kept], path, model, sensors)
    block = times, np.column_stack([values[:, kept], *drive])
    return Feed(
        sensors,
        sigma,
        noise,
        dropped,
        lambda: iter([block]),
        seconds_per_unit=clock[0],
        inputs=tuple(clock[1].inputs),
        known=tuple(clock[1].parameters),
        layout=layout[kept],
    )


def _by_frame(table: Table, columns: list[np.ndarray], times: list[str], labels: list[str]) -> list[np.ndarray]:
    """The mean of what each frame's rows state."""
    numbers = {stamp: frame for frame, stamp in enumerate(times)}
    frames = np.array([numbers.get(stamp, len(times)) for stamp in table.times(labels)] if columns else ())
    with np.errstate(invalid="ignore"):
        means = (np.bincount(frames, np.nan_to_num(c)) / np.bincount(frames, ~np.isnan(c)) for c in columns)
        return [mean[: len(times)] for mean in means]


def _with_known_noise(layout: Layout, known: Layout, path: Path) -> Layout:
    """Readings that bring their own places get the scatter and bias of the sensors that are listed there."""
    size = np.abs(layout.positions).max() or 1.0
    ours, theirs = (
        np.hstack([own.positions / size, own.directions, np.nan_to_num(own.gauges["angle"])[:, None]])
        for own in (layout, known)
    )
    distances, nearest = cKDTree(theirs).query(ours)
    if not (found := distances < 1e-9).any():
        warnings.warn(
            f"{path} has places of its own, and --sensors lists none of them, so it is not used.", FemdaWarning, 1
        )
    bias = np.where(found[:, None] & np.isnan(layout.bias), known.bias[nearest], layout.bias)
    return replace(
        layout, bias=bias, sigma=np.where(np.isnan(layout.sigma) & found.all(), known.sigma[nearest], layout.sigma)
    )


def _frames_of(table: Table, words: Vocabulary, how: Interpretation) -> tuple[Layout, list[str], np.ndarray, list[str]]:
    layout, values, rows, labels = layouts.placed_readings(table, words, how.voxel)
    present = ~np.isnan(values)
    if not present.any():
        raise FemdaError(f"{table.path} holds no readings: all are missing or masked.")
    layout, values, rows = layout[present], values[present], rows[present]
    stamps = np.array(table.times(labels))[rows]
    times = list(dict.fromkeys(stamps[np.argsort(rows, kind="stable")].tolist()))
    if len(times) == 1:
        return layout, times, values[None], labels
    # With several times, each is a frame. Rows that agree in all but time and value are one sensor.
    frame_of = {stamp: frame for frame, stamp in enumerate(times)}
    traits = np.column_stack(
        [layout.positions, layout.directions, layout.sizes, layout.widths, layout.sigma, layout.bias]
    )
    keys = (bytes(numbers) + gauge.tobytes() for numbers, gauge in zip(traits, layout.gauges, strict=True))
    columns: dict[tuple[bytes, int], int] = {}
    repeats: dict[tuple[str, bytes], int] = {}
    cells = []
    for stamp, key in zip(stamps, keys, strict=True):
        repeat = repeats[stamp, key] = repeats.get((stamp, key), -1) + 1
        cells.append((frame_of[stamp], columns.setdefault((key, repeat), len(columns))))
    frames, sensors = np.array(cells).T
    if len(cells) == len(columns) and len(cells) < 4 * len(times):
        clock = table.clock(labels)[0]
        raise FemdaError(
            f"{table.path} has a column '{clock}' with the time, but no place is read twice, and hardly any at once. "
            f"If the state is steady, use --ignore '{clock}'."
        )
    limits.require(
        len(times) * len(columns), limits.CELLS_AT_ONCE, f"Times by places in {table.path}", "Split it by time."
    )
    grid = np.full((len(times), len(columns)), np.nan)
    grid[frames, sensors] = values
    return layout[np.unique(sensors, return_index=True)[1]], times, grid, labels


def _by_time(path: Source, model: Model, how: Interpretation) -> Feed:
    comm, words = spaces.comm_of(model.space), Vocabulary.of(model)
    source, own, used, named = how.sensors, model.sensors, None, None
    if source is not None and own and not on_root(comm, lambda: layouts.has_places(read_table(source, how.options))):
        every, units = own.names, units_of(model, own)
        listed, *columns = on_root(comm, lambda: layouts.named_noise(read_table(source, how.options), every, units))
        own, names, named = own[listed], [every[i] for i in listed], columns
    elif source is not None:
        layout = on_root(comm, lambda: layouts.sensor_layout(read_table(source, how.options), words, how.voxel))
        names = [name or f"s{i}" for i, name in enumerate(layout.names.tolist())]
    else:
        names = own.names if own else []

    def tables() -> Iterator[Table]:
        return (_named(table, names, how.options) for table in read_blocks(path, how.options))

    def head() -> tuple[list[int], Known, float | None]:
        table = next(tables())
        driving = Known.of(table, model, {*filter(None, map(table.find, names)), *(clock := table.clock())})
        others = [*table.found() - set(clock), *(filter(None, (table.find(f"std of {n}") for n in driving.parameters)))]
        found = _match(table, names, others, "the model" if source is None else str(name_of(source)))
        return found, driving, table.seconds_per_unit([str(table.find(names[sensor])) for sensor in found])

    found, driving, per_unit = on_root(comm, head)
    chosen = np.array(found)
    if own and named:
        sensors = own[chosen]
        (sigma, noise), units = (
            _noise(named[0][chosen], named[1][chosen], name_of(source), model, sensors),
            units_of(model, sensors),
        )
    elif source is not None:
        sensors, kept = layout[chosen].build(model, how.drop_outside, name_of(source), snap=how.snap)
        chosen = chosen[kept]
        used = layout[chosen]
        (sigma, noise), units = _noise(used.sigma, used.bias, name_of(source), model, sensors), used.units.tolist()
    else:
        assert own is not None
        sensors = own if len(chosen) == len(own) else own[chosen]
        sigma = None if model.sigma is None else np.broadcast_to(model.sigma, len(own))[chosen]
        noise, units = model.noise and restricted(model.noise, chosen), units_of(model, sensors)

    def blocks() -> Iterator[Block]:
        remaining = tables()

        def advance() -> Block | None:
            if (table := next(remaining, None)) is None:
                return None
            labels = [str(table.find(names[sensor])) for sensor in chosen]
            return table.times(labels), np.column_stack([*map(table.numbers, labels, units), *driving.columns(table)])

        while block := on_root(comm, advance):
            yield block

    return Feed(
        sensors,
        sigma,
        noise,
        len(found) - len(chosen),
        blocks,
        per_unit,
        tuple(driving.inputs),
        used,
        tuple(driving.parameters),
    )


def _named(table: Table, names: list[str], options: TableOptions) -> Table:
    """Columns without a header are the sensors in their order, if they could not be places and values."""
    if table.has_header:
        return table
    plain = [column for column in table.columns if column.label.isdigit()]
    if len(table.columns) == 1 and len(table) == len(names):  # one frame, as a vector
        values = table.numbers("1")
        return Table.of(table.path, options, [Column(name, values[[i]]) for i, name in enumerate(names)])
    if len(plain) != len(names) or (len(names) < 8 and table.path.suffix not in (".npy", ".npz", ".mat")):
        raise FemdaError(
            f"{table.path} has {len(plain)} columns without a header. Name them, as in --names x,y,value; "
            f"or give one column to each of the {len(names)} sensors."
        )
    renamed = dict(zip((column.label for column in plain), names, strict=True))
    return replace(table, columns=[replace(c, label=renamed.get(c.label, c.label)) for c in table.columns])


def _match(table: Table, names: list[str], inputs: list[str], source: str) -> list[int]:
    """The sensors that have a column."""
    found = {i: label for i, name in enumerate(names) if (label := table.find(name))}
    taken, columns = set(found.values()), listing(table.names, 12)
    if not found:
        raise FemdaError(
            f"{table.path} has no column 'x', and none of its columns ({columns}) is a sensor of {source} "
            f"({listing(names) or 'it has none'}). Use --column x=NAME, or name sensors with --sensors."
        )
    if len(taken) < len(found):
        raise FemdaError(f"Some sensors of {source} have names that only differ in case or spaces. Rename them.")
    taken |= {*table.clock(list(taken)), *inputs}
    if others := [c for c in table.names if c not in taken and not c.casefold().startswith(("record", "index"))]:
        absent = [name for i, name in enumerate(names) if i not in found]
        also = f" These sensors have no column: {listing(absent)}." if absent else ""
        warnings.warn(
            f"{table.path}: no sensor of {source} is named {listing(others)}; left out.{also}", FemdaWarning, 1
        )
    return list(found)


def _noise(
    sigma: np.ndarray, bias: np.ndarray, path: Path, model: Model, sensors: Sensors
) -> tuple[np.ndarray | None, NoiseModel | None]:
    """The table's own scatter and bias. Without the latter, the model's noise model stands."""
    stated = not np.isnan(sigma).all()
    if stated and not (sigma > 0).all():
        raise FemdaError(f"{path}: 'sigma' must be above zero for every sensor that has a reading, or be left out.")
    noise = model.noise
    if not np.isnan(bias).all():
        noise = Gain(*np.nan_to_num(bias).T)
        noise = Aliased(model.noise.nyquist, noise) if isinstance(model.noise, Aliased) else noise
    elif noise and width_of(noise) > 1 and model.sensors:  # it holds for sensors that stand where the model's do
        own = model.sensors.positions
        distances, nearest = cKDTree(np.nan_to_num(own, nan=1e100)).query(sensors.positions, k=2)
        near = 1e-4 * spaces.extent(model.space)
        if (distances[:, 0] <= near).all() and (distances[:, 1] > near).all():
            noise = restricted(noise, nearest[:, 0])
    return sigma if stated else None, noise


def read_calibration(source: Source, model: Model, sensors: Sensors, options: TableOptions) -> Calibrated:
    """From the columns `true` and `measured`, and `sensor` with each pair's name if the sensors differ."""
    units, names, path = set(units_of(model, sensors)), sensors.names, name_of(source)

    def pairs() -> np.ndarray:
        table = read_table(source, options)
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
