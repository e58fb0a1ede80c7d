"""Files that the library vtk reads: OpenFOAM, Exodus, EnSight, CGNS, and VTK's own that meshio cannot."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.errors import FemdaError
from ..extras import library
from .grids import Arrays, Grid, from_vtk, joined

_XML = ("IOXML", "vtkXMLGenericDataObjectReader")
READERS = dict.fromkeys(
    [".vtm", ".vtp", ".vti", ".vts", ".vtr", ".vtu", ".pvtp", ".pvti", ".pvts", ".pvtr", ".pvtu"], _XML
)
READERS |= {".vtk": ("IOLegacy", "vtkGenericDataObjectReader"), ".vtkhdf": ("IOHDF", "vtkHDFReader")}
WITH_TIMES = dict.fromkeys([".e", ".exo", ".ex2", ".exii", ".g", ".gen"], ("IOExodus", "vtkExodusIIReader"))
WITH_TIMES |= {".case": ("IOEnSight", "vtkGenericEnSightReader"), ".cgns": ("IOCGNSReader", "vtkCGNSReader")}
WITH_TIMES |= {".foam": ("IOGeometry", "vtkOpenFOAMReader"), ".openfoam": ("IOGeometry", "vtkOpenFOAMReader")}
WITH_TIMES |= {".vtkhdf": READERS[".vtkhdf"]}
READERS |= WITH_TIMES


class File:
    """`times` has one for each state; or none, if the file has one state and no time."""

    def __init__(self, path: Path, ending: str = "") -> None:
        self._path, (module, name) = path, READERS[ending := ending or path.suffix.lower()]
        is_foam = name == "vtkOpenFOAMReader"
        if is_foam and _is_decomposed(path.parent):
            module, name = "IOParallel", "vtkPOpenFOAMReader"
        self._reader = reader = getattr(self._vtk(module), name)()
        with self._watched():
            (reader.SetCaseFileName if ending == ".case" else reader.SetFileName)(str(path.absolute()))
            if name == "vtkPOpenFOAMReader":
                reader.SetCaseType(0)
            if is_foam:
                reader.CreateCellToPointOff()
                reader.SkipZeroTimeOff()
            reader.UpdateInformation()
            self._ask_for_all(name)
            key = self._vtk("CommonExecutionModel").vtkStreamingDemandDrivenPipeline.TIME_STEPS()
            self.times = list(reader.GetOutputInformation(0).Get(key) or ())
            self._asked = self.times  # VTK finds a step by its time, so steps of one time need another way
            if name == "vtkExodusIIReader":
                reader.SetIgnoreFileTime(True)
                reader.UpdateInformation()
                self._asked = list(range(len(self.times)))
        if len(set(self._asked)) < len(self._asked):
            raise FemdaError(f"Several steps of {path} have one time, so VTK cannot tell them apart. Number them anew.")

    def _vtk(self, module: str) -> Any:
        return library(f"vtkmodules.vtk{module}", "vtk", self._path)

    def _ask_for_all(self, name: str) -> None:
        reader = self._reader
        if name == "vtkExodusIIReader":
            reader.ApplyDisplacementsOff()  # the mesh stays where it is
            for kind in (reader.NODAL, reader.ELEM_BLOCK):
                reader.SetAllArrayStatus(kind, 1)
        elif name == "vtkCGNSReader":
            reader.EnableAllCellArrays()
            reader.EnableAllPointArrays()
        elif name == "vtkGenericDataObjectReader":
            for kind in ("Scalars", "Vectors", "Tensors", "Fields"):
                getattr(reader, f"ReadAll{kind}On")()

    @contextmanager
    def _watched(self) -> Iterator[None]:
        """VTK raises nothing: it prints its errors."""
        core = self._vtk("CommonCore")
        before, log, verbosity = (
            core.vtkOutputWindow.GetInstance(),
            core.vtkStringOutputWindow(),
            core.vtkLogger.GetCurrentVerbosityCutoff(),
        )
        core.vtkOutputWindow.SetInstance(log)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
        try:
            yield
        finally:
            core.vtkOutputWindow.SetInstance(before)
            core.vtkLogger.SetStderrVerbosity(core.vtkLogger.ConvertToVerbosity(int(verbosity)))
        if "ERROR" in (text := log.GetOutput()):
            reason = " ".join(text.partition("ERROR")[2].partition("): ")[2].partition("\n\n")[0].split())
            raise FemdaError(f"Cannot read {self._path}. VTK says: {reason[:300]}")

    def grid(self, step: int = 0) -> Grid:
        with self._watched():
            _ = self._reader.UpdateTimeStep(self._asked[step]) if self.times else self._reader.Update()
            return joined(map(self._converted, _leaves(self._reader.GetOutputDataObject(0))))

    def _converted(self, given: Any) -> Grid:
        as_numpy: Callable[[Any], np.ndarray] = library("vtkmodules.util.numpy_support", "vtk", self._path).vtk_to_numpy
        if given.IsA("vtkPolyData") and given.GetNumberOfStrips():
            given = _filtered(self._vtk("FiltersCore").vtkTriangleFilter(), given)
        if not given.IsA("vtkUnstructuredGrid"):
            appending = self._vtk("FiltersCore").vtkAppendFilter()
            appending.SetOutputPointsPrecision(appending.DOUBLE_PRECISION)
            given = _filtered(appending, given)

        def arrays(data: Any) -> Arrays:
            found = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
            return {
                array.GetName(): as_numpy(array).reshape(-1, array.GetNumberOfComponents()).copy() for array in found
            }

        def faces(index: int) -> list[np.ndarray]:
            cell = given.GetCell(index)
            lists = (cell.GetFace(k).GetPointIds() for k in range(cell.GetNumberOfFaces()))
            return [np.array([ids.GetId(i) for i in range(ids.GetNumberOfIds())]) for ids in lists]

        cells = given.GetCells()
        types = np.fromiter(map(given.GetCellType, range(given.GetNumberOfCells())), np.int64)
        nodes, ends = (
            as_numpy(array).astype(np.int64) for array in (cells.GetConnectivityArray(), cells.GetOffsetsArray())
        )
        data = arrays(given.GetPointData()), arrays(given.GetCellData())
        return from_vtk(self._path, as_numpy(given.GetPoints().GetData()), nodes, ends[1:], types, data, faces)


def _filtered(step: Any, given: Any) -> Any:
    step.SetInputData(given)
    step.Update()
    return step.GetOutput()


def _leaves(data: Any) -> Iterator[Any]:
    if data is not None and data.IsA("vtkCompositeDataSet"):
        walk = data.NewIterator()
        walk.InitTraversal()
        while not walk.IsDoneWithTraversal():
            yield from _leaves(walk.GetCurrentDataObject())
            walk.GoToNextItem()
    elif data is not None and data.IsA("vtkDataSet") and data.GetNumberOfCells():
        yield data


def _is_decomposed(case: Path) -> bool:
    """Whether the processors' folders hold more times than the case's own."""

    def times(folder: Path) -> int:
        return sum(path.name[0].isdigit() for path in folder.iterdir() if path.is_dir()) if folder.is_dir() else 0

    return times(case / "processor0") > times(case)
