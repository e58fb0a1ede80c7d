"""Finds out whether snapshots are transients, and how they follow each other. All calls are collective."""

import numbers
import warnings
from collections.abc import Mapping
from typing import cast

import numpy as np
from dolfinx import fem

from ..estimators.series import dynamics_of
from ..inference.forecast.dynamics import Transients
from ..manifold.background import Background
from ..manifold.problem import Problem, input_units, optional_member
from ..manifold.snapshots import Snapshots
from ..runtime.errors import FemdaError, FemdaWarning, listing
from ..runtime.units import convert
from .imported import ImportedSnapshots

_FEWEST = 10  # steps
_UNPREDICTABLE = 0.5  # of the first mode's variance


def time_step_of(problem: Problem) -> float | None:
    def suits(value: object) -> bool:
        scalar = isinstance(value, numbers.Real) or (isinstance(value, fem.Constant) and not value.ufl_shape)
        return scalar and 0 < float(value) < np.inf  # type: ignore[arg-type]

    step = optional_member(problem, "time_step", suits)
    return None if step is None else float(step)


def transients_of(
    problem: Problem, snapshots: Snapshots, background: Background, step: float | None
) -> Transients | None:
    """From the problem's time step; or else from the times of imported files, or the snapshots' parameter `time`."""
    store, table, units = snapshots.internal, dict(snapshots.parameters), input_units(problem)
    label = next((name for name in table if name.casefold() == "time"), "")
    times = None if store.runs else table.pop(label, None)
    if isinstance(snapshots, ImportedSnapshots):
        if snapshots.time_step == "none":
            return None
        step, units = step or cast(float | None, snapshots.time_step), units or snapshots.inputs
        times = (
            snapshots.times if times is None else convert(times, snapshots.parameter_units.get(label, ""), "s", True)
        )
    if step is None and times is None:
        if units:
            raise FemdaError("Inputs drive a transient, but these states have no times. Give their time step.")
        return None
    inputs = store.inputs or {name: table.pop(name) for name in units if name in table}
    if absent := [name for name in units if name not in inputs]:
        raise FemdaError(f"The snapshots do not know the input {listing(absent)}. Give it as one of their parameters.")
    lengths = np.array([count for _, count in store.runs]) if store.runs else _lengths(len(snapshots), times, table)
    if np.sum(lengths - 1) < _FEWEST:
        if step is not None or units:
            message = (
                f"No dynamics are learnt: there is a time step, but the runs have only {np.sum(lengths - 1)} steps in "
                "all. A run is what one solve yields, or consecutive states with the same parameters."
            )
            warnings.warn(message, FemdaWarning, 1)
        return None
    if step is not None or times is None:
        return Transients(step or 0.0, lengths, None, inputs, units)
    spans = np.delete(np.diff(times), np.cumsum(lengths)[:-1] - 1)
    is_even = np.ptp(spans) <= 0.01 * spans.mean()  # files round their times
    step = float(spans.mean() if is_even else max(np.median(spans), spans.mean() / 10))
    found = Transients(step, lengths, None if is_even else times, inputs, units)
    # Files of steady states have times too, which only count them.
    return found if inputs or dynamics_of(background, found, False).unexplained < _UNPREDICTABLE else None


def _lengths(count: int, times: np.ndarray | None, others: Mapping[str, np.ndarray]) -> np.ndarray:
    """A new run starts where the time does not go on, or a parameter changes."""
    starts = np.zeros(count - 1, dtype=bool) if times is None else np.diff(times) <= 0
    for values in others.values():
        starts |= np.diff(values) != 0
    return np.diff([0, *(np.flatnonzero(starts) + 1), count])
