"""`femda identify` and `femda filter`. All readings are simulated."""

import csv

import numpy as np
import pytest
from femda.problems.battery import Battery
from femda.problems.tank import Tank
from mpi4py import MPI
from solver_problems import SoftPlate

import femda
from femda.manifold.stepping import Stepper
from femda.manifold.tangents import Tangents

from support import WORLD, command, grid, interpolated, refusal, write, write_table

SMALL = ["--set", "steps=24", "--set", "cells=4"]
TRUE = {"side": 60.0, "top": 100.0, "bottom": 7.2, "radial": 0.35, "axial": 16.58, "gain": 1.0}


@pytest.fixture(scope="module")
def log():
    problem = Battery(MPI.COMM_SELF, cells=4, steps=24)
    sensors = problem.sensors() + problem.quantities()["core [degC]"]
    rows = np.array([[*sensors(state), inputs["heat"]] for state, inputs in problem.solve(**TRUE)])
    noisy = np.random.default_rng(0).normal(rows[:, :4], [0.01, 0.01, 0.01, 0.001])
    names = [f"{name} [degC]" for name in sensors.names[:3]] + ["impedance_imag_mOhm"]
    return {"time": 5.0 * np.arange(24), "heat_W": rows[:, 5], **dict(zip(names, noisy.T, strict=True))}, rows[:, 4]


def table(path):
    return list(csv.DictReader(path.open())) if WORLD.rank == 0 else None


def cores(folder):
    rows = WORLD.bcast(table(folder / "frames.csv"))
    return np.array([[float(row["core [degC]"]), float(row["std of core [degC]"])] for row in rows]).T


@pytest.mark.parallel
@pytest.mark.parametrize("words", [["identify"], ["filter", "--forecast", "20s"]])
def test_both_find_the_battery_s_core_and_write_the_usual_results(folder, log, words):
    data = write_table(folder / "log.csv", **log[0])
    summary = command(words[0], "battery", data, *words[1:], *SMALL, "-o", folder / "out", "--frames", "0")
    side, (core, deviation) = summary["parameters"]["side"], cores(folder / "out")
    assert abs(side["value"] - 60) < 4 * side["std"] < 30 and summary["frames"] == 24
    assert np.abs(core - log[1])[12:].max() < 0.2 and 0 < deviation[-1] < 0.2  # a thermocouple's accuracy
    written = {path.name for path in (folder / "out").iterdir()}
    assert {"report.html", "temperature.pvd", "residuals.csv"} <= written and not (folder / "out.snapshots").exists()
    assert ("forecast.csv" in written) == (words[0] == "filter")


@pytest.mark.parametrize(("name", "kind", "survives"), [("filter", Stepper, 300), ("identify", Tangents, 2)])
def test_a_run_that_is_killed_goes_on(folder, log, monkeypatch, name, kind, survives):
    words = [name, "battery", write_table(folder / "log.csv", **log[0]), *SMALL, "--no-report", "--frames", "none"]
    words, call, calls = words + ["--members", "16"] * (name == "filter"), kind.__call__, []

    def counted(*arguments):
        calls.append(None)
        if len(calls) > limit:
            raise femda.FemdaError("killed")
        return call(*arguments)

    monkeypatch.setattr(kind, "__call__", counted)
    limit = np.inf
    command(*words, "-o", folder / "whole")
    whole, limit, calls[:] = len(calls), survives, []
    assert "killed" in refusal(*words, "-o", folder / "out") and not (folder / "out" / "frames.csv").exists()
    limit, calls[:] = np.inf, []
    command(*words, "-o", folder / "out")
    assert len(calls) <= whole - survives // 2
    (core, deviation), (again, _) = cores(folder / "whole"), cores(folder / "out")
    assert (np.abs(again - core) <= (0.2 if name == "identify" else 1e-6) * deviation + 1e-9).all()


@pytest.mark.parallel
def test_a_log_is_followed_across_a_stop(folder, log):
    words = ["filter", "battery", folder / "log.csv", "--members", "8", *SMALL]
    for rows in (9, 16):
        write_table(folder / "log.csv", **{name: column[:rows] for name, column in log[0].items()})
        assert command(*words, "--follow", "--idle", "0", "-o", folder / "live")["frames"] == rows
    command(*words, "--history", "filter", "--no-report", "-o", folder / "whole")
    assert cores(folder / "live") == pytest.approx(cores(folder / "whole"), rel=1e-6)
    assert len(list((folder / "live").glob("follow-members-*"))) == 1
    assert "another model" in refusal(*words, "--members", "9", "--follow", "--idle", "0", "-o", folder / "live")


def test_a_field_is_written_and_shown(folder):
    module = write(folder / "soft.py", "from solver_problems import SoftPlate\n")
    problem, places = SoftPlate(WORLD, 6, 40), grid(6) * (2, 1)
    values = femda.sensors.points(problem.space, places)(problem.solve(problem.soft_spot((1.2, 0.5))))
    data = write_table(folder / "dic.csv", x=places[:, 0], y=places[:, 1], u=values[::2], v=values[1::2])
    summary = command("identify", module, data, "--set", "cells=6", "--set", "modes=40", "-o", folder / "out")
    assert summary["converged"] and (folder / "out" / "stiffness.pvd").exists()
    assert summary["verdict"]["answer"][0].startswith("The parameter field stiffness runs from -0.")
    assert '"name":"stiffness","unit":"","group":"parameters"' in (folder / "out" / "report.html").read_text()
    assert "needs a method advance" in refusal("filter", module, data, "-o", folder / "out")


def test_the_tank_scales_as_a_uniform_conductor_does_and_is_reciprocal():
    problem = Tank(WORLD)
    sensors, doubled = problem.sensors(), interpolated(problem.space, lambda x: np.log(2) + 0 * x[0])
    change = sensors(problem.solve(doubled, 1.0, 0, 16, 1.0))
    # Between two point sources on the rim of a disk, the potential is log(r₂ / r₁) / (π σ).
    angles = 2 * np.pi * np.arange(32) / 32
    potentials = np.log(np.abs(np.cos(angles / 2)) + 1e-9) - np.log(np.abs(np.sin(angles / 2)) + 1e-9)
    assert change[5:11] == pytest.approx(np.diff(potentials)[5:11] / np.pi / 0.73 / 2, rel=0.05)
    patchy = interpolated(problem.space, lambda x: 10 * x[0] + 5 * x[1])
    one, other = (sensors(problem.solve(patchy, 1.0, k, k + 1, 1.0)) for k in (3, 20))
    assert one[20] == pytest.approx(other[3], rel=1e-4)
