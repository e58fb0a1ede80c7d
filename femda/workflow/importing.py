"""Snapshots from another solver, dressed as a problem so that they train like one."""

import re
from collections.abc import Sequence
from pathlib import Path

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


class Imported(Problem):
    """Several arrays make a mixed space, in which each counts by its own size. Collective."""

    def __init__(
        self, comm: MPI.Comm, path: Path, fields: Sequence[str], table: Path | None, memory: float | None
    ) -> None:
        series = Series(path, comm, fields)
        self.space, self.domain, self.fields = series.space, series.domain, dict.fromkeys(series.fields, "")
        self.sources = [
            path,
            *series.files,
            *([table] if table else []),
            *([] if series.files else [path.with_suffix(".h5")]),
        ]
        known = (
            on_root(comm, lambda: _parameters(table, series))
            if table
            else {"time": series.times}
            if series.times
            else {}
        )
        self.snapshots = Snapshots(
            map(series.state, progress(range(len(series.labels)), "snapshots")), known, memory=memory
        )
        weights = [1.0]
        if len(series.fields) > 1:
            mass = l2(self.space)
            sizes = [
                sum(
                    mass._squared_norms(Basis.of(self.space, block.array * mask[:, None])).sum()
                    for _, block in self.snapshots._walk()
                )
                for mask in spaces.part_masks(self.space)
            ]
            weights = [float(max(sizes) / size) if size else 1.0 for size in sizes]
        by_cell = any(by_cell for by_cell, _ in series.fields.values())
        self.pod_product = l2(self.space, weight=weights)
        self.ambient_product = h1(self.space, spaces.extent(self.space) / 10, weight=weights, jumps=by_cell)


def _parameters(path: Path, series: Series) -> dict[str, np.ndarray]:
    """A row for each state: in their order, or named in a column `file`."""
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
    return columns
