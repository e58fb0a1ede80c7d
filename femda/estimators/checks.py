"""Predictive checks, for readings that the background cannot have made: wrong units or axes, a state out of range."""

import numpy as np

from ..inference.analysis.frozen import are_unfit
from ..runtime.errors import listing
from ..runtime.tall import blocks, triangle_of
from ..sensors import Sensors
from .fitter import Fitter
from .frozen import FrozenFitter
from .solution import Solution

UNDERSTATED = 9.0  # the noise's variance over the stated one, from which it is warned of
_SIZE = 4.0  # times larger or smaller than any snapshot's readings
_MISFIT = 0.4  # of the variation among the snapshots' readings
_BEYOND = 0.4  # of the snapshots' range
_LEADING = 0.1  # of the largest spread: weaker directions of the snapshots' readings are not judged
_SPLIT = "fit two distinct states, and the estimate is a mean of both; see its samples, or add a sensor that parts them"
MISSING = "are all missing, so the estimate is only the snapshots' mean"
SHAPELESS = (
    "have a shape that the background cannot explain; check the order of the sensors and axes, and look for outliers"
)
# With the solver in the loop
UNSETTLED = "are not fitted, as Gauss–Newton did not converge; check the PDE, the sensors and the parameters' ranges"
UNEXPLAINED = "lie far from what the PDE gives; check their units, the sensors' order, and the parameters' ranges"
LOST = "lie far from the ensemble's forecast; check their units, or take more members, or a `localization`"
DIVERGED = "follow a step in which members diverged, and were drawn anew; narrow the ranges, or shorten `time_step`"
UNFIT = (
    "no longer fit what was frozen, so the bands are too narrow; check the sensors, or freeze on readings like these"
)
_WHOLE = (UNFIT, _SPLIT, UNSETTLED, UNEXPLAINED, LOST, DIVERGED)


def doubt_message(which: str, doubt: str) -> str:
    return f"The readings{which} {'' if doubt in _WHOLE else 'do not fit the background: they '}{doubt}."


def outlier_message(sensors: Sensors, which: np.ndarray) -> str:
    return f"Outliers were left out, of sensor {listing(map(sensors.internal.describe, which))}."


def unfit_message(which: str, misfit: float) -> str:
    return f"{doubt_message(which, UNFIT)} They miss by {misfit**0.5:.2g} times as much as expected."


def noise_message(excess: float) -> str:
    return (
        f"The readings scatter {excess**0.5:.2g} times as much as `sigma` says, so the bands are widened. "
        "Unless a sensor is biased, check `sigma` and its unit, or leave it out."
    )


class PredictiveChecks:
    """Compares frames with the snapshots' own readings, each sensor weighted by its noise."""

    def __init__(self, fitter: Fitter) -> None:
        self._fitter, self._weights = fitter, 1 / np.sqrt(fitter.variances)
        known, m = fitter.background.coefficients, len(self._weights)
        columns = fitter.observed, fitter.offset, np.ones(m)
        triangle = triangle_of(np.column_stack([own[k] for own in columns]) * self._weights[k, None] for k in blocks(m))
        # The snapshots' readings, in an orthonormal basis that is much shorter than the list of sensors.
        # The basis is not kept: `_onto` takes products with the columns to coordinates in it.
        cloud, constant = known @ triangle[:, :-2].T + triangle[:, -2], triangle[:, -1]
        lengths = np.where(triangle.any(axis=0), np.linalg.norm(triangle, axis=0), 1)
        self._triangle, self._onto = triangle, np.linalg.pinv(triangle / lengths, 1e-9) / lengths[:, None]
        root = np.sqrt(m)
        sizes = np.linalg.norm(cloud, axis=1) / root
        self._smallest, self._largest = sizes.min(), sizes.max()
        level = cloud.mean(axis=0) @ constant / (constant @ constant)
        self._variation = max(np.linalg.norm(cloud - level * constant) / np.sqrt(len(cloud)) / root, 1e-9 * sizes.max())
        _, spreads, directions = np.linalg.svd(cloud - cloud.mean(axis=0), full_matrices=False)
        directions = directions[spreads > max(_LEADING * spreads[0], 1e-9 * sizes.max() * root)].T
        self._directions, along = directions, cloud @ directions
        margin = (_BEYOND + 4 / len(known)) * np.ptp(along, axis=0)  # few snapshots understate their range
        self._low, self._high = along.min(axis=0) - margin, along.max(axis=0) + margin

    def doubts(self, solution: Solution) -> np.ndarray:
        """For each frame, what is wrong with it, or an empty string."""
        if solution.solved[0]:
            return np.array([own.doubt for own in solution.solved], dtype=object)
        fitter = self._fitter
        present, misfit = ~np.isnan(solution.readings), solution.readings - fitter.explained(solution)
        misfit[~present] = 0
        misfit *= self._weights
        count, squares = np.maximum(present.sum(axis=1), 1), np.einsum("ij,ij->i", misfit, misfit)
        misfit *= self._weights
        inside = np.column_stack([misfit @ fitter.observed, misfit @ fitter.offset, misfit.sum(axis=1)]) @ self._onto
        unexplained = np.sqrt(squares / count)
        smooth = solution.coefficients @ self._triangle[:, :-2].T + self._triangle[:, -2] + inside
        size = np.sqrt(np.maximum((smooth**2 - inside**2).sum(axis=1) + squares, 0) / misfit.shape[1])
        noise = np.sqrt(fitter.noise or 0) / np.abs(solution.gain)
        along, slack = smooth @ self._directions, 4 * np.maximum(noise, unexplained)[:, None]
        foreign = np.sqrt(np.maximum(squares - (inside[:, : len(fitter.background)] ** 2).sum(axis=1), 0) / count)
        tolerated = _MISFIT * self._variation + 3 * noise
        findings = {
            "are far larger than any snapshot's; check their units": size > _SIZE * (self._largest + noise),
            "are far smaller than any snapshot's; check their units": _SIZE * size < self._smallest,
            SHAPELESS: foreign > tolerated,
            "lie outside the range that the model was trained on; check the sensors' order, or train on wider ranges": (
                solution.strained
                | (unexplained > tolerated)
                | ((along < self._low - slack) | (along > self._high + slack)).any(axis=1)
            ),
            "seem to share an offset; check the sensors' zero and the unit's, and whether the PDE's level is right": (
                solution.found["is_offset"] if solution.found.dtype.names else np.zeros(len(size), bool)
            ),
            _SPLIT: solution.found["is_split"] if solution.found.dtype.names else np.zeros(len(size), bool),
            MISSING: ~present.any(axis=1),
        }
        if isinstance(fitter, FrozenFitter):
            findings[UNFIT] = are_unfit(solution.found["squares"], solution.found["count"])
        if solution.serial[0]:  # there, a frame without readings is a forecast
            findings = {doubt: found & present.any(axis=1) for doubt, found in findings.items()}
        return np.array([*findings, ""], dtype=object)[
            np.argmax([*findings.values(), np.ones(len(size), bool)], axis=0)
        ]
