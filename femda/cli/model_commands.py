"""The commands that use a model. Each is collective, and returns its summary."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..estimators.model import Model
from ..files import atomic
from ..files.layouts import Vocabulary
from ..files.models import model_file
from ..files.readings import Reading, open_readings, read_calibration
from ..files.results import append_table
from ..files.tables import TableOptions
from ..report import outputs
from ..runtime.parallel import on_root
from ..workflow import siting
from ..workflow.reconstruction import Estimation
from . import options
from .options import Summary


def estimate_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    model = _load(arguments, comm)
    how = Reading(
        arguments.sensors,
        arguments.drop_outside,
        arguments.voxel and np.array(arguments.voxel),
        _table_options(arguments),
    )
    data = open_readings(arguments.data, model, how)
    check = arguments.check and open_readings(arguments.check, model, how)
    calibrated = arguments.calibration and read_calibration(arguments.calibration, model, data.sensors, how.options)
    noise = options.noise(arguments, calibrated or data.noise)
    chosen = {"sigma": data.sigma, "noise": noise, **options.estimator(arguments)}
    estimation = Estimation(model, data, check, arguments.method, chosen)
    given = [
        path
        for path in (arguments.model, arguments.data, arguments.sensors, arguments.check, arguments.calibration)
        if path
    ]
    with atomic.staging(comm, arguments.output, inputs=given) as folder:
        estimation.run(folder, arguments.frames)
        summary = estimation.summary()
        outputs.of_estimation(estimation, options.recorded(summary, arguments), folder)
        return options.saved(summary, arguments, folder, comm)


def place_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    model = _load(arguments, comm)
    if arguments.candidates:
        candidates = siting.from_file(model, arguments.candidates, _table_options(arguments))
    else:
        candidates = siting.from_mesh(model, arguments.boundary, arguments.component)
    installed = arguments.installed and siting.from_file(model, arguments.installed, _table_options(arguments))
    count = max(len(model.background), len(installed or ()) + 1) if arguments.count is None else arguments.count
    layout, sensors = siting.place(model, candidates, count, arguments.rule, installed, arguments.spacing)
    given = [path for path in (arguments.model, arguments.candidates, arguments.installed) if path]
    with atomic.staging(comm, arguments.output.parent, inputs=given) as folder:
        on_root(comm, lambda: append_table(folder / arguments.output.name, layout.columns(Vocabulary.of(model))))
    modes = min(count, len(model.background))
    beta = replace(model, background=model.background[:modes]).estimator(sensors, "pbdw").beta
    return {
        "candidates": len(candidates),
        "sensors": count,
        "modes": modes,
        "beta": beta,
        "output": str(arguments.output),
    }


def info_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    model = model_file.load(arguments.model, comm)
    ranges = {name: [values.min(), values.max()] for name, values in model.background.parameters.items()}
    return {
        "format_version": model_file.VERSION,
        **options.described(model),
        "parameter_ranges": ranges,
        **model.training,
    }


def _load(arguments: Namespace, comm: MPI.Comm) -> Model:
    model = options.with_units(model_file.load(arguments.model, comm), arguments)
    return replace(model, background=model.background[: arguments.modes])


def _table_options(arguments: Namespace) -> TableOptions:
    plain = ("names", "ignore", "missing", "encoding", "delimiter", "decimal", "dates", "sheet")
    return TableOptions(
        dict(arguments.column), dict(arguments.unit), **{name: getattr(arguments, name) for name in plain}
    )
