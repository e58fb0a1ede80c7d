import numpy as np
import pytest
from femda.problems.nozzle import NOMINAL_FLOW, VISCOSITY, Nozzle

import femda
from femda.files.readings import Reading, open_readings

from support import DATA, WORLD, command, needs_data

TRIALS = (243, 297, 468, 763, 999)


@pytest.fixture(scope="module")
def problem():
    return Nozzle(WORLD, resolution=0.5)


@pytest.fixture(scope="module")
def model_file(problem, tmp_path_factory):
    path = tmp_path_factory.mktemp("nozzle") / "nozzle.h5"
    femda.save(femda.train(problem, snapshots=24), path)
    return path


def test_the_inlet_pipe_carries_poiseuille_flow_and_mass_is_kept(problem):
    state = problem.solve(flow=1.0, bluntness=2.0)
    y = np.linspace(0, 0.005, 6)
    profile = femda.sensors.points(problem.space, np.column_stack([0 * y - 0.09, y]), direction=0)(state)
    np.testing.assert_allclose(profile, 2 * NOMINAL_FLOW / (np.pi * 0.006**2) * (1 - (y / 0.006) ** 2), rtol=1e-3)
    first, second = femda.sensors.points(problem.space, [[-0.098, 0.003], [-0.088, 0.003]], part=1)(state)
    assert (first - second) / 0.01 == pytest.approx(8 * VISCOSITY * NOMINAL_FLOW / (np.pi * 0.006**4), rel=0.01)
    ring = 2 * np.pi * problem._radius
    outflow = femda.sensors.forms(problem.space, lambda u: ring * u * problem.domain.ds("outlet"), direction=0)
    assert outflow(state) == pytest.approx(NOMINAL_FLOW, rel=1e-6)


def tables(trial):
    return [DATA / "fda_nozzle" / f"trial_{trial}_{kind}.csv" for kind in ("fit", "check")]


@needs_data
def test_measured_flow_is_predicted_at_held_out_stations(model_file, tmp_path):
    summaries = [
        command("estimate", model_file, fit, "--check", check, "--drop-outside", "-o", tmp_path)
        for fit, check in map(tables, TRIALS)
    ]
    errors = [summary["check"]["relative_error"] for summary in summaries]
    for flow, drop in (summary["quantities"].values() for summary in summaries):
        assert 0 < flow["std"] < 0.1 * flow["value"] == pytest.approx(0.1 * NOMINAL_FLOW, rel=0.1)
        assert 0 < drop["std"] < 0.5 * drop["value"] == pytest.approx(0.5 * 308, rel=0.15)
    assert np.mean(errors) <= 0.07
    assert max(errors) <= 0.09


@needs_data
@pytest.mark.parametrize("trial", TRIALS)
def test_the_number_of_modes_hardly_matters(model_file, trial):
    model = femda.load(model_file)
    fit, check = (open_readings(path, model, Reading(drop_outside=True)) for path in tables(trial))
    readings, held_out = (next(table.blocks())[1] for table in (fit, check))
    observation = femda.ObservationSpace(fit.sensors, model.product)
    for n in range(2, 16):
        predicted = femda.PBDW(model.background[:n], observation)(readings).predict(check.sensors)
        assert np.linalg.norm(predicted - held_out) <= 0.12 * np.linalg.norm(held_out)
