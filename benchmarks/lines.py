"""Spectral lines. Each case yields rows: what is measured, the ratio, and the target."""

import warnings
from unittest import mock

import numpy as np
from femda.problems.room import SIZE, Room
from reference import MODES, WORLD, ambient, seconds, square, states, voxels

import femda

COUNT = 2000


def spectral_lines():
    warnings.simplefilter("ignore", femda.FemdaWarning)
    rng, model = np.random.default_rng(0), femda.train(room := Room(WORLD))
    microphones, frequencies = femda.sensors.points(room.space, rng.uniform(0, SIZE, (50, 3))), np.linspace(25, 95, 250)
    ideal = np.repeat([microphones(room.solve(f, 1.3, 2.9, 0.8, 0.01)) for f in frequencies], COUNT // 250, axis=0)
    lines = ideal + 0.02 * np.std(ideal) * (rng.standard_normal((*ideal.shape, 2)) @ [1, 1j])
    with mock.patch.object(femda.HarmonicSolver, "__call__", side_effect=AssertionError("the PDE was solved")):
        given = {"frequency": np.repeat(frequencies, COUNT // 250)}
        spent = seconds(lambda: model.estimator(microphones)(lines, given=given), 2)

    space, centres = square(2500), np.random.default_rng(0).uniform(0.2, 0.8, (256, 2))
    background = femda.pod(
        femda.Snapshots(states(space), dict(zip("xy", centres.T, strict=True))), femda.l2(space), MODES
    )
    observation = femda.ObservationSpace(sensors := voxels(space, 10, 10), ambient(space))
    readings = np.array([sensors(state) for state in states(space, COUNT, seed=1)])
    readings += 0.01 * rng.standard_normal(readings.shape)
    x = np.random.default_rng(1).uniform(0.2, 0.8, (COUNT, 2))[:, 0]
    real = seconds(lambda: femda.PBDW(background, observation)(readings, given={"x": x}), 2)
    label = f"2,000 lines of 50 sensors ({spent:.1f} s, no solve): time over 2,000 real frames of 100 with `given`"
    yield label, spent / real, "≤ 5"
