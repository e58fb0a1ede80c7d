"""The analysis of a series: the Kalman filter, which takes frames as they come, and the smoother."""

import copy
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any, TypeVar

import numpy as np

from .. import hyperprior
from ..forecast.system import Readings, System
from ..hyperprior import Outliers
from ..noise import outliers
from ..noise.covariance import DENSE, precisions
from ..noise.outliers import Check
from . import search
from .kalman import Adjoint, Gaussian, Kalman, Step, smoothed

T = TypeVar("T")

WINDOW = 1024  # frames from which the hyperparameters are found
_AGAIN = 8  # windows after which they are found anew
_CHANGED = 1.5  # or at once, by the smoother, if the innovations' variance changes by this factor
FEWEST = 2  # readings that are kept in any case
_PATIENCE = 5  # frames in a row in which only the forecast may speak against a reading
_NUMBERS = 2 * 10**7  # that the smoother keeps in memory


@dataclass(frozen=True)
class State:
    """One frame's posterior of the state."""

    mean: np.ndarray
    covariance: np.ndarray
    hyper: np.void
    used: np.ndarray  # the readings that are neither missing nor outliers
    squares: float = 0.0  # χ² of their innovations


def check(system: System, state: State, values: np.ndarray, rows: np.ndarray | None = None) -> Check:
    """Each reading against what the others predict, whether it was used or not. `rows` replace the system's."""
    rows = system.rows if rows is None else rows
    used, noise, covariance = state.used, state.hyper["noise"], int(state.hyper["covariance"])
    misses, seen = values - rows @ state.mean, rows @ state.covariance
    variances = (seen * rows).sum(axis=1) + noise * system.covariances[covariance].variances(system.channels)
    if used.any():
        whitener = system.pattern(used.tobytes(), covariance, True)[0]
        own, weighted = precisions(whitener), whitener.T @ (whitener @ rows[used])
        left = own - (weighted @ state.covariance * weighted).sum(axis=1) / noise
        left = np.where(left > 1e-9 * own, left, np.nan)
        misses[used], variances[used] = whitener.T @ (whitener @ misses[used]) / left, noise / left
    return Check(misses, np.sqrt(np.abs(variances)))


def surprising(counts: Any) -> Any:
    """The χ² of so many innovations from which a frame is looked into."""
    return counts + 20 + (2 * counts) ** 0.5


def window_for(sensors: int) -> int:
    return int(np.clip(2 ** np.floor(np.log2(2e7 / sensors)), 16, WINDOW))


def _without(frames: Sequence[Readings], used: Iterable[np.ndarray]) -> list[Readings]:
    return [replace(f, values=np.where(own, f.values, np.nan)) for f, own in zip(frames, used, strict=True)]


class KalmanFilter:
    """What it says of a frame hangs on that frame and those before it alone, the hyperparameters included. They are
    found anew each time that the frames have doubled, and then now and again; unless they are `frozen`."""

    def __init__(
        self,
        system: System,
        prior: Outliers,
        covariances: Callable[[np.ndarray], Sequence[int]],
        frozen: np.ndarray | None = None,
    ) -> None:
        """`covariances` gives those that come into question for some frames' values."""
        self.system, self.prior, self._covariances = system, prior, covariances
        # With frozen hyperparameters, the score from which a reading is an outlier.
        self.limit = None if frozen is None else outliers.limit(frozen["noise"][0] ** 0.5, len(system.rows), prior)
        self.window = window_for(len(system.rows))
        self.recent: list[Readings] = []
        self._used: list[np.ndarray] = []  # of the recent frames
        self.count, self._out_for = 0, np.zeros(len(system.rows), dtype=int)
        self.kalman = Kalman(system, search.usual(system) if frozen is None else frozen)
        self._state: Gaussian | None = None
        # Added to a forecast's covariance, it forgets the past.
        self.forgotten = np.diag(np.arange(system.size) < system.dynamics.size)

    # --- One frame

    def _take(self, frame: Readings) -> tuple[Step, np.ndarray]:
        """Forecast, then analysis. It also gives the values that were used."""
        kalman, values, is_robust = self.kalman, frame.values, self.prior is hyperprior.COMMON
        forecast = kalman.forecast(self._state, frame.ticks, frame.drive) if self._state else kalman.start
        step = self._analysis(forecast, frame, values, inflate=False)
        if step.squares > surprising(step.count) or is_robust:
            values = np.where(self._sifted(forecast, frame, ~np.isnan(values)), values, np.nan)
            step = self._analysis(forecast, frame, values, inflate=True)
        if is_robust and not self.limit:
            state, system = self._as_state(step, values), self.system
            noise = state.hyper["noise"] * system.covariances[state.hyper["covariance"]].variances(system.channels)
            values = values - np.nan_to_num((found := check(system, state, values)).misses) * outliers.excess(
                found, noise, self.prior
            )
            step = self._analysis(forecast, frame, values, inflate=True)
        self._state = step.posterior
        return step, values

    def _analysis(self, forecast: Gaussian, frame: Readings, values: np.ndarray, inflate: bool) -> Step:
        compress = not (inflate and self.limit) or len(values) >= DENSE  # an exported step tells a jump from all
        seen = self.system.whitened(values, self.kalman.hyper["covariance"].tolist(), compress)
        return self.kalman.analysis(forecast, seen, frame.ticks, inflate)[0]

    def _good(self, forecast: Gaussian, frame: Readings, given: np.ndarray, spare: int) -> np.ndarray:
        @cache
        def checked(key: bytes) -> Check:
            used = np.frombuffer(key, dtype=bool)
            (mean,), (covariance,) = self._analysis(
                forecast, frame, np.where(used, frame.values, np.nan), False
            ).posterior
            return check(self.system, State(mean[:, 0], covariance, self.kalman.hyper[0], used), frame.values)

        def widened(used: np.ndarray) -> Check:  # the noise may have grown since it was found
            found = checked(used.tobytes())
            return Check(found.misses, found.deviations * max(found.robust_scale(used), 1))

        if self.limit:
            return outliers.worst_first(given, spare, lambda used: checked(used.tobytes()), self.limit)
        used = outliers.trimmed(given, spare, lambda used: checked(used.tobytes()), 0.5)
        return outliers.readmitted(given, used, widened, np.ones(1), self.prior)

    def _sifted(self, forecast: Gaussian, frame: Readings, given: np.ndarray) -> np.ndarray:
        """The state may have jumped, so an outlier has to be one even without the past. Where outliers are common, the
        forecast alone may speak against a reading too, until its sensor insists."""
        count, prior = int(given.sum()), self.prior
        wide = Gaussian(forecast.mean, forecast.covariance + self.forgotten)
        used = self._good(wide, frame, given, outliers.room(count, prior, FEWEST))
        if prior is not hyperprior.COMMON or self.limit:
            return used
        fewer = self._good(forecast, frame, used, int(used.sum()))
        out = used & ~fewer
        self._out_for = np.where(given, (self._out_for + 1) * out, self._out_for)
        is_few = out.sum() <= max(1, (count - 1) // 2) and self._out_for[out].max(initial=0) <= _PATIENCE
        return fewer if is_few else used

    def _as_state(self, step: Step, values: np.ndarray) -> State:
        (mean,), (covariance,) = step.posterior
        return State(mean[:, 0], covariance, self.kalman.hyper[0], ~np.isnan(values), step.squares)

    # --- The filter

    def _tune(self, used: np.ndarray, is_first: bool) -> None:
        """On the recent frames."""
        frames = _without(self.recent, used)
        covariances = self._covariances(np.array([frame.values for frame in frames]))
        start = None if is_first else self.kalman.hyper
        self.kalman = Kalman(self.system, search.likeliest(self.system, frames, covariances, start))

    def _restart(self, frames: int, is_first: bool) -> None:
        """With new hyperparameters, through the first so many of the recent frames."""
        values = np.array([frame.values for frame in self.recent])
        self._tune(np.array(self._used) & ~outliers.spikes(values), is_first)
        if frames >= 0:
            self._state, self._out_for = None, 0 * self._out_for
            self._used[:frames] = [~np.isnan(self._take(frame)[1]) for frame in self.recent[:frames]]

    def advance(self, frame: Readings) -> tuple[State, Step]:
        self.count += 1
        self.recent.append(frame)
        self._used.append(~np.isnan(frame.values))
        del self.recent[: -self.window], self._used[: -self.window]
        count = self.count
        if not self.limit and (count % (_AGAIN * WINDOW) == 0 or (count > 1 and count & (count - 1) == 0)):
            # Later hyperparameters take over where the filter is.
            self._restart(count - 1 if count <= self.window else -1, is_first=count <= 32)
        step, values = self._take(frame)
        self._used[-1] = (state := self._as_state(step, values)).used
        return state, step

    def ahead(self, frames: Sequence[Readings]) -> list[State]:
        """For frames without readings. The filter stays where it is."""
        other = copy.copy(self)
        return [other._as_state(*other._take(frame)) for frame in frames]

    def revise(self, changes: np.ndarray) -> None:
        """Start again from the recent frames, whose values change by so much."""
        self.recent = [replace(f, values=f.values + row) for f, row in zip(self.recent, changes, strict=True)]
        self._used = [~np.isnan(frame.values) for frame in self.recent]
        self._restart(len(changes), is_first=self.count <= 32)

    def state(self) -> dict[str, np.ndarray]:
        """All that `resume` needs."""
        names = {"ticks": "ticks", "drive": "drive", "scaled": "values"}
        recent = {key: np.array([getattr(frame, name) for frame in self.recent]) for key, name in names.items()}
        own = {"count": np.array(self.count), "used": np.array(self._used), "out_for": self._out_for}
        mean, covariance = self._state or self.kalman.start
        return recent | own | {"hyperparameters": self.kalman.hyper, "mean": mean, "covariance": covariance}

    def resume(self, state: dict[str, np.ndarray]) -> None:
        """A state whose hyperparameters are not this system's is made again from its recent frames."""
        self.recent = list(map(Readings, state["ticks"].tolist(), state["drive"], state["scaled"]))
        self.count, hyper = int(state["count"]), state.get("hyperparameters")
        if hyper is None or hyper.dtype != self.system.dtype:
            self._used = list(~np.isnan(state["scaled"]))
            self._restart(len(self.recent), is_first=True)
            return
        self._used, self._out_for, self.kalman = list(state["used"]), state["out_for"], Kalman(self.system, hyper)
        self._state = Gaussian(state["mean"], state["covariance"])

    # --- The smoother

    def _run(self, start: Gaussian | None, frames: Sequence[Readings]) -> list[tuple[Step, np.ndarray]]:
        self._state, self._out_for = start, 0 * self._out_for
        return list(map(self._take, frames))

    def _sifted_block(self, start: Gaussian | None, frames: Sequence[Readings]) -> tuple[list[Step], np.ndarray]:
        """A spike in time is an outlier unless the frames around it predict it."""
        values, found = np.array([frame.values for frame in frames]), list[tuple[Step, np.ndarray]]()
        given, tried = ~np.isnan(values), np.empty(0)

        def checked(used: np.ndarray) -> Check:
            nonlocal found, tried
            found, tried = self._run(start, _without(frames, used)), used
            means, covariances, _ = smoothed([step for step, _ in found], Adjoint.none(self.system.size))
            misses, deviations = np.zeros((2, *values.shape))
            for k in np.flatnonzero((given & ~used).any(axis=1)):
                state = State(means[k], covariances[k], self.kalman.hyper[0], ~np.isnan(found[k][1]))
                misses[k], deviations[k], _ = check(self.system, state, values[k])
            return Check(misses, deviations)

        spikes = outliers.spikes(values)
        spikes[spikes.sum(axis=1) > np.maximum(given.sum(axis=1) / 2, 1)] = False  # it is the state that has jumped
        used = outliers.readmitted(given, given & ~spikes, checked, np.ones(1), self.prior)
        found = found if np.array_equal(used, tried) else self._run(start, _without(frames, used))
        return [step for step, _ in found], np.array([own for _, own in found])

    def _block(self, frames: Sequence[Readings], strain: float) -> tuple[list[Step], np.ndarray, float]:
        """Moves on by these frames. Hyperparameters and outliers hang on each other, so they are found in turns. The
        `strain` is the innovations' variance over the expected one, as the last search has left it."""
        start, is_first = self._state, not self.count
        is_due = (self.count // self.window) % _AGAIN == 0
        values = np.array([frame.values for frame in frames])
        used, self.count = ~np.isnan(values) & ~outliers.spikes(values), self.count + len(frames)
        self.recent, self._used = [*self.recent, *frames][-self.window :], [*self._used, *used][-self.window :]
        for turn in range(3):
            if is_due and not self.limit:
                self._tune(np.array(self._used), is_first and not turn)
            before, (steps, values) = used, self._sifted_block(start, frames)
            self._used[-len(frames) :] = used = ~np.isnan(values)
            now = (sum(step.squares for step in steps) + 10) / (sum(step.count for step in steps) + 10)
            strain = now if is_due else strain
            is_due = (before & ~used).any() if is_due else not 1 / _CHANGED < now / strain < _CHANGED
            if not is_due or self.limit:
                break
        return steps, values, strain

    def smooth(self, blocks: Iterable[tuple[T, list[Readings]]]) -> Iterator[tuple[T, list[State]]]:
        """For blocks of `window` frames, each with anything that is to come back.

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

            @lru_cache(max(1, _NUMBERS // (4 * self.window * self.system.size**2)))
            def forwards(place: int) -> list[Step]:
                if place == places[-1]:
                    return last
                (state, hyper, frames), _ = get(place)
                kalman, steps = Kalman(self.system, hyper), []
                for frame in frames:
                    forecast = kalman.forecast(state, frame.ticks, frame.drive) if state else kalman.start
                    seen = self.system.whitened(frame.values, hyper["covariance"].tolist())
                    steps.append(kalman.analysis(forecast, seen, frame.ticks)[0])
                    state = steps[-1].posterior
                return steps

            places, last, strain = list[int](), list[Step](), 1.0
            for kept, frames in blocks:
                start, (last, values, strain) = self._state, self._block(frames, strain)
                taken = [replace(frame, values=own) for frame, own in zip(frames, values, strict=True)]
                places.append(put(((start, self.kalman.hyper, taken), kept)))
            laters = [put(Adjoint.none(self.system.size))]
            for place in reversed(places[1:]):
                laters.append(put(smoothed(forwards(place), get(laters[-1]))[2]))
            for place, later in zip(places, reversed(laters), strict=False):
                ((_, hyper, frames), kept), (means, covariances, _) = get(place), smoothed(forwards(place), get(later))
                each = zip(means, covariances, frames, forwards(place), strict=True)
                yield kept, [State(x, own, hyper[0], ~np.isnan(f.values), step.squares) for x, own, f, step in each]
