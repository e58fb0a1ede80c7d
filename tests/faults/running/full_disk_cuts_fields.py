"""On a full disk, results are reported as written, and cut .vtu files take the place of good ones.

A limit on the size of files stands in for the full disk: a write past it fails, as it does with no room left. It is
set once MPI has started, which fails under so low a limit. `femda estimate` is this same call.
"""

import resource
import signal
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import femda

# isort: split
from dolfinx import fem, mesh
from mpi4py import MPI

READINGS = Path(__file__).resolve().parents[1] / "sound/places.csv"


class Slope(femda.Problem):
    parameters, fields, snapshot_count = {"a": (1.0, 4.0), "b": (1.0, 4.0)}, {"T": "degC"}, 8

    def __init__(self, comm):
        self.space = fem.functionspace(mesh.create_unit_square(comm, 24, 24), ("Lagrange", 1))

    def solve(self, a, b):
        T = fem.Function(self.space)
        T.interpolate(lambda x: 20 + a * x[0] + b * x[1])
        return T


def is_whole(path):
    try:
        return ElementTree.parse(path) is not None
    except ElementTree.ParseError:
        return False


model = femda.train(Slope(MPI.COMM_WORLD))
with tempfile.TemporaryDirectory() as folder:
    femda.write_report(folder, model, READINGS, report=False)
    good = list(Path(folder).glob("*.vtu"))
    assert good and all(map(is_whole, good))
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (min(path.stat().st_size for path in good) // 2, usual[1]))
    try:
        femda.write_report(folder, model, READINGS, report=False)
        outcome = "no error"
    except femda.FemdaError:
        outcome = "an error"
    resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    cut = [path for path in good if not is_whole(path)]

print(f"{outcome}, and {len(cut)} of {len(good)} good .vtu files are now cut / an error, and none is touched")
sys.exit(int(outcome == "no error" or bool(cut)))
