"""Whole jobs that end in a folder with a report: what `femda estimate` and `femda run` do."""

import json
import os
from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..algebra import spaces
from ..estimators.families import Family
from ..estimators.model import Model
from ..files import atomic, earlier
from ..files.models.model_file import save
from ..files.states.fields import write_fields
from ..files.tables import TableOptions
from ..manifold.problem import Problem, member, recipe_of
from ..runtime.errors import FemdaError
from ..runtime.journal import Journal, journal
from ..runtime.parallel import on_root
from ..workflow.findings import Requests
from ..workflow.reconstruction import Method, Reconstruction, Timing
from ..workflow.sampling import Sampler
from ..workflow.study import Study, Sweep
from ..workflow.tabled import Readings, options_for, read_readings, shaped_for, with_given
from ..workflow.training import Reduction, trained
from ..workflow.trials import study
from .reports import of_reconstruction, of_study


def write_report(
    folder: str | os.PathLike[str],
    model: Model,
    readings: Any,
    *,
    check: Any = None,
    method: Method = None,
    frames: Container[int] | None = None,
    derived: Sequence[str] = (),
    peaks: Sequence[str] = (),
    limits: Sequence[str] = (),
    history: str | None = None,
    forecast: float | str | None = None,
    given: Mapping[str, Any] | None = None,
    report: bool = True,
    **options: Any,
) -> dict[str, Any]:
    """Estimate every frame of a table, and write `report.html`, tables, and fields for ParaView. Collective.

    Args:
        folder: Where the files go. They appear only once all are complete.
        model: From `femda.train` or `femda.load`.
        readings: From `femda.read_readings`; or a file or pandas frame that it reads without options.
        check: Held-out readings of the same frames, likewise.
        method: One of `model.methods`; by default the fullest.
        frames: The frames whose fields are written; by default the first twenty.
        derived: Formulas of fields to write beside the model's own, such as "gradient(T)". "none" drops the model's.
        peaks: Formulas of peaks to report beside the model's own, such as "max(T)".
        limits: Such as "max(T) > 80". Each frame gets the probability of each.
        history: "smoother", "filter", or "none" for each frame by itself. By default it is the smoother, if the model
            has dynamics and the table has times.
        forecast: How far to look beyond the last frame: seconds, or text such as "24h".
        given: Parameters that are known for all frames, such as the shape: a number, or `(value, deviation)`.
        report: False writes the tables and fields, but no page and no picture. That is much faster.
        **options: The estimator's, such as `sigma` or `robust`. They override the table's and the model's.

    Returns:
        What `femda estimate --json` prints.

    Examples:
        >>> femda.write_report("results", model, "log.csv", frames=[0])["frames"]
        2
    """
    comm = spaces.comm_of(model.space)
    with journal() as kept:
        tables = [_opened(readings, model, given, kept)]
        model = tables[0].model if model.background.internal.get(Family) else model
        tables += [] if check is None else [_opened(check, model, None, kept)]
        data = with_given(tables[0].internal, model, given)
        chosen = options_for(tables[0], model, options)
        requests = Requests(*([given] if isinstance(given, str) else list(given) for given in (derived, peaks, limits)))
        job = Reconstruction(
            model,
            data,
            None if check is None else tables[1].internal,
            method,
            chosen,
            requests,
            Timing(history, forecast),
        )
        inputs = [path for table in tables for path in table.files]
        with atomic.staging(comm, Path(folder), inputs) as scratch:
            job.run(scratch, frames, report)
            summary = job.summary()
            if report:
                of_reconstruction(job, summary, kept, scratch)
            on_root(comm, lambda: earlier.warn_of_earlier(Path(folder), scratch, inputs))
            return _saved(comm, summary, kept, scratch, Path(folder))


def _opened(table: Any, model: Model, given: Any, kept: Journal) -> Readings:
    if not isinstance(table, Readings):
        return read_readings(table, shaped_for(table, model, given, TableOptions()))
    if (table.model.fields, table.model.length_unit) != (model.fields, model.length_unit):
        raise FemdaError("The readings were read for a model with other fields or units. Read them for this one.")
    kept.add(table.warnings)
    return table


def run(
    folder: str | os.PathLike[str],
    problem: Problem,
    snapshots: int | None = None,
    modes: int | None = None,
    *,
    tolerance: float | None = None,
    centre: bool | None = None,
    trials: int | None = None,
    options: Mapping[str, Any] | None = None,
    **sampling: Any,
) -> dict[str, Any]:
    """Train, estimate unseen states from simulated readings, and write `report.html` and `model.h5`. Collective.

    Args:
        folder: Where the files go.
        problem: The parametrised PDE. If it has no sensors, some are placed.
        snapshots: As for `femda.train`.
        modes: As for `femda.train`.
        tolerance: As for `femda.train`.
        centre: As for `femda.train`.
        trials: How many unseen states to try; by default the problem's `trial_count`.
        options: The estimators'. `noise` also makes the readings; it may be a function of the problem's noise model.
        **sampling: The options of `femda.sample`.

    Returns:
        What `femda run --json` prints.

    Examples:
        >>> femda.run("trial", problem, trials=4)["errors"]["pbdw"]["mean"] < 0.05
        True
    """
    reduction = Reduction(snapshots, modes, tolerance, centre)

    def studied(problem: Problem) -> Study:
        sampler = Sampler(problem, **sampling)
        return study(sampler, *trained(sampler, reduction), trials, options or {})

    comm = spaces.comm_of(problem.space)
    with journal() as kept, atomic.staging(comm, Path(folder)) as scratch:
        trial = studied(problem)
        save(trial.trained, scratch / "model.h5")
        trial.compare(member(problem, "variants", Mapping) or {})
        trial.measure_coverage()
        for setting, values in (member(problem, "sweeps", Mapping) or {}).items():
            sweep = trial.sweeps[setting] = Sweep()
            for value in values:
                sweep.add(value, studied(recipe_of(problem)(problem.space.mesh.comm, {setting: value})).results)
        for label, state in trial.examples.items():
            write_fields(scratch, state, [f"{label}_{name}" for name in trial.model.fields])
        summary = trial.judged()
        of_study(trial, summary, kept, scratch)
        on_root(comm, lambda: earlier.warn_of_earlier(Path(folder), scratch))
        return _saved(comm, summary, kept, scratch, Path(folder))


def _saved(comm: MPI.Comm, summary: dict[str, Any], kept: Journal, scratch: Path, folder: Path) -> dict[str, Any]:
    kept.add(comm.bcast(kept.warnings))
    text = json.dumps(summary | {"warnings": kept.warnings, "command": kept.command}, indent=2)
    on_root(comm, lambda: (scratch / earlier.SUMMARY).write_text(text + "\n"))
    page = {"report": str(folder / "report.html")} if on_root(comm, (scratch / "report.html").exists) else {}
    return summary | {"output": str(folder), **page, "warnings": kept.warnings}
