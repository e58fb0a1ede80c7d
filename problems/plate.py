"""A steel strip with a hole, pulled along its length and seen by digital image correlation.

Linear elasticity in plane stress, in millimetres and megapascals. The camera also sees the strip shift and turn as a
whole, so three of the parameters are a rigid motion.
"""

import numpy as np
import ufl
from dolfinx import fem
from femda.meshes import load as load_mesh
from femda.meshes.plate import LENGTH, WIDTH
from mpi4py import MPI

import femda

TRACTION = 106.26  # MPa


def stress(u: ufl.core.expr.Expr, young: float | fem.Constant, poisson: float | fem.Constant) -> ufl.core.expr.Expr:
    strain = ufl.sym(ufl.grad(u))
    return young / (1 - poisson**2) * ((1 - poisson) * strain + poisson * ufl.tr(strain) * ufl.Identity(2))


class Plate(femda.Problem):
    parameters = {
        "E": (180e3, 250e3),  # MPa
        "nu": (0.24, 0.36),
        "shift_x": (0.0, 0.08),  # mm
        "shift_y": (-0.01, 0.01),  # mm
        "rotation": (-2e-4, 2e-4),  # rad, about the hole
    }
    fields = {"displacement": "mm"}
    length_unit = "mm"
    parameter_units = {"E": "MPa", "shift_x": "mm", "shift_y": "mm", "rotation": "rad"}
    derived = {
        "strain": "strain(displacement)",
        "stress [MPa]": lambda u, E, nu: stress(u, E, nu),
        "von Mises": "von_mises(plane_stress(stress))",
    }
    snapshot_count = 64
    ranks_per_solve = 1
    mode_count = 5

    def __init__(self, comm: MPI.Comm, resolution: float = 1.0, traction: float = TRACTION) -> None:
        self.domain = domain = load_mesh("plate", comm, resolution)
        self.space = space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
        self._young, self._poisson = fem.Constant(domain.mesh, 1.0), fem.Constant(domain.mesh, 0.3)
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        stiffness = ufl.inner(stress(u, self._young, self._poisson), ufl.grad(v)) * ufl.dx
        pull = fem.Constant(domain.mesh, float(traction)) * v[0] * domain.ds("right")

        # The left edge slides along y, and its lower corner is held.
        edge = fem.locate_dofs_topological(space.sub(0), 1, domain.facets("left"))
        corner = fem.locate_dofs_geometrical(space, lambda x: np.hypot(x[0], x[1]) < 1e-9)
        held = [fem.dirichletbc(0.0, edge, space.sub(0)), fem.dirichletbc(np.zeros(2), corner, space)]
        self.pde = femda.Solver(
            stiffness == pull, fem.Function(space), held, loads={"body force [N/mm³]": ufl.dot(u, v) * ufl.dx}
        )

    def solve(self, E: float, nu: float, shift_x: float, shift_y: float, rotation: float) -> fem.Function:
        self._young.value, self._poisson.value = E, nu
        state = fem.Function(self.space)
        state.interpolate(
            lambda x: np.array([shift_x - rotation * (x[1] - WIDTH / 2), shift_y + rotation * (x[0] - LENGTH / 2)])
        )
        state.x.array[:] += self.pde().x.array
        return state

    def ambient_product(self) -> femda.InnerProduct:
        return femda.h1(self.space, length=WIDTH / 2)

    def quantities(self) -> dict[str, ufl.Form | str]:
        along, ds = ufl.TestFunction(self.space)[0] / WIDTH, self.domain.ds
        return {"elongation [mm]": along * ds("right") - along * ds("left"), "peak stress": "max(von Mises)"}

    def sensors(self) -> femda.Sensors:
        """Both components at twenty marks."""
        return femda.sensors.points(self.space, [(x, y) for x in np.linspace(4, LENGTH - 4, 10) for y in (2, 18)])
