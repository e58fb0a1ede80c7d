"""What DOLFINx's VTXWriter writes: a folder in ADIOS2's format, with a block for each rank."""

import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np

from ..extras import library
from .grids import Arrays, Grid, from_vtk, joined


class File:
    def __init__(self, path: Path) -> None:
        self._path, self._file = path, library("adios2", "vtx", path).FileReader(str(path))
        self._steps = {
            name: int(about["AvailableStepsCount"]) for name, about in self._file.available_variables().items()
        }
        self._layout = ET.fromstring(np.ravel(self._file.read_attribute_string("vtk.xml"))[0])
        self.times = [
            float(np.ravel(self._file.read("step", step_selection=[k, 1]))[0]) for k in range(self._steps["step"])
        ]

    def _read(self, name: str, step: int, block: int) -> np.ndarray:
        """A mesh that stays the same may be written only once."""
        values = self._file.read(name, block_id=block, step_selection=[min(step, self._steps[name] - 1), 1])
        return values.reshape(len(values), -1)

    def grid(self, step: int = 0) -> Grid:
        code = int(np.ravel(self._file.read("types", step_selection=[0, 1]))[0])

        def arrays(section: str, block: int) -> Arrays:
            names = (array.attrib["Name"] for array in self._layout.iterfind(f".//{section}/DataArray"))
            return {name: self._read(name, step, block) for name in names if name in self._steps}

        def piece(block: int) -> Grid:
            cells = self._read("connectivity", step, block)[:, 1:].astype(np.int64)
            ends, data = (
                cells.shape[1] * np.arange(1, len(cells) + 1),
                (arrays("PointData", block), arrays("CellData", block)),
            )
            return from_vtk(
                self._path, self._read("geometry", step, block), cells.ravel(), ends, np.full(len(cells), code), data
            )

        blocks = self._file.all_blocks_info("connectivity")[0]
        return joined(piece(k) for k, about in enumerate(blocks) if not about["Count"].startswith("0,"))
