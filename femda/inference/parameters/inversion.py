"""Estimates the PDE's parameters from what the readings say of the modes' coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...runtime.errors import FemdaError
from .surrogate import Surrogate

_UNIDENTIFIED = 0.75  # of the spread among the snapshots: the readings alone have to leave a smaller deviation
_SEEN = 0.25  # likewise, for a combination
_STARTS, _STEPS, _BEYOND = 3, 40, 1.2
_FRAMES = 64  # at a time


@dataclass(frozen=True)
class Inverted:
    """Arrays have a row for each frame."""

    names: list[str]
    values: np.ndarray
    deviations: np.ndarray
    vague: np.ndarray  # whether it is the trained range that bounds a parameter, not the readings
    information: np.ndarray  # what the readings alone say: the inverse covariance, in units of `spreads`
    spreads: np.ndarray  # among the snapshots, at the values

    @classmethod
    def blank(cls, names: list[str], frames: int) -> "Inverted":
        zeros, information = np.zeros((frames, len(names))), np.zeros((frames, len(names), len(names)))
        return cls(names, zeros, zeros.copy(), zeros > 0, information, zeros + 1)

    def mix_in(self, frames: np.ndarray, chance: np.ndarray, values: np.ndarray, variances: np.ndarray) -> None:
        """Another estimate for some frames, which holds with this chance."""
        gaps = values - self.values[frames]
        self.deviations[frames] = np.sqrt(
            (1 - chance) * (self.deviations[frames] ** 2 + chance * gaps**2) + chance * variances
        )
        self.values[frames] += chance * gaps
        shares = self.deviations[frames] / self.spreads[frames]
        self.vague[frames] = (shares > 0.6) | (self.vague[frames] & (shares > 0.3))

    def combinations(self, k: int = 0) -> dict[str, tuple[float, float]]:
        """Products of powers, or else sums, of vague parameters that the readings do fix: values and deviations."""
        vague = np.flatnonzero(self.vague[k])
        covariance = _alone(self.information[k])[np.ix_(vague, vague)]
        variances, directions = np.linalg.eigh(covariance)
        values, spreads = self.values[k, vague], self.spreads[k, vague]
        found = {}
        for row in _echelon(directions[:, variances < _SEEN**2].T):
            used = np.flatnonzero(np.abs(row) > 0.1 * np.abs(row).max())
            if len(used) < 2:
                continue
            names, deviation = [self.names[i] for i in vague[used]], np.sqrt(row @ covariance @ row)
            multiplies = bool((values[used] > 2 * spreads[used]).all())
            exact = (row / spreads * (values if multiplies else 1))[used]
            scale = exact[np.abs(exact).argmax()] if not multiplies else np.abs(exact).max() * np.sign(exact[-1])
            weights = np.array([_rounded(weight, multiplies) for weight in exact / scale])
            value = np.prod(values[used] ** weights) if multiplies else weights @ values[used]
            found[_spelt(names, weights, multiplies)] = (
                float(value),
                float(abs(deviation / scale * (value if multiplies else 1))),
            )
        return found


def gathered(names: list[str], parts: Sequence[tuple[np.ndarray, Inverted]], known: Sequence[Any]) -> Inverted:
    """From groups of frames. What was given of a frame's parameters exactly stands as it was given."""
    found = Inverted.blank(names, len(known))
    for frames, part in parts:
        columns = [names.index(name) for name in part.names]
        found.information[np.ix_(frames, columns, columns)] = part.information
        for name in ("values", "deviations", "vague", "spreads"):
            getattr(found, name)[np.ix_(frames, columns)] = getattr(part, name)
    for k, entries in enumerate(known):
        for name, value, std in entries or ():
            found.vague[k, column := found.names.index(name)] = False
            if not std:
                found.values[k, column], found.deviations[k, column] = value, 0.0
    return found


class Inversion:
    def __init__(self, parameters: Mapping[str, np.ndarray], known: np.ndarray) -> None:
        table = {name: values for name, values in parameters.items() if np.ptp(values) > 0}
        if not table or len(known) < len(table) + 3:
            raise FemdaError(
                "Estimating parameters needs snapshots that know theirs, three more than there are parameters: "
                "train from a Problem, or pass Snapshots(states, parameters={name: values})."
            )
        self.names, self._surrogate = list(table), Surrogate(table, known)
        self._mean, self._spread = self._surrogate.points.mean(axis=0), self._surrogate.points.std(axis=0)

    def __call__(self, triangles: np.ndarray, targets: np.ndarray) -> Inverted:
        """From each frame's −2 log likelihood, |triangle · a − target|²."""
        parts = [
            self._invert(triangles[s : s + _FRAMES], targets[s : s + _FRAMES]) for s in range(0, len(targets), _FRAMES)
        ]
        return Inverted(self.names, *map(np.concatenate, zip(*parts, strict=True)))

    def _invert(self, triangles: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, ...]:
        surrogate, count = self._surrogate, len(self.names)
        left, singular, _ = np.linalg.svd(triangles @ surrogate.error)
        singular = np.pad(singular, ((0, 0), (0, left.shape[1] - singular.shape[1])))
        whiten = left.swapaxes(1, 2) / np.sqrt(1 + singular**2)[..., None]
        triangles, targets = whiten @ triangles, (whiten @ targets[..., None])[..., 0]

        distances = ((triangles @ surrogate.known.T - targets[..., None]) ** 2).sum(axis=1)
        starts = surrogate.points[np.argsort(distances, axis=1, kind="stable")[:, :_STARTS]]
        each = np.repeat(np.arange(len(targets)), _STARTS)
        points, costs, slopes = self._descend(triangles[each], targets[each], starts.reshape(-1, count))
        best = costs.reshape(-1, _STARTS).argmin(axis=1) + _STARTS * np.arange(len(targets))

        # The polynomial's error has a slope too, which looks like information where there is none.
        _, sizes, directions = np.linalg.svd(slopes[best], full_matrices=False)
        false = (singular**2 / (1 + singular**2)).sum(axis=1) * (surrogate.degree + 1) ** 2 / 3 / count
        sizes = np.where(sizes**2 > false[:, None], sizes, 0)
        information = directions.swapaxes(1, 2) @ (sizes[..., None] ** 2 * directions)
        values, rates = surrogate.values_of(points[best])
        spreads = rates * self._spread
        shares = np.sqrt(np.einsum("fii->fi", _alone(information, 1.0)))
        return values, shares * spreads, are_vague(information), information, spreads

    def _descend(self, triangles: np.ndarray, targets: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """Levenberg and Marquardt's method, for all frames at once. Returns the points, their costs, and the readings'
        slopes there, in units of the spread."""

        def linearised(rows: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            coefficients, slopes = self._surrogate(points)
            misses = (triangles[rows] @ coefficients[..., None])[..., 0] - targets[rows]
            slopes, offsets = triangles[rows] @ slopes * self._spread, (points - self._mean) / self._spread
            return (
                (misses**2).sum(axis=1) + (offsets**2).sum(axis=1),
                slopes,
                (misses[:, None] @ slopes)[:, 0] + offsets,
            )

        rows, damping, unit = np.arange(len(points)), np.full(len(points), 1e-8), np.eye(points.shape[1])
        costs, slopes, gradients = linearised(rows, points)
        for _ in range(_STEPS):
            free = ~((np.abs(points[rows]) >= _BEYOND) & (points[rows] * gradients[rows] < 0))
            curvature = (slopes[rows] * free[:, None]).swapaxes(1, 2) @ (slopes[rows] * free[:, None]) + unit
            curvature += (damping[rows] * np.einsum("fii->f", curvature))[:, None, None] * unit
            steps = np.linalg.solve(curvature, (gradients[rows] * free)[..., None])[..., 0]
            trial = np.clip(points[rows] - steps * self._spread, -_BEYOND, _BEYOND)
            new = linearised(rows, trial)
            better, settled = new[0] < costs[rows], np.abs(costs[rows] - new[0]) < 1e-3
            for kept, found in zip((points, costs, slopes, gradients), (trial, *new), strict=True):
                kept[rows[better]] = found[better]
            damping[rows] = np.maximum(damping[rows] * np.where(better, 0.1, 30), 1e-14)
            if not len(rows := rows[~settled]):
                break
        return points, costs, slopes


def are_vague(information: np.ndarray) -> np.ndarray:
    return np.einsum("fii->fi", _alone(information)) > _UNIDENTIFIED**2


def _alone(information: np.ndarray, prior: float = 1e-2) -> np.ndarray:
    """The covariance under a prior of this precision; by default one that is ten times as wide as the snapshots'."""
    values, vectors = np.linalg.eigh(information)
    return vectors / (np.maximum(values, 0) + prior)[..., None, :] @ vectors.swapaxes(-1, -2)


def _echelon(rows: np.ndarray) -> np.ndarray:
    """The same span, in rows that have as few entries as elimination leaves."""
    rows = rows.copy()
    for index, row in enumerate(rows):
        row /= row[pivot := np.abs(row).argmax()]
        others = np.arange(len(rows)) != index
        rows[others] -= np.outer(rows[others, pivot], row)
    return rows


def _rounded(weight: float, is_power: bool) -> float:
    half = round(2 * weight) / 2
    return half if is_power and half and abs(weight - half) < 0.15 else float(f"{weight:.2g}")


def _spelt(names: list[str], weights: np.ndarray, multiplies: bool) -> str:
    text = ""
    for weight, name in sorted(zip(weights, names, strict=True), key=lambda pair: pair[0] < 0):
        size = "" if abs(weight) == 1 else f"{abs(weight):g}"
        if multiplies:
            text += (" · " if weight > 0 else " / ") + name + (size and f"^{size}")
        else:
            text += (" + " if weight > 0 else " − ") + (size and f"{size} ") + name
    return text[3:]
