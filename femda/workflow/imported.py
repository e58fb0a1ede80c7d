"""Snapshots from another solver, dressed as a problem so that they train like one."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
from mpi4py import MPI

from ..algebra import spaces
from ..algebra.basis import Basis
from ..algebra.products import h1, l2
from ..files.states.pairing import paired
from ..files.states.series import Series
from ..files.states.survey import SurveyError
from ..manifold.problem import Problem
from ..manifold.snapshots import Snapshots
from ..runtime.errors import FemdaError, listing
from ..runtime.parallel import on_root
from ..runtime.progress import progress
from .passes import span_of

_OFFSET = 1e-6  # of a part's mean, so that the round-off of a constant part is not magnified


class ImportedSnapshots(Snapshots):
    """With what their files say of them."""

    def __init__(
        self, series: Series, path: Path, others: list[Path], table: Path | None, memory: float | None
    ) -> None:
        entries, self.name, self.domain = series.entries, path.resolve().stem, series.domain
        self.fields, own = dict.fromkeys(series.fields, ""), list(dict.fromkeys(entry.file for entry in entries))
        self.files = [
            path,
            *own,
            *others,
            *(file.with_suffix(".h5") for file in own if file.suffix in (".xdmf", ".xmf")),
        ]
        has_times = all(entry.time is not None for entry in entries)
        self.times = np.array([entry.time for entry in entries]) if has_times else None
        self.time_step, known = (
            cast(float | str | None, None),
            dict[str, Any]({"time": self.times} if has_times else {}),
        )
        known |= {
            name: [e.parameters[name] for e in entries]
            for name in entries[0].parameters
            if all(name in e.parameters for e in entries)
        }
        self.inputs: dict[str, str] = {}  # their units
        self.parameter_units: dict[str, str] = {}
        runs = {entry.run for entry in entries}
        self.account: dict[str, Any] = {
            "states": len(entries),
            **({"runs": len(runs)} if len(runs) > 1 else {}),
            **series.account,
        }
        if table:
            found = on_root(spaces.comm_of(series.space), lambda: paired(table, entries))
            known, self.parameter_units, self.account["parameters_paired"] = found
        super().__init__(map(series.state, progress(range(len(entries)), "snapshots")), known, memory=memory)


def read_snapshots(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    fields: Sequence[str] = (),
    parameters: str | os.PathLike[str] | None = None,
    memory: float | None = None,
    time_step: float | str | None = None,
    inputs: Sequence[str] = (),
    mesh: str | os.PathLike[str] | None = None,
) -> Snapshots:
    """Read another solver's results, with their mesh, for `femda.train` or `femda.pod`. Collective.

    Args:
        path: A folder of VTK files or of runs, a .pvd or XDMF series, an OpenFOAM case, or another of the page "Files".
        comm: The ranks that share the mesh.
        fields: The names of the arrays to take; by default all real ones. Several make one mixed state.
        parameters: A table with a row for each state or run: named in a column `file`, or else in their order.
        memory: As for `Snapshots`.
        time_step: Between the states, in seconds or as text such as "10min". By default their times tell, if they have
            any. "none" says that they are no transient.
        inputs: The columns of `parameters` that drive the transient, such as a heater's power.
        mesh: The mesh's file, if `path` is a NumPy or MAT matrix of states.

    Examples:
        >>> _ = femda.write_fields("runs", snapshots, "temperature")
        >>> femda.read_snapshots("runs/temperature.pvd")
        <24 snapshots of 289 unknowns>
    """
    chosen, (table, grid) = (
        [fields] if isinstance(fields, str) else fields,
        (None if p is None else Path(p) for p in (parameters, mesh)),
    )

    def imported(thorough: bool) -> ImportedSnapshots:
        series = Series(Path(path), comm, chosen, grid, thorough)
        return ImportedSnapshots(series, Path(path), [p for p in (table, grid) if p], table, memory)

    step = time_step if time_step in (None, "none") else span_of(time_step, "The time step")  # type: ignore[arg-type]
    try:
        snapshots = imported(thorough=False)
    except SurveyError:
        snapshots = imported(thorough=True)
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
        broken = spaces.is_discontinuous(space)
        self.pod_product = l2(space, weight=weights)
        self.ambient_product = h1(space, spaces.extent(space) / 10, weight=weights, jumps=broken)
