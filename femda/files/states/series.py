"""States that another solver wrote, as Functions."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import basix.ufl
import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ...algebra import spaces
from ...runtime import compat
from ...runtime.errors import FemdaWarning
from ...runtime.exchange import Exchange, bounds_of
from ...runtime.parallel import on_root, private, together
from ..meshes.domain import distribute
from .entries import Entry
from .listing import entries_of
from .survey import Survey


class Series:
    """Rank 0 reads one state at a time, and shares it out. All calls are collective.

    Unless it is `thorough`, the first state stands for all, and `state` raises a SurveyError if it cannot.
    """

    def __init__(
        self, path: Path, comm: MPI.Comm, chosen: Sequence[str], mesh: Path | None = None, thorough: bool = False
    ) -> None:
        self._comm = private(comm)

        def surveyed() -> tuple[list[Entry], dict[str, tuple[bool, int]], bool, dict[str, int]]:
            self._entries = entries = entries_of(path, mesh, chosen)
            first, others = entries[0], ((entry.label, entry.load()) for entry in entries[1:] if thorough)
            self._survey = survey = Survey(path, (first.label, first.load()), others, chosen)
            if len(entries) == 1:
                warnings.warn(f"{path} holds only one state, so a model of it knows no variation.", FemdaWarning, 1)
            return [replace(entry, load=None) for entry in entries], survey.fields, survey.is_broken, survey.account  # type: ignore[arg-type]

        # By name, `fields` tells whether each is given by cell, and its components.
        self.entries, self.fields, self._is_broken, self.account = on_root(self._comm, surveyed)
        data = self._survey.data if comm.rank == 0 else None
        self.domain = distribute(comm, data)
        grid = self.domain.mesh
        shape, degree = grid.basix_cell(), grid.ufl_domain().ufl_coordinate_element().degree
        parts = [
            basix.ufl.element(
                "Lagrange",
                shape,
                0 if by_cell else degree,
                discontinuous=by_cell or self._is_broken,
                shape=(width,) if width > 1 else None,
            )
            for by_cell, width in self.fields.values()
        ]
        self.space = fem.functionspace(grid, parts[0] if len(parts) == 1 else basix.ufl.mixed_element(parts))
        nodes = np.asarray(grid.geometry.input_global_indices)[compat.geometry_dofmap(grid)]
        self._per_cell = nodes.shape[1] if self._is_broken else 1
        cells = np.asarray(grid.topology.original_cell_index)
        self._cells = Exchange(self._comm, cells, bounds_of(self._comm, len(data.cells) if data else 0))
        self._nodes = Exchange(self._comm, nodes.ravel(), bounds_of(self._comm, len(data.points) if data else 0))

    def state(self, index: int) -> fem.Function:
        arrays = [np.empty((0, width * (1 if by_cell else self._per_cell))) for by_cell, width in self.fields.values()]
        with together(self._comm):
            if self._comm.rank == 0:
                arrays = self._survey.values(self._entries[index].label, self._entries[index].load())
        state = compat.blank_function(self.space)
        for part, (by_cell, width), values in zip(spaces.parts(self.space), self.fields.values(), arrays, strict=True):
            own = (self._cells if by_cell or self._is_broken else self._nodes).get(values).reshape(-1, width)
            for component, column in zip(spaces.components(part), own.T, strict=True):
                state.x.array[component.dofmap.list.ravel()] = column
        return state
