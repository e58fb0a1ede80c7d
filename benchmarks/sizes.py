"""What a user can expect. Each size yields the seconds until the first field, and frames a second in three ways."""

import os
import time
import warnings
from pathlib import Path

import numpy as np
from frames import per_frame, with_gaps
from reference import ambient, noisy, seconds, square, states, voxels

import femda

# isort: split
import dolfinx


def machine():
    matrix, lines = np.ones((1500, 1500)), Path("/proc/cpuinfo").read_text().splitlines()
    kind = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), os.uname().machine)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    label = f"{kind}, {os.cpu_count()} cores, {memory:.0f} GB, DOLFINx {dolfinx.__version__}"
    yield label, 2 * len(matrix) ** 3 / seconds(lambda: matrix @ matrix) / 1e9


def _expected(unknowns: int, modes: int, shape: tuple[int, int], frames: int):
    warnings.simplefilter("ignore", femda.FemdaWarning)
    space = square(unknowns)
    background, sensors = femda.pod(femda.Snapshots(states(space, 128)), femda.l2(space), modes), voxels(space, *shape)
    readings, start = noisy(sensors, frames), time.perf_counter()
    estimator = femda.PBDW(background, femda.ObservationSpace(sensors, ambient(space)))
    estimator(readings[0]).field()
    first, frozen, gappy = time.perf_counter() - start, estimator.frozen(readings[:16]), with_gaps(readings, 0.02, 0)
    spent = (
        per_frame(estimator, readings),
        per_frame(estimator, readings, 0.02),
        seconds(lambda: frozen(gappy)) / frames,
    )
    yield f"{len(sensors):,} sensors, {unknowns:,} unknowns, {modes} modes", first, *(1 / own for own in spent)


def small_size():
    return _expected(2500, 10, (4, 4), 2000)


def middle_size():
    return _expected(26_000, 30, (14, 14), 1000)


def large_size():
    return _expected(250_000, 30, (250, 200), 64)
