"""A table of readings, matched with its sensors. Rank 0 reads, and all calls are collective."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ..algebra import spaces
from ..algebra.complex_spaces import is_complex
from ..estimators.harmonic import band_of, is_within
from ..estimators.model import Model, units_of
from ..inference.noise.bias import Aliased, Gain, NoiseModel, restricted, width_of
from ..manifold.harmonic import FREQUENCY
from ..runtime import limits
from ..runtime.errors import FemdaError, FemdaWarning, listing
from ..runtime.parallel import on_root
from ..sensors import Sensors
from . import alignment, place_columns
from .known_columns import Known, time_step_of
from .layouts import Layout
from .placed_frames import PlacedFrames, read_frames
from .tables import Clock, Held, Source, Table, TableOptions, forms, name_of, read_blocks, read_table, spectra, whole
from .tables.clock import date_order
from .tables.growing import Growing
from .tables.stamps import has_zone
from .tables.stamps import seconds as spelt_seconds
from .tables.table import COUNTERS, Column
from .vocabulary import AXES, Vocabulary

_MOST_FRAMES, _MOST_READINGS = 2000, 1_000_000  # at a time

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
    account: dict[str, Any] = field(default_factory=dict)  # how the table was understood
    zeros: Any = 0.0  # for each sensor, what a reading of 0 in the table is in the model's unit
    groups: list[str] | None = None  # each sensor's label, if the table has any

    @property
    def frames_at_once(self) -> int:
        return max(1, min(_MOST_FRAMES, _MOST_READINGS // len(self.sensors)))

    def seconds(self, stamps: list[str]) -> np.ndarray:
        if self.seconds_per_unit is None:
            raise FemdaError("The table has no times. Name their column 'time', as with --column time=NAME.")
        seconds = np.array([spelt_seconds(stamp, self.seconds_per_unit) for stamp in stamps])
        if len(unread := np.flatnonzero(~np.isfinite(seconds))):
            raise FemdaError(
                f"The time '{stamps[unread[0]]}' cannot be read for sure. --unit time=UNIT states a unit, such as s, "
                "ns, or d for a spreadsheet's days; --dates gives the order of a date; and a zone is best written as "
                "+01:00. --history none takes each frame by itself."
            )
        if len(set(map(has_zone, stamps))) > 1:
            raise FemdaError("Only some of the times state their zone. Give the others', as in --zone Europe/Berlin.")
        return seconds

    def split(self, values: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray] | None]:
        """A block's readings, and its inputs."""
        readings, inputs, _ = np.split(values, [len(self.sensors), len(self.sensors) + len(self.inputs)], axis=1)
        return np.ascontiguousarray(readings), dict(zip(self.inputs, inputs.T, strict=True)) or None

    def parameters(self, values: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """A block's, and their deviations."""
        columns = values[:, len(self.sensors) + len(self.inputs) :].T.real
        return dict(zip(self.known, zip(columns[::2], columns[1::2], strict=True), strict=True))

    def blocks(self, frames: int | None = None) -> Iterator[Block]:
        """So many frames at a time, whatever the file's own blocks."""
        frames = frames or self.frames_at_once
        times: list[str] = []
        values = np.empty((0, len(self.sensors) + len(self.inputs) + 2 * len(self.known)))
        for more_times, more_values in self.source():
            times, values = times + more_times, np.vstack([values, more_values])
            ready = len(times) - len(times) % frames
            yield from ((times[k : k + frames], values[k : k + frames]) for k in range(0, ready, frames))
            times, values = times[ready:], values[ready:]
        if times:
            yield times, values


def open_feed(path: Source, model: Model, how: Interpretation) -> Feed:
    """Either a row is a place, or a row is a time and a column a sensor."""

    def looked_at() -> tuple[bool, TableOptions]:
        nonlocal path
        if is_complex(model.space):
            table = _spectrum(path, model, how.options)
            path, others = (
                Held(table),
                [] if how.sensors is None else [read_table(how.sensors, how.options.of_others())],
            )
            table.require_mapped(others)
            return place_columns.has_places(table), table.options
        if how.options.convention:
            raise FemdaError("--convention is the sign of time in complex readings, but this model is real.")
        options, plain = how.options, replace(how.options, zone=None)  # which leaves dates as they are spelt
        head = next(read_blocks(path, plain))
        if not options.dates and not isinstance(path, Growing) and Clock(replace(head)).dates():
            options = replace(options, dates=date_order(read_blocks(path, plain)))
        if forms.long_columns(head) and not isinstance(path, Growing):
            is_steady = time_step_of(model) is None
            path = Held(head := forms.widened(whole(read_blocks(path, options), limits.CELLS_AT_ONCE), is_steady))
            options = replace(
                options,
                columns={n: c for n, c in options.columns.items() if head.find(n)},
                units={n: u for n, u in options.units.items() if head.find(n)},
            )
        else:
            head.require_mapped([] if how.sensors is None else [next(read_blocks(how.sensors, options.of_others()))])
        return place_columns.has_places(head), options

    has_places, options = on_root(spaces.comm_of(model.space), looked_at)
    if not has_places:
        return _by_time(path, model, how, options)
    if isinstance(path, Growing):
        raise FemdaError(
            "--follow needs a row for each time and a column for each sensor. Give their places with --sensors."
        )
    return _by_place(path, model, replace(how, options=options))


def _spectrum(source: Source, model: Model, options: TableOptions) -> Table:
    """All lines share their noise, so they are read at once."""
    if isinstance(source, Growing):
        raise FemdaError("Spectral lines are estimated all together, so they cannot go with --follow.")
    table = whole(read_blocks(source, replace(options, convention=options.convention or "plus")), limits.CELLS_AT_ONCE)
    replace(
        table, options=replace(options, units={}, columns={n: c for n, c in options.columns.items() if n not in AXES})
    ).require_mapped([])
    table, band = spectra.as_spectrum(table, next(iter(model.fields.values()))), band_of(model.background)
    table = forms.widened(table, False) if forms.long_columns(table) else table
    if "line" not in table.names:
        if band and band[0] < band[1]:
            message = (
                f"{table.path} has no column 'frequency'. --column frequency=NAME maps one; --given sets one for all."
            )
            warnings.warn(message, FemdaWarning, 1)
        return table
    table = spectra.within(table, is_within(table.column("line").cells, band), band) if band else table
    if not band or band[0] == band[1]:
        return table
    return replace(table, columns=[*table.columns, Column(FREQUENCY, table.column("line").cells, "Hz")])


def _by_place(source: Source, model: Model, how: Interpretation) -> Feed:
    words, path, comm, held = Vocabulary.of(model), name_of(source), spaces.comm_of(model.space), []

    def zeros(frames: PlacedFrames, layout: Layout) -> np.ndarray:
        return np.sum([zero * (layout.units == unit) for unit, zero in frames.zeros.items()], axis=0)

    def load() -> PlacedFrames:
        held.append(frames := read_frames(read_blocks(source, how.options), model, words, how.voxel))
        if how.sensors is not None:
            listed = place_columns.sensor_layout(read_table(how.sensors, how.options.of_others()), words, how.voxel)
            frames.layout = _with_known_noise(
                frames.layout, replace(listed, bias=place_columns.about_zeros(listed.bias, zeros(frames, listed))), path
            )
        return replace(frames, grid=None)

    frames = on_root(comm, load)
    layout, known, step = frames.layout, frames.known, max(1, _MOST_READINGS // len(frames.layout))
    sensors, kept = layout.build(model, how.drop_outside, path, frames.axes, how.snap)
    sigma, noise = _noise(layout.sigma[kept], layout.bias[kept], path, model, sensors)
    columns = np.append(kept, len(layout) + np.arange(known.width))

    def blocks() -> Iterator[Block]:
        for first in range(0, len(frames.times), step):
            yield frames.times[first : first + step], on_root(comm, lambda at=first: held[0].rows(at, step)[:, columns])  # type: ignore[misc]

    facts = frames.seconds_per_unit, tuple(known.inputs), layout[kept], tuple(known.parameters)
    return Feed(
        sensors,
        sigma,
        noise,
        len(layout) - len(kept),
        blocks,
        *facts,
        account={"a_row_is": "a place", **frames.account},
        zeros=zeros(frames, layout[kept]),
        groups=_labels(layout[kept]),
    )


def _labels(layout: Layout | None) -> list[str] | None:
    return layout.groups.tolist() if layout is not None and (layout.groups != "").any() else None


def _with_known_noise(layout: Layout, known: Layout, path: Path) -> Layout:
    """Readings that bring their own places get the scatter, bias and group of the sensors that are listed there."""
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
    groups = np.where(found & (layout.groups == ""), known.groups[nearest], layout.groups)
    return replace(
        layout,
        bias=bias,
        groups=groups,
        sigma=np.where(np.isnan(layout.sigma) & found.all(), known.sigma[nearest], layout.sigma),
    )


def _by_time(path: Source, model: Model, how: Interpretation, options: TableOptions) -> Feed:
    """`options` are the readings' own."""
    comm, words, source, own = spaces.comm_of(model.space), Vocabulary.of(model), how.sensors, model.sensors
    if source is None and (options.shift or options.rotate):
        raise FemdaError(
            "--shift and --rotate move a table's places, but these sensors are the model's. Give --sensors."
        )
    every, units = (own.names, units_of(model, own)) if own else ([], [])

    def listed() -> tuple[Layout | None, Any, np.ndarray | None]:
        """The table's own sensors; or the numbers of some of the model's, with their scatter and bias."""
        table = read_table(source, how.options.of_others())
        if own and not place_columns.has_places(table):
            return None, place_columns.named_noise(table, every, units), None
        return place_columns.sensor_layout(table, words, how.voxel), None, alignment.voxel_axes(table, words)

    layout, named, axes = (None, None, None) if source is None else on_root(comm, listed)
    numbers = np.arange(len(every)) if named is None else named[0]
    names, units = [every[i] for i in numbers], [units[i] for i in numbers]
    if layout is not None:
        names, units = [name or f"s{i}" for i, name in enumerate(layout.names.tolist())], layout.units.tolist()

    def tables() -> Iterator[Table]:
        for table in read_blocks(path, options):  # not before rank 0 asks for one
            yield _named(table, names, options)

    def head() -> tuple[np.ndarray, Known, float | None, np.ndarray, dict[str, Any]]:
        table = next(tables())
        labels = {i: label for i, name in enumerate(names) if (label := table.find(name))}
        clock = Clock(table, list(labels.values()))
        known = Known.of(table, model, table.found())
        _ = known.columns(table), clock.coded()
        _require_matched(
            table, names, labels, "the model" if source is None else str(name_of(source)), bool(clock.labels)
        )
        zeros = np.array(
            [(table.readings(label, units[i]), table.zero_of(label, units[i]))[1][0] for i, label in labels.items()]
        )
        return np.array(list(labels)), known, clock.seconds_per_unit(time_step_of(model)), zeros, table.account()

    found, known, per_unit, zeros, account = on_root(comm, head)
    chosen, used = found, None
    if layout is not None:
        sensors, kept = layout[found].build(model, how.drop_outside, name_of(source), axes, how.snap)
        chosen, zeros, used = found[kept], zeros[kept], layout[found[kept]]
        sigma, noise = _noise(used.sigma, place_columns.about_zeros(used.bias, zeros), name_of(source), model, sensors)
    elif own and named:
        sensors, stated = own[numbers[chosen]], named[1][chosen]
        sigma, noise = _noise(
            stated.sigma, place_columns.about_zeros(stated.bias, zeros), name_of(source), model, sensors
        )
    else:
        assert own is not None
        sensors = own if len(chosen) == len(own) else own[chosen]
        sigma = None if model.sigma is None else np.broadcast_to(model.sigma, len(own))[chosen]
        noise = model.noise and restricted(model.noise, chosen)

    def blocks() -> Iterator[Block]:
        remaining = tables()

        def advance() -> Block | None:
            if (table := next(remaining, None)) is None:
                return None
            if None in (labels := [table.find(names[sensor]) for sensor in chosen]):
                raise FemdaError(
                    f"{table.path} lacks a column for '{names[chosen[labels.index(None)]]}', which others have."
                )
            columns = [table.readings(str(label), units[sensor]) for label, sensor in zip(labels, chosen, strict=True)]
            return Clock(table, list(map(str, labels))).times(warn=False), np.column_stack(
                [*columns, *known.columns(table)]
            )

        while block := on_root(comm, advance):
            yield block

    facts = per_unit, tuple(known.inputs), used, tuple(known.parameters)
    return Feed(
        sensors,
        sigma,
        noise,
        len(found) - len(chosen),
        blocks,
        *facts,
        account={"a_row_is": "a time", **account},
        zeros=zeros,
        groups=_labels(named[1][chosen] if named else used),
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
            f"{f'give one column to each of the {len(names)} sensors; ' * bool(names)}"
            "or, if it is an image, give its --pixel size and its --origin."
        )
    renamed = dict(zip((column.label for column in plain), names, strict=True))
    return replace(table, columns=[replace(c, label=renamed.get(c.label, c.label)) for c in table.columns])


def _require_matched(table: Table, names: list[str], found: dict[int, str], source: str, has_times: bool) -> None:
    """`found` has the label of each sensor that has a column."""
    taken, columns = set(found.values()), listing(table.names, 12)
    if not found:
        raise FemdaError(
            f"{table.path} has no column 'x', and none of its columns ({columns}) is a sensor of {source} "
            f"({listing(names) or 'it has none'}). Use --column x=NAME, or name sensors with --sensors."
        )
    if len(taken) < len(found):
        raise FemdaError(f"Some sensors of {source} have names that only differ in case or spaces. Rename them.")
    taken |= table.found()
    if others := [c for c in table.names if c not in taken and not c.casefold().startswith((*COUNTERS, "alarm"))]:
        absent = [name for i, name in enumerate(names) if i not in found]
        also = f" These sensors have no column: {listing(absent)}." if absent else ""
        also += " If that is the time, add --column time=NAME." * (table.names[0] in others and not has_times)
        warnings.warn(
            f"{table.path}: no sensor of {source} is named {listing(others)}; left out.{also}", FemdaWarning, 1
        )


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
