"""From a table of readings to a frozen estimator, for `femda export`. All calls are collective."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..algebra import spaces
from ..estimators.model import Model
from ..estimators.pbdw import PBDW
from ..files.tables import TableOptions
from ..runtime.errors import FemdaError, FemdaWarning
from ..sensors import Sensors
from .passes import way_for
from .placement import from_file
from .tabled import Readings, with_given


def outputs_of(model: Model, table: Path | None, quantities: bool, options: TableOptions) -> Sensors | None:
    """None stands for the whole field."""
    if quantities and model.quantities is None:
        raise FemdaError("The model has no quantities. Give a table of sensors with --outputs.")
    own = model.quantities if quantities else None
    if table is None:
        return own
    listed = from_file(model, table, options).build(model, False, table)[0]
    return listed + own if own else listed


def frozen_on_table(data: Readings, estimator: PBDW, given: Mapping[str, Any], history: str | None) -> PBDW:
    """The file has no input for parameters, so of the table's columns only those are used that stay the same."""
    known = dict(with_given(data.internal, data.model, given).given)
    for name, (values, deviations) in data.given.items():
        if name not in known and np.ptp(values) == 0:
            known[name] = float(values[0]), float(deviations[0])
        elif name not in known:
            message = f"The table's column '{name}' is not used, since an exported file takes no parameter that varies."
            warnings.warn(message, FemdaWarning, 1)
    if way_for(estimator.internal, data.internal, history, "filter") != "filter":
        return estimator.frozen(data.values, given=known)
    return estimator.frozen(data.values, data.seconds, inputs=data.inputs, given=known)


def summary(frozen: PBDW, data: Readings, outputs: Sensors | None) -> dict[str, Any]:
    assert frozen.internal.options.frozen is not None
    series = frozen.internal.options.frozen.series
    return {
        "frames": len(data.times),
        "readings": data.sensors.names,
        "outputs": outputs.names if outputs else f"all {spaces.sizes(data.model.space)[1]:,} unknowns",
        "history": "filter" if series else "none",
        **({"time_step": series.step, "inputs": list(data.inputs or ())} if series else {}),
    }
