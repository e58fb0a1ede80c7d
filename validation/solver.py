"""python validation/solver.py [PART ...]: the solver in the loop, on simulated readings."""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
from femda.problems.wake import Wake
from recording import covered, percent, record, scored, short
from solver_problems import Lorenz96, MovingHeater, SoftPlate

import femda

# isort: split
from dolfinx import fem
from mpi4py import MPI

BURN_IN = 400  # frames of Lorenz's model, as in DAPPER


def lorenz_scores(estimate: femda.Estimate, sensors: femda.Sensors, truths: np.ndarray) -> tuple[float, float]:
    """The mean of the frames' RMS errors, and the coverage."""
    misses, deviations = (estimate.predict(sensors) - truths)[BURN_IN:], estimate.predict_std(sensors)[BURN_IN:]
    return float(np.sqrt(np.mean(misses**2, axis=1)).mean()), float(np.mean(np.abs(misses) <= 1.96 * deviations))


def lorenz(seeds: range = range(100, 105), frames: int = 4000) -> Iterator[list[str]]:
    problem = Lorenz96(MPI.COMM_SELF)
    for members, length in ((40, None), (7, 4.0)):
        found = []
        for seed in seeds:
            truths, readings, initial = problem.twin(frames, members, seed)
            ways = ((1.0, True), (None, True), (1.0, False))
            each = (
                femda.EnsembleFilter(problem, problem.sensors, members, sigma, initial, length)(readings, causal=causal)
                for sigma, causal in ways
            )
            found.append([lorenz_scores(estimate, problem.sensors, truths) for estimate in each])
        cells = (f"{error:.3f} ({covered(share)})" for error, share in np.mean(found, axis=0))
        yield [str(members) + ", localised" * bool(length), *cells]


def spoilt(ideal: np.ndarray, sigma: float, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With noise that is uneven and that neighbours share, gaps, and outliers."""
    alike = 0.5 * np.exp(-np.linalg.norm(places - places[:, None], axis=2) / 0.2) + 0.5 * np.eye(len(places))
    errors = (
        rng.standard_normal(ideal.shape) @ np.linalg.cholesky(alike).T * np.exp(0.3 * rng.standard_normal(len(places)))
    )
    readings = ideal + sigma * errors + (rng.random(ideal.shape) < 0.01) * np.abs(ideal).max()
    return np.where(rng.random(ideal.shape) < 0.1, np.nan, readings)


def heater_trials(count: int, is_spoilt: bool = False, is_filtered: bool = False) -> dict[str, np.ndarray]:
    """For each trial: the parameters' errors and deviations, Cramér and Rao's bound, and the field's scores."""
    problem, rng, sigma, found = MovingHeater(MPI.COMM_SELF), np.random.default_rng(7), 0.01, []
    places, names = (np.indices((3, 3)).reshape(2, -1).T + 0.5) / 3, list(problem.parameters)
    sensors, probes = (femda.sensors.points(problem.space, own) for own in (places, rng.random((100, 2))))

    def read(values: np.ndarray, sensors: femda.Sensors) -> np.ndarray:
        return np.array([sensors(state) for state in problem.solve(**dict(zip(names, values, strict=True)))])

    for _ in range(count):
        true, problem.leak = rng.uniform(*np.transpose(list(problem.parameters.values()))), 0.15 * is_spoilt
        ideal, field, problem.leak = read(true, sensors), read(true, probes), 0.0
        slopes = np.array(
            [(read(true + h, sensors) - read(true - h, sensors)).ravel() / 2e-5 for h in 1e-5 * np.eye(3)]
        )
        readings = spoilt(ideal, sigma, places, rng) if is_spoilt else rng.normal(ideal, sigma)
        stated = None if is_spoilt else sigma
        if is_filtered:
            cold = femda.Snapshots([fem.Function(problem.space)])
            estimate = femda.EnsembleFilter(problem, sensors, sigma=stated, initial=cold)(readings)
        else:
            estimate = femda.identify(problem, sensors, readings, stated)
        values, deviations = np.transpose([estimate.parameters(-1)[name] for name in names])
        misses, inside = (estimate.predict(probes) - field)[1:], 1.96 * estimate.predict_std(probes)[1:]
        middle = read(np.mean(list(problem.parameters.values()), axis=1), probes) - field
        bound, size = sigma * np.sqrt(np.linalg.inv(slopes @ slopes.T).diagonal()), np.linalg.norm(field)
        scores = np.linalg.norm(misses) / size, np.mean(np.abs(misses) <= inside), np.linalg.norm(middle) / size
        found.append([values - true, deviations, bound, scores])
    return dict(zip(("errors", "deviations", "bounds", "field"), np.swapaxes(found, 0, 1), strict=True))


def heater() -> Iterator[list[str]]:
    for is_filtered, is_spoilt in np.ndindex(2, 2):
        found = heater_trials(20 if is_filtered else 50, bool(is_spoilt), bool(is_filtered))
        errors, (field, coverage, middle) = found["errors"], found["field"].mean(axis=0)
        yield [
            "the same, spoilt" if is_spoilt else ("`identify`", "the ensemble smoother")[is_filtered],
            *(short(np.sqrt(np.mean((errors / found[name]) ** 2))) for name in ("bounds", "deviations")),
            covered(np.mean(np.abs(errors) <= 1.96 * found["deviations"])),
            scored(field, coverage),
            percent(middle),
        ]


def soft_spots(count: int, cells: int = 24, is_spoilt: bool = False) -> np.ndarray:
    """For each: how far off the softest place is, the field's error over the prior mean's, and its coverage."""
    problem, rng, found = SoftPlate(MPI.COMM_SELF, cells), np.random.default_rng(7), []
    places = (np.indices((16, 8)).reshape(2, -1).T + 0.5) / 8
    sensors, nodes = femda.sensors.points(problem.space, places), problem.scalars.tabulate_dof_coordinates()[:, :2]
    for centre in rng.uniform((0.3, 0.25), (1.7, 0.75), (count, 2)):
        ideal = sensors(problem.solve(spot := problem.soft_spot(centre)))[None]
        readings = spoilt(ideal, 0.002, sensors.positions, rng) if is_spoilt else rng.normal(ideal, 0.002)
        value, deviation = (own.x.array for own in femda.identify(problem, sensors, readings).parameters()["stiffness"])
        misses, off = value - spot.x.array, np.linalg.norm(nodes[value.argmin()] - centre)
        found.append(
            [off, np.linalg.norm(misses) / np.linalg.norm(spot.x.array), np.mean(abs(misses) <= 1.96 * deviation)]
        )
    return np.array(found)


def plate() -> Iterator[list[str]]:
    for is_spoilt in (False, True):
        (off, error, coverage), worst = (found := soft_spots(10, is_spoilt=is_spoilt)).mean(axis=0), found[:, 0].max()
        yield [("clean", "spoilt")[is_spoilt], short(off), short(worst), short(error), covered(coverage)]


def wake(runs: int = 3, members: int = 16) -> Iterator[list[str]]:
    """Sixty frames are read, and the next period is forecast. Errors are of the velocity, over its variation."""
    problem, rng = Wake(MPI.COMM_WORLD), np.random.default_rng(7)
    model, points = femda.train(problem), rng.uniform((0.3, 0.02), (1.15, 0.39), (200, 2))
    probes = sum(femda.sensors.points(problem.space, points, direction=axis) for axis in range(2))
    methods = model.estimator(), femda.EnsembleFilter(problem, model.sensors, members, problem.sigma)
    for reynolds in rng.uniform(82, 118, runs):
        states = femda.Snapshots(problem.solve(reynolds))
        readings, truths, period = (
            rng.normal(model.sensors(states), problem.sigma),
            probes(states),
            round(1650 / reynolds),
        )
        times, ahead, cells = problem.time_step * np.arange(80), slice(60, 60 + period), []
        size = np.linalg.norm((truths - truths.mean(axis=0))[ahead])
        for estimator in methods:
            now = (tracker := estimator.tracker()).update(times[:60], readings[:60]).predict(probes)[-1]
            misses = (forecast := tracker.forecast(times[ahead])).predict(probes) - truths[ahead]
            coverage = np.mean(np.abs(misses) <= 1.96 * forecast.predict_std(probes))
            cells.append(scored(np.linalg.norm(misses) / size, coverage))
        found = "{:.1f} ± {:.1f}".format(*forecast.parameters()["reynolds"])
        yield [f"{reynolds:.1f}", found, percent(np.linalg.norm(now - truths[ahead]) / size), *cells]


if __name__ == "__main__":
    warnings.simplefilter("ignore", femda.FemdaWarning)
    for part in sys.argv[1:] or ("lorenz", "heater", "plate", "wake"):
        record(f"solver_{part}", globals()[part]())
