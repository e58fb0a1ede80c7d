"""The default estimator: it joins `inference/model.py` to a mesh, and analyses frames that are independent."""

from collections.abc import Iterator
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from ..algebra.basis import Basis
from ..inference.analysis import imputation
from ..inference.analysis.average import Average
from ..inference.analysis.bounds import nearest_within
from ..inference.analysis.static import StaticAnalysis
from ..inference.forecast.dynamics import Transients
from ..inference.hyperprior import USUAL_NOISE, Stated, least_load
from ..inference.model import Operator, StateSpace
from ..inference.posterior import Frame, Linearised, Posterior, Unobserved
from ..inference.roots import settled
from ..inference.terms.groups import group_columns
from ..inference.terms.local import LocalPriors, is_bimodal, local_priors
from ..runtime.tall import TallMatrix, blocks, row_norms, spread_over, triangle_of
from ..sensors import Sensors
from .fitter import ByPattern, Fitter, Setting
from .model_error import ModelError
from .signal import left_out
from .solution import FOUND, Slow, Solution, frames_at_once, patterns, pieces, require_finite

_MOST_KEPT = 3 * 10**7  # numbers in the own sensors' readings of the model error; past it, only their factors are kept


class BayesianFitter(Fitter):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.error = ModelError(self.observation.product, self.background.internal.responses, self.sensors)
        self._readings_of_update = WeakKeyDictionary[Sensors, np.ndarray]()
        self.spread_over = spread_over(self.comm, len(self.sensors) * len(self.error))
        self.model = self._model()
        self._whole, self._analyses = StaticAnalysis(self.model), ByPattern[StaticAnalysis]()
        self._ever_present: np.ndarray | None = None
        self.forget()

    def forget(self) -> None:
        """The last frames' posteriors."""
        self._last = dict[tuple[bytes, Stated, bool], list[tuple[np.ndarray, Average, np.ndarray]]]()

    # --- The model

    def _model(self) -> StateSpace:
        error, channels = self.error, self.channels(self.sensors)
        # Stated deviations, or gains, set the floor's pattern. Its overall size stays that of the signal.
        pattern = np.sqrt(self.variances)
        self._unit = float(np.exp(np.mean(np.log(channels.floor / pattern))))
        floor = pattern * (channels.floor if self.noise is None else self._unit)

        groups = group_columns(
            self.setting.groups, self.expected - channels.rest, self.observed, self.prior.spread, channels.floor
        )
        shared = (channels.kinds[:, None] == np.unique(channels.kinds[channels.kinds >= 0])) * channels.floor[:, None]
        widths = len(self.background), groups.shape[1], shared.shape[1], len(error)
        columns = TallMatrix.empty((len(floor), sum(widths)), self.spread_over)
        for block, end in zip((self.observed, groups, shared), np.cumsum(widths), strict=False):
            columns.own[:, end - block.shape[1] : end] = block[columns.rows]
        update = error.read(self.sensors, out=columns.own[:, -len(error) :], kept=columns.rows)
        self._representers = columns.joined(error.representers(update)) / self.variances
        if update.size <= _MOST_KEPT and not self.spread_over:
            self._readings_of_update[self.sensors] = update.copy(order="F")
        columns.own /= floor[columns.rows, None]

        dropped = self.background.internal.modes.array @ left_out(self.background)
        return StateSpace(
            Operator(columns, widths, loads := error.load_prior(self.signal)),
            self.prior,
            self._local_priors(floor),
            error.spectra(self.signal),
            len(error.smooth.masks),
            max(self.signal.relative((dropped**2).sum(axis=1)), 1e-40),
            replace(channels, floor=floor),
            loads,
        )

    def _local_priors(self, floor: np.ndarray) -> LocalPriors | None:
        """If they help these sensors. They are judged under the stated noise, or a usual one."""
        known, dropped = self.background.coefficients, row_norms(self.observed, left_out(self.background))
        noise = np.hypot(floor * np.sqrt(self.stated(1.0) or USUAL_NOISE), dropped)
        transients = self.background.internal.get(Transients)
        lengths = np.ones(len(known), dtype=int) if transients is None else transients.lengths
        runs = (
            np.repeat(np.arange(len(lengths)), lengths)
            if len(lengths) > 4
            else np.arange(len(known)) * 20 // len(known)
        )
        triangle = triangle_of(self.observed[some] / noise[some, None] for some in blocks(len(noise)))
        return local_priors(known, self.prior, triangle @ self.prior.spread, runs)

    def stated(self, gain: float) -> float | None:
        """The stated variance over the floor's square."""
        noise = self.noise_at(gain)
        return None if noise is None else noise / self._unit**2

    def known_sizes(self, gain: float) -> Stated:
        return self.stated(gain)

    def strengths(self, solution: Solution) -> np.ndarray:
        """Each frame's signal over the snapshots', as a variance."""
        return np.ones(len(solution))

    def update_at(self, sensors: Sensors) -> np.ndarray:
        """H = L [Ψ Φ]."""
        if sensors not in self._readings_of_update:
            self._readings_of_update[sensors] = self.error.read(sensors)
        return self._readings_of_update[sensors]

    def typical(self, present: np.ndarray) -> float:
        return float(np.mean(self.model.channels.signal[present] ** 2 / self.variances[present])) or self._unit**2

    def unknowns(self) -> int:
        return 0

    # --- The analysis

    def analysis(self, present: np.ndarray) -> StaticAnalysis:
        if present.all():
            return self._whole
        numbers = StaticAnalysis.numbers(len(present), len(self.background), len(self.error))
        return self._analyses.get(present, lambda present: StaticAnalysis(self.model.subset(present)), numbers)

    @property
    def is_dense(self) -> bool:
        return self.model.is_dense and not self.slow

    @property
    def _imputes(self) -> bool:
        return imputation.imputes(self.model) and not self.slow

    def expect(self, readings: np.ndarray) -> None:
        """These frames are next. A missing region that they all have is then factorised once."""
        self._ever_present = ~np.isnan(readings).all(axis=0) if self._imputes else None

    def _imputed(self, readings: np.ndarray, gain: float) -> np.ndarray:
        """Among many sensors, scattered gaps are imputed, which spares their frame factors of its own."""
        if not self._imputes or not (gaps := np.isnan(readings)).any():
            return readings
        imputed, left = readings.copy(), gaps.any(axis=1)
        for base in (self.everyone, self._ever_present):
            if base is None or base.sum() < imputation.FEWEST or not left.any():
                continue
            own = slice(None) if base.all() else base
            if not len(frames := np.flatnonzero(left & gaps[:, ~base].all(axis=1) & gaps[:, own].any(axis=1))):
                continue
            analysis = self.analysis(base)
            frames = frames[[imputation.are_scattered(analysis.model, gaps[k, own]) for k in frames]]
            for some in pieces(frames, min(frames_at_once(len(base)), 4 * analysis.block)):
                columns = (readings[some] - self.expected)[:, own].T
                found = imputation.imputed(analysis, columns, self.stated(gain), np.isnan(gain))
                for k, values in zip(some, found, strict=True):
                    where = np.flatnonzero(gaps[k] & base)
                    imputed[k, where] = self.expected[where] + values
            left[frames] = False
        return imputed

    def _weighed(
        self, solution: Solution, present: np.ndarray, frames: np.ndarray
    ) -> list[tuple[np.ndarray, Average, np.ndarray]]:
        own, gain = slice(None) if present.all() else present, solution.gain[frames[0]]
        columns, imputed = (
            (solution.weighed[frames] - self.expected)[:, own].T,
            np.isnan(solution.readings[frames])[:, own].T,
        )
        stated, only_white = self.known_sizes(gain), bool(np.isnan(gain))

        def weighed() -> list[tuple[np.ndarray, Average, np.ndarray]]:
            return list(self.analysis(present)(columns, stated, imputed if imputed.any() else None, only_white))

        if len(frames) > 1:
            return weighed()
        # Searches and corrections go back and forth between two frames.
        key = b"".join(part.tobytes() for part in (columns, imputed, present)), stated, only_white
        found = self._last.pop(key, None) or weighed()
        self._last = dict([*list(self._last.items())[-1:], (key, found)])
        return found

    def averages(
        self, solution: Solution, only_means: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Average | None, np.ndarray]]:
        """Frames, their sensors, their static posterior if they have any, and whether each seems to have an offset.
        Frames with imputed readings come alone, unless `only_means` are wanted."""
        step = self._whole.block * (4 if self.model.loads else 1)  # each window takes only some of them
        for present, frames in patterns(solution.weighed, np.arange(len(solution))):
            if not present.any():
                yield frames, present, None, frames < 0
                continue
            gains = np.nan_to_num(solution.gain[frames])
            are_imputed = np.zeros(len(frames), dtype=bool)
            if self._imputes and not only_means:
                are_imputed = np.isnan(solution.readings[frames]).sum(axis=1) > (~present).sum()
            for alike in (gains == gain for gain in np.unique(gains)):
                for some in [*pieces(frames[alike & ~are_imputed], step), *pieces(frames[alike & are_imputed], 1)]:
                    yield from ((some[own], present, *found) for own, *found in self._weighed(solution, present, some))  # type: ignore[misc]

    def average(self, frame: Solution) -> Average:
        """Of one frame that has readings."""
        ((_, _, average, _),) = self.averages(frame)
        assert average is not None
        return average

    def posteriors(self, solution: Solution) -> Iterator[tuple[np.ndarray, np.ndarray, StateSpace, Posterior]]:
        """Frames, their sensors, and their model and static posterior."""
        for frames, present, average, _ in self.averages(solution):
            if average:
                yield frames, present, average.grid.model, average
            else:
                yield frames, present, self.model, Unobserved(self.prior, len(self.error), len(frames))

    def posterior(self, frame: Solution) -> Linearised:
        """Of one frame that has readings."""
        return self.average(frame)

    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        require_finite(readings)
        n, solution = (
            len(self.background),
            Solution.blank(readings, len(self.background), len(self.error), np.inf, gain),
        )
        solution.weighed = self._imputed(readings, gain) if like is None else like.weighed
        for frames, present, average, is_offset in self.averages(solution, only_means=like is None):
            if average is None:
                solution.coefficients[frames] = self.prior.mean
                solution.found[frames] = self._without_readings(solution.found[frames], gain)
                continue
            if like is None:
                means, solution.found[frames] = average.mean, self._found(average, present, self.stated(gain))
                solution.found["is_offset"][frames] = is_offset
                with np.errstate(divide="ignore"):
                    solution.xi[frames] = (self._representers[present].mean() or 1.0) / average.error_over_noise()
            else:
                solution.found[:], solution.xi[:], solution.slow[:] = like.found, like.xi, like.slow
                means = self._held(solution, present, average)
            solution.coefficients[frames], solution.update[frames] = means[:, :n], means[:, n:]
        for k in np.flatnonzero(self.out_of_bounds(solution.coefficients)).tolist():
            self.bound(solution, k, self.average(solution[[k]]).frame(0))
        return solution

    def _without_readings(self, found: np.ndarray, gain: float) -> np.ndarray:
        found["noise"][:, 0], found["unresolved"] = self.stated(gain) or USUAL_NOISE, 1
        found["is_stated"] = bool(self.stated(gain))
        return found

    def _found(self, average: Average, present: np.ndarray, stated: float | None) -> np.ndarray:
        found, truncation = np.zeros(len(average.mean), FOUND), self.model.truncation
        found["noise"], found["is_stated"] = average.noise(), average.chance_as_stated() > 0.5
        # To resolve what POD left out takes a model error as large, and many more sensors than modes.
        enough, small = max(0.0, 1 - 2 * len(self.background) / present.sum()), average.error_below(truncation)
        # Where neither noise nor model error stands for it, the sensors take it for the modes, which doubles the error.
        misread = small * (truncation / (truncation + found["noise"].sum(axis=1))) ** 2
        found["unresolved"] = 1 - enough * (1 - small) + 3 * misread
        found["noise"][found["is_stated"]] = stated or 0, 0, 0
        found["groups"], found["inflation"] = average.of_components(self._whole.group_sizes), average.inflation()
        found["error"], found["load"] = average.error(), average.chance_of_load(least_load(truncation))
        found["evidence"], found["surprise"] = average.log_evidence, average.surprise()
        for k in range(len(found) if self.model.local else 0):
            local = average.is_local
            found["is_split"][k] = is_bimodal(average.weights[local, k], average.centres[local, k], self.prior)
        return found

    def _held(self, frame: Solution, present: np.ndarray, average: Average) -> np.ndarray:
        """x for one frame, whose weights come from other readings. Its atoms' amplitudes are fitted first."""
        readings, slow = frame.readings[0], frame.slow[0]
        if slow is not None:
            frame.slow[0] = slow = self.with_amplitudes(frame, slow, average)
            readings = readings - slow.readings
        return average.mean + average.response(np.nan_to_num(readings - frame.weighed[0])[present, None])

    def with_amplitudes(self, frame: Solution, slow: Slow, posterior: Linearised) -> Slow:
        return replace(slow, amplitudes=self._amplitudes(frame, posterior, slow)[0])

    def _amplitudes(self, frame: Solution, posterior: Linearised, slow: Slow) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and spread of the atoms' amplitudes."""
        spread = self.free_amplitudes(slow, present := ~np.isnan(frame.weighed[0]))
        rows = posterior.whitened(np.column_stack([slow.observed @ spread, frame.readings[0] - self.expected])[present])
        triangle = np.linalg.qr(np.vstack([rows, np.eye(len(spread), len(spread) + 1)]), mode="r")[:-1]
        spread = scipy.linalg.solve_triangular(triangle[:, :-1], spread.T, trans="T").T
        return spread @ triangle[:, -1], spread

    def own_errors(self, frame: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Independent errors of one frame's amplitudes, as columns: what each does to x, and to the amplitudes."""
        slow, present = frame.slow[0], ~np.isnan(frame.weighed[0])
        if slow is None or slow.mix is None or not present.any():
            return np.empty((len(self.background) + len(self.error), 0)), np.empty((0, 0))
        spread = settled(self._amplitudes(frame, posterior := self.posterior(frame), slow)[1])
        return -posterior.response(slow.observed[present] @ spread).T, spread

    def bound(self, solution: Solution, k: int, posterior: Frame) -> None:
        """The model error and the amplitudes follow the modes, by their posterior covariance with them."""
        n, (smooth, amplitudes) = len(self.background), self.own_errors(solution[[k]])
        whiten = np.linalg.inv(self.prior.spread)
        crossed = (posterior.covariance[:, :n] + smooth @ smooth[:n].T) @ whiten.T
        values, vectors = np.linalg.eigh(whiten @ crossed[:n])
        values = np.maximum(values, 1e-15 * values[-1])
        spread, free = self.prior.spread @ vectors * np.sqrt(values), solution.coefficients[k]
        nearest, solution.strained[k] = nearest_within(spread, free, *self.bounds)
        pull = vectors @ (np.linalg.solve(spread, nearest - free) / np.sqrt(values))
        solution.coefficients[k] = nearest
        solution.update[k] += crossed[n:] @ pull
        if amplitudes.size:
            slow = solution.slow[k]
            solution.slow[k] = replace(slow, amplitudes=slow.amplitudes + amplitudes @ ((whiten @ smooth[:n]).T @ pull))

    def same_choices(self, one: Solution, other: Solution) -> bool:
        """The weights hardly change while the readings stay within a tenth of their noise."""
        moved = np.nan_to_num((one.weighed - other.weighed) / self.model.channels.floor)
        return one.atoms() == other.atoms() and bool(np.mean(moved**2) <= 0.01 * one.found["noise"][0].sum())

    # --- Fields

    def updates(self, solution: Solution) -> Basis:
        states = Basis(self.background.space, len(solution))
        self.error.add_to(states, solution.update.T)
        return states

    def read_updates(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        if sensors is self.sensors and sensors not in self._readings_of_update:
            operator = self.model.operator
            return (
                operator.basis @ (operator.triangle[:, operator.error] @ solution.update.T)
            ).T * self.model.channels.floor
        return solution.update @ self.update_at(sensors).T
