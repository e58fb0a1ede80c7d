"""The commands that use a model. Each is collective, and returns its summary."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from ..estimators.model import Model, with_units
from ..files import atomic
from ..files.layouts import Vocabulary
from ..files.models import model_file
from ..files.results import append_table
from ..report.outputs import write_report
from ..runtime.parallel import on_root
from ..workflow import siting
from ..workflow.tabled import read_readings, table_options
from . import options
from .options import Summary


def estimate_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    model = _load(arguments, comm)
    how = {name: getattr(arguments, name) for name in ("sensors", "drop_outside", "voxel", "snap")}
    how |= _tables(arguments)
    data = read_readings(arguments.data, model, calibration=arguments.calibration, **how)
    check = arguments.check and read_readings(arguments.check, model, **how)
    data.files.append(arguments.model)  # no output may replace it
    chosen = options.estimator(arguments) | {"noise": options.noise(arguments, data.noise)}
    return write_report(
        arguments.output,
        model,
        data,
        check=check,
        method=arguments.method,
        frames=arguments.frames,
        derived=arguments.derived,
        peaks=arguments.peak,
        limits=arguments.limit,
        **chosen,
    )


def place_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    model, how = _load(arguments, comm), table_options(_tables(arguments))
    if arguments.candidates:
        candidates = siting.from_file(model, arguments.candidates, how)
    else:
        candidates = siting.from_mesh(model, arguments.boundary, arguments.component)
    installed = arguments.installed and siting.from_file(model, arguments.installed, how)
    count = max(len(model.background), len(installed or ()) + 1) if arguments.count is None else arguments.count
    rule = arguments.rule or ("error" if arguments.quantity else "beta")
    placed = siting.place(
        model, candidates, count, rule, installed, arguments.spacing, arguments.sigma, arguments.quantity
    )
    layout, sensors = placed.layout, placed.sensors
    given = [path for path in (arguments.model, arguments.candidates, arguments.installed) if path]
    with atomic.staging(comm, arguments.output.parent, inputs=given) as folder:
        on_root(comm, lambda: append_table(folder / arguments.output.name, layout.columns(Vocabulary.of(model))))
    modes = min(count, len(model.background))
    beta = replace(model, background=model.background[:modes]).estimator(sensors, "pbdw").beta
    figures = {"candidates": len(candidates), "sensors": count, "modes": modes, "beta": beta}
    return figures | {"sigma": placed.sigma, "expected_errors": placed.expected, "output": str(arguments.output)}


def info_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    model = model_file.load(arguments.model, comm)
    ranges = {name: [values.min(), values.max()] for name, values in model.background.parameters.items()}
    return {
        "format_version": model_file.version_of(arguments.model, comm),
        **options.described(model),
        "parameter_ranges": ranges,
        "parameter_units": model.parameter_units,
        **model.training,
    }


def _load(arguments: Namespace, comm: MPI.Comm) -> Model:
    model = with_units(model_file.load(arguments.model, comm), dict(arguments.model_unit))
    return replace(model, background=model.background[: arguments.modes])


def _tables(arguments: Namespace) -> dict[str, Any]:
    plain = ("names", "ignore", "missing", "encoding", "delimiter", "decimal", "dates", "sheet")
    return {"columns": dict(arguments.column), "units": dict(arguments.unit)} | {
        name: getattr(arguments, name) for name in plain
    }
