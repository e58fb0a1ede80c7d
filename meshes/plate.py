"""A strip with a hole at its centre, in millimetres. Groups: steel, left, right, sides, hole."""

from typing import Any

import numpy as np

LENGTH, WIDTH, RADIUS = 80.0, 20.0, 4.0


def draw(model: Any, resolution: float) -> None:
    shapes = model.geo
    corners = [shapes.addPoint(x, y, 0, 2 / resolution) for x, y in ((0, 0), (LENGTH, 0), (LENGTH, WIDTH), (0, WIDTH))]
    bottom, right, top, left = outline = [shapes.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4)]
    centre = shapes.addPoint(LENGTH / 2, WIDTH / 2, 0)
    rim = [
        shapes.addPoint(LENGTH / 2 + RADIUS * np.cos(angle), WIDTH / 2 + RADIUS * np.sin(angle), 0, 0.25 / resolution)
        for angle in np.arange(4) * np.pi / 2
    ]
    hole = [shapes.addCircleArc(rim[i], centre, rim[(i + 1) % 4]) for i in range(4)]
    steel = shapes.addPlaneSurface([shapes.addCurveLoop(outline), shapes.addCurveLoop(hole)])
    shapes.synchronize()
    model.addPhysicalGroup(2, [steel], name="steel")
    for name, curves in {"left": [left], "right": [right], "sides": [bottom, top], "hole": hole}.items():
        model.addPhysicalGroup(1, curves, name=name)
