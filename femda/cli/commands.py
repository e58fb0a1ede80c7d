"""The commands. Each is collective, and returns its summary."""

import json
import re
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .. import spaces, stack
from ..errors import FemdaError
from ..files import atomic, container, models
from ..files.checkpoint import Checkpoint
from ..files.series import is_series
from ..files.tables import TableOptions
from ..workflow.importing import Imported
from ..files.fields import write_fields
from ..files.layouts import Vocabulary
from ..files.readings import Reading, open_readings, read_calibration
from ..files.results import append_table
from ..model import Model
from ..noise import Aliased, Gain, NoiseModel
from ..parallel import on_root
from ..problem import member
from ..report import outputs
from ..snapshots import Snapshots
from ..workflow import loading, placing
from ..workflow.estimation import Estimation
from ..workflow.sampling import Sampler
from ..workflow.study import Study, Sweep, study
from ..workflow.training import trained

Summary = dict[str, Any]


def run_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    with atomic.staging(comm, arguments.output, inputs=[Path(arguments.problem)]) as folder:
        sampler = _sampler(arguments, comm)
        problem, (model, snapshots) = sampler.problem, _reduce(arguments, sampler, arguments.snapshots)
        trial = _study(arguments, sampler, model, snapshots)
        models.save(trial.model, folder / "model.h5")
        trial.compare(member(problem, "variants", Mapping) or {})
        trial.measure_coverage()
        for setting, values in (member(problem, "sweeps", Mapping) or {}).items():
            sweep = trial.sweeps[setting] = Sweep()
            for value in values:
                other = _sampler(arguments, comm, {setting: value})
                sweep.add(value, _study(arguments, other, *_reduce(arguments, other, arguments.snapshots)).results)
        for label, state in trial.examples().items():
            write_fields(folder, state, [f"{label}_{name}" for name in model.fields])
        outputs.of_study(trial, folder)
        return _saved(trial.summary(), arguments, folder, comm)


def _study(arguments: Namespace, sampler: Sampler, model: Model, snapshots: Snapshots) -> Study:
    model = replace(model, noise=_noise(arguments, model.noise))
    if model.sensors is None:
        candidates = placing.from_mesh(model, None, None)
        model.sensors = placing.place(model, candidates, min(2 * len(model.background) + 4, len(candidates) // 2))[1]
    return study(sampler, model, snapshots, arguments.trials, _options(arguments))


def train_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    output, source = arguments.output, Path(arguments.problem)
    on_root(comm, lambda: container.require_not_folder(output))
    with atomic.staging(comm, output.parent):  # finds an unwritable place before the solves
        on_root(comm, lambda: atomic.require_apart([output], [source]))
    checkpoint = None
    if on_root(comm, lambda: is_series(source) and not loading.is_built_in(arguments.problem)):
        problem = Imported(comm, source, arguments.field, arguments.parameters, arguments.memory)
        on_root(comm, lambda: atomic.require_apart([output], problem.sources))
        model = replace(_reduce(arguments, Sampler(problem), problem.snapshots)[0], name=source.resolve().stem)
    else:
        sampler = _sampler(arguments, comm)
        folder = output.with_name(f"{output.name}.snapshots")
        sampler.checkpoint = checkpoint = Checkpoint(folder, sampler.problem.space, _identity(arguments, sampler), arguments.restart)
        model = _reduce(arguments, sampler, arguments.snapshots)[0]
    models.save(model := _with_units(model, arguments), output)
    if checkpoint:
        checkpoint.remove()
    return _described(model) | {"resumed_solves": checkpoint.resumed if checkpoint else 0, "skipped": model.training["skipped"], "output": str(output)}


def _identity(arguments: Namespace, sampler: Sampler) -> dict[str, Any]:
    problem = sampler.problem
    return {
        "problem's code": on_root(spaces.comm_of(problem.space), lambda: loading.source_digest(type(problem))),
        "problem's name": type(problem).__name__,
        "settings": sorted(arguments.set),
        "seed": arguments.seed,
        "number of snapshots": arguments.snapshots or int(member(problem, "snapshot_count", object)),
        "PETSc options": {name: value for name, value in arguments.petsc.items() if not re.search("monitor|view|reason|femda_", name)},
        "version of DOLFINx or SciPy": [stack.versions()[name] for name in ("dolfinx", "scipy")],
    }


def _sampler(arguments: Namespace, comm: MPI.Comm, more: Mapping[str, Any] | None = None) -> Sampler:
    settings = dict(map(loading.parse_setting, arguments.set)) | dict(more or {})
    problem = loading.build(loading.problem_class(arguments.problem, comm), comm, settings)
    return Sampler(problem, arguments.seed, arguments.groups, arguments.memory, arguments.skip_diverged)


def _reduce(arguments: Namespace, sampler: Sampler, snapshots: int | Snapshots | None) -> tuple[Model, Snapshots]:
    model, snapshots = trained(sampler, snapshots, arguments.modes, arguments.tolerance, arguments.centre)
    model.training["command"] = arguments.line
    return model, snapshots


def _with_units(model: Model, arguments: Namespace) -> Model:
    units = {"length": model.length_unit, **model.fields}
    for name, unit in arguments.model_unit:
        if name not in units or units[name] not in ("", unit):
            raise FemdaError(f"--model-unit cannot set '{name}'. It fills the gaps among the model's units: {units}.")
        units[name] = unit
    return replace(model, length_unit=units["length"], fields={name: units[name] for name in model.fields})


def _load(arguments: Namespace, comm: MPI.Comm) -> Model:
    model = _with_units(models.load(arguments.model, comm), arguments)
    return replace(model, background=model.background[: arguments.modes])  # type: ignore[arg-type]


def _table_options(arguments: Namespace) -> TableOptions:
    plain = ("names", "ignore", "missing", "encoding", "delimiter", "decimal", "dates", "sheet")
    return TableOptions(dict(arguments.column), dict(arguments.unit), **{name: getattr(arguments, name) for name in plain})


def place_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    model = _load(arguments, comm)
    if arguments.candidates:
        candidates = placing.from_file(model, arguments.candidates, _table_options(arguments))
    else:
        candidates = placing.from_mesh(model, arguments.boundary, arguments.component)
    installed = arguments.installed and placing.from_file(model, arguments.installed, _table_options(arguments))
    count = max(len(model.background), len(installed or ()) + 1) if arguments.count is None else arguments.count
    layout, sensors = placing.place(model, candidates, count, arguments.rule, installed, arguments.spacing)
    given = [path for path in (arguments.model, arguments.candidates, arguments.installed) if path]
    with atomic.staging(comm, arguments.output.parent, inputs=given) as folder:
        on_root(comm, lambda: append_table(folder / arguments.output.name, layout.columns(Vocabulary.of(model))))
    modes = min(count, len(model.background))
    beta = replace(model, background=model.background[:modes]).estimator(sensors, "pbdw").beta  # type: ignore[arg-type]
    return {
        "candidates": len(candidates),
        "sensors": count,
        "modes": modes,
        "beta": beta,
        "output": str(arguments.output),
    }


def estimate_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    model = _load(arguments, comm)
    how = Reading(arguments.sensors, arguments.drop_outside, arguments.voxel and np.array(arguments.voxel), _table_options(arguments))
    data = open_readings(arguments.data, model, how)
    check = arguments.check and open_readings(arguments.check, model, how)
    calibrated = arguments.calibration and read_calibration(arguments.calibration, model, data.sensors, how.options)
    noise = _noise(arguments, calibrated or data.noise)
    estimator = model.estimator(
        data.sensors, arguments.method, **{"sigma": data.sigma, "noise": noise, **_options(arguments)}
    )
    estimation = Estimation(model, estimator, data, check)
    given = [
        path
        for path in (arguments.model, arguments.data, arguments.sensors, arguments.check, arguments.calibration)
        if path
    ]
    with atomic.staging(comm, arguments.output, inputs=given) as folder:
        estimation.run(folder, arguments.frames)
        outputs.of_estimation(estimation, folder)
        return _saved(estimation.summary(), arguments, folder, comm)


def _noise(arguments: Namespace, otherwise: NoiseModel | None) -> NoiseModel | None:
    """What --noise says. A Nyquist velocity alone wraps the noise model that holds otherwise."""
    if not arguments.noise:
        return otherwise if arguments.noise is None else None
    gain = {name: value for name, value in arguments.noise.items() if name != "nyquist"}
    if gain and getattr(arguments, "calibration", None):
        raise FemdaError("--noise and --calibration both give the bias. Keep one; --noise nyquist=V goes with either.")
    inner = Gain(**gain) if gain else otherwise.inner if isinstance(otherwise, Aliased) else otherwise
    return Aliased(arguments.noise["nyquist"], inner) if "nyquist" in arguments.noise else inner


def _options(arguments: Namespace) -> dict[str, Any]:
    """The estimator's options that were given."""
    return {
        name: value
        for name in ("regularization", "bounds", "sigma", "corrections", "jumps", "search", "robust")
        if (value := getattr(arguments, name)) is not None
    }


def _saved(summary: Summary, arguments: Namespace, folder: Path, comm: MPI.Comm) -> Summary:
    text = json.dumps(summary | {"warnings": arguments.warnings, "command": arguments.line}, indent=2)
    on_root(comm, lambda: (folder / "summary.json").write_text(text + "\n"))
    return summary | {"output": str(arguments.output)}


def info_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    model = models.load(arguments.model, comm)
    ranges = {name: [values.min(), values.max()] for name, values in model.background.parameters.items()}
    return {"format_version": models.VERSION, **_described(model), "parameter_ranges": ranges, **model.training}


def _described(model: Model) -> Summary:
    topology, background = model.space.mesh.topology, model.background
    return {
        "model": model.name,
        "fields": model.fields,
        "cells": topology.index_map(topology.dim).size_global,
        "unknowns": spaces.sizes(model.space)[1],
        "snapshots": len(background.coefficients),
        "modes": len(background),
        "singular_values": background.singular_values.tolist(),
        "sensors": model.sensors.names if model.sensors else [],
        "declared_quantities": model.quantities.names if model.quantities else [],
        "boundaries": list(model.boundaries),
        "atoms": len(model.slow or ()),
        "noise_model": type(model.noise).__name__ if model.noise else "none",
    }


def list_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    return loading.built_in()
