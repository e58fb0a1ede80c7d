"""What the page keeps of large meshes and long series."""

import math

import numpy as np
import pytest

# isort: split
from dolfinx import fem, mesh

from femda.report.display_mesh import DisplayMesh
from femda.workflow.digest import Extremes

from support import WORLD, interpolated

pytestmark = pytest.mark.parallel


def cube(shape, cells):
    dim = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(shape, 3)
    if dim == 1:
        return mesh.create_unit_interval(WORLD, cells)
    return (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](WORLD, *[cells] * dim, mesh.to_type(shape))


def measure(points, simplices):
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))).sum() / math.factorial(edges.shape[1])


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize(
    ("shape", "cells", "is_thinned"),
    [
        *((shape, 2, False) for shape in ("triangle", "quadrilateral", "tetrahedron", "hexahedron")),
        ("interval", 6, False),
        *(("interval", 4000, True), ("triangle", 70, True), ("quadrilateral", 70, True), ("hexahedron", 15, True)),
    ],
)
def test_the_display_mesh_fills_the_body_and_has_exact_values(shape, cells, is_thinned, family):
    space = fem.functionspace(cube(shape, cells), (family, 2))
    shown = DisplayMesh(space, 2000, 2000)
    assert shown.is_thinned == is_thinned and len(shown.points) <= 3000
    assert measure(shown.points, shown.simplices) == pytest.approx(1)
    assert shown.faces is None or measure(shown.points, shown.faces) == pytest.approx(6)
    values = shown(interpolated(space, lambda x: (x**2).sum(axis=0)))
    np.testing.assert_allclose(values[0], (shown.points**2).sum(axis=1), atol=1e-12)


def test_a_peak_at_one_node_of_a_thinned_mesh_is_kept():
    space = fem.functionspace(cube("triangle", 100), ("Lagrange", 1, (2,)))
    state = interpolated(space, lambda x: np.outer([3, 4], np.hypot(x[0] - 0.37, x[1] - 0.61) < 1e-6) + 0.0)
    assert DisplayMesh(space, 500, 500).extremes(state, range(2))[1] == pytest.approx([5, 0.37, 0.61])


def test_a_spike_in_one_frame_of_a_long_series_is_kept():
    values, kept = np.random.default_rng(0).random((20_000, 2)), Extremes()
    values[12_345, 1], values[777, 1], values[:5000, 0] = 9, -4, np.nan
    for frames in np.array_split(np.arange(20_000), 37):
        kept.add(frames[0], frames, frames / 10, values[frames])
    frames, times, found = kept.of(1)
    assert (
        len(found) <= 128 and np.array_equal(found, values[frames.astype(int), 1]) and np.allclose(times, frames / 10)
    )
    assert {777, 12_345} <= set(frames) and np.isfinite(kept.of(0)).all()
