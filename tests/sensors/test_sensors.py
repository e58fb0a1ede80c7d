import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh

import femda
from femda.runtime import compat

from support import WORLD, grid, interpolated, square

pytestmark = pytest.mark.parallel

SHAPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def unit_mesh(shape, cells):
    if shape == "interval":
        return mesh.create_unit_interval(WORLD, cells)
    if shape in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(WORLD, cells, cells, mesh.to_type(shape))
    return mesh.create_unit_cube(WORLD, cells, cells, cells, mesh.to_type(shape))


def quadratic(shape, cells=4, warp=0.0):
    """Σ xᵢ², which the space holds exactly. A warp moves the inner nodes only."""
    domain = unit_mesh(shape, cells)
    dim, x = domain.geometry.dim, domain.geometry.x
    x[:, :dim] += warp * np.sin(np.pi * x[:, :dim]).prod(axis=1, keepdims=True) * [1, -0.7, 0.5][:dim]
    space = fem.functionspace(domain, ("Lagrange", 2))
    return space, interpolated(space, lambda x: (x**2).sum(axis=0)), dim


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("warp", [0, 0.08])
def test_points_and_box_means_match_closed_forms(shape, warp):
    space, state, dim = quadratic(shape, warp=warp)
    rng = np.random.default_rng(0)
    places = np.vstack([rng.random((16, dim)), rng.integers(0, 5, (8, dim)) / 4])
    np.testing.assert_allclose(femda.sensors.points(space, places)(state), (places**2).sum(axis=1), atol=1e-12)
    sizes = np.geomspace(1e-4, 2, len(places))[:, None] * rng.uniform(0.5, 1, places.shape)
    low, high = np.clip(places - sizes / 2, 0, 1), np.clip(places + sizes / 2, 0, 1)
    expected = (low**2 + low * high + high**2).sum(axis=1) / 3
    tolerance = 1e-4 if warp and shape == "hexahedron" else 1e-11  # its twisted faces are cut into flat ones
    np.testing.assert_allclose(femda.sensors.boxes(space, places, sizes)(state), expected, atol=tolerance)


def test_a_box_across_a_jump_reads_the_areas_and_a_point_on_it_the_mean():
    space = square(4, ("DG", 0), shape="quadrilateral")
    state = interpolated(space, lambda x: x[0] > 0.5)
    assert femda.sensors.boxes(space, [[0.503, 0.4]], 0.02)(state) == pytest.approx(0.65)
    assert femda.sensors.points(space, [[0.5, 0.5], [0.5, 0.1]])(state) == pytest.approx([0.5, 0.5])


def test_a_turned_box():
    space = square(5, ("Lagrange", 2))
    c, s = np.cos(0.5), np.sin(0.5)
    sensors = femda.sensors.boxes(space, [[0.5, 0.5]], [0.4, 0.1], axes=[[c, s], [-s, c]])
    assert sensors(interpolated(space, lambda x: x[0] ** 2)) == pytest.approx(0.25 + (0.16 * c**2 + 0.01 * s**2) / 12)


def test_sensors_follow_a_curved_boundary():
    angles = np.arange(24) * np.pi / 24
    rim, nodes = np.column_stack([np.cos(angles * 2), np.sin(angles * 2)]), np.arange(0, 24, 2)
    points = np.vstack([rim, rim / 2, [[0, 0]]])
    cells = np.column_stack([0 * nodes + 48, nodes, (nodes + 2) % 24, nodes + 1, (nodes + 2) % 24 + 24, nodes + 24])
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    own = slice(None) if WORLD.rank == 0 else slice(0)
    space = fem.functionspace(compat.create_mesh(WORLD, cells[own], points[own], element), ("Lagrange", 2))
    state = interpolated(space, lambda x: x[0])
    assert femda.sensors.points(space, 0.999 * rim[1:2])(state) == pytest.approx(0.999 * rim[1, 0])
    assert femda.sensors.boxes(space, [[1, 0]], [2, 4])(state) == pytest.approx(4 / (3 * np.pi), rel=1e-3)


@pytest.mark.parametrize("shape", ["interval", "triangle", "tetrahedron"])
def test_gaussians_match_truncated_moments(shape):
    space, state, dim = quadratic(shape)
    widths = np.array([1e-3, 0.03, 0.1, 0.3, 2.0])[:, None]
    centres = np.random.default_rng(1).random((5, dim))
    mean, variance = scipy.stats.truncnorm.stats(-centres / widths, (1 - centres) / widths, centres, widths)
    found = femda.sensors.gaussians(space, centres, widths)(state)
    np.testing.assert_allclose(found, (mean**2 + variance).sum(axis=1), atol=1e-4)


def test_directions_pick_components_beams_and_parts():
    space = square(4, "taylor-hood")
    state = fem.Function(space)
    state.sub(0).interpolate(lambda x: np.array([x[0], 2 * x[1]]))
    state.sub(1).interpolate(lambda x: 10 + x[0])
    place = [[0.3, 0.4]]
    cases = [({"direction": 1}, [0.8]), ({"direction": [3, 4]}, [0.82]), ({"direction": [0, 0, 1]}, [10.3])]
    for options, expected in [*cases, ({"part": 1}, [10.3]), ({"part": 0}, [0.3, 0.8])]:
        assert femda.sensors.points(space, place, **options)(state) == pytest.approx(expected)
        assert femda.sensors.boxes(space, place, 0.1, **options)(state) == pytest.approx(expected)
    normal = ufl.FacetNormal(space.mesh)
    flux = femda.sensors.forms(space, [ufl.dot(ufl.TestFunctions(space)[0], normal) * ufl.ds])
    assert (flux + femda.sensors.forms(space, lambda u: u * ufl.dx, direction=2))(state) == pytest.approx([3, 10.5])
    for options in ({}, {"direction": 3}, {"direction": [0, 0]}, {"direction": [1, 0, 0, 0]}, {"part": 2}):
        with pytest.raises(femda.FemdaError, match=r"direction|part"):
            femda.sensors.points(space, place, **options)


def test_sensors_join_and_split():
    space, state, _ = quadratic("triangle")
    sensors = femda.sensors.points(space, grid(2), names=list("abcd")) + femda.sensors.boxes(space, [[0.5, 0.5]], 1)
    assert sensors.matrix.getSize() == (5, 81)
    assert sensors[[4, 0]].names == ["s0", "a"]
    assert sensors[[4, 0]](state) == pytest.approx([2 / 3, 0.125])
    assert sensors[-1](state.x.petsc_vec) == pytest.approx(2 / 3)


@pytest.mark.parametrize("kind", ["points", "boxes", "gaussians"])
def test_a_sensor_outside_the_mesh_is_named(kind):
    sizes = [] if kind == "points" else [0.2]
    beyond = {"points": 1.0001, "boxes": 1.1, "gaussians": 1.8}[kind]
    with pytest.raises(femda.OutsideMeshError, match=rf"1 of 2 .* outside the mesh: 1 at \({beyond}, 0.5\)") as caught:
        getattr(femda.sensors, kind)(square(), [[1, 1], [beyond, 0.5]], *sizes)
    assert caught.value.indices == [1]


def test_ranks_without_cells_do_no_harm():
    space = fem.functionspace(mesh.create_unit_interval(WORLD, 2), ("Lagrange", 1))
    states = [interpolated(space, lambda x, k=k: x[0] ** k) for k in (0, 1)]
    sensors = femda.sensors.points(space, [0.1]) + femda.sensors.boxes(space, [0.9], 0.1)
    background = femda.pod(femda.Snapshots(states), femda.l2(space))
    estimate = femda.PBDW(background, femda.ObservationSpace(sensors, femda.h1(space, 1)), 0)([1.2, 2.8])
    assert femda.sensors.points(space, [0.5])(estimate.field()) == pytest.approx(2)
