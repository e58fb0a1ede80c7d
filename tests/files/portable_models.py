"""python portable_models.py save|load FOLDER: prints, as JSON, what each kind of model estimates."""

import json
import sys
from pathlib import Path

import basix.ufl
import numpy as np

import femda

# isort: split
from dolfinx import fem, mesh
from mpi4py import MPI

ELEMENTS = {
    "P1": ("triangle", ("Lagrange", 1)),
    "P3": ("triangle", ("Lagrange", 3)),
    "P4 in 3-D": ("tetrahedron", ("Lagrange", 4)),
    "Q3 in 3-D": ("hexahedron", ("Lagrange", 3)),
    "vector": ("quadrilateral", ("Lagrange", 2, (2,))),
    "DG": ("triangle", ("DG", 2)),
    "Taylor-Hood": (
        "triangle",
        basix.ufl.mixed_element(
            [basix.ufl.element("P", "triangle", 3, shape=(2,)), basix.ufl.element("P", "triangle", 2)]
        ),
    ),
}


def sensors(space, count, seed):
    rng = np.random.default_rng(seed)
    places, directions = (
        rng.random((count, space.mesh.geometry.dim)),
        rng.random((count, int(np.prod(space.value_shape)))),
    )
    return femda.sensors.points(space, places, directions)


def state(space, k):
    result = fem.Function(space)
    for index, part in enumerate([result.sub(0), result.sub(1)] if space.ufl_element().is_mixed else [result]):
        phases = index + np.arange(int(np.prod(part.function_space.value_shape)))[:, None]
        part.interpolate(lambda x, phases=phases: np.sin(k * x[0] + 2 * x[1] ** 2 + k * k * x[2] + phases))
    return result


def trained(shape, element):
    flat = shape in ("triangle", "quadrilateral")
    kind = mesh.to_type(shape)
    grid = (
        mesh.create_unit_square(MPI.COMM_WORLD, 5, 4, kind)
        if flat
        else mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 3, kind)
    )
    space = fem.functionspace(grid, element)
    snapshots = femda.Snapshots(state(space, k) for k in np.linspace(1, 2, 8))
    bcs = (
        [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space)]
        if element == ("Lagrange", 3)
        else []
    )
    product = femda.h1(space, 0.2, bcs=bcs)
    return femda.Model(femda.pod(snapshots, product, n=3, centre=True), product, sensors(space, 12, seed=0))


def answers(model):
    estimator = model.estimator(regularization=0)
    field = estimator(np.cos(np.arange(12))).field()
    return [estimator.beta, *sensors(model.space, 60, seed=1)(field).tolist()]


if __name__ == "__main__":
    found = {}
    for name, (shape, element) in ELEMENTS.items():
        path = Path(sys.argv[2], f"{name}.h5")
        model = trained(shape, element) if sys.argv[1] == "save" else femda.load(path)
        if sys.argv[1] == "save":
            femda.save(model, path)
        found[name] = answers(model)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
