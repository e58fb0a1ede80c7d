"""Of a state with several fields, a table's heat-flux plate reads the first scalar, and its strain gauge the first
vector, whatever these are: here a pressure and a velocity."""

import sys
import tempfile
from pathlib import Path

import femda

# isort: split
import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI


class Coupled(femda.Problem):
    parameters, snapshot_count, length_unit = {"a": (0.5, 1.5)}, 4, "m"
    fields = {"velocity": "m/s", "pressure": "Pa", "displacement": "m", "temperature": "K"}

    def __init__(self, comm):
        vector, scalar = (basix.ufl.element("Lagrange", "triangle", 1, shape=shape) for shape in ((2,), None))
        parts = basix.ufl.mixed_element([vector, scalar, vector, scalar])
        self.space = fem.functionspace(mesh.create_unit_square(comm, 4, 4), parts)

    def solve(self, a):
        state = fem.Function(self.space)
        state.sub(0).interpolate(lambda x: a * np.array([0.5 * x[0], -0.5 * x[1]]))
        state.sub(1).interpolate(lambda x: a * 100 * x[0])
        state.sub(2).interpolate(lambda x: a * np.array([1e-3 * x[0], 0 * x[1]]))
        state.sub(3).interpolate(lambda x: 300 - a * 3 * x[0])
        return state


problem = Coupled(MPI.COMM_WORLD)
model, state = femda.train(problem), problem.solve(1.0)
TABLES = {  # with what the sensor has to read: -2 W/(m K) times -3 K/m, and the slope of the displacement
    "heat flux": ("x,y,heat flux [W/m^2],conductivity [W/m/K]\n1,0.4,6,2\n", 6.0),
    "strain": ("x,y,strain,angle\n0.4,0.3,0.001,0\n", 1e-3),
}
found, stands = [], False
with tempfile.TemporaryDirectory() as folder:
    for kind, (text, right) in TABLES.items():
        (table := Path(folder, "readings.csv")).write_text(text)
        try:
            value = femda.read_readings(table, model).sensors(state)[0]
            found.append(f"{kind} {value:.4g}")
            stands |= not np.isclose(value, right)
        except femda.FemdaError:  # to ask which field is meant is right too
            found.append(f"{kind} refused")

print(f"{', '.join(found)} / heat flux 6, strain 0.001")
sys.exit(int(stands))
