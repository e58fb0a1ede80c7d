"""An estimate as femda works with it."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..algebra.basis import Basis
from ..inference.inversion import Inverted, gathered
from ..runtime.errors import FemdaError, listing
from .error_bars import ErrorBars
from .grouped_errors import GroupedErrors, groups
from .learning import caveat_of, findings_of
from .pipeline import Pipeline
from .plausibility import doubt_message
from .solution import Solution

_CHECKED_AT_ONCE = 32  # of a long series, the frames that are checked unasked


@dataclass(frozen=True, eq=False)
class Fitted:
    pipeline: Pipeline
    solution: Solution
    given: np.ndarray  # the readings as they came, (frames, m)
    single: bool  # whether they had no axis of frames
    errors: ErrorBars

    def shaped(self, rows: np.ndarray) -> np.ndarray:
        return rows[0] if self.single else rows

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
        solution = type(parts[0].solution).joined([part.solution for part in parts])
        return replace(parts[0], solution=solution, given=np.vstack([part.given for part in parts]), single=False)

    def some(self, frames: np.ndarray) -> "Fitted":
        return replace(self, solution=self.solution[frames], given=self.given[frames], single=False)

    @property
    def outliers(self) -> np.ndarray:
        return np.isnan(self.solution.readings) & ~np.isnan(self.given)

    @property
    def wild(self) -> np.ndarray:
        """The outliers, but for a stuck sensor's."""
        wild = self.outliers
        for stuck in self.solution.learnt[-1].stuck if self.solution.learnt[-1] else ():
            wild[:, stuck.sensor] &= self.given[:, stuck.sensor] != stuck.value
        return wild

    def states(self, frames: np.ndarray) -> Basis:
        """Collective."""
        states = self.pipeline.fitter.smooth_states(self.solution[frames])
        if self.pipeline.atoms:
            self.pipeline.fitter.add_atoms(states, self.solution.slow[frames])
        return states

    def parameters(self) -> Inverted:
        parts = [
            (frames, self._errors_of(own).parameters(self.solution[frames], own.inversion))
            for own, frames in self.groups()
            if own is self.pipeline or own.narrower.ranges
        ]
        return gathered(list(self.pipeline.narrower.ranges), parts, self.solution.known.tolist())

    def groups(self) -> Iterator[tuple[Pipeline, np.ndarray]]:
        """The estimator that each frame has had, with what is known of its parameters."""
        return groups(self.pipeline, self.solution)

    def _errors_of(self, own: Pipeline) -> ErrorBars:
        return own.errors if isinstance(self.errors, GroupedErrors) else self.errors

    def doubts(self) -> np.ndarray:
        return self._doubts.copy()

    @cached_property
    def _doubts(self) -> np.ndarray:
        return self.pipeline.plausibility.doubts(self.solution)

    def concerns(self, when: Callable[[float], str] = "{:.15g}".format) -> list[str]:
        """What to warn of."""
        solution, fitter, messages = self.solution, self.pipeline.fitter, []
        if len(failed := np.flatnonzero(~solution.converged)):
            messages.append(
                f"The bias correction did not converge for frame {listing(failed)}, so the estimate is still biased. "
                "The noise model may be flat or jump there, or no state may give these readings."
            )
        frames = np.arange(len(solution))
        if len(frames) > _CHECKED_AT_ONCE and fitter.xi is not None:  # the check would cost most
            sizes = np.abs(solution.coefficients[:, 0])
            frames = np.unique([*frames[:: len(frames) // _CHECKED_AT_ONCE], sizes.argmin(), sizes.argmax()])
        doubts = (self if len(frames) == len(solution) else self.some(frames)).doubts()
        for doubt in filter(None, dict.fromkeys(doubts)):
            which = "" if self.single else f" of frame {listing(frames[doubts == doubt])}"
            messages.append(doubt_message(which, doubt))
        if solution.readings is not self.given and len(wild := np.flatnonzero(self.wild.any(axis=0))):
            messages.append(
                f"Wild readings were left out, of sensor {listing(map(fitter.sensors.internal.describe, wild))}."
            )
        if self.pipeline.learner and (learnt := solution.learnt[-1]):
            if found := findings_of(learnt, self.pipeline.learner.names):
                messages.append(
                    f"A bias was found and removed: {listing((finding.words('', when) for finding in found), 12)}."
                )
            messages += filter(None, [caveat_of(learnt, self.pipeline.learner.has_trusted)])
        return messages


def unidentified(found: Inverted) -> str:
    """What to say of the first frame's vague parameters, if it has any."""
    names = [name for name, vague in zip(found.names, found.vague[0], strict=True) if vague]
    seen = (f"{name} = {value:.4g} ± {std:.2g}" for name, (value, std) in found.combinations().items())
    why = f"they see only {text}" if (text := listing(seen, 3)) else "they could be anywhere in range"
    return f"The sensors cannot identify the parameter(s) {listing(names, 6)}: {why}." if names else ""
