"""From an estimator and some readings to a frozen one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..inference.analysis.freezing import Weighed, likeliest
from ..runtime.errors import FemdaError
from .assimilation import Assimilation, Frames
from .bayesian import BayesianFitter
from .conditioning import Steady
from .families import Family
from .fitted import Fitted
from .frozen import Frozen, InTime
from .pipeline import Pipeline
from .solution import Solution, patterns, require_finite
from .tracking import as_seconds, assimilation_for

_GOLDEN = (5**0.5 - 1) / 2


def _sample(rows: np.ndarray) -> np.ndarray:
    """Enough frames to tell the hyperparameters, from all over the series. Each pattern of gaps costs factors of its
    own, so the commonest ones are taken."""
    m, frames = rows.shape[1], np.flatnonzero(~np.isnan(rows).all(axis=1))
    frames = frames[np.argsort(frames * _GOLDEN % 1)][: np.clip(20_000 // m, 16, 256)]
    alike = sorted((own for _, own in patterns(rows, frames)), key=len, reverse=True)
    return np.sort(np.concatenate(alike[: np.clip(50_000 // m**2, 16, 96)]))


def _faulty(fitted: Fitted) -> np.ndarray:
    """The sensors that are outliers in most frames, but not in all. The other frames have taken their fault for an
    error of the model, which would then be frozen."""
    read, outliers = (~np.isnan(fitted.given)).sum(axis=0), fitted.outliers.sum(axis=0)
    return (read / 2 < outliers) & (outliers < read)


def _weighed(fitter: BayesianFitter, solution: Solution) -> list[Weighed]:
    parts = []
    for frames, present, average, _ in fitter.averages(solution):
        if average:
            readings, imputed = (own[frames][:, present].T for own in (solution.weighed, np.isnan(solution.readings)))
            chosen = average.grid.compressions[0].covariance, average.grid.window
            parts.append(
                Weighed(present, readings - fitter.expected[present, None], imputed if imputed.any() else None, *chosen)
            )
    return sorted(parts, key=lambda part: -part.readings.size)


def _require_freezable(pipeline: Pipeline, rows: np.ndarray) -> None:
    if pipeline.sensors.internal.is_complex:
        raise FemdaError(
            "Spectral lines cannot be frozen, since each has a prior of its own. Estimate them as they are."
        )
    if pipeline.fitter.xi is not None:
        raise FemdaError('A fixed `regularization` leaves nothing to freeze. Use "auto", and freeze that.')
    if pipeline.fitter.background.internal.get(Family):
        raise FemdaError("A frozen estimator has one shape. Make it from model.shaped(...).")
    if np.isnan(rows).all():
        raise FemdaError("The readings are all missing, so they cannot tell the noise. Freeze on some usual frames.")
    require_finite(rows)


def _in_time(run: Assimilation, frames: Frames) -> InTime:
    if len(frames.rows) < 2:
        raise FemdaError("One frame cannot tell how the state moves. Freeze on a longer series, or without `times`.")
    for _ in run.smooth((None, block) for block in run.split(frames, run.window)[-2:]):
        pass
    return InTime(run.filter.kalman.hyper, run.driven, float(np.median(np.diff(frames.moments))))


def frozen_on(
    pipeline: Pipeline, rows: np.ndarray, times: Any, inputs: Mapping[str, Any] | None, given: Any
) -> tuple[Pipeline, Fitted]:
    """Also the unfrozen estimate of the frames that were used, for its warnings. Collective."""
    _require_freezable(pipeline, rows)
    if earlier := pipeline.options.frozen:
        pipeline, given = pipeline.with_options(frozen=None), earlier.given | dict(given or {})
    known = pipeline.known(given, len(rows))
    if known is not None and not all(isinstance(entry, Steady) for own in known for entry in own):
        raise FemdaError(
            "A parameter that is `given` here stays with the frozen estimator, so it needs one value. Give those that "
            "vary when you call the frozen estimator."
        )
    moments = np.arange(float(len(rows))) if times is None else as_seconds(times, len(rows))
    run = Assimilation(pipeline, "none", False) if times is None else assimilation_for(pipeline, False, inputs)
    run.learn(rows, moments)
    series = _in_time(run, Frames(rows, moments, inputs or None, known)) if run.clock else None
    sample = Frames(rows[some := _sample(rows)], moments[some], None, None if known is None else known[some])
    sound = fitted = run.static(sample)
    if (faulty := _faulty(fitted)).any():
        sound = run.static(replace(sample, rows=np.where(faulty, np.nan, sample.rows)))
    ((own, _),), solution = sound.groups(), sound.solution
    fitter = own.fitter
    assert isinstance(fitter, BayesianFitter)
    if not (parts := _weighed(fitter, solution)):
        raise FemdaError(
            "None of the readings can be used, so they cannot tell the noise. Freeze on some usual frames."
        )
    stated, groups = fitter.stated(float(np.median(solution.gain))), float(solution.found["groups"].mean())
    frozen = Frozen(
        likeliest(fitter.model, fitter.analysis, parts, stated, groups),
        float(solution.found["unresolved"].mean()),
        float(np.sort(solution.xi)[len(solution) // 2]),
        ~np.isnan(rows).all(axis=0),
        () if known is None else known[0],
        run.bias and run.bias.held(moments[-1]),
        series,
    )
    return run.pipeline.with_options(frozen=frozen), replace(fitted, numbers=some)
