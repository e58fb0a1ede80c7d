"""The exported file. `docs/twin.md` describes its inputs and outputs."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ...estimators.pbdw import PBDW
from ...estimators.tracking import Tracker
from ...estimators.twin import Static, Twin, twin_of
from ...runtime.errors import FemdaError
from ...runtime.parallel import on_root, together
from ...sensors import Sensors
from ..atomic import staging, writing
from ..extras import library
from . import twin_steps
from .container import require_not_folder
from .graph import Graph, Value


def export(frozen: PBDW | Tracker, path: str | os.PathLike[str], outputs: Sensors | None = None) -> None:
    """Write a frozen estimator as one ONNX file, which runs without femda. It needs the extra `export`. Collective.

    The file takes `readings`, with NaN for those that are missing, and gives `mean`, `std` and `misfit` for each frame.

    Args:
        frozen: From `estimator.frozen`. If that had `times`, the file is its filter, and has a `state` too.
        path: The file. An earlier one of that name stays whole until the new one is complete.
        outputs: The sensors and quantities to estimate; by default every unknown of the field.

    Examples:
        >>> frozen = model.estimator().frozen(np.random.default_rng(1).normal(sensors(state), 0.001, (20, 25)))
        >>> femda.export(frozen, "twin.onnx", outputs=femda.sensors.points(V, [(0.45, 0.5)]))
    """
    if not isinstance(frozen, PBDW | Tracker):
        raise FemdaError(f"femda.export takes what estimator.frozen(readings) gave, not {type(frozen).__name__}.")
    pipeline, path = frozen.internal if isinstance(frozen, PBDW) else frozen.internal.pipeline, Path(path)
    with together(pipeline.comm):
        onnx = library("onnx", "export", path, "Writing")
        require_not_folder(path)
    twin = twin_of(pipeline, outputs)

    def write(scratch: Path) -> None:
        with writing(path):
            (scratch / path.name).write_bytes(_serialised(Graph(onnx), twin))

    with staging(pipeline.comm, path.parent) as scratch:
        on_root(pipeline.comm, lambda: write(scratch))


def _serialised(graph: Graph, twin: Twin) -> bytes:
    core, facts, q = twin.core, dict(twin.facts), len(twin.facts["output_names"])
    readings = graph.input("readings", "frames", len(twin.zero))
    given = readings.apply("Abs") < np.inf
    if not np.isnan(twin.stuck).all():
        given = given & ~((readings - twin.stuck).apply("Abs") < 1e-12 * np.abs(twin.stuck) + 1e-300)
    rows = [given.where((readings - twin.zero) / twin.gain - twin.expected, 0.0), given.astype(float)]

    def results(found: twin_steps.Result, values: Value) -> list[Value]:
        variance = found.variance
        if doubt := twin.doubt:
            errors = (doubt.slopes * ((values + doubt.centre) * found.used) + doubt.shifts) @ doubt.response
            variance = variance + (errors * errors).sum(0).reshape(-1)
        return [found.mean, variance.apply("Sqrt"), found.squares / found.used.sum().apply("Max", 1.0)]

    shapes, last = {"mean": [q], "std": [q], "misfit": list[int]()}, dict[str, Any]()
    if isinstance(core, Static):

        def frame(values: Value, given: Value) -> list[Value]:
            return results(twin_steps.frame(graph, core, values, given), values)

        found = graph.scan([], rows, frame, list(shapes.values()))
    else:

        def step(state: Value, values: Value, given: Value, inputs: Value | None = None) -> list[Value]:
            state, own = twin_steps.filtered(graph, core, state, values, given, inputs)
            return [state, *results(own, values)]

        facts["state_size"] = size = twin_steps.state_size(core)
        state = graph.input("state", size)
        rows += [graph.input("inputs", "frames", len(facts["input_names"]))] if facts["input_names"] else []
        state, *found = graph.scan([state], rows, step, [[size], *shapes.values()])
        last["next_state"] = state, [size]
    outputs: dict[str, Any] = {
        name: (own, ["frames", *shape]) for own, (name, shape) in zip(found, shapes.items(), strict=True)
    }
    return graph.serialised({**outputs, **last}, {name: json.dumps(value) for name, value in facts.items()})
