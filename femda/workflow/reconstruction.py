"""From a model and a table of readings to fields and files."""

import copy
import itertools
import warnings
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..estimators.estimate import Estimate, single_frame
from ..estimators.model import Model, estimator_of, units_of
from ..estimators.pipeline import JOINT, Options, Pipeline, mode_counts
from ..estimators.solved import SolvedPipeline
from ..estimators.split import SplitEstimate
from ..files.readings import Feed
from ..files.results import FREQUENCY_COLUMN, append_table, with_unit
from ..files.states.fields import FrameWriter
from ..files.tables.spectra import CONVENTIONS
from ..inference.noise.unknown import Unknown
from ..runtime.errors import FemdaError, FemdaWarning
from ..runtime.parallel import on_root
from ..sensors import Sensors
from ..sensors.observation import ObservationSpace
from . import resonances
from .biases import Biases, described
from .checking import Check, Comparison
from .diagnostics import Diagnostics, doubts_of
from .digest import Digest, Frame
from .findings import Findings, Requests
from .passes import Passed, Passes, plain_time, span_of, way_for
from .verdict import verdict_of

_DEFAULT_FIELDS = range(20)
_BANDED = 100  # the first frames, whose peaks get their bands unasked
_MOST_COMPARED = 600  # sensors: with more, each estimate takes a while

Method = str | Callable[[Model, Sensors, Options], Pipeline] | None  # a model's, or one with the solver in the loop


@dataclass(frozen=True)
class Timing:
    """`write_report`'s arguments of the same names, and the way that frames with times are taken unasked."""

    history: str | None = None
    forecast: float | str | None = None
    usual: str = "smoother"


class Reconstruction:
    """Goes through the readings block by block, so that memory does not grow with their number. Collective."""

    shown: Frame  # the first frame whose field is written, or else the first of all

    def __init__(
        self,
        model: Model,
        data: Feed,
        check: Feed | None,
        method: Method,
        options: Options,
        requests: Requests,
        timing: Timing,
    ) -> None:
        self.model, self.data, self._options = model, data, options
        if callable(method):
            pipeline = method(model, data.sensors, options)
        else:
            pipeline = estimator_of(model, ObservationSpace(data.sensors, model.product), method, options).internal
        self.pipeline, self._comm, self._written = pipeline, spaces.comm_of(model.space), 0
        self.has_solver, self.is_spectrum = isinstance(pipeline, SolvedPipeline), data.sensors.internal.is_complex
        self._peaks: list[float] = []  # their frequencies
        self.method = pipeline.method if self.has_solver else pipeline.method.lower()
        self.findings = Findings(model, pipeline, requests)
        self._ahead = None if timing.forecast is None else span_of(timing.forecast, "The forecast")
        if self._ahead and timing.history == "none":
            raise FemdaError("A forecast needs the frames as one series, so it does not go with --history none.")
        wanted = timing.history or (timing.usual if self._ahead else None)
        self.passes = Passes(pipeline, data, check, way_for(pipeline, data, wanted, timing.usual))
        self.check = Check(model, pipeline, check) if check else None
        self.diagnostics, self._forecast = Diagnostics(pipeline), dict[str, Any]()
        self.digest = Digest(data.sensors, check.sensors if check else None, data.seconds_per_unit)
        self.biases, self._bias = Biases(model, data, self.passes.when), dict[str, Any]()
        self._suspected: list[dict[str, Any]] = []

    @property
    def has_error_bars(self) -> bool:
        return self.diagnostics.has_error_bars

    def diagnose(self, estimate: Estimate) -> np.ndarray:
        scores, self.findings.has_error_bars = self.diagnostics.add(estimate), self.has_error_bars
        return scores

    def take(self, number: int, stamp: str, estimate: Estimate, written: Container[int], draws: bool) -> dict[str, Any]:
        """One more frame of a log that is followed. It gives the row of `frames.csv`."""
        scores, columns = self.diagnose(estimate), self.columns([stamp], estimate, number, written)
        if draws:
            self.digest.add(number, [stamp], estimate, columns, scores)
        self._latest = number, 0, Passed([stamp], None, estimate), None
        return columns

    def _found(self) -> dict[str, Any]:
        """In the frame that is shown, and over all frames."""
        ranges = self.findings.ranges if self.diagnostics.frames > 1 else {}
        return self.findings.of_frame(self.shown.estimate) | ({"ranges": ranges} if ranges else {})

    def latest(self) -> dict[str, Any]:
        """The findings and the verdict, with the frame that was last taken as the one that is shown."""
        self.shown, run = self._frame(*self._latest), self.passes.run
        found, is_learnt = self._found(), run.bias and run.pipeline.learner
        biases = described(run.bias, self.model, self.data.sensors, self.passes.when) if run.bias and is_learnt else []
        verdict = verdict_of(self.model, found, self.shown, self.diagnostics, biases, can_check=False)
        if first := self.shown.index + 1 - self.diagnostics.frames:
            words = f"The log was resumed at frame {first}, so this verdict leaves out the frames before it."
            verdict["answer"].insert(1, f"{words} They are in frames.csv.")
        return found | {"verdict": verdict}

    def run(self, folder: Path, wanted: Container[int] | None = None, draws: bool = True) -> None:
        """Write `frames.csv`, `residuals.csv`, `check.csv`, and the fields of the wanted frames, by default twenty.
        If it `draws`, it keeps a digest of the frames for the report."""
        frames, self._draws = _DEFAULT_FIELDS if wanted is None else wanted, draws
        with FrameWriter(folder, self.model, self.findings.spaces) as writer:
            for block in self.passes:
                first, stamps, estimate, compared = self.diagnostics.frames, block.stamps, block.estimate, None
                scores, peaks = self.diagnose(estimate), resonances.peaks_of(estimate) if self.is_spectrum else []
                if peaks:
                    self._peaks = estimate.internal.solution.moment[peaks].tolist()
                    frames = peaks if wanted is None and len(stamps) > len(_DEFAULT_FIELDS) else frames
                if self.check and block.held_out is not None:
                    compared = self.check.compare(estimate, block.held_out, self.has_error_bars)
                    self._append(folder / "check.csv", self.check.table(compared, first, stamps))
                self._append(folder / "frames.csv", columns := self.columns(stamps, estimate, first, frames))
                self.biases.add(first, stamps, estimate.internal.given)
                if draws and (first or len(stamps) > 1 or self._ahead) and (stamps[0] or not self.is_spectrum):
                    self.digest.add(first, stamps, estimate, columns, scores, compared, peaks)
                chosen = [k for k in range(len(stamps)) if first + k in frames]
                for k in chosen or [0] * (first == 0):
                    frame = self._frame(first, k, block, compared)
                    self.shown = self.shown if self._written else frame
                    if chosen:
                        writer.write(frame.field, frame.std, frame.derived, plain_time(stamps[k], first + k))
                        self._written += 1
        if self.has_solver and self.passes.run.clock:  # a filter learns its parameters as it goes
            self.shown = self._frame(first, len(stamps) - 1, block, compared)
        self.digest.pin(self.shown)
        self._append(folder / "residuals.csv", self.diagnostics.table())
        self._tell_of_bias(folder)
        if self._ahead:
            self._look_ahead(folder, self.passes.forecast(self._ahead))
        messages = [*self.passes.run.pipeline.concerns, *self.diagnostics.concerns()] + (
            self.check.doubts() if self.check else []
        )
        if wanted and not self._written:
            messages.append(f"No field is written: the frames are 0 to {self.diagnostics.frames - 1}.")
        for message in messages:
            warnings.warn(message, FemdaWarning, 1)

    def _tell_of_bias(self, folder: Path) -> None:
        run = self.passes.run
        if self.is_spectrum:
            if gains := self.shown.estimate.internal.solution.bias[0]:
                self._bias = resonances.summary_of(gains, self.data.sensors.names)
                self._append(folder / "gains.csv", resonances.table_of(gains, self.data.sensors.names))
        elif run.bias and run.pipeline.learner:
            self._bias = self.biases.summary(run.bias, run.pipeline.learner.has_trusted)
            self._append(
                folder / "bias.csv", self.biases.table(run.bias, run.pipeline, self.diagnostics.table()["rms sigma"])
            )
        elif not self.has_solver:
            self._suspected = self.biases.look_unasked(self.passes)

    def _append(self, table: Path, columns: dict[str, Any]) -> None:
        on_root(self._comm, lambda: append_table(table, columns))

    def _frame(self, first: int, k: int, block: Passed, compared: Comparison | None) -> Frame:
        one = single_frame(block.estimate, k)
        std, derived = one.std() if self.has_error_bars else None, self.findings.derived(one, 0)
        held_out, unit = compared and compared[k], self.data.seconds_per_unit
        return Frame(first + k, block.stamps[k], one, one.field(), std, held_out, derived, unit)

    def columns(self, stamps: list[str], estimate: Estimate, first: int, written: Container[int]) -> dict[str, Any]:
        """Of `frames.csv`."""
        frames, names = range(first, first + len(stamps)), np.array(self.data.sensors.names)
        banded = {frame - first for frame in frames if frame < _BANDED or frame in written}
        columns: dict[str, Any] = {
            "frame": frames,
            FREQUENCY_COLUMN if self.is_spectrum else "time": stamps,
            **self.findings.columns(estimate, first, banded),
        }
        columns |= {"wild": ["; ".join(names[row]) for row in estimate.outliers], "doubt": doubts_of(estimate)}
        columns |= {f"a{i + 1}": values for i, values in enumerate(() if self.has_solver else estimate.coefficients.T)}
        if (
            self.passes.way != "none" and not self.is_spectrum
        ):  # the last digits hang on how the frames were cut into blocks
            columns = {
                name: [float(f"{v:.7g}") if isinstance(v, float) else v for v in values]
                for name, values in columns.items()
            }
        return columns

    def _look_ahead(self, folder: Path, block: Passed) -> None:
        """`forecast.csv` has the sensors' readings too. The fields are those at its end."""
        first, estimate, sensors = self.diagnostics.frames, block.estimate, self.data.sensors
        ranges = copy.deepcopy(self.findings.ranges)
        columns = self.columns(block.stamps, estimate, first, range(first, first + len(estimate)))
        self.findings.ranges = ranges  # they are of the frames that were read
        each = zip(
            sensors.names,
            units_of(self.model, sensors),
            estimate.predict(sensors).T,
            estimate.predict_std(sensors).T,
            strict=True,
        )
        for name, unit, values, deviations in itertools.islice(each, _MOST_COMPARED):
            columns |= {with_unit(f"sensor {name}", unit): values, with_unit(f"std of sensor {name}", unit): deviations}
        self._append(folder / "forecast.csv", columns)
        if self._draws:
            self.digest.add_forecast(first, block.stamps, estimate, columns)
        last = self._frame(first, len(estimate) - 1, block, None)
        with FrameWriter(folder, self.model, self.findings.spaces, "forecast_") as writer:
            writer.write(last.field, last.std, last.derived, plain_time(last.time, last.index))
        found = self.findings.of_frame(last.estimate)
        self._forecast = {"time": last.time, **{name: found[name] for name in ("quantities", "peaks") if name in found}}

    def compare(self) -> tuple[dict[str, fem.Function], dict[str, dict[str, list[float]]]]:
        """The shown frame by each method, if there are several; and each one's error against the count of modes."""
        fields: dict[str, fem.Function] = {}
        curves: dict[str, dict[str, list[float]]] = {}
        is_plain = self.passes.way == "none" and not (self.pipeline.learner or self.data.known or self.data.given)
        if len(self.data.sensors) > _MOST_COMPARED or not is_plain:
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
                        estimator = estimator_of(
                            fewer, ObservationSpace(self.data.sensors, fewer.product), method, self._options
                        )
                        estimate = estimator(fitted.solution.masking(fitted.given)[0])
                if self.check and frame.held_out is not None:
                    sizes = frame.held_out.readings
                    misses = estimate.predict(self.check.held_out.sensors) - sizes
                else:
                    misses, sizes = estimate.leave_one_out(), estimate.internal.solution.readings
            except FemdaError:  # the exact form cannot take every count
                continue
            yield modes, (estimate, float(np.sqrt(np.nansum(misses**2) / (np.nansum(sizes**2) or 1))))

    def summary(self) -> dict[str, Any]:
        estimate, sensors = self.shown.estimate, self.data.sensors
        summary: dict[str, Any] = {
            "model": self.model.name,
            "method": self.method,
            "modes": len(self.model.background),
            "sensors": len(sensors),
            "dropped": self.data.dropped,
            "beta": estimate.beta() if isinstance(estimate, SplitEstimate) else self.pipeline.beta,
            "frames": self.diagnostics.frames,
            "history": self.passes.way,
            "fields_written": self._written,
        }
        if self.has_solver:
            summary = {name: value for name, value in summary.items() if name not in ("modes", "beta")}
        if self.is_spectrum:
            summary |= {"history": "none", "convention": CONVENTIONS["plus"], "peak_frequencies": self._peaks}
        elif self.passes.way == JOINT:
            summary |= {"iterations": self.diagnostics.iterations, "converged": bool(estimate.converged)}
        if shape := self.model.training.get("shape"):
            summary["shape"] = shape
        if known := [*self.data.known, *self.data.given]:
            summary["given"] = list(dict.fromkeys(known))
        if noise := self.pipeline.options.noise:
            summary |= {
                "noise_model": "Unknown" if isinstance(noise, Unknown) else type(noise).__name__,
                "iterations": self.diagnostics.iterations,
            }
        summary |= self.diagnostics.summary(bool(self._options.robust), self.pipeline.fitter.noise is not None)
        if self._bias:
            summary["bias"] = self._bias
        if self._forecast:
            summary["forecast"] = self._forecast
        if self.check:
            summary["check"] = self.check.summary()
        summary |= {"frame_shown": self.shown.index} | self._found()
        biases = self._bias.get("findings", self._suspected)
        return summary | {"verdict": verdict_of(self.model, summary, self.shown, self.diagnostics, biases)}
