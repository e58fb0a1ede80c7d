"""A disk with electrodes around it, in metres; the first is centred on +y. Groups: water, electrodes, wall."""

from typing import Any

import numpy as np

RADIUS, ELECTRODES = 0.115, 32
ANGLES = np.pi / 2 + 2 * np.pi * np.arange(ELECTRODES) / ELECTRODES
WIDTH = np.pi / ELECTRODES  # of an electrode, and of a gap, as an angle


def draw(model: Any, resolution: float) -> None:
    shapes, ends = model.geo, (ANGLES[:, None] + [-WIDTH / 2, WIDTH / 2]).ravel()
    centre = shapes.addPoint(0, 0, 0, 0.008 / resolution)
    rim = [shapes.addPoint(RADIUS * np.cos(end), RADIUS * np.sin(end), 0, 0.003 / resolution) for end in ends]
    arcs = [shapes.addCircleArc(rim[i], centre, rim[(i + 1) % len(rim)]) for i in range(len(rim))]
    water = shapes.addPlaneSurface([shapes.addCurveLoop(arcs)])
    shapes.synchronize()
    model.mesh.embed(0, [centre], 2, water)
    model.addPhysicalGroup(2, [water], name="water")
    model.addPhysicalGroup(1, arcs[::2], name="electrodes")
    model.addPhysicalGroup(1, arcs[1::2], name="wall")
