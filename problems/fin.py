"""Steady heat in a finned sink, seen by sixteen thermometers.

The temperature above the coolant's solves −∇·(k ∇T) = 0. The load enters at the root, and all other surfaces lose
h T, with h = Biot · k_post / post width. Each pair of fins has its own conductivity.
"""

import ufl
from dolfinx import fem
from femda.meshes import load as load_mesh
from femda.meshes.fin import PAIRS, PITCH, POST_WIDTH, REACH, THICKNESS
from mpi4py import MPI

import femda

POST_CONDUCTIVITY = 200.0  # W/(m K)


class Fin(femda.Problem):
    parameters = {
        **{f"k{level}": femda.LogUniform(50.0, 400.0) for level in range(1, PAIRS + 1)},  # W/(m K)
        "biot": femda.LogUniform(0.01, 0.1),
        "load": (1e5, 3e5),  # W/m²
    }
    fields = {"temperature": "K"}
    length_unit = "m"
    parameter_units = {**{f"k{level}": "W/(m K)" for level in range(1, PAIRS + 1)}, "load": "W/m²"}
    snapshot_count = 128
    ranks_per_solve = 1
    mode_count = 13
    sigma = 0.05

    def __init__(self, comm: MPI.Comm, resolution: float = 1.0) -> None:
        self.domain = domain = load_mesh("fin", comm, resolution)
        self.space = fem.functionspace(domain.mesh, ("Lagrange", 2))
        self._values = values = {name: fem.Constant(domain.mesh, 1.0) for name in self.parameters}
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        conduction = ufl.inner(ufl.grad(u), ufl.grad(v))
        a = POST_CONDUCTIVITY * conduction * domain.dx("post")
        for level in range(1, PAIRS + 1):
            a += values[f"k{level}"] * conduction * domain.dx(f"fin{level}")
        a += values["biot"] * POST_CONDUCTIVITY / POST_WIDTH * u * v * domain.ds("surface")
        self.pde = femda.Solver(
            a == values["load"] * v * domain.ds("root"),
            fem.Function(self.space),
            loads={"heat source [W/m³]": u * v * domain.dx()},
        )

    def solve(self, **parameters: float) -> fem.Function:
        for name, value in parameters.items():
            self._values[name].value = value
        return self.pde()

    def ambient_product(self) -> femda.InnerProduct:
        return femda.h1(self.space, length=0.01)

    def quantities(self) -> dict[str, ufl.Form | str]:
        v, area = ufl.TestFunction(self.space), PAIRS * (PITCH * POST_WIDTH + (2 * REACH - POST_WIDTH) * THICKNESS)
        return {
            "root temperature [K]": v / POST_WIDTH * self.domain.ds("root"),
            "mean temperature [K]": v / area * self.domain.dx(),
            "peak temperature": "max(temperature)",
        }

    def derived(self, temperature: fem.Function, **parameters: fem.Constant) -> dict[str, ufl.core.expr.Expr]:
        conductivity = POST_CONDUCTIVITY * self.domain.indicator("post")
        for level in range(1, PAIRS + 1):
            conductivity += parameters[f"k{level}"] * self.domain.indicator(f"fin{level}")
        return {"heat flux [W/m²]": -conductivity * ufl.grad(temperature)}

    def sensors(self) -> femda.Sensors:
        """At each level one on the post, and three along the fins."""
        places = {}
        for level in range(1, PAIRS + 1):
            height = level * PITCH - THICKNESS / 2
            places[f"post{level}"] = (0.0, height - 0.75 * PITCH)
            places[f"base{level}"] = (0.008, height)
            places[f"mid{level}"] = (-0.017, height)
            places[f"tip{level}"] = (0.028, height)
        return femda.sensors.points(self.space, list(places.values()), names=list(places))
