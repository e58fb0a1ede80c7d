"""python validation/derived.py: derived fields and peaks of unseen states, from simulated readings."""

import warnings

import numpy as np
import ufl
from femda.problems.fin import PAIRS, POST_CONDUCTIVITY, Fin
from femda.problems.plate import Plate, stress
from femda.problems.vessel import Vessel
from recording import covered, percent, record

import femda

# isort: split
from dolfinx import fem
from dolfinx.mesh import compute_midpoints, entities_to_geometry
from mpi4py import MPI
from scipy.spatial import cKDTree

WORLD = MPI.COMM_WORLD


def owned(function: fem.Function) -> np.ndarray:
    dofmap = function.function_space.dofmap
    return function.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]


def scores(
    problem, fields, peaks, noise: float, count: int, banded: int = 16, **options
) -> dict[str, tuple[float, float]]:
    """For each field its relative error, and for each peak; and how often their bands hold the truth.

    `fields` are UFL expressions of the state and the parameters. `peaks` are formulas, each with its true field.
    """
    model, truths = femda.train(problem), femda.sample(problem, count, seed=1)
    estimate = model.estimator(**options)(np.random.default_rng(0).normal(model.sensors(truths), noise))
    state, constants = (
        fem.Function(model.space),
        {name: fem.Constant(model.space.mesh, 0.0) for name in truths.parameters},
    )
    exact = {}
    for name, (formula, expression) in {**{name: (name, fields[name]) for name in fields}, **peaks}.items():
        target = estimate.derived(formula)
        points = target.function_space.ufl_element().basix_element.points
        exact[name] = target, fem.Expression(expression(state, **constants), points)
    sums = {name: np.zeros(4) for name in exact}
    for k, truth in enumerate(truths):
        state.x.array[:] = truth.x.array
        for name, constant in constants.items():
            constant.value = truths.parameters[name][k]
        for name, (target, expression) in exact.items():
            target.interpolate(expression)
            if name in peaks:
                true, peak = WORLD.allreduce(owned(target).max(), MPI.MAX), estimate.peak(name, k)
                sums[name] += (peak.value - true) ** 2, true**2, peak.band[0] <= true <= peak.band[1], 1
            elif k < banded:
                misses, std = owned(estimate.derived(name, k)) - owned(target), owned(estimate.derived_std(name, k))
                own = misses @ misses, owned(target) @ owned(target), np.sum(np.abs(misses) <= 1.96 * std), len(std)
                sums[name] += WORLD.allreduce(np.array(own))
    return {name: (np.sqrt(miss / size), inside / tried) for name, (miss, size, inside, tried) in sums.items()}


def fin(count: int = 64, banded: int = 32) -> dict[str, tuple[float, float]]:
    problem = Fin(WORLD)

    def flux(T, **values):
        fins = sum(values[f"k{level}"] * problem.domain.indicator(f"fin{level}") for level in range(1, PAIRS + 1))
        return -(POST_CONDUCTIVITY * problem.domain.indicator("post") + fins) * ufl.grad(T)

    fields = {"heat flux": flux, "gradient(temperature)": lambda T, **_: ufl.grad(T)}
    return scores(
        problem, fields, {"peak temperature": ("temperature", lambda T, **_: T)}, problem.sigma, count, banded
    )


def plate(count: int = 64, banded: int = 32, **options) -> dict[str, tuple[float, float]]:
    def mises(u, E, nu, **_):
        s = stress(u, E, nu)
        return ufl.sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2)

    fields = {"strain": lambda u, **_: ufl.sym(ufl.grad(u)), "stress": lambda u, E, nu, **_: stress(u, E, nu)}
    peaks = {"max(strain_xx)": ("strain_xx", lambda u, **_: u[0].dx(0)), "peak stress": ("von Mises", mises)}
    return scores(Plate(WORLD), fields, peaks, 3e-4, count, banded, **options)


def wall_shear(count: int = 8) -> dict[str, tuple[float, float]]:
    """For each method, the mean and the largest relative error at the middles of the wall's facets."""
    problem = Vessel(MPI.COMM_SELF)
    model, truths = femda.train(problem), femda.sample(problem, count, seed=1)
    readings, mesh = model.noise.sample(model.sensors(truths), 0), model.space.mesh
    facets = problem.domain.facets("wall")
    cells = np.array([mesh.topology.connectivity(2, 3).links(facet)[0] for facet in facets])
    corners = mesh.geometry.x[entities_to_geometry(mesh, 2, facets)]
    middles, normals = corners.mean(axis=1), np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals *= np.sign(((compute_midpoints(mesh, 3, cells) - middles) * normals).sum(axis=1, keepdims=True))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    state, rates = fem.Function(model.space), fem.Function(fem.functionspace(mesh, ("DG", 1, (3, 3))))
    rate = fem.Expression(2 * ufl.sym(ufl.grad(ufl.split(state)[0])), rates.ufl_element().basix_element.points)
    found = {}
    for method in model.methods:
        estimate, errors = model.estimator(method=method)(readings), []
        for k, truth in enumerate(truths):
            state.x.array[:] = truth.x.array
            rates.interpolate(rate)
            pull = truths.parameters["viscosity"][k] * np.einsum(
                "fij,fj->fi", rates.eval(middles, cells).reshape(-1, 3, 3), normals
            )
            shear = pull - (pull * normals).sum(axis=1, keepdims=True) * normals
            field = estimate.derived("wall shear stress", k)
            nodes = field.function_space.dofmap.list
            order = cKDTree(field.function_space.tabulate_dof_coordinates()[nodes].mean(axis=1)).query(middles)[1]
            errors.append(
                np.linalg.norm(field.x.array.reshape(-1, 3)[nodes[order]].mean(axis=1) - shear) / np.linalg.norm(shear)
            )
        found[method] = np.mean(errors), np.max(errors)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", femda.FemdaWarning)
    cases = {
        "`fin`": fin(),
        "`plate`, with the noise stated": plate(sigma=3e-4),
        "the same by the modes alone": plate(sigma=3e-4, regularization=np.inf),
    }
    record(
        "derived",
        (
            [case * (k == 0), name, percent(error), covered(share, 1)]
            for case, found in cases.items()
            for k, (name, (error, share)) in enumerate(found.items())
        ),
    )
    record("wall_shear", ([f"`{method}`", *map(percent, errors)] for method, errors in wall_shear().items()))
