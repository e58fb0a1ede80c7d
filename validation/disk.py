"""python validation/disk.py FILE: a spinning disk's velocity from measured colour-Doppler maps.

FILE is doppler_derived.npz; see docs/validation.md.
"""

import sys

import numpy as np
import ufl
from recording import record

import femda

# isort: split
from dolfinx import fem, mesh
from mpi4py import MPI

CENTRE, RADIUS, PIXEL = np.array([-0.8e-3, 22.6e-3]), 8e-3, 0.25e-3


def disk() -> fem.FunctionSpace:
    square = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [40, 40], diagonal=mesh.DiagonalType.crossed)
    x = square.geometry.x[:, :2]
    x[:] = CENTRE + (RADIUS + PIXEL) * x * (np.abs(x).max(axis=1) / np.maximum(np.hypot(*x.T), 1e-9))[:, None]
    return fem.functionspace(square, ("Lagrange", 1, (2,)))


def spinning(space: fem.FunctionSpace, rate: float, centre: np.ndarray) -> fem.Function:
    state = fem.Function(space)
    state.interpolate(lambda x: rate * np.array([centre[1] - x[1], x[0] - centre[0]]))
    return state


def rotation_rates(path: str) -> tuple[float, np.ndarray]:
    """The slope of a plane through the 32-firing map, and half the mean vorticity of each 8-firing map's estimate."""
    maps, space, rng = np.load(path), disk(), np.random.default_rng(0)
    pixels = np.stack(np.meshgrid(maps["x_m"], maps["z_m"]), axis=-1)
    inside = np.linalg.norm(pixels - CENTRE, axis=-1) <= RADIUS
    plane = np.column_stack([pixels[inside], np.ones(inside.sum())])
    reference = -np.linalg.lstsq(plane, maps["doppler_32_m_s"][inside], rcond=None)[0][0]

    # Either sense of rotation, about a centre that is known to a millimetre.
    states = (spinning(space, rng.uniform(-100, 100), CENTRE + rng.uniform(-1e-3, 1e-3, 2)) for _ in range(64))
    background = femda.pod(femda.Snapshots(states), femda.l2(space))
    sensors = femda.sensors.boxes(space, pixels[inside], PIXEL, direction=[0, -1])
    estimate = femda.PBDW(background, femda.ObservationSpace(sensors, femda.h1(space, 1e-3)))(
        maps["doppler_8_m_s"][:, inside]
    )
    area = space.mesh.comm.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(space.mesh))))
    vorticity = femda.sensors.forms(space, lambda u: ufl.curl(u) * ufl.dx)
    return reference, estimate.predict(vorticity)[:, 0] / (2 * area)


if __name__ == "__main__":
    reference, rates = rotation_rates(sys.argv[1])
    record("disk", [[f"{rate:.1f}" for rate in (reference, *rates)]])
