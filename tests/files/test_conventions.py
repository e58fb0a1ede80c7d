"""The tables in faults/, their units, and damaged copies of them."""

import numpy as np
import pandas as pd
import pytest
from planes import FAULTS, IMAGE, PLACES, SENSORS, SWING, peaks, read, trained

import femda
from femda.runtime import units

from support import refusal

pytestmark = pytest.mark.filterwarnings("ignore::femda.FemdaWarning")


@pytest.fixture(scope="module")
def plate():
    return trained("plate")


TABLES = [
    ("late_channel.tdms", SENSORS, SWING, 600),
    ("since_1900.nc", SENSORS, SWING[:3], 3600),
    ("offset_after_tenths.csv", SENSORS, SWING[:3], 600),
    ("clocks_go_back.csv", {"zone": "Europe/Berlin"}, SWING, 1800),
    ("imagej_one_header.tif", IMAGE, SWING[:3], None),
    ("unsigned.nc", {}, [25], None),
    ("valid_range.nc", {}, [25], None),
    ("default_fill.nc", {}, [25], None),
    ("big_endian_packed.tif", IMAGE, [25], None),
    ("float64.tif", IMAGE, [25], None),
    ("unit_in_mapped_name.csv", {"columns": {"value": "Temp_degF"}}, [25], None),
    ("mapped_time.csv", {**SENSORS, "columns": {"time": "Zeit"}}, SWING[:3], 600),
    ("two_header_rows.csv", {"sensors": FAULTS / "two_header_rows_sensors.csv"}, None, 1),
    ("midnight.csv", SENSORS, SWING[:4], 600),
    ("probes/0/T", {}, SWING[:3], 600),
    ("probes", {}, SWING[:3], 600),
    ("plate.dcm", {}, [25], None),
    ("log.uff", SENSORS, SWING[:3], 600),
]


@pytest.mark.parametrize(("name", "options", "expected", "step"), TABLES, ids=[row[0] for row in TABLES])
def test_a_table_gives_its_peaks_and_its_times(plate, name, options, expected, step):
    table = read(name, plate, **options)
    assert (
        peaks(table) == pytest.approx(expected, abs=0.006)
        if expected
        else table.values[:, 0].tolist() == [20.55, 21.55, 22.55]
    )
    assert step is None or np.diff(table.seconds) == pytest.approx(step)


def test_a_misspelt_column_is_named_beside_the_tables_own(plate):
    with pytest.raises(femda.FemdaError, match=r"--column names Tmep, but the columns .* are x, y, value"):
        read("places.csv", plate, columns={"value": "Tmep"})


# --- Units


@pytest.mark.parametrize(("name", "unit"), [("rpm.csv", "Hz"), ("dbm.csv", "mW")])
def test_units_that_are_no_plain_factor(name, unit):
    assert peaks(read(name, trained("plate", unit))) == pytest.approx([25], abs=1e-3)


@pytest.mark.parametrize(
    ("value", "source", "target", "expected"),
    [
        (1, "kHz", "rpm", 60_000),
        (2 * np.pi, "rad/s", "Hz", 1),
        (60, "rpm", "rad/s", 2 * np.pi),
        (180, "deg/s", "1/s", np.pi),
        (100, "mW", "dBm", 20),
        (2, "g", "m/s^2", 19.6133),
        (9, "degF/m", "K/mm", 5e-3),
    ],
)
def test_conversions(value, source, target, expected):
    assert units.convert(np.array([value], float), source, target, False) == pytest.approx(expected)


@pytest.mark.parametrize(("source", "target"), [("rpm", "1/s"), ("dBm", "mW")])
def test_a_difference_without_one_meaning_is_refused(source, target):
    with pytest.raises(femda.FemdaError, match=source):
        units.convert(np.ones(1), source, target, True)


def test_mapped_names_keep_their_units(plate):
    x, y, value = PLACES.T
    frame = pd.DataFrame({"Pos_mm": 1000 * x, "y": y, "Sensor_K": value + 273.15, "Zeit_min": 2})
    table = femda.read_readings(frame, plate, columns={"x": "Pos_mm", "value": "Sensor_K", "time": "Zeit_min"})
    assert peaks(table) == pytest.approx([25]) and table.seconds.tolist() == [120]


def test_vectors_are_mirrored_with_their_pixels():
    flow, given = trained("flow", "m/s"), pd.read_csv(FAULTS / "piv_rows_down.txt", sep="\t").to_numpy()
    upright = pd.DataFrame(given * [0.01, -0.01, 1, -1] + [0, 1, 0, 0], columns=list("xyuv"))
    leftward = pd.DataFrame(given * [-1, 1, -1, 1] + [100, 0, 0, 0], columns=["x [px]", "y [px]", "u", "v"])
    tables = [read("piv_rows_down.txt", flow, pixel=0.01, origin=(0, 1)), femda.read_readings(upright, flow)]
    tables.append(femda.read_readings(leftward, flow, pixel=(-0.01, -0.01), origin=(1, 1)))
    first, *others = (table.estimator()(table.values).coefficients for table in tables)
    np.testing.assert_allclose(others, [first] * 2, atol=1e-6)


# --- Damaged files


@pytest.mark.parametrize("share", [0.05, 0.4, 0.7, 0.93])
@pytest.mark.parametrize(
    "name", ["plate.dcm", "log.uff", "unsigned.nc", "imagej_one_header.tif", "big_endian_packed.tif"]
)
def test_a_table_that_is_cut_short_is_refused_by_name(plate, tmp_path, name, share):
    content = (FAULTS / name).read_bytes()
    kept = int(share * len(content)) if name != "imagej_one_header.tif" else int(share * (len(content) - 16))
    (cut := tmp_path / name).write_bytes(content[:kept])
    femda.save(plate, tmp_path / "model.h5")
    words = ["--pixel=0.25", "--origin=0.125,0.875"] * name.endswith("tif")
    assert str(cut) in refusal("estimate", tmp_path / "model.h5", cut, "--dry-run", *words)


def test_damaged_probes_are_refused_by_their_line(plate, tmp_path):
    (tmp_path / "T").write_text((FAULTS / "probes/0/T").read_text().replace("24.4508", ""))
    with pytest.raises(femda.FemdaError, match="T, line 9: 4 values for 5 probes"):
        read(tmp_path / "T", plate)
