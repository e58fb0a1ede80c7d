"""python validation/misfit.py: simulated readings that break the estimator's assumptions."""

import warnings

import numpy as np
import ufl
from recording import covered, percent, record, short

import femda

# isort: split
from dolfinx import fem, mesh
from mpi4py import MPI

NOISE = 0.05  # K


class Heated(femda.Problem):
    """The template's plate, or a cube, with a second source that no snapshot has."""

    parameters = {"conductivity": (0.5, 2.0), "power": (500.0, 1500.0), "position": (0.3, 0.7)}
    snapshot_count, mode_count = 48, 8

    def __init__(self, comm: MPI.Comm, dim: int = 2, cold: float = 20.0) -> None:
        grid = mesh.create_unit_square(comm, 32, 32) if dim == 2 else mesh.create_unit_cube(comm, 18, 18, 18)
        self.space = fem.functionspace(grid, ("Lagrange", 2 if dim == 2 else 1))
        self._values = c = {name: fem.Constant(grid, 1.0) for name in (*self.parameters, "stray", "width")}
        u, v, x = ufl.TrialFunction(self.space), ufl.TestFunction(self.space), ufl.SpatialCoordinate(grid)

        def bell(centre, width):
            return ufl.exp(-sum((x[i] - centre[i]) ** 2 for i in range(dim)) / width**2)

        heat = c["power"] * bell([c["position"], 0.5, 0.5], 0.03**0.5)
        heat += c["stray"] / c["width"] ** dim * bell([0.7, 0.22, 0.4], c["width"])
        edge = fem.locate_dofs_geometrical(self.space, lambda x: x[0] < 1e-9)
        self._bcs = [fem.dirichletbc(cold, edge, self.space)]
        conduction = c["conductivity"] * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self._solver = femda.Solver(conduction == heat * v * ufl.dx(degree=6), fem.Function(self.space), self._bcs)

    def solve(self, stray: float = 0.0, width: float = 1.0, **parameters: float) -> fem.Function:
        for name, value in {**parameters, "stray": stray, "width": width}.items():
            self._values[name].value = value
        return self._solver().copy()

    def ambient_product(self) -> femda.InnerProduct:
        return femda.h1(self.space, 0.2, bcs=self._bcs)


def judged(model: femda.Model, estimate: femda.Estimate, truths, bands: bool = True) -> tuple[float, float]:
    """The mean L2 error in K, and the share of true values in the 95 % bands."""
    mass, free, errors, inside = femda.l2(model.space), ~model.product.internal.fixed, [], np.zeros(2)
    for k, (miss, truth) in enumerate(zip(estimate.fields(), truths, strict=True)):
        miss.x.array[:] -= truth.x.array
        errors.append(mass.norm(miss))
        if bands:
            inside += (np.abs(miss.x.array) <= 1.96 * estimate.std(k).x.array)[: len(free)][free].sum(), free.sum()
    inside = model.space.mesh.comm.allreduce(inside)
    return np.mean(errors), inside[0] / max(inside[1], 1)


def stray_source(problem: Heated, model: femda.Model, count: int, width: float) -> dict[str, float]:
    rng, dim = np.random.default_rng(0), problem.space.mesh.geometry.dim
    truth = problem.solve(3.0 if dim == 2 else 0.6, width, conductivity=1.1, power=900, position=0.43)
    sensors, truths = femda.sensors.points(model.space, rng.random((count, dim))), [truth] * (4 if count < 1000 else 1)
    readings = rng.normal(sensors(truth), NOISE, (len(truths), count))

    def error(**options) -> float:
        return judged(model, model.estimator(sensors, **options)(readings), truths, bands=False)[0]

    default, coverage = judged(model, model.estimator(sensors)(readings), truths)
    return {
        "modes alone": error(regularization=np.inf),
        "best fixed ξ": min(error(regularization=10.0**power) for power in np.arange(-2, 3.1, 0.5)),
        "default": default,
        "robust": error(robust=True),
        "coverage": coverage,
    }


def noises(problem: Heated, model: femda.Model, states: int = 32) -> dict[str, dict[str, float]]:
    rng, truths = np.random.default_rng(0), femda.sample(problem, states, seed=1)
    sensors = femda.sensors.points(model.space, places := rng.random((200, 2)))
    ideal, white = sensors(truths), rng.standard_normal((states, 200))
    reach = np.linalg.cholesky(np.exp(-np.linalg.norm(places - places[:, None], axis=2) / 0.05))
    cases = {
        "white": (NOISE * white, None),
        "white, a third missing": (np.where(rng.random(white.shape) < 1 / 3, np.nan, NOISE * white), None),
        "a floor and 1 % of the rise": (np.hypot(NOISE, 0.01 * (ideal - 20)) * white, None),
        "shared over a twentieth of the plate": (NOISE * white @ reach.T, None),
        "Student's t, 2 degrees of freedom": (NOISE * rng.standard_t(2, white.shape), None),
        "1e-9, as stated": (1e-9 * white, 1e-9),
        "white, but stated as 1e-9": (NOISE * white, 1e-9),
        "white, and an offset of 0.2 K on all": (NOISE * white + 0.2, None),
    }
    rows = {}
    for name, (noise, sigma) in cases.items():
        estimate = model.estimator(sensors, sigma=sigma)(ideal + noise)
        plain = model.estimator(sensors, regularization=np.inf)(ideal + noise)
        error, coverage = judged(model, estimate, truths)
        rows[name] = {
            "modes alone": judged(model, plain, truths, bands=False)[0],
            "default": error,
            "coverage": coverage,
            "warned of": np.mean(estimate.doubts != ""),
        }
    return rows


def cells(row: dict[str, float]) -> list[str]:
    formats = {"coverage": covered, "warned of": lambda share: percent(share, 0)}
    return [formats.get(name, short)(value) for name, value in row.items()]


if __name__ == "__main__":
    warnings.simplefilter("ignore", femda.FemdaWarning)
    cases = {dim: (problem := Heated(MPI.COMM_SELF, dim), femda.train(problem)) for dim in (2, 3)}
    record("noises", ([label, *cells(row)] for label, row in noises(*cases[2]).items()))
    record(
        "stray_source",
        (
            [f"{dim}-D", f"{count:,}", width, *cells(stray_source(*case, count, width))]
            for dim, case in cases.items()
            for count in (100, 5000)
            for width in (0.1, 0.045)
        ),
    )
