import os
import random
import subprocess
import sys
import time

import numpy as np
import pytest

import femda

from support import command, refusal

PROBLEM = """
import os, time
import numpy as np
from dolfinx import fem, mesh
import femda

class Slow(femda.Problem):
    parameters = {"k": (1.0, 4.0)}
    snapshot_count = 60
    mode_count = 5

    def __init__(self, comm, limit=9.0):
        self.space, self.limit = fem.functionspace(mesh.create_unit_square(comm, 6, 6), ("Lagrange", 3)), limit

    def solve(self, k):
        if log := os.environ.get("SOLVES"):
            with open(f"{log}/{self.space.mesh.comm.rank}", "a") as stream:
                print(os.getpid(), file=stream)
            time.sleep(0.02)
        state = fem.Function(self.space)
        state.interpolate(lambda x: np.sin(k * x[0] + x[1]) if k < self.limit else np.nan * x[0])
        return state
"""


@pytest.fixture
def module(tmp_path):
    (tmp_path / "slow.py").write_text(PROBLEM)
    return tmp_path / "slow.py"


def modes(path):
    model = femda.load(path)
    places = femda.sensors.points(model.space, np.random.default_rng(0).random((20, 2)))
    return np.array([places(mode) for mode in model.background]) * model.background.singular_values[:, None]


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_training_killed_five_times_resumes_to_the_same_model(module, tmp_path, ranks):
    rng, output, log = random.Random(ranks), tmp_path / "model.h5", tmp_path / "0"
    words = [
        *(["mpirun", "-n", "2"] if ranks > 1 else []),
        sys.executable,
        "-m",
        "femda",
        "train",
        module,
        "-o",
        output,
    ]
    log.touch()
    for _ in range(5):
        target, deadline = len(log.read_text().split()) + rng.randint(2, 8), time.monotonic() + 120
        with subprocess.Popen(
            words, env=os.environ | {"SOLVES": str(tmp_path)}, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as job:
            while len(solves := log.read_text().split()) < target:
                assert job.poll() is None and time.monotonic() < deadline
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 0.04))
            os.kill(int(solves[-1]), 9)
        assert not output.exists()
    assert "the seed changed" in refusal("train", module, "-o", output, "--seed", 1)
    assert command("train", module, "-o", output)["resumed_solves"] >= 5
    assert not (tmp_path / "model.h5.snapshots").exists()
    command("train", module, "-o", tmp_path / "fresh.h5")
    np.testing.assert_allclose(modes(output), modes(tmp_path / "fresh.h5"), atol=1e-11)


def test_a_diverged_parameter_is_named_and_can_be_skipped(module, tmp_path):
    words = "train", module, "-o", tmp_path / "model.h5", "--set", "limit=3.9"
    assert "k=3.9" in refusal(*words)
    summary = command(*words, "--skip-diverged")
    assert summary["resumed_solves"] > 0
    assert summary["snapshots"] == 60 - len(summary["skipped"]) < 60


def test_a_changed_problem_does_not_resume(module, tmp_path):
    words = "train", module, "-o", tmp_path / "model.h5"
    assert "hold only" in refusal(*words, "--modes", 59)
    assert "settings changed" in refusal(*words, "--set", "limit=8")
    module.write_text(PROBLEM.replace("np.sin", "np.cos"))
    assert "code changed" in refusal(*words)
    assert command(*words, "--restart")["resumed_solves"] == 0


def test_a_hopeless_size_is_refused_before_the_first_solve(module, tmp_path):
    assert "limit of 5,000,000" in refusal("train", module, "-o", tmp_path / "model.h5", "--snapshots", 10**9)
