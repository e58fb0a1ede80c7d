"""What is added up over the frames of a table, and what is warned of in the end. All calls are collective."""

import warnings
from collections import Counter
from typing import Any

import numpy as np

from ..estimators.checks import UNDERSTATED, doubt_message, noise_message, outlier_message
from ..estimators.estimate import Estimate
from ..estimators.pipeline import Pipeline
from ..inference.noise.structure import Structure
from ..runtime.errors import FemdaError, FemdaWarning

_UNCONVERGED = "are still biased, as the correction did not converge"


def doubts_of(estimate: Estimate) -> np.ndarray:
    return np.where(estimate.converged | bool(estimate.internal.solution.solved[0]), estimate.doubts, _UNCONVERGED)


class Diagnostics:
    def __init__(self, pipeline: Pipeline) -> None:
        fitter = pipeline.fitter
        self._sensors = sensors = pipeline.sensors if pipeline.sensors.internal.is_complex else fitter.sensors
        self._structure = Structure(pipeline.channels(sensors))
        self._by_sensor = np.zeros((5, len(sensors)))  # missing, outliers, checked, squared residuals and noise
        self._has_groups = fitter.setting.groups.max() >= 0
        self._doubts: Counter[str] = Counter()
        self._first_doubted: dict[str, int] = {}
        self.frames = self.iterations = 0
        self.has_error_bars, self._excess = True, 0.0

    def add(self, estimate: Estimate) -> None:
        given = estimate.internal.joined_parts(estimate.internal.given)
        residuals = sigma = np.full(given.shape, np.nan)
        try:
            residuals, sigma = estimate.leave_one_out(), estimate.sigma
        except FemdaError as error:
            self.has_error_bars = False
            warnings.warn(f"There are no error bars. {error}", FemdaWarning, 1)
        misfit = estimate.internal.joined_parts(estimate.internal.solution.readings) - estimate.predict(self._sensors)
        # A group's residuals are alike by its declared errors, which a prediction from the others allows for.
        self._structure.add((residuals if self._has_groups else misfit) / np.where(sigma > 0, sigma, np.nan))
        counts = (
            np.isnan(given),
            estimate.internal.rejected,
            ~np.isnan(residuals),
            np.nan_to_num(np.abs(residuals)) ** 2,
            sigma**2,
        )
        self._by_sensor += [column.sum(axis=0) for column in counts]
        doubts, self._excess = doubts_of(estimate), self._excess + estimate.internal.excess_noise().sum()
        for k in np.flatnonzero(doubts).tolist():
            self._doubts[doubts[k]] += 1
            self._first_doubted.setdefault(doubts[k], self.frames + k)
        self.frames, self.iterations = self.frames + len(given), max(self.iterations, int(estimate.iterations.max()))

    def concerns(self) -> list[str]:
        messages = []
        for doubt, count in self._doubts.items():
            which = f" of {count} frame(s), first of frame {self._first_doubted[doubt]}," if self.frames > 1 else ""
            messages.append(doubt_message(which, doubt))
        if len(sensors := np.flatnonzero(self._by_sensor[1])):
            messages.append(outlier_message(self._sensors, sensors))
        if self._excess > UNDERSTATED * self.frames:
            messages.append(noise_message(self._excess / self.frames))
        if self._structure.stands_out(least_size=0.3):
            messages.append(
                f"The residuals have structure: neighbours correlate by {self._structure.correlation:.2f}. Either the "
                "sensors share errors, or the field has detail that the update cannot follow; see the report's map."
            )
        return messages

    def table(self) -> dict[str, Any]:
        missing, outliers, checked, squares, noise = self._by_sensor
        return {
            "name": self._sensors.names,
            **dict(zip("xyz", self._sensors.positions.T, strict=False)),
            "missing": missing.astype(int),
            "wild": outliers.astype(int),
            "rms leave-one-out residual": np.sqrt(squares / np.where(checked > 0, checked, np.nan)),
            "rms sigma": np.sqrt(noise / self.frames),
        }

    def summary(self, robust: bool, stated: bool) -> dict[str, Any]:
        _, outliers, checked, squares, noise = self._by_sensor
        summary: dict[str, Any] = {}
        if checked.any():
            summary["leave_one_out_rms"] = float(np.sqrt(squares.sum() / checked.sum()))
        if robust or outliers.any():
            summary["wild_sensors"] = np.array(self._sensors.names)[outliers > 0].tolist()
        if self.has_error_bars:
            summary["sigma"] = {"rms": float(np.sqrt(noise.mean() / self.frames)), "stated": stated}
        return summary
