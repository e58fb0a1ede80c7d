import numpy as np
import pytest

import femda

# isort: split
import basix.ufl
from dolfinx import fem, mesh

from femda.runtime import compat

from support import WORLD, interpolated, square, write

pytestmark = pytest.mark.parallel

GRADIENT = 1e-4 * np.array([[3.0, 1, -2], [0.5, -1, 4], [2, 1.5, 0.7]])


def bent(shape="tetrahedron", element=("Lagrange", 2, (3,))):
    """A quarter of a tube along z, with radii 1 and 1.5, in flat facets."""
    tube = mesh.create_unit_cube(WORLD, 2, 12, 3, mesh.to_type(shape))
    radius, angle = 1 + tube.geometry.x[:, 0] / 2, np.pi / 2 * tube.geometry.x[:, 1]
    tube.geometry.x[:, :2] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    return fem.functionspace(tube, element)


def test_a_gauge_reads_the_mean_strain_along_its_length():
    space = square(5, ("Lagrange", 3, (2,)))
    u = interpolated(space, lambda x: np.array([x[0] ** 3 + 0.3 * x[1], -0.3 * x[0]]))
    gauges = femda.sensors.strain_gauges(space, [(0.5, 0.4)] * 4, [0, 0, 90, 60], [0, 0.3, 0.3, 0])
    assert gauges(u) == pytest.approx([0.75, 0.75 + 0.3**2 / 4, 0, 0.75 / 4], abs=1e-12)
    with pytest.raises(femda.OutsideMeshError, match="reach out of the mesh: 1 at"):
        femda.sensors.strain_gauges(space, [(0.5, 0.4), (0.95, 0.4)], length=0.3)


@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("length", [0, 0.2])
def test_a_rosette_lies_in_a_curved_surface(shape, length):
    space, angle = bent(shape), np.radians(41.25)  # between the nodes, where the facets are farthest from the tube
    normal, hoop = np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0]])
    place = 1.5 * normal + [0, 0, 0.5]
    rosette = femda.sensors.strain_gauges(
        space, place, length=length, direction=(0, 0, 1), rosette=(0, 45, 90), names=["G"]
    )
    aims = np.array([(0, 0, 1), ((0, 0, 1) - hoop) / 2**0.5, hoop])
    assert rosette.names == ["G.0", "G.45", "G.90"]
    assert rosette(interpolated(space, lambda x: GRADIENT @ x)) == pytest.approx(
        np.diag(aims @ GRADIENT @ aims.T), abs=1e-7
    )
    assert rosette(interpolated(space, lambda x: (GRADIENT - GRADIENT.T) @ x + 1)) == pytest.approx(0, abs=1e-12)
    with pytest.raises(femda.FemdaError, match="upright"):
        femda.sensors.strain_gauges(space, place, direction=normal)


def test_a_plate_reads_the_outward_flux():
    space = fem.functionspace(mesh.create_unit_cube(WORLD, 3, 3, 3), ("Lagrange", 2))
    T = interpolated(space, lambda x: x[0] ** 2 + x[1] * x[2])
    assert femda.sensors.heat_flux(space, [(1, 0.5, 0.5), (0.5, 0, 0.3)], [2, 3], size=0.2)(T) == pytest.approx(
        [-4, 0.9]
    )
    assert femda.sensors.heat_flux(space, (0.3, 0.5, 0.5), 2, (-5, 0, 0))(T) == pytest.approx(1.2)
    with pytest.raises(femda.FemdaError, match="not on the surface"):
        femda.sensors.heat_flux(space, (0.3, 0.5, 0.5), 2)


def test_probes_snap_to_a_curved_or_rounded_surface_and_no_farther():
    space = bent(element=("Lagrange", 1))
    angles = np.random.default_rng(0).uniform(0, np.pi / 2, 30)
    rim = np.column_stack([1.5 * np.cos(angles), 1.5 * np.sin(angles), angles / 2])
    height = interpolated(space, lambda x: x[2])
    assert femda.sensors.points(space, rim)(height) == pytest.approx(angles / 2)
    assert femda.sensors.points(space, (0.8, 0.8, 1 + 1e-7))(height) == pytest.approx(1)
    for places, snap in ((rim, 0), (rim * (1.02, 1.02, 1), None), ((0.8, 0.8, 1.001), None)):
        with pytest.raises(femda.OutsideMeshError):
            femda.sensors.points(space, places, snap=snap)
    assert femda.sensors.points(space, rim * (1.2, 1.2, 1), snap=0.4)(height) == pytest.approx(angles / 2)


def test_probes_and_gauges_snap_to_a_shell():
    angles, heights = (grid.ravel() for grid in np.meshgrid(np.linspace(0, 2, 15), [0, 0.5, 1]))
    cells = np.array([[k, k + 1, k + 15, k + 16] for k in range(29) if k != 14])
    points, own = np.column_stack([np.cos(angles), np.sin(angles), heights]), slice(None if WORLD.rank == 0 else 0)
    shell = compat.create_mesh(WORLD, cells[own], points[own], basix.ufl.element("P", "quadrilateral", 1, shape=(3,)))
    space, place = fem.functionspace(shell, ("Lagrange", 1, (3,))), (np.cos(0.5), np.sin(0.5), 0.3)
    swollen = interpolated(space, lambda x: np.diag([1e-3, 1e-3, -3e-4]) @ x)
    assert femda.sensors.points(space, place, 2)(swollen) == pytest.approx(-9e-5)
    gauges = femda.sensors.strain_gauges(space, [place] * 2, [0, 90], [0, 0.3], direction=(0, 0, 1))
    assert gauges(swollen) == pytest.approx([-3e-4, 1e-3])


def test_tables_hold_gauges_and_plates(folder):
    space = square(4, basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1, shape=s) for s in ((2,), None)]))
    states = [fem.Function(space) for _ in range(4)]
    for k, state in enumerate(states, 1):
        state.sub(0).interpolate(lambda x, k=k: np.array([k * 100 * x[0], -30 * x[1]]))
        state.sub(1).interpolate(lambda x, k=k: k**2 * x[0])
    model = femda.train(femda.Snapshots(states), units={"length": "m", "part0": "um", "part1": "degC"})
    tables = [
        "x,y,angle,gauge length [mm],strain [µε]\n0.5,0.5,0,6,100\n0.5,0.5,90,6,-30",
        "x,y,angle [rad],microstrain\n0.5,0.5,0,100\n0.5,0.5,1.5707963267949,-30",
        "x,y,strain_0 [%],strain_45 [mm/m]\n0.5,0.5,0.01,0.035",
        "x,y,angle,value [um/m]\n0.5,0.5,45,35",
        "x,y,conductivity [W/(m K)],heat flux [kW/m²]\n1,0.5,50,-0.05",
        "x,y,component,conductivity,direction_x,direction_y,value\n0.5,0.5,heat "
        "flux,2,-1,0,2\n0.5,0.5,strain,,0,1,-30\n0.5,0.5,part1,,,,0.5",
    ]
    for text in tables:
        table = femda.read_readings(write(folder / "table.csv", text + "\n"), model)
        assert table.values[0] == pytest.approx(table.sensors(states[0])) and not table.warnings, text
    layout = write(folder / "layout.csv", "name,x,y,type,angle\nG,0.5,0.5,strain gauge,90\n")
    table = femda.read_readings(write(folder / "log.csv", "time,G [microstrain]\n0,-30\n"), model, sensors=layout)
    assert table.values[0] == pytest.approx(table.sensors(states[0]))

    model.sensors = femda.sensors.strain_gauges(space, (0.5, 0.5), 90, microstrain=True, names=["G"])
    femda.save(model, folder / "model.h5")
    assert femda.read_readings(folder / "log.csv", femda.load(folder / "model.h5")).values[0] == pytest.approx(
        model.sensors(states[0])
    )
    with pytest.raises(femda.FemdaError, match=r"line 2: .* needs the conductivity"):
        femda.read_readings(write(folder / "table.csv", "x,y,component,value\n1,0.5,heat flux,3\n"), model)
