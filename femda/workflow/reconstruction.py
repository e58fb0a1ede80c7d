"""From a model and a table of readings to fields and files."""

import warnings
from collections import Counter
from collections.abc import Container, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..estimators.estimate import Estimate, single_frame
from ..estimators.model import Model, estimator_of
from ..estimators.pipeline import Options, mode_counts
from ..estimators.split import SplitEstimate
from ..files.readings import Block, Feed
from ..files.results import append_table
from ..files.states.fields import DerivedWriter, FieldWriter
from ..inference.structure import Structure
from ..runtime.errors import FemdaError, FemdaWarning, listing
from ..runtime.parallel import on_root
from ..sensors.observation import ObservationSpace
from .checking import Check, Comparison
from .findings import Derived, Findings, Requests

_DEFAULT_FIELDS = range(20)
_BANDED = 100  # the first frames, whose peaks get their bands unasked
_MOST_COMPARED = 600  # sensors: with more, each estimate takes a while


@dataclass
class Frame:
    """One frame, kept to be shown."""

    index: int
    time: str
    estimate: Estimate
    field: fem.Function
    std: fem.Function | None
    held_out: Comparison | None
    derived: Derived


class Reconstruction:
    """Goes through the readings block by block, so that memory does not grow with their number. Collective."""

    shown: Frame  # the first frame whose field is written, or else the first of all

    def __init__(
        self, model: Model, data: Feed, check: Feed | None, method: str | None, options: Options, requests: Requests
    ) -> None:
        self.model, self.data, self._options = model, data, options
        self.estimator = estimator_of(model, ObservationSpace(data.sensors, model.product), method, options)
        self.method = self.estimator.internal.method.lower()
        self.findings = Findings(model, self.estimator.internal.derivations, requests)
        self._comm = spaces.comm_of(model.space)
        self._frames = self._written = self._iterations = 0
        self.check = Check(model, self.estimator.internal.fitter, check) if check else None
        self._structure = Structure(self.estimator.internal.fitter.channels(data.sensors))
        self._by_sensor = np.zeros((5, len(data.sensors)))  # missing, wild, checked, squared residuals and noise
        self._doubts: Counter[str] = Counter()
        self._first_doubted: dict[str, int] = {}

    @property
    def has_error_bars(self) -> bool:
        return self.findings.has_error_bars

    def run(self, folder: Path, wanted: Container[int] | None = None) -> None:
        """Write `frames.csv`, `residuals.csv`, `check.csv`, and the fields of the wanted frames, by default twenty."""
        names = [*self.model.fields]
        with (
            FieldWriter(folder, self.model.space, names) as fields,
            FieldWriter(folder, self.model.space, [f"{name}_std" for name in names]) as deviations,
            DerivedWriter(folder, self.findings.fields, names) as derived_files,
        ):
            for (stamps, values), held_out in self._blocks():
                with warnings.catch_warnings():  # the tallies tell of these once, with the right frames
                    warnings.simplefilter("ignore", FemdaWarning)
                    estimate = self.estimator(values)
                self._tally(estimate, values)
                compared = self._compare_held_out(folder / "check.csv", stamps, estimate, held_out)
                chosen = [
                    k for k in range(len(stamps)) if self._frames + k in (_DEFAULT_FIELDS if wanted is None else wanted)
                ]
                self._record(folder / "frames.csv", stamps, estimate, {*chosen, *range(_BANDED - self._frames)})
                shown = chosen[0] if chosen and not self._written else 0 if self._frames == 0 else None
                built = chosen or ([] if shown is None else [shown])
                for k, state in zip(built, estimate.fields(built), strict=True):
                    std = estimate.std(k) if self.has_error_bars else None
                    derived = self.findings.derived(estimate, k)
                    if k == shown:
                        one = single_frame(estimate, k)
                        self.shown = Frame(
                            self._frames + k, stamps[k], one, state, std, compared and compared[k], derived
                        )
                    if chosen:
                        fields.write(state, time := _time(stamps[k], self._frames + k))
                        derived_files.write(derived, time)
                    if chosen and std is not None:
                        deviations.write(std, time)
                self._frames, self._written = self._frames + len(stamps), self._written + len(chosen)
        on_root(self._comm, lambda: append_table(folder / "residuals.csv", self.sensor_table()))
        self._warn(bool(wanted))

    def _blocks(self) -> Iterator[tuple[Block, np.ndarray | None]]:
        other_frames = FemdaError("The table of --check must have the same frames, at the same times, as the readings.")
        checks = self.check.held_out.blocks(self.data.frames_at_once) if self.check else iter(())
        for stamps, values in self.data.blocks():
            times, held_out = next(checks, ([], None))
            if self.check and len(times) != len(stamps):
                raise other_frames
            if any(a and b and a != b and _time(a, 0) != _time(b, 1) for a, b in zip(stamps, times, strict=False)):
                raise other_frames
            yield (stamps, values), held_out
        if next(checks, None):
            raise other_frames

    def _tally(self, estimate: Estimate, values: np.ndarray) -> None:
        residuals = sigma = np.full(values.shape, np.nan)
        try:
            residuals, sigma = estimate.leave_one_out(), estimate.sigma
        except FemdaError as error:
            self.findings.has_error_bars = False
            warnings.warn(f"There are no error bars. {error}", FemdaWarning, 1)
        misfit = estimate.internal.solution.readings - estimate.predict(self.data.sensors)
        self._structure.add(misfit / np.where(sigma > 0, sigma, np.nan))
        counts = np.isnan(values), estimate.outliers, ~np.isnan(residuals), np.nan_to_num(residuals) ** 2, sigma**2
        self._by_sensor += [column.sum(axis=0) for column in counts]
        self._iterations = max(self._iterations, int(estimate.iterations.max()))

    def _compare_held_out(
        self, table: Path, stamps: list[str], estimate: Estimate, held_out: np.ndarray | None
    ) -> Comparison | None:
        if self.check is None or held_out is None:
            return None
        compared = self.check.compare(estimate, held_out, self.has_error_bars)
        rows = self.check.table(compared, self._frames, stamps)
        on_root(self._comm, lambda: append_table(table, rows))
        return compared

    def _record(self, table: Path, stamps: list[str], estimate: Estimate, banded: set[int]) -> None:
        columns: dict[str, Any] = {"frame": range(self._frames, self._frames + len(stamps)), "time": stamps}
        columns |= self.findings.columns(estimate, self._frames, banded)
        names = np.array(self.data.sensors.names)
        columns["wild"] = ["; ".join(names[row]) for row in estimate.outliers]
        unconverged = "are still biased, as the correction did not converge"
        columns["doubt"] = doubts = np.where(estimate.converged, estimate.doubts, unconverged)
        columns |= {f"a{i + 1}": values for i, values in enumerate(estimate.coefficients.T)}
        for k in np.flatnonzero(doubts).tolist():
            self._doubts[doubts[k]] += 1
            self._first_doubted.setdefault(doubts[k], self._frames + k)
        on_root(self._comm, lambda: append_table(table, columns))

    def _warn(self, frames_were_asked_for: bool) -> None:
        messages = []
        for doubt, count in self._doubts.items():
            which = f" of {count} frame(s), first of frame {self._first_doubted[doubt]}," if self._frames > 1 else ""
            messages.append(f"The readings{which} do not fit the background: they {doubt}.")
        if len(wild := np.flatnonzero(self._by_sensor[1])):
            messages.append(
                f"Wild readings were left out, of sensor {listing(map(self.data.sensors.internal.describe, wild))}."
            )
        if self._structure.stands_out(least_size=0.3):
            messages.append(
                f"The residuals have structure: neighbours correlate by {self._structure.correlation:.2f}. Either the "
                "sensors share errors, or the field has detail that the update cannot follow; see the report's map."
            )
        messages += self.check.doubts() if self.check else []
        if frames_were_asked_for and not self._written:
            messages.append(f"No field is written: the frames are 0 to {self._frames - 1}.")
        for message in messages:
            warnings.warn(message, FemdaWarning, 1)

    def compare(self) -> tuple[dict[str, fem.Function], dict[str, dict[str, list[float]]]]:
        """The shown frame by each method, if there are several; and each one's error against the count of modes."""
        fields: dict[str, fem.Function] = {}
        curves: dict[str, dict[str, list[float]]] = {}
        if len(self.data.sensors) > _MOST_COMPARED:
            return fields, curves
        methods = replace(self.model, noise=self._options.noise).methods
        for method in methods:
            found = dict(self._with_fewer_modes(method))
            if found:
                curves[method] = {"values": list(found), "mean": [error for _, error in found.values()]}
            if found and len(methods) > 1:
                estimate = found[max(found)][0]
                fields[method] = self.shown.field if estimate is self.shown.estimate else estimate.field()
        return fields if len(fields) > 1 else {}, curves

    def _with_fewer_modes(self, method: str) -> Iterator[tuple[int, tuple[Estimate, float]]]:
        frame, n, fitted = self.shown, len(self.model.background), self.shown.estimate.internal
        for modes in mode_counts(n, 6):
            estimate, fewer = frame.estimate, replace(self.model, background=self.model.background[:modes])
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", FemdaWarning)
                    if (method, modes) != (self.method, n):
                        estimator = estimator_of(fewer, self.estimator.observation, method, self._options)
                        estimate = estimator(fitted.solution.masking(fitted.given)[0])
                if self.check and frame.held_out is not None:
                    sizes = frame.held_out.readings
                    misses = estimate.predict(self.check.held_out.sensors) - sizes
                else:
                    misses, sizes = estimate.leave_one_out(), estimate.internal.solution.readings
            except FemdaError:  # the exact form cannot take every count
                continue
            yield modes, (estimate, float(np.sqrt(np.nansum(misses**2) / (np.nansum(sizes**2) or 1))))

    def sensor_table(self) -> dict[str, Any]:
        missing, wild, checked, squares, noise = self._by_sensor
        return {
            "name": self.data.sensors.names,
            **dict(zip("xyz", self.data.sensors.positions.T, strict=False)),
            "missing": missing.astype(int),
            "wild": wild.astype(int),
            "rms leave-one-out residual": np.sqrt(squares / np.where(checked > 0, checked, np.nan)),
            "rms sigma": np.sqrt(noise / self._frames),
        }

    def summary(self) -> dict[str, Any]:
        estimate, sensors = self.shown.estimate, self.data.sensors
        summary: dict[str, Any] = {
            "model": self.model.name,
            "method": self.method,
            "modes": len(self.estimator.background),
            "sensors": len(sensors),
            "dropped": self.data.dropped,
            "beta": estimate.beta() if isinstance(estimate, SplitEstimate) else self.estimator.beta,
            "frames": self._frames,
            "fields_written": self._written,
        }
        if noise := getattr(self.estimator, "noise", None):
            summary |= {"noise_model": type(noise).__name__, "iterations": self._iterations}
        if checked := self._by_sensor[2].sum():
            summary["leave_one_out_rms"] = float(np.sqrt(self._by_sensor[3].sum() / checked))
        if self._options.robust or self._by_sensor[1].any():
            summary["wild_sensors"] = np.array(sensors.names)[self._by_sensor[1] > 0].tolist()
        if self.has_error_bars:
            stated = self.estimator.internal.fitter.noise is not None
            summary["sigma"] = {"rms": float(np.sqrt(self._by_sensor[4].mean() / self._frames)), "stated": stated}
        if self.check:
            summary["check"] = self.check.summary()
        return summary | {"frame_shown": self.shown.index} | self.findings.of_frame(estimate)


def _time(stamp: str, frame: int) -> float:
    """For ParaView: the number, or the seconds since 1970, or else the frame's number."""
    with suppress(ValueError):
        return float(stamp) if np.isfinite(float(stamp)) else frame
    with suppress(ValueError):
        moment = datetime.fromisoformat(stamp)
        return moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()
    return frame
