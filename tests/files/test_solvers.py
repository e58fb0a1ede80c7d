"""Other solvers' meshes and results: the files in faults/, and made-up variants of each kind."""

import base64
import shutil
import struct
from pathlib import Path

import dolfinx
import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI

import femda

from support import WORLD, interpolated, refusal, square, write

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore::femda.FemdaWarning")]

FAULTS = Path(__file__).with_name("faults")
CUBE = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)], float)
# A brick's edges: the lower, the upright, the upper.
EDGES = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 4), (1, 5), (2, 6), (3, 7), (4, 5), (5, 6), (6, 7), (7, 4)]
BRICK = np.vstack([CUBE, CUBE[np.array(EDGES)].mean(axis=1)])


def peaks(snapshots):
    return [WORLD.allreduce(state.x.array.max(initial=-np.inf), MPI.MAX) for state in snapshots]


def integral(measure, formula=lambda x: 1):
    x = ufl.SpatialCoordinate(measure.ufl_domain())
    return WORLD.allreduce(fem.assemble_scalar(fem.form((formula(x) + 0 * x[0]) * measure)))


def on_root(work):
    _ = work() if WORLD.rank == 0 else None
    WORLD.barrier()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("zero_times.e", [23, 24, 27, 28]),
        ("continued", [23, 24, 27, 28, 26, 24]),
        ("continued/out.e", [23, 24, 27, 28, 26, 24]),
        ("spread", [23, 24, 27, 28]),
        ("spread/out.e.2.1", [23, 24, 27, 28]),
        ("plate.frd", [23, 24, 27, 28]),
    ],
)
def test_each_state_is_read_once(name, expected):
    _ = name == "plate.frd" or pytest.importorskip("vtk")
    found = femda.read_snapshots(FAULTS / name)
    assert peaks(found) == pytest.approx(expected) and repr(found).endswith("of 9 unknowns>")


@pytest.mark.parametrize("name", ["pvd_beside", "time_value", "series", "series/T.vtu.series"])
def test_times_beside_or_within_the_files_give_dynamics(name):
    found = femda.read_snapshots(FAULTS / name)
    assert found.times.tolist() == [600 * k for k in range(12)]
    assert (
        len(femda.train(found).estimator(femda.sensors.points(found.space, [(1, 1)])).tracker().update(0, [26.5])) == 1
    )


def test_times_in_legacy_and_binary_files(folder):
    legacy = (
        "# vtk DataFile Version 2.0\nT\nASCII\nDATASET UNSTRUCTURED_GRID\nFIELD FieldData 1\nTimeValue 1 1 float\n{}\n"
    )
    legacy += "POINTS 3 float\n0 0 0 1 0 0 0 1 0\nCELLS 1 4\n3 0 1 2\nCELL_TYPES 1\n5\n"
    legacy += "POINT_DATA 3\nSCALARS T float\nLOOKUP_TABLE default\n1 2 {}\n"
    on_root(lambda: [(folder / name).mkdir() for name in ("legacy", "binary")])
    for k in (1, 2):
        write(folder / f"legacy/T_{k}.vtk", legacy.format(0.25 * k, k))
        packed = base64.b64encode(struct.pack("<Id", 8, 0.25 * k)).decode()
        text = (FAULTS / "time_value/T_1.vtu").read_text()
        write(folder / f"binary/T_{k}.vtu", text.replace('format="ascii">600<', f'format="binary">{packed}<'))
    assert [femda.read_snapshots(folder / name).times.tolist() for name in ("legacy", "binary")] == [[0.25, 0.5]] * 2


def test_an_exodus_restart_replaces_what_it_repeats_and_a_lost_piece_is_missed(folder):
    pytest.importorskip("vtk")
    import netCDF4

    def restart():
        for piece in (FAULTS / "spread").iterdir():
            shutil.copyfile(piece, folder / piece.name)
            with netCDF4.Dataset(shutil.copyfile(piece, folder / piece.name.replace(".e.", ".e-s0002.")), "a") as file:
                file["time_whole"][:] += 2
                file["vals_nod_var1"][:] += 10

    on_root(restart)
    assert peaks(femda.read_snapshots(folder)) == pytest.approx([23, 24, 33, 34, 37, 38])
    on_root((folder / "out.e-s0002.2.1").unlink)
    with pytest.raises(femda.FemdaError, match="one of 2 pieces, but 1 are there"):
        femda.read_snapshots(folder)


def test_a_call_for_each_field():
    assert len(femda.read_snapshots(FAULTS / "dolfinx_two_calls/T.pvd", fields=["T"])) == 2
    assert list(femda.read_snapshots(FAULTS / "dolfinx_two_calls").fields) == ["p", "T"]


@pytest.mark.parametrize("layout", ["one file", "without times", "a file each"])
def test_fields_of_two_degrees_that_were_written_apart(folder, layout):
    low = square(2)
    fields = {"p": fem.Function(low, name="p"), "T": fem.Function(fem.functionspace(low.mesh, ("P", 2)), name="T")}
    names = {name: name if layout == "a file each" else "all" for name in fields}
    files = {name: dolfinx.io.VTKFile(WORLD, folder / f"{name}.pvd", "w") for name in sorted({*names.values()})}
    for k in (1, 2, 3):
        for sign, (name, field) in zip((-1, 1), fields.items(), strict=True):
            field.x.array[:] = sign * k
            files[names[name]].write_function(field, k * (layout != "without times"))
    files.clear()
    WORLD.barrier()
    assert [peaks(femda.read_snapshots(folder, fields=[name])) for name in fields] == [[-1, -2, -3], [1, 2, 3]]
    with pytest.raises(femda.FemdaError, match=r"different nodes.*--field"):
        femda.read_snapshots(folder)


def test_files_that_an_index_leaves_out_are_told_of(folder):
    space = square(2)
    for count in (4, 2):
        femda.write_fields(folder, [interpolated(space, lambda x, k=k: k + x[0]) for k in range(count)], "T")
    if WORLD.size == 1:
        with pytest.warns(femda.FemdaWarning, match=r"does not list T000002.pvtu, T000003.pvtu"):
            femda.read_snapshots(folder)
    assert peaks(femda.read_snapshots(folder)) == [1, 2]


# --- Decks


def test_the_plates_decks_with_their_sets():
    abaqus, nastran = (femda.read_mesh(FAULTS / f"plate.{ending}") for ending in ("inp", "bdf"))
    assert [integral(abaqus.dx("steel")), integral(abaqus.ds("wall"), lambda x: 1 + x[0])] == pytest.approx([1, 1])
    assert [integral(nastran.dx(k), lambda x: x[0]) for k in (1, 2)] == pytest.approx([1 / 8, 3 / 8])
    plain = peaks(femda.read_snapshots(FAULTS / "swing.npz", mesh=FAULTS / "plate/s0.vtu"))
    for ending in ("inp", "bdf"):
        found = femda.read_snapshots(FAULTS / "swing.npz", mesh=FAULTS / f"plate.{ending}")
        assert femda.sensors.points(found.space, [(1, 1)])(found)[:, 0] == pytest.approx(plain)


ASSEMBLY = """*Heading
** two bricks of one part
*Part, name=Brick
*Include, input=nodes.inp
*NODE
{upper}
*Element, TYPE=dc3d8
7, 1, 2, 3, 4,
   5, 6, 7, 8
*Elset, elset=Steel, generate
7, 7, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Brick-1, part=Brick
*End Instance
*Instance, name=Brick-2, part=Brick
3., 0., 0.
3., 0., 0., 3., 0., 1., 90.
*End Instance
*Elset, elset=_Top_S2, internal, instance=Brick-2
7,
*Surface, type=ELEMENT, name=Top
_Top_S2, S2
*Nset, nset=Floor, instance=Brick-1
1, 2, 3, 4
*Elset, elset=Floor, instance=Brick-1
7,
*End Assembly
"""


def test_an_abaqus_assembly(folder):
    rows = [f"{k + 1}, {x}, {y}, {z}" for k, (x, y, z) in enumerate(CUBE)]
    write(folder / "nodes.inp", "\n".join(["*Node", *rows[:4]]))
    domain = femda.read_mesh(write(folder / "job.inp", ASSEMBLY.format(upper="\n".join(rows[4:]))))
    assert integral(domain.dx("Steel"), lambda x: x[0]) == pytest.approx(0.5 + 2.5)
    assert [integral(domain.ds(name), lambda x: x[0] + x[2]) for name in ("Top", "Floor")] == pytest.approx([3.5, 0.5])
    with pytest.raises(femda.FemdaError, match="no group of cells 'Floor'"):
        domain.dx("Floor")


def test_nastrans_fields_systems_and_sets(folder):
    # A cylindrical system at x = 2, within a rectangular one that is turned about z.
    x, y, z = BRICK.T
    local = np.column_stack([np.hypot(x + 1, y), np.degrees(np.arctan2(y, x + 1)), z])
    cards = [
        f"GRID*   {k + 1:<16}{6:<16}{r:16.9E}{a:16.9E}\n*       {h:16.9E}".replace("E", "D")
        for k, (r, a, h) in enumerate(local)
    ]
    write(folder / "grids.blk", "\n".join(cards))
    deck = [
        "SOL 101\nCEND\nBEGIN BULK\nINCLUDE 'grids.blk'\n$HMNAME PROP                   4\"casting\" 5",
        "CORD2R,5,,2.,0.,0.,2.,0.,1.,+\n+,2.,1.,0.\ncord2c,6,5,0.,0.,0.,0.,0.,1.\n,1.,0.,0.",
        "CHEXA\t1\t4\t1\t2\t3\t4\t5\t6\n\t7\t8\t9\t10\t11\t12\t13\t14\n\t15\t16\t17\t18\t19\t20",
        "SET3,9,GRID,5,THRU,8\nENDDATA",
    ]
    domain = femda.read_mesh(write(folder / "job.nas", "\n".join(deck)))
    moments = [integral(domain.dx("casting"), lambda x, k=k: x[k]) for k in range(3)]
    assert moments == pytest.approx([1.5, 1.5, 0.5]) and integral(domain.ds("set 9"), lambda x: x[2]) == pytest.approx(
        1
    )


def frd(is_binary):
    """A brick of second order, and two steps at one time, whose numbers touch."""

    def block(values, form):
        if is_binary:
            return b"".join(struct.pack(f"<i{len(row)}{form}", k + 1, *row) for k, row in enumerate(values))
        rows = (f" -1{k + 1:10}" + "".join(f"{v:12.5E}" for v in row) for k, row in enumerate(values))
        return ("\n".join(rows) + "\n -3\n").encode()

    cells = f" -1{1:10}{4:5}{0:5}{1:5}\n" + "".join(
        " -2" + "".join(f"{k:10}" for k in range(a, a + 10)) + "\n" for a in (1, 11)
    )
    cells = struct.pack("<24i", 1, 4, 0, 1, *range(1, 21)) if is_binary else (cells + " -3\n").encode()
    content = f"    1C\n    2C{20:30}{1 + 2 * is_binary:38}\n".encode() + block(BRICK, "d")
    content += f"    3C{1:30}{1 + is_binary:38}\n".encode() + cells
    for k in (1, 2):
        content += f"  100CL  10{k} 1.000000000{20:12}{0:22}{k:5}{1 + is_binary:12}\n -4  DISP        4    1\n".encode()
        content += b" -5  D1          1    2    1    0\n" * 3 + b" -5  ALL         1    2    0    0    1ALL\n"
        content += block(-k * BRICK**2 - 1, "f")
    return content + b" 9999\n"


@pytest.mark.parametrize("is_binary", [False, True])
def test_calculix_results(folder, is_binary):
    found = femda.read_snapshots(write(folder / "job.frd", frd(is_binary)))
    place = np.array([0.2, 0.7, 0.4])
    np.testing.assert_allclose(femda.sensors.points(found.space, [place])(found), -np.outer([1, 2], place**2) - 1)


def test_cgns(folder):
    pytest.importorskip("vtk")

    def node(parent, name, label, data=None):
        kind = "MT" if data is None else {"i4": "I4", "f4": "R4", "f8": "R8", "i1": "C1"}[data.dtype.str[1:]]
        own = parent.create_group(name, track_order=True)
        own.attrs.update(name=np.array(name, "S33"), label=np.array(label, "S33"), type=np.array(kind, "S3"))
        _ = data is None or own.create_dataset(" data", data=data)
        return own

    def made():
        with h5py.File(folder / "flow.cgns", "w", track_order=True) as file:
            root = {"name": "HDF5 MotherNode", "label": "Root Node of HDF5 File"}
            file.attrs.update({name: np.array(text, "S33") for name, text in root.items()}, type=np.array("MT", "S3"))
            file[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", "i1")
            node(file, "CGNSLibraryVersion", "CGNSLibraryVersion_t", np.float32([3.3]))
            zone = node(node(file, "Base", "CGNSBase_t", np.int32([3, 3])), "Zone", "Zone_t", np.int32([[8], [1], [0]]))
            node(zone, "ZoneType", "ZoneType_t", np.frombuffer(b"Unstructured", "i1"))
            places = node(zone, "GridCoordinates", "GridCoordinates_t")
            for axis, values in zip("XYZ", CUBE.T, strict=True):
                node(places, f"Coordinate{axis}", "DataArray_t", values)
            cells = node(zone, "Bricks", "Elements_t", np.int32([17, 0]))
            node(cells, "ElementRange", "IndexRange_t", np.int32([1, 1]))
            node(cells, "ElementConnectivity", "DataArray_t", np.arange(1, 9, dtype=np.int32))
            node(node(zone, "FlowSolution", "FlowSolution_t"), "Temperature", "DataArray_t", CUBE @ [1.0, 2, 3])

    on_root(made)
    found = femda.read_snapshots(folder / "flow.cgns")
    assert femda.sensors.points(found.space, [(0.1, 0.2, 0.3)])(found[0]) == pytest.approx(1.4)


@pytest.mark.parametrize("ending", ["vti", "vtr", "vts", "vtp", "vtkhdf"])
def test_vtks_other_datasets(folder, ending):
    vtk = pytest.importorskip("vtk")
    from vtkmodules.util.numpy_support import numpy_to_vtk

    def made():
        data, values = vtk.vtkImageData(), numpy_to_vtk(np.arange(4.0), deep=True)
        data.SetDimensions(2, 2, 1)
        values.SetName("T")
        data.GetPointData().AddArray(values)
        steps = {"vts": vtk.vtkImageDataToPointSet, "vtp": vtk.vtkGeometryFilter, "vtkhdf": vtk.vtkAppendFilter}
        if step := steps.get(ending, lambda: None)():
            step.SetInputData(data)
            step.Update()
            data = step.GetOutput()
        if ending == "vtr":
            (data := vtk.vtkRectilinearGrid()).SetDimensions(2, 2, 1)
            for axis, count in zip("XYZ", (2, 2, 1), strict=True):
                getattr(data, f"Set{axis}Coordinates")(numpy_to_vtk(np.arange(float(count)), deep=True))
            data.GetPointData().AddArray(values)
        writer = vtk.vtkHDFWriter() if ending == "vtkhdf" else vtk.vtkXMLDataSetWriter()
        writer.SetFileName(str(folder / f"a.{ending}"))
        writer.SetInputData(data)
        writer.Write()

    on_root(made)
    found = femda.read_snapshots(folder / f"a.{ending}")
    assert femda.sensors.points(found.space, [(0.3, 0.4)])(found[0]) == pytest.approx(1.1)


@pytest.mark.parametrize("share", [0.1, 0.45, 0.7])
@pytest.mark.parametrize("name", ["plate.inp", "plate.bdf", "plate.frd", "zero_times.e"])
def test_a_file_that_is_cut_short_is_refused_by_name(folder, name, share):
    content = (FAULTS / name).read_bytes()
    cut = write(folder / name, content[: int(share * len(content))])
    source = [FAULTS / "swing.npz", "--mesh", cut] if name.endswith(("inp", "bdf")) else [cut]
    assert str(cut) in refusal("train", *source, "-o", folder / "model.h5")
