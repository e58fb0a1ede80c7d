"""Snapshots from another solver, dressed as a problem so that they train like one."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from ..algebra import spaces
from ..algebra.basis import Basis
from ..algebra.products import h1, l2
from ..files.states.series import Series
from ..files.tables import TableOptions, read_table
from ..files.units import split_unit
from ..manifold.problem import Problem
from ..manifold.snapshots import Snapshots
from ..runtime.errors import FemdaError, listing
from ..runtime.parallel import on_root
from ..runtime.progress import progress
from .passes import span_of

_OFFSET = 1e-6  # of a part's mean, so that the round-off of a constant part is not magnified


class ImportedSnapshots(Snapshots):
    """With what their files say of them."""

    def __init__(self, series: Series, path: Path, table: Path | None, memory: float | None) -> None:
        self.name, self.domain, self.fields = path.resolve().stem, series.domain, dict.fromkeys(series.fields, "")
        self.files = [path, *(series.files or [path.with_suffix(".h5")]), *([table] if table else [])]
        known: dict[str, Any] = {"time": series.times} if series.times else {}
        self.times, self.time_step = np.array(series.times) if series.times else None, cast(float | str | None, None)
        self.inputs: dict[str, str] = {}  # their units
        self.parameter_units: dict[str, str] = {}
        if table:
            known, self.parameter_units = on_root(spaces.comm_of(series.space), lambda: _parameters(table, series))
        super().__init__(map(series.state, progress(range(len(series.labels)), "snapshots")), known, memory=memory)


def read_snapshots(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    fields: Sequence[str] = (),
    parameters: str | os.PathLike[str] | None = None,
    memory: float | None = None,
    time_step: float | str | None = None,
    inputs: Sequence[str] = (),
) -> Snapshots:
    """Read another solver's results, with their mesh, for `femda.train` or `femda.pod`. Collective.

    Args:
        path: A folder of .vtu, .pvtu or .vtk files, a .pvd collection, or an XDMF series.
        comm: The ranks that share the mesh.
        fields: The names of the arrays to take; by default all real ones. Several make one mixed state.
        parameters: A table with a row for each state, in the files' order or named in a column `file`.
        memory: As for `Snapshots`.
        time_step: Between the states, in seconds or as text such as "10min". By default their times tell, if they have
            any. "none" says that they are no transient.
        inputs: The columns of `parameters` that drive the transient, such as a heater's power.

    Examples:
        >>> _ = femda.write_fields("runs", snapshots, "temperature")
        >>> femda.read_snapshots("runs/temperature.pvd")
        <24 snapshots of 289 unknowns>
    """
    series = Series(Path(path), comm, [fields] if isinstance(fields, str) else fields)
    step = time_step if time_step in (None, "none") else span_of(time_step, "The time step")  # type: ignore[arg-type]
    snapshots = ImportedSnapshots(series, Path(path), None if parameters is None else Path(parameters), memory)
    snapshots.time_step = step
    for name in [inputs] if isinstance(inputs, str) else inputs:
        if name not in snapshots.parameters:
            raise FemdaError(
                f"The input '{name}' is no column of the parameters: {listing(snapshots.parameters) or 'none'}."
            )
        snapshots.inputs[name] = snapshots.parameter_units.pop(name, "")
        snapshots.internal.inputs[name] = snapshots.parameters.pop(name)
    return snapshots


class Given(Problem):
    """Snapshots dressed as a problem. Each part of a mixed space counts by its own variation. Collective."""

    def __init__(self, snapshots: Snapshots) -> None:
        self.space = space = snapshots.space
        if isinstance(snapshots, ImportedSnapshots):
            self.domain, self.fields = snapshots.domain, snapshots.fields
        weights, masks = [1.0], spaces.part_masks(space)
        if len(masks) > 1:
            mass, sizes = l2(space).internal, np.zeros(len(masks))
            mean = snapshots.internal.mean()
            for _, block in snapshots.internal.walk():
                varying = block.array - (1 - _OFFSET) * mean.array
                sizes += [mass.squared_norms(Basis.of(space, varying * mask[:, None])).sum() for mask in masks]
            weights = [float(sizes.max() / size) if size else 1.0 for size in sizes]
        broken = any(component.ufl_element().discontinuous for component in spaces.components(space))
        self.pod_product = l2(space, weight=weights)
        self.ambient_product = h1(space, spaces.extent(space) / 10, weight=weights, jumps=broken)


def _parameters(path: Path, series: Series) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """A row for each state: in their order, or named in a column `file`. And the columns' units."""
    table = read_table(path, TableOptions())
    rows = list(range(len(table)))
    if (named := table.find("file", "filename", "name")) and series.files:
        row_of = {key: row for row, text in enumerate(table.text(named)) for key in (Path(text).name, text)}
        if absent := [file.name for file in series.files if not {file.name, file.stem} & row_of.keys()]:
            raise FemdaError(f"{path} has no row for {listing(absent)}.")
        rows = [row_of.get(file.name, row_of.get(file.stem, 0)) for file in series.files]
    counter = table.find("run", "case", "id", "number", "no", "step", "sample", suffixes=False)
    if counter and not named and (np.diff(numbers := table.numbers(counter)) <= 0).any():
        in_names = [float(found[-1]) for file in series.files if (found := re.findall(r"\d+", file.stem))]
        if sorted(in_names) != sorted(numbers):
            raise FemdaError(
                f"The rows of {path} are not in the order of '{counter}'. Sort them, or add a column 'file'."
            )
        rows = [numbers.tolist().index(number) for number in in_names]
    if len(rows) != len(series.labels) or not table.has_header:
        raise FemdaError(
            f"{path} needs a header, and a row for each of the {len(series.labels)} states; it has {len(rows)}."
        )
    columns = {
        split_unit(label)[0]: table.numbers(label)[rows]
        for label in table.names
        if label not in (named, counter) and not label.startswith("index")
    }
    if gaps := [name for name, values in columns.items() if np.isnan(values).any()]:
        raise FemdaError(f"{path} lacks values of {listing(gaps)}.")
    units = {split_unit(label)[0]: table.unit_of(label) for label in table.names}
    return columns, {name: units[name] for name in columns if units[name]}
