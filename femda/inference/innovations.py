"""A regression through the filter: what some patterns in the readings would do to its innovations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .kalman import Filters, Seen, Step

_NOISIER = np.array([-0.9, -0.75, 3, 8, 24, 99, 999])  # changes of a sensor's variance, as shares of it


@dataclass(frozen=True)
class Innovations:
    """Of a series of frames, each with the sensors that are `present`."""

    steps: list[Step]
    present: np.ndarray
    score: float  # the log likelihood

    @classmethod
    def of(cls, filters: Filters, frames: list[Seen], present: np.ndarray, shocks: bool) -> "Innovations":
        belief, steps, total = filters.start(), [], 0.0
        for index, seen in enumerate(frames):
            step, score = filters.update(
                filters.predict(belief, seen.ticks, seen.drive) if index else belief, seen, shocks
            )
            belief, total = step.belief, total + score[0]
            steps.append(step)
        return cls(steps, present, total)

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

    def wild(self) -> np.ndarray:
        """In each frame, the reading that the others and the past predict worst, if it is far worse than is usual."""
        precisions, weighted = self._dense()
        scores = np.abs(weighted) / np.sqrt(np.einsum("kii->ki", precisions) + 1e-300)
        usual = np.array(
            [
                np.quantile(own[given], 0.75) if given.any() else 1
                for own, given in zip(scores.T, self.present.T, strict=True)
            ]
        )
        return (scores > 7 * np.maximum(usual, 1)) & (scores == scores.max(axis=1, keepdims=True))

    def noise_factors(self, noise: float, may_fall: bool) -> np.ndarray:
        """By what each sensor's variance differs from `noise`, where that clearly changes how well it is predicted."""
        (precisions, weighted), factors = self._dense(), np.ones(self.present.shape[1])
        changes = _NOISIER if may_fall else _NOISIER[_NOISIER > 0]
        for _ in range(len(factors)):
            added = noise * changes[:, None, None] * factors
            grown = 1 + added * np.einsum("kii->ki", precisions)
            gains = (added * weighted**2 / grown - np.log(grown)).sum(axis=1) / 2
            matters = np.abs(np.log(grown)).sum(axis=1) > np.log(2.5) * self.present.sum(axis=0)
            choice, sensor = np.unravel_index(np.argmax(gains * matters), gains.shape)
            if not matters[choice, sensor] or gains[choice, sensor] < 10 + 0.05 * len(weighted):
                break
            column = precisions[:, sensor] * (added[choice, 0, sensor] / grown[choice, :, sensor, None])
            weighted, precisions = (
                weighted - column * weighted[:, [sensor]],
                precisions - column[:, :, None] * precisions[:, [sensor]],
            )
            factors[sensor] *= 1 + changes[choice]
        return factors
