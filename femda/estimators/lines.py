"""Spectral lines as frames of the one model. A complex reading is two real ones, and so is a mode's coefficient."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..algebra.basis import Basis
from ..algebra.complex_spaces import with_quadrature
from ..inference import hyperprior
from ..inference.analysis.average import Average
from ..inference.analysis.static import StaticAnalysis
from ..inference.hyperprior import Sizes
from ..inference.model import StateSpace
from ..inference.terms.modes import Prior
from ..manifold.background import Background
from ..runtime.pairs import as_pairs
from ..sensors import Sensors
from .bayesian import BayesianFitter
from .bayesian_errors import BayesianErrors
from .checks import MISSING, SHAPELESS
from .fitter import ByPattern, Setting
from .solution import Solution

_CACHED_NUMBERS = 1e8
_MISFIT = 0.4  # of a line's size


def shapes_of(background: Background) -> np.ndarray:
    """The snapshots' coefficients at a size of 1. A resonance would drown all others."""
    sizes = np.linalg.norm(background.coefficients, axis=1, keepdims=True)
    return background.coefficients / np.where(sizes > 0, sizes, 1)


def in_pairs(background: Background) -> Background:
    """Each mode and the same times i, with the snapshots' shapes at four phases. Collective."""
    modes = Basis.of(background.space, with_quadrature(background.internal.modes.array))
    turned = as_pairs(np.vstack([turn * shapes_of(background) for turn in (1, 1j, -1, -1j)]))
    return Background(replace(background.internal, modes=modes), np.repeat(background.spectrum, 2) * 2**0.5, turned)


def real_parts(background: Background) -> Background:
    """For the design of sensors, which reads real parts: the snapshots' shapes at four phases, and at a usual size."""
    if not np.iscomplexobj(background.coefficients):
        return background
    size = np.median(np.linalg.norm(background.coefficients, axis=1)) * 2**0.5
    turned = np.vstack([(turn * shapes_of(background)).real for turn in (1, 1j, -1, -1j)])
    return Background(background.internal, size * 2**0.5 * background.spectrum, size * turned)


class LineFitter(BayesianFitter):
    """As built, it only knows the sensors. `for_lines` and `pooled` give those that fit."""

    sizes: Sizes
    relative = 0.0  # the variance of the misfit that grows with a line, over its strength

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.expected, self._key = np.zeros(len(self.sensors)), b""
        self._analyses = ByPattern[StaticAnalysis](_CACHED_NUMBERS, 4096)

    def _local_priors(self, floor: np.ndarray) -> None:
        return None

    def _model(self) -> StateSpace:
        model = super()._model()
        return replace(model, is_complex=True, truncation=max(model.truncation, 1e-12))

    def for_lines(self, prior: Prior, key: bytes) -> "LineFitter":
        """With a prior of size 1. All work on the mesh is shared, and so is the room for factors."""
        other = copy.copy(self)
        other.forget()
        other.model, other._key = replace(self.model, prior=prior), key
        return other

    def pooled(self, sizes: Sizes, relative: float) -> "LineFitter":
        other = copy.copy(self)
        other.forget()
        other.sizes, other.relative = sizes, relative
        other.prior = replace(self.model.prior, spread=self.model.prior.spread * other._usual[1] ** 0.5)
        return other

    @property
    def _usual(self) -> tuple[float, float]:
        """The noise's variance and the strength of a line without readings."""
        chances, sizes = np.exp(self.sizes.log_prior) * self.sizes.is_usual, self.sizes
        noise, strength = np.exp(np.log([sizes.ratios * sizes.strengths, sizes.strengths]) @ chances / chances.sum())
        return noise, strength

    def known_sizes(self, gain: float) -> Sizes:
        return self.sizes

    def strengths(self, solution: Solution) -> np.ndarray:
        return solution.found["inflation"]

    def analysis(self, present: np.ndarray) -> StaticAnalysis:
        def made(_: np.ndarray) -> StaticAnalysis:
            return StaticAnalysis(self.model if present.all() else self.model.subset(present))

        rows, (n, rank) = self.model.operator.basis.width, self.model.prior.spread.shape
        numbers = rows * (len(present) + 6 * len(self.error)) + 28 * min(rows, rank) * (rows + n + 300) + n * rank
        return self._analyses.get(np.append(present.view(np.uint8), np.frombuffer(self._key, np.uint8)), made, numbers)

    @property
    def _imputes(self) -> bool:
        return False

    def _without_readings(self, found: np.ndarray, gain: float) -> np.ndarray:
        found["noise"][:, 0], found["inflation"] = self._usual
        found["unresolved"], found["is_stated"] = self._unresolved * found["inflation"], True
        return found

    @property
    def _unresolved(self) -> float:
        return 1 + hyperprior.UNRESOLVED * self.relative / self.model.truncation

    def _found(self, average: Average, present: np.ndarray, stated: float | None) -> np.ndarray:
        found = super()._found(average, present, stated)
        found["noise"], found["unresolved"] = average.noise(), self._unresolved * found["inflation"]
        if stated and self.sizes.is_stated:
            relative = self.relative * (self.relative > 2 * self.model.truncation) * found["inflation"]
            found["noise"][found["is_stated"], 0] = (stated + relative)[found["is_stated"]]
        return found


class LineErrors(BayesianErrors):
    fitter: LineFitter

    def __init__(self, fitter: LineFitter, by_prior: Any) -> None:
        super().__init__(fitter, by_prior)
        # The last modes are the near fields of single sources, so all modes together stand for what POD left out.
        count = len(fitter.background)
        self._dropped = np.eye(count) * np.sqrt(fitter.model.truncation / count)

    def _bias_errors(self, fitter: BayesianFitter, frame: Solution) -> np.ndarray:
        gains, present = frame.bias[0], ~np.isnan(frame.readings[0])
        if gains is None or not gains.spread.size or not present.any():
            return np.empty((len(fitter.background) + len(fitter.error), 0))
        return fitter.average(frame).response(gains.errors(fitter.fitted(frame)[0], frame.moment[0])[present]).T

    def reading_variance(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        """The field's share of the misfit is in its own variance. A new sensor counts as a new group."""
        fitter, noise = self.fitter, self.noise_variance(solution, sensors)
        unresolved = solution.found["unresolved"] - solution.found["inflation"]
        counted = np.outer(unresolved * fitter.model.truncation, fitter.channels(sensors).floor ** 2)
        variance = np.maximum(noise - counted, (1 - hyperprior.UNRESOLVED) * noise)
        if (gains := solution.bias[0]) and gains.of_groups:
            variance += (
                gains.of_groups / 2 * np.repeat(fitter.model.magnitudes(fitter.predict(solution, sensors)) ** 2, 2, 1)
            )
        return variance


class LineChecks:
    """A line may have any size, so only its shape is judged."""

    def __init__(self, fitter: BayesianFitter) -> None:
        self._fitter = fitter

    def doubts(self, solution: Solution) -> np.ndarray:
        fitter, found, floor = self._fitter, solution.found, self._fitter.model.channels.floor
        count = np.count_nonzero(~np.isnan(solution.readings), axis=1)
        sizes, misfits = (
            np.nansum((own / floor) ** 2, axis=1) / np.maximum(count, 1)
            for own in (solution.readings, solution.readings - fitter.explained(solution))
        )
        relative = (found["unresolved"] - found["inflation"]) * fitter.model.truncation / hyperprior.UNRESOLVED
        additive = np.where(found["is_stated"], found["noise"][:, 0] - relative, 0)
        is_shapeless = misfits > _MISFIT**2 * sizes + 4 * np.maximum(additive, 0)
        return np.array(["", SHAPELESS, MISSING], dtype=object)[np.where(count, is_shapeless, 2)]
