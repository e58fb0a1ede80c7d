"""The commands that solve a problem. Each is collective, and returns its summary."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..files import atomic
from ..files.models import elements
from ..files.states.listing import is_series
from ..manifold.problem import Problem
from ..report.outputs import run
from ..runtime.errors import FemdaError
from ..runtime.parallel import on_root
from ..workflow import loading
from ..workflow.imported import read_snapshots
from ..workflow.training import train
from . import options
from .options import Summary


def run_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    chosen = options.estimator(arguments) | {"noise": partial(options.noise, arguments)}
    problem = _problem(arguments, comm)
    return run(arguments.output, problem, trials=arguments.trials, options=chosen, **_training(arguments))


def train_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    output, path = arguments.output, Path(arguments.problem)
    on_root(comm, lambda: atomic.require_apart([output], [path]))
    source: Any
    if on_root(comm, lambda: is_series(path) and not loading.is_built_in(arguments.problem)):
        _refuse(
            arguments, ["snapshots", "set", "groups", "keep", "until"], "a problem module, not to imported snapshots"
        )
        source = read_snapshots(
            path,
            comm,
            fields=arguments.field,
            parameters=arguments.parameters,
            memory=arguments.memory,
            time_step=arguments.time_step,
            inputs=arguments.input,
            mesh=arguments.mesh,
        )
        if arguments.dry_run:
            ranges = {name: [values.min(), values.max()] for name, values in source.parameters.items()}
            return {"imported": source.account, "fields": list(source.fields), "parameter_ranges": ranges}
    else:
        _refuse(
            arguments,
            ["field", "parameters", "time_step", "input", "mesh", "dry_run"],
            "imported snapshots, not to a problem module",
        )
        source = _problem(arguments, comm)
    units = dict(arguments.model_unit)
    model = train(
        source,
        units=units,
        output=output,
        restart=arguments.restart,
        keep=arguments.keep,
        until=arguments.until,
        **_training(arguments),
    )
    names = ("imported", "held_out_error", "enough_snapshots", "resumed_solves", "kept_solves", "skipped")
    record = {name: model.training[name] for name in names if name in model.training}
    return options.described(model) | record | {"output": str(output)}


def _refuse(arguments: Namespace, names: list[str], where: str) -> None:
    if given := [f"--{name.replace('_', '-')}" for name in names if getattr(arguments, name)]:
        raise FemdaError(f"{' and '.join(given)} can only apply to {where}.")


def _problem(arguments: Namespace, comm: MPI.Comm) -> Problem:
    settings = dict(map(loading.parse_setting, arguments.set))
    problem = loading.build(loading.problem_class(arguments.problem, comm), comm, settings, tuple(arguments.set))
    elements.describe(problem.space.ufl_element())  # refuses before the solves what could not be saved
    return problem


def _training(arguments: Namespace) -> dict[str, Any]:
    names = ("snapshots", "modes", "tolerance", "centre", "seed", "groups", "memory", "skip_diverged")
    return {name: getattr(arguments, name) for name in names}
