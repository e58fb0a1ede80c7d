import numpy as np
import pytest
from femda.problems.front import Front

from support import WORLD, command, interpolated, relative_error


def test_transport_converges_at_second_order():
    def error(cells):
        problem = Front(WORLD, cells)
        expected = interpolated(problem.space, lambda x: 0.2 + 0.4 * np.sin(5 * np.hypot(x[0], x[1]) + 1))
        return relative_error(problem.solve(0.2, 0.4, 5.0, 1.0), expected)

    assert np.log2(error(16) / error(32)) > 1.7


@pytest.mark.slow
@pytest.mark.study
def test_a_front_is_three_times_better_than_pbdw_at_its_best(tmp_path):
    errors = command("run", "front", "-o", tmp_path, "--set", "cells=40")["errors"]
    assert errors["spbdw"]["mean"] <= errors["pbdw"]["mean"] / 3


@pytest.mark.slow
@pytest.mark.study
def test_a_strong_jump_is_three_times_better_than_pbdw_at_its_best(tmp_path):
    errors = command("run", "jumps", "-o", tmp_path, "--set", "strong=true", "--trials", 16)["errors"]
    assert errors["spbdw"]["mean"] <= min(0.025, errors["pbdw"]["mean"] / 3)
