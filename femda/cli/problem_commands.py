"""The commands that solve a problem. Each is collective, and returns its summary."""

import re
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..algebra import spaces
from ..estimators.model import Model
from ..files import atomic
from ..files.models import container, elements, model_file
from ..files.states.checkpoint import Checkpoint
from ..files.states.fields import write_fields
from ..files.states.series import is_series
from ..manifold.problem import member
from ..manifold.snapshots import Snapshots
from ..report import outputs
from ..runtime import stack
from ..runtime.errors import FemdaError
from ..runtime.parallel import on_root
from ..workflow import loading, siting
from ..workflow.importing import Imported
from ..workflow.sampling import Sampler
from ..workflow.study import Study, Sweep, study
from ..workflow.training import trained
from . import options
from .options import Summary


def run_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    with atomic.staging(comm, arguments.output, inputs=[Path(arguments.problem)]) as folder:
        sampler = _sampler(arguments, comm)
        problem, (model, snapshots) = sampler.problem, _reduce(arguments, sampler, arguments.snapshots)
        trial = _study(arguments, sampler, model, snapshots)
        model_file.save(trial.model, folder / "model.h5")
        trial.compare(member(problem, "variants", Mapping) or {})
        trial.measure_coverage()
        for setting, values in (member(problem, "sweeps", Mapping) or {}).items():
            sweep = trial.sweeps[setting] = Sweep()
            for value in values:
                other = _sampler(arguments, comm, {setting: value})
                sweep.add(value, _study(arguments, other, *_reduce(arguments, other, arguments.snapshots)).results)
        for label, state in trial.examples().items():
            write_fields(folder, state, [f"{label}_{name}" for name in model.fields])
        summary = trial.summary()
        outputs.of_study(trial, options.recorded(summary, arguments), folder)
        return options.saved(summary, arguments, folder, comm)


def _study(arguments: Namespace, sampler: Sampler, model: Model, snapshots: Snapshots) -> Study:
    model = replace(model, noise=options.noise(arguments, model.noise))
    if model.sensors is None:
        candidates = siting.from_mesh(model, None, None)
        model.sensors = siting.place(model, candidates, min(2 * len(model.background) + 4, len(candidates) // 2))[1]
    return study(sampler, model, snapshots, arguments.trials, options.estimator(arguments))


def train_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    output, source = arguments.output, Path(arguments.problem)
    on_root(comm, lambda: container.require_not_folder(output))
    with atomic.staging(comm, output.parent):  # finds an unwritable place before the solves
        on_root(comm, lambda: atomic.require_apart([output], [source]))
    checkpoint = None
    if on_root(comm, lambda: is_series(source) and not loading.is_built_in(arguments.problem)):
        _refuse(arguments, ["snapshots", "set", "groups"], "a problem module, not to imported snapshots")
        problem = Imported(comm, source, arguments.field, arguments.parameters, arguments.memory)
        on_root(comm, lambda: atomic.require_apart([output], problem.sources))
        model = replace(_reduce(arguments, Sampler(problem), problem.snapshots)[0], name=source.resolve().stem)
    else:
        _refuse(arguments, ["field", "parameters"], "imported snapshots, not to a problem module")
        sampler = _sampler(arguments, comm)
        folder = output.with_name(f"{output.name}.snapshots")
        sampler.checkpoint = checkpoint = Checkpoint(
            folder, sampler.problem.space, _identity(arguments, sampler), arguments.restart
        )
        model = _reduce(arguments, sampler, arguments.snapshots)[0]
    model_file.save(model := options.with_units(model, arguments), output)
    if checkpoint:
        checkpoint.remove()
    return options.described(model) | {
        "resumed_solves": checkpoint.resumed if checkpoint else 0,
        "skipped": model.training["skipped"],
        "output": str(output),
    }


def _refuse(arguments: Namespace, names: list[str], where: str) -> None:
    if given := [f"--{name}" for name in names if getattr(arguments, name)]:
        raise FemdaError(f"{' and '.join(given)} can only apply to {where}.")


def _identity(arguments: Namespace, sampler: Sampler) -> dict[str, Any]:
    problem = sampler.problem
    return {
        "problem's code": on_root(spaces.comm_of(problem.space), lambda: loading.source_digest(type(problem))),
        "problem's name": type(problem).__name__,
        "settings": sorted(arguments.set),
        "seed": arguments.seed,
        "number of snapshots": arguments.snapshots or int(member(problem, "snapshot_count", object)),
        "PETSc options": {
            name: value for name, value in arguments.petsc.items() if not re.search("monitor|view|reason|femda_", name)
        },
        "version of DOLFINx or SciPy": [stack.versions()[name] for name in ("dolfinx", "scipy")],
    }


def _sampler(arguments: Namespace, comm: MPI.Comm, more: Mapping[str, Any] | None = None) -> Sampler:
    settings = dict(map(loading.parse_setting, arguments.set)) | dict(more or {})
    problem = loading.build(loading.problem_class(arguments.problem, comm), comm, settings)
    elements.describe(problem.space.ufl_element())  # refuses before the solves what could not be saved
    return Sampler(problem, arguments.seed, arguments.groups, arguments.memory, arguments.skip_diverged)


def _reduce(arguments: Namespace, sampler: Sampler, snapshots: int | Snapshots | None) -> tuple[Model, Snapshots]:
    model, snapshots = trained(sampler, snapshots, arguments.modes, arguments.tolerance, arguments.centre)
    model.training["command"] = arguments.line
    return model, snapshots
