"""A channel with a cylinder, in metres. Groups: fluid, inlet, outlet, wall, cylinder."""

from typing import Any

import numpy as np

LENGTH, HEIGHT, CENTRE, DIAMETER = 1.4, 0.41, (0.2, 0.2), 0.1


def draw(model: Any, resolution: float) -> None:
    shapes = model.geo
    corners = [shapes.addPoint(x, y, 0) for x, y in ((0, 0), (LENGTH, 0), (LENGTH, HEIGHT), (0, HEIGHT))]
    bottom, outlet, top, inlet = outline = [shapes.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4)]
    centre, angles = shapes.addPoint(*CENTRE, 0), np.arange(4) * np.pi / 2
    rim = [shapes.addPoint(*(CENTRE + DIAMETER / 2 * np.array([np.cos(a), np.sin(a)])), 0) for a in angles]
    cylinder = [shapes.addCircleArc(rim[i], centre, rim[(i + 1) % 4]) for i in range(4)]
    fluid = shapes.addPlaneSurface([shapes.addCurveLoop(outline), shapes.addCurveLoop(cylinder)])
    shapes.synchronize()
    model.addPhysicalGroup(2, [fluid], name="fluid")
    for name, curves in {"inlet": [inlet], "outlet": [outlet], "wall": [bottom, top], "cylinder": cylinder}.items():
        model.addPhysicalGroup(1, curves, name=name)

    def size(dim: int, tag: int, x: float, y: float, *rest: float) -> float:
        gap = np.hypot(x - CENTRE[0], y - CENTRE[1]) - DIAMETER / 2
        return float(min(0.013 + 0.2 * gap, 0.045)) / resolution

    model.mesh.setSizeCallback(size)
