"""An estimate as femda works with it."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..algebra.basis import Basis
from ..inference.analysis.frozen import are_unfit
from ..inference.parameters.inversion import Inverted, gathered
from ..inference.posterior import chance_of_magnitude_above
from ..runtime.errors import FemdaError, listing
from ..runtime.pairs import as_complex, pair_sums
from ..sensors import Sensors
from ..sensors.composed import linearised
from .bayesian import BayesianFitter
from .checks import UNDERSTATED, UNFIT, doubt_message, noise_message, outlier_message, unfit_message
from .error_bars import ErrorBars
from .findings import caveat_of, findings_of
from .frozen import FrozenFitter
from .parameters import inverted
from .pipeline import Pipeline
from .solution import Solution

_CHECKED_AT_ONCE = 32  # of a long series, the frames that are checked unasked


@dataclass(frozen=True, eq=False)
class Fitted:
    pipeline: Pipeline
    solution: Solution
    given: np.ndarray  # the readings as they came, (frames, m)
    single: bool  # whether they had no axis of frames
    numbers: np.ndarray | None = None  # of the frames, if they are only some of the user's

    @property
    def errors(self) -> ErrorBars:
        return self.pipeline.errors

    def shaped(self, rows: np.ndarray) -> np.ndarray:
        return rows[0] if self.single else rows

    @property
    def is_complex(self) -> bool:
        """Then the solution has two rows for each reading, and two coefficients for each mode."""
        return self.pipeline.sensors.internal.is_complex

    def joined_parts(self, rows: np.ndarray) -> np.ndarray:
        """Values or masks of the solution's rows, as the user has them."""
        return rows if not self.is_complex else rows[..., ::2] if rows.dtype == bool else as_complex(rows)

    def index(self, k: int) -> int:
        count = len(self.solution)
        if not isinstance(k, numbers.Integral) or not -count <= k < count:
            raise FemdaError(f"There is no frame {k!r}: the estimate has frames 0 to {count - 1}.")
        return k % count

    def frame(self, k: int) -> Solution:
        return self.solution[[self.index(k)]]

    def only(self, k: int) -> "Fitted":
        return replace(self.some(np.array([self.index(k)])), single=True)

    @staticmethod
    def joined(parts: Sequence["Fitted"]) -> "Fitted":
        """Of one estimator, in one way."""
        solution = Solution.joined([part.solution for part in parts])
        return replace(parts[0], solution=solution, given=np.vstack([part.given for part in parts]), single=False)

    def some(self, frames: np.ndarray) -> "Fitted":
        return replace(self, solution=self.solution[frames], given=self.given[frames], single=False)

    @property
    def outliers(self) -> np.ndarray:
        return self.joined_parts(np.isnan(self.solution.readings) & ~np.isnan(self.given))

    @property
    def rejected(self) -> np.ndarray:
        """The outliers, but for a stuck sensor's."""
        rejected = self.outliers
        for stuck in self.solution.bias[-1].stuck if self.solution.bias[-1] else ():
            rejected[:, stuck.sensor] &= self.given[:, stuck.sensor] != stuck.value
        return rejected

    def states(self, frames: np.ndarray) -> Basis:
        """Collective."""
        states = self.pipeline.fitter.smooth_states(self.solution[frames])
        if self.pipeline.atoms:
            self.pipeline.fitter.add_atoms(states, self.solution.slow[frames])
        return states

    def parameters(self) -> Inverted:
        if self.is_complex:
            raise FemdaError("The parameters of a harmonic problem are not estimated: a line has only its field.")
        if self.solution.solved[0]:
            return inverted([own.parameters for own in self.solution.solved])
        parts = [
            (frames, self.errors.parameters(self.solution[frames], own.inversion))
            for own, frames in self.groups()
            if own is self.pipeline or own.conditioner.ranges
        ]
        return gathered(list(self.pipeline.conditioner.ranges), parts, self.solution.known.tolist())

    @cached_property
    def _parameters(self) -> dict[int, Inverted]:
        return {}

    def parameters_of(self, k: int) -> Inverted:
        return self._parameters.get(self.index(k)) or self.only(k).parameters()

    def prepare(self) -> None:
        """One rank alone may ask for the parameters, so they are found now if that takes all ranks. Collective."""
        if self.pipeline.fitter.spread_over and self.pipeline.conditioner.ranges and not self.solution.serial[0]:
            with suppress(FemdaError):  # it is raised again when they are asked for
                self._parameters.update({k: self.only(k).parameters() for k in range(len(self.solution))})

    def groups(self) -> Iterator[tuple[Pipeline, np.ndarray]]:
        """The estimator that each frame has had, with what is known of its parameters."""
        return self.pipeline.by_prior(self.solution.known)

    def read(self, sensors: Sensors, work: Callable[[Solution, Sensors], np.ndarray]) -> np.ndarray:
        """(frames, sensors). Quantities that change with the parameters follow each frame's prior. Collective."""
        if own := sensors.internal.nonlinear:
            each = enumerate(self.predict(own.sensors))
            return np.vstack([work(self.solution[[k]], linearised(sensors, ideal)) for k, ideal in each])
        if (shares := sensors.internal.shares_of_rests()) is None:
            return work(self.solution, sensors)
        found = np.empty((len(self.solution), len(sensors)))
        for pipeline, frames in self.groups():
            found[frames] = work(self.solution[frames], pipeline.following(sensors, shares))
        return found

    def variance(self, sensors: Sensors, noise: bool) -> np.ndarray:
        """Of a complex reading, it is the mean squared size of its error. Collective."""
        if sensors.internal.is_complex:
            return pair_sums(self.variance(sensors.internal.pairs, noise))
        variance = self.read(sensors, self.errors.variance)
        return variance + self.errors.reading_variance(self.solution, sensors) if noise else variance

    def chance_above(self, sensors: Sensors, limits: np.ndarray) -> np.ndarray:
        """Of a complex reading, it is its magnitude that counts. Collective."""
        if sensors.internal.is_complex:
            return chance_of_magnitude_above(self.predict(sensors), self.variance(sensors, False), limits)
        return self.read(sensors, partial(self.errors.chance_above, limits=limits))

    def sigma(self) -> np.ndarray:
        variances = self.errors.noise_variance(self.solution, self.pipeline.fitter.sensors)
        gains = np.abs(self.solution.gain[:, None] * self.pipeline.known_gains)
        return gains * np.sqrt(pair_sums(variances) if self.is_complex else variances)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and the same in standard deviations."""
        misses, scores = self.errors.leave_one_out(self.solution)
        if not self.is_complex:
            return misses, scores
        with np.errstate(invalid="ignore"):
            deviations = np.sqrt(pair_sums(np.where(scores == 0, 1, misses / scores) ** 2))
            return as_complex(misses), as_complex(misses) / deviations

    def predict(self, sensors: Sensors) -> np.ndarray:
        """Collective."""
        if sensors.internal.is_complex:
            return as_complex(self.predict(sensors.internal.pairs))
        own = sensors.internal.nonlinear
        return own.read(self.predict(own.sensors)) if own else self.read(sensors, self.pipeline.fitter.predict)

    def corrected(self) -> np.ndarray:
        """The readings that were fitted, without their bias. A solution has nonlinear sensors' as their linearisation
        would have read them. Collective."""
        solution, sensors = self.solution, self.pipeline.fitter.sensors
        if (origin := sensors.internal.origin) is None:
            return self.joined_parts(solution.readings)
        return self.predict(origin) + solution.gain[:, None] * (solution.readings - self.predict(sensors))

    def with_outliers(self) -> np.ndarray:
        """The corrected readings, and the outliers as they were read. Collective."""
        return np.where(self.outliers, self.joined_parts(self.given), self.corrected())

    def doubts(self) -> np.ndarray:
        return self._doubts.copy()

    @cached_property
    def _doubts(self) -> np.ndarray:
        return self.pipeline.checks.doubts(self.solution)

    def excess_noise(self) -> np.ndarray:
        """Each frame's noise variance over the stated one. What POD left out does not count."""
        fitter, found = self.pipeline.fitter, self.solution.found
        if not isinstance(fitter, BayesianFitter) or fitter.noise is None or self.pipeline.learner:
            return np.ones(len(found))
        stated = (fitter.stated(1.0) or 0) / self.solution.gain**2
        truncation = 0 if self.solution.solved[0] else fitter.model.truncation
        return np.where(found["is_stated"], 1, found["noise"].sum(axis=1) / (stated + 10 * truncation))

    def _which(self, frames: np.ndarray) -> str:
        return "" if self.single else f" of frame {listing(frames if self.numbers is None else self.numbers[frames])}"

    @cached_property
    def _are_unfit(self) -> np.ndarray:
        return are_unfit(self.solution.found["squares"], self.solution.found["count"])

    def _unfit(self) -> list[str]:
        """Frames that fit one by one may still miss too much together."""
        squares, counts, unfit = self.solution.found["squares"], self.solution.found["count"], self._are_unfit
        if unfit.any():
            return [unfit_message(self._which(np.flatnonzero(unfit)), squares[unfit].sum() / counts[unfit].sum())]
        is_unfit = len(unfit) > 1 and are_unfit(squares.sum(), counts.sum())
        return [unfit_message("", squares.sum() / counts.sum())] if is_unfit else []

    def _to_check(self) -> np.ndarray:
        """The frames whose doubts are warned of. Where the check would cost most, they are only some."""
        solution, fitter, frames = self.solution, self.pipeline.fitter, np.arange(len(self.solution))
        if isinstance(fitter, FrozenFitter):
            found = solution.found
            frames = frames[self._are_unfit | fitter.are_unusual(solution) | found["is_split"] | (found["count"] == 0)]
        elif fitter.xi is None:
            return frames
        if len(frames) <= _CHECKED_AT_ONCE:
            return frames
        sizes = np.abs(solution.coefficients[frames, 0])
        return np.unique([*frames[:: len(frames) // _CHECKED_AT_ONCE], *frames[[sizes.argmin(), sizes.argmax()]]])

    def concerns(self, when: Callable[[float], str] = "{:.15g}".format) -> list[str]:
        """What to warn of."""
        solution, messages = self.solution, list(self.pipeline.concerns)
        if len(failed := np.flatnonzero(~solution.converged)) and not solution.solved[0]:
            messages.append(
                f"The bias correction did not converge for frame {listing(failed)}, so the estimate is still biased. "
                "The noise model may be flat or jump there, or no state may give these readings."
            )
        if len(frames := self._to_check()):
            doubts = (self if len(frames) == len(solution) else self.some(frames)).doubts()
            kinds = (doubt for doubt in dict.fromkeys(doubts) if doubt not in ("", UNFIT))
            messages += [doubt_message(self._which(frames[doubts == doubt]), doubt) for doubt in kinds]
        if solution.readings is not self.given and len(sensors := np.flatnonzero(self.rejected.any(axis=0))):
            messages.append(outlier_message(self.pipeline.sensors, sensors))
        if self.pipeline.options.frozen:  # the noise and the bias were warned of when they were frozen
            return messages + self._unfit()
        if (excess := self.excess_noise()).mean() > UNDERSTATED:
            messages.append(noise_message(excess.mean()))
        if self.pipeline.learner and (learnt := solution.bias[-1]):
            if found := findings_of(learnt, self.pipeline.learner.names):
                messages.append(
                    f"A bias was found and removed: {listing((finding.words('', when) for finding in found), 12)}."
                )
            messages += filter(None, [caveat_of(learnt, self.pipeline.learner.has_trusted)])
        return messages


def doubted_parameters(fitted: Fitted) -> list[str]:
    """What to warn of, if the last frame's were found by solving."""
    if not (solved := fitted.solution.solved[-1]):
        return []
    return list(filter(None, [unidentified(inverted([solved.parameters])), *solved.parameters.concerns()]))


def unidentified(found: Inverted) -> str:
    """What to say of the first frame's vague parameters, if it has any."""
    names = [name for name, vague in zip(found.names, found.vague[0], strict=True) if vague]
    seen = (f"{name} = {value:.4g} ± {std:.2g}" for name, (value, std) in found.combinations().items())
    why = f"they see only {text}" if (text := listing(seen, 3)) else "they could be anywhere in range"
    return f"The sensors cannot identify the parameter(s) {listing(names, 6)}: {why}." if names else ""
