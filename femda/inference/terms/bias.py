"""A bias as it was learnt: readings = exp(g) · ideal + o(t), where g and o are sums of terms."""

from dataclasses import dataclass, replace

import numpy as np

from ..noise.stuck import Stuck

GAIN, OFFSET, DRIFT, BEND, WAVE, STEP = range(6)
TERM = np.dtype([("shape", int), ("owner", int), ("start", float)])  # a step's start is its first moment


def shapes_at(terms: np.ndarray, moments: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """(moments, terms). A drift starts from nothing, and goes on straight after the span."""
    along = np.maximum((moments - span[0]) / (span[1] - span[0] or 1), 0)
    inside = np.minimum(along, 1)
    table = np.column_stack(
        [
            1 + 0 * along,
            1 + 0 * along,
            along,
            inside * (1 - inside),
            3 * inside * (1 - inside) * (1 - 2 * inside),
            along,
        ]
    )
    return np.where(terms["shape"] == STEP, moments[:, None] >= terms["start"], table[:, terms["shape"]])


@dataclass(frozen=True, eq=False)
class Bias:
    members: np.ndarray  # (m, owners): the sensors of each. The last owners are all sensors of one kind together
    labels: list[str]  # of the owners
    terms: np.ndarray
    span: tuple[float, float]
    mean: np.ndarray
    spread: np.ndarray  # a root of the terms' covariance
    sure: np.ndarray  # whether each term is surely there
    noise: np.ndarray | None  # each sensor's deviation, if they differ from what was stated, or among each other
    scatter: np.ndarray  # the same in any case
    usual: np.ndarray  # each sensor's mean reading
    swing: np.ndarray  # and the standard deviation of its readings
    frame: np.ndarray  # the corrected readings of a usual one
    stuck: list[Stuck]
    is_spread: bool  # whether the frames vary as the snapshots do

    def widened(self, members: np.ndarray, some: np.ndarray, readings: np.ndarray, moments: np.ndarray) -> "Bias":
        """If it was learnt from `some` sensors: for all, of which these are the readings. The others are like their
        group."""
        known = ~np.isnan(readings)

        def for_all(values: np.ndarray) -> np.ndarray:
            full = np.full(len(members), np.median(values))
            for own in members.T[::-1] > 0:
                full[own] = np.median(values[own[some]])
            full[some] = values
            return full

        stuck = [replace(entry, sensor=int(some[entry.sensor])) for entry in self.stuck]
        noise, usual = (
            None if self.noise is None else for_all(self.noise),
            np.nansum(readings, axis=0) / np.maximum(known.sum(axis=0), 1),
        )
        scatter, swing = for_all(self.scatter), for_all(self.swing)
        whole = replace(self, members=members, noise=noise, scatter=scatter, usual=usual, swing=swing, stuck=stuck)
        corrected = whole.corrected(readings, moments)
        fullest = np.flatnonzero((counts := (~np.isnan(corrected)).sum(axis=1)) == counts.max())
        return replace(whole, frame=corrected[fullest[len(fullest) // 2]])

    def held(self, moment: float) -> "Bias":
        """As it is at this moment, for all time."""
        shapes, terms = shapes_at(self.terms, np.array([moment]), self.span)[0], self.terms.copy()
        terms["shape"][terms["shape"] != GAIN] = OFFSET
        stuck = [replace(own, after=-np.inf, before=np.inf) for own in self.stuck if own.after < moment < own.before]
        return replace(self, terms=terms, mean=shapes * self.mean, spread=shapes[:, None] * self.spread, stuck=stuck)

    def _parts(self, moments: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g, (m, columns), and o, (moments, m, columns), for columns of the terms' values."""
        weights, is_gain = self.members[:, self.terms["owner"]], self.terms["shape"] == GAIN
        shapes = shapes_at(self.terms[~is_gain], moments, self.span)
        return weights[:, is_gain] @ values[is_gain], weights[:, ~is_gain] @ (shapes[:, :, None] * values[~is_gain])

    def corrected(self, readings: np.ndarray, moments: np.ndarray) -> np.ndarray:
        gains, offsets = self._parts(moments, self.mean[:, None])
        corrected = (readings - offsets[..., 0]) * np.exp(-gains[:, 0])
        for stuck in self.stuck:
            void = (readings[:, stuck.sensor] == stuck.value) & (stuck.after < moments) & (moments < stuck.before)
            corrected[void, stuck.sensor] = np.nan
        return corrected

    def errors(self, ideal: np.ndarray, moment: float) -> np.ndarray:
        """(m, columns): independent errors of one frame's corrected readings."""
        (gains, _), (slopes, (shifts,)) = (
            self._parts(np.array([moment]), v) for v in (self.mean[:, None], self.spread)
        )
        return slopes * ideal[:, None] + shifts * np.exp(-gains)

    def at(self, moment: float) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """As `Gain` has them: readings = (1 + alpha) · ideal + offset."""
        (gains, (offsets,)), (slopes, (shifts,)) = (
            self._parts(np.array([moment]), v) for v in (self.mean[:, None], self.spread)
        )
        return {
            "alpha": (np.expm1(gains[:, 0]), np.exp(gains[:, 0]) * np.linalg.norm(slopes, axis=1)),
            "offset": (offsets[:, 0], np.linalg.norm(shifts, axis=1)),
        }
