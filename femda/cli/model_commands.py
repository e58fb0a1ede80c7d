"""The commands that use a model. Each is collective, and returns its summary."""

from argparse import Namespace
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..algebra import spaces
from ..estimators.model import Model, in_shape, with_units
from ..estimators.pipeline import Options
from ..files import atomic
from ..files.models import model_file
from ..files.models.twin_file import export
from ..files.readings import Feed
from ..files.results import append_table
from ..files.tables.growing import STANDARD_INPUT, Growing
from ..files.vocabulary import Vocabulary
from ..report.live import Live
from ..report.outputs import write_report
from ..runtime.errors import FemdaError, listing
from ..runtime.journal import journal
from ..runtime.parallel import on_root
from ..workflow import exporting, placement
from ..workflow.findings import Requests
from ..workflow.following import Following
from ..workflow.reconstruction import Method
from ..workflow.tabled import Readings, account_of, options_for, read_readings, shaped_for, table_options, with_given
from . import options
from .options import Summary


def estimate_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    source = None if arguments.follow else arguments.data
    model = shaped_for(source, _load(arguments, comm), dict(arguments.given), table_options(_tables(arguments)))
    return reconstructed(arguments, model, arguments.method, arguments.model)


def reconstructed(arguments: Namespace, model: Model, method: Method, origin: Path) -> Summary:
    """The table's frames by this method. No output may replace the file that the model has as its `origin`."""
    given, comm = dict(arguments.given), spaces.comm_of(model.space)
    requests, opened = Requests(arguments.derived, arguments.peak, arguments.limit), partial(_opened, arguments, model)
    if arguments.dry_run:
        checked = {"check_table": account_of(opened(arguments.check)[0])} if arguments.check else {}
        return account_of(opened(arguments.data)[0]) | checked
    if arguments.follow:
        if flags := [f"--{name}" for name in ("check", "forecast") if getattr(arguments, name)]:
            raise FemdaError(f"{' and '.join(flags)} cannot go with --follow. Run it on the log as it stands.")
        on_root(comm, lambda: atomic.require_apart([arguments.output / "frames.csv"], [arguments.data]))
        log = Growing(arguments.data, table_options(_tables(arguments)))

        def feed() -> tuple[Feed, Options]:
            data, chosen = opened(log)
            return with_given(data.internal, model, given), options_for(data, model, chosen)

        with (
            journal() as kept,
            nullcontext() if arguments.serve is None else Live(model, arguments.serve, kept) as live,
        ):
            following = Following(arguments.output, log, model, arguments.idle, live)
            return following.run(feed, method, requests, arguments.history, arguments.frames or ())
    if arguments.serve is not None:
        raise FemdaError("--serve goes with --follow. Without that, open report.html in the output folder.")
    if arguments.idle is not None or arguments.data == STANDARD_INPUT:
        raise FemdaError("--idle, and - for standard input, go with --follow.")
    data, chosen = opened(arguments.data)
    check = arguments.check and read_readings(arguments.check, model, **_how(arguments))
    data.files.append(origin)
    chosen |= {name: getattr(arguments, name) for name in ("frames", "history", "forecast", "report")} | vars(requests)
    return write_report(arguments.output, model, data, check=check, given=given, method=method, **chosen)


def export_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    how, given = table_options(_tables(arguments)), dict(arguments.given)
    model = shaped_for(arguments.data, _load(arguments, comm), given, how)
    data, chosen = _opened(arguments, model, arguments.data)
    others = [arguments.model, *data.files, *filter(None, [arguments.outputs])]
    on_root(comm, lambda: atomic.require_apart([arguments.output], others))
    outputs = exporting.outputs_of(model, arguments.outputs, arguments.quantities, how.of_others())
    frozen = exporting.frozen_on_table(data, data.estimator(arguments.method, **chosen), given, arguments.history)
    export(frozen, arguments.output, outputs)
    return {"model": model.name, **exporting.summary(frozen, data, outputs), "output": str(arguments.output)}


def place_command(arguments: Namespace, comm: MPI.Comm) -> Summary:
    (model, others), how = in_shape(_load(arguments, comm), dict(arguments.given)), table_options(_tables(arguments))
    if others:
        raise FemdaError(f"Here --given takes only the parameters that set a shape, and {listing(others)} do not.")
    if arguments.candidates:
        candidates = placement.from_file(model, arguments.candidates, how)
    else:
        candidates = placement.from_mesh(model, arguments.boundary, arguments.component)
    installed = arguments.installed and placement.from_file(model, arguments.installed, how)
    count = max(len(model.background), len(installed or ()) + 1) if arguments.count is None else arguments.count
    rule = arguments.rule or ("error" if arguments.quantity else "beta")
    placed = placement.place(
        model, candidates, count, rule, installed, arguments.spacing, arguments.sigma, arguments.quantity
    )
    layout, sensors = placed.layout, placed.sensors
    given = [path for path in (arguments.model, arguments.candidates, arguments.installed) if path]
    words = Vocabulary.of(model)
    with atomic.staging(comm, arguments.output.parent, inputs=given) as folder:
        on_root(comm, lambda: append_table(folder / arguments.output.name, layout.columns(words)))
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


def _how(arguments: Namespace) -> dict[str, Any]:
    places = {name: getattr(arguments, name) for name in ("sensors", "drop_outside", "voxel", "snap")}
    return places | _tables(arguments)


def _opened(arguments: Namespace, model: Model, source: Any) -> tuple[Readings, dict[str, Any]]:
    """With the estimator's options."""
    data = read_readings(source, model, calibration=arguments.calibration, **_how(arguments))
    return data, options.estimator(arguments) | {"noise": options.noise(arguments, data.noise)}


def _load(arguments: Namespace, comm: MPI.Comm) -> Model:
    model = with_units(model_file.load(arguments.model, comm), dict(arguments.model_unit))
    return replace(model, background=model.background[: arguments.modes])


def _tables(arguments: Namespace) -> dict[str, Any]:
    plain = (
        "pixel",
        "origin",
        "shift",
        "rotate",
        "names",
        "ignore",
        "missing",
        "encoding",
        "delimiter",
        "decimal",
        "dates",
        "zone",
        "sheet",
        "convention",
    )
    return {"columns": dict(arguments.column), "units": dict(arguments.unit)} | {
        name: getattr(arguments, name) for name in plain
    }
