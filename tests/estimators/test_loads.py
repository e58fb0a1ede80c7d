"""The model error as a load that the PDE lacks. All readings are simulated."""

from dataclasses import replace

import h5py
import loads
import numpy as np
import pytest
import ufl
from calibration_problems import Channel, Plume
from dolfinx import fem
from femda.problems.plate import Plate
from mpi4py import MPI

import femda
from femda.noise import Gain, Unknown

from support import ROOT, WORLD, command, write_table

pytestmark = pytest.mark.filterwarnings("ignore::femda.FemdaWarning")


@pytest.mark.parametrize(("kind", "shape", "unread"), [(Plume, (12, 8), 0), (Channel, (16, 6), 1)])
def test_a_fault_is_placed_and_the_error_falls_to_a_third(kind, shape, unread):
    found = loads.study(kind, "fault", shape, frames=12)
    assert found["load"][unread][0] <= found["smooth"][unread][0] / 3
    assert all(0.88 <= coverage <= 0.995 for _, coverage in found["load"])
    assert found["significant"] > 0.9 and np.mean(found["spacings off"] <= 1) > 0.9


@pytest.mark.parametrize(("wrong", "most"), [("none", 1.1), ("inlet", 1.2)])
def test_where_no_load_is_missing_none_is_found_and_no_harm_is_done(wrong, most):
    found = loads.study(Plume, wrong, (12, 8), frames=20)
    assert found["load"][0][0] <= most * found["smooth"][0][0] and found["significant"] <= 0.05


def leaking(comm, cells=24):
    problem = Plume(comm, cells)
    problem.place.value = 0.45, 0.75
    truth, sensors = problem.solve(power=1.2, position=0.45, wind=1.0, fault=0.7), loads.lattice(problem, (10, 10))
    return femda.train(problem, 24), sensors, truth, sensors(truth) + np.random.default_rng(0).normal(0, 3e-4, 100)


@pytest.fixture(scope="module")
def leak():
    return leaking(WORLD)


def answers(model, sensors, readings):
    estimate, probes = model.estimator(sensors)(readings), femda.sensors.points(model.space, [(0.45, 0.75), (0.8, 0.3)])
    fields = estimate.field(), estimate.std(), estimate.source(), estimate.source_std(), estimate.samples(1)[0]
    return np.array([probes(field) for field in fields])


@pytest.mark.parallel
def test_the_source_is_the_leak_on_any_number_of_ranks_and_from_the_file(leak, folder):
    model, sensors, _, readings = leak
    found = answers(model, sensors, readings)
    around, source = femda.sensors.boxes(model.space, [(0.45, 0.75)], 0.3), model.estimator(sensors)(readings).source()
    assert around(source) * 0.3**2 == pytest.approx(0.7 * np.pi * Plume.width**2, rel=0.1)
    assert abs(found[2, 1]) < 0.7 / 20 and found[3, 0] < 0.7 / 4
    femda.save(model, folder / "plume.h5")
    loaded = femda.load(folder / "plume.h5")
    again = answers(loaded, femda.sensors.points(loaded.space, sensors.positions), readings)
    np.testing.assert_allclose(again, found, rtol=1e-6)
    if WORLD.size > 1:
        alone, own, _, _ = leaking(MPI.COMM_SELF)
        np.testing.assert_allclose(answers(alone, own, readings), found, rtol=1e-5, atol=1e-8)


def test_the_update_to_a_stokes_flow_keeps_mass():
    problem, model = loads.trained(Channel)
    sensors, rng = loads.lattice(problem, (16, 6)), np.random.default_rng(0)
    readings = loads.noisy(sensors(problem.truths(1, rng, False, True)[0]), sensors.positions, False, rng)

    def divergence(model):
        velocity, test = ufl.split(model.estimator(sensors)(readings).field())[0], ufl.TestFunctions(model.space)[1]
        return np.abs(fem.assemble_vector(fem.form(ufl.div(velocity) * test * ufl.dx)).array).max()

    assert divergence(model) < 1e-12 < 1e-4 < divergence(loads.with_smooth_update(model))


@pytest.mark.parametrize("option", ["gaps", "outlier", "robust", "sigma", "groups", "given", "gain", "bounds", "atoms"])
def test_each_option_goes_with_a_load(leak, option):
    model, sensors, truth, readings = leak
    spoilt, atom = readings + 0.5 * (np.arange(100) == 82), fem.Function(model.space)
    atom.interpolate(lambda x: x[1] < 0.2)
    options, readings = {
        "gaps": ({}, np.where(np.arange(100) % 7 == 0, np.nan, readings)),
        "outlier": ({}, spoilt),
        "robust": ({"robust": True}, spoilt),
        "sigma": ({"sigma": 3e-4}, readings),
        "groups": ({"groups": np.arange(100) // 50}, readings * (1 + 0.02 * (np.arange(100) < 50))),
        "gain": ({"noise": Gain(0.2)}, 1.2 * readings),
        "bounds": ({"bounds": True}, readings),
    }.get(option, ({}, readings))
    model = replace(model, slow=femda.Snapshots([atom])) if option == "atoms" else model
    estimate = model.estimator(sensors, **options)(readings, given={"wind": 1.0} if option == "given" else None)
    probes = femda.sensors.points(model.space, np.random.default_rng(1).random((200, 2)))
    # The leak is a third of the field.
    assert loads.scores(estimate, probes, probes(truth))[0] < 0.05
    assert np.abs(np.subtract(loads.place_of(estimate, 0), (0.45, 0.75))).max() < 0.1
    assert np.flatnonzero(estimate.outliers).tolist() == [82] * (readings is spoilt)


def test_a_leak_is_not_blamed_on_the_sensors_and_a_wrong_sensor_is_no_leak():
    (problem, model), rng = loads.trained(Plume), np.random.default_rng(0)
    sensors, (states, _) = loads.lattice(problem, (7, 7)), problem.truths(24, rng, False, True)
    readings = loads.noisy(sensors(states), sensors.positions, False, rng) + 0.01 * (np.arange(49) == 7)
    estimate = model.estimator(sensors, noise=Unknown())(readings)
    assert estimate.bias()["offset"][0] == pytest.approx(0.01 * (np.arange(49) == 7), abs=0.002)
    assert np.abs(loads.place_of(estimate, 0) - problem.place.value).max() < 1 / 7


def test_a_probe_that_is_wrong_in_all_its_components_is_no_load():
    problem, rng = Plate(MPI.COMM_SELF), np.random.default_rng(0)
    model, states = femda.train(problem, 32), femda.sample(problem, 8, seed=1)
    for k in range(8):  # At the edge, a local load could move that probe alone.
        places = np.vstack([(0.1, rng.uniform(0, 20)), rng.uniform((0, 0), (80, 5), (39, 2))])
        places[1::2, 1] += 15
        sensors = femda.sensors.points(model.space, places)
        readings = rng.normal(sensors(states[k]), 4e-4) + np.pad(rng.uniform(8e-3, 2e-2, 2), (0, 78))
        estimate = model.estimator(sensors)(readings)
        assert estimate.outliers[:2].all() and loads.place_of(estimate, 0) is None


@pytest.mark.slow
@pytest.mark.study
def test_in_a_series_a_load_helps_and_is_not_made_up():
    wrong, right = loads.series(True, runs=4), loads.series(False, runs=4)
    assert wrong["load"][0][0] < wrong["smooth"][0][0] and np.all(wrong["spacings off"] <= 1) and wrong["significant"]
    assert right["load"][0][0] < 1.1 * right["smooth"][0][0] and not right["significant"]


@pytest.mark.parallel
def test_the_command_writes_the_source_and_names_its_place(leak, folder):
    model, sensors, _, readings = leak
    femda.save(model, folder / "plume.h5")
    table = write_table(folder / "table.csv", x=sensors.positions[:, 0], y=sensors.positions[:, 1], value=readings)
    found = command("estimate", folder / "plume.h5", table, "-o", folder / "out")["source"]
    assert found["probability"] > 0.99 and found["largest"]["source"]["position"] == pytest.approx(
        [0.45, 0.75], abs=0.1
    )
    assert (folder / "out/source.pvd").exists() and (folder / "out/source_std.pvd").exists()
    assert "The PDE lacks a load" in (folder / "out/report.html").read_text()
    assert "source" not in command("estimate", folder / "plume.h5", table, "-o", folder / "xi", "--regularization", 1)


@pytest.mark.parallel
def test_stored_responses_still_open(folder):
    """Never write this file anew once it is released. It holds −u″ = power, u(0) = 0, with a heat and a flux."""
    model = femda.load(stored := ROOT / "tests/files/fixtures/format-3-responses.h5")
    sensors = femda.sensors.points(model.space, x := np.linspace(0.02, 1, 30))
    estimate = model.estimator(sensors, sigma=1e-4)(2 * (x - x**2 / 2) + 0.3 * x)
    assert sensors(estimate.source(name="flux"))[-1] == pytest.approx(
        0.3, abs=2 * sensors(estimate.source_std(0, "flux"))[-1]
    )
    assert estimate.predict(sensors)[-1] == pytest.approx(1.3, abs=1e-3)
    if WORLD.rank == 0:
        (folder / "cut.h5").write_bytes(stored.read_bytes())
        with h5py.File(folder / "cut.h5", "r+") as file:
            del file["responses/1"]
    WORLD.barrier()
    with pytest.raises(femda.FemdaError, match=r"cut\.h5 is truncated or corrupt"):
        femda.load(folder / "cut.h5")
