import csv
import json
import warnings
import xml.etree.ElementTree as ET
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import femda

from support import DATA, ROOT, WORLD, command, needs_data
from vibrating import Rod, error, in_rod, noise

LINES, PLACES = np.array([100.0, 250.0, 612.5]), [0.23, 0.52, 0.68, 0.93]
TRUE, OMEGA = in_rod(PLACES, LINES), 2 * np.pi * LINES[:, None]


@cache
def rod():
    return femda.train(Rod(WORLD), 24)


def written(path, header, *columns, delimiter=","):
    if WORLD.rank == 0:
        rows = np.column_stack([np.array(column, object) for column in columns]).tolist()
        path.write_text("\n".join(delimiter.join(map(str, row)) for row in [header, *rows]) + "\n", encoding="utf-8")
    WORLD.barrier()
    return path


def wide(path, first, second, one, other, frequency=("frequency [Hz]", LINES)):
    header = [frequency[0], *(form.format(name) for name in "ABCD" for form in (first, second))]
    return written(path, header, frequency[1], np.stack([one, other], axis=2).reshape(len(one), -1))


def decibels(values, reference=1.0):
    return 20 * np.log10(np.abs(values) / reference)


VELOCITY, ACCELERATION, DEGREES = 1j * OMEGA * TRUE, -(OMEGA**2) * TRUE, np.angle(TRUE, deg=True)
SPELLINGS = [
    ("{}_re", "{}_im", TRUE.real, TRUE.imag),
    ("{}_re [nm]", "{}_im [µm]", 1e9 * TRUE.real, 1e6 * TRUE.imag),
    ("{} Imag (mm)", "{} Real (mm)", 1e3 * TRUE.imag, 1e3 * TRUE.real),
    ("Re({})", "Im({})", TRUE.real, TRUE.imag),
    ("real({}) (mm)", "imag({}) (mm)", 1e3 * TRUE.real, 1e3 * TRUE.imag),
    ("{} (real)", "{} (imaginary)", TRUE.real, TRUE.imag),
    ("{}.mag", "{}.phase [deg]", abs(TRUE), DEGREES),
    ("|{}| [mm]", "arg({}) [rad]", 1e3 * abs(TRUE), np.unwrap(np.angle(TRUE), axis=0)),
    ("{}_amplitude", "{}_phase_deg", abs(TRUE), DEGREES),
    ("{} [mm]", "{} phase (°)", 1e3 * abs(TRUE), DEGREES),
    ("{} [dB re 1 µm]", "{} [deg]", decibels(TRUE, 1e-6), DEGREES),
    ("{}_mag [dB ref. 5e-8 m/s]", "{}_phase [rad]", decibels(VELOCITY, 5e-8), np.angle(VELOCITY)),
    ("{}_re [mm/s]", "{}_im [mm/s]", 1e3 * VELOCITY.real, 1e3 * VELOCITY.imag),
    ("{}_re [m/s²]", "{}_im [m/s²]", ACCELERATION.real, ACCELERATION.imag),
    ("{}_mag [g]", "{}_phase [deg]", abs(ACCELERATION) / 9.80665, np.angle(ACCELERATION, deg=True)),
]


@pytest.mark.parametrize("spelling", SPELLINGS, ids=lambda own: own[0])
def test_two_columns_make_a_complex_reading_in_the_models_unit(folder, spelling):
    table = femda.read_readings(wide(folder / "frf.csv", *spelling), rod())
    assert not table.warnings and error(table.values, TRUE) < 1e-12
    assert np.array_equal(table.given["frequency"][0], LINES)


@pytest.mark.parametrize("frequency", [("Freq (kHz)", LINES / 1e3), ("f", LINES), ("omega [rad/s]", OMEGA)])
def test_frequencies_are_converted_to_hertz(folder, frequency):
    table = femda.read_readings(wide(folder / "frf.csv", *SPELLINGS[-2], frequency), rod())
    assert np.allclose(table.given["frequency"][0], LINES) and error(table.values, TRUE) < 1e-12


def test_the_other_convention_is_switched_before_a_velocity_is_converted(folder):
    path = wide(folder / "frf.csv", "{}_re [m/s]", "{}_im [m/s]", VELOCITY.real, -VELOCITY.imag)
    assert error(femda.read_readings(path, rod(), convention="minus").values, TRUE) < 1e-12


def test_a_response_per_force_is_converted_too(folder):
    model = femda.Model(rod().background, rod().product, rod().sensors, fields={"displacement": "m/N"})
    for unit, values in [
        ("(m/s^2)/N", ACCELERATION),
        ("g/kN", ACCELERATION / 9.80665e-3),
        ("mm/(N s)", 1e3 * VELOCITY),
    ]:
        path = wide(folder / "frf.csv", f"{{}}_re [{unit}]", f"{{}}_im [{unit}]", values.real, values.imag)
        assert error(femda.read_readings(path, model).values, TRUE) < 1e-12


@pytest.mark.parallel
def test_other_layouts_give_the_same_lines(folder):
    each, flat = np.repeat(LINES, 4), TRUE.ravel()
    literals = [[f"{value.real!r}{value.imag:+.17g}i" for value in row] for row in TRUE.tolist()]
    if WORLD.rank == 0:
        np.savez(folder / "frf.npz", frequency=LINES, **dict(zip("ABCD", TRUE.T, strict=True)))
    for source in [
        written(folder / "a.csv", ["frequency", "x", "real", "imag"], each, PLACES * 3, flat.real, flat.imag),
        written(folder / "b.csv", ["x", "f", "displacement_re", "displacement_im"], PLACES * 3, each, flat.real,
        flat.imag), written(folder / "c.csv", ["sensor", "freq", "magnitude", "phase [deg]"], [*"ABCD"] * 3, each,
        abs(flat), DEGREES.ravel()), written(folder / "d.csv", ["frequency", *"ABCD"], LINES, literals),
        pd.DataFrame({"frequency": LINES, **dict(zip("ABCD", TRUE.T, strict=True))}),
        folder / "frf.npz",
    ]:  # fmt: skip
        table = femda.read_readings(source, rod())
        assert not table.warnings and error(table.values, TRUE) < 1e-12
        assert np.array_equal(table.given["frequency"][0], LINES)
        assert np.allclose(table.sensors.positions[:, 0], PLACES)


def test_frequency_responses_are_read_from_a_universal_file(folder):
    pyuff = pytest.importorskip("pyuff")
    lines = np.linspace(100, 400, 7)
    true, file = in_rod(PLACES, lines), pyuff.UFF(str(folder / "test.uff"))

    def dataset(name, kind, values, **more):
        usual = {"type": 58, "binary": 0, "id1": name, "rsp_node": 1, "rsp_dir": 1, "ref_node": 9, "ref_dir": 1}
        usual |= {"abscissa_spacing": 1, "abscissa_spec_data_type": 18, "orddenom_spec_data_type": 13}
        return usual | {"func_type": kind, "x": lines, "data": values, **more}

    accelerance, mobility = -((2 * np.pi * lines[:, None]) ** 2) * true, 2j * np.pi * lines[:, None] * true
    labelled = {"ordinate_spec_data_type": 12, "ordinate_axis_units_lab": "g", "orddenom_axis_units_lab": "N"}
    sets = [
        dataset("A", 4, accelerance[:, 0] / 9.80665, **labelled),
        dataset("A", 6, np.ones(7), ordinate_spec_data_type=0),  # its coherence
        dataset("B", 4, accelerance[:, 1], ordinate_spec_data_type=12),
        dataset("C", 4, mobility[:, 2], ordinate_spec_data_type=11),
        dataset("D", 4, 1e3 * true[:, 3], ordinate_spec_data_type=8, ordinate_axis_units_lab="mm/N"),
    ]
    file.write_sets(sets, mode="add")
    model = femda.Model(rod().background, rod().product, rod().sensors, fields={"displacement": "m/N"})
    table = femda.read_readings(folder / "test.uff", model)
    assert error(table.values, true) < 1e-5 and np.allclose(table.given["frequency"][0], lines)


def test_what_is_ambiguous_or_incomplete_is_refused_with_its_mend(folder):
    path = folder / "frf.csv"
    for columns, words in [
        (("{}_mag", "{}_phase", abs(TRUE), DEGREES), "--unit phase=deg"),
        (("{}_mag", "{}_phase_deg", decibels(TRUE), DEGREES), "decibels"),
        (("{}_mag [dB(A)]", "{}_phase_deg", decibels(TRUE), DEGREES), "weighting"),
        (("{}_re", "{}_phase_deg", TRUE.real, DEGREES), "do not make one complex reading"),
        (("{}", "{}2", abs(TRUE), abs(TRUE)), "no pair of columns"),
        (("{}_re [Pa]", "{}_im [Pa]", TRUE.real, TRUE.imag), "cannot be converted"),
        ((*SPELLINGS[0], ("frequency", LINES / 1e3)), "--unit frequency=kHz"),
        ((*SPELLINGS[0], ("frequency", -LINES)), "positive half"),
        ((*SPELLINGS[0], ("omega", OMEGA)), "rad/s"),
    ]:
        with pytest.raises(femda.FemdaError, match=words):
            femda.read_readings(wide(path, *columns), rod())
    with pytest.raises(femda.FemdaError, match="'B' is one real column"):
        femda.read_readings(written(path, ["f", "A_re", "A_im", "B"], LINES, TRUE.real[:, :3]), rod())
    wide(path, "{}_mag", "{}_phase", decibels(TRUE, 1e-9), DEGREES)
    assert (
        error(femda.read_readings(path, rod(), units={"phase": "deg", "magnitude": "dB re 1 nm"}).values, TRUE) < 1e-12
    )
    with pytest.warns(femda.FemdaWarning, match="without a reference"):
        assert (
            error(femda.read_readings(path, rod(), units={"phase": "deg", "magnitude": "dB"}).values, 1e9 * TRUE)
            < 1e-12
        )
    with pytest.warns(femda.FemdaWarning, match="1 line.s. lie outside the model's band"):
        table = femda.read_readings(wide(path, *SPELLINGS[0], ("frequency", [0.0, *LINES[1:]])), rod())
    assert error(table.values, TRUE[1:]) < 1e-12


@pytest.mark.parallel
def test_a_report_has_the_peaks_their_fields_and_the_held_out_readings(folder):
    lines, rng = np.arange(150.0, 900, 10), np.random.default_rng(0)
    true = in_rod([*PLACES, 0.4, 1.0], lines)
    readings = true + noise(rng, true, 0.003)
    data = wide(folder / "frf.csv", "{}_re", "{}_im", readings[:, :4].real, readings[:, :4].imag, ("frequency", lines))
    flat = readings[:, 4:].ravel()
    check = written(
        folder / "check.csv", ["f", "x", "re", "im"], np.repeat(lines, 2), [0.4, 1.0] * 75, flat.real, flat.imag
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", femda.FemdaWarning)
        summary = femda.write_report(
            out := folder / "out", rod(), data, check=check, peaks="max(magnitude(displacement))"
        )
    assert json.dumps(summary) and summary["convention"] == "exp(+iωt)"
    assert summary["peak_frequencies"] == [250.0, 750.0] and summary["fields_written"] == 2
    assert summary["check"]["relative_error"] < 0.01 < summary["check"]["baselines"]["interpolation"]
    assert summary["check"]["coverage"] > 0.9
    rows = list(csv.DictReader((out / "check.csv").read_text().splitlines()))
    assert [float(rows[1][name]) for name in ("frequency [Hz]", "reading_re", "reading_im")] == [
        150,
        flat[1].real,
        flat[1].imag,
    ]
    page = (out / "report.html").read_text()
    assert all(words in page for words in ("frequency [Hz]", '"250 Hz"', '"750 Hz"', "deflection shape of"))
    assert (out / "displacement_std.pvd").exists()
    for part, of in {
        "magnitude": np.abs,
        "phase": partial(np.angle, deg=True),
        "real": np.real,
        "imaginary": np.imag,
    }.items():
        for piece in map(ET.parse, out.glob(f"displacement_{part}_p*_000000.vtu")):
            points, values = (
                np.array(piece.find(f".//{tag}").text.split(), float)
                for tag in ("Points/DataArray", f"PointData/DataArray[@Name='displacement_{part}']")
            )
            exact, free = in_rod(points[::3], [250.0])[0], points[::3] > 0.1
            assert np.allclose(values[free], of(exact)[free], 0, 1 if part == "phase" else 0.01 * abs(true).max())
        assert free.shape == values.shape


def test_the_stored_complex_model_opens():
    model = femda.load(ROOT / "tests/files/fixtures/format-3-complex.h5")
    estimate = model.estimator()(TRUE, given={"frequency": LINES})
    assert error(estimate.predict(femda.sensors.points(model.space, [0.4, 1.0])), in_rod([0.4, 1.0], LINES)) < 0.01


@needs_data
def test_the_measured_beam_beats_two_bending_modes(folder):
    data = DATA / "beam_frf"
    command("train", "beam", "-o", folder / "beam.h5")
    summary = command("estimate", folder / "beam.h5", data / "frf.csv", "-o", folder / "out", "--no-report")
    assert summary["sensors"] == 4 and summary["frames"] == 1000 and {696, 1900} <= set(summary["peak_frequencies"])
    model = femda.load(folder / "beam.h5")
    with pytest.warns(femda.FemdaWarning):
        table = femda.read_readings(data / "frf.csv", model, sensors=data / "sensors.csv")
    lines, is_read = table.given["frequency"][0], np.isin(table.sensors.names, model.sensors.names)
    estimate = model.estimator()(table.values[:, is_read], given=table.given)
    scored, others = (lines >= 300) & (lines <= 2300), table.sensors[~is_read]
    found, measured = estimate.predict(others)[scored], table.values[scored][:, ~is_read]
    assert error(found, measured) < 0.366
    assert 0.9 < np.mean(abs(found - measured) < 1.96 * estimate.predict_std(others, noise=True)[scored]) < 0.99
