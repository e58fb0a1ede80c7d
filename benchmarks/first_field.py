"""python first_field.py FOLDER: prints the seconds from the reference case's snapshots to its first field, with the
femda that lies in that folder."""

import sys

# An editable install may come before the search path.
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder)]
sys.path.insert(0, sys.argv[1])

from reference import MODES, ambient, noisy, seconds, square, states, voxels  # noqa: E402

import femda  # noqa: E402

assert femda.__file__.startswith(sys.argv[1])
space = square()
snapshots, sensors = femda.Snapshots(states(space)), voxels(space)
readings = noisy(sensors, 1)[0]


def whole():
    background = femda.pod(snapshots, femda.l2(space), MODES)
    femda.PBDW(background, femda.ObservationSpace(sensors, ambient(space)))(readings).field()


print(seconds(whole, 2))
