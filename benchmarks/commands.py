"""The command, and the reading of tables. Each case yields rows: what is measured, the ratio, and the target."""

import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from history import HERE, TODAY, as_at
from reference import WORLD, in_turns, seconds

import femda
from femda.cli.template import Template
from femda.files.tables import TableOptions, read_table

RELEASE = "f87881c"


def command():
    problem = Template(WORLD)
    with tempfile.TemporaryDirectory() as folder:
        model = femda.train(problem, output=Path(folder, "model.h5"))
        readings = model.sensors(problem.solve(conductivity=1.0, power=900.0, position=0.45))
        np.savetxt(Path(folder, "log.csv"), [readings], "%.2f", ",", header=",".join(model.sensors.names), comments="")

        options = {"cwd": folder, "env": dict(os.environ), "check": True, "capture_output": True}
        words = "-m", "femda", "estimate", "model.h5", "log.csv"
        lines = ("-c", "import femda"), words, (*words, "--no-report")
        works = (partial(subprocess.run, [sys.executable, *line], **options) for line in lines)
        start, whole, plain = in_turns(*works, repeats=5)
        yield f"`femda estimate` on the template: time over `import femda`'s {start:.1f} s", whole / start, "≤ 3.5"
        yield "the same with `--no-report`", plain / start, "≤ 1.6"


def first_field():
    """Beside the first release, which is taken from the repository's history."""
    with tempfile.TemporaryDirectory() as folder:
        own, released = (
            float(subprocess.check_output([*python, "first_field"], cwd=HERE, env=dict(os.environ)))
            for python in (TODAY, as_at(RELEASE, folder))
        )
    yield f"from snapshots to the first field ({own:.1f} s): time over the first release's", own / released, "≤ 1"


def tables():
    with tempfile.TemporaryDirectory() as folder:
        path, rows = Path(folder, "field.csv"), np.random.default_rng(0).random((2_500_000, 4))

        def read():
            with suppress(femda.FemdaError):
                table = read_table(path, TableOptions())
                return [table.numbers(name) for name in table.names]

        np.savetxt(path, rows[:1_000_000], "%.6f", ",", header="x,y,u,v", comments="")
        plain = seconds(lambda: np.loadtxt(path, delimiter=",", skiprows=1))
        yield "a CSV of 1,000,000 rows: time over numpy.loadtxt", seconds(read) / plain, "≤ 3"
        np.savetxt(path, rows, "%.6f", ",", header="x,y,u,v", comments="")
        yield "one of 2,500,000 rows: seconds until it is refused", seconds(read, 1), "≤ 3"
