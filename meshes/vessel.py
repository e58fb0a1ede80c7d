"""A vessel along x, in metres, that narrows and bends towards y. Groups: blood, inlet, outlet, wall."""

from typing import Any

import numpy as np

RADIUS, LENGTH = 0.003, 0.03


def draw(model: Any, resolution: float, narrowing: float = 0.3, bend: float = 0.004, length: float = LENGTH) -> None:
    """`narrowing` is the share of the diameter that is lost, and `bend` how far the outlet is shifted."""
    shapes, rings = model.occ, []
    for share in np.linspace(0, 1, 21):
        radius = RADIUS * (1 - narrowing * np.exp(-(((share - 0.35) / 0.12) ** 2)))
        centre = np.array([share * length, bend * np.sin(np.pi * share / 2) ** 2, 0])
        circle = shapes.addCircle(*centre, radius, zAxis=[1, 0, 0], xAxis=[0, 1, 0])
        rings.append(shapes.addWire([circle]))
    (solid,) = shapes.addThruSections(rings)
    shapes.synchronize()
    faces = [tag for _, tag in model.getBoundary([solid], oriented=False)]
    inlet, *wall, outlet = sorted(faces, key=lambda tag: shapes.getCenterOfMass(2, tag)[0])
    model.addPhysicalGroup(3, [solid[1]], name="blood")
    for name, tags in {"inlet": [inlet], "outlet": [outlet], "wall": wall}.items():
        model.addPhysicalGroup(2, tags, name=name)
    model.mesh.setSizeCallback(lambda *_: RADIUS / 3 / resolution)
