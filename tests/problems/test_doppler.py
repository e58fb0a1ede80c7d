import runpy

import numpy as np
import pytest
from femda.problems.doppler import RADIUS, Doppler
from femda.problems.vessel import RADIUS as VESSEL_RADIUS
from femda.problems.vessel import Vessel

import femda

from support import DATA, ROOT, WORLD, command, interpolated, needs_data, relative_error


@pytest.mark.parametrize("index", [0.8, 1.0, 1.2])
def test_pipe_flow_matches_the_power_law(index):
    problem = Doppler(WORLD)
    expected = interpolated(problem.space, lambda x: 0.5 * (1 - np.abs(x[0] / RADIUS) ** (1 + 1 / index)))
    assert relative_error(problem.solve(0.5, index), expected) < 1e-5


@pytest.mark.slow
def test_example_3(tmp_path):
    summary = command("run", "doppler", "-o", tmp_path)
    errors = summary["errors"]
    assert summary["unseen_states"] == 40
    assert errors["bpbdw"]["mean"] <= min(0.045, 0.7 * errors["pbdw"]["mean"])
    assert errors["bpbdw"]["max"] <= 0.13


@needs_data
def test_the_measured_disks_rotation_rate():
    rotation_rates = runpy.run_path(str(ROOT / "validation/disk.py"))["rotation_rates"]
    reference, rates = rotation_rates(DATA / "doppler_disk/doppler_derived.npz")
    assert reference == pytest.approx(61.0, abs=0.1)
    np.testing.assert_allclose(rates, [reference] * 4, rtol=0.03)


@pytest.mark.slow
def test_a_straight_vessel_converges_to_poiseuille_flow():
    def miss(resolution):
        problem = Vessel(WORLD, resolution, narrowing=0.0, bend=0.0, length=0.008)
        first, second = femda.sensors.boxes(problem.space, [(0.003, 0, 0), (0.006, 0, 0)], (0.001, 1, 1), part=1)(
            problem.solve(0.03, 0.2, 0.0)
        )
        return abs((first - second) / 0.003 / (8 * 0.2 * 0.03 / VESSEL_RADIUS**2) - 1)

    coarse, fine = miss(0.6), miss(1.2)
    assert fine < min(0.03, coarse / 2.5)  # the faceted wall allows second order


@pytest.mark.slow
def test_one_biased_plane_gives_the_whole_vessel(tmp_path):
    errors = command("run", "vessel", "-o", tmp_path, "--set", "resolution=0.6", "--snapshots", 12, "--trials", 3)[
        "errors"
    ]
    for name in ("velocity", "pressure"):
        assert errors["bpbdw"]["fields"][name]["mean"] <= errors["pbdw"]["fields"][name]["mean"] / 3
