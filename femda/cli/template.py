"""Steady heat in a plate, with a heater that moves. Make it yours: the mesh, the parameters, the PDE, the sensors.

femda run template.py                    try it on simulated readings, and get a report
femda train template.py -o model.h5      then: femda estimate model.h5 readings.csv

A table of readings has the columns x, y and value; or a column for each sensor below, and a row for each time.
"""

import femda  # first: it starts MPI and PETSc in the order that they need

# isort: split
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI


class Template(femda.Problem):
    # What is unknown about the real state: a range (low, high), femda.LogUniform(low, high), or a list of values.
    parameters = {"conductivity": (0.5, 2.0), "power": (500.0, 1500.0), "position": (0.3, 0.7)}

    # The rest of the class attributes are optional. Tables that state other units are converted to these.
    fields = {"temperature": "degC"}
    length_unit = "m"
    parameter_units = {"conductivity": "W/(m K)", "power": "W/m³", "position": "m"}
    snapshot_count = 64
    mode_count = 8
    sigma = 0.05  # the sensors' noise; without it, femda estimates the noise from the readings
    # noise = femda.noise.Gain(0.1)  # sensors that read 10 % too high

    def __init__(self, comm: MPI.Comm, cells: int = 32) -> None:
        """Build everything on `comm`. Further arguments are settings, as in --set cells=64."""
        # For a mesh of your own, drawn in millimetres: self.domain = femda.read_mesh("plate.msh", comm, scale=1e-3).
        # It has .mesh, .dx(name), .ds(name) and .facets(name).
        plate = mesh.create_unit_square(comm, cells, cells)
        self.space = fem.functionspace(plate, ("Lagrange", 2))

        # Parameters enter as Constants, so that the forms are compiled once.
        self._values = values = {name: fem.Constant(plate, 1.0) for name in self.parameters}
        u, v, x = ufl.TrialFunction(self.space), ufl.TestFunction(self.space), ufl.SpatialCoordinate(plate)
        heater = values["power"] * ufl.exp(-((x[0] - values["position"]) ** 2 + (x[1] - 0.5) ** 2) / 0.03)
        conduction = values["conductivity"] * ufl.dot(ufl.grad(u), ufl.grad(v))
        cold_edge = fem.locate_dofs_geometrical(self.space, lambda x: x[0] < 1e-12)
        self._bcs = [fem.dirichletbc(20.0, cold_edge, self.space)]
        # Write F == 0 for a nonlinear problem. Any other solver will do, but under the name `pde` this one lets femda
        # find a source that the equation lacks.
        self.pde = femda.Solver(conduction * ufl.dx == heater * v * ufl.dx, fem.Function(self.space), self._bcs)

    def solve(self, **parameters: float) -> fem.Function:
        """The state for these parameters. A transient problem yields one for each time."""
        for name, value in parameters.items():
            self._values[name].value = value
        return self.pde()

    def ambient_product(self) -> femda.InnerProduct:
        """Of the update, which corrects what the PDE lacks. Values known for all states stay untouched."""
        # The length is in the mesh's unit. Take a fifth of the domain; by default it hardly matters.
        return femda.h1(self.space, length=0.2, bcs=self._bcs)

    def sensors(self) -> femda.Sensors:
        """Points here; femda.sensors also has boxes, gaussians and forms."""
        places = [(x, y) for x in (0.2, 0.4, 0.6, 0.8) for y in (0.15, 0.5, 0.75)]
        return femda.sensors.points(self.space, places, names=[f"T{i + 1}" for i in range(len(places))])

    def quantities(self) -> dict[str, ufl.Form | str]:
        """Forms that are linear in the state, and peaks. Each is reported with its error bar."""
        plate = self.space.mesh
        area = fem.Constant(plate, plate.comm.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(plate)))))
        return {"mean temperature [degC]": ufl.TestFunction(self.space) / area * ufl.dx, "hottest": "max(temperature)"}

    def derived(self, temperature: fem.Function, conductivity: fem.Constant) -> dict[str, ufl.core.expr.Expr]:
        """Fields to write beside the state. They may take any of the parameters."""
        return {"heat flux [W/m²]": -conductivity * ufl.grad(temperature)}
