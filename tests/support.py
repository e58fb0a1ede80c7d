"""What several test files share."""

import contextlib
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import basix.ufl
import numpy as np
import pytest
from mpi4py import MPI

# isort: split
from dolfinx import fem, mesh

import femda
from femda.cli import main

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public data are not in ../shared/data")


def square(cells=8, element=("Lagrange", 1), comm=WORLD, shape="triangle"):
    grid = mesh.create_unit_square(comm, cells, cells, mesh.to_type(shape))
    return fem.functionspace(grid, taylor_hood(shape) if element == "taylor-hood" else element)


def taylor_hood(shape="triangle", dim=2):
    return basix.ufl.mixed_element([basix.ufl.element("P", shape, 2, shape=(dim,)), basix.ufl.element("P", shape, 1)])


def interpolated(space, formula):
    state = fem.Function(space)
    state.interpolate(formula)
    return state


def bump(centre, width=0.3):
    return lambda x: np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / width)


def bumps(space, count, seed):
    centres = np.random.default_rng(seed).uniform(0.2, 0.8, (count, 2))
    return [interpolated(space, bump(centre)) for centre in centres]


def difference(u, v):
    result = u.copy()
    result.x.array[:] -= v.x.array
    return result


def relative_error(u, truth, product=None):
    product = product or femda.l2(truth.function_space)
    return product.norm(difference(u, truth)) / product.norm(truth)


def grid(count):
    ticks = (np.arange(count) + 0.5) / count
    return np.array([(x, y) for x in ticks for y in ticks])


def write(path, text):
    if WORLD.rank == 0:
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
    WORLD.barrier()
    return path


def write_table(path, **columns):
    rows = [",".join(columns), *(",".join(map(str, row)) for row in zip(*columns.values(), strict=True))]
    return write(path, "\n".join(rows) + "\n")


def launch(*words, ranks=1, timeout=300, **options):
    """Python in a new process, or in several."""
    prefix = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    # An explicit environment leaves out what MPI has put into this process's own.
    options = {"env": dict(os.environ), "stdin": subprocess.DEVNULL, **options}
    if ranks > os.cpu_count():  # MPICH's ranks would otherwise spin on a core that another one needs
        options["env"] |= {
            "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
            "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "200",
        }
    return subprocess.run(
        [*prefix, sys.executable, *map(str, words)], capture_output=True, text=True, timeout=timeout, **options
    )


def command(*words):
    """The JSON that the command prints, run within this process."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*map(str, words), "--json"]) == 0
    return json.loads(WORLD.bcast(printed.getvalue()))


def refusal(*words):
    """The message with which the command refuses."""
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        assert main(list(map(str, words))) == 2
    return WORLD.bcast(printed.getvalue())


def errors(estimate, truths):
    """The relative L2 error of each frame."""
    product = femda.l2(truths.space)
    return np.array(
        [relative_error(field, truth, product) for field, truth in zip(estimate.fields(), truths, strict=True)]
    )
