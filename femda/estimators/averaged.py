"""The default: the snapshots' statistics as a prior, a smooth update, and an average over noises and sizes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from ..algebra import spaces
from ..algebra.basis import Basis
from ..algebra.smooth import smooth_basis
from ..inference.averaging import Average
from ..inference.blending import Blend
from ..inference.bounds import nearest_within
from ..inference.dynamics import Transients
from ..inference.gaps import Gapped, are_scattered
from ..inference.likeliest import Likeliest
from ..inference.mixture import DENSE, Mixture
from ..inference.neighbourhoods import Neighbourhoods, neighbourhoods
from ..inference.priors import update_spectra
from ..inference.roots import settled
from ..inference.sizes import USUAL
from ..sensors import Sensors
from .fitter import ByPattern, Fitter, Setting
from .signal import left_out
from .solution import Filled, Slow, Solution, patterns, require_finite

_FEWEST, _USUAL, _MOST = 32, 256, 768  # functions of the update, for each component
_LARGE = 300_000  # unknowns, past which few sensors get few functions
_JUDGED_NOISE = 0.01**2
_MOST_KEPT = 3 * 10**7  # numbers in the own sensors' readings of the update; past it, only their factors are kept
_FRAMES = 64  # weighed at a time: their nodes stay in the processor's cache


def _function_count(sensors: Sensors) -> int:
    """In three dimensions the usual count resolves only six waves each way, so dense sensors get more."""
    space, m = sensors.space, len(sensors)
    if spaces.sizes(space)[1] > _LARGE:
        return int(np.clip(2 * m, _FEWEST, _USUAL))
    if space.mesh.topology.dim == 3 and m > 2 * _MOST:
        return max(_USUAL, _MOST // spaces.value_size(space))
    return int(np.clip(2 * _USUAL // spaces.value_size(space), 2 * _FEWEST, _USUAL))


class AveragedFitter(Fitter):
    """The unknowns are x = (θ, b): a = mean + spread · θ for the modes, and the update is Φ b."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        count = _function_count(self.sensors)
        self.smooth = smooth_basis(self.observation.product, count)
        sizes = self.signal.square_integrals(self.smooth.masks)
        self.spectra = np.hstack(
            [size * update_spectra(mu, count) for mu, size in zip(self.smooth.eigenvalues, sizes, strict=True)]
        )
        self._readings_of_update = WeakKeyDictionary[Sensors, np.ndarray]()
        self.design = self.observed @ self.prior.spread

        # Stated deviations, or gains, set the floor's pattern. Its overall size stays that of the signal.
        channels = self.channels(self.sensors)
        pattern = np.sqrt(self.variances)
        self._unit = float(np.exp(np.mean(np.log(channels.floor / pattern))))
        self.own = replace(channels, floor=pattern * (channels.floor if self.noise is None else self._unit))

        dropped = self.background.internal.modes.array @ left_out(self.background)
        self.truncation = max(self.signal.relative((dropped**2).sum(axis=1)), 1e-40)
        inverses = np.concatenate([np.pad(1 / mu, (0, count - len(mu))) for mu in self.smooth.eigenvalues])
        columns, n = (
            np.empty((len(self.sensors), len(self.background) + len(self.smooth)), order="F"),
            len(self.background),
        )
        columns[:, :n], update = self.design, self.smooth.read(*self.sensors.internal.support, out=columns[:, n:])
        self._representers = np.einsum("ij,ij,j->i", update, update, inverses) / self.variances  # about K's diagonal
        self._mixtures, self._last = ByPattern[Mixture](), (b"", Average([], np.empty(0)))
        self._is_huge = update.size > _MOST_KEPT
        if not self._is_huge:
            self._readings_of_update[self.sensors] = update.copy(order="F")
        self._whole = Mixture(columns, self.spectra, self.own, self.truncation, self.near)
        self._ever_present: np.ndarray | None = None

    @cached_property
    def near(self) -> Neighbourhoods | None:
        """Local backgrounds, if they help these sensors. They are judged under the stated noise, or a usual one."""
        known, dropped = self.background.coefficients, np.linalg.norm(self.observed @ left_out(self.background), axis=1)
        noise = np.hypot(self.own.floor * np.sqrt(self.stated(1.0) or _JUDGED_NOISE), dropped)
        transients = self.background.internal.get(Transients)
        lengths = np.ones(len(known), dtype=int) if transients is None else transients.lengths
        runs = (
            np.repeat(np.arange(len(lengths)), lengths)
            if len(lengths) > 4
            else np.arange(len(known)) * 20 // len(known)
        )
        return None if self.slow else neighbourhoods(known, self.prior, self.design / noise[:, None], runs)

    def update_at(self, sensors: Sensors) -> np.ndarray:
        """H = LΦ."""
        if sensors is self.sensors and sensors not in self._readings_of_update:
            self._readings_of_update[sensors] = self._whole.read(
                np.eye(len(self.smooth), k=len(self.background), M=len(self.background) + len(self.smooth))
            ).T
        if sensors not in self._readings_of_update:
            self._readings_of_update[sensors] = self.smooth.read(*sensors.internal.support)
        return self._readings_of_update[sensors]

    def typical(self, present: np.ndarray) -> float:
        return float(np.mean(self.own.signal[present] ** 2 / self.variances[present])) or self._unit**2

    def unknowns(self) -> int:
        return 0

    def stated(self, gain: float) -> float | None:
        """The stated variance over the floor's square."""
        noise = self.noise_at(gain)
        return None if noise is None else noise / self._unit**2

    def mixture(self, present: np.ndarray) -> Mixture:
        def make(present: np.ndarray) -> Mixture:
            columns = np.hstack([self.design[present], self.update_at(self.sensors)[present]])
            return Mixture(columns, self.spectra, self.own[present], self.truncation, self.near)

        if present.all():
            return self._whole
        return self._mixtures.get(present, make, Mixture.numbers(len(present), len(self.background), len(self.smooth)))

    @property
    def is_dense(self) -> bool:
        return self._whole.is_dense and not self.slow

    def expect(self, readings: np.ndarray) -> None:
        """These frames are next. A hole that they all have is then factorised once."""
        self._ever_present = ~np.isnan(readings).all(axis=0) if self.is_dense else None

    def _base(self, present: np.ndarray) -> np.ndarray | None:
        """The sensors among which these ones' gaps are scattered; None if they need factors of their own."""
        for base in (self.everyone, self._ever_present) if self.is_dense and not present.all() else ():
            holds = base is not None and (base >= present).all() and (base > present).any() and base.sum() >= DENSE / 2
            if holds and base is not None and are_scattered(self.mixture(base), present[base]):
                return base
        return None

    def averages(self, solution: Solution) -> Iterator[tuple[np.ndarray, np.ndarray, Average | None]]:
        """Sensors that are present, frames that have just those, and their weights; None if there are no readings."""
        for present, frames in patterns(solution.weighed, np.arange(len(solution))):
            is_filled = solution.filled[frames].astype(bool)
            for k in frames[is_filled]:
                yield present, np.array([k]), self._weigh(solution, present, np.array([k]))
            gains = np.nan_to_num(solution.gain[frames := frames[~is_filled]])
            for gain in np.unique(gains):
                alike = frames[gains == gain]
                for chosen in np.split(alike, range(_FRAMES, len(alike), _FRAMES)):
                    yield present, chosen, self._weigh(solution, present, chosen) if present.any() else None

    def _columns(self, readings: np.ndarray, present: np.ndarray) -> np.ndarray:
        return (readings - self.expected).T if present.all() else (readings - self.expected)[:, present].T

    def _weigh(self, solution: Solution, present: np.ndarray, chosen: np.ndarray) -> Average:
        """A frame whose gaps are to be filled gets its filling here, if it has none yet."""
        readings, gain, filled = solution.weighed[chosen], solution.gain[chosen[0]], solution.filled[chosen[0]]
        # Searches and corrections come back to the same frame.
        key = (
            readings.tobytes() + gain.tobytes() + (filled.base.tobytes() if filled else b"")
            if len(chosen) == 1
            else b""
        )
        if not key or key != self._last[0]:
            source = (
                Gapped(self.mixture(filled.base), present[filled.base], filled.filling)
                if filled
                else self.mixture(present)
            )
            self._last = key, source.weigh(self._columns(readings, present), self.stated(gain), np.isnan(gain))
            self._last[1].source = source
        if filled:
            solution.filled[chosen[0]] = Filled(filled.base, self._last[1].source.filling)
        return self._last[1]

    def solve(self, readings: np.ndarray, gain: float = 1.0, like: Solution | None = None) -> Solution:
        require_finite(readings)
        n = len(self.background)
        solution = Solution.blank(readings, n, len(self.smooth), np.inf, gain)
        if like is not None:
            solution.weighed, solution.slow[:], solution.filled[:] = like.weighed, like.slow, like.filled
        for present, frames in patterns(readings, np.arange(len(readings))) if like is None and self.is_dense else ():
            if (base := self._base(present)) is not None:
                solution.filled[frames] = Filled(base, None)
        for present, chosen, average in self.averages(solution):
            if average is None:
                solution.coefficients[chosen], solution.found["floor"][chosen] = self.prior.mean, USUAL
                solution.found["unresolved"][chosen] = 1
                continue
            self._note(solution, present, chosen, average)
            means = average.mean if like is None else self._held(solution, present, average)
            solution.coefficients[chosen] = self.prior.mean + means[:n].T @ self.prior.spread.T
            solution.update[chosen] = means[n:].T
        for k in np.flatnonzero(self.out_of_bounds(solution.coefficients)):
            self._bound(solution, int(k))
        return solution

    def _note(self, solution: Solution, present: np.ndarray, chosen: np.ndarray, average: Average) -> None:
        found, noise = solution.found[chosen], average.noise()
        filled = solution.filled[chosen[0]]
        base, mixture = (filled.base, self.mixture(filled.base)) if filled else (present, average.source)
        shapes = [mixture.hypotheses[term.shape].shape for term in average.terms]
        if not np.isnan(gain := solution.gain[chosen[0]]):
            readings, gaps = self._columns(solution.weighed[chosen], base), np.flatnonzero(~present[base])
            readings[gaps] = filled.filling.values[:, None] if filled else 0
            found["is_offset"] = mixture.offsets(average, readings, self.signal.sizes, self.stated(gain), gaps)
        found["shape"], found["level"], found["total"], found["widening"] = average.likeliest
        found["floor"], found["share"] = np.transpose([(1 - s.share, s.share + s.gain) for s in shapes]) @ noise
        # To resolve what POD left out takes an update as large, and many more sensors than modes.
        enough = max(0.0, 1 - 2 * len(self.background) / present.sum())
        small = average.update_below(self.truncation)
        # Where neither noise nor update stands for it, the sensors take it for the modes, which doubles the error.
        misread = small * (self.truncation / (self.truncation + found["floor"])) ** 2
        found["unresolved"] = 1 - enough * (1 - small) + 3 * misread
        if isinstance(average, Blend):
            found["is_split"] = (average.chance > 0.5) & average.local.are_split(self.prior.spread)
        found["evidence"] = average.log_evidence
        solution.found[chosen] = found
        with np.errstate(divide="ignore"):
            solution.xi[chosen] = (self._representers[present].mean() or 1.0) / average.update_over_noise()

    def _held(self, solution: Solution, present: np.ndarray, average: Average) -> np.ndarray:
        """x for one frame, whose weights come from other readings. Its atoms' amplitudes are fitted first."""
        readings, slow = solution.readings[0] - self.expected, solution.slow[0]
        if slow is not None:
            solution.slow[0] = slow = replace(slow, amplitudes=self._amplitudes(solution, present, slow)[0])
            readings = readings - slow.readings
        if isinstance(average, Blend):  # its centres make it affine
            moved = readings - (solution.weighed[0] - self.expected)
            return average.mean + average.source.held(average, moved[present, None])
        return average.source.held(average, readings[present, None])

    def likeliest(self, present: np.ndarray, found: np.void) -> Likeliest:
        return self.mixture(present).hypotheses[found["shape"]].at(found["level"])

    def whitened(self, frame: Solution, present: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Columns of readings, made independent and standard under one frame's likeliest level."""
        found = frame.found[0]
        likeliest = self.likeliest(present, found)
        parts = likeliest.parts(columns[present])
        return parts / np.sqrt(found["widening"] * likeliest.variances(found["total"], len(parts)))[:, None]

    def _amplitudes(self, frame: Solution, present: np.ndarray, slow: Slow) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and spread of the atoms' amplitudes."""
        spread = self.free_amplitudes(slow, present)
        rows = self.whitened(
            frame, present, np.column_stack([slow.observed @ spread, frame.readings[0] - self.expected])
        )
        triangle = np.linalg.qr(np.vstack([rows, np.eye(len(spread), len(spread) + 1)]), mode="r")[:-1]
        spread = scipy.linalg.solve_triangular(triangle[:, :-1], spread.T, trans="T").T
        return spread @ triangle[:, -1], spread

    def atom_errors(self, frame: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Independent errors of one frame's amplitudes, as columns: what each does to x, and to the amplitudes."""
        slow, ((present, _, average),) = frame.slow[0], self.averages(frame)
        if slow is None or slow.mix is None or average is None:
            return np.empty((len(self.background) + len(self.smooth), 0)), np.empty((0, 0))
        spread = settled(self._amplitudes(frame, present, slow)[1])
        return -average.source.held(average, slow.observed[present] @ spread), spread

    def _bound(self, solution: Solution, k: int) -> None:
        """The update and the amplitudes follow the modes, by their posterior covariance with them."""
        n, frame = len(self.background), solution[[k]]
        ((_, _, average),), (smooth, amplitudes) = self.averages(frame), self.atom_errors(frame)
        assert average is not None
        covariance = average.covariance(modes_only=True) + smooth @ smooth[:n].T
        values, vectors = np.linalg.eigh(covariance[:n])
        values = np.maximum(values, 1e-15 * values[-1])
        spread, free = self.prior.spread @ vectors * np.sqrt(values), solution.coefficients[k]
        nearest, solution.strained[k] = nearest_within(spread, free, *self.bounds)
        pull = vectors @ (np.linalg.solve(spread, nearest - free) / np.sqrt(values))
        solution.coefficients[k] = nearest
        solution.update[k] += covariance[n:] @ pull
        if amplitudes.size:
            slow = solution.slow[k]
            solution.slow[k] = replace(slow, amplitudes=slow.amplitudes + amplitudes @ (smooth[:n].T @ pull))

    def same_choices(self, one: Solution, other: Solution) -> bool:
        """The weights hardly change while the readings stay within a tenth of their noise."""
        moved = np.nan_to_num((one.weighed - other.weighed) / self.own.floor)
        return one.atoms() == other.atoms() and bool(np.mean(moved**2) <= 0.01 * one.found["floor"][0])

    def updates(self, solution: Solution) -> Basis:
        states = Basis(self.background.space, len(solution))
        self.smooth.add_to(states, solution.update.T)
        return states

    def read_updates(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        if sensors is self.sensors and self._is_huge:
            return self._whole.read(np.pad(solution.update, ((0, 0), (len(self.background), 0))))
        return solution.update @ self.update_at(sensors).T
