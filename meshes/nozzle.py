"""Half a section of the FDA's benchmark nozzle, in metres. Groups: fluid, inlet, outlet, wall, axis."""

from typing import Any

PIPE_RADIUS, THROAT_RADIUS = 0.006, 0.002
INLET, CONE, THROAT, STEP, OUTLET = -0.1, -0.062685, -0.04, 0.0, 0.16


def draw(model: Any, resolution: float) -> None:
    shapes = model.geo
    stations = [INLET, CONE, THROAT, STEP, OUTLET]
    radii = [PIPE_RADIUS, PIPE_RADIUS, THROAT_RADIUS, THROAT_RADIUS, THROAT_RADIUS]
    low = [shapes.addPoint(x, 0, 0) for x in stations]
    high = [shapes.addPoint(x, radius, 0) for x, radius in zip(stations, radii, strict=True)]
    outer = [shapes.addPoint(x, PIPE_RADIUS, 0) for x in (STEP, OUTLET)]

    def line(start: int, end: int, cells: int, stretch: float) -> int:
        """`stretch` is the last cell's length over the first one's."""
        tag, cells = shapes.addLine(start, end), max(2, round(cells * resolution))
        shapes.mesh.setTransfiniteCurve(tag, cells + 1, coef=stretch ** (1 / (cells - 1)))
        return tag

    def block(bottom: int, right: int, top: int, left: int) -> int:
        tag = shapes.addPlaneSurface([shapes.addCurveLoop([bottom, right, -top, -left])])
        shapes.mesh.setTransfiniteSurface(tag)
        return tag

    lengthwise = [(28, 0.3), (48, 0.4), (80, 1.0), (190, 10.0)]
    axis, top = ([line(row[i], row[i + 1], *lengthwise[i]) for i in range(4)] for row in (low, high))
    across = [line(start, end, 14, 0.4) for start, end in zip(low, high, strict=True)]
    step, beside_jet = (line(start, end, 14, 4.0) for start, end in zip(high[3:], outer, strict=True))
    pipe = line(outer[0], outer[1], *lengthwise[3])
    fluid = [block(axis[i], across[i + 1], top[i], across[i]) for i in range(4)] + [
        block(top[3], beside_jet, pipe, step)
    ]
    shapes.synchronize()
    model.addPhysicalGroup(2, fluid, name="fluid")
    groups = {"inlet": across[:1], "outlet": [across[4], beside_jet], "wall": [*top[:3], step, pipe], "axis": axis}
    for name, curves in groups.items():
        model.addPhysicalGroup(1, curves, name=name)
