"""Error bars for frames that have priors of their own, since other parameters are known for each."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..sensors import Sensors
from .error_bars import ErrorBars, ErrorFields
from .narrowing import Known
from .pipeline import Pipeline
from .solution import Solution


def groups(pipeline: Pipeline, solution: Solution) -> Iterator[tuple[Pipeline, np.ndarray]]:
    """Each prior's estimator, and its frames."""
    frames: dict[Known, list[int]] = {}
    for k, known in enumerate(solution.known):
        frames.setdefault(known or (), []).append(k)
    shared: dict[Known, list[int]] = {}
    for known, own in frames.items():
        shared.setdefault(pipeline.narrower.rounded(known) if known else (), []).extend(own)
    return ((pipeline.narrowed(known), np.sort(own)) for known, own in shared.items())


class GroupedErrors(ErrorBars):
    def __init__(self, pipeline: Pipeline) -> None:
        super().__init__(pipeline.fitter)
        self._pipeline = pipeline

    def _gathered(self, solution: Solution, work: Callable[[ErrorBars, Solution], Any]) -> list[np.ndarray]:
        parts = [(frames, work(own.errors, solution[frames])) for own, frames in groups(self._pipeline, solution)]
        order = np.argsort(np.concatenate([frames for frames, _ in parts]))
        return [np.concatenate(arrays)[order] for arrays in zip(*(found for _, found in parts), strict=True)]

    def _own(self, frame: Solution) -> ErrorBars:
        return next(groups(self._pipeline, frame))[0].errors

    def variance(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        return self._gathered(solution, lambda errors, some: [errors.variance(some, sensors)])[0]

    def noise_variance(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        return self._gathered(solution, lambda errors, some: [errors.noise_variance(some, sensors)])[0]

    def field_variance(self, frame: Solution) -> np.ndarray:
        return self._own(frame).field_variance(frame)

    def fields(self, frame: Solution) -> ErrorFields:
        return self._own(frame).fields(frame)

    def coefficient_likelihood(self, frame: Solution) -> tuple[np.ndarray, np.ndarray]:
        return self._own(frame).coefficient_likelihood(frame)

    def leave_one_out(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        residuals, scores = self._gathered(solution, lambda errors, some: errors.leave_one_out(some))
        return residuals, scores

    def found_noise(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        floors, shares = self._gathered(solution, lambda errors, some: errors.found_noise(some))
        return floors, shares
