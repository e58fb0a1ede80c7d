"""What is added up over the frames of a table, and what is warned of in the end. All calls are collective."""

import warnings
from typing import Any

import numpy as np
import scipy.special

from ..estimators.checks import UNDERSTATED, doubt_message, noise_message, outlier_message
from ..estimators.error_bars import BAND
from ..estimators.estimate import Estimate
from ..estimators.pipeline import Pipeline
from ..inference.noise.structure import Structure
from ..runtime.errors import FemdaError, FemdaWarning

_UNCONVERGED = "are still biased, as the correction did not converge"
_FALSE_ALARM = 0.01  # the chance that one frame of good readings makes some sensor suspect
_RAISED = 1.2  # times the stated variance
_FEW = 200  # sensors


def doubts_of(estimate: Estimate) -> np.ndarray:
    return np.where(estimate.converged | bool(estimate.internal.solution.solved[0]), estimate.doubts, _UNCONVERGED)


class Diagnostics:
    def __init__(self, pipeline: Pipeline) -> None:
        fitter = pipeline.fitter
        self._sensors = sensors = pipeline.sensors if pipeline.sensors.internal.is_complex else fitter.sensors
        self._structure = Structure(pipeline.channels(sensors))
        # Counts of the readings that are missing, outliers, checked and inside their bands; and the sums of their
        # squared residuals, noise, scores and squared scores.
        self._by_sensor = np.zeros((8, len(sensors)))
        self._has_groups, self.sensor_count = fitter.setting.groups.max() >= 0, len(sensors)
        self.doubts: dict[str, tuple[int, int]] = {}  # how many frames have each, and the first
        self.frames = self.iterations = 0
        self.has_error_bars, self._excess = True, 0.0

    def add(self, estimate: Estimate) -> np.ndarray:
        """Gives the leave-one-out residuals, in standard deviations."""
        given = estimate.internal.joined_parts(estimate.internal.given)
        residuals = scores = sigma = np.full(given.shape, np.nan)
        try:
            (residuals, scores), sigma = estimate.internal.leave_one_out(), estimate.sigma
        except FemdaError as error:
            self.has_error_bars = False
            warnings.warn(f"There are no error bars. {error}", FemdaWarning, 1)
        misfit = estimate.internal.joined_parts(estimate.internal.solution.readings) - estimate.predict(self._sensors)
        # A group's residuals are alike by its declared errors, which a prediction from the others allows for.
        self._structure.add((residuals if self._has_groups else misfit) / np.where(sigma > 0, sigma, np.nan))
        counts = np.isnan(given), estimate.internal.rejected, ~np.isnan(residuals), np.abs(scores) <= BAND
        sums = np.abs(residuals) ** 2, sigma**2, scores.real, np.abs(scores) ** 2
        self._by_sensor += [np.nansum(column, axis=0) for column in (*counts, *sums)]
        doubts, self._excess = doubts_of(estimate), self._excess + estimate.internal.excess_noise().sum()
        for k in np.flatnonzero(doubts).tolist():
            count, first = self.doubts.get(doubts[k], (0, self.frames + k))
            self.doubts[doubts[k]] = count + 1, first
        self.frames, self.iterations = self.frames + len(given), max(self.iterations, int(estimate.iterations.max()))
        return scores

    @property
    def inside(self) -> tuple[int, int]:
        """How many readings lie in the 95 % bands of their prediction from the others, and how many were predicted."""
        return int(self._by_sensor[3].sum()), int(self._by_sensor[2].sum())

    @property
    def outliers(self) -> dict[str, int]:
        """How many readings were left out, of each sensor that has any."""
        counts, names = self._by_sensor[1], self._sensors.names
        return {names[k]: int(counts[k]) for k in np.flatnonzero(counts)}

    @property
    def excess(self) -> float | None:
        """The noise's variance over the stated one, if that is far too small."""
        return self._excess / self.frames if self._excess > UNDERSTATED * self.frames else None

    @property
    def structure(self) -> float | None:
        """The correlation of neighbours' residuals, if it stands out."""
        return self._structure.correlation if self._structure.stands_out(least_size=0.3) else None

    def suspects(self) -> list[tuple[str, str]]:
        """Sensors, the worst first, and what is odd about each."""
        missing, outliers, checked, _, _, _, scores, squares = self._by_sensor
        sizes, frames, names = np.sqrt(squares / np.maximum(checked, 1)), self.frames, self._sensors.names
        by_chance = -scipy.special.ndtri(_FALSE_ALARM / 2 / len(names)) / np.sqrt(np.maximum(checked, 1))
        found = {}
        for k in sorted(np.flatnonzero(outliers).tolist(), key=lambda k: -outliers[k]):
            which = (
                f"in {outliers[k]:,.0f} of {frames:,} frames, and is left out there"
                if frames > 1
                else "and is left out"
            )
            found[k] = f"is an outlier{',' * (frames == 1)} {which}"
        for k in sorted(np.flatnonzero(sizes > np.maximum(by_chance, 2)).tolist(), key=lambda k: -sizes[k].round(6)):
            is_steady = abs(scores[k]) > 0.7 * sizes[k] * checked[k] and not self._sensors.internal.is_complex
            side = ("higher than" if scores[k] > 0 else "lower than") if is_steady else "away from"
            found.setdefault(k, f"reads {sizes[k]:.2g} standard deviations {side} what the others predict")
        if len(names) <= _FEW:  # an image's masked voxels are no fault
            found |= dict.fromkeys(np.flatnonzero(missing == frames).tolist(), "gives no reading")
        return [(names[k], words) for k, words in found.items()]

    def concerns(self) -> list[str]:
        messages = []
        for doubt, (count, first) in self.doubts.items():
            messages.append(
                doubt_message(f" of {count} frame(s), first of frame {first}," if self.frames > 1 else "", doubt)
            )
        if len(sensors := np.flatnonzero(self._by_sensor[1])):
            messages.append(outlier_message(self._sensors, sensors))
        if excess := self.excess:
            messages.append(noise_message(excess))
        if (correlation := self.structure) is not None:
            messages.append(
                f"The residuals have structure: neighbours correlate by {correlation:.2f}. Either the "
                "sensors share errors, or the field has detail that the update cannot follow; see the report's map."
            )
        return messages

    def table(self) -> dict[str, Any]:
        missing, outliers, checked, _, squares, noise, *_ = self._by_sensor
        return {
            "name": self._sensors.names,
            **dict(zip("xyz", self._sensors.positions.T, strict=False)),
            "missing": missing.astype(int),
            "wild": outliers.astype(int),
            "rms leave-one-out residual": np.sqrt(squares / np.where(checked > 0, checked, np.nan)),
            "rms sigma": np.sqrt(noise / self.frames),
        }

    def summary(self, robust: bool, stated: bool) -> dict[str, Any]:
        _, outliers, checked, _, squares, noise, *_ = self._by_sensor
        summary: dict[str, Any] = {}
        if checked.any():
            summary["leave_one_out_rms"] = float(np.sqrt(squares.sum() / checked.sum()))
        if robust or outliers.any():
            summary["wild_sensors"] = np.array(self._sensors.names)[outliers > 0].tolist()
        if self.has_error_bars:
            rms, is_raised = float(np.sqrt(noise.mean() / self.frames)), bool(self._excess > _RAISED * self.frames)
            summary["sigma"] = {"rms": rms, "stated": stated} | ({"raised": True} if is_raised else {})
        return summary
