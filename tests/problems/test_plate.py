import csv

import numpy as np
import pytest
from femda.problems.plate import TRACTION, Plate
from plate import peak_stress, study

import femda

from support import DATA, WORLD, command, needs_data, write_table

MEASURED = DATA / "dic_plate/displacements_raw.csv"


def test_the_peak_stress_is_howlands():
    """A hole of 0.4 times the width raises the gross stress 3.74 times."""
    assert peak_stress(Plate(WORLD).solve(221e3, 0.3, 0.05, 0.01, 1e-4)) == pytest.approx(3.74 * TRACTION, rel=0.01)


@needs_data
@pytest.mark.slow
@pytest.mark.study
def test_measured_displacements_give_the_simulations_peak_stress():
    simulated, from_all, draws = study(MEASURED)
    np.testing.assert_allclose([from_all, *(draw["peak"] for draw in draws)], simulated, rtol=0.15)
    assert 0.9 <= np.mean([draw["coverage"] for draw in draws]) <= 0.99
    assert all(draw["error"] < draw["interpolation"] and draw["sigma"] > 1e-4 for draw in draws)


@pytest.mark.slow
def test_eight_gauges_in_a_table_recover_youngs_modulus(tmp_path):
    problem, rng = Plate(WORLD), np.random.default_rng(0)
    femda.train(problem, output=tmp_path / "plate.h5")
    x, y, angle = np.array([(x, y, a) for x, y in ((10, 10), (25, 4), (40, 17), (65, 14)) for a in (0, 90)], float).T
    truths, ends = femda.sample(problem, 40, seed=1), 1.5 * np.column_stack([angle == 0, angle == 90])
    one, other = (
        femda.sensors.points(problem.space, np.column_stack([x, y]) + s * ends, ends)(truths) for s in (1, -1)
    )
    strains = rng.normal(1e6 * (one - other) / 3, 2)
    columns = {"x": x, "y": y, "angle": angle, "length [mm]": 0 * x + 3}
    columns = {name: np.tile(values, 40) for name, values in columns.items()}
    table = write_table(
        tmp_path / "gauges.csv", time=np.repeat(range(40), 8), **columns, **{"strain [µε]": strains.ravel()}
    )
    summary = command("estimate", tmp_path / "plate.h5", table, "-o", tmp_path / "out", "--frames", "0")
    assert summary["parameters"]["E"]["identified"] and not summary["parameters"]["shift_x"]["identified"]
    rows = list(csv.DictReader((tmp_path / "out/frames.csv").read_text().splitlines()))
    young, std = (np.array([float(row[name]) for row in rows]) for name in ("E [MPa]", "std of E [MPa]"))
    assert np.mean(np.abs(young - truths.parameters["E"]) < 1.96 * std) >= 0.88
    assert np.median(std) < 0.01 * 215e3
