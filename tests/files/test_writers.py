"""A known field, written by the real writers in random pieces, orders, precisions and encodings, comes back."""

import itertools

import dolfinx
import numpy as np
import pytest
import scipy.io
import ufl
from dolfinx import fem, mesh

import femda

from support import DATA, WORLD, command, interpolated, needs_data, write_table

pytestmark = pytest.mark.parallel

PROBES = np.random.default_rng(0).uniform(0.02, 0.98, (40, 3))


def plane(k, x):
    return k + x[0] + k * x[1] - 2 * x[2]


def size(measure, grid):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(fem.Constant(grid, 1.0) * measure)))


def check(found, formula, tolerance=1e-6):
    gdim = found.space.mesh.geometry.dim
    places = PROBES * (np.arange(3) < gdim)
    assert len(found) == 3 and size(ufl.dx, found.space.mesh) == pytest.approx(1, rel=1e-6)
    read = femda.sensors.points(found.space, places[:, :gdim], 0)(found)
    np.testing.assert_allclose(read, [formula(k, places.T) for k in (1, 2, 3)], atol=tolerance)


def cells_of_a_box(chance, dim):
    """VTK's types and nodes. Each column of cubes is of one kind, so that all faces fit."""
    ticks = [np.r_[0, np.sort(chance.uniform(0.2, 0.8, 2)) + np.array([-0.1, 0.1]), 1] for _ in range(dim)]
    points = [(*place, 0)[:3] for place in itertools.product(*ticks)]
    number, cells = np.arange(4**dim).reshape([4] * dim), []
    for i, j in np.ndindex(3, 3):
        ring, kind = [number[i, j], number[i + 1, j], number[i + 1, j + 1], number[i, j + 1]], chance.integers(4)
        halves = [ring[:3], [ring[0], *ring[2:]]]
        if dim == 2:
            cells += [[(9, ring)], [(5, half) for half in halves], [(7, ring)], [(9, [*h, h[2]]) for h in halves]][kind]
        for k in range(3 * (dim == 3)):
            low, high = ([node[layer] for node in ring] for layer in (k, k + 1))
            faces = [low[::-1], high, *([low[a], low[(a + 1) % 4], high[(a + 1) % 4], high[a]] for a in range(4))]
            points += [np.mean([points[node] for node in low + high], axis=0)] * int(kind == 3)
            wedges = [(13, [node[layer] for layer in (k, k + 1) for node in half]) for half in halves]
            cells += [[(12, low + high)], wedges, [(42, faces)], [(14, [*f, len(points) - 1]) for f in faces]][kind]
    return np.array(points, dtype=float), cells


def vtk_piece(vtk, points, cells, k, kind, chance):
    from vtkmodules.util.numpy_support import numpy_to_vtk

    used = chance.permutation(np.unique(np.concatenate([np.ravel(nodes) for _, nodes in cells])))
    grid, places, local = vtk.vtkUnstructuredGrid(), vtk.vtkPoints(), np.zeros(len(points), dtype=int)
    local[used] = np.arange(len(used))
    places.SetData(numpy_to_vtk(points[used].astype(kind), deep=True))
    grid.SetPoints(places)
    for code, nodes in cells:
        ids = [6, *np.column_stack([[4] * 6, local[np.array(nodes)]]).ravel()] if code == 42 else local[nodes]
        listed = vtk.vtkIdList()
        for node in ids:
            listed.InsertNextId(int(node))
        grid.InsertNextCell(code, listed)
    values = numpy_to_vtk(plane(k, points[used].T).astype(kind), deep=True)
    values.SetName("T")
    grid.GetPointData().AddArray(values)
    return grid


@pytest.mark.parametrize("seed", range(16))
def test_vtks_files(folder, seed):
    vtk, chance = pytest.importorskip("vtk"), np.random.default_rng(seed)
    (points, cells), form = cells_of_a_box(chance, 2 + seed % 2), ("vtu", "pvd", "vtm", "vtk")[seed // 2 % 4]
    kind, listed = chance.choice([np.float32, np.float64]), ""
    for k in (1, 2, 3) if WORLD.rank == 0 else ():
        shares = np.array_split(chance.permutation(len(cells)), chance.integers(1, 4) if form in ("pvd", "vtm") else 1)
        pieces = [vtk_piece(vtk, points, [cells[i] for i in own], k, kind, chance) for own in shares]
        if form == "vtm":
            blocks = vtk.vtkMultiBlockDataSet()
            for index, piece in enumerate(pieces):
                blocks.SetBlock(index, piece)
            pieces = [blocks]
        for part, piece in enumerate(pieces):
            if form == "vtk":
                writer = vtk.vtkUnstructuredGridWriter()
                writer.SetFileType(int(chance.integers(1, 3)))
                writer.SetFileVersion(int(chance.choice([42, 51])))
            else:
                writer = vtk.vtkXMLMultiBlockDataWriter() if form == "vtm" else vtk.vtkXMLUnstructuredGridWriter()
                for name, count in (
                    ("DataMode", 3),
                    ("CompressorType", 4),
                    ("ByteOrder", 2),
                    ("EncodeAppendedData", 2),
                ):
                    getattr(writer, f"Set{name}")(int(chance.integers(count)))
                writer.SetHeaderType(int(chance.choice([32, 64])))
            writer.SetFileName(str(folder / (name := f"s{k}_{part}.{form.replace('pvd', 'vtu')}")))
            writer.SetInputData(piece)
            writer.Write()
            listed += f'<DataSet timestep="{k}" part="{part}" file="{name}"/>'
    if form == "pvd" and WORLD.rank == 0:
        (folder / "all.pvd").write_text(f"<VTKFile><Collection>{listed}</Collection></VTKFile>")
    WORLD.barrier()
    check(femda.read_snapshots(folder / "all.pvd" if form == "pvd" else folder), plane, 1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_gmshs_files_with_a_matrix_of_states(folder, seed):
    gmsh, chance, dim = pytest.importorskip("gmsh"), np.random.default_rng(seed), 2 + seed % 2
    version, order, is_boxy = (4.1, 4.1, 2.2)[seed % 3], int(chance.integers(1, 3)), seed % 4 > 1

    def formula(k, x):
        return plane(k, x) + (order - 1) * x[0] * x[1]

    if WORLD.rank == 0:
        gmsh.initialize(interruptible=False)
        _ = gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1) if dim == 3 else gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        for own, tags, name in ((dim, [1], "all"), (dim - 1, [1, -2], "all"), (dim - 1, [2, 3, -4], "three")):
            gmsh.model.addPhysicalGroup(own, tags, name=name)
        options = {"MshFileVersion": version, "Binary": chance.integers(2), "ElementOrder": order, "MeshSizeMax": 0.5}
        options |= {"SecondOrderIncomplete": chance.integers(2)}
        options |= {name: chance.integers(2) * (version > 4) for name in ("SaveAll", "SaveParametric")}
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", float(value))
        _ = gmsh.model.mesh.setTransfiniteAutomatic() if is_boxy else None
        gmsh.model.mesh.generate(dim)
        _ = gmsh.model.mesh.partition(2) if version > 4 and chance.integers(2) else None
        gmsh.write(str(folder / "box.msh"))
        tags, places, _ = gmsh.model.mesh.getNodes()
        gmsh.finalize()
        states = np.array(
            [formula(k, places.reshape(-1, 3)[np.unique(tags, return_index=True)[1]].T) for k in (1, 2, 3)]
        )
        np.save(folder / "T.npy", states)
        scipy.io.savemat(folder / "T.mat", {"T": states.T})
    WORLD.barrier()
    domain = femda.read_mesh(folder / "box.msh")
    found = [size(measure, domain.mesh) for measure in (domain.dx("all"), domain.ds("all"), domain.ds("three"))]
    assert found == pytest.approx([1, 2, 3])
    check(femda.read_snapshots(folder / ("T.npy", "T.mat")[seed % 2], mesh=folder / "box.msh"), formula)


WRITTEN = [("pvd", 1), ("pvd", 2), ("xdmf", 1), ("bp", 1), ("bp", 2), ("pvd", "DG"), ("bp", "DG")]


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
@pytest.mark.parametrize(("ending", "degree"), WRITTEN)
def test_dolfinxs_files(folder, ending, degree, cell):
    if ending == "bp" and not (pytest.importorskip("adios2") and dolfinx.has_adios2):
        pytest.skip("this DOLFINx has no VTXWriter")
    make, counts = (mesh.create_unit_square, (4, 3)) if cell == "triangle" else (mesh.create_unit_cube, (2, 3, 2))
    grid = make(WORLD, *counts, mesh.to_type(cell))
    space, cells = (
        fem.functionspace(grid, ("DG", 1) if degree == "DG" else ("P", degree)),
        fem.functionspace(grid, ("DG", 0)),
    )

    def formula(k, x):
        return plane(k, x) + (degree == 2) * (x[0] ** 2 * (x[2] + 1) + x[1] * x[2] ** 2)

    state, path = fem.Function(space, name="T"), folder / f"T.{ending}"
    steps = interpolated(space, lambda x: 0 * x[0])
    if degree == "DG":
        steps.interpolate(interpolated(cells, lambda x: np.sin(9 * x[0] + 5 * x[1] + 3 * x[2])))
    kind = {"pvd": dolfinx.io.VTKFile, "xdmf": dolfinx.io.XDMFFile}.get(ending)
    with kind(WORLD, path, "w") if kind else dolfinx.io.VTXWriter(WORLD, path, [state]) as file:
        _ = file.write_mesh(grid) if kind else None
        for k in (1, 2, 3):
            state.interpolate(lambda x, k=k: formula(k, x))
            state.x.array[:] += steps.x.array
            _ = file.write_function(state, k) if kind else file.write(k)
    del file
    WORLD.barrier()
    jumps = femda.sensors.points(space, PROBES[:, : grid.geometry.dim])(steps)
    check(femda.read_snapshots(path), lambda k, x: formula(k, x) + jumps)


def test_a_folder_for_each_run_takes_a_row_for_each(folder):
    space = fem.functionspace(mesh.create_unit_square(WORLD, 2, 2), ("P", 1))
    for k in (10, 2):
        femda.write_fields(
            folder / f"runs/case{k}", [interpolated(space, lambda x, k=k, t=t: k + t * x[0]) for t in range(3)], "T"
        )
    table = write_table(folder / "runs.csv", case=[10, 2], k=[10, 2])
    found = femda.read_snapshots(folder / "runs", parameters=table)
    assert found.parameters["k"] == pytest.approx(femda.sensors.points(found.space, [(0, 0)])(found)[:, 0])
    assert (found.account["states"], found.account["runs"]) == (6, 2)


@needs_data
def test_an_openfoam_case_trains_as_it_stands_and_takes_a_plane_table(folder):
    pytest.importorskip("vtk")
    case = DATA / "formats/solvers/openfoam_cavity"
    found = femda.read_snapshots(case, fields=["U"])
    true = femda.sensors.points(found.space, [(0.0525, 0.0925, 0.005)])(found[-1])
    assert true == pytest.approx([0.582383, -0.0014942, 0], abs=1e-6) and found.times.tolist() == [
        0,
        0.5,
        1,
        1.5,
        2,
        2.5,
    ]
    assert command("train", case, "-o", folder / "cavity.h5")["imported"]["states"] == 6
    x, y = 0.1 * PROBES.T[:2]
    u, v, _ = femda.sensors.points(found.space, np.column_stack([x, y, 0 * x + 0.005]))(found[-1]).reshape(-1, 3).T
    data, held = (write_table(folder / f"{k}.csv", x=x[k::2], y=y[k::2], u=u[k::2], v=v[k::2]) for k in (0, 1))
    summary = command("estimate", folder / "cavity.h5", data, "--check", held, "-o", folder / "out", "--no-report")
    assert summary["check"]["relative_error"] < 1e-3


@needs_data
@pytest.mark.parametrize(
    ("name", "states"),
    [
        ("solvers/LShape.case", 11),
        ("solvers/coarseGrid.e", None),
        ("solvers/disk_out_ref.ex2", 1),
        ("vtk/openfoam_output_test.vtk", 1),
        ("vtk/test_sphere.vtk", 1),
    ],
)
def test_other_solvers_files_have_the_size_and_values_that_vtk_finds(name, states):
    vtk, path = pytest.importorskip("vtk"), DATA / "formats" / name
    from vtkmodules.util.numpy_support import vtk_to_numpy

    from femda.files.meshes.vtk_library import File

    found, file, merged, sizes = femda.read_snapshots(path), File(path), vtk.vtkAppendFilter(), vtk.vtkCellSizeFilter()
    file.grid(len(found) - 1)
    whole = vars(file)["_reader"].GetOutputDataObject(0)
    for piece in leaves(whole)[: 1 if name.endswith("case") else None]:  # its other parts are faces and edges
        merged.AddInputData(piece)
    sizes.SetInputConnection(merged.GetOutputPort())
    sizes.Update()
    theirs, field = sizes.GetOutput(), next(iter(found.fields))
    measure = vtk_to_numpy(theirs.GetCellData().GetArray(("Area", "Volume")[found.space.mesh.topology.dim - 2]))
    assert len(found) == (states or len(file.times)) and size(ufl.dx, found.space.mesh) == pytest.approx(
        np.abs(measure).sum(), rel=2e-3
    )
    values = vtk_to_numpy(theirs.GetPointData().GetArray(field)).reshape(theirs.GetNumberOfPoints(), -1)[::7, 0]
    places = vtk_to_numpy(theirs.GetPoints().GetData())[::7, : found.space.mesh.geometry.dim]
    np.testing.assert_allclose(
        femda.sensors.points(found.space, places, 0)(found[-1]), values, atol=1e-5 * np.abs(values).max()
    )


def leaves(data):
    if not data.IsA("vtkMultiBlockDataSet"):
        return [data]
    return [leaf for k in range(data.GetNumberOfBlocks()) if data.GetBlock(k) for leaf in leaves(data.GetBlock(k))]
