"""A regression through the filter: what some patterns in the readings would do to its innovations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..forecast.system import Readings, System
from ..noise.outliers import spikes
from .kalman import Kalman, Step

_NOISIER = np.array([-0.9, -0.75, 3, 8, 24, 99, 999])  # changes of a sensor's variance, as shares of it
_SURE_SPIKE = 4.0  # deviations


@dataclass(frozen=True)
class Innovations:
    """Of a series of frames, each with the sensors that are `present`."""

    steps: list[Step]
    present: np.ndarray
    score: float  # the log likelihood

    @classmethod
    def of(cls, system: System, hyper: np.ndarray, frames: list[Readings], inflate: bool) -> "Innovations":
        kalman, steps, total = Kalman(system, hyper), list[Step](), 0.0
        for frame in frames:
            forecast = kalman.forecast(steps[-1].posterior, frame.ticks, frame.drive) if steps else kalman.start
            seen = system.whitened(frame.values, [0], compress=False)
            step, logs = kalman.analysis(forecast, seen, frame.ticks, inflate, scored=True)
            steps.append(step)
            total += logs[0]
        return cls(steps, ~np.isnan([frame.values for frame in frames]), total)

    @property
    def squares(self) -> float:
        """Of the innovations, in their deviations."""
        return sum(step.squares for step in self.steps)

    @cached_property
    def leverages(self) -> np.ndarray:
        """For each sensor, the sum over the frames of its reading's weight in its own estimate."""
        sums = np.zeros(self.present.shape[1])
        for step, present in zip(self.steps, self.present, strict=True):
            sums[present] += (step.rows * step.gain.T).sum(axis=1)
        return sums

    def regress(self, patterns: Callable[[int], np.ndarray]) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """For the columns that `patterns` gives for each frame: their information, the readings' score for them, and
        their innovations times the precision."""
        width = patterns(0).shape[1]
        believed, plain, weighted = np.zeros((len(self.steps[0].move), width)), [], []
        for k, (step, present) in enumerate(zip(self.steps, self.present, strict=True)):
            believed = step.move @ believed
            plain.append(patterns(k)[present] - step.rows @ believed)
            weighted.append(step.precision @ plain[-1])
            believed += step.gain @ plain[-1]
        stacked = np.vstack(plain)
        return (
            stacked.T @ np.vstack(weighted),
            np.concatenate([step.weighted[:, 0] for step in self.steps]) @ stacked,
            weighted,
        )

    def scan(self, shifts: np.ndarray, weighted: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """For each column of `shifts`, as a step that starts at each frame: its information, (frames, columns); and its
        products with the patterns of `regress`, and last with the readings, (frames, columns, patterns + 1).

        It goes backwards once, with the cost that the later frames put on an error of the filter's state.
        """
        size, count, width = len(self.steps[0].move), shifts.shape[1], weighted[0].shape[1] + 1
        square, crossed, pulls = np.zeros((size, size)), np.zeros((size, count)), np.zeros((size, width))
        information, products = np.zeros((len(self.steps) + 1, count)), np.zeros((len(self.steps) + 1, count, width))
        for k, step in reversed(list(enumerate(self.steps))):
            own, others = shifts[self.present[k]], np.hstack([weighted[k], step.weighted])
            taken, left, seen = step.gain @ own, np.eye(size) - step.gain @ step.rows, step.precision @ own
            onwards = square @ taken + crossed
            information[k] = information[k + 1] + (own * seen).sum(axis=0) + (taken * (onwards + crossed)).sum(axis=0)
            products[k] = products[k + 1] + own.T @ others + taken.T @ pulls
            rows, left = step.rows @ step.move, left @ step.move
            square = rows.T @ step.precision @ rows + left.T @ square @ left
            crossed, pulls = left.T @ onwards - rows.T @ seen, left.T @ pulls - rows.T @ others
        return information[:-1], products[:-1]

    def _dense(self) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's precision and weighted innovation, with zeros for the sensors that are missing."""
        count, m = self.present.shape
        precisions, weighted = np.zeros((count, m, m)), np.zeros((count, m))
        for k, (step, present) in enumerate(zip(self.steps, self.present, strict=True)):
            precisions[k][np.ix_(present, present)], weighted[k, present] = step.precision, step.weighted[:, 0]
        return precisions, weighted

    def spikes(self) -> np.ndarray:
        """In each frame, the readings that are predicted worst, if their sensors' others are predicted far better."""
        precisions, weighted = self._dense()
        scores = weighted / np.sqrt(np.einsum("kii->ki", precisions) + 1e-300)
        found = np.abs(scores) * spikes(np.where(self.present, scores, np.nan))
        return (found > _SURE_SPIKE) & (found > 0.3 * found.max(axis=1, keepdims=True))

    def noise_factors(self, noise: float, least: np.ndarray) -> np.ndarray:
        """By what each sensor's variance differs from `noise`, where that clearly changes how well it is predicted. No
        factor is below `least`. What lasts from one frame to the next is a bias, and is taken off first."""
        (precisions, weighted), factors = self._dense(), np.ones(self.present.shape[1])
        for _ in range(len(factors)):
            added = noise * _NOISIER[:, None, None] * factors
            grown = np.maximum(1 + added * np.einsum("kii->ki", precisions), 1e-9)
            gains = (added * _fluctuations(weighted, precisions, self.present) / grown - np.log(grown)).sum(axis=1) / 2
            matters = np.abs(np.log(grown)).sum(axis=1) > np.log(2.5) * self.present.sum(axis=0)
            matters &= factors * (1 + _NOISIER[:, None]) >= least
            # A noisy sensor swells the noise of all, so that has to be found anew before any sensor's can fall.
            is_clear = matters & (gains >= 10 + 0.05 * len(weighted))
            if is_clear[_NOISIER > 0].any() or (factors > 1).any():
                is_clear[_NOISIER < 0] = False
            choice, sensor = np.unravel_index(np.argmax(gains * is_clear), gains.shape)
            if not is_clear[choice, sensor]:
                break
            column = precisions[:, sensor] * (added[choice, 0, sensor] / grown[choice, :, sensor, None])
            weighted = weighted - column * weighted[:, [sensor]]
            precisions = precisions - column[:, :, None] * precisions[:, [sensor]]
            factors[sensor] *= 1 + _NOISIER[choice]
        return factors


def _fluctuations(weighted: np.ndarray, precisions: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The weighted innovations' squares. Where half the square of their change from frame to frame is smaller, as
    under a bias, each sensor's are scaled down to that."""
    scores, both = weighted / np.sqrt(np.einsum("kii->ki", precisions) + 1e-300), present[1:] & present[:-1]
    changes = ((np.diff(scores, axis=0) ** 2 * both).sum(axis=0) / 2 + 1e-300) / (both.sum(axis=0) + 1e-300)
    whole = (scores**2).sum(axis=0) / np.maximum(present.sum(axis=0), 1) + 1e-300
    return weighted**2 * np.minimum(np.maximum(changes, np.minimum(whole, 1)) / whole, 1)
