"""Checks on the numbers and arrays that users pass."""

import numbers
import sys
from datetime import date, datetime, time, timezone
from typing import Any

import numpy as np

from .errors import FemdaError


def real_array(name: str, values: Any, missing: bool = False) -> np.ndarray:
    """A float64 copy. With `missing`, masked entries become NaN and values need not be finite."""
    try:
        if _holds_fields(values):
            raise TypeError("these are fields. Read them with sensors(u) first")
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = (
            np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.array(values, dtype=float)
        )
    except (TypeError, ValueError) as error:
        raise FemdaError(f"`{name}` must be real numbers in a regular array: {error}.") from None
    if not missing and not np.isfinite(array).all():
        raise FemdaError(f"`{name}` holds NaN or infinity. Remove or correct those entries.")
    return array


def complex_array(name: str, values: Any) -> np.ndarray:
    """A complex copy, with NaN for masked entries."""
    try:
        if _holds_fields(values):
            raise TypeError("these are fields. Read them with sensors(u) first")
        return np.ma.filled(np.ma.array(values, dtype=complex, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise FemdaError(f"`{name}` must be complex numbers in a regular array: {error}.") from None


def _holds_fields(values: Any) -> bool:
    """NumPy would index into a Function for ever."""
    if isinstance(values, list | tuple):
        return any(map(_holds_fields, [*values[:1], *values[1:][-1:]]))
    return hasattr(values, "ufl_shape") or hasattr(values, "space")


def is_pandas(value: Any) -> bool:
    """Whether it is a frame or a series. pandas is optional, and loaded already if a user has one."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def seconds_of(moment: Any) -> float:
    """Since 1970, or of a span of time. A date without a zone counts as UTC, so that no summer time comes between."""
    if hasattr(moment, "total_seconds"):
        return float(moment.total_seconds())
    if not isinstance(moment, datetime):
        moment = (
            datetime.combine(moment, time()) if isinstance(moment, date) else datetime.combine(date(1970, 1, 1), moment)
        )
    return float((moment if moment.tzinfo else moment.replace(tzinfo=timezone.utc)).timestamp())


def broadcast(name: str, values: Any, shape: tuple[int, ...], positive: bool = False) -> np.ndarray:
    array = real_array(name, values)
    if positive and (array <= 0).any():
        raise FemdaError(f"`{name}` must be above zero, but holds {array.min():g}.")
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise FemdaError(f"`{name}` has shape {array.shape}; give one number, or an array of shape {shape}.") from None


def count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise FemdaError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def index(owner: str, value: Any) -> int:
    if not isinstance(value, numbers.Integral):
        raise FemdaError(f"{owner} cannot be indexed by {value!r}. Pick one at a time, by its number.")
    return int(value)
