"""The default estimator with a prior that is carried over from the frame before."""

import pickle
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from ..inference.bounds import nearest_within
from ..inference.dynamics import Dynamics, Transients
from ..inference.history import Filtered, Follower, Frame, smoothed
from ..inference.kalman import Hindsight
from ..inference.neighbourhoods import refined
from ..inference.priors import gaussian_prior
from ..inference.roots import root
from ..inference.transitions import TICKS
from ..inference.tuning import Tuner
from ..manifold.background import Background
from ..runtime import inputs
from ..runtime.errors import FemdaError, listing
from .averaged import AveragedFitter
from .signal import left_out
from .solution import Solution, require_finite

T = TypeVar("T")

_PERSISTENT = 48  # directions of the misfit, at most
_OFFSETS = 0.5  # the variance of a sensor's own offset, over that of the update
_NUMBERS = 2 * 10**7  # that the smoother keeps in memory


@dataclass
class TimedSolution(Solution):
    mean: np.ndarray  # of (θ, u)
    covariance: np.ndarray
    setting: np.ndarray


def dynamics_of(background: Background, transients: Transients, driven: bool) -> Dynamics:
    """Of the modes that the background has now. Undriven, the inputs count as chance."""
    prior = gaussian_prior(background.coefficients)
    standard = np.linalg.solve(prior.spread, (background.coefficients - prior.mean).T).T
    columns = np.column_stack([standard, *(transients.inputs.values() if driven else ())])
    return Dynamics(transients.runs(columns), len(background))


def require_rising(times: np.ndarray, last: float, count: int) -> None:
    """After `count` frames, the last of them at this time."""
    if len(wrong := np.flatnonzero(np.diff(times, prepend=last) <= 0)):
        k = int(wrong[0])
        before = times[k - 1] if k else last
        raise FemdaError(
            f"The time of frame {count + k} {'repeats' if times[k] == before else 'runs back from'} that of the "
            f"frame before: {times[k]:.15g} s after {before:.15g} s. Sort the frames, and join those of one time "
            "into one row; or take each frame by itself."
        )


class Clock:
    """Turns times and inputs into what the filter takes, and checks them."""

    def __init__(self, transients: Transients, dynamics: Dynamics) -> None:
        self._transients, self._dynamics = transients, dynamics
        self.origin = self.last = np.nan
        self.count, self.held = 0, dynamics.input_mean

    def _ticks(self, times: np.ndarray) -> np.ndarray:
        origin = times[0] if np.isnan(self.origin) else self.origin
        steps = (np.append(origin if np.isnan(self.last) else self.last, times) - origin) / self._transients.time_step
        if steps[-1] > 1e14:
            raise FemdaError(f"The times span {steps[-1]:.3g} of the model's time steps. Give them in seconds.")
        return np.diff(np.round(steps * TICKS).astype(np.int64))

    def _drives(self, given: Mapping[str, Any] | None, count: int) -> np.ndarray:
        """A missing value is the one before it."""
        names = list(self._transients.inputs)[: len(self.held)]
        if given is not None and set(given) != set(names):
            raise FemdaError(f"`inputs` has {listing(given) or 'nothing'}, but must have all of: {listing(names)}.")
        values = np.vstack([self.held, np.full((count, len(names)), np.nan)])
        for name, column in zip(names if given else (), values.T, strict=False):
            own = inputs.real_array(name, given[name], missing=True)  # type: ignore[index]
            if own.shape not in ((), (count,)) or np.isinf(own).any():
                raise FemdaError(f"The input '{name}' needs one finite number, or one for each of the {count} frames.")
            column[1:] = own
        latest = np.maximum.accumulate(np.arange(count + 1)[:, None] * ~np.isnan(values))
        return np.take_along_axis(values, latest, axis=0)[1:]

    def peek(self, times: np.ndarray, given: Mapping[str, Any] | None) -> tuple[np.ndarray, np.ndarray]:
        """The ticks since the frame before, and the inputs, without moving on."""
        require_rising(times, self.last, self.count)
        return self._ticks(times), self._drives(given, len(times))

    def step(self, time: float) -> int | None:
        """Moves on to one more frame, whose inputs stay as they were, and gives its ticks. None if it has to be checked
        by `peek`."""
        time, origin, step = float(time), float(self.origin), float(self._transients.time_step)
        now, before = (time - origin) / step, (float(self.last) - origin) / step
        if not (time > self.last and now <= 1e14):
            return None
        self.last, self.count = time, self.count + 1
        return round(now * TICKS) - round(before * TICKS)

    def advance(self, times: np.ndarray, held: np.ndarray) -> None:
        self.origin, self.last = times[0] if np.isnan(self.origin) else self.origin, times[-1]
        self.count, self.held = self.count + len(times), held[-1]


class Timed:
    """Readings are `expected` + pattern · (rows · (x, u) + white noise). The update's coefficients are lift · u, and
    some more that no sensor sees. Only the constructor is collective."""

    def __init__(self, fitter: AveragedFitter, transients: Transients, driven: bool, robust: bool) -> None:
        self.fitter, self.transients, self._robust = fitter, transients, robust
        self.dynamics, n, floor = (
            dynamics_of(fitter.background, transients, driven),
            len(fitter.background),
            fitter.own.floor,
        )
        dropped = np.linalg.norm(fitter.observed @ left_out(fitter.background), axis=1)
        stated = None if fitter.noise is None else np.sqrt(fitter.noise * fitter.variances)
        self.pattern = floor if stated is None else np.hypot(np.maximum(stated, 1e-6 * floor), dropped)

        self.spectrum = fitter.spectra.mean(axis=0)
        columns = fitter.update_at(fitter.sensors) * np.sqrt(self.spectrum) / floor[:, None]
        self.offsets = _OFFSETS * (len(floor) <= _PERSISTENT)
        if self.offsets:
            seen = np.linalg.cholesky(columns @ columns.T + self.offsets * np.eye(len(floor)))
            directions = np.linalg.solve(seen, columns).T
        else:
            directions = np.linalg.eigh(columns.T @ columns)[1][:, : -_PERSISTENT - 1 : -1]
            directions *= np.sign(np.sqrt(np.arange(2, len(directions) + 2)) @ directions)
            seen = columns @ directions
        self.lift = np.sqrt(self.spectrum)[:, None] * directions
        self.rows = np.hstack([fitter.design, floor[:, None] * seen]) / self.pattern[:, None]
        self._size = self.dynamics.size + seen.shape[1]
        self._shown = np.r_[:n, self.dynamics.size : self._size]  # θ and u: the step before is of no interest
        least = 1.0 if stated is not None else max(float(np.mean((dropped / floor) ** 2)) / 16, 1e-12)
        self._tuner = Tuner(self.dynamics, seen.shape[1], stated is not None, least)

    def clock(self) -> Clock:
        return Clock(self.transients, self.dynamics)

    def follower(self) -> Follower:
        rows = np.zeros((len(self.rows), self._size))
        rows[:, self._shown] = self.rows
        return Follower(self._tuner, rows, self._robust)

    def frames(self, readings: np.ndarray, ticks: np.ndarray, held: np.ndarray) -> list[Frame]:
        require_finite(readings)
        return list(
            map(Frame, ticks.tolist(), self.dynamics.drive(held), (readings - self.fitter.expected) / self.pattern)
        )

    def filtered(self, readings: np.ndarray, found: list[Filtered]) -> TimedSolution:
        beliefs = [entry.step.belief for entry in found]
        means, covariances = np.array([b.mean[0, :, 0] for b in beliefs]), np.array([b.covariance[0] for b in beliefs])
        return self.solution(readings, found, means, covariances)

    def solution(
        self, readings: np.ndarray, found: list[Filtered], means: np.ndarray, covariances: np.ndarray
    ) -> TimedSolution:
        fitter, n = self.fitter, self.dynamics.n
        if self._size > len(self._shown):
            means, covariances = means[:, self._shown], covariances[:, self._shown[:, None], self._shown]
        if fitter.near:
            each = (refined(fitter.near, *belief) for belief in zip(means, covariances, strict=True))
            means, covariances = map(np.array, zip(*each, strict=True))
        if self._robust:
            readings = np.where([entry.used for entry in found], readings, np.nan)
        plain = Solution.blank(readings, n, len(self.lift), np.nan, 1.0)
        settings = np.array([entry.setting for entry in found])
        solution = TimedSolution(**vars(plain), mean=means, covariance=covariances, setting=settings)
        solution.coefficients = fitter.prior.mean + means[:, :n] @ fitter.prior.spread.T
        for k in np.flatnonzero(fitter.out_of_bounds(solution.coefficients)):
            factor, free = root(covariances[k]), solution.coefficients[k]
            spread = fitter.prior.spread @ factor[:n, :n]
            nearest, solution.strained[k] = nearest_within(spread, free, *fitter.bounds)
            means[k] += factor[:, :n] @ np.linalg.solve(spread, nearest - free)
            solution.coefficients[k] = nearest
        solution.update = means[:, n:] @ self.lift.T
        return solution

    def smooth(
        self, follower: Follower, blocks: Iterable[tuple[T, np.ndarray, list[Frame]]]
    ) -> Iterator[tuple[T, TimedSolution]]:
        """For blocks of a follower's `window` frames, each with its readings and with anything that is to come back.

        The blocks wait on disk, each with the filter's state at its start. A pass backwards leaves with each what the
        later frames say. So the result is exact, and the memory does not grow with the series.
        """
        with tempfile.TemporaryFile() as file:

            def put(item: Any) -> int:
                place = file.seek(0, 2)
                pickle.dump(item, file)
                return place

            def get(place: int) -> Any:
                file.seek(place)
                return pickle.load(file)

            @lru_cache(max(1, _NUMBERS // (4 * follower.window * self._size**2)))
            def forwards(place: int) -> tuple[list[Filtered], dict[str, np.ndarray]]:
                state, (_, _, frames) = get(place)
                follower.resume(state)
                return follower.advance(frames, hindsight=True), follower.state()

            state, starts = follower.state(), []
            for block in blocks:
                starts.append(put((state, block)))
                state = forwards(starts[-1])[1]
            laters = [put(Hindsight.none(self._size))]
            for place in reversed(starts[1:]):
                laters.append(put(smoothed(forwards(place)[0], get(laters[-1]))[2]))
            for place, later in zip(starts, reversed(laters), strict=False):
                found, (kept, readings, _) = forwards(place)[0], get(place)[1]
                yield kept, self.solution(readings, found, *smoothed(found, get(later))[:2])
            follower.resume(state)
