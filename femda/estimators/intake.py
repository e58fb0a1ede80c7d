"""Turns what a user passes as readings into rows of numbers."""

import warnings
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..manifold.snapshots import Snapshots
from ..runtime import inputs
from ..runtime.errors import FemdaError, FemdaWarning, listing
from ..runtime.pairs import as_pairs
from ..runtime.parallel import require_same, together
from ..sensors.observation import ObservationSpace


def as_rows(readings: Any, observation: ObservationSpace) -> tuple[np.ndarray, bool]:
    """(frames, m), and whether one frame was given without that axis. Complex ones come as pairs. Collective."""
    sensors = observation.sensors.internal.origin or observation.sensors
    m, comm = len(observation), observation.sensors.internal.comm
    is_plain = type(readings) is np.ndarray and readings.shape == (m,) and readings.dtype == float
    if is_plain and comm.size == 1 and not sensors.internal.is_complex:
        return readings[None].copy(), True  # a tracker's usual frame
    if isinstance(readings, PETSc.Vec):  # W_m holds nothing of a sensor that reads only Dirichlet values
        readings = np.where(observation.internal.sees_update, sensors(readings), np.nan)
    elif isinstance(readings, fem.Function | Snapshots):
        readings = sensors(readings)
    with together(comm):
        if inputs.is_pandas(readings):
            readings = _by_name(readings, sensors.names)
        values = _complex(readings) if sensors.internal.is_complex else inputs.real_array("readings", readings, True)
        if values.ndim not in (1, 2) or values.shape[-1] != m or not values.size:
            hint = " It looks transposed." if values.ndim == 2 and len(values) == m else ""
            raise FemdaError(
                f"The readings have shape {values.shape}, but there are {m} sensors. Give an array of length {m}, "
                f"or of shape (frames, {m}), with NaN for a missing reading.{hint}"
            )
    require_same(comm, "readings", values := as_pairs(values) if sensors.internal.is_complex else values)
    return np.atleast_2d(values), values.ndim == 1


def _complex(readings: Any) -> np.ndarray:
    values = inputs.complex_array("readings", readings)
    if np.asarray(readings).dtype.kind in "fiu" and np.nansum(np.abs(values)):
        message = "The readings are real, so each has a phase of 0° or 180°. Magnitudes alone would give a wrong field."
        warnings.warn(message, FemdaWarning, stacklevel=4)
    return values


def as_groups(labels: Any, m: int) -> np.ndarray:
    """The number of each sensor's group, or −1 for one whose label is None, NaN or empty."""
    if labels is None:
        return np.full(m, -1)
    given = np.array(labels, dtype=object)
    if given.shape != (m,):
        raise FemdaError(
            f"`groups` needs one label for each of the {m} sensors, such as its logger's name; None for no group."
        )
    numbers: dict[str, int] = {}
    texts = ("" if label is None else str(label).strip() for label in given)
    return np.array([-1 if text in ("", "nan", "<NA>") else numbers.setdefault(text, len(numbers)) for text in texts])


def _by_name(table: Any, names: list[str]) -> Any:
    """A frame's columns, or a series' entries, in the sensors' order. If none is a sensor's, they keep their own."""
    axis, labels = table.ndim - 1, [str(label) for label in table.axes[-1]]
    if labels == names:
        return table
    if not set(labels) & set(names):
        if all(isinstance(label, str) for label in table.axes[-1]):
            message = f"No column is named like a sensor ({listing(names, 4)}), so they are taken in their order."
            warnings.warn(message, FemdaWarning, stacklevel=4)
        return table
    if repeated := sorted({name for name in names if labels.count(name) > 1 or names.count(name) > 1}):
        raise FemdaError(f"More than one column or sensor is named {listing(repeated)}. Rename them.")
    if absent := [name for name in names if name not in labels]:
        others = listing(label for label in labels if label not in names) or "none"
        message = f"The sensors {listing(absent)} have no column, and count as missing. Other columns: {others}."
        warnings.warn(message, FemdaWarning, stacklevel=4)
    ordered = table.set_axis(labels, axis=axis).take([i for i, label in enumerate(labels) if label in names], axis=axis)
    ordered = ordered.reindex(names, axis=axis)
    return ordered.astype(object).where(ordered.notna(), np.nan).to_numpy()
