"""--snap is for sensors that miss the mesh, but it also moves buried heat-flux plates and strain gauges to the surface.

The same happens without --snap on a mesh in map coordinates, where the default distance is 0.6 m at 600 km.
"""

import sys

import femda

# isort: split
import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI


def reading(east, **options):
    """Of a plate 0.5 m down in a 10 m section, where T = 10 (depth - 1)^2 and the upward flux is 2 * 20 (depth - 1)."""
    ground = mesh.create_rectangle(MPI.COMM_WORLD, [(east, -10.0), (east + 10, 0.0)], (10, 10))
    T = fem.Function(V := fem.functionspace(ground, ("Lagrange", 2)))
    T.interpolate(lambda x: 10 * (-x[1] - 1) ** 2)
    return femda.sensors.heat_flux(V, [(east + 5.3, -0.5)], 2.0, direction=(0, 1), **options)(T)[0]


plain, snapped, on_map = reading(0.0), reading(0.0, snap=0.6), reading(600_000.0)
assert np.isclose(plain, -20)
print(f"the plate reads {snapped:.1f} W/m^2 with snap=0.6, and {on_map:.1f} at x = 600 km / -20.0 in both")
sys.exit(int(not np.allclose([snapped, on_map], -20, rtol=1e-3)))
