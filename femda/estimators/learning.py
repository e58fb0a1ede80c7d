"""Learns an unknown bias for an estimator's sensors, and says in words what was found."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..inference.discovery import Discovery, Ground
from ..inference.dynamics import Dynamics, Transients
from ..inference.learnt import DRIFT, GAIN, OFFSET, STEP, Learnt
from ..inference.transitions import TICKS
from ..inference.tuning import Tuner
from ..inference.unknown import Unknown, owners_of
from ..runtime.errors import FemdaError
from .averaged import AveragedFitter
from .signal import left_out
from .timed import dynamics_of

FEWEST = 8  # frames from which a bias is learnt
MOST_OWNERS = 128
_MOST_FRAMES, _MOST_SENSORS, _MOST_WANDERING, _SMOOTH = 768, 192, 48, 16


class Learner:
    """Only the constructor is collective."""

    def __init__(self, fitter: AveragedFitter, noise: Unknown) -> None:
        self._fitter, self._noise, self.names = fitter, noise, fitter.sensors.names
        owners, self._labels = owners_of(noise, self.names)
        if not 0 < len(self._labels) <= MOST_OWNERS:
            raise FemdaError(
                f"A bias can be learnt for 1 to {MOST_OWNERS} sensors or groups that are not trusted, but there are "
                f"{len(self._labels)}. Group those that share one, as with --group 'cam1*' or groups=[range(500)]."
            )
        members = (owners[:, None] == np.arange(len(self._labels))).astype(float)
        kinds = np.char.add(fitter.own.kinds.astype(str), np.array(fitter.sensors.internal.kinds))
        shared = [(kinds == kind) & (owners >= 0) for kind in np.unique(kinds) if kind != "-1"]
        shared = [own for own in shared if len(np.unique(owners[own])) > 1]
        self.has_trusted, self._shared = bool((owners < 0).any()), len(shared)
        self._members = np.column_stack([members, *shared])
        self._labels += [f"all {own.sum()} sensors{' of one kind' * (len(shared) > 1)}" for own in shared]
        # Of a large group, some sensors stand for all.
        each = [np.flatnonzero(owners == owner) for owner in np.unique(owners)]
        most = max(1, (_MOST_SENSORS - sum(len(own) == 1 for own in each)) // max(sum(len(own) > 1 for own in each), 1))
        self._some = np.sort(
            np.concatenate([own[np.unique(np.linspace(0, len(own) - 1, most).astype(int))] for own in each])
        )
        self.most_frames = int(np.clip(3e7 // (len(self._some) * (6 * len(self._labels) + 60)), 128, _MOST_FRAMES))
        self._dynamics: Dynamics | None = None

    def _ground(self, transients: Transients | None, span: float, is_slow: bool) -> Ground:
        fitter, some, n, noise = self._fitter, self._some, len(self._fitter.background), self._noise
        if transients and self._dynamics is None:
            self._dynamics = dynamics_of(fitter.background, transients, False)
        dynamics = self._dynamics if transients and self._dynamics else Dynamics.unchanging(n, int(span) + 1)
        floor, dropped = (
            fitter.own.floor[some],
            np.linalg.norm(fitter.observed[some] @ left_out(fitter.background), axis=1),
        )
        stated = None if fitter.noise is None else np.sqrt(fitter.noise * fitter.variances[some])
        signal = fitter.channels(fitter.sensors).floor[some]
        left, sizes, _ = np.linalg.svd(
            fitter.update_at(fitter.sensors)[some] * np.sqrt(fitter.spectra.mean(axis=0)) / signal[:, None], False
        )
        # Where the state changes slowly, a real sensor's own small wander shows, and must not be taken for a bias.
        wander = np.diag(signal)[:, : len(some) * (is_slow and len(some) <= _MOST_WANDERING)]
        return Ground(
            Tuner(
                dynamics,
                wander.shape[1],
                stated is not None,
                max(float(np.mean((dropped / floor) ** 2)) / 16, 1e-10) if stated is None else 1.0,
                max(span / 3, 1.0),
            ),
            np.hstack([np.pad(fitter.design[some], ((0, 0), (0, dynamics.size - n))), wander]),
            fitter.expected[some],
            floor if stated is None else np.hypot(np.maximum(stated, 1e-5 * signal), dropped),
            signal,
            signal[:, None] * (left * sizes)[:, :_SMOOTH],
            fitter.truncation,
            len(fitter.background.coefficients),
            self._members[some],
            self._labels,
            self._shared,
            (noise.gain, noise.offset, noise.drift),
            transients is None,
        )

    def from_sample(
        self, readings: np.ndarray, moments: np.ndarray, frames: np.ndarray, transients: Transients | None
    ) -> Learnt:
        """`frames` are the rows' numbers in the whole series. With `transients`, the moments are seconds."""
        steps = (moments - moments[0]) / transients.time_step if transients else frames
        ticks = np.diff(np.round(steps * TICKS).astype(np.int64), prepend=round(steps[0] * TICKS))
        changes = np.nansum(np.diff(readings, axis=0) ** 2) / (
            np.nansum((readings - np.nan_to_num(readings[len(readings) // 2])) ** 2) or 1
        )
        ground = self._ground(transients, steps[-1] - steps[0], transients is not None or changes < 0.2)
        learnt = Discovery(ground, readings[:, self._some], moments, ticks)()
        return learnt.widened(self._members, self._some, readings, moments)

    def __call__(self, readings: np.ndarray, moments: np.ndarray, transients: Transients | None) -> Learnt:
        """From some frames of a series of any length. More are fetched around each step, until its frame is known."""
        if len(readings) < FEWEST:
            raise FemdaError(
                f"A bias is learnt from a series of at least {FEWEST} frames, but there are {len(readings)}."
            )
        frames = np.unique(np.linspace(0, len(readings) - 1, self.most_frames).astype(int))
        while True:
            learnt = self.from_sample(
                np.array(readings[frames]), times := np.array(moments[frames]), frames, transients
            )
            places = np.searchsorted(
                times, np.unique(learnt.terms["start"][learnt.sure & (learnt.terms["shape"] == STEP)])
            )
            more = [np.linspace(frames[place - 1], frames[place], 48).astype(int) for place in places]
            before, frames = len(frames), np.unique(np.concatenate([frames, *more]))
            if len(frames) == before or len(frames) > 2 * self.most_frames:
                return learnt


@dataclass(frozen=True)
class Finding:
    """Something that is surely wrong with a sensor or a group."""

    owner: str
    sensors: list[int]
    kind: str  # gain, offset, drift, step, stuck or noise
    amount: float
    std: float
    moment: float | None = None

    def words(self, unit: str = "", when: Callable[[float], str] = "{:.15g}".format) -> str:
        size, at = (
            f"{abs(self.amount):.3g} ± {self.std:.1g} {unit}".strip(),
            "" if self.moment is None else when(self.moment),
        )
        side, way = ("high", "up") if self.amount > 0 else ("low", "down")
        return (
            self.owner
            + {
                "gain": f" reads {abs(self.amount):.1%} {side}",
                "offset": f" reads {size} {side}",
                "drift": f" drifts {way} by {size} over the series",
                "step": f" steps {way} by {size} at {at}",
                "stuck": f" is stuck at {self.amount:.6g} {unit}".rstrip() + f" from {at}, and is left out there",
                "noise": f" has a noise of {self.amount:.2g} {unit}".rstrip(),
            }[self.kind]
        )


def findings_of(learnt: Learnt, names: list[str], least: Any = 0.0) -> list[Finding]:
    """Those that exceed the sensors' noise, and `least`."""
    terms, deviations, found = learnt.terms, np.linalg.norm(learnt.spread, axis=1), list[Finding]()
    for owner, label in enumerate(learnt.labels):
        own = np.flatnonzero(learnt.members[:, owner])
        noticeable, usual = np.maximum(learnt.scatter, least)[own].mean(), np.abs(learnt.usual[own]).mean()
        sure = np.flatnonzero(
            learnt.sure & (terms["owner"] == owner) & np.isin(terms["shape"], (GAIN, OFFSET, DRIFT, STEP))
        )
        constant, count = sure[terms["shape"][sure] <= OFFSET], len(found)
        kept = 1 - learnt.mean[constant][terms["shape"][constant] == GAIN].sum()
        for term in sure:
            shape, amount, std = terms["shape"][term], learnt.mean[term] / kept, deviations[term] / abs(kept)
            if abs(amount) > 3 * std and abs(amount) * (usual if shape == GAIN else 1) > noticeable:
                kind = {GAIN: "gain", OFFSET: "offset", DRIFT: "drift", STEP: "step"}[shape]
                found.append(
                    Finding(label, own.tolist(), kind, amount, std, terms["start"][term] if shape == STEP else None)
                )
        if not any(finding.kind in ("gain", "offset") for finding in found[count:]):
            # Where the readings hardly vary, only the sum of gain and offset shows.
            weights = np.where(terms["shape"][constant] == GAIN, learnt.usual[own].mean(), 1)
            amount, std = weights @ learnt.mean[constant], float(np.linalg.norm(weights @ learnt.spread[constant]))
            if abs(amount) > max(3 * std, noticeable):
                found.append(Finding(label, own.tolist(), "offset", amount, std))
    found += [Finding(f"sensor '{names[s.sensor]}'", [s.sensor], "stuck", s.value, 0.0, s.since) for s in learnt.stuck]
    if learnt.noise is not None:
        noisy = np.flatnonzero(learnt.noise > 2.5 * np.median(learnt.noise)).tolist()
        found += [Finding(f"sensor '{names[i]}'", [i], "noise", learnt.noise[i], 0.0) for i in noisy]
    return found


def caveat_of(learnt: Learnt, has_trusted: bool) -> str:
    """What the readings cannot tell, or tell only under an assumption."""
    if has_trusted:
        return ""
    start = "An offset or gain that all sensors share cannot be told from a change of state"
    mend = "Naming a trusted sensor settles it."
    if learnt.is_spread:
        return (
            f"{start}. It was judged by taking the frames to be spread over the trained range, as the snapshots are. "
            f"{mend}"
        )
    return f"{start}, except as far as the model's states cannot make it. The error bars allow for one. {mend}"
