"""Time responses and spectra in the Universal File Format's dataset 58, through pyuff."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime import limits, units
from ...runtime.errors import FemdaError
from ..atomic import writing
from ..extras import library
from .channels import Channel, by_time
from .table import Column, Table, TableOptions

_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")
_OVER_TIME = (0, 1, 17)  # an abscissa's types: unknown, general, time
_OVER_FREQUENCY = (0, 1, 18)
_SPECTRA = (0, 3, 4, 5, 12)  # functions: general, cross spectrum, frequency response, transmissibility, spectrum
# An ordinate's types: its SI unit, and that unit's powers of length and force.
_KINDS = {2: ("Pa", -2, 1), 8: ("m", 1, 0), 9: ("N", 0, 1), 11: ("m/s", 1, 0), 12: ("m/s^2", 1, 0)}
_KINDS |= {13: ("N", 0, 1), 15: ("Pa", -2, 1)}

Dataset = dict[str, Any]


def read_uff(path: Path, options: TableOptions) -> Iterator[Table]:
    system, functions = None, []
    for dataset in _datasets(path):
        if dataset["type"] == 164:
            system = dataset
        elif (_is_spectrum if options.convention else _is_timed)(dataset):
            functions.append((dataset, system))
    if not functions and options.convention:
        raise FemdaError(f"{path} holds no complex spectra or frequency responses in dataset 58. Export those.")
    if not functions:
        raise FemdaError(f"{path} holds no time responses in dataset 58. Export those, rather than spectra.")
    names = _names([dataset for dataset, _ in functions])
    axis, unit = ("frequency", "Hz") if options.convention else ("time", "s")
    channels = [_channel(path, *function, *name, axis, unit) for function, name in zip(functions, names, strict=True)]
    return by_time(path, options, channels, unit, axis).blocks()


def _is_timed(dataset: Dataset) -> bool:
    return dataset["func_type"] in (0, 1) and dataset["abscissa_spec_data_type"] in _OVER_TIME


def _is_spectrum(dataset: Dataset) -> bool:
    is_spectral = dataset["func_type"] in _SPECTRA and dataset["abscissa_spec_data_type"] in _OVER_FREQUENCY
    return is_spectral and np.iscomplexobj(dataset["data"])


def _datasets(path: Path) -> list[Dataset]:
    """pyuff holds the whole file. It passes over a dataset that has no end, or spaces after the mark of its end."""
    limits.require(path.stat().st_size, 8 * limits.CELLS_AT_ONCE, f"The bytes of {path}", "Split it by time.")
    content, marks = re.subn(rb"    -1 *(?=[\r\n]|\Z)", b"    -1", path.read_bytes().rstrip(b" \r\n\x00\x1a"))
    if marks % 2 or not content.endswith(b"    -1"):
        raise FemdaError(f"{path} is cut short, or no universal file: each dataset must lie between two lines -1.")
    with tempfile.TemporaryDirectory() as folder:
        with writing(folder):
            (copy := Path(folder, "copy.uff")).write_bytes(content)
        del content
        file = library("pyuff", "tables", path).UFF(str(copy))
        return [file.read_sets(k) for k in np.flatnonzero(np.isin(file.get_set_types(), (58, 164))).tolist()]


def _stated(text: str) -> str:
    return "" if text.strip().upper() == "NONE" else text.strip().strip("[]")


def _names(datasets: list[Dataset]) -> list[tuple[str, str]]:
    """Two for each: the first that tell the channels apart, of its title, its entity, and its node and direction."""

    def node(dataset: Dataset) -> str:
        direction = dataset["rsp_dir"]
        return f"{dataset['rsp_node']}" + f"{'-' if direction < 0 else '+'}{_DIRECTIONS[abs(direction)]}" * bool(
            direction
        )

    ways = [
        [_stated(d["id1"]) for d in datasets],
        [_stated(d["rsp_ent_name"]) for d in datasets],
        list(map(node, datasets)),
    ]
    count = max(len(set(names)) for names in ways)
    telling = [names for names in ways if len(set(names)) == count and all(names)] or ways[-1:]
    return list(zip(telling[0], telling[:2][-1], strict=True))


def _unit(dataset: Dataset, system: Dataset | None, which: str) -> tuple[str, float]:
    """Of the ordinate or of its denominator, and what to divide by to be in it. Dataset 164 has the factors to SI."""
    unit, kind = _stated(dataset[f"{which}_axis_units_lab"]), dataset[f"{which}_spec_data_type"]
    if unit or kind not in _KINDS or not (system or np.iscomplexobj(dataset["data"])):
        return unit, 1.0
    unit, length, force = _KINDS[kind]
    return unit, system["length"] ** length * system["force"] ** force if system else 1.0


def _channel(
    path: Path, dataset: Dataset, system: Dataset | None, label: str, other: str, axis: str, step: str
) -> Channel:
    values, (unit, factor) = dataset["data"], _unit(dataset, system, "ordinate")
    if np.iscomplexobj(values) and axis == "time":
        raise FemdaError(f"{path}: '{label}' is complex. Export the real time responses.")
    if len(values) < (count := dataset["num_pts"]):
        raise FemdaError(f"{path} is damaged: '{label}' has {len(values)} of its {count} values.")
    if dataset["func_type"] in (4, 5) and unit:
        below, of_below = _unit(dataset, system, "orddenom")
        if below and not unit.replace(" ", "").rstrip(")").endswith((f"/{below}", f"/({below}")):
            unit, factor = f"({unit})/({below})", factor / of_below
    if not units.is_convertible(over := _stated(dataset["abscissa_axis_units_lab"]), step):
        raise FemdaError(f"{path}: '{label}' runs over {over}, not over {axis}. Export the {axis} responses.")
    column = Column(label, values[:count].astype(np.result_type(values, float)) / factor, unit, short=other)
    return Channel(column, units.convert(dataset["x"][:count], over, step, True))
