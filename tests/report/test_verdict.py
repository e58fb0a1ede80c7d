"""The verdict names the trouble that the readings have, and no other. They are simulated."""

import re

import numpy as np
import pandas as pd
import pytest

import femda
from femda.report import summaries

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
