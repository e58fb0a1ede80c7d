"""python two_nodes.py FOLDER: trains, estimates and filters, and keeps what came out. All readings are simulated."""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from mpi4py import MPI

WORLD, folder = MPI.COMM_WORLD, Path(sys.argv[1])
if WORLD.size > 1:  # before DOLFINx looks for its cache
    (node := folder.with_name(f"node-{WORLD.rank}")).mkdir()
    os.environ.update(TMPDIR=str(node), XDG_CACHE_HOME=str(node))
    tempfile.tempdir = None

from femda.problems.battery import Battery  # noqa: E402

import femda  # noqa: E402
from femda.cli.template import Template  # noqa: E402


def connections():
    """How many of this process's sockets are established TCP connections."""
    own = {os.path.realpath(path).rpartition("[")[2][:-1] for path in Path("/proc/self/fd").iterdir()}
    rows = [row.split() for row in Path("/proc/self/net/tcp").read_text().splitlines()[1:]]
    return sum(row[3] == "01" and row[9] in own for row in rows)


warnings.simplefilter("ignore", femda.FemdaWarning)
rng, plate = np.random.default_rng(0), Template(WORLD)
femda.train(plate, 24, output=folder / "plate.h5", groups=WORLD.size, memory=2 * 10**6)
model = femda.load(folder / "plate.h5")
readings = rng.normal(plate.sensors()(femda.sample(plate, 6, seed=1)), 0.1)
readings[::2, 1] = np.nan
estimate = model.estimator()(readings)
femda.write_fields(folder / "plate", estimate.field(0))

battery = Battery(WORLD, cells=4, steps=12)
sensors = battery.sensors()[:3]
true = {"side": 60.0, "top": 100.0, "bottom": 7.2, "radial": 0.35, "axial": 16.58, "gain": 1.0}
run = [(sensors(u), own["heat"]) for u, own in battery.solve(**true)]
log, heat = rng.normal([row for row, _ in run], 0.01), [heat for _, heat in run]
ensemble = femda.EnsembleFilter(battery, sensors, 8, 0.01)
smoothed = ensemble(log, 5.0 * np.arange(12), inputs={"heat": heat})

found = {"spectrum": model.background.spectrum[:4], "connections": min(WORLD.allgather(connections()))}
for name, own, read in (("estimate", estimate, model.sensors), ("ensemble", smoothed, sensors)):
    found |= {name: own.predict(read), f"{name} deviation": own.predict_std(read)}
if WORLD.rank == 0:
    np.savez(folder / "found.npz", **found)
