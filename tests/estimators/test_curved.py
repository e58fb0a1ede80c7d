"""Local backgrounds, and parameters that are known. The readings are simulated."""

import numpy as np
import pytest
from curved import Bump, bump, template

import femda

# isort: split
from dolfinx import fem, mesh

from support import WORLD, command, refusal, write_table


class Hump(femda.Problem):
    parameters = {"place": (0.1, 0.9), "height": (1.0, 2.0)}
    snapshot_count, mode_count, sigma = 256, 20, 0.005
    fields, parameter_units = {"T": "K"}, {"place": "m"}

    def __init__(self, comm):
        self.space = fem.functionspace(mesh.create_unit_interval(comm, 80), ("Lagrange", 1))
        self.sensors = femda.sensors.points(self.space, np.linspace(0.1, 0.9, 6), names=list("ABCDEF"))

    def solve(self, place, height):
        state = fem.Function(self.space)
        state.interpolate(lambda x: height * np.exp(-((x[0] - place) ** 2) / 0.012))
        return state


@pytest.fixture(scope="module")
def hump():
    problem = Hump(WORLD)
    model, truths = femda.train(problem), femda.sample(problem, 32, seed=1)
    probes = femda.sensors.points(model.space, np.linspace(0, 1, 81))
    return model, truths, np.random.default_rng(0).normal(model.sensors(truths), Hump.sigma), probes


def error_of(estimate, truths, probes):
    return np.linalg.norm(estimate.predict(probes) - probes(truths)) / np.linalg.norm(probes(truths))


@pytest.mark.parallel
def test_local_backgrounds_beat_the_best_linear_estimate(hump):
    model, truths, readings, probes = hump
    many = femda.sample(Hump(WORLD), 256, seed=2)
    wide = np.column_stack([np.ones(256), femda.sensors.points(many.space, model.sensors.positions)(many)])
    linear = np.linalg.lstsq(wide, femda.sensors.points(many.space, probes.positions)(many), rcond=None)[0]
    plain = np.linalg.norm(np.column_stack([np.ones(32), readings]) @ linear - probes(truths))
    estimate = model.estimator()(readings)
    assert error_of(estimate, truths, probes) < 0.4 * plain / np.linalg.norm(probes(truths))
    assert np.mean(np.abs(estimate.predict(probes) - probes(truths)) < 1.96 * estimate.predict_std(probes)) > 0.88


@pytest.mark.parallel
def test_two_states_that_fit_alike_are_said_and_sampled(hump):
    model = hump[0]
    middle, sides = (femda.sensors.points(model.space, places) for places in ([0.5, 0.5, 0.5], [0.38, 0.62]))
    lopsided = model.estimator(middle + femda.sensors.points(model.space, [0.1, 0.9]), sigma=0.005)
    with pytest.warns(femda.FemdaWarning, match="distinct"):
        estimate = lopsided([0.45, 0.45, 0.45, 0, 0])
    draws = np.array([sides(state) for state in estimate.samples(100)])
    assert 0.25 < np.mean(draws[:, 0] > draws[:, 1]) < 0.75
    assert np.mean(np.abs(draws[:, 0] - draws[:, 1]) > 0.7) > 0.8  # one side or the other, not their mean


@pytest.mark.parallel
def test_a_known_parameter_narrows_the_estimate(hump):
    model, truths, readings, probes = hump
    estimator, places = model.estimator(model.sensors[[2, 3]], sigma=0.005), truths.parameters["place"]
    k = int(np.abs(places - 0.42).argmin())
    exact, rough = (estimator(readings[k, 2:4], given={"place": given}) for given in (places[k], (places[k], 0.03)))
    assert exact.parameters()["place"] == (places[k], 0)
    height, std = exact.parameters()["height"]
    assert abs(height - truths.parameters["height"][k]) < 3 * std < 0.1
    assert exact.predict_std(probes).mean() < rough.predict_std(probes).mean()
    both = estimator(readings[k, 2:4], given={name: values[k] for name, values in truths.parameters.items()})
    assert both.predict(probes) == pytest.approx(probes(truths)[k], abs=0.02)
    assert both.parameters()["height"] == (truths.parameters["height"][k], 0)
    some = estimator(readings[[k, k], 2:4], given={"place": [places[k], np.nan]})
    assert some.coefficients[1] == pytest.approx(estimator(readings[k, 2:4]).coefficients)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"plaice": 0.5}, "cannot be given.*place, height"),
        ({"place": 500}, "outside the trained range"),
        ({"place": [0.5, 0.6, 0.7]}, "one for each of the 1 frames"),
        ({"place": (0.5, -1)}, "not negative"),
        ([0.5], "maps parameters"),
    ],
)
def test_what_cannot_be_given_is_refused(hump, given, message):
    with pytest.raises(femda.FemdaError, match=message):
        hump[0].estimator()(hump[2][0], given=given)


def test_the_command_takes_parameters_from_an_option_or_a_column(hump, folder):
    model, truths, readings, _ = hump
    femda.save(model, folder / "model.h5")
    place, columns = truths.parameters["place"][0], dict(zip("ABCDEF", readings[:1].T, strict=True))
    words = "estimate", folder / "model.h5", "-o", folder / "out", "--no-report"
    told = command(*words, write_table(folder / "a.csv", **columns), "--given", f"place={place}+-0.001")
    assert told["given"] == ["place"] and told["parameters"]["place"]["std"] < 0.0015
    table = write_table(folder / "b.csv", **columns, **{"place [mm]": [1000 * place]})
    listed = command(*words, table)
    assert listed["parameters"]["place"]["value"] == pytest.approx(place) and not listed["warnings"]
    assert femda.read_readings(table, model).given["place"][0] == pytest.approx([place])
    fixed = command(*words, table, "--regularization", "1", "--modes", "4")
    assert any("column 'place' is not used" in warning for warning in fixed["warnings"])
    assert "fixed `regul" in refusal(*words, table, "--given", "place=0.5", "--regularization", "1", "--modes", "4")
    assert "cannot be given" in refusal(*words, table, "--given", "depth=1")


@pytest.mark.slow
def test_a_narrow_bump_from_few_sensors():
    problem = Bump(WORLD)
    model, truths = femda.train(problem), femda.sample(problem, 128, seed=1)
    for across, bound in ((4, 0.06), (5, 0.02)):
        found = bump(model, truths, across)
        assert found["error"] <= bound and found["coverage"] >= 0.88


@pytest.mark.slow
def test_the_conductivity_identifies_the_power():
    found = template()
    assert found["identified, given"] == 1 and found["identified, alone"] < 0.1
    assert 0.88 <= found["coverage, given"] <= 0.99 and found["error, as a column"] < 0.01
