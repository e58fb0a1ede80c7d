"""A table's columns beside its readings: the inputs that drive a transient, and parameters that are known."""

import warnings
from collections.abc import Container, Mapping
from dataclasses import dataclass

import numpy as np

from ..estimators.conditioning import ranges_of
from ..estimators.model import Model
from ..inference.forecast.dynamics import Transients
from ..runtime.errors import FemdaError, FemdaWarning, listing
from .tables import Source, Table, TableOptions, read_blocks


@dataclass(frozen=True)
class Known:
    """Each one's label, and its unit in the model."""

    inputs: dict[str, tuple[str, str]]
    parameters: dict[str, tuple[str, str]]

    @classmethod
    def of(cls, table: Table, model: Model, taken: Container[str]) -> "Known":
        """A column that is `taken` means something else, as x does beside a parameter x."""
        inputs, found = _inputs(table, model), {}
        for name in model.training.get("shape", ()):
            table.find(name)
        for name in ranges_of(model.background):
            label = table.find(f"given {name}") or table.find(name)
            if label and label not in taken and name not in inputs:
                found[name] = label, model.parameter_units.get(name, "")
        return cls(inputs, found)

    @property
    def width(self) -> int:
        return len(self.inputs) + 2 * len(self.parameters)

    def columns(self, table: Table) -> list[np.ndarray]:
        """The inputs; then each parameter, and its deviation."""
        columns = [table.numbers(*column) for column in self.inputs.values()]
        for name, (label, unit) in self.parameters.items():
            spread = table.find(f"std of {name}")
            deviations = table.numbers(spread, unit or None, True, label) if spread else np.zeros(len(table))
            columns += [table.numbers(label, unit or None), deviations]
        return columns


def time_step_of(model: Model) -> float | None:
    transients = model.background.internal.get(Transients)
    return transients.time_step if transients else None


def _inputs(table: Table, model: Model) -> dict[str, tuple[str, str]]:
    transients = model.background.internal.get(Transients)
    units = transients.input_units if transients else {}
    found = {name: (label, unit) for name, unit in units.items() if (label := table.find(name))}
    if absent := [name for name in units if name not in found]:
        message = f"{table.path} has no column for the input {listing(absent)}, so all inputs count as unknown."
        warnings.warn(f"{message} --column NAME=THEIRS maps one.", FemdaWarning, 1)
    return {} if absent else found


def constants(source: Source, options: TableOptions, units: Mapping[str, str]) -> dict[str, float]:
    """Those of these names that are columns, each with one number throughout."""
    found: dict[str, set[float]] = {}
    for table in read_blocks(source, options) if units else ():
        for name, unit in units.items():
            if label := table.find(name):
                values = table.numbers(label, unit or None)
                found.setdefault(name, set()).update(values[~np.isnan(values)].tolist())
                if len(found[name]) > 1:
                    raise FemdaError(
                        f"{table.path}: the shape's column '{label}' varies. Give each shape its own table."
                    )
        if not found:
            break
    return {name: min(values) for name, values in found.items() if values}
