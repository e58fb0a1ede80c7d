"""The exported file against the frozen estimator. All readings are simulated."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from calibration_problems import Cantilever, Plate
from heated_rod import HeatedRod

import femda
from femda.noise import Aliased, Custom, Gain, Unknown

from support import ROOT, WORLD, command, grid, interpolated, refusal, square, write_table

onnx, onnxruntime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
pytestmark = pytest.mark.filterwarnings("ignore::femda.FemdaWarning")


def exported(frozen, folder, outputs=None):
    femda.export(frozen, path := folder / "twin.onnx", outputs)
    onnx.checker.check_model(str(path), full_check=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(str(path), options)
    return session, {name: json.loads(text) for name, text in session.get_modelmeta().custom_metadata_map.items()}


def spoilt(readings, size, seed=0):
    rng = np.random.default_rng(seed)
    readings = readings + size * (rng.random(readings.shape) < 0.02) * rng.standard_normal(readings.shape)
    readings[rng.random(readings.shape) < 0.15], readings[3] = np.nan, np.nan
    return readings


def agree(found, estimate, outputs):
    mean, std, fitted = estimate.predict(outputs), estimate.predict_std(outputs), estimate.internal.solution.found
    assert np.abs(found[0] - mean).max() < 1e-5 * mean.std(axis=0).mean()
    np.testing.assert_allclose(found[1], std, rtol=1e-5)
    np.testing.assert_allclose(found[2], fitted["squares"] / np.maximum(fitted["count"], 1), rtol=1e-4, atol=1e-6)


@cache
def plate():
    problem, rng = Plate(WORLD), np.random.default_rng(0)
    model, states = femda.train(problem), problem.truths(80, rng, beyond=False, wrong=True)[0]
    sensors, probes = (femda.sensors.points(model.space, rng.uniform(0.05, 0.95, (m, 2))) for m in (24, 9))
    size = (ideal := sensors(states)).std()
    return replace(model, sensors=sensors), probes, rng.normal(ideal, 0.01 * size), size


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["plain", "robust", "gain", "groups", "given", "unknown"])
def test_frames_with_gaps_and_outliers(kind, folder):
    (model, probes, readings, size), given = plate(), None
    options = {
        "robust": {"robust": True},
        "gain": {"noise": Gain(np.linspace(0, 0.2, 24), 0.1 * size)},
        "groups": {"groups": np.arange(24) // 8},
        "unknown": {"noise": Unknown()},
    }.get(kind, {})
    if kind == "given":
        given = {Plate.given: (np.mean(Plate.parameters[Plate.given]), np.ptp(Plate.parameters[Plate.given]) / 3)}
    readings = options["noise"].expected(readings) if kind == "gain" else readings.copy()
    if kind == "unknown":
        readings[:, 5], readings[10:, 7] = 1.2 * readings[:, 5] + 0.5 * size, readings[10, 7]
    frozen = model.estimator(**options).frozen(readings[:40], given=given)
    estimate = frozen(later := spoilt(readings[40:], 3 * size))
    assert estimate.outliers.sum() > 5 and (kind != "unknown" or estimate.bias()["offset"][1][5] > 0)
    agree(exported(frozen, folder, probes)[0].run(None, {"readings": later}), estimate, probes)


def test_local_priors(folder):
    space, rng = square(16), np.random.default_rng(0)

    def states(count):
        centres = rng.uniform(0.2, 0.8, (count, 2, 1))
        return femda.Snapshots(
            [interpolated(space, lambda x, c=c: np.exp(-50 * ((x[:2] - c) ** 2).sum(0))) for c in centres]
        )

    model, sensors = femda.train(states(400), modes=40), femda.sensors.points(space, grid(4))
    frozen = model.estimator(sensors, sigma=0.005).frozen(rng.normal(sensors(states(20)), 0.005))
    assert len(frozen.internal.fitter.held.components) > 1
    probes, later = femda.sensors.points(space, grid(3)), spoilt(rng.normal(sensors(states(20)), 0.005), 3)
    agree(exported(frozen, folder, probes)[0].run(None, {"readings": later}), frozen(later), probes)


@pytest.mark.parallel
def test_the_whole_field_has_its_places_and_components(folder):
    problem, rng = Cantilever(WORLD), np.random.default_rng(0)
    model, states = replace(femda.train(problem), fields={"u": "mm"}), problem.truths(20, rng, False, False)[0]
    sensors = femda.sensors.points(model.space, rng.random((8, 2)) * problem.sides)
    readings = rng.normal(ideal := sensors(states), 0.01 * ideal.std())
    session, facts = exported(frozen := model.estimator(sensors).frozen(readings), folder)
    assert set(facts["output_units"]) == set(facts["reading_units"]) == {"mm"}
    directions = 1.0 * (np.array(facts["output_names"])[:, None] == ["u_x", "u_y"])
    nodes = femda.sensors.points(model.space, facts["output_positions"], directions)
    mean, std, _ = session.run(None, {"readings": (later := spoilt(readings, 0))})
    np.testing.assert_allclose(mean, frozen(later).predict(nodes), atol=1e-8 * ideal.std())
    np.testing.assert_allclose(std[1], nodes(frozen(later).std(1)), atol=1e-7 * ideal.std())


@cache
def rod(steps):
    problem, rng = HeatedRod(WORLD), np.random.default_rng(0)
    model, run = femda.train(problem), [(u.copy(), own["power"]) for u, own in problem.solve(0.0123, steps)]
    sensors = femda.sensors.points(model.space, np.linspace(0.1, 0.9, 9), names=list("ABCDEFGHI"))
    readings = rng.normal(sensors(femda.Snapshots([u for u, _ in run])), 0.01)
    return replace(model, sensors=sensors), readings, np.array([power for _, power in run])


@pytest.mark.parametrize(
    ("steps", "driven", "options", "given"),
    [
        (1200, True, {}, None),
        (300, False, {"robust": True}, None),
        (300, True, {"noise": Gain(0.1, 0.2)}, {"diffusivity": 0.0123}),
    ],
)
def test_a_filter_in_one_call_or_step_by_step(steps, driven, options, given, folder):
    (model, readings, power), times = rod(steps), 0.5 * np.arange(steps)
    readings = options["noise"].expected(readings) if "noise" in options else readings
    inputs = {"power": power[:200]} if driven else None
    frozen = model.estimator(**options).frozen(readings[:200], times[:200], inputs=inputs, given=given)
    later, power = spoilt(readings[200:], 5), np.where(np.arange(steps - 200) % 7, power[200:], np.nan)
    later[50:] *= 3  # a jump
    estimate = frozen(later, times[200:], causal=True, inputs={"power": power} if driven else None)
    probes = femda.sensors.points(model.space, [0.33, 0.66])
    session, facts = exported(frozen.tracker() if driven else frozen, folder, probes)
    assert (facts["time_step"], facts["input_units"]) == (0.5, ["W"] * driven) and estimate.outliers.sum() > 5

    def run(frames, state):
        return session.run(
            None, {"readings": later[frames], "state": state} | ({"inputs": power[frames, None]} if driven else {})
        )

    agree(whole := run(np.s_[:], state := np.zeros(facts["state_size"])), estimate, probes)
    for k in range(10):
        mean, _, _, state = run([k], state)
    np.testing.assert_allclose(mean[0], whole[0][9], rtol=1e-12)


def test_what_cannot_be_exported_is_named(folder):
    model, probes, readings, size = plate()
    steps = femda.Snapshots([interpolated(model.space, lambda x, at=at: size * (x[0] > at)) for at in (0.3, 0.7)])
    squared = femda.sensors.nonlinear(probes, np.square)
    cases = {
        "atoms of sPBDW": replace(model, slow=steps).estimator(),
        "`bounds`": model.estimator(bounds=True),
        "aliased": model.estimator(noise=Aliased(100 * size)),
        "no gain and offset": model.estimator(noise=Custom(lambda y: y + 1e-3 * y**2)),
        "`corrections`": model.estimator(noise=Gain(0.01), corrections=1),
        "nonlinear sensors": model.estimator(femda.sensors.nonlinear(model.sensors, lambda y: y + 1e-3 * y**2)),
    }
    for words, estimator in cases.items():
        with pytest.raises(femda.FemdaError, match=words):
            femda.export(estimator.frozen(readings[:3]), folder / "twin.onnx", probes)
    frozen = model.estimator().frozen(readings[:3])
    for words, *arguments in [
        ("Only a frozen", model.estimator(), probes),
        ("not Model", model, probes),
        ("nonlinear outputs", frozen, squared),
        ("`outputs` are sensors", frozen, ["T1"]),
    ]:
        with pytest.raises(femda.FemdaError, match=words):
            femda.export(arguments[0], folder / "twin.onnx", arguments[1])
    assert not list(folder.iterdir())


# The example runs with nothing to import but the standard library, NumPy and onnxruntime.
ALONE = """
import runpy, sys
sys.modules.update(dict.fromkeys(["femda", "dolfinx", "mpi4py", "petsc4py", "scipy", "onnx"]))
sys.argv = sys.argv[1:]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.mark.parametrize("history", ["filter", "none"])
def test_the_command_and_the_example(history, folder):
    (model, readings, power), times = rod(300), 0.5 * np.arange(300)
    femda.save(model, stored := folder / "rod.h5")
    readings = spoilt(readings, 0)
    log = write_table(folder / "log.csv", time=times, **dict(zip("ABCDEFGHI", readings.T, strict=True)), power=power)
    places = write_table(folder / "places.csv", name=["middle"], x=[0.45])
    summary = command("export", stored, log, "--outputs", places, "--history", history, "-o", folder / "twin.onnx")
    assert (summary["history"], summary["outputs"]) == (history, ["middle"])
    words = [sys.executable, "-c", ALONE, ROOT / "examples/run_twin.py", folder / "twin.onnx", log]
    header, *rows = subprocess.run(words, check=True, capture_output=True, text=True).stdout.splitlines()
    assert header == "middle [K],middle std [K],misfit"
    series = {"times": times, "inputs": {"power": power}} if history == "filter" else {}
    estimate = model.estimator().frozen(readings, **series)(readings, causal=bool(series), **series)
    mean = estimate.predict(femda.sensors.points(model.space, [0.45]))[:, 0]
    np.testing.assert_allclose(np.loadtxt(rows, delimiter=",")[:, 0], mean, atol=1e-5 * mean.std())
    assert "would overwrite an input" in refusal("export", stored, log, "-o", log)
    assert "no quantities" in refusal("export", stored, log, "--quantities", "-o", folder / "other.onnx")
