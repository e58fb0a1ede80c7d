"""Learns an unknown bias for an estimator's sensors."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..inference.analysis.bias import BiasAnalysis
from ..inference.analysis.bias_terms import Owners
from ..inference.forecast.dynamics import Dynamics, Transients
from ..inference.noise.unknown import Unknown, owners_of
from ..inference.terms.bias import STEP, Bias
from ..runtime.errors import FemdaError
from .bayesian import BayesianFitter
from .series import dynamics_of

FEWEST = 8  # frames from which a bias is learnt
MOST_OWNERS = 256
_MOST_FRAMES, _MOST_SENSORS = 768, 192


class Learner:
    """It makes no collective call."""

    def __init__(
        self, fitter: BayesianFitter, noise: Unknown, jumps: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> None:
        """`jumps` gives the atoms' share of some frames, if there are atoms."""
        self._fitter, self._jumps, self.names = fitter, jumps, fitter.sensors.names
        owners, labels = owners_of(noise, self.names)
        if not 0 < len(labels) <= MOST_OWNERS:
            raise FemdaError(
                f"A bias can be learnt for 1 to {MOST_OWNERS} sensors or groups that are not trusted, but there are "
                f"{len(labels)}. Group those that share one, as with --group 'cam1*' or groups=[range(500)]."
            )
        shared = [(label, own) for label, own in self._sets(owners >= 0) if len(np.unique(owners[own])) > 1]
        self.has_trusted = bool((owners < 0).any())
        lone = owners[:, None] == np.arange(len(labels))
        self._members = np.column_stack([lone, *(own for _, own in shared)]).astype(float)
        # Of a large group, some sensors stand for all.
        each = [np.flatnonzero(owners == owner) for owner in np.unique(owners)]
        most = max(1, (_MOST_SENSORS - sum(len(own) == 1 for own in each)) // max(sum(len(own) > 1 for own in each), 1))
        self._some = np.zeros(len(owners), dtype=bool)
        for own in each:
            self._some[own[np.linspace(0, len(own) - 1, most).astype(int)]] = True
        labels += [label for label, _ in shared]
        groups = fitter.setting.groups
        declared = (groups[self._some, None] == np.arange(groups.max() + 1)).astype(float)
        self._owners = Owners(
            self._members[self._some],
            labels,
            len(labels) - len(shared),
            declared,
            (noise.gain, noise.offset, noise.drift),
        )
        self.most_frames = int(np.clip(3e7 // (self._some.sum() * (6 * len(labels) + 60)), 64, _MOST_FRAMES))

    def _sets(self, doubted: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """Sensors that may be off together: all of one kind, and those of a declared group."""
        fitter, groups = self._fitter, self._fitter.setting.groups
        kinds = np.char.add(fitter.model.channels.kinds.astype(str), np.array(fitter.sensors.internal.kinds))
        alike = [(kinds == kind) & doubted for kind in np.unique(kinds) if kind != "-1"]
        sets = [(f"all {own.sum()} sensors{' of one kind' * (len(alike) > 1)}", own) for own in alike]
        for label in np.unique(groups[groups >= 0]):
            own = (groups == label) & doubted
            if own.any() and not any(np.array_equal(own, other) for other in alike):
                sets.append((f"the group of sensor '{self.names[own.argmax()]}'", own))
        return sets

    @cached_property
    def _dynamics(self) -> Dynamics:
        return dynamics_of(self._fitter.background, self._fitter.background.internal.learnt[Transients], False)

    def _analysed(self, readings: np.ndarray, moments: np.ndarray, steps: np.ndarray, is_timed: bool) -> Bias:
        fitter, some = self._fitter, self._some
        model, dynamics = fitter.analysis(some).model, self._dynamics if is_timed else None
        analysis = BiasAnalysis(
            model, fitter.expected[some], fitter.stated(1.0), dynamics, self._owners, readings[:, some], moments, steps
        )
        return analysis().widened(self._members, np.flatnonzero(some), readings, moments)

    def from_sample(
        self, readings: np.ndarray, moments: np.ndarray, frames: np.ndarray, transients: Transients | None
    ) -> Bias:
        """`frames` are the rows' numbers in the whole series. With `transients`, the moments are seconds."""
        steps = (moments - moments[0]) / transients.time_step if transients else frames
        if not self._jumps:
            return self._analysed(readings, moments, steps, bool(transients))
        # The atoms are chosen better once the bias is out of the way.
        first = self._analysed(readings - self._jumps(readings), moments, steps, bool(transients))
        jumps = self._jumps(first.corrected(readings, moments)) * (1 + first.at(moments[-1])["alpha"][0])
        return self._analysed(readings - jumps, moments, steps, bool(transients))

    def __call__(
        self, read: Callable[[np.ndarray], np.ndarray], moments: np.ndarray, transients: Transients | None
    ) -> Bias:
        """From some frames of a series of any length, which `read` gives by their numbers. More are fetched around each
        step, until its frame is known."""
        if len(moments) < FEWEST:
            raise FemdaError(
                f"A bias is learnt from a series of at least {FEWEST} frames, but there are {len(moments)}."
            )
        frames = np.unique(np.linspace(0, len(moments) - 1, self.most_frames).astype(int))
        while True:
            bias = self.from_sample(read(frames), times := np.array(moments[frames]), frames, transients)
            places = np.searchsorted(times, np.unique(bias.terms["start"][bias.sure & (bias.terms["shape"] == STEP)]))
            more = [np.linspace(frames[place - 1], frames[place], 48).astype(int) for place in places]
            before, frames = len(frames), np.unique(np.concatenate([frames, *more]))
            if len(frames) == before or len(frames) > 2 * self.most_frames:
                return bias
