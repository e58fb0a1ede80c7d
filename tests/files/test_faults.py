"""Files as solvers and loggers really write them. Each gives the right values, or a refusal that names the mend."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem

import femda

from support import WORLD, command, refusal, write

pytestmark = pytest.mark.parallel

FAULTS = Path(__file__).with_name("faults")
FIRST = np.array([20.55, 22.85, 22.75, 22.90, 24.70])
LOG, PLACES = FIRST + np.arange(3)[:, None], np.array([[20.5, 23.59, 22.5, 21.78, 24.13]])
FLOW = np.array([[3.25, 3.5, 4.25, 5, 5.25, -2.2, 0.2, -1, -1.9, -0.1]])


def trained(name, **units):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", femda.FemdaWarning)
        return femda.train(femda.read_snapshots(FAULTS / name), units=units)


@pytest.fixture(scope="module")
def plate():
    return trained("plate", length="m", T="degC")


@pytest.fixture(scope="module")
def flow():
    return trained("flow", length="m", U="m/s")


def read(name, model, warning="", **options):
    """It must warn of this, and of nothing else."""
    if isinstance(options.get("sensors"), str):
        options["sensors"] = FAULTS / options["sensors"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", femda.FemdaWarning)
        table = femda.read_readings(FAULTS / name, model, **options)
        table.values  # noqa: B018
    assert [warning in text for text in table.warnings] == [True] * bool(warning), table.warnings
    return table


LOGGED = {"sensors": "sensors.csv"}
TABLES = [
    ("log.csv.gz", LOGGED, LOG, ""),
    ("log.lvm", LOGGED, LOG, ""),
    ("long_table.csv", LOGGED, LOG, ""),
    ("space_after_sign.csv", LOGGED, LOG, ""),
    ("cut_last_line.csv", LOGGED, LOG[:2], "last line is unfinished"),
    ("overload.csv", {**LOGGED, "missing": "9.9e+37"}, np.where(LOG == 23.75, np.nan, LOG), ""),
    ("unit_in_name.csv", {"sensors": "unit_in_name_sensors.csv"}, LOG, ""),
    ("channel_table_first.csv", {"sensors": "channel_table_first_sensors.csv"}, LOG, ""),
    (
        "column_numbers.csv",
        {"sensors": "column_numbers_sensors.csv", "columns": {"time": 1, "T1": 2, "T2": 3, "T3": 4}},
        [[20.5, 22.8, 22.7]],
        "",
    ),
    ("scanned.csv", {}, np.vstack([PLACES] * 2), "logger that scans"),
    ("t_column.csv", {}, LOG[:2], ""),
    ("frames_as_blocks.txt", {}, [FIRST, FIRST + 10], ""),
    ("columns_per_time.txt", {}, LOG[:2], ""),
    ("zone_with_cells.dat", {}, LOG[:1], ""),
    ("two_structs.mat", {"columns": {"value": "measured.value"}, "ignore": "uncertainty.value"}, PLACES, ""),
    ("px_unit.csv", {"units": {"x": "1mm", "y": "1e-3 m"}}, PLACES, ""),
]


@pytest.mark.parametrize(("name", "options", "values", "warning"), TABLES, ids=[row[0] for row in TABLES])
def test_a_table_gives_its_frames(plate, name, options, values, warning):
    np.testing.assert_allclose(read(name, plate, warning, **options).values, values, atol=0.006)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("px_unit.csv", {}, "pixel's size"),
        ("overload.csv", LOGGED, r"--missing=9\.9e\+37"),
        ("two_structs.mat", {}, r"measured\.value.*--column"),
        ("point_and_cell_arrays.vti", {}, "T, quality.*--sheet"),
        ("pixel_grid.csv", {}, "--pixel"),
        ("places.csv", {"pixel": 0.1}, "--pixel is for an image"),
    ],
)
def test_a_table_in_doubt_is_refused(plate, name, options, message):
    with pytest.raises(femda.FemdaError, match=message):
        read(name, plate, **options)


@pytest.mark.parametrize(
    ("name", "options", "places"),
    [
        ("length_unit_in_comment.csv", {}, [(2e-4, 1e-4), (8e-4, 5e-4)]),
        ("columns_per_time.txt", {}, [(1e-4, 1e-4), (9e-4, 2e-4)]),
        ("pixels.csv", {"units": {"x": "0.5mm", "y": "0.5mm"}}, [(0.05, 0.05), (0.45, 0.1)]),
        ("pixels.csv", {"pixel": 0.001, "origin": (0, 1)}, [(0.1, 0.9), (0.9, 0.8)]),
        ("places.csv", {"rotate": 90, "shift": (1, 0)}, [(0.9, 0.1), (0.8, 0.9)]),
    ],
)
def test_places_come_in_the_meshs_unit_and_frame(plate, name, options, places):
    np.testing.assert_allclose(read(name, plate, **options).sensors.positions[:2], places, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("image_version_5.vtk", {}),
        ("point_and_cell_arrays.vti", {"sheet": "T"}),
        ("pixel_grid.csv", {"pixel": (0.2, 0.25), "origin": (0.1, 0.1)}),
    ],
)
def test_an_images_voxels_lie_under_their_values(plate, name, options):
    table = read(name, plate, **options)
    x, y = table.sensors.positions.T
    slope = 3.2 if name.endswith("csv") else 3.0
    np.testing.assert_allclose(table.values, [20.55 + 2.5 * (x - 0.1) + slope * (y - 0.1)])
    assert len(x) == 20


def test_an_image_without_an_orientation_starts_at_the_origin(plate):
    places = read("no_orientation.nii", plate, "does not say where it lies", drop_outside=True).sensors.positions
    assert len(places) == 20 and not places[0].any() and (places >= 0).all()


def test_a_gain_applies_in_the_tables_unit(plate, folder):
    table = read("gain_in_kelvin.csv", plate)
    np.testing.assert_allclose(table.noise.expected(PLACES), table.values, atol=1e-9)
    gains = write(folder / "gains.csv", "name,x,y,alpha\nA,0.1,0.1,0.02\n")
    logged = read(write(folder / "log.csv", "A [K]\n299.523\n"), plate, sensors=gains)
    np.testing.assert_allclose(logged.noise.expected(PLACES[:, :1]), logged.values, atol=1e-9)


def test_times_are_right_or_asked_about(plate):
    zoned, fine = (read(name, plate, **LOGGED) for name in ("time_zones.csv", "nanoseconds.csv"))
    assert zoned.times[0] == "2024-03-01T12:00:00+01:00" and np.diff(zoned.seconds)[1] == 3600
    assert fine.times == [f"177235920000000{k}000" for k in range(3)]
    with pytest.raises(femda.FemdaError, match="--unit time="):
        fine.seconds  # noqa: B018
    assert read("nanoseconds.csv", plate, units={"time": "ns"}, **LOGGED).seconds[0] == pytest.approx(1772359200)
    assert read("year_first.csv", plate, "dmy or ymd", **LOGGED).times[0] == "26/03/01 10:00:00"
    assert read("year_first.csv", plate, dates="ymd", **LOGGED).times[0] == "2026-03-01T10:00:00"
    assert (
        read("channel_table_first.csv", plate, sensors="channel_table_first_sensors.csv").times[1].endswith("01.123000")
    )


def test_vectors(flow):
    named = {"columns": {"u": "Velocity u", "v": "Velocity v"}}
    assert read("zero_vectors.csv", flow, "--missing=zero-vectors", **named).values.shape == (1, 10)
    np.testing.assert_allclose(
        read("zero_vectors.csv", flow, missing="zero-vectors", **named).values, np.delete(FLOW, [2, 7], 1)
    )
    upper = read("upper_and_lower_case.csv", flow, "not used", columns={"x": "X", "y": "Y", "u": "U", "v": "V"})
    np.testing.assert_allclose(upper.values, FLOW)
    both, state = trained("two_vectors"), fem.Function(flow.space)
    one, other = (read(name, both).sensors.internal.columns for name in ("uv.csv", "uv_named.csv"))
    assert (one != other).nnz == 0
    state.interpolate(lambda x: np.outer([0, 1], 1 + 0 * x[0]))  # the table's x is the mesh's y
    assert read("uv.csv", flow, rotate=90, shift=(1, 0)).sensors(state) == pytest.approx([1] * 5 + [0] * 5)


def test_two_fields_that_could_be_meant_are_asked_about():
    model = trained("two_vectors")
    model.fields = {"Force": "", "Flux": ""}
    with pytest.raises(femda.FemdaError, match="any of the fields Force, Flux"):
        read("uv.csv", model)


@pytest.mark.parametrize(
    ("source", "table"),
    [
        ("float32_edge", "float32_edge.csv"),
        ("shell", "shell.csv"),
        ("one_cell_thick", "places.csv"),
        ("round_off_z", "places.csv"),
    ],
)
def test_a_mesh_takes_the_table_that_its_users_have(source, table):
    model = trained(source)
    found = read(table, model)
    assert found.dropped == 0 and np.isfinite(found.estimator()(found.values).coefficients).all()


def volume(space):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(fem.Constant(space.mesh, 1.0) * ufl.dx)))


@pytest.mark.parametrize(
    ("name", "states", "unknowns", "size", "value"),
    [
        ("two_blocks.xdmf", 4, 4, 1, 20),
        ("repeated_time.xdmf", 4, 9, 1, 20),
        ("time_list.xdmf", 4, 4, 1, 20),
        ("flat_topology.xdmf", 4, 4, 1, 20),
        ("legacy_checkpoint.xdmf", 4, 4, 1, 20),
        ("times_as_arrays", 3, 4, 1, 20),
        ("unjoined_cells", 3, 9, 1, 20),
        ("collapsed_quads", 2, 25, 1, 20),
        ("dolfinx_mesh_first/T.pvd", 2, None, 1, None),
        ("pvd_parts/all.pvd", 2, 4, 1, 20),
        ("jump_in_pieces", 2, 8, 2, 20),
        ("starts_at_rest", 2, 12, 1, 0),
        ("mac_copy", 2, 4, 1, 20),
        ("case_folders", 2, 4, 1, 20),
        ("prisms", 2, None, None, 20),
        ("triangles_and_quads", 2, None, None, 20),
    ],
)
def test_every_state_and_cell_is_accounted_for(name, states, unknowns, size, value):
    found = femda.read_snapshots(FAULTS / name)
    assert len(found) == found.account["states"] == states
    assert unknowns is None or repr(found) == f"<{states} snapshots of {unknowns} unknowns>"
    assert size is None or volume(found.space) == pytest.approx(size)
    corner = femda.sensors.points(found.space, [[0] * found.space.mesh.geometry.dim])
    assert value is None or corner(found[0]) == pytest.approx(value)


def test_a_jump_between_pieces_stays():
    found = femda.read_snapshots(FAULTS / "jump_in_pieces")
    assert femda.sensors.points(found.space, [(0.9, 0.5), (1.1, 0.5)])(found[0]) == pytest.approx([20, 30])


@pytest.mark.parametrize(
    ("name", "table", "values"),
    [("case_folders/all.pvd", "case_folders.csv", [1, 2]), ("decimal_names", "decimal_names.csv", [0.25, 0.5])],
)
def test_parameters_are_paired_by_a_key(name, table, values):
    found = femda.read_snapshots(FAULTS / name, parameters=FAULTS / table)
    assert found.parameters["k"].tolist() == values and found.account["parameters_paired"].startswith("by the column")


def test_sources_that_cannot_be_right_are_refused(folder):
    words = "-o", folder / "model.h5"
    assert "run_3.vtu" in refusal("train", FAULTS / "run_gap", "--parameters", FAULTS / "run_gap.csv", *words)
    assert "the cell at (0.5, 0) has no area" in refusal("train", FAULTS / "flat_cell", *words)
    with pytest.raises(femda.FemdaError, match="Fluent"):
        femda.read_mesh(FAULTS / "fluent.msh")


@pytest.mark.parametrize(
    ("name", "group", "count"),
    [("signed_curves", "wall", 8), ("same_name_two_dimensions", "steel", 1)]
    + [(name, "wall", 2) for name in ("save_all", "partitioned", "parametric")],
)
def test_a_group_holds_what_gmsh_says(name, group, count):
    domain = femda.read_mesh(FAULTS / f"{name}.msh")
    assert WORLD.allreduce(np.sum(domain.facets(group) < domain.mesh.topology.index_map(1).size_local)) == count


def test_a_dry_run_says_how_files_are_understood_and_writes_nothing(plate, folder):
    femda.save(plate, folder / "model.h5")
    words = "--sensors", FAULTS / "sensors.csv", "--dry-run", "-o", folder / "out"
    found = command("estimate", folder / "model.h5", FAULTS / "log.lvm", *words)
    assert (found["frames"], found["sensors"], found["columns"]["T2"]) == (3, 5, "T2, Deg F to degC")
    assert command("train", FAULTS / "unjoined_cells", *words[2:])["imported"]["nodes_joined"] == 7
    assert not (folder / "out").exists()
