"""Compares an estimate with readings that were held out, beside two baselines."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..estimators.error_bars import BAND
from ..estimators.estimate import Estimate
from ..estimators.model import Model, components_of, units_of
from ..estimators.pipeline import Pipeline
from ..estimators.solution import patterns
from ..files.readings import Feed
from ..files.results import FREQUENCY_COLUMN
from ..inference.interpolation import interpolation_weights
from ..inference.noise.structure import Structure
from ..runtime.errors import FemdaError

_POOR = 0.8  # the coverage below which the bands cannot be trusted
_BASELINES = ("mean", "interpolation")


@dataclass(frozen=True)
class Comparison:
    """Arrays of (frames, held-out sensors), or of one frame. `deviations` are NaN where there are no error bars."""

    readings: np.ndarray
    predictions: np.ndarray
    deviations: np.ndarray  # of a new reading
    mean: np.ndarray  # what the snapshots' mean predicts
    interpolation: np.ndarray

    def __getitem__(self, frames: Any) -> "Comparison":
        return Comparison(*(getattr(self, column.name)[frames] for column in fields(self)))

    @property
    def scores(self) -> np.ndarray:
        return (self.readings - self.predictions) / np.where(self.deviations > 0, self.deviations, np.nan)

    @property
    def inside(self) -> np.ndarray:
        return np.abs(self.readings - self.predictions) <= BAND * self.deviations


def are_too_narrow(share: float, count: int) -> bool:
    """Of 95 % bands that hold this share of so many readings."""
    return bool(share < min(_POOR, 0.95 - 3 * np.sqrt(0.05 / count)))


class Check:
    """Adds up the comparisons of any number of frames. Collective."""

    def __init__(self, model: Model, pipeline: Pipeline, held_out: Feed) -> None:
        self.held_out, self._pipeline, sensors, fitter = held_out, pipeline, held_out.sensors, pipeline.fitter
        self.components, self.units = np.array(components_of(model, sensors)), np.array(units_of(model, sensors))
        self._channels, readout = pipeline.channels(sensors), fitter.readout(sensors)
        self._mean = readout.offset + readout.modes @ fitter.prior.mean
        self._mean = np.zeros(len(sensors), complex) if sensors.internal.is_complex else self._mean
        self._structure = Structure(self._channels)
        self._sums: dict[str, np.ndarray] = {}

    def compare(self, estimate: Estimate, readings: np.ndarray, has_error_bars: bool) -> Comparison:
        sensors, stated = self.held_out.sensors, self.held_out.sigma
        deviations = np.full(readings.shape, np.nan)
        if has_error_bars:
            deviations = np.hypot(estimate.predict_std(sensors, noise=stated is None), 0 if stated is None else stated)
        mean = np.broadcast_to(self._mean, readings.shape)
        found = Comparison(readings, estimate.predict(sensors), deviations, mean, self._interpolated(estimate))
        terms = {
            "count": ~np.isnan(readings),
            "banded": ~np.isnan(readings + deviations),
            "inside": found.inside,
            "size": np.abs(readings) ** 2,
            "band": deviations**2 + 0 * readings.real,
            "error": np.abs(found.predictions - readings) ** 2,
            **{name: np.abs(getattr(found, name) - readings) ** 2 for name in _BASELINES},
        }
        self._sums = {name: self._sums.get(name, 0) + np.nansum(term, axis=0) for name, term in terms.items()}
        self._structure.add(found.scores)
        return found

    def _interpolated(self, estimate: Estimate) -> np.ndarray:
        """From the fitted readings, with any bias removed. Where none reads that component, the snapshots' mean."""
        fitted, own = estimate.internal.corrected(), self._pipeline.channels(self._pipeline.sensors)
        values = np.tile(self._mean, (len(fitted), 1))
        for present, frames in patterns(fitted, np.arange(len(fitted))):
            weights = interpolation_weights(own[present], self._channels)
            reached = np.diff(weights.indptr) > 0
            values[np.ix_(frames, reached)] = (weights @ fitted[np.ix_(frames, present)].T)[reached].T
        return values

    def table(self, found: Comparison, first_frame: int, times: list[str]) -> dict[str, Any]:
        """A row for each held-out reading."""
        frames, sensors = at = np.nonzero(~np.isnan(found.readings))
        predictions, half = found.predictions[at], BAND * found.deviations[at]
        is_complex = self.held_out.sensors.internal.is_complex
        band = (
            {"radius of the band": half}
            if is_complex
            else {"band low": predictions - half, "band high": predictions + half}
        )
        return {
            "frame": first_frame + frames,
            FREQUENCY_COLUMN if is_complex else "time": np.array(times)[frames],
            "name": np.array(self.held_out.sensors.names)[sensors],
            **dict(zip("xyz", self.held_out.sensors.positions[sensors].T, strict=False)),
            "component": self.components[sensors],
            "unit": self.units[sensors],
            "reading": found.readings[at],
            "prediction": predictions,
            **band,
            "inside": found.inside[at].astype(int),
            "snapshots' mean": found.mean[at],
            "interpolation": found.interpolation[at],
        }

    def _figures(self, chosen: Any) -> dict[str, Any]:
        sums = {name: float(values[chosen].sum()) for name, values in self._sums.items()}

        def root(name: str, over: str) -> float | None:
            return (sums[name] / sums[over]) ** 0.5 if sums[over] else None

        return {
            "relative_error": root("error", "size"),
            "rms_error": root("error", "count"),
            "coverage": sums["inside"] / sums["banded"] if sums["banded"] else None,
            "rms_deviation": root("band", "banded"),
            "baselines": {name: root(name, "size") for name in _BASELINES},
            "rms_baselines": {name: root(name, "count") for name in _BASELINES},
            "readings": int(sums["count"]),
        }

    def summary(self) -> dict[str, Any]:
        if not self._sums["size"].sum():
            raise FemdaError("The readings of --check are all missing or zero, so there is no relative error.")
        components = {
            name: self._figures(self.components == name) | {"unit": str(self.units[self.components == name][0])}
            for name in dict.fromkeys(self.components[self._sums["count"] > 0].tolist())
        }
        return self._figures(slice(None)) | {"dropped": self.held_out.dropped, "components": components}

    def doubts(self) -> list[str]:
        figures, doubts = self._figures(slice(None)), []
        share, count = figures["coverage"], figures["readings"]
        if share is not None and are_too_narrow(share, count):
            doubts.append(
                f"The 95 % bands hold only {share:.0%} of the held-out readings, so they are too narrow there. "
                "Fit readings from that region too, and check the PDE and the sensors' bias."
            )
        if self._structure.stands_out(least_size=1.0):
            doubts.append(
                f"The held-out residuals have structure: neighbours correlate by {self._structure.correlation:.2f}. "
                "The model misses something there, or those sensors share an error; see the report's map."
            )
        return doubts
