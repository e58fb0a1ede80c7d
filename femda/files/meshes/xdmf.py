"""XDMF meshes and series. meshio reads neither DOLFINx's series nor its tags."""

import xml.etree.ElementTree as ET
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...runtime.errors import FemdaError

_CELLS = {"polyline": "line", "edge3": "line3", "triangle": "triangle", "triangle6": "triangle6", "tri6": "triangle6"}
_CELLS |= {"quadrilateral": "quad", "quadrilateral9": "quad9", "tetrahedron": "tetra", "tetrahedron10": "tetra10"}
_CELLS |= {"tet10": "tetra10", "hexahedron": "hexahedron", "hexahedron27": "hexahedron27", "polyvertex": "vertex"}


class File:
    """`times` has one entry for each state; grids at one time, one for each field, make one state."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._grids = [grid for grid in ET.parse(path).iter("Grid") if grid.find("Grid") is None]
        if not self._grids:
            raise FemdaError(f"{path} holds no grid.")
        self._steps: dict[float, list[ET.Element]] = {}
        for grid in self._grids:
            if (time := grid.find("Time")) is not None:
                self._steps.setdefault(float(time.attrib["Value"]), []).append(grid)
        self.times = list(self._steps)

    def mesh(self) -> Any:
        """The first grid, with the whole-numbered values of all grids without a time as tags."""
        import meshio

        blocks, tags = [self._cells(self._grids[0])], []
        for grid in self._grids:
            values = [
                a for a in self._values([grid], "Cell").values() if grid.find("Time") is None and (a == a.round()).all()
            ]
            if values and grid.find("Topology") is not None:
                blocks.append(self._cells(grid))
                tags.append(values[0][:, 0].astype(int))
        return meshio.Mesh(
            self._points(self._grids[0]), blocks, cell_data={"tags": [np.zeros(len(blocks[0][1]), int), *tags]}
        )

    def state(self, step: int) -> Any:
        import meshio

        grids = self._steps[self.times[step]] if self.times else self._grids[:1]
        by_cell = {name: [values] for name, values in self._values(grids, "Cell").items()}
        return meshio.Mesh(self._points(grids[0]), [self._cells(grids[0])], self._values(grids, "Node"), by_cell)

    def _part(self, grid: ET.Element, name: str) -> ET.Element:
        """A step's own, or else the first, which it includes by reference."""
        return next(part for owner in (grid, *self._grids) if (part := owner.find(name)) is not None)

    def _points(self, grid: ET.Element) -> np.ndarray:
        geometry = self._part(grid, "Geometry")
        return self._data(geometry).reshape(
            -1, {"X": 1, "XY": 2, "XYZ": 3}[geometry.get("GeometryType") or geometry.get("Type", "XYZ")]
        )

    def _cells(self, grid: ET.Element) -> tuple[str, np.ndarray]:
        topology = self._part(grid, "Topology")
        kind = topology.get("TopologyType") or topology.attrib["Type"]
        if (name := _CELLS.get(kind.lower().replace("_", ""))) is None:
            raise FemdaError(f"{self._path} has cells of the type {kind}. Save it with one kind of simplex or brick.")
        return name, self._data(topology).astype(np.int64)

    def _values(self, grids: list[ET.Element], centre: str) -> dict[str, np.ndarray]:
        attributes = [a for grid in grids for a in grid.findall("Attribute") if a.get("Center", "Node") == centre]
        return {a.attrib["Name"]: (values := self._data(a)).reshape(len(values), -1) for a in attributes}

    def _data(self, owner: ET.Element) -> np.ndarray:
        (item,) = owner.findall("DataItem")
        text, shape = (item.text or "").strip(), [int(size) for size in item.attrib["Dimensions"].split()]
        if item.get("Format", "XML") == "XML":
            return np.array(text.split(), dtype=float).reshape(shape)
        if item.get("Format") != "HDF":
            raise FemdaError(f"{self._path} keeps its data as {item.get('Format')}. Save it as HDF or XML.")
        name, _, dataset = text.rpartition(":")
        if not (self._path.parent / name).is_file():
            raise FemdaError(f"{self._path} keeps its data in {name}, which is not beside it.")
        with h5py.File(self._path.parent / name, "r") as file:
            return file[dataset][...].reshape(shape)
