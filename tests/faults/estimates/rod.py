"""Tiny problems on a rod of length 1 whose statistics are known exactly, and the exact answers for them.

`Rod`'s state is a sum of four sines. Their amplitudes are Gaussian, and each follows a first-order autoregression.
Four modes hold every state, so a Kalman filter with the true numbers gives the exact posterior.
"""

import sys
import warnings

import numpy as np

import femda

# isort: split
from dolfinx import fem, mesh
from mpi4py import MPI

SIZES = np.array([1.0, 0.5, 0.3, 0.2])  # the amplitudes' standard deviations
MEMORY = 0.98  # their correlation from one step to the next
CHECKED = np.linspace(0.05, 0.95, 19)  # where errors are measured
CELLS = 100

warnings.simplefilter("ignore", femda.FemdaWarning)


def sines(places):
    """(places, 4): the sines as the mesh holds them, linear between its nodes."""
    nodes = np.linspace(0, 1, CELLS + 1)
    return np.column_stack([np.interp(places, nodes, np.sin(k * np.pi * nodes)) for k in range(1, 5)])


def amplitudes(frames, rng, memory=MEMORY):
    """(frames, 4): one stationary run. With `memory=0` the frames are independent."""
    run = rng.standard_normal((frames, 4))
    for k in range(1, frames):
        run[k] = memory * run[k - 1] + np.sqrt(1 - memory**2) * run[k]
    return run * SIZES


class OnRod(femda.Problem):
    fields = {"u": "K"}

    def __init__(self, comm):
        self.space = fem.functionspace(mesh.create_unit_interval(comm, CELLS), ("Lagrange", 1))

    def state(self, formula):
        state = fem.Function(self.space)
        state.interpolate(lambda x: formula(x[0]))
        return state


class Rod(OnRod):
    """Eight runs of 300 steps."""

    parameters = {"run": (0.0, 1.0)}
    snapshot_count, mode_count, time_step = 8, 4, 1.0

    def solve(self, run):
        for a in amplitudes(300, np.random.default_rng(int(1e6 * run))):
            yield self.state(lambda x, a=a: sines(x) @ a)


class SteadyRod(Rod):
    """400 independent states, and no dynamics."""

    snapshot_count, time_step = 400, None

    def solve(self, run):
        return self.state(lambda x: sines(x) @ amplitudes(1, np.random.default_rng(int(1e6 * run)))[0])


def bump(x, centre, height):
    return height * np.exp(-(((x - centre) / 0.07) ** 2))


class Bump(OnRod):
    """A narrow bump that moves: a curved family, for which femda's prior is a mixture of local Gaussians."""

    parameters = {"centre": (0.1, 0.9), "height": (0.8, 1.2)}
    snapshot_count, mode_count = 400, 16

    def solve(self, centre, height):
        return self.state(lambda x: bump(x, centre, height))


def trained(problem=Rod):
    return femda.train(problem(MPI.COMM_WORLD))


def evenly(count):
    return (np.arange(count) + 0.5) / count


def points(model, places):
    return femda.sensors.points(model.space, np.asarray(places, float)[:, None])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def judged(errors, deviations):
    """The share inside the 95 % band, the true error, and the claimed one."""
    return float(np.mean(np.abs(errors) <= 1.96 * deviations)), rms(errors), rms(deviations)


def misses(model, estimate, truth):
    """An estimate's errors at `CHECKED`, and its deviations there. `truth` holds the amplitudes."""
    checked = points(model, CHECKED)
    return estimate.predict(checked) - truth @ sines(CHECKED).T, estimate.predict_std(checked)


def exact(places, readings, truth, noise, offset=0.0, smooth=True):
    """As `misses`, for the Kalman filter or the Rauch-Tung-Striebel smoother with the true statistics.

    `noise` is a deviation, one for each frame as (frames,), or a covariance (m, m). With `offset`, each sensor has a
    constant offset of that deviation. NaN is a missing reading.
    """
    m, extra = len(places), len(places) * bool(offset)
    rows = np.hstack([sines(places), np.eye(m, extra)])
    move = np.r_[np.full(4, MEMORY), np.ones(extra)]
    mean, covariance = np.zeros(4 + extra), np.diag(np.r_[SIZES, np.full(extra, offset)] ** 2)
    forcing, steps = covariance * (1 - move**2), []
    for k, y in enumerate(readings):
        before = mean, covariance = move * mean, covariance * np.outer(move, move) + forcing
        r = noise if np.ndim(noise) == 2 else np.broadcast_to(noise, len(readings))[k] ** 2 * np.eye(m)
        used = ~np.isnan(y)
        h = rows[used]
        gain = np.linalg.solve(h @ covariance @ h.T + r[np.ix_(used, used)], h @ covariance).T
        mean, covariance = mean + gain @ (y[used] - h @ mean), covariance - gain @ h @ covariance
        covariance = (covariance + covariance.T) / 2
        steps.append([mean, covariance, *before])
    for now, later in zip(steps[-2::-1], steps[:0:-1], strict=True) if smooth else ():
        back = np.linalg.solve(later[3], move[:, None] * now[1]).T
        now[:2] = now[0] + back @ (later[0] - later[2]), now[1] + back @ (later[1] - later[3]) @ back.T
    read = sines(CHECKED)
    errors = (np.array([step[0][:4] for step in steps]) - truth) @ read.T
    return errors, np.sqrt([np.diag(read @ step[1][:4, :4] @ read.T) for step in steps])


def verdict(stands, happens, right):
    """The last line, and the exit status: 1 while the fault stands."""
    print(f"{happens} / {right}")
    sys.exit(int(bool(stands)))
