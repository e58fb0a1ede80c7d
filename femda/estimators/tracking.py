"""Times and inputs as users give them, and a tracker that takes frames one by one."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..runtime import inputs as checks
from ..runtime.errors import FemdaError, FemdaWarning, listing
from .assimilation import Assimilation, Frames, assimilation_of
from .clock import Inputs
from .estimate import Estimate
from .intake import as_rows
from .pipeline import Pipeline
from .split import SplitEstimate

_CHECKED = 16  # one frame in so many is checked for doubts unasked, and each that comes as a surprise


def as_seconds(times: Any, count: int | None = None) -> np.ndarray:
    """From numbers, dates or spans of time."""
    given = np.asarray(times)
    if given.dtype == object and given.size and isinstance(given.flat[0], date | timedelta):
        given = np.array([checks.seconds_of(moment) for moment in given.flat])
    elif given.dtype.kind in "mM":
        given = (given - np.datetime64(0, "s") if given.dtype.kind == "M" else given) / np.timedelta64(1, "s")
    seconds = np.atleast_1d(checks.real_array("times", given))
    if seconds.ndim != 1 or len(seconds) != (count or len(seconds) or 1):
        raise FemdaError(f"`times` has shape {given.shape}. Give the seconds of each of the {count or 1} frame(s).")
    return seconds


def are_dates(times: Any) -> bool:
    given = np.asarray(times)
    return given.dtype.kind == "M" or (given.dtype == object and given.size > 0 and isinstance(given.flat[0], date))


def assimilation_for(pipeline: Pipeline, causal: bool, inputs: Inputs) -> Assimilation:
    """For frames with times. Without dynamics, those can still serve to learn a bias."""
    if pipeline.learner and pipeline.untimed() and not inputs:
        return Assimilation(pipeline, "none", False)
    known = pipeline.transients().inputs
    if inputs is not None and not (isinstance(inputs, Mapping) and (known or not inputs)):
        raise FemdaError(f"`inputs` maps names to values, and the model's inputs are: {listing(known) or 'none'}.")
    return assimilation_of(pipeline, "filter" if causal else "smoother", bool(inputs))


class Tracker:
    """Follows a live feed, frame by frame, with the filter's numbers. `estimator.tracker()` makes one.

    All calls are collective. Its memory does not grow with the frames. It warns of doubts in each frame that
    surprises it, and in every sixteenth; `estimate.doubts` has those of any frame.

    Examples:
        >>> class Drifting(Heater):
        ...     time_step = 2.0
        ...
        ...     def solve(self, x, power):
        ...         yield from (Heater.solve(self, x, power * 0.98**k) for k in range(20))
        >>> moving = femda.train(Drifting(MPI.COMM_WORLD))
        >>> tracker = moving.estimator().tracker()
        >>> for k in range(8):
        ...     now = tracker.update(2.0 * k, readings * 0.98**k)
        >>> np.allclose(tracker.forecast(30.0).predict(moving.sensors), readings * 0.98**15, atol=0.02)
        True
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, self._has_begun = pipeline, False
        self.internal = assimilation_for(pipeline, True, None)

    def _run(self, inputs: Inputs) -> Assimilation:
        if not self._has_begun and bool(inputs) != self.internal.driven:
            self.internal = assimilation_for(self._pipeline, True, inputs)
        elif inputs and not self.internal.driven:
            raise FemdaError(
                "This tracker began without `inputs`, and takes them as chance. Give them from the first frame."
            )
        return self.internal

    def update(
        self,
        time: Any,
        readings: Any,
        inputs: Mapping[str, ArrayLike] | None = None,
        *,
        given: Mapping[str, Any] | None = None,
    ) -> Estimate:
        """Take in a frame, and estimate its state from all readings so far.

        Args:
            time: In seconds, or a date; later than the frame before.
            readings: (m,), with NaN for a sensor that has nothing new. Or (frames, m), with a `time` for each.
            inputs: By name, what drove the state since the frame before. Left out or NaN, they stay as they were.
            given: Parameters that are known, as for an estimator. The dynamics are those of the first frame's.
        """
        (rows, single), run = as_rows(readings, self._pipeline.fitter.observation), self._run(inputs)
        seconds = (
            [float(time)]
            if single and type(time) in (float, int) and abs(time) < np.inf
            else as_seconds(time, len(rows))
        )
        if single and run.clock and not given and (quick := run.step(rows[0].copy(), seconds[0])):
            make, is_surprise = quick
            if not is_surprise and run.clock.count % _CHECKED:
                return Estimate(make)
            fitted = make()
        else:
            frames = Frames(
                rows, np.array(seconds), inputs or None, self._pipeline.known(given, len(rows)), are_dates(time)
            )
            fitted = replace(run.block(frames), single=single)
        self._has_begun = True
        for message in fitted.concerns():
            warnings.warn(message, FemdaWarning, stacklevel=2)
        return (SplitEstimate if self._pipeline.atoms else Estimate)(fitted)

    def forecast(self, time: Any, inputs: Mapping[str, ArrayLike] | None = None) -> Estimate:
        """Estimate a later state. The tracker stays where it is.

        Args:
            time: One, or several in their order.
            inputs: As for `update`; by default they stay as they were last.
        """
        fitted = self._run(inputs).forecast(as_seconds(time), inputs or None)
        return Estimate(replace(fitted, single=np.ndim(time) == 0))
