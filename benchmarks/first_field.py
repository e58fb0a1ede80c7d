"""Prints the seconds from the reference case's snapshots to its first field. Any release of femda can run it."""

from reference import MODES, ambient, noisy, seconds, square, states, voxels

import femda

space = square()
snapshots, sensors = femda.Snapshots(states(space)), voxels(space)
readings = noisy(sensors, 1)[0]


def whole():
    background = femda.pod(snapshots, femda.l2(space), MODES)
    femda.PBDW(background, femda.ObservationSpace(sensors, ambient(space)))(readings).field()


print(seconds(whole, 2))
