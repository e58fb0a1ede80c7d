"""Times in logs: zones, clocks that go back, midnights, and files and channels that are joined by time."""

import numpy as np
import pandas as pd
import pytest
from planes import FAULTS, PLACES, SENSORS, read, trained

import femda
from femda.files.tables import stamps

pytestmark = pytest.mark.filterwarnings("ignore::femda.FemdaWarning")


@pytest.fixture(scope="module")
def plate():
    return trained("plate")


@pytest.fixture(scope="module")
def swing():
    return trained("swing.npz", mesh=FAULTS / "plate/s0.vtu", time_step="10min")


def test_times_are_absolute_where_the_file_has_them(plate):
    hours = read("tdms_hours", plate, **SENSORS)
    assert hours.times[0] == "2026-03-01T10:00:00+00:00" and np.diff(hours.seconds).tolist() == [600] * 11
    assert read("since_1900.nc", plate, **SENSORS).times[0] == "2026-03-01T00:00:00"
    assert read("log.lvm", plate, **SENSORS).times[1] == "2026-03-01T10:00:01.500000"


@pytest.mark.parametrize("first", [46082, 740_042, 2_461_100.5])
def test_counts_of_days_are_asked_about(swing, first):
    frame = pd.read_csv(FAULTS / "spreadsheet_days.csv")
    frame["time"] += first - 46082
    with pytest.raises(femda.FemdaError, match="--unit time="):
        femda.read_readings(frame, swing, **SENSORS).seconds  # noqa: B018
    table = femda.read_readings(frame, swing, units={"time": "d"}, **SENSORS)
    assert np.diff(table.seconds) == pytest.approx(10_800)
    assert table.estimator()(table.values, table.seconds).peak("max(T)", 1).value == pytest.approx(24.86, abs=0.3)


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
