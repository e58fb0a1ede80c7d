"""The filter, the smoother and the tracker, on a rod that a known heater and chance both drive."""

import csv
import os
import random
import subprocess
import sys
import time

import numpy as np
import pytest
from dolfinx import fem
from heated_rod import HeatedRod
from small_models import joint_posterior

import femda
from femda.inference.analysis import serial

from support import ROOT, WORLD, command, refusal, write, write_table

STEP = HeatedRod.time_step


@pytest.fixture(scope="module")
def model():
    return femda.train(HeatedRod(WORLD))


@pytest.fixture(scope="module")
def run(model):
    """An unseen run: its times, the truth at nine places, the readings, and the heater's power."""
    problem = HeatedRod(WORLD, steps=200)
    others = femda.sensors.points(problem.space, np.linspace(0.1, 0.9, 9))
    rows = [(*others(u), *problem.sensors(u), known["power"]) for u, known in problem.solve(0.0123)]
    truth, ideal, power = np.split(np.array(rows), [9, 11], axis=1)
    return STEP * np.arange(200), truth, np.random.default_rng(0).normal(ideal, problem.sigma), power[:, 0]


def judged(estimate, truth):
    others = femda.sensors.points(estimate.field().function_space, np.linspace(0.1, 0.9, 9))
    misses = estimate.predict(others) - truth
    return np.sqrt(np.mean(misses**2)), np.mean(np.abs(misses) < 1.96 * estimate.predict_std(others))


def dense(solution, steps):
    """The coefficients' means and deviations, under the last frame's hyperparameters."""
    series, hyper = solution.serial[-1].series, solution.serial[-1].state.hyper
    model = series.fitter.model
    means, covariances = joint_posterior(
        series.system, hyper, steps, (solution.readings - series.fitter.expected) / model.channels.floor
    )
    n, spread = len(model.prior.mean), model.prior.spread
    return model.prior.mean + means[:, :n] @ spread.T, np.sqrt(
        np.einsum("ij,fjk,ik->fi", spread, covariances[:, :n, :n], spread)
    )


def deviations(solution):
    posterior = solution.serial[0].series.posterior(solution)
    return np.sqrt([posterior.modes(k).covariance.diagonal() for k in range(len(solution))])


@pytest.mark.parallel
@pytest.mark.parametrize("sensors", [2, 70])
def test_filter_and_smoother_are_one_dense_gaussian_solve(model, run, sensors):
    rng, many = np.random.default_rng(1), femda.sensors.points(model.space, np.linspace(0.02, 0.98, sensors))
    steps = np.cumsum(rng.choice([1, 1, 2, 7], 13))
    ideal = np.array([many(u) for u, _ in HeatedRod(WORLD, steps=0, space=model.space).solve(0.0123, steps[-1] + 1)])[
        steps
    ]
    readings = np.where(rng.random(ideal.shape) < 0.25, np.nan, rng.normal(ideal, 0.01))
    readings[4] = np.nan
    estimator = model.estimator(many)
    smoother, filtered = (estimator(readings, STEP * steps, causal).internal.solution for causal in (False, True))
    cases = [(smoother, slice(None)), *((filtered[: k + 1], k) for k in (0, 2, 4, 7, 12))]
    for solution, frames in cases:
        means, stds = dense(solution, steps[: len(solution)])
        np.testing.assert_allclose(solution.coefficients[frames], means[frames], atol=1e-8)
        np.testing.assert_allclose(deviations(solution)[frames], stds[frames], atol=1e-8)


@pytest.mark.parallel
def test_the_tracker_gives_the_filters_numbers_and_forecasts(model, run):
    times, _, readings, power = (array[:40] for array in run)
    estimator, inputs = model.estimator(), {"power": power}
    whole, tracker = estimator(readings, times, causal=True, inputs=inputs), estimator.tracker()
    for k in range(36):
        now = tracker.update(times[k], readings[k], {"power": power[k]})
        np.testing.assert_allclose(now.coefficients, whole.coefficients[k], atol=1e-12)
    np.testing.assert_allclose(now.predict_std(model.sensors), whole.predict_std(model.sensors)[35], rtol=1e-10)
    with pytest.raises(femda.FemdaError, match=r"frame 36 repeats .* Sort the frames"):
        tracker.update(times[35], readings[36])
    unread = estimator(np.where(times[:, None] > times[35], np.nan, readings), times, causal=True, inputs=inputs)
    ahead = tracker.forecast(times[36:], {"power": power[36:]})
    np.testing.assert_allclose(ahead.coefficients, unread.coefficients[36:], atol=1e-10)
    np.testing.assert_allclose(tracker.forecast(times[35]).coefficients, now.coefficients)
    np.testing.assert_allclose(
        tracker.update(times[36], readings[36], {"power": power[36]}).coefficients, whole.coefficients[36]
    )
    far = tracker.forecast(1e12).predict_std(model.sensors)
    assert far == pytest.approx(estimator([np.nan] * 2).predict_std(model.sensors), rel=0.2)


def test_times_and_known_inputs_lower_the_error_and_the_bands_hold(model, run):
    times, truth, readings, power = run
    estimator = model.estimator()
    ways = [{}, {"times": times, "causal": True}, {"times": times}, {"times": times, "inputs": {"power": power}}]
    errors, shares = zip(*(judged(estimator(readings, **way), truth) for way in ways), strict=True)
    assert errors[0] > errors[1] > errors[2] > 1.2 * errors[3], errors
    assert min(shares) > 0.88
    estimate = estimator(readings, times)
    drawn = np.array([sample.x.array for sample in estimate.samples(800, k=50)])
    np.testing.assert_allclose(drawn.std(axis=0), estimate.std(50).x.array, rtol=0.12, atol=1e-12)


@pytest.mark.parametrize("factor", [0.25, 3])
def test_times_may_be_finer_coarser_and_uneven(model, factor):
    problem, rng = (
        HeatedRod(WORLD, steps=int(150 / min(factor, 1)), space=model.space, time_step=STEP * factor),
        np.random.default_rng(0),
    )
    others = femda.sensors.points(model.space, np.linspace(0.1, 0.9, 9))
    rows = np.array([(*others(u), *model.sensors(u)) for u, _ in problem.solve(0.0123)])
    kept = np.flatnonzero(rng.random(len(rows)) < 0.7)
    readings = rng.normal(rows[kept, 9:], 0.01)
    readings[np.arange(len(kept)) % 3 > 0, 1] = np.nan  # the second sensor is slower
    error, share = judged(model.estimator()(readings, kept * STEP * factor), rows[kept, :9])
    assert share > 0.88 and error < 0.8 * judged(model.estimator()(readings), rows[kept, :9])[0]


def test_a_long_series_in_blocks_is_smoothed_exactly(model, run, monkeypatch):
    times, _, readings, _ = run
    monkeypatch.setattr(serial, "WINDOW", 16)
    monkeypatch.setattr(serial, "_CHANGED", np.inf)  # so that all blocks have the first one's hyperparameters
    monkeypatch.setattr(serial, "_NUMBERS", 1)  # and each is filtered again
    solution = model.estimator()(readings[:50], times[:50]).internal.solution
    np.testing.assert_allclose(solution.coefficients, dense(solution, np.arange(50))[0], atol=1e-8)


def test_known_bias_and_outliers(model, run):
    times, truth, readings, _ = run
    clean = model.estimator()(readings, times)
    for noise in (femda.noise.Gain(0.3, 1.0), femda.noise.Custom(lambda y: y + 0.05 * y**2)):
        estimate = model.estimator(noise=noise)(noise.expected(readings), times)
        assert judged(estimate, truth)[0] < 1.1 * judged(clean, truth)[0]
    spoilt = readings.copy()
    spoilt[[30, 90, 150], [0, 1, 1]] += 5
    estimate = model.estimator(robust=True)(spoilt, times)
    assert np.argwhere(estimate.outliers).tolist() == [[30, 0], [90, 1], [150, 1]]
    assert judged(estimate, truth)[0] < 1.1 * judged(clean, truth)[0]


def test_what_does_not_work_is_refused_by_name(model, run):
    times, _, readings, _ = run
    steady = femda.train(femda.Snapshots(u for u, _ in HeatedRod(WORLD, space=model.space).solve(0.01)), modes=4)
    for call, message in {
        lambda: model.estimator()(readings, times[::-1]): "frame 1 runs back",
        lambda: model.estimator()(readings, times[1:]): "each of the 200",
        lambda: model.estimator()(readings, causal=True): "Give their `times`",
        lambda: model.estimator()(readings, times, inputs={"heat": 1}): "must have all of: power",
        lambda: model.estimator(
            femda.sensors.points(model.space, np.linspace(0.1, 0.9, 9)), regularization=1
        ).tracker(): "needs a prior",
        lambda: steady.estimator(model.sensors)(readings, times): "no dynamics",
        lambda: model.estimator().tracker().forecast(3.0): "nothing to forecast from",
    }.items():
        with pytest.raises(femda.FemdaError, match=message):
            call()
    dates = np.datetime64("2026-03-01") + (1000 * times[:8]).astype("timedelta64[ms]")
    np.testing.assert_allclose(*(model.estimator()(readings[:8], t).coefficients for t in (dates, times[:8])))


def test_a_wave_is_of_second_order_and_an_imported_series_has_dynamics(folder):
    space = HeatedRod(WORLD).space
    times = np.cumsum(np.random.default_rng(0).uniform(0.04, 0.06, 400))

    def wave(t):
        state = fem.Function(space)
        state.interpolate(lambda x: np.sin(np.pi * x[0]) * np.cos(t) + np.sin(2 * np.pi * x[0]) * np.sin(2.3 * t))
        return state

    femda.write_fields(folder, map(wave, times), "u", times)
    assert command("train", folder / "u.pvd", "-o", folder / "m.h5")["dynamics"]["order"] == 2
    assert command("train", folder / "u.pvd", "-o", folder / "n.h5", "--time-step", "none")["dynamics"] == "none"
    model, later = femda.load(folder / "m.h5"), 100 + 0.13 * np.arange(60)
    one, other = (femda.sensors.points(model.space, [x]) for x in (0.2, 0.75))
    read, truth = (np.sin(np.pi * x) * np.cos(later) + np.sin(2 * np.pi * x) * np.sin(2.3 * later) for x in (0.2, 0.75))
    assert np.abs(model.estimator(one, sigma=1e-3)(read[:, None], later).predict(other)[:, 0] - truth).max() < 0.03
    femda.write_fields(folder, map(wave, 50 * np.random.default_rng(0).random(40)), "u")
    assert femda.train(femda.read_snapshots(folder / "u.pvd")).time_step is None


def columns(path):
    rows = list(csv.DictReader(path.read_text().splitlines()))
    return {name: [row[name] for row in rows] for name in rows[0]}


@pytest.fixture
def files(model, run, folder):
    times, _, readings, power = run
    femda.save(model, folder / "rod.h5")
    named = {"time [min]": times / 60, "near": readings[:, 0], "far": readings[:, 1], "power [kW]": power / 1000}
    return folder / "rod.h5", write_table(folder / "log.csv", **named)


@pytest.mark.parallel
def test_the_command_smooths_filters_and_forecasts(model, run, files, folder):
    times, _, readings, power = run
    words = "estimate", *files, "-o", folder / "out", "--frames", "none"
    for flags, way in {("--forecast", "1min"): {}, ("--history", "filter"): {"causal": True}}.items():
        assert command(*words, *flags)["history"] == ("filter" if way else "smoother")
        expected = model.estimator()(readings, times, inputs={"power": power}, **way).coefficients[:, 0]
        np.testing.assert_allclose(
            np.array(columns(folder / "out/frames.csv")["a1"], float), expected, rtol=1e-5, atol=1e-7
        )
    assert float(columns(folder / "out/forecast.csv")["time"][-1]) == pytest.approx(times[-1] / 60 + 1)
    page = (folder / "out/report.html").read_text()
    assert '<input type="range"' in page and len(page) < 8e6
    assert "runs back" in refusal(*words[:2], write(folder / "bad.csv", "time,near,far\n1,0,0\n0,0,0\n"), *words[3:])
    assert "span of time" in refusal(*words, "--forecast", "soon")


def test_the_verdict_keeps_a_forecast_apart_from_the_frames_that_were_read(files, folder):
    """A cold rod's heater is switched on in the last row. It would warm the rod by about 8 K."""
    log = write(folder / "on.csv", "time [s],near,far,power [W]\n0,0,0,0\n0.5,0,0,0\n1,0,0,0\n1.01,0,0,1000\n")
    words = "--frames", "none", "--no-report", "--limit", "max(T) > 4", "--forecast", "20s", "-o", folder / "out"
    summary = command("estimate", files[0], log, *words)
    assert summary["ranges"]["max(T)"]["highest"] < 1 and ", which is forecast: " in summary["verdict"]["alarms"][0]
    assert summary["verdict"]["answer"][0] == "These figures are those of frame 0, at 0 s."


@pytest.mark.parallel
def test_following_waits_for_half_a_line_and_goes_on(files, folder):
    model, log = files
    text, words = log.read_text(), ("--follow", "--idle", 0, "-o", folder / "live")
    for length in (2500, 2500, len(text)):
        summary = command("estimate", model, write(folder / "part.csv", text[:length]), *words)
        assert summary["frames"] == text[:length].count("\n") - 1
    command("estimate", model, log, "--history", "filter", "--frames", "none", "-o", folder / "whole")
    assert (folder / "live/frames.csv").read_text() == (folder / "whole/frames.csv").read_text()
    first = text[:2500].count("\n") - 1
    assert f"resumed at frame {first}, so this verdict leaves out" in summary["verdict"]["answer"][1]
    assert "another model, sensors or options" in refusal("estimate", model, log, *words, "--robust")
    assert "shorter" in refusal("estimate", model, write(folder / "part.csv", text[:2500]), *words)
    assert "without --follow" in refusal("estimate", model, log, *words[:-1], folder / "whole")


@pytest.mark.slow
@pytest.mark.parametrize("source", ["file", "standard input"])
def test_following_killed_five_times_ends_with_the_same_file(files, folder, source):
    (model, log), rng, growing, table = files, random.Random(0), folder / "growing.csv", folder / "live/frames.csv"
    text, piped = log.read_text(), source != "file"
    words = [
        sys.executable,
        "-m",
        "femda",
        "estimate",
        model,
        "-" if piped else growing,
        "--follow",
        "-o",
        table.parent,
    ]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "env": dict(os.environ), "cwd": ROOT}
    for turn in range(1, 6):
        part, done = text[: len(text) * turn // 6], len(table.read_bytes()) if table.exists() else 0
        growing.write_text(part[:-300])
        with subprocess.Popen(words, stdin=subprocess.PIPE, **quiet) as job:
            job.stdin.write(part[:-300].encode())
            job.stdin.flush()
            deadline = time.monotonic() + 120
            while not table.exists() or len(table.read_bytes()) == done:
                assert job.poll() is None and time.monotonic() < deadline
                time.sleep(0.002)
            with growing.open("a") as stream:
                stream.write(part[-300:])
            time.sleep(rng.uniform(0, 0.15))
            job.kill()
        if turn == 3:  # as if the kill had come within a write
            table.write_bytes(table.read_bytes()[:-20])
    growing.write_text(text)
    subprocess.run([*words, "--idle", "0.5"], input=text.encode(), check=True, **quiet)
    command("estimate", model, log, "--history", "filter", "--frames", "none", "-o", folder / "whole")
    assert table.read_text() == (folder / "whole/frames.csv").read_text()
