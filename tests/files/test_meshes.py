import basix.ufl
import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem

import femda
from femda.files.states.series import Series

from support import DATA, WORLD, command, interpolated, needs_data, refusal, relative_error, square, write, write_table

pytestmark = pytest.mark.parallel


def size(domain, measure):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(fem.Constant(domain.mesh, 1.0) * measure)))


@needs_data
@pytest.mark.parametrize("form", ["2.2_ascii", "2.2_binary", "4.1_ascii", "4.1_binary"])
def test_gmsh_groups_by_name_and_number(form):
    path = DATA / f"formats/gmsh/nozzle_{form}.msh"
    domain, length = femda.read_mesh(path, scale=2), 2 * np.ptp(meshio.read(path).points[:, 0])
    radius = 2 * meshio.read(path).points[:, 1].max()
    assert [size(domain, domain.ds(group)) for group in ("axis", "inlet", 2)] == pytest.approx([length, radius, radius])
    assert size(domain, domain.dx("fluid")) == pytest.approx(size(domain, domain.dx()))
    with pytest.raises(femda.FemdaError, match=r"no group of facets 'roof'.*'wall'"):
        domain.ds("roof")


@needs_data
def test_other_samples():
    annulus, beams, cook = (
        femda.read_mesh(DATA / "formats" / name)
        for name in ("gmsh/skfem_annulus.msh", "gmsh/skfem_beams.msh", "xdmf/cooks_tri_mesh.xdmf")
    )
    assert [size(annulus, annulus.ds(name)) for name in ("inter", "exter")] == pytest.approx(
        [0.2 * np.pi, np.pi], rel=0.04
    )
    assert size(cook, cook.dx()) == pytest.approx(48 * (44 + 16) / 2)
    source = meshio.read(DATA / "formats/gmsh/skfem_beams.msh")
    corners = source.points[source.cells_dict["tetra"]]
    assert size(beams, beams.dx("all")) == pytest.approx(
        np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 6
    )
    source, mixed = (read(DATA / "formats/gmsh/skfem_mixedtriquad.msh") for read in (meshio.read, femda.read_mesh))
    rings = [source.points[source.cells_dict[kind]] for kind in ("triangle", "quad")]
    area = sum(np.abs(np.cross(ring, np.roll(ring, 1, axis=1))[..., 2].sum(axis=1)).sum() for ring in rings) / 2
    assert size(mixed, mixed.dx()) == pytest.approx(area)


@needs_data
@pytest.mark.parametrize(("name", "dim"), [("Triangle", 2), ("Tetrahedron", 3)])
def test_vtk_samples_give_their_mesh_and_values(folder, name, dim):
    write(folder / "a.vtu", (DATA / f"formats/vtk/{name}.vtu").read_bytes())
    series = Series(folder, WORLD, ["DistanceToCenter"])
    assert size(series.domain, ufl.dx(series.space.mesh)) == pytest.approx(2**dim)
    expected = interpolated(series.space, lambda x: np.linalg.norm(x[:dim] - 1, axis=0))
    assert relative_error(series.state(0), expected) < 1e-6


def test_a_facet_in_two_groups_and_a_cell_listed_twice(folder):
    nodes = "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"
    elements = ["1 2 1 1 1 2", "1 2 2 1 1 2", "1 2 2 1 2 3", "2 2 3 1 1 2 3", "2 2 3 1 1 3 4", "2 2 4 1 1 3 4"]
    listed = "".join(f"{i} {row}\n" for i, row in enumerate(elements, 1))
    domain = femda.read_mesh(
        write(folder / "a.msh", f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}$Elements\n6\n{listed}$EndElements\n")
    )
    assert [size(domain, m) for m in (domain.ds(1), domain.ds(2), domain.dx(3), domain.dx(4))] == pytest.approx(
        [1, 2, 1, 0.5]
    )


def flow(k):
    return lambda x: np.array([k * x[0] ** 2 + x[1], x[0] * x[1] - k])


def heat(k):
    return lambda x: k * x[0] + 2 * x[1] + k**2


@pytest.mark.parametrize(
    "packing", [{"binary": False}, {"compression": None}, {"compression": "zlib"}, {"compression": "lzma"}]
)
def test_values_land_on_their_nodes_and_cells_however_each_file_numbers_them(folder, packing):
    if WORLD.rank == 0:
        points = np.array([(i / 4, j / 4, 0) for i in range(5) for j in range(5)])
        cells = np.array([(5 * i + j, 5 * i + j + 5, 5 * i + j + 6, 5 * i + j + 1) for i in range(4) for j in range(4)])
        for k in (2, 10):
            rng = np.random.default_rng(k)
            order = rng.permutation(25)
            x, listed = points[order], np.argsort(order)[rng.permutation(cells)]
            data = (
                {"flow": np.column_stack([heat(k)(x.T), x[:, 0], 0 * order])},
                {"heat": [heat(k)(x[listed].mean(axis=1).T)]},
            )
            meshio.vtu.write(folder / f"state{k}.vtu", meshio.Mesh(x, [("quad", listed)], *data), **packing)
    WORLD.barrier()
    series, centres = Series(folder, WORLD, []), np.array([(0.125, 0.375), (0.875, 0.625)])
    for index, k in enumerate((2, 10)):
        found = [femda.sensors.points(series.space, centres, component)(series.state(index)) for component in range(3)]
        np.testing.assert_allclose(found, [heat(k)(centres.T), centres[:, 0], heat(k)(centres.T)])


@pytest.mark.parametrize("ending", ["pvd", "xdmf"])
def test_dolfinxs_own_series_train(folder, ending):
    formula, element = (flow, ("Lagrange", 2, (2,))) if ending == "pvd" else (heat, ("Lagrange", 1))
    space, ks = square(4, element), [1.0, 1.5, 2.0, 2.5, 3.0]
    states = [interpolated(space, formula(k)) for k in ks]
    if ending == "pvd":
        femda.write_fields(folder, states, "series")
    else:
        with dolfinx.io.XDMFFile(WORLD, folder / "series.xdmf", "w") as file:
            file.write_mesh(space.mesh)
            for k, state in zip(ks, states, strict=True):
                file.write_function(state, k)
        assert "overwrite an input" in refusal("train", folder / "series.xdmf", "-o", folder / "series.h5")
    command(
        "train",
        folder / f"series.{ending}",
        "-o",
        folder / "model.h5",
        "--parameters",
        write_table(folder / "k.csv", k=ks),
    )
    x = np.random.default_rng(0).random((2, 12))
    data, check = (
        write_table(folder / f"{i}.csv", x=x[0, i::2], y=x[1, i::2], u=np.atleast_2d(formula(1.7)(x))[0, i::2])
        for i in (0, 1)
    )
    summary = command("estimate", folder / "model.h5", data, "--check", check, "-o", folder / "out")
    assert summary["check"]["relative_error"] < 1e-9
    assert summary["parameters"]["k"]["value"] == pytest.approx(1.7, abs=0.01)


def test_a_state_on_another_mesh_is_named(folder):
    for name, cells in (("a", 2), ("b", 3)):
        femda.write_fields(folder, interpolated(square(cells, basix.ufl.element("P", "triangle", 1)), heat(1)), name)
        if WORLD.rank == 0:
            for piece in folder.glob(f"{name}_p*.vtu"):
                piece.write_text(piece.read_text().replace(f'Name="{name}"', 'Name="heat"'))
    WORLD.barrier()
    assert "b000000.pvtu has another mesh than a000000.pvtu" in refusal("train", folder, "-o", folder / "model.h5")


def test_parameters_follow_their_runs_numbers(folder):
    if WORLD.rank == 0:
        for k in (1, 2, 10):
            meshio.vtu.write(
                folder / f"run{k}.vtu",
                meshio.Mesh(np.eye(3)[[2, 0, 1]] * [1, 1, 0], [("triangle", [[0, 1, 2]])], {"u": np.full(3, 1.0 * k)}),
            )
    table = write_table(folder / "runs.csv", run=[1, 10, 2], k=[1, 10, 2])
    command("train", folder, "-o", folder / "model.h5", "--parameters", table)
    assert {
        name: values.tolist() for name, values in femda.load(folder / "model.h5").background.parameters.items()
    } == {"k": [1, 2, 10]}
