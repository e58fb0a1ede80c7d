import numpy as np
import pytest
from femda.problems.plate import TRACTION, Plate
from plate import peak_stress, study

from support import DATA, WORLD, command, needs_data

MEASURED = DATA / "dic_plate/displacements_raw.csv"


def test_the_peak_stress_is_howlands():
    """A hole of 0.4 times the width raises the gross stress 3.74 times."""
    assert peak_stress(Plate(WORLD).solve(221e3, 0.3, 0.05, 0.01, 1e-4)) == pytest.approx(3.74 * TRACTION, rel=0.01)


@needs_data
@pytest.mark.slow
def test_measured_displacements_give_the_simulations_peak_stress():
    simulated, from_all, draws = study(MEASURED)
    np.testing.assert_allclose([from_all, *(draw["peak"] for draw in draws)], simulated, rtol=0.15)
    assert 0.9 <= np.mean([draw["coverage"] for draw in draws]) <= 0.99
    assert all(draw["error"] < draw["interpolation"] and draw["sigma"] > 1e-4 for draw in draws)


@needs_data
@pytest.mark.slow
def test_the_command_reads_the_original_file(tmp_path):
    command("train", "plate", "-o", tmp_path / "plate.h5")
    summary = command("estimate", tmp_path / "plate.h5", MEASURED, "--drop-outside", "-o", tmp_path / "out")
    assert summary["sensors"] == 2 * 5224
    assert summary["parameters"]["E"]["value"] == pytest.approx(221e3, rel=0.02)
