import sys

import numpy as np
import pytest
from femda.problems.ultrasound import GATES, SEEDS, simulation, table

import femda


def test_the_first_trial_frame_is_reproduced():
    pytest.importorskip("pymust")
    profiles, raw = table("trials", wall_filter=False)
    _, filtered = table("trials", wall_filter=True)
    again = simulation.frame(*profiles[0], seed=SEEDS["trials"], number=0)
    # PyMUST sums in single precision, so the last digit may differ between machines.
    np.testing.assert_allclose(again, [raw[0], filtered[0]], rtol=0, atol=1e-4)


def test_the_tables_share_no_profile():
    profiles = np.vstack([table(name, wall_filter=False)[0] for name in SEEDS])
    assert len(np.unique(profiles, axis=0)) == 80


@pytest.mark.parametrize("wall_filter", [False, True])
@pytest.mark.parametrize("name", SEEDS)
def test_the_central_gates_are_near_the_peak(name, wall_filter):
    profiles, readings = table(name, wall_filter)
    assert profiles.shape == (40, 2)
    assert readings.shape == (40, GATES)
    ratios = readings[:, GATES // 2 - 1 : GATES // 2 + 2].mean(axis=1) / profiles[:, 0]
    # Speckle scatters single frames. Clutter, and echoes centred below 5 MHz, make the mean a little low.
    assert ratios == pytest.approx(1, abs=0.25)
    assert ratios.mean() == pytest.approx(1, abs=0.1)


def test_an_unknown_table_is_refused():
    with pytest.raises(femda.FemdaError, match="calibration, trials"):
        table("trial", wall_filter=False)


def test_without_pymust_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymust", None)
    with pytest.raises(femda.FemdaError, match=r"femda\[ultrasound\]"):
        simulation.frame(0.5, 1.0, seed=0, number=0)
