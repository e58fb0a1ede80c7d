"""The library reaches what the command does."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import femda

from support import WORLD, bumps, command, grid, square, write_table

pytestmark = pytest.mark.parallel

NAMES = list("abcdefghi")


@pytest.fixture(scope="module")
def model():
    space = square(6)
    trained = femda.train(femda.Snapshots(bumps(space, 12, seed=0)), modes=4, units={"length": "m", "u": "degC"})
    trained.sensors, trained.name = femda.sensors.points(space, grid(3), names=NAMES), "<plate>"
    return trained


@pytest.fixture(scope="module")
def readings(model):
    return np.random.default_rng(0).normal(model.sensors(femda.Snapshots(bumps(model.space, 2, seed=1))), 0.01)


def test_a_frames_columns_are_matched_by_name(model, readings):
    estimator, frame = model.estimator(), pd.DataFrame(readings, columns=NAMES)
    expected = estimator(readings).coefficients
    shuffled = frame[NAMES[::-1]].assign(time=pd.date_range("2026-01-01", periods=2))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*column")
        np.testing.assert_array_equal(estimator(shuffled).coefficients, expected)
        np.testing.assert_allclose(estimator(shuffled.iloc[1]).coefficients, expected[1])
        np.testing.assert_array_equal(estimator(pd.DataFrame(readings)).coefficients, expected)

    gaps = np.where([np.arange(9) == 2, np.isin(np.arange(9), [0, 2])], np.nan, readings)
    holed = pd.DataFrame(gaps, columns=NAMES).astype("Float64").rename(columns={"c": "C"})
    with pytest.warns(femda.FemdaWarning, match="sensors c have no column.*: C"):
        np.testing.assert_array_equal(estimator(holed).coefficients, estimator(gaps).coefficients)
    with pytest.warns(femda.FemdaWarning, match="taken in their order"):
        estimator(frame.add_prefix("x"))
    with pytest.raises(femda.FemdaError, match="More than one column or sensor is named a"):
        estimator(frame.rename(columns={"b": "a"}))


def test_a_frame_is_read_like_a_file(model, readings):
    frame = pd.DataFrame(readings + 273.15, pd.date_range("2026-01-01 10:00", periods=2, freq="min"), NAMES)
    table = femda.read_readings(frame.add_suffix(" [K]"), model)
    np.testing.assert_allclose(table.values, readings)
    assert table.times == ["2026-01-01T10:00:00", "2026-01-01T10:01:00"]

    places = pd.DataFrame({"name": NAMES, "x [mm]": 1000 * grid(3)[:, 0], "y": grid(3)[:, 1], "alpha": 0.25})
    biased = femda.read_readings(pd.DataFrame(1.25 * readings, columns=NAMES), model, sensors=places)
    np.testing.assert_allclose(biased.estimator()(biased.values).coefficients, model.estimator()(readings).coefficients)
    with pytest.raises(femda.FemdaError, match="path or a pandas frame"):
        femda.read_readings(readings, model)


def test_the_library_and_the_command_write_the_same(model, readings, folder):
    log = write_table(folder / "log.csv", time=[0, 1], **dict(zip(NAMES, readings.T, strict=True)), extra=[1, 2])
    femda.save(model, folder / "model.h5")
    printed = command("estimate", folder / "model.h5", log, "--sigma", 0.01, "-o", folder / "command")
    with pytest.warns(femda.FemdaWarning, match="extra"):
        table = femda.read_readings(log, model)
    summary = femda.write_report(folder / "library", model, table, sigma=0.01)
    assert summary.keys() == printed.keys()
    assert summary["leave_one_out_rms"] == pytest.approx(printed["leave_one_out_rms"])
    WORLD.barrier()
    assert json.loads((folder / "library/summary.json").read_text())["warnings"] == printed["warnings"] != []
    assert len({frozenset(path.name for path in (folder / name).iterdir()) for name in ("command", "library")}) == 1


def test_one_rank_can_print_a_model_and_an_estimate(model, readings):
    estimate = model.estimator()(np.where(np.eye(2, 9), np.nan, readings))
    if WORLD.rank == 0:
        assert "4, from 12 snapshots" in repr(model)
        assert "16 used, 2 missing, 0 outliers" in repr(estimate)
        assert "&lt;plate&gt;" in model._repr_html_()
        assert "<td" in estimate._repr_html_()
