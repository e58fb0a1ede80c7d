import xml.etree.ElementTree as ET

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import femda

from support import WORLD, interpolated, square


@pytest.mark.parallel
@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_a_cubic_field_is_written_whole_on_evenly_spaced_nodes(folder, family):
    state = interpolated(square(2, (family, 3)), lambda x: x[0] ** 3 - x[1] ** 2)
    (index,) = femda.write_fields(folder, state, ["a <b>"])
    assert (folder / ET.parse(index).find(".//DataSet").get("file")).is_file()
    seen = set()
    for piece in map(ET.parse, folder.glob("*.vtu")):
        points = np.array(piece.findtext(".//Points/DataArray").split(), dtype=float).reshape(-1, 3)
        values = np.array(piece.findtext(".//PointData/DataArray[@Name='a <b>']").split(), dtype=float)
        np.testing.assert_allclose(values, points[:, 0] ** 3 - points[:, 1] ** 2, atol=1e-12)
        seen |= set(map(tuple, np.round(6 * points[:, :2], 9)))
    assert seen == {(i, j) for i in range(7) for j in range(7)}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [0, 2])
@pytest.mark.parametrize(
    ("shape", "symmetry", "read"),
    [
        ((2,), None, [1, 2, 0]),
        ((2, 2), None, [1, 2, 0, 3, 4, 0, 0, 0, 0]),
        ((2, 2), True, [1, 2, 0, 2, 4, 0, 0, 0, 0]),
        ((3, 3), True, [1, 2, 3, 2, 5, 6, 3, 6, 9]),
        ((2, 3), None, [1, 2, 3, 4, 5, 6, 0, 0, 0]),
        ((5,), None, [1, 2, 3, 4, 5]),
    ],
)
def test_vtk_reads_vectors_and_tensors_as_they_are(folder, dim, degree, shape, symmetry, read):
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLPUnstructuredGridReader()
    grid = mesh.create_unit_square(WORLD, 2, 2) if dim == 2 else mesh.create_unit_cube(WORLD, 1, 1, 1)
    element = basix.ufl.element("DG", grid.basix_cell(), degree, shape=shape, symmetry=symmetry)
    state, entries = fem.Function(fem.functionspace(grid, element)), 1.0 + np.arange(np.prod(shape)).reshape(shape)
    if symmetry:  # by projection, which leaves the order of the unknowns to DOLFINx
        entries, (u, v) = (
            np.triu(entries) + np.triu(entries, 1).T,
            (f(state.function_space) for f in (ufl.TrialFunction, ufl.TestFunction)),
        )
        femda.Solver(ufl.inner(u, v) * ufl.dx == ufl.inner(fem.Constant(grid, entries), v) * ufl.dx, state)()
    else:
        state.x.array.reshape(-1, entries.size)[:] = entries.ravel()
    femda.write_fields(folder, state, "s")
    reader.SetFileName(str(next(folder.glob("*.pvtu"))))
    reader.Update()
    array = (reader.GetOutput().GetPointData() if degree else reader.GetOutput().GetCellData()).GetArray("s")
    np.testing.assert_allclose([array.GetTuple(i) for i in (0, array.GetNumberOfTuples() - 1)], [read, read], atol=1e-9)
