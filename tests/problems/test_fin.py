import numpy as np
import pytest
from femda.problems.fin import Fin

import femda

from support import WORLD, command

VALUES = {"k1": 80.0, "k2": 300.0, "k3": 150.0, "k4": 60.0, "biot": 0.02, "load": 2e5}


@pytest.mark.parallel
def test_heat_balances_and_a_fin_follows_the_thin_fin_formula():
    problem = Fin(WORLD)
    state, h = problem.solve(**VALUES), 0.02 * 200 / 0.01
    lost = femda.sensors.forms(problem.space, lambda u: h * u * problem.domain.ds("surface"))(state)
    assert lost == pytest.approx(2e5 * 0.01)
    x = np.array([0.01, 0.02, 0.029])
    along = femda.sensors.points(problem.space, np.column_stack([x, 0 * x + 0.01875]))(state)
    decay = np.sqrt(2 * h / (300 * 0.0025))
    expected = np.cosh(decay * (0.03 - x)) + h / (decay * 300) * np.sinh(decay * (0.03 - x))
    np.testing.assert_allclose(along / along[0], expected / expected[0], rtol=1e-3)


def test_the_demo_reconstructs_unseen_states(tmp_path):
    errors = command("run", "fin", "-o", tmp_path)["errors"]["pbdw"]
    assert 0 < errors["mean"] < 0.01
    assert (tmp_path / "estimate.png").read_bytes().startswith(b"\x89PNG")
