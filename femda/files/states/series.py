"""States that another solver wrote: a folder of VTU files, a .pvd collection, or an XDMF series."""

import re
import xml.etree.ElementTree as ET
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from mpi4py import MPI
from scipy.spatial import cKDTree

from ...algebra import spaces
from ...runtime import compat
from ...runtime.errors import FemdaError, listing
from ...runtime.exchange import Exchange, bounds_of
from ...runtime.parallel import on_root, private, together
from ..atomic import reading
from ..meshes import xdmf
from ..meshes.domain import distribute
from ..meshes.mesh_data import mesh_data, read_source


def is_series(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in (".xdmf", ".xmf", ".pvd")


class Series:
    """Rank 0 reads one state at a time, and shares it out. All calls are collective."""

    def __init__(self, path: Path, comm: MPI.Comm, chosen: Sequence[str]) -> None:
        self._path, self._comm, data = path, private(comm), None
        self.files, self.labels, self.times = on_root(self._comm, self._list)
        with together(self._comm):
            if comm.rank == 0:
                self._first = self._source(0)
                data = mesh_data(self._first, path)
                self._cells = data.listed
        # By name: whether it is given by cell, and its components.
        self.fields: dict[str, tuple[bool, int]] = on_root(self._comm, lambda: self._fields(chosen, data))
        self.domain = distribute(comm, data)
        mesh = self.domain.mesh
        shape, degree = mesh.basix_cell(), mesh.ufl_domain().ufl_coordinate_element().degree
        parts = [
            basix.ufl.element(
                *(("DG", shape, 0) if by_cell else ("Lagrange", shape, degree)), shape=(width,) if width > 1 else None
            )
            for by_cell, width in self.fields.values()
        ]
        self.space = fem.functionspace(mesh, parts[0] if len(parts) == 1 else basix.ufl.mixed_element(parts))
        nodes = np.asarray(mesh.geometry.input_global_indices)[compat.geometry_dofmap(mesh)].ravel()
        self._from_root = {
            False: Exchange(self._comm, nodes, bounds_of(self._comm, len(data.points) if data else 0)),
            True: Exchange(
                self._comm,
                np.asarray(mesh.topology.original_cell_index),
                bounds_of(self._comm, len(data.cells) if data else 0),
            ),
        }

    def _list(self) -> tuple[list[Path], list[str], list[float]]:
        path = self._path
        with reading(path):
            if path.is_dir():
                found = next((files for end in ("pvtu", "vtu", "vtk") if (files := [*path.glob(f"*.{end}")])), [])
                found.sort(
                    key=lambda file: [int(word) if word.isdecimal() else word for word in re.split(r"(\d+)", file.name)]
                )
                times = []
            elif path.suffix.lower() == ".pvd":
                entries = list(ET.parse(path).iter("DataSet"))
                found, times = (
                    [path.parent / e.attrib["file"] for e in entries],
                    [float(e.get("timestep", 0)) for e in entries],
                )
            else:
                self._xdmf = xdmf.File(path)
                if self._xdmf.times:
                    return [], [f"{path.name} at time {time:g}" for time in self._xdmf.times], self._xdmf.times
                found = []
        if not found:
            raise FemdaError(
                f"{path} holds no states. Give a folder of .vtu files, a .pvd file, or an XDMF time series."
            )
        return found, [file.name for file in found], times

    def _source(self, index: int) -> Any:
        if self.files:
            return read_source(self.files[index])
        with reading(self._path):
            return self._xdmf.state(index)

    def _fields(self, chosen: Sequence[str], data: Any) -> dict[str, tuple[bool, int]]:
        arrays = {
            name: (name not in self._first.point_data, self._array(self._first, name))
            for name in {**self._first.point_data, **self._first.cell_data}
        }
        names = list(chosen) or [name for name, (_, values) in arrays.items() if values.dtype.kind == "f"]
        if not names or set(names) - set(arrays):
            raise FemdaError(
                f"{self._path} has the arrays {listing(arrays) or 'none'}. Choose among them with --field."
            )
        gdim, fields = data.points.shape[1], {}
        for name in names:
            by_cell, values = arrays[name]
            padded = values.shape[1] == 3 and not values[:, gdim:].any()  # VTK's vectors always have three components
            fields[name] = by_cell, gdim if padded else values.shape[1]
        return fields

    @staticmethod
    def _array(source: Any, name: str) -> np.ndarray:
        dim = max(block.dim for block in source.cells)
        blocks = (
            [source.point_data[name]]
            if name in source.point_data
            else [
                values for values, block in zip(source.cell_data[name], source.cells, strict=True) if block.dim == dim
            ]
        )
        return np.concatenate([values.reshape(len(values), -1) for values in blocks])

    def state(self, index: int) -> fem.Function:
        with together(self._comm):
            arrays = (
                self._arrays(index)
                if self._comm.rank == 0
                else [np.empty((0, width)) for _, width in self.fields.values()]
            )
        state = fem.Function(self.space)
        for part, (by_cell, _), values in zip(spaces.parts(self.space), self.fields.values(), arrays, strict=True):
            for component, column in zip(spaces.components(part), self._from_root[by_cell].get(values).T, strict=True):
                state.x.array[component.dofmap.list.ravel()] = column
        return state

    def _arrays(self, index: int) -> list[np.ndarray]:
        source, label, arrays = self._source(index), self.labels[index], []
        for name, (by_cell, width) in self.fields.items():
            if name not in (source.cell_data if by_cell else source.point_data):
                raise FemdaError(f"{label} lacks the array '{name}', which {self.labels[0]} has.")
            values = self._array(source, name)[self._order(source, by_cell, label)].astype(float)
            if values.shape[1] < width or values[:, width:].any():
                raise FemdaError(f"'{name}' has other components in {label} than the {width} of {self.labels[0]}.")
            if not np.isfinite(values).all():
                raise FemdaError(f"'{name}' holds NaN or infinity in {label}. Remove that state.")
            arrays.append(np.ascontiguousarray((values[self._cells] if by_cell else values)[:, :width]))
        return arrays

    def _order(self, source: Any, by_cell: bool, label: str) -> Any:
        """Where the first state's nodes or cells are in this one: a parallel solver may number each file anew."""

        def places(mesh: Any) -> np.ndarray:
            dim = max(block.dim for block in mesh.cells)
            return (
                np.vstack([mesh.points[b.data].mean(axis=1) for b in mesh.cells if b.dim == dim])
                if by_cell
                else mesh.points
            )

        wanted, given = places(self._first), places(source)
        if np.array_equal(wanted, given):
            return slice(None)
        if wanted.shape == given.shape:
            distances, order = cKDTree(given).query(wanted)
            if distances.max() <= 1e-6 * np.ptp(wanted, axis=0).max() and len(set(order)) == len(order):
                return order
        raise FemdaError(f"{label} has another mesh than {self.labels[0]}. Interpolate all states onto one mesh.")
