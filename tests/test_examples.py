import re

import pytest

from support import ROOT, launch


def printed(script, folder):
    done = launch("-m", "mpi4py", script, ranks=2, cwd=folder)
    assert done.returncode == 0, done.stderr
    return {name: float(value) for name, value in re.findall(r"^([\w ]+): ([-\d.]+)$", done.stdout, re.MULTILINE)}


def test_biased_sensors(tmp_path):
    found = printed(ROOT / "examples/biased_sensors.py", tmp_path)
    assert found["BPBDW error"] < 0.01 < 0.1 < found["PBDW error"]


def test_find_a_crack(tmp_path):
    assert printed(ROOT / "examples/find_a_crack.py", tmp_path) == pytest.approx(
        {"position": 0.637, "opening": 0.2}, abs=0.005
    )


def test_place_and_monitor(tmp_path):
    found = printed(ROOT / "examples/place_and_monitor.py", tmp_path)
    assert abs(found["root temperature"] - found["true"]) < 3 * found["deviation"] < 1
    assert found["wild sensor"] == 7
    assert (tmp_path / "monitor/last.png").is_file()


def test_the_readmes_script(tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    check = """
miss, truth, mass = estimator(readings).field(), solve([0.35, 0.6]), femda.l2(V)
miss.x.array[:] -= truth.x.array
error = mass.norm(miss) / mass.norm(truth)
if MPI.COMM_WORLD.rank == 0:
    print(f"error: {error:.5f}")
"""
    (tmp_path / "readme.py").write_text(code + check)
    assert printed("readme.py", tmp_path)["error"] < 0.02
    assert (tmp_path / "plate/u.pvd").is_file()
