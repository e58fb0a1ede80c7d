"""Formats' conventions that change values or times: the files in faults/, and made-up variants of each kind.

Each temperature is 20 + a x + b y on the unit square, so its peak is 20 + a + b.
"""

import shutil
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image

import femda
from femda.files.tables import TableOptions, read_table, stamps
from femda.runtime import units

from support import refusal

FAULTS = Path(__file__).with_name("faults")
SENSORS = {"sensors": FAULTS / "sensors.csv"}
IMAGE = {"pixel": 0.25, "origin": (0.125, 0.875)}
SWING = [26.50, 26.84, 27.00, 26.98, 26.79, 26.45]
PLACES = np.loadtxt(FAULTS / "places.csv", delimiter=",", skiprows=1)
PLANE = 20 + 2.1 * (0.125 + 0.25 * np.arange(4)) + 2.9 * (0.875 - 0.25 * np.arange(4))[:, None]

pytestmark = pytest.mark.filterwarnings("ignore::femda.FemdaWarning")


def trained(name, unit="degC", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", femda.FemdaWarning)
        snapshots = femda.read_snapshots(FAULTS / name, **options)
        return femda.train(snapshots, units={"length": "m", next(iter(snapshots.fields)): unit})


@pytest.fixture(scope="module")
def plate():
    return trained("plate")


@pytest.fixture(scope="module")
def swing():
    return trained("swing.npz", mesh=FAULTS / "plate/s0.vtu", time_step="10min")


def peaks(table):
    """Of the plane through each frame's readings, by least squares."""
    places = table.sensors.positions
    rows = ((places[known], row[known] - 20) for row in table.values if (known := ~np.isnan(row)).sum() > 1)
    return [20 + np.linalg.lstsq(*row, rcond=None)[0].sum() for row in rows]


def read(source, model, **options):
    needs = {".tdms": "nptdms", ".uff": "pyuff", ".dcm": "pydicom.pixels"}
    for path in [FAULTS / source, *(FAULTS / source).glob("*")]:
        _ = path.suffix in needs and pytest.importorskip(needs[path.suffix])
    return femda.read_readings(FAULTS / source, model, **options)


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


def test_times_are_absolute_where_the_file_has_them(plate):
    hours = read("tdms_hours", plate, **SENSORS)
    assert hours.times[0] == "2026-03-01T10:00:00+00:00" and np.diff(hours.seconds).tolist() == [600] * 11
    assert read("since_1900.nc", plate, **SENSORS).times[0] == "2026-03-01T00:00:00"
    assert read("log.lvm", plate, **SENSORS).times[1] == "2026-03-01T10:00:01.500000"


def test_a_misspelt_column_is_named_beside_the_tables_own(plate):
    with pytest.raises(femda.FemdaError, match=r"--column names Tmep, but the columns .* are x, y, value"):
        read("places.csv", plate, columns={"value": "Tmep"})


@pytest.mark.parametrize("first", [46082, 740_042, 2_461_100.5])
def test_counts_of_days_are_asked_about(swing, first):
    frame = pd.read_csv(FAULTS / "spreadsheet_days.csv")
    frame["time"] += first - 46082
    with pytest.raises(femda.FemdaError, match="--unit time="):
        femda.read_readings(frame, swing, **SENSORS).seconds  # noqa: B018
    table = femda.read_readings(frame, swing, units={"time": "d"}, **SENSORS)
    assert np.diff(table.seconds) == pytest.approx(10_800)
    assert table.estimator()(table.values, table.seconds).peak("max(T)", 1).value == pytest.approx(24.86, abs=0.3)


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


# --- Times


@pytest.mark.parametrize(
    "stamp",
    [
        "2026-03-29T03:00:00.25+02:00",
        "2026-03-29 03:00:00.2500 +0200",
        "20260329T030000.25+02",
        "2026-03-29T03:00:00.25+02:00[Europe/Berlin]",
        "2026-03-28 8:00:00.25 PM -05:00",
        "2026-03-29T01:00:00.250000000Z",
    ],
)
def test_a_zone_is_never_dropped(stamp):
    assert stamps.seconds(stamps.iso(stamp, ""), 1) == pd.Timestamp("2026-03-29 01:00:00.25Z").timestamp()


def long_log(times):
    rows = [(time, x, y, value + k) for k, time in enumerate(times) for x, y, value in PLACES]
    return pd.DataFrame(rows, columns=["time", "x", "y", "value"])


@pytest.mark.parametrize("order", [[], ["x", "y"]], ids=["by time", "by sensor"])
def test_the_hour_that_comes_twice(plate, order):
    frame = long_log([f"2026-11-01 0{hour}:00" for hour in (0, 1, 1, 2, 3)]).sort_values(order, kind="stable")
    with pytest.raises(femda.FemdaError, match="--zone"):
        femda.read_readings(frame, plate)
    table = femda.read_readings(frame, plate, zone="America/New_York")
    assert np.diff(table.seconds).tolist() == [3600] * 4 and np.diff(table.values, axis=0) == pytest.approx(1)


def test_clocks_that_go_back_or_forward_are_told_of(plate, swing, tmp_path):
    with pytest.raises(femda.FemdaError, match=r"line 17.*--zone"):
        read("clocks_go_back.csv", plate)
    with pytest.raises(femda.FemdaError, match="does not exist in Europe/Berlin"):
        femda.read_readings(long_log(["2026-03-29 01:30", "2026-03-29 02:30"]), plate, zone="Europe/Berlin")
    with pytest.raises(femda.FemdaError, match="logger began anew"):
        femda.read_readings(long_log([0, 1, 2, 0, 1, 2]), plate)
    times = [f"25.10.2026 02:{minute}" for minute in (30, 50, 10, 30)]
    frame = pd.DataFrame([[time, *PLACES[:, 2]] for time in times], columns=["time", "T1", "T2", "T3", "T4", "T5"])
    with pytest.raises(femda.FemdaError, match=r"runs back.*--zone"):
        femda.write_report(tmp_path, swing, femda.read_readings(frame, swing, **SENSORS))
    assert np.diff(femda.read_readings(frame, swing, zone="Europe/Paris", **SENSORS).seconds).tolist() == [1200] * 3


@pytest.mark.parametrize("order", [[], ["x", "y"]], ids=["by time", "by sensor"])
def test_times_of_day_go_on_through_several_midnights(plate, order):
    frame = long_log([f"{hour % 12 or 12}:00 {'AP'[hour // 12]}M" for hour in (6, 14, 22, 6, 14, 22, 6)])
    assert np.diff(femda.read_readings(frame.sort_values(order, kind="stable"), plate).seconds).tolist() == [28_800] * 6


def test_files_are_put_in_order_and_joined_by_time(plate, tmp_path):
    whole = pd.DataFrame(20.0 + np.arange(30).reshape(6, 5), pd.date_range("2026-03-01", periods=6, freq="h"))
    whole = whole.rename_axis("time").set_axis(["T1", "T2", "T3", "T4", "T5"], axis=1)
    for name in ("rotated", "loggers", "each"):
        (tmp_path / name).mkdir()
    for k, name in enumerate(["log.csv.2", "log.csv.1", "log.csv"]):
        whole[2 * k : 2 * k + 2].to_csv(tmp_path / "rotated" / name)
    whole.iloc[:, :2].tz_localize("UTC").to_csv(tmp_path / "loggers/a.csv")
    whole.iloc[1:, 2:].tz_localize("UTC").tz_convert("Asia/Tokyo").to_csv(tmp_path / "loggers/b.csv")
    for name, column in whole.items():
        (column + 273.15).rename("value [K]").to_csv(tmp_path / f"each/{name}.csv")
    for name in ("rotated", "each", "loggers"):
        table = read(tmp_path / name, plate, **SENSORS)
        whole.iloc[0, 2:] = np.nan if name == "loggers" else whole.iloc[0, 2:]
        np.testing.assert_allclose(table.values, whole)
        assert table.times[0].startswith("2026-03-01T00:00") and np.diff(table.seconds).tolist() == [3600] * 5


def test_tdms_channels_of_two_rates_and_an_index_beside_them(plate, tmp_path):
    tdms, start = pytest.importorskip("nptdms"), np.datetime64("2026-03-01T10:00:00")
    with tdms.TdmsWriter(str(tmp_path / "log.tdms"), index_file=True) as file:
        facts = {"wf_start_time": start, "wf_xunit_string": "ms"}
        fast = tdms.ChannelObject("g", "T1", np.arange(4.0), facts | {"wf_increment": 500.0})
        slow = tdms.ChannelObject(
            "g", "T2", np.array([7.0, 8.0]), facts | {"wf_increment": 1e3, "wf_start_offset": 500.0}
        )
        file.write_segment([fast, slow])
    table = read(tmp_path, plate, **SENSORS)
    np.testing.assert_array_equal(table.values.T, [[0, 1, 2, 3], [np.nan, 7, np.nan, 8]])
    assert np.diff(table.seconds).tolist() == [0.5] * 3


def test_labview_channels_that_start_apart(plate, tmp_path):
    text = (FAULTS / "log.lvm").read_text().replace("\t10:00:00.5\t\n", "\t10:00:02.5\t\n")
    (tmp_path / "log.lvm").write_text(text)
    late, plain = read(tmp_path / "log.lvm", plate, **SENSORS), read("log.lvm", plate, **SENSORS).values
    np.testing.assert_allclose([late.values[:3, 0], late.values[2:, 4]], plain.T[[0, 4]])
    assert np.isnan(late.values[:2, 4]).all() and np.diff(late.seconds).tolist() == [1] * 4


def test_a_column_of_milliseconds_belongs_to_the_time(plate, tmp_path):
    text = (FAULTS / "two_header_rows.csv").read_text().replace("01,0,", "00,50,").replace("02,0,", "00,100,")
    (tmp_path / "log.csv").write_text(text)
    table = read(tmp_path / "log.csv", plate, sensors=FAULTS / "two_header_rows_sensors.csv")
    assert np.diff(table.seconds) == pytest.approx(0.05, abs=1e-6) and not table.warnings


# --- NetCDF


def netcdf(path, form="NETCDF4", **variables):
    """Each is its axis, its stored values and its attributes."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, (axis, values, attributes) in variables.items():
            _ = axis in file.dimensions or file.createDimension(axis, len(values))
            own = file.createVariable(name, values.dtype, (axis,), fill_value=attributes.pop("_FillValue", None))
            own.set_auto_maskandscale(False)
            own[:] = values
            own.setncatts(attributes)
    return path


@pytest.mark.parametrize(
    ("unit", "number"),
    [
        ("days since 1-1-1 00:00:0.0", 739_677),  # the Julian calendar's, two days before the Gregorian's
        ("seconds since 2026-02-28 18:00:00 -6:00", 0),
        ("minutes since 2026-03-01T00:00:00+01:00", 60),
        ("nanoseconds since 1970-01-01", 1_772_323_200 * 10**9),
        ("Hours since 2026-2-28 UTC", 24),
    ],
)
def test_netcdf_times(plate, tmp_path, unit, number):
    path = netcdf(tmp_path / "a.nc", obs=("n", np.array([number]), {"units": unit}), T1=("n", np.array([21.0]), {}))
    assert read(path, plate, **SENSORS).times == ["2026-03-01T00:00:00"]


def test_netcdf_channels_on_two_axes_with_limits_on_packed_values(plate, tmp_path):
    packing = {"scale_factor": 0.5, "valid_min": np.int8(0), "valid_max": np.int8(100), "_FillValue": np.int8(9)}
    path = netcdf(
        tmp_path / "a.nc",
        fast=("fast", np.arange(4), {"units": "minutes since 2026-03-01"}),
        slow=("slow", np.array([0, 120]), {"units": "seconds since 2026-03-01 00:01"}),
        T1=("fast", np.array([40, -3, 101, 9], np.int8), packing),
        T2=("slow", np.array([7.0, 8.0]), {}),
    )
    np.testing.assert_array_equal(read(path, plate, **SENSORS).values.T, [[20, *[np.nan] * 3], [np.nan, 7, np.nan, 8]])


def test_netcdf_frames_with_a_scalar_time_and_limits_in_another_type(plate, tmp_path):
    x, y, value = PLACES.T
    for name, hour in (("b", 0), ("a", 1)):
        if hour:
            own = np.append(value[:4], -999.9).astype("f4"), {"missing_value": -999.9}
        else:
            own = np.int16([*(100 * value[:4]).round(), 9999]), {"scale_factor": 0.01, "valid_range": [0.0, 50.0]}
        path = netcdf(tmp_path / f"{name}.nc", x=("n", x, {}), y=("n", y, {}), T=("n", *own))
        with netCDF4.Dataset(path, "a") as file:
            file.createVariable("valid_time", "i4").units = "hours since 2026-03-01"
            file["valid_time"][...] = hour
    table = read(tmp_path, plate)
    assert table.times == ["2026-03-01T00:00:00", "2026-03-01T01:00:00"]
    np.testing.assert_allclose(table.values, [value[:4]] * 2, 1e-6)


# --- Images


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (">f8", {"byteorder": ">", "compression": "zlib", "tile": (16, 16)}),
        ("<f2", {"bigtiff": True}),
        (">f4", {"byteorder": ">", "compression": "lzw", "predictor": True}),
        ("<f4", {"imagej": True, "metadata": {"axes": "TYX", "finterval": 40, "tunit": "ms"}}),
    ],
)
def test_tiff_stacks(plate, tmp_path, kind, options):
    _ = "predictor" in options and pytest.importorskip("imagecodecs")
    stack = np.array([PLANE, PLANE + 1]).astype(kind)
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="minisblack", **options)
    table = read(tmp_path / "a.tif", plate, **IMAGE)
    np.testing.assert_allclose(table.values, stack.reshape(2, -1))
    assert "imagej" not in options or table.seconds.tolist() == [0, 0.04]


def test_a_tiffs_orientation_scale_and_gaps(plate, tmp_path):
    stored = np.round(1000 * (PLANE - 20)).astype(np.int16)
    stored[0, 1], notes = -1, '<Item name="SCALE" role="scale">0.001</Item><Item name="OFFSET" role="offset">20</Item>'
    tags = [(274, "H", 1, 6), (42112, "s", 0, notes), (42113, "s", 0, "-1")]
    tifffile.imwrite(tmp_path / "a.tif", np.rot90(stored), extratags=tags)
    table = read(tmp_path / "a.tif", plate, **IMAGE)
    assert len(table.sensors) == 15 and peaks(table) == pytest.approx([25], abs=2e-3)


def test_an_lzw_tiff_needs_no_extra(plate, tmp_path, monkeypatch):
    first, second = (Image.fromarray((PLANE + k).astype(np.float32)) for k in (0, 1))
    first.save(tmp_path / "a.tif", compression="tiff_lzw", save_all=True, append_images=[second])
    monkeypatch.setattr(tifffile.TIFF, "DECOMPRESSORS", {})
    np.testing.assert_allclose(
        read(tmp_path / "a.tif", plate, **IMAGE).values, [PLANE.ravel(), PLANE.ravel() + 1], 1e-6
    )


def test_a_dicom_images_voxels(plate):
    places = read("plate.dcm", plate).sensors.positions
    np.testing.assert_allclose(places[[0, 1, 5, 19]], [(0.1, 0.125), (0.3, 0.125), (0.1, 0.375), (0.9, 0.875)])


def test_a_folder_of_dicom_slices_and_times(tmp_path):
    pydicom = pytest.importorskip("pydicom", "3")
    for name, (z, delay, series) in enumerate([(5, 80, 1), (0, 0, 1), (0, 80, 1), (5, 0, 1), (0, 0, 2)]):
        image = pydicom.dcmread(FAULTS / "plate.dcm")
        image.ImageOrientationPatient, image.ImagePositionPatient = [0, 1, 0, -1, 0, 0], [900, 100, z]
        image.TriggerTime, image.RescaleIntercept, image.SeriesInstanceUID = delay, z + delay, f"1.2.{series}"
        image.SeriesDescription = ["", "phase", "magnitude"][series]
        image.compress(pydicom.uid.RLELossless)
        image.save_as(tmp_path / f"IM{name}")
    with pytest.raises(femda.FemdaError, match=r"phase.*magnitude.*--sheet"):
        read_table(tmp_path, TableOptions())
    table = read_table(tmp_path, TableOptions(sheet="phase"))
    x, y, z, time, value = (table.numbers(name).reshape(4, 20) for name in ("x", "y", "z", "time", "value"))
    assert time[:, 0].tolist() == [0, 0, 0.08, 0.08] and (x[0, 5], y[0, 1]) == (650, 300)
    np.testing.assert_allclose(value - z - 1000 * time, np.tile(0.001 * image.pixel_array.ravel(), (4, 1)), atol=1e-9)


def test_an_enhanced_dicom_file_has_a_scale_for_each_frame(plate, tmp_path):
    pydicom = pytest.importorskip("pydicom", "3")

    def group(**values):
        own = pydicom.Dataset()
        own.update(values)
        return [own]

    image = pydicom.dcmread(FAULTS / "plate.dcm")
    image.NumberOfFrames, image.PixelData = 2, 2 * image.PixelData
    image.SharedFunctionalGroupsSequence = group(PixelMeasuresSequence=group(PixelSpacing=image.PixelSpacing))
    del image.PixelSpacing, image.RescaleSlope
    image.PerFrameFunctionalGroupsSequence = [
        group(
            PixelValueTransformationSequence=group(RescaleSlope=0.001 * k),
            FrameContentSequence=group(FrameAcquisitionDateTime=f"2026030110000{k}+0100"),
        )[0]
        for k in (2, 1)
    ]
    image.save_as(tmp_path / "a.dcm")
    table = read(tmp_path / "a.dcm", plate)
    assert peaks(table) == pytest.approx([25, 30], abs=5e-3) and table.times[0] == "2026-03-01T10:00:01+01:00"


# --- Other logs


def test_probes_of_a_vector_over_a_restart(tmp_path):
    head = "# Probe 0 (0.2 0.3 0.05)\n# Probe 1 (7 7 0.05)  # Not Found\n# Probe 2 (0.6 0.7 0.05)\n# Time 0 1 2\n"
    for start, times in {0: (0, 5, 10), 10: (10, 15)}.items():
        (tmp_path / str(start)).mkdir()
        rows = (f"{t} ({t} {start} 1e-20) (-1e+300 -1e+300 -1e+300) (1 2 0)\n" for t in times)
        (tmp_path / f"{start}/U").write_text(head + "".join(rows))
        shutil.copy(FAULTS / "probes/0/T", tmp_path / str(start))
    flow = trained("flow", "m/s")
    with pytest.raises(femda.FemdaError, match=r"T, U.*--sheet"):
        read(tmp_path, flow)
    for table in (read(tmp_path, flow, sheet="U"), read(tmp_path / "0/U", flow)):
        assert table.values.tolist() == [[t, 1, 10 * (t > 5), 2] for t in (0, 5, 10, 15)]


def test_a_binary_uff_with_uneven_times_and_a_system_of_units(tmp_path):
    pyuff = pytest.importorskip("pyuff")
    first, second = pyuff.UFF(str(FAULTS / "log.uff")).read_sets()[:2]
    alike = {"id1": "Time Response", "rsp_ent_name": "NONE", "ordinate_axis_units_lab": "NONE", "rsp_dir": -3}
    alike |= {"ordinate_spec_data_type": 8}
    second |= {"x": np.array([0, 300.0, 1200]), "abscissa_spacing": 0}
    system = {"type": 164, "units_code": 5, "length": 1000.0, "force": 1000.0, "temp": 1.0, "temp_offset": 273.15}
    pyuff.UFF(str(tmp_path / "a.unv")).write_sets([system, first | alike | {"binary": 1}, second | alike], "overwrite")
    table = read_table(tmp_path / "a.unv", TableOptions())
    assert table.names == ["time", "1-Z", "2-Z"] and table.numbers("time").tolist() == [0, 300, 600, 1200]
    np.testing.assert_allclose(table.numbers("1-Z", "mm"), np.insert(first["data"], 1, np.nan), rtol=1e-6)


def test_a_uff_whose_marks_are_padded(plate, tmp_path):
    (tmp_path / "a.uff").write_text((FAULTS / "log.uff").read_text().replace("    -1\n", "    -1  \n", 3))
    assert peaks(read(tmp_path / "a.uff", plate, **SENSORS)) == pytest.approx(SWING[:3], abs=0.006)


def test_an_old_workbook(plate, tmp_path):
    book = pytest.importorskip("python_calamine") and pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("readings")
    for (row, column), cell in np.ndenumerate(np.array([["x", "y", "value"], *PLACES.tolist()], object)):
        sheet.write(row, column, cell)
    book.save(tmp_path / "a.xls")
    assert peaks(read(tmp_path / "a.xls", plate)) == pytest.approx([25])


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
