"""python validation/curved.py: local backgrounds, known parameters and self-guided training, on simulated readings."""

import warnings

import numpy as np
from recording import covered, percent, record

import femda

# isort: split
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from femda.cli.template import Template

WORLD = MPI.COMM_WORLD


class Bump(femda.Problem):
    parameters = {"x": (0.2, 0.8), "y": (0.2, 0.8), "height": (1.0, 2.0)}
    snapshot_count, mode_count, sigma = 1024, 60, 0.005

    def __init__(self, comm: MPI.Comm) -> None:
        self.space = fem.functionspace(mesh.create_unit_square(comm, 40, 40), ("Lagrange", 1))
        self.nodes = self.space.tabulate_dof_coordinates()[:, :2]

    def solve(self, x: float, y: float, height: float) -> fem.Function:
        state = fem.Function(self.space)
        state.x.array[:] = height * np.exp(-((self.nodes - (x, y)) ** 2).sum(axis=1) / 0.02)
        return state


def square_grid(space: fem.FunctionSpace, count: int, low: float = 0.15) -> femda.Sensors:
    ticks = np.linspace(low, 1 - low, count)
    return femda.sensors.points(space, [(x, y) for x in ticks for y in ticks])


def bump(
    model: femda.Model, truths: femda.Snapshots, across: int, given: tuple[str, ...] = (), **options
) -> dict[str, float]:
    """The mean error; and how often the bands hold the bump, above a tenth of its height, and its parameters."""
    sensors, probes = square_grid(model.space, across), square_grid(model.space, 21, 0.0)
    readings, true = np.random.default_rng(0).normal(sensors(truths), Bump.sigma), probes(truths)
    estimate = model.estimator(sensors, **{"sigma": Bump.sigma, **options})(
        readings, given={name: truths.parameters[name] for name in given}
    )
    misses, found = estimate.predict(probes) - true, [estimate.parameters(k) for k in range(len(truths))]
    inside = [
        abs(row[name][0] - values[k]) <= 1.96 * row[name][1]
        for name, values in truths.parameters.items()
        for k, row in enumerate(found)
    ]
    return {
        "error": np.mean(np.linalg.norm(misses, axis=1) / np.linalg.norm(true, axis=1)),
        "coverage": np.mean(
            (np.abs(misses) <= 1.96 * estimate.predict_std(probes))[true > 0.1 * true.max(axis=1, keepdims=True)]
        ),
        "parameters": np.mean(inside),
        "x's deviation": np.median([row["x"][1] for row in found]),
        "split": np.mean(["distinct" in doubt for doubt in estimate.doubts]),
    }


def template(trials: int = 200) -> dict[str, float]:
    """The power's relative error, and how often its band holds it, with and without the conductivity."""
    problem = Template(WORLD, cells=16)
    model, truths = femda.train(problem), femda.sample(problem, trials, seed=1)
    readings, true = np.random.default_rng(0).normal(model.sensors(truths), problem.sigma), truths.parameters["power"]
    estimator, known, figures = model.estimator(), truths.parameters["conductivity"], {}
    ways = {
        "given": lambda: (estimator(row, given={"conductivity": k}) for row, k in zip(readings, known, strict=True)),
        "as a column": lambda: [estimator(readings, given={"conductivity": known})],
        "alone": lambda: [estimator(readings)],
    }
    for label, estimates in ways.items():
        found = [estimate.internal.parameters() for estimate in estimates()]
        values, deviations, vague = (
            np.concatenate([getattr(part, name)[:, part.names.index("power")] for part in found])
            for name in ("values", "deviations", "vague")
        )
        figures[f"error, {label}"] = np.mean(np.abs(values - true) / true)
        figures[f"coverage, {label}"] = np.mean(np.abs(values - true) <= 1.96 * deviations)
        figures[f"identified, {label}"] = np.mean(~vague)
    return figures


class Plume(femda.Problem):
    """A source in a stream. Only where the diffusivity is small and the stream fast is its plume thin."""

    parameters = {"diffusivity": (0.002, 0.2), "speed": (0.0, 1.0), "height": (0.2, 0.8)}

    def __init__(self, comm: MPI.Comm) -> None:
        square = mesh.create_unit_square(comm, 32, 32)
        self.space = fem.functionspace(square, ("Lagrange", 1))
        self._values = diffusivity, speed, height = [fem.Constant(square, 1.0) for _ in range(3)]
        u, v, x = ufl.TrialFunction(self.space), ufl.TestFunction(self.space), ufl.SpatialCoordinate(square)
        transport = diffusivity * ufl.dot(ufl.grad(u), ufl.grad(v)) + speed * u.dx(0) * v
        source = (speed + 20 * diffusivity) * ufl.exp(-((x[0] - 0.25) ** 2 + (x[1] - height) ** 2) / 0.005)
        inlet = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(self.space, lambda x: x[0] < 1e-9), self.space)
        self._solver = femda.Solver(transport * ufl.dx == source * v * ufl.dx, fem.Function(self.space), [inlet])

    def solve(self, **values: float) -> fem.Function:
        for constant, value in zip(self._values, values.values(), strict=True):
            constant.value = value
        return self._solver()


class Phases(Bump):
    """All values are alike hard: they only shift a periodic pattern."""

    parameters = {"x": (0.0, 1.0), "y": (0.0, 1.0)}

    def solve(self, x: float, y: float) -> fem.Function:
        state = fem.Function(self.space)
        state.x.array[:] = np.exp(np.cos(2 * np.pi * (self.nodes - (x, y))).sum(axis=1))
        return state


def worst_miss(model: femda.Model, truths: femda.Snapshots) -> float:
    """Of the modes' best fit, over the unseen states' variation, by dense algebra at the nodes. On one rank."""
    states = np.array([truths[k].x.array.copy() for k in range(len(truths))])
    modes = np.linalg.qr(np.array([model.background[i].x.array.copy() for i in range(len(model.background))]).T)[0]
    arms = states - model.background.mean.x.array
    return float(np.linalg.norm(arms - arms @ modes @ modes.T, axis=1).max() / np.sqrt(states.var(axis=0).sum()))


def guided(problem: femda.Problem, until: float) -> dict[str, float]:
    """The solves that guidance takes, and those with which plain sampling is as good on 2,000 unseen states.

    Both keep all modes that matter, so that only the choice of parameters differs.
    """
    truths, model = femda.sample(problem, 2000, seed=1), femda.train(problem, until=until, tolerance=1e-6)
    solves, worst = len(model.background.coefficients), worst_miss(model, truths)
    figures = {"solves": solves, "worst miss": worst, "claimed": model.training["held_out_error"]["worst"]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", femda.FemdaWarning)
        for count in (solves * np.array([0.5, 0.75, 1, 1.25, 1.5, 2, 3, 4, 6, 8])).astype(int).tolist():
            if worst_miss(femda.train(problem, count, tolerance=1e-6), truths) <= worst:
                return figures | {"plain sampling": count}
    return figures | {"plain sampling": np.inf}


if __name__ == "__main__":
    problem = Bump(WORLD)
    model, truths = femda.train(problem), femda.sample(problem, 128, seed=1)
    cases = {"16": (4, ()), "16, with the bump's x given": (4, ("x",)), "25": (5, ())}
    found = {label: bump(model, truths, *case) for label, case in cases.items()}
    record("bump", ([label, percent(own["error"]), covered(own["coverage"])] for label, own in found.items()))
    found = template()
    record(
        "template",
        (
            [
                label,
                percent(found[f"error, {way}"]),
                covered(found[f"coverage, {way}"], 1),
                percent(found[f"identified, {way}"], 1),
            ]
            for label, way in {"unknown": "alone", "given": "given"}.items()
        ),
    )
    rows = []
    for kind, labels in {
        Plume: ("a plume in a stream", "in a corner: little diffusion, a fast stream"),
        Bump: ("the narrow bump", "along the edges of its range"),
        Phases: ("a periodic pattern that shifts", "none"),
    }.items():
        solves, plain = ((found := guided(kind(WORLD), 0.01))["solves"], found["plain sampling"])
        rows.append([*labels, solves, f"{plain:,}" if plain < np.inf else f"more than {8 * solves:,}"])
    record("guided", rows)
