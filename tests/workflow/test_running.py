"""Variants of the faults in faults/running: what follows a parameter, what a name means, writes, and the live feed."""

import csv
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import basix.ufl
import numpy as np
import pandas as pd
import pytest

import femda

# isort: split
import ufl
from dolfinx import fem, mesh
from walls import Wall

from femda.files.tables import TableOptions
from femda.files.tables.growing import Growing

from support import ROOT, WORLD, command, interpolated, launch, square, write

SOUND = ROOT / "tests/faults/sound"
pytestmark = pytest.mark.filterwarnings("ignore::femda.FemdaWarning")


# --- Whatever depends on a parameter follows it


@pytest.fixture(scope="module")
def wall():
    problem = Wall(WORLD)
    return problem, femda.train(problem)


@pytest.mark.parallel
def test_a_quantitys_band_holds_the_doubt_about_its_parameter(wall):
    problem, model = wall
    truths = femda.sample(problem, 100, seed=1)
    readings = np.random.default_rng(0).normal(model.sensors(truths), model.sigma)
    estimate, power = model.estimator()(readings), truths.parameters["power"]
    for sensors, truth in ((model.quantities[0], power), (model.quantities[[1, 0]].combined([0, 2]), 2 * power)):
        misses, deviations = estimate.predict(sensors)[:, 0] - truth, estimate.predict_std(sensors)[:, 0]
        assert np.mean(np.abs(misses) < 1.96 * deviations) >= 0.9 and np.all(deviations < 0.15 * truth.mean())


@pytest.mark.parallel
def test_format_3_opens_and_a_given_parameter_settles_the_quantity(wall):
    """Never write this file anew once it is released. It holds `Wall`."""
    for model in (wall[1], femda.load(ROOT / "tests/files/fixtures/format-3.h5")):
        x = model.sensors.positions[:, 0]
        estimate = model.estimator()(20 + 900 / 43 * (x - x**2 / 2), given={"k": 43.0})
        assert estimate.predict(model.quantities) == pytest.approx([900, 20 + 900 / 43 / 3], rel=0.01)
        assert [estimate.exceeds("loss", limit).round(2) for limit in (850, 950)] == [1, 0]
        assert estimate.peak("max(T, corner)").value == pytest.approx(20 + 900 / 43 / 2, rel=1e-3)


def test_sensors_and_plain_numbers_that_change_are_told_of():
    class Fluxes(Wall):
        def sensors(self):
            return super().sensors() + femda.sensors.forms(self.space, self.loss, names=["plate"])

        def quantities(self):
            return {"stored": (1 + float(self.values["k"])) * ufl.TestFunction(self.space) * ufl.dx}

    problem = Fluxes(WORLD)
    problem.values["k"].value = 1
    with pytest.warns(femda.FemdaWarning) as caught:
        model = femda.train(problem, 8)
    assert all(any(name in str(own.message) for own in caught) for name in ("'plate' changes", "stored is another"))
    assert model.sensors(problem.solve(50.0, 1000.0))[-1] == pytest.approx(1000, rel=0.05)


@pytest.mark.parametrize(
    "change", [{"cold": 25.0}, {"parameters": {"k": femda.LogUniform(40, 60), "power": (5e2, 15e2)}}]
)
def test_kept_solves_are_not_reused_after_a_scripts_change(tmp_path, monkeypatch, change):
    problem, how = Wall(WORLD), {"output": tmp_path / "wall.h5", "keep": True}
    femda.train(problem, 8, **how)
    assert femda.train(problem, 8, **how).training["resumed_solves"] == 8
    monkeypatch.setattr(Wall, "calls", 1, raising=False)
    with pytest.warns(femda.FemdaWarning, match="calls changed"):
        femda.train(problem, 8, **how)
    vars(problem).update(change)
    with pytest.raises(femda.FemdaError, match=r"(attributes|ranges) changed"):
        femda.train(problem, 8, **how)


# --- A name means what it says


def estimate_of(formula, space, **members):
    """Of the formula's state, from a model of its multiples."""

    class Scaled(femda.Problem):
        parameters, snapshot_count = {"a": (0.5, 1.5)}, 4

        def solve(self, a):
            return interpolated(space, lambda x: a * np.array(formula(x)))

    problem = type("Case", (Scaled,), {"space": space, **members})(WORLD)
    model, sensors = femda.train(problem), femda.sensors.points(space, [[0.7] * space.mesh.geometry.dim])
    return model.estimator(sensors, sigma=1e-7)(sensors(problem.solve(1.0)))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("marker", "peak"),
    [
        (lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 0) | np.isclose(x[2], 1), 4),
        (lambda x: (x[0] < 0.26) | np.isclose(x[1], 1), 4),  # a body and a face
        (lambda x: np.isclose(x[0], 0.5) | np.isclose(x[2], 0), 2),  # an inner plane
        (lambda x: x[0] < 0.26, 1),
    ],
)
def test_a_region_holds_all_that_its_function_marks(marker, peak):
    space = fem.functionspace(mesh.create_unit_cube(WORLD, 4, 4, 4), ("P", 3))
    estimate = estimate_of(lambda x: 4 * x[0] * x[1] * x[2], space, fields={"T": ""}, regions={"own": marker})
    assert estimate.peak("max(T, own)").value == pytest.approx(peak, rel=1e-5)


def test_plane_strain_and_plane_stress():
    stress = {"stress [Pa]": lambda u: 1e6 * ufl.sym(ufl.grad(u))}
    members = {"derived": stress | {"mises [MPa]": "von_mises(plane_strain(stress, 0.25))"}, "fields": {"u": "m"}}
    estimate = estimate_of(lambda x: [3 * x[0], x[1]], square(2, ("P", 1, (2,))), **members)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert estimate.peak("max(mises, boundary)").value == pytest.approx(2, rel=1e-5)  # of 3, 1 and 1
        assert estimate.peak("max(von_mises(plane_stress(stress)))").value == pytest.approx(7**0.5 * 1e6, rel=1e-5)
    with pytest.raises(femda.FemdaError, match="Poisson's ratio"):
        estimate.derived("plane_strain(stress)")


def test_a_formulas_unit_converts_its_values_and_their_deviations():
    members = {"fields": {"T": "degC"}, "length_unit": "m", "quantities": {"top [degF]": "max(T)"}}
    members["derived"] = {"absolute [K]": "T", "slope [K/mm]": "gradient(T)"}
    estimate = estimate_of(lambda x: 100 * x[0], square(2), **members)
    found = [estimate.peak(name).value for name in ("top", "max(absolute)", "max(slope_x)")]
    assert found == pytest.approx([212, 373.15, 0.1], rel=1e-5)
    np.testing.assert_allclose(*(estimate.derived_std(name).x.array for name in ("absolute", "T")), atol=1e-9)


def test_a_table_names_the_field_that_a_gauge_reads(tmp_path):
    space = square(2, basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2))

    def state(a):
        own = fem.Function(space)
        for part in (0, 1):
            own.sub(part).interpolate(lambda x, part=part: (a + part * a * a) * x[0])
        return own

    model = femda.train(femda.Snapshots(map(state, (1, 2, 3))))
    model.fields = {"solid": "K", "fluid": "K"}
    plate = pd.DataFrame({"x": [1.0], "y": 0.5, "heat flux": 1.0, "conductivity": 1.0})
    with pytest.raises(femda.FemdaError, match=r"column 'field'.*solid, fluid"):
        femda.read_readings(plate, model)
    assert femda.read_readings(plate.assign(field="fluid"), model).sensors(state(2)) == pytest.approx(-6)
    femda.save(model, tmp_path / "model.h5")
    command("place", tmp_path / "model.h5", "-m", 2, "--component", "fluid", "-o", tmp_path / "layout.csv")
    log = femda.read_readings(pd.DataFrame({"s0": [1.0]}), model, sensors=tmp_path / "layout.csv")
    assert log.sensors(state(2)) == pytest.approx(6 * log.sensors.positions[0, 0])


@pytest.mark.parallel
def test_a_buried_gauge_stays_and_one_outside_is_snapped():
    space = fem.functionspace(mesh.create_unit_cube(WORLD, 2, 2, 2), ("P", 2, (3,)))
    bent = interpolated(space, lambda x: [x[0] * x[2], 0 * x[0], 0 * x[0]])
    gauges = femda.sensors.strain_gauges(space, [(0.4, 0.5, 0.9), (0.4, 0.5, 1.1)], snap=0.2)
    assert gauges(bent) == pytest.approx([0.9, 1])


def test_a_picture_of_the_walls_keeps_a_peak_on_any_of_them():
    space = fem.functionspace(mesh.create_unit_cube(WORLD, 4, 4, 4), ("P", 1))
    members = {"fields": {"T": ""}, "derived": {"skin": (lambda T: T, "boundary")}}
    estimate = estimate_of(lambda x: 16 * (1 - x[0]) * x[1] * (1 - x[1]) * x[2] * (1 - x[2]), space, **members)
    figure = femda.plots.fields(estimate.derived("skin"))
    assert max(image.get_array().max() for axes in figure.axes for image in axes.images) == pytest.approx(1, abs=0.1)


# --- Writes


@pytest.mark.parallel
def test_a_piece_that_one_rank_could_not_write_replaces_nothing(folder):
    state = interpolated(square(4), lambda x: x[0])
    femda.write_fields(folder, state, "T")
    before = {path.name: path.read_bytes() for path in folder.glob("T*")}

    def states():
        yield state
        if WORLD.rank == WORLD.size - 1:
            next(folder.glob(f".femda-partial-*/T_p{WORLD.rank}_*.vtu")).write_text("<VTKFile>")
        yield state

    with pytest.raises(femda.FemdaError, match="incomplete"):
        femda.write_fields(folder, states(), "T")
    assert {path.name: path.read_bytes() for path in folder.glob("T*")} == before


def test_a_later_run_names_the_earlier_ones_results_that_it_leaves(wall, tmp_path):
    log = pd.DataFrame([wall[1].sensors(wall[0].solve(50.0, 1e3))] * 3, columns=wall[1].sensors.names)
    runs = [{"check": log, "derived": ["gradient(T)"]}] * 2 + [{"frames": ()}]
    *same, other = (
        " ".join(femda.write_report(tmp_path, wall[1], log, report=False, **own)["warnings"]) for own in runs
    )
    assert "earlier run" not in " ".join(same)
    assert "holds T.pvd, T_std.pvd, check.csv, gradient_T.pvd, gradient_T_std.pvd of an earlier run" in other


# --- The live feed


def taken(log):
    times = []
    while log.advance():
        times += log.table().text("time")
    return times


@pytest.mark.parametrize("header", ["Rig 4\ntime,A,B\n", "B,A,time\n", ""])
def test_rotations_lose_no_row(tmp_path, header):
    (path := tmp_path / "log.csv").write_text("Rig 4\ntime,A,B\n1,5,5\n")
    log = Growing(path, TableOptions())
    assert taken(log) == ["1"]
    old = path.rename(tmp_path / "log.1")
    path.touch()
    assert not taken(log)
    with old.open("a") as stream:  # the logger has not yet opened the new one
        stream.write("2,5,5\n")
    path.write_text(header + "3,3,3\n4,4,4\n")
    assert taken(log) == ["2", "3", "4"]
    (tmp_path / "copy").write_text(path.read_text() + "5,5,5\n")
    (tmp_path / "copy").replace(path)
    assert taken(log) == ["5"]
    path.write_text("time,A,B\n" + "6,6,6\n" * 20)  # emptied in place, and longer than before
    with pytest.raises(femda.FemdaError, match="began anew"):
        taken(log)


def test_a_filter_goes_on_after_its_logger_repeats_rows_or_starts_anew(tmp_path):
    faults, model = ROOT / "tests/files/faults", tmp_path / "swing.h5"
    femda.train(femda.read_snapshots(faults / "series"), output=model)

    def follow(times, level):
        rows = "".join(f"{600 * k},{level},24.4,23.2,22.5,25.4\n" for k in times)
        words = "estimate", model, "-", "--sensors", SOUND / "sensors.csv", "--follow", "-o", tmp_path / "live"
        done = launch("-m", "femda", *words, stdin=None, input="time,T1,T2,T3,T4,T5\n" + rows)
        assert done.returncode == 0, done.stderr
        return done.stderr

    assert "anew" not in follow(range(4), 20.6) + follow(range(2, 6), 20.6)
    assert "begin anew" in follow([1, 2, 0, 1], 20.7)
    found = [int(row["time"]) // 600 for row in csv.DictReader((tmp_path / "live/frames.csv").open())]
    assert found == [0, 1, 2, 3, 4, 5, 1, 2, 0, 1]


@pytest.mark.ranks
def test_ctrl_c_ends_a_training_under_mpirun(tmp_path):
    stalling = "import time, walls\nclass Slow(walls.Wall):\n def solve(self, **own):\n  open('begun', 'w')\n"
    write(
        tmp_path / "slow.py",
        stalling + "  time.sleep(200 * (not self.space.mesh.comm.rank))\n  return super().solve(**own)\n",
    )
    write(tmp_path / "walls.py", Path(sys.modules[Wall.__module__].__file__).read_text())
    words = ["mpirun", "-n", "2", sys.executable, "-m", "femda", "train", "slow.py", "-o", "model.h5"]
    how = {"cwd": tmp_path, "stdin": subprocess.DEVNULL, "env": dict(os.environ)}
    with subprocess.Popen(words, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), **how) as job:
        try:
            while not (tmp_path / "begun").exists():
                assert job.poll() is None
                time.sleep(0.1)
            job.send_signal(signal.SIGINT)
            job.wait(60)
        finally:
            job.terminate()
    assert not (tmp_path / "model.h5").exists()
