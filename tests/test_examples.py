import re

import meshio
import numpy as np
import pytest

from support import ROOT, launch, write_table


def printed(script, folder, *words):
    done = launch("-m", "mpi4py", script, *words, ranks=2, cwd=folder)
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
    assert found["sensor with outliers"] == 7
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


def test_from_a_folder_of_files_to_a_report(tmp_path):
    x = np.array([(i / 8, j / 8, 0) for j in range(9) for i in range(9)])
    cells = [("quad", [(k, k + 1, k + 10, k + 9) for k in range(71) if k % 9 < 8])]
    (tmp_path / "runs").mkdir()
    for run, k in enumerate(np.linspace(1, 3, 8)):
        meshio.write_points_cells(tmp_path / f"runs/{run}.vtu", x, cells, {"temperature": 20 + np.sin(k * x[:, 0])})
    kelvin = np.random.default_rng(0).normal(293.15 + np.sin(2.1 * x[:, 0]), 0.02)
    write_table(tmp_path / "log.csv", **{"x [mm]": 1000 * x[:, 0], "y": x[:, 1], "temperature [K]": kelvin})
    script = ROOT / "examples/from_files.py"
    assert len(script.read_text().splitlines()) <= 24
    assert printed(script, tmp_path, "runs", "log.csv")["noise found"] == pytest.approx(0.02, rel=0.2)
    assert (tmp_path / "results/report.html").is_file()
