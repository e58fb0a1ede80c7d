"""XDMF meshes and series. meshio reads neither DOLFINx's series nor its tags."""

import re
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from ...runtime.errors import FemdaError
from .grids import Arrays, Block, Grid, joined

# XDMF's names: the kind, its count of nodes, and its number in a mixed topology.
_CELLS = {"polyvertex": ("vertex", 1, 1), "polyline": ("line", 2, 2), "polygon": ("polygon", 0, 3)}
_CELLS |= {"triangle": ("triangle", 3, 4), "quadrilateral": ("quad", 4, 5), "tetrahedron": ("tetra", 4, 6)}
_CELLS |= {"pyramid": ("pyramid", 5, 7), "wedge": ("wedge", 6, 8), "hexahedron": ("hexahedron", 8, 9)}
_CELLS |= {"edge3": ("line3", 3, 34), "quadrilateral9": ("quad9", 9, 35), "hexahedron27": ("hexahedron27", 27, 50)}
_CELLS |= dict.fromkeys(["triangle6", "tri6"], ("triangle6", 6, 36))
_CELLS |= dict.fromkeys(["quadrilateral8", "quad8"], ("quad8", 8, 37))
_CELLS |= dict.fromkeys(["tetrahedron10", "tet10"], ("tetra10", 10, 38))
_CELLS |= dict.fromkeys(["hexahedron20", "hex20"], ("hexahedron20", 20, 48))


@dataclass
class _Piece:
    """One mesh in one state, with the arrays that one or more grids put on it."""

    topology: ET.Element
    geometry: ET.Element
    attributes: dict[str, ET.Element]

    def is_like(self, other: "_Piece") -> bool:
        pairs = (self.topology, other.topology), (self.geometry, other.geometry)
        return all(a is b or "".join(a.itertext()).split() == "".join(b.itertext()).split() for a, b in pairs)


class File:
    """`times` has one entry for each state. Grids at one time make one state, be they fields or blocks; but a field
    that comes again on its mesh begins another."""

    def __init__(self, path: Path) -> None:
        self._path, self._root = path, ET.parse(path).getroot()
        self._leaves = [leaf for grid in self._root.iterfind("./*/Grid") for leaf in self._walk(grid, None)]
        if not self._leaves:
            raise FemdaError(f"{path} holds no grid.")
        self._grids = [grid for grid, _ in self._leaves]
        self._states: list[list[_Piece]] = []
        self.times: list[float] = []
        at_time: dict[float, list[list[_Piece]]] = {}
        for grid, time in self._leaves:
            if time is None or not (piece := self._piece(grid)).attributes:
                continue
            if not any(self._taken(state, piece) for state in at_time.setdefault(time, [])):
                at_time[time].append(state := [piece])
                self._states.append(state)
                self.times.append(time)

    def _walk(self, grid: ET.Element, time: float | None) -> Iterator[tuple[ET.Element, float | None]]:
        own, children = grid.find("Time"), grid.findall("Grid")
        time = float(own.attrib["Value"]) if own is not None and "Value" in own.attrib else time
        times: list[float | None] = [time] * len(children)
        if grid.get("CollectionType") == "Temporal":
            listed = self._data(own).ravel() if own is not None and len(own) else np.arange(len(children), dtype=float)
            is_slab = own is not None and own.get("TimeType") == "HyperSlab"
            times = (listed[0] + listed[1] * np.arange(len(children)) if is_slab else listed).tolist()
        if not children and grid.get("GridType", "Uniform") == "Uniform":
            yield grid, time
        for child, at in zip(children, times[: len(children)], strict=True):
            yield from self._walk(child, at)

    def _taken(self, state: list[_Piece], piece: _Piece) -> bool:
        """Adds the piece to the state, if it belongs there."""
        for other in state:
            if other.is_like(piece) or self._has_mesh_of(other, piece):
                is_new = not other.attributes.keys() & piece.attributes.keys()
                other.attributes |= piece.attributes if is_new else {}
                return is_new
        state.append(piece)
        return True

    def _has_mesh_of(self, one: _Piece, other: _Piece) -> bool:
        """Legacy FEniCS writes the mesh anew with each field."""
        pairs = (one.geometry, other.geometry), (one.topology, other.topology)
        return all(len(a) == len(b) == 1 and np.array_equal(self._data(a), self._data(b)) for a, b in pairs)

    def _piece(self, grid: ET.Element) -> _Piece:
        attributes = {attribute.attrib["Name"]: attribute for attribute in grid.findall("Attribute")}
        return _Piece(self._part(grid, "Topology"), self._part(grid, "Geometry"), attributes)

    def _part(self, grid: ET.Element, name: str) -> ET.Element:
        """A grid's own; or that of the grid which it includes by name; or else the first."""
        if (own := grid.find(name)) is not None:
            return self._root.find(f"./*/{name}") if own.get("Reference") and not len(own) else own  # type: ignore[return-value]
        pointers = " ".join(child.get("xpointer", "") for child in grid if child.tag.endswith("include"))
        named = re.findall(r"@Name=['\"]([^'\"]*)", pointers)
        owners = (
            [inner for other in self._root.iter("Grid") if other.get("Name") in named for inner in other.iter("Grid")]
            if named
            else []
        )
        return next(part for owner in (*owners, *self._grids) if (part := owner.find(name)) is not None)

    def mesh(self) -> Grid:
        """The first grid, with the whole-numbered values of all grids without a time as groups; or the first state."""
        if self.times and self._leaves[0][1] is not None:
            return self.grid()
        grid = self._grid(_Piece(self._part(self._grids[0], "Topology"), self._part(self._grids[0], "Geometry"), {}))
        for other in (other for other, time in self._leaves if time is None and other.find("Topology") is not None):
            tagged = self._grid(self._piece(other))
            if not np.array_equal(tagged.points, grid.points) and tagged.dim == grid.dim:
                return joined(self._grid(self._piece(other)) for other, time in self._leaves if time is None)
            for block in tagged.blocks:
                if whole := [values for values in block.data.values() if (values == values.round()).all()]:
                    grid.blocks.append(Block(block.kind, block.nodes, {"tags": whole[0].astype(int)}))
        return grid

    def grid(self, step: int = 0) -> Grid:
        pieces = self._states[step] if self.times else [self._piece(self._grids[0])]
        return joined(self._grid(piece).checked(self._path) for piece in pieces)

    def _grid(self, piece: _Piece) -> Grid:
        form = piece.geometry.get("GeometryType") or piece.geometry.get("Type", "XYZ")
        if form not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise FemdaError(
                f"{self._path} has a structured grid ({form}). Save it as an unstructured one, or as .vtr."
            )
        points = np.column_stack([self._item(item).reshape(-1, len(form.split("_")[0])) for item in piece.geometry])
        blocks, at_points, by_cell = self._blocks(piece.topology), Arrays(), Arrays()
        count = sum(len(rows) for _, rows in blocks)
        for name, attribute in piece.attributes.items():
            if attribute.get("ItemType") == "FiniteElementFunction":
                is_nodal, values = self._function(attribute, blocks[0][0].nodes, len(points))
                (at_points if is_nodal else by_cell)[name] = values
            elif (centre := attribute.get("Center", "Node")) in ("Node", "Cell"):
                values, size = self._data(attribute), len(points) if centre == "Node" else count
                (at_points if centre == "Node" else by_cell)[name] = values.reshape(
                    len(values) if values.size % size else size, -1
                )
        for block, rows in blocks:
            block.data = {name: values[rows] if len(values) == count else values for name, values in by_cell.items()}
        return Grid(points, [block for block, _ in blocks], at_points)

    def _blocks(self, topology: ET.Element) -> list[tuple[Block, np.ndarray]]:
        """Each with its cells' numbers."""
        form = topology.get("TopologyType") or topology.attrib["Type"]
        if (name := form.lower().replace("_", "")) not in (*_CELLS, "mixed"):
            raise FemdaError(
                f"{self._path} has cells of the type {form}, which femda does not support. Save it as .vtu."
            )
        numbers = self._data(topology).astype(np.int64).ravel() - int(topology.get("BaseOffset", 0))
        if name != "mixed":
            nodes = numbers.reshape(-1, _CELLS[name][1] or int(topology.attrib["NodesPerElement"]))
            return [(Block(_CELLS[name][0], nodes), np.arange(len(nodes)))]
        kinds, found, at, count = (
            {code: (kind, width) for kind, width, code in _CELLS.values()},
            dict[tuple[str, int], list[list[int]]](),
            0,
            0,
        )
        listed = numbers.tolist()
        while at < len(listed):
            if listed[at] not in kinds:
                raise FemdaError(
                    f"{self._path} has cells of XDMF's type {listed[at]}, which femda does not support. Save it as "
                    ".vtu."
                )
            (kind, width), at = (
                ((kinds[listed[at]][0], max(listed[at + 1], 1)), at + 2)
                if listed[at] <= 3
                else (kinds[listed[at]], at + 1)
            )
            found.setdefault((kind, width), []).append([count, *listed[at : at + width]])
            at, count = at + width, count + 1
        return [(Block(kind, (rows := np.array(own))[:, 1:]), rows[:, 0]) for (kind, _), own in found.items()]

    def _function(self, attribute: ET.Element, cells: np.ndarray, count: int) -> tuple[bool, np.ndarray]:
        """Legacy FEniCS's `write_checkpoint`: each cell's unknowns, component by component, and their values."""
        element = attribute.get("ElementFamily"), attribute.get("ElementDegree")
        if element not in (("CG", "1"), ("DG", "0")) or attribute.get("ElementCell") in ("quadrilateral", "hexahedron"):
            raise FemdaError(
                f"{self._path} is a checkpoint of legacy FEniCS in {element[0]}{element[1]} elements; femda reads "
                "those in CG1 and DG0 on simplices. Write the function with XDMFFile.write."
            )
        unknowns, values = (self._item(item).ravel() for item in attribute.findall("DataItem")[:2])
        own = values[unknowns.astype(np.int64)].reshape(len(cells), -1)
        if element[0] == "DG":
            return False, own
        nodal = np.full((count, own.shape[1] // cells.shape[1]), np.nan)
        nodal[cells] = own.reshape(len(cells), -1, cells.shape[1]).swapaxes(1, 2)
        return True, nodal

    def _data(self, owner: ET.Element) -> np.ndarray:
        (item,) = owner.findall("DataItem")
        return self._item(item)

    def _item(self, item: ET.Element) -> np.ndarray:
        text = (item.text or "").strip()
        if reference := item.get("Reference"):
            target = self._root.find("." + (text if reference == "XML" else reference).removeprefix("/Xdmf"))
            if target is not None and not target.get("Reference"):
                return self._item(target)
        if reference or item.get("ItemType", "Uniform") != "Uniform" or item.get("Format", "XML") not in ("XML", "HDF"):
            form = "references" if reference else item.get("ItemType") or item.get("Format")
            raise FemdaError(
                f"{self._path} keeps its data as {form}, which femda does not support. Save plain HDF or XML."
            )
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        if item.get("Format", "XML") == "XML":
            return np.array(text.split(), dtype=float).reshape(shape)
        name, _, dataset = text.rpartition(":")
        if not (self._path.parent / name).is_file():
            raise FemdaError(f"{self._path} keeps its data in {name}, which is not beside it.")
        with h5py.File(self._path.parent / name, "r") as file:
            return file[dataset][...].reshape(shape)
