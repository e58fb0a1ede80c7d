"""For a model with two scalar fields, `femda place` writes the component `u`, which `femda estimate` then refuses."""

import subprocess
import sys
import tempfile
from pathlib import Path

PROBLEM = """
import femda
import basix.ufl
from dolfinx import fem, mesh

class Drying(femda.Problem):
    parameters, snapshot_count = {"a": (0.5, 1.5), "b": (0.5, 1.5)}, 8
    fields = {"temperature": "K", "moisture": "%"}

    def __init__(self, comm):
        scalar = basix.ufl.element("Lagrange", "triangle", 1)
        self.space = fem.functionspace(mesh.create_unit_square(comm, 4, 4), basix.ufl.mixed_element([scalar, scalar]))

    def solve(self, a, b):
        state = fem.Function(self.space)
        state.sub(0).interpolate(lambda x: 300 + a * x[0] + b * x[1])
        state.sub(1).interpolate(lambda x: b * x[1])
        return state
"""

with tempfile.TemporaryDirectory() as folder:
    how = {"cwd": folder, "capture_output": True, "text": True, "timeout": 30}
    Path(folder, "drying.py").write_text(PROBLEM)
    Path(folder, "log.csv").write_text("time,s0,s1,s2\n0,301.5,301.0,301.0\n")
    subprocess.run(["femda", "train", "drying.py", "-o", "model.h5"], check=True, **how)
    subprocess.run(
        ["femda", "place", "model.h5", "-m", "3", "--component", "temperature", "-o", "layout.csv"], check=True, **how
    )
    done = subprocess.run(
        ["femda", "estimate", "model.h5", "log.csv", "--sensors", "layout.csv", "--sigma", "0.1", "--no-report"], **how
    )

print(done.stderr, end="")
print(f"estimate ends with exit {done.returncode} on the table of place / exit 0")
sys.exit(int(done.returncode != 0))
