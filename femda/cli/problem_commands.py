"""The commands that solve a problem. Each is collective, and returns its summary."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..estimators.model import with_units
from ..files import atomic
from ..files.models import elements
from ..files.states.listing import is_series
from ..manifold.problem import Problem
from ..report.outputs import run
from ..runtime.errors import FemdaError
from ..runtime.parallel import on_root
from ..workflow import loading
from ..workflow.imported import read_snapshots
from ..workflow.resuming import checkpoint_beside, digest_of, identity_of
from ..workflow.sampling import Sampler
from ..workflow.solving.ensemble_filter import Filtering
from ..workflow.solving.identification import Identification
from ..workflow.solving.loop import Loop
from ..workflow.training import train
from . import options
from .model_commands import reconstructed
from .options import Summary

# Options that change no solve.
_HARMLESS = (
    "json",
    "restart",
    "groups",
    "frames",
    "report",
    "derived",
    "peak",
    "limit",
    "check",
    "forecast",
    "history",
    "serve",
)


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


def identify_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    return _with_the_solver(arguments, comm, Identification)


def filter_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    return _with_the_solver(
        arguments, comm, lambda own: Filtering(own, arguments.members, None, arguments.localization)
    )


def _with_the_solver(arguments: Namespace, comm: MPI.Comm, method: Callable[[Sampler], Loop]) -> Summary:
    """Its solves are kept beside the output, until that is complete. A followed log keeps its own state."""
    sampler = Sampler(_problem(arguments, comm), arguments.seed, arguments.groups, skip_diverged=True)
    if not arguments.follow and not arguments.dry_run:
        sampler.checkpoint = checkpoint_beside(arguments.output.resolve(), sampler, arguments.restart)
    loop, own = method(sampler), {name: getattr(arguments, name, None) for name in ("members", "localization")}
    model = with_units(loop.model, dict(arguments.model_unit))
    if arguments.follow:
        model.training["identity"] = identity_of(sampler) | own
    else:
        words = repr([item for item in sorted(vars(arguments).items()) if item[0] not in _HARMLESS])
        tables = filter(None, [arguments.data, arguments.sensors, arguments.calibration])
        loop.task = on_root(comm, lambda: digest_of(tables, words))
    summary = reconstructed(arguments, model, loop, Path(arguments.problem))
    if sampler.checkpoint:
        sampler.checkpoint.finish(keep=False)
    return summary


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
