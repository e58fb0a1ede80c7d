"""Readings from a user's table, as the library hands them out."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..algebra import spaces
from ..estimators.conditioning import as_columns
from ..estimators.model import Model, estimator_of, in_shape, options_of, overridden
from ..estimators.pbdw import PBDW
from ..estimators.pipeline import Options
from ..files.calibration import read_calibration
from ..files.known_columns import constants
from ..files.readings import Feed, Interpretation, open_feed
from ..files.tables import Source, TableOptions
from ..files.tables.growing import Growing
from ..files.tables.spectra import CONVENTIONS
from ..files.tables.stamps import ORDERS, zone_named
from ..runtime import inputs
from ..runtime.errors import FemdaError, listing
from ..runtime.journal import journal
from ..runtime.parallel import on_root
from ..sensors.collection import format_point
from ..sensors.observation import ObservationSpace

_NUMBERS = ("pixel", "origin", "shift", "rotate")


class Readings:
    """A table's readings with their sensors, as `femda.read_readings` gives them. All calls are collective.

    Attributes:
        model: The model that they were read for; of one whose shape varies, that of the table's shape.
        sensors: The m sensors that the table has readings of.
        sigma: Their noise's standard deviation, (m,), if the table or the model states it; else None.
        noise: Their noise model, from the table, the calibration or the model; else None.
        dropped: How many sensors were left out because they miss the mesh.
        files: The files that it comes from.
        warnings: What femda warned of when it opened them.

    Examples:
        >>> table = femda.read_readings("log.csv", model)
        >>> table.estimator()(table.values).coefficients.shape
        (2, 6)
    """

    def __init__(self, model: Model, feed: Feed, files: list[Path], warnings: list[str]) -> None:
        self.internal, self.model, self.files, self.warnings = feed, model, files, warnings
        self.sensors, self.sigma, self.noise, self.dropped = feed.sensors, feed.sigma, feed.noise, feed.dropped

    @cached_property
    def _whole(self) -> tuple[list[str], np.ndarray]:
        times, values = zip(*self.internal.blocks(), strict=True)
        return [time for block in times for time in block], np.vstack(values)

    @property
    def times(self) -> list[str]:
        """Each frame's time: a plain number, an ISO 8601 stamp, or an empty string."""
        return self._whole[0]

    @property
    def values(self) -> np.ndarray:
        """(frames, m) in the model's units, with NaN for a missing reading. It reads the whole table."""
        return self.internal.split(self._whole[1])[0]

    @property
    def seconds(self) -> np.ndarray:
        """Each frame's time in seconds, as an estimator's `times` takes it. Dates count from 1970."""
        return self.internal.seconds(self.times)

    @property
    def inputs(self) -> dict[str, np.ndarray] | None:
        """The columns of the model's known inputs, if the table has them."""
        return self.internal.split(self._whole[1])[1]

    @property
    def given(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The columns that are named like the model's parameters, as an estimator's `given` takes them."""
        return self.internal.parameters(self._whole[1])

    def estimator(self, method: str | None = None, **options: Any) -> PBDW:
        """The model's estimator for these sensors, with their noise. See `Model.estimator` for `method`, `options`."""
        observation = ObservationSpace(self.sensors, self.model.product)
        return estimator_of(self.model, observation, method, options_for(self, self.model, options))

    def __repr__(self) -> str:
        return f"<Readings of {len(self.sensors)} sensors>"


def read_readings(
    table: Any,
    model: Model,
    *,
    sensors: Any = None,
    calibration: Any = None,
    drop_outside: bool = False,
    voxel: ArrayLike | None = None,
    snap: float | None = None,
    **options: Any,
) -> Readings:
    """Read a table of readings as `femda estimate` does, and convert it to the model's units. Collective.

    Either a row is a place, with columns such as x, y and value; or a row is a time, and a column a sensor.

    Args:
        table: A file, a folder with one for each frame, or a pandas frame. Rank 0's counts.
        model: Gives the mesh, the fields' names and the units.
        sensors: A table of the sensors that the columns name; by default they are the model's.
        calibration: A table with the columns `true` and `measured`, to learn the noise model from.
        drop_outside: Leave out sensors that miss the mesh, instead of refusing them.
        voxel: The readings are means over boxes with these edges, in the mesh's unit: one number, or (gdim,).
        snap: Read sensors that miss the mesh by at most this, in its unit, at the nearest place of its surface.
        **options: As the command's options: `columns` and `units` are dicts; `names`, `ignore` and `missing` are
            lists; `encoding`, `delimiter`, `decimal`, `dates`, `zone`, `sheet` and `convention` are strings;
            `pixel`, `origin`, `shift` and `rotate` are numbers.

    Examples:
        >>> import pandas
        >>> frame = pandas.DataFrame({"x [mm]": [200, 800], "y [mm]": [500, 500], "T": [0.31, 0.12]})
        >>> femda.read_readings(frame, model, columns={"value": "T"}).sensors.positions
        array([[0.2, 0.5],
               [0.8, 0.5]])
    """
    if not isinstance(model, Model):
        raise FemdaError("read_readings takes a table, and then the model from femda.train or femda.load.")
    sources = table, sensors, calibration = [_source(given) for given in (table, sensors, calibration)]
    sizes = None if voxel is None else inputs.real_array("voxel", voxel).ravel()
    how = Interpretation(sensors, drop_outside, sizes, table_options(options), snap)
    model = shaped_for(table, model, None, how.options)
    with journal() as kept:
        feed = open_feed(table, model, how)
        if calibration is not None:
            feed = replace(feed, noise=read_calibration(calibration, model, feed.sensors, how.options))
        kept.add(spaces.comm_of(model.space).bcast(kept.warnings))
    return Readings(model, feed, [source for source in sources if isinstance(source, Path)], list(kept.warnings))


def shaped_for(table: Any, model: Model, given: Any, options: TableOptions) -> Model:
    """A model whose shape varies takes it from what is given, or else from the table's columns. Collective."""
    if model.shapes and table is not None:
        absent = {name: model.parameter_units.get(name, "") for name in model.shapes if name not in (given or ())}
        source = _source(table)
        given = {**on_root(spaces.comm_of(model.space), lambda: constants(source, options, absent)), **(given or {})}
    return in_shape(model, given)[0]


def with_given(feed: Feed, model: Model, given: Mapping[str, Any] | None) -> Feed:
    """With the parameters that are known for all frames, beside the shape that the model has already."""
    shape, known = model.training.get("shape", {}), dict(given or {})
    for name in shape.keys() & known.keys():
        if np.ndim(value := known.pop(name)) or not np.isclose(value, shape[name], 1e-6, 0):
            raise FemdaError(f"The model has the shape {name} = {shape[name]:.6g} already, and cannot take {value}.")
    as_columns(known, 1)
    return replace(feed, given=known)


def account_of(readings: Readings) -> dict[str, Any]:
    """How a table was understood. It goes through all of it, so that any fault shows. Collective."""
    feed, ends, frames, missing = readings.internal, list[str](), 0, 0
    low, high = np.inf, -np.inf
    for stamps, values in feed.blocks():
        rows, ends, frames = (
            feed.split(abs(values) if np.iscomplexobj(values) else values)[0],
            [(ends or stamps)[0], stamps[-1]],
            frames + len(stamps),
        )
        missing, low, high = (
            missing + int(np.isnan(rows).sum()),
            np.nanmin(rows, initial=low),
            np.nanmax(rows, initial=high),
        )
    places = feed.sensors.positions[~np.isnan(feed.sensors.positions[:, 0])]
    return {
        **feed.account,
        "frames": frames,
        "frequencies" if feed.sensors.internal.is_complex else "times": " to ".join(ends) if ends[0] else "none",
        "sensors": len(feed.sensors),
        "sensors_outside_the_mesh": feed.dropped,
        "places": " to ".join(map(format_point, (places.min(axis=0), places.max(axis=0)))) if len(places) else "none",
        "readings": f"{low:.6g} to {high:.6g}, in the model's unit",
        "gaps": missing,
    }


def _stated(readings: Readings) -> dict[str, Any]:
    return {"sigma": readings.sigma, "noise": readings.noise, "groups": readings.internal.groups}


def options_for(readings: Readings, model: Model, given: Mapping[str, Any]) -> Options:
    """Those that are given, else the table's, else the model's."""
    return overridden(replace(options_of(model, readings.sensors), **_stated(readings)), given)


def table_options(given: Mapping[str, Any]) -> TableOptions:
    def words(value: Any) -> Sequence[str]:
        return [str(entry) for entry in (value if isinstance(value, list | tuple) else [value])]

    lists: dict[str, Any] = {name: words(given[name]) for name in ("names", "ignore", "missing") if name in given}
    lists |= {name: tuple(inputs.real_array(name, given[name]).ravel().tolist()) for name in _NUMBERS if name in given}
    if given.get("dates") not in (None, *ORDERS):
        raise FemdaError(f"`dates` is one of {listing(ORDERS)}, not {given['dates']!r}.")
    if given.get("convention") not in (None, *CONVENTIONS):
        raise FemdaError(f'`convention` is "plus", for exp(+iωt), or "minus"; not {given["convention"]!r}.')
    if given.get("zone") is not None:
        zone_named(str(given["zone"]))
    columns = {name: str(theirs) for name, theirs in given.get("columns", {}).items()}
    return TableOptions(**{**given, **lists, "columns": columns})


def _source(given: Any) -> Source:
    if isinstance(given, str | os.PathLike):
        return Path(given)
    if given is None or isinstance(given, Growing) or (inputs.is_pandas(given) and given.ndim == 2):
        return given
    raise FemdaError(f"A table is a file's path or a pandas frame, not {type(given).__name__}.")
