"""The verdict names the trouble that the readings have, and no other. They are simulated."""

import re

import numpy as np
import pandas as pd
import pytest
from femda.problems.jumps import Jumps

import femda
from femda.cli.template import Template
from femda.report import summaries

from support import WORLD, interpolated

pytestmark = pytest.mark.filterwarnings("ignore::femda.FemdaWarning")


@pytest.fixture
def judged(hot, tmp_path):
    def summary(readings, **options):
        table = pd.DataFrame(np.atleast_2d(readings), columns=hot[0].sensors.names)
        return femda.write_report(tmp_path / "out", hot[0], table, frames=[], report=False, **options)

    return summary


def test_sound_readings_get_their_answer_and_no_reservation(hot, judged):
    summary = judged(hot[1], limits=["hot spot > 40"])
    verdict, text = summary["verdict"], summaries.text(summary)
    assert verdict["level"] == "good" and not verdict["suspects"] and not verdict["alarms"]
    assert text.startswith("The readings fit the model.") and "hot spot > 40 is not crossed" in text
    low, high = summary["peaks"]["hot spot"]["band"]
    said = re.search(r"hot spot is \S+ K \(between (\S+) and (\S+)\)", text).groups()
    assert low < 30 < high and list(map(float, said)) == pytest.approx([low, high], abs=0.05 * (high - low))


def test_wrong_units_are_not_to_be_relied_on(hot, judged):
    verdict = judged(1000 * hot[1][0])["verdict"]
    assert verdict["level"] == "poor" and "far larger" in verdict["fit"][0] and "Check their units." in verdict["next"]


def test_each_suspect_is_named_with_its_reason(hot, judged):
    readings = hot[1].copy()
    readings[:, 7], readings[4, 20] = np.nan, 60
    readings[:, 14] += 0.08
    verdict = judged(readings)["verdict"]
    reasons = {own["name"]: own["reasons"][0] for own in verdict["suspects"]}
    assert verdict["level"] == "caution" and set(reasons) == {"T7", "T14", "T20"}
    assert "no reading" in reasons["T7"] and "higher than" in reasons["T14"] and "in 1 of 12 frames" in reasons["T20"]


def test_understated_noise_is_told(hot, judged):
    verdict = judged(np.random.default_rng(1).normal(hot[1], 0.2))["verdict"]
    assert verdict["level"] == "caution" and any("times as much as stated" in line for line in verdict["fit"])


def test_a_limit_that_only_a_later_frame_crosses_is_called_crossed(hot, judged):
    readings = hot[1][:3].copy()
    readings[2] = 10 + 1.3 * (readings[2] - 10)
    summary = judged(readings, limits=["hot spot > 33"])
    assert summary["verdict"]["alarms"][0].startswith("The limit hot spot > 33 is crossed in frame 2")
    assert summary["ranges"]["hot spot"]["highest"] == pytest.approx(10 + 1.3 * 20, rel=0.02)
    assert any("is highest in frame 2" in line for line in summary["verdict"]["answer"])


@pytest.fixture(scope="module")
def steady_log():
    """One state, read thirty times. The sixth sensor reads 1 K too high."""
    problem = Template(WORLD, cells=6)
    model = femda.train(problem, 32)
    ideal = model.sensors(problem.solve(conductivity=1.0, power=900.0, position=0.45)) + np.eye(12)[5]
    return model, pd.DataFrame(np.random.default_rng(0).normal(ideal, 0.05, (30, 12)), columns=model.sensors.names)


def test_a_bias_that_is_not_removed_is_not_blamed_on_sigma(steady_log, tmp_path):
    verdict = femda.write_report(tmp_path, *steady_log, frames=[], report=False)["verdict"]
    assert [own["name"] for own in verdict["suspects"]] == ["T6"] and "not corrected" in verdict["sensors"][0]
    assert "--noise auto" in verdict["next"][0] and not any("sigma" in line for line in verdict["next"])


def test_a_steady_log_does_not_tell_a_gain_from_an_offset(steady_log, tmp_path):
    summary = femda.write_report(tmp_path, *steady_log, frames=[], report=False, noise=femda.noise.Unknown())
    (finding,) = summary["bias"]["findings"]
    assert finding["kind"] == "offset" and finding["amount"] == pytest.approx(1, abs=0.1)
    assert "by an offset or a gain" in finding["words"]


def test_a_column_of_times_with_an_unknown_name_draws_the_option_that_maps_it(steady_log):
    model, table = steady_log
    with pytest.warns(femda.FemdaWarning, match="--column time=NAME"):
        femda.read_readings(pd.concat([pd.DataFrame({"Zeit": range(30)}), table], axis=1), model)


def test_the_templates_mean_is_one_on_any_mesh():
    problem = Template(WORLD, cells=2)
    problem.space.mesh.geometry.x[:] *= 0.1
    mean = femda.sensors.forms(problem.space, problem.quantities()["mean temperature [degC]"])
    assert mean(interpolated(problem.space, lambda x: 7 + 0 * x[0])) == pytest.approx(7)


def test_a_trial_whose_peaks_leave_their_bands_is_not_called_good(tmp_path, monkeypatch):
    def judged():
        return femda.run(tmp_path, Template(WORLD, cells=6), 32, trials=32)["verdict"]

    assert judged()["level"] == "good"
    monkeypatch.setattr("femda.workflow.study.derived_coverage", lambda *_: {"peaks": 0.5})
    verdict = judged()
    assert verdict["level"] == "caution" and "The 95 % bands hold only 50 % of the true peaks." in verdict["fit"]


def test_a_jump_is_part_of_the_answer(tmp_path):
    problem = Jumps(WORLD, strong=True)
    model, smooth = femda.train(problem), femda.sample(problem, 1, seed=1)[0]
    readings = model.sensors(smooth) + 1.5 * model.sensors(problem.solve_slow(3.0))
    table = pd.DataFrame([readings], columns=model.sensors.names)
    answer = " ".join(femda.write_report(tmp_path, model, table, frames=[], report=False)["verdict"]["answer"])
    said = re.search(r"There is a jump of (\S+), with position = (\S+)\. ", answer).groups()
    assert list(map(float, said)) == pytest.approx([1.5, 3.0], abs=0.05)
