"""Each case yields rows: what is compared, the ratio, and the target."""

import os
import subprocess
import sys
import tempfile
import warnings
from unittest import mock

import numpy as np
from reference import MODES, SENSORS, UNKNOWNS, ambient, noisy, seconds, square, states, voxels

import femda
from femda.algebra import sparse


def _beside_pymor(width, ours, name, **options):
    from pymor.algorithms import svd_va
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator

    set_log_levels({"pymor": "ERROR"})
    space = square()
    snapshots, mass = femda.Snapshots(states(space, width=width)), femda.l2(space)
    operator, dense = (
        NumpyMatrixOperator(sparse.owned_rows(mass.matrix)),
        np.hstack([b.array for _, b in snapshots.internal.walk()]),
    )
    found, slow = {}, name == "qr_svd"

    def theirs(order):
        array = operator.source.from_numpy(np.asarray(dense, order=order))
        return seconds(
            lambda: found.update(values=getattr(svd_va, name)(array, operator, **options)[1]), 1 if slow else 7
        )

    times = [theirs(order) for order in ("F" if slow else "FC")]  # pyMOR's own layout is by column
    own = seconds(lambda: femda.pod(snapshots, mass, **ours), 7)
    values = femda.pod(snapshots, mass, **ours).singular_values
    both = min(len(values), len(found["values"]))
    return (
        [time / own for time in times],
        f"values differ by {np.abs(values[:both] - found['values'][:both]).max() / values[0]:.0e} of the first",
    )


def pod():
    for width, label in ((0.15, "s₃₀/s₁ = 2e-5"), (0.02, "slow decay, s₃₀/s₁ = 4e-2")):
        (usual, by_row), agreement = _beside_pymor(width, {"n": MODES}, "method_of_snapshots", modes=MODES)
        yield f"POD, {label}: speed over pyMOR's method_of_snapshots; {agreement}", usual, "≥ 2"
        yield "the same, with pyMOR's snapshots stored by row", by_row, ""


def deep_pod():
    (ratio,), agreement = _beside_pymor(0.15, {"tolerance": 1e-12}, "qr_svd", rtol=1e-12)
    yield f"POD to 1e-12: speed over pyMOR's qr_svd; {agreement}", ratio, "≥ 5"


def representers():
    space = square()
    sensors, product = voxels(space), ambient(space)
    solver, loads = product.internal.riesz, sensors.internal.columns.tocsc()
    block = seconds(lambda: femda.ObservationSpace(sensors, product).internal.gram)
    single = seconds(
        lambda: [sensors.internal.observe(solver.solve(loads[:, [j]].toarray())) for j in range(SENSORS)], 1
    )
    yield "representers and Gram matrix: speed over one solve after another", single / block, "≥ 4"
    yield "seconds", block, ""


def _estimator(unknowns, snapshots=64):
    space = square(unknowns)
    background = femda.pod(femda.Snapshots(states(space, snapshots)), femda.l2(space), MODES)
    return background, femda.ObservationSpace(voxels(space), ambient(space))


def frames():
    for unknowns in (UNKNOWNS, 10 * UNKNOWNS):
        background, observation = _estimator(unknowns, 40)
        estimator, readings = (
            femda.PBDW(background, observation, regularization=1.0),
            noisy(observation.sensors, 10_000),
        )
        ours = seconds(lambda estimator=estimator, readings=readings: estimator(readings).coefficients, 20)
        for columns in (MODES, MODES + SENSORS):
            matrix = np.ones((SENSORS, columns))
            dense = seconds(lambda matrix=matrix, readings=readings: readings @ matrix, 20)
            yield (
                f"10,000 frames, {unknowns:,} unknowns: time over a 10,000 × {SENSORS} × {columns} product",
                ours / dense,
                "≤ 3",
            )


def fields():
    background, observation = _estimator(UNKNOWNS)
    estimate = femda.PBDW(background, observation, regularization=1.0)(noisy(observation.sensors, 100))
    tall, small = np.ones((UNKNOWNS, MODES + SENSORS), order="F"), np.ones((MODES + SENSORS, 100))
    ours = seconds(lambda: sum(1 for _ in estimate.fields()))
    yield "100 fields: time over one dense N × (n + m) product", ours / seconds(lambda: tall @ small), "≤ 2"


def variants():
    background, observation = _estimator(UNKNOWNS)
    space, sensors = background.space, observation.sensors
    radius, state = np.hypot(*space.tabulate_dof_coordinates()[:, :2].T), background[0]

    def front(position):
        state.x.array[:] = radius < position
        return state

    slow, smooth = femda.Snapshots(map(front, np.linspace(0.2, 1.2, 512))), noisy(sensors, 16)
    stepped = smooth + [sensors(front(position)) for position in np.random.default_rng(1).uniform(0.2, 1.2, 16)]

    def each(estimator, readings):
        return seconds(lambda: [estimator(row) for row in readings])

    yield "seconds to build the default estimator", seconds(lambda: femda.PBDW(background, observation), 1), ""
    default, fixed = femda.PBDW(background, observation), femda.PBDW(background, observation, regularization=1.0)
    plain, series = each(default, smooth), noisy(sensors, 1000)
    yield "one default frame: time over one with ξ fixed", plain / each(fixed, smooth), ""
    in_series = seconds(lambda: default(series), 1)
    yield f"1,000 default frames ({in_series:.1f} s): time over ξ fixed", in_series / seconds(lambda: fixed(series)), ""
    cases = {
        "bPBDW, a gain": (femda.BPBDW(background, observation, femda.noise.Gain(0.1)), 1.1 * smooth),
        "bPBDW, a nonlinear bias": (
            femda.BPBDW(background, observation, femda.noise.Custom(lambda y: y + 0.1 * y**2)),
            smooth + 0.1 * smooth**2,
        ),
        "sPBDW, 512 atoms": (femda.SPBDW(background, observation, slow), stepped),
    }
    for name, case in cases.items():
        yield f"one frame of {name}: time over one PBDW frame", each(*case) / plain, "≤ 10"


def local_backgrounds():
    space = square(1681)
    background = femda.pod(femda.Snapshots(states(space, 1024, width=0.02)), femda.l2(space), 60, centre=True)
    observation = femda.ObservationSpace(sensors := voxels(space, 4, 4), ambient(space))
    readings = np.array([sensors(state) for state in states(space, 256, seed=1, width=0.02)])
    warnings.simplefilter("ignore", femda.FemdaWarning)
    blended = femda.PBDW(background, observation, sigma=0.005)
    with mock.patch("femda.estimators.bayesian.local_priors", return_value=None):
        plain = femda.PBDW(background, observation, sigma=0.005)
    ratio = seconds(lambda: blended(readings)) / seconds(lambda: plain(readings))
    yield "a frame with local backgrounds: time over one without", ratio, "≤ 10"


def training():
    with tempfile.TemporaryDirectory() as folder:
        for words in (["fin"], ["fin", "--set", "resolution=4"], ["nozzle"]):
            command = [sys.executable, "-m", "femda", "train", *words, "-o", f"{folder}/model.h5"]
            one, two = [
                seconds(
                    lambda line=line: subprocess.run(line, check=True, capture_output=True, env=dict(os.environ)),
                    1 if len(words) > 1 or "nozzle" in words else 3,
                )
                for line in (command, ["mpirun", "-n", "2", *command])
            ]
            label = f"femda train {' '.join(words)} ({one:.0f} s on 1 rank): speed on 2 ranks"
            yield label, one / two, "≥ 1.7" if len(words) > 1 else "≥ 1.6"
