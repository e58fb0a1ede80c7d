"""Instruments' own formats, units and times, and films that stream."""

import sys

import h5py
import nibabel
import numpy as np
import pandas as pd
import pytest
import scipy.io
from PIL import Image

import femda
from femda.files.tables import Clock, TableOptions, read_table, stamps
from femda.runtime import units

from support import DATA, bumps, needs_data, square

PLACES = np.array([(x, y) for y in (0.2, 0.5) for x in (0.2, 0.4, 0.6)])
FILM = 20.0 + np.arange(24).reshape(4, 6) / 4


@pytest.fixture(scope="module")
def model():
    space = square(4)
    background = femda.pod(femda.Snapshots(bumps(space, 6, seed=0)), femda.l2(space), 3)
    sensors = femda.sensors.points(space, PLACES, names=list("ABCDEF"))
    return femda.Model(background, femda.h1(space, 0.2), sensors, fields={"T": "degC"}, length_unit="m")


def check(table, seconds=None):
    order = np.lexsort(table.sensors.positions.round(6).T)
    np.testing.assert_allclose(table.sensors.positions[order], PLACES, atol=1e-6)
    np.testing.assert_allclose(table.values[:, order], FILM, atol=1e-4)
    assert seconds is None or np.diff(table.seconds) == pytest.approx(seconds)


@pytest.mark.parametrize("ending", ["parquet", "ods", "tdms", "nc", "csv.xz"])
def test_a_log_in_another_format(model, tmp_path, ending):
    path, times = tmp_path / f"log.{ending}", pd.date_range("2026-03-01 10:00", periods=4, freq="2s")
    frame = pd.DataFrame(FILM + 273.15, times.rename("time"), [f"{name} [K]" for name in "ABCDEF"])
    if ending == "parquet":
        pytest.importorskip("pyarrow")
        frame.tz_localize("Etc/GMT-1").to_parquet(path)
    elif ending == "ods":
        pytest.importorskip("python_calamine") and pytest.importorskip("odf")
        frame.to_excel(path, engine="odf")
    elif ending == "tdms":
        tdms, facts = pytest.importorskip("nptdms"), {"wf_increment": 2.0, "wf_start_offset": 0.0, "unit_string": "K"}
        with tdms.TdmsWriter(path) as file:
            file.write_segment(
                [tdms.ChannelObject("rig", n, v + 273.15, facts) for n, v in zip("ABCDEF", FILM.T, strict=True)]
            )
    elif ending == "nc":
        with scipy.io.netcdf_file(path, "w") as file:
            file.createDimension("time", 4)
            for name, values in {
                "time": np.arange(4) * 2,
                **dict(zip("ABCDEF", 4 * (FILM.T - 20), strict=True)),
            }.items():
                (own := file.createVariable(name, "h", ("time",)))[:] = values
                own.units = "seconds since 2026-03-01 10:00:00" if name == "time" else "K"
                own.scale_factor, own.add_offset = (1.0, 0.0) if name == "time" else (0.25, 293.15)
    else:
        frame.to_csv(path)
    check(femda.read_readings(path, model), 2)


def test_a_missing_library_is_named_with_its_command(model, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nptdms", None)
    (tmp_path / "log.tdms").touch()
    with pytest.raises(femda.FemdaError, match="pip install nptdms"):
        femda.read_readings(tmp_path / "log.tdms", model)


@pytest.mark.parametrize("form", ["table", "by place", "folder", "nii", "tiff", "nc4"])
@pytest.mark.parametrize("rows", [7, 10**5])
def test_a_film_gives_the_same_frames_in_any_form_and_any_chunks(model, tmp_path, monkeypatch, form, rows):
    monkeypatch.setattr("femda.files.placed_frames._ROWS", rows)
    monkeypatch.setattr("femda.files.placed_frames._IN_MEMORY", 20 * rows)
    monkeypatch.setattr("femda.files.tables._rows_at_once", lambda _: 5)
    long = pd.DataFrame(
        {
            "time": np.repeat(np.arange(4) / 25, 6),
            "x": np.tile(PLACES[:, 0], 4),
            "y": np.tile(PLACES[:, 1], 4),
            "T": FILM.ravel(),
        }
    )
    path, options, images = tmp_path / "film.csv", {}, FILM.reshape(4, 2, 3)
    if form == "folder":
        (path := tmp_path / "frames").mkdir()
        for k, (_, frame) in zip((8, 9, 10, 11), long.groupby("time"), strict=True):
            frame.drop(columns="time").sample(frac=1, random_state=k).to_csv(path / f"piv{k}.csv", index=False)
        options = {"units": {"frame": "40ms"}}
    elif form == "nii":
        image = nibabel.Nifti1Image(
            images.T[:, :, None], np.array([[0.2, 0, 0, 0.2], [0, 0.3, 0, 0.2], [0, 0, 1, 0], [0, 0, 0, 1]])
        )
        image.header.set_xyzt_units("meter", "msec")
        image.header["pixdim"][4] = 40
        image.to_filename(path := tmp_path / "film.nii.gz")
    elif form == "tiff":
        first, *others = (Image.fromarray(np.round(100 * (page[::-1] + 273.15)).astype(np.uint16)) for page in images)
        first.save(path := tmp_path / "film.tif", save_all=True, append_images=others)
        options = {"pixel": (0.2, -0.3), "origin": (0.2, 0.5), "units": {"value": "0.01K", "frame": "40ms"}}
    elif form == "nc4":
        with h5py.File(path := tmp_path / "film.nc", "w") as file:
            file.update(
                {"time": np.arange(4) / 25, "x": [200.0, 400, 600], "y": [0.2, 0.5], "T": images.transpose(2, 0, 1)}
            )
            file["x"].attrs["units"] = "mm"
            for axis, name in enumerate(["x", "time", "y"]):
                file[name].make_scale(name)
                file["T"].dims[axis].attach_scale(file[name])
    else:
        (long if form == "table" else long.sort_values(["y", "x", "time"])).to_csv(path, index=False)
    check(femda.read_readings(path, model, **options), 0.04)


def test_a_long_plain_table_keeps_its_lines_and_its_odd_cells(tmp_path, monkeypatch):
    monkeypatch.setattr("femda.files.tables.lines._CHUNK", 5000)
    rows = [f"{k},{k / 8}" for k in range(9000)]
    rows[6000], rows[7000] = "6000,n/a", "# moved"
    (tmp_path / "a.csv").write_text("\n".join(["time,A", *rows, ""]))
    table, kept = read_table(tmp_path / "a.csv", TableOptions()), np.delete(np.arange(9000), 7000)
    assert isinstance(table.column("A").cells, np.ndarray) and table.lines.tolist() == (kept + 2).tolist()
    np.testing.assert_array_equal(table.numbers("A"), np.where(kept == 6000, np.nan, kept / 8))


def test_the_order_of_dates_is_found_once_for_the_whole_file(model, tmp_path):
    times = pd.date_range("2026-03-01", periods=2500, freq="10min")
    pd.DataFrame({"time": times.strftime("%d/%m/%Y %H:%M"), "A": 20.0}).to_csv(tmp_path / "a.csv", index=False)
    assert set(np.diff(femda.read_readings(tmp_path / "a.csv", model).seconds)) == {600}


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("23:59:59", "24:00:01", 2),
        ("59:58.5", "60:00.0", 1.5),
        ("1 day, 0:00:00", "1 day, 1:00:00", 3600),
        ("2026-03-01T10:00:00+01:00", "2026-03-01T09:00:05Z", 5),
        ("2026-03-01 10:00:00,250 -0330", "2026-03-01 13:30:01 UTC", 0.75),
        ("2026-03-01 10:00:00 CST", "2026-03-01 10:00:01 CST", np.nan),
    ],
)
def test_stopwatches_and_zones(first, second, seconds):
    one, other = (stamps.seconds(stamps.iso(stamp, ""), 1) for stamp in (first, second))
    assert other - one == pytest.approx(seconds, nan_ok=True)


def test_a_spreadsheets_days_are_asked_about(model):
    frame = pd.DataFrame({"time": 46082 + np.arange(4) / 24, "A": 20.0})
    with pytest.raises(femda.FemdaError, match="spreadsheet"):
        femda.read_readings(frame, model).seconds  # noqa: B018
    assert np.diff(femda.read_readings(frame, model, units={"time": "d"}).seconds) == pytest.approx(3600)


def test_a_prefix_is_never_guessed_and_a_column_of_units_is_honoured(model):
    assert [
        units.convert(np.ones(1), unit, "Pa", False)[0] for unit in ("Mpa", "KPA", "mPa", "10^3 Pa")
    ] == pytest.approx([1e6, 1e3, 1e-3, 1e3])
    for unit in ("MPA", "mpa"):
        with pytest.raises(femda.FemdaError, match="milli or mega"):
            units.convert(np.ones(1), unit, "Pa", False)
    for where in ({"x": [0.2, 0.4], "y": 0.2}, {"sensor": ["A", "B"]}):
        frame = pd.DataFrame({**where, "value": [293.15, 68], "unit": ["K", "°F"]})
        np.testing.assert_allclose(femda.read_readings(frame, model).values, [[20, 20]])


@needs_data
@pytest.mark.parametrize(
    ("name", "column", "unit", "second", "step"),
    [
        ("logger/short.lvm", "Excitation (Trigger)", "N", 0.537321, 3.90625e-5),
        ("logger/multi_time_column.lvm", "Voltage", "mV", -34.882, 1.953125e-5),
        ("logger/no_decimal_separator.lvm", "az", None, -0.005606, 2.5e-4),
        ("logger/U23-001_HOBOware.csv", "RH", None, 78.928, 3600),
    ],
)
def test_real_loggers_files(name, column, unit, second, step):
    table = read_table(DATA / "formats" / name, TableOptions())
    assert table.numbers(table.find(column), unit)[1] == pytest.approx(second)
    assert np.diff([stamps.seconds(time, 1) for time in Clock(table).times()[:2]]) == pytest.approx(step)
    if "HOBO" in name:
        assert Clock(table).times()[0] == "2017-01-13T01:00:00-08:00"
        assert table.numbers(table.find("Temp"), "degC")[0] == pytest.approx((31.44 - 32) / 1.8)


@needs_data
def test_real_piv_files_in_pixels():
    vectors = read_table(DATA / "formats/piv/insight_pixels.vec", TableOptions())
    with pytest.raises(femda.FemdaError, match="pixel's size"):
        vectors.numbers(vectors.find("x"), "m")
    assert vectors.numbers(vectors.find("v"))[:2] == pytest.approx([-0.037548, -0.013084])
    grid = read_table(DATA / "formats/piv/pivpy.nc", TableOptions())
    with h5py.File(DATA / "formats/piv/pivpy.nc") as file:
        np.testing.assert_array_equal(grid.numbers("velocity_n"), file["velocity_n"][...].ravel())
        np.testing.assert_array_equal(grid.numbers("grid_z"), np.tile(file["grid_z"], 40))


@pytest.mark.parametrize("time", ["", "NaN", "n/a", "#VALUE!", "inf", "about 0.5", "\uff10.\uff15"])
@pytest.mark.parametrize(("header", "first", "second"), [("x,y", "0.2,0.2", "0.4,0.2"), ("sensor", "A", "B")])
def test_a_spoilt_time_does_not_split_its_frame(model, tmp_path, time, header, first, second):
    rows = [f"time,{header},value", f"0.5,{first},1", f"{time},{second},2", f"1.5,{first},3", f"1.5,{second},4"]
    (path := tmp_path / "log.csv").write_text("\n".join(rows), encoding="utf-8")
    with pytest.raises(femda.FemdaError, match="line 3: the time is"):
        femda.read_readings(path, model)
