"""python validation/loads.py [vessel]: the update that obeys the PDE, beside the smooth one. All is simulated."""

import sys
import warnings
from collections.abc import Iterator
from functools import cache

import numpy as np
from calibration_problems import Channel, Plate, Plume, Simulated, Slab
from femda.problems.vessel import Vessel
from held_out import inside, with_smooth_update
from recording import percent, record, scored

import femda
from femda.estimators.sources import Sources

# isort: split
from mpi4py import MPI

NOISE = 0.01  # of the readings' root mean square
CASES = [
    ("a leak in a wind", Plume, "fault", (6, 5)),
    ("", Plume, "fault", (12, 8)),
    ("", Plume, "fault and spoilt readings", (12, 8)),
    ("nothing, in that wind", Plume, "none", (12, 8)),
    ("a wrong value at the inlet", Plume, "inlet", (12, 8)),
    ("a plug in a channel, where only u is read", Channel, "fault", (10, 4)),
    ("", Channel, "fault", (24, 8)),
    ("", Channel, "fault and spoilt readings", (24, 8)),
    ("nothing, in that channel", Channel, "none", (24, 8)),
    ("a broad source in a plate", Plate, "fault", (10, 10)),
    ("nothing, in that plate", Plate, "none", (10, 10)),
]


@cache
def trained(kind: type) -> tuple[Simulated, femda.Model]:
    return (problem := kind(MPI.COMM_SELF)), femda.train(problem)


def lattice(problem: Simulated, shape: tuple[int, int]) -> femda.Sensors:
    """They read the first component."""
    places = (np.indices(shape).reshape(2, -1).T + 0.5) / shape * problem.sides
    return femda.sensors.points(problem.space, places, along(problem.space)[0])


def along(space) -> np.ndarray:
    return np.eye(np.prod(space.value_shape, dtype=int))


def truths(problem: Simulated, wrong: str, frames: int, rng: np.random.Generator) -> tuple[femda.Snapshots, np.ndarray]:
    """Each has parameters and a fault of its own. The faults' places come too."""
    states, places = [], []
    for _ in range(frames):
        if wrong == "inlet":
            height, middle = rng.uniform(0.02, 0.05), rng.uniform(0.2, 0.8)
            problem.inlet.interpolate(lambda x, a=height, b=middle: a * np.exp(-((x[1] - b) ** 2) / 0.3**2))
        states.append(problem.truths(1, rng, False, wrong.startswith("fault"))[0][0])
        places.append(problem.place.value.copy())
    if wrong == "inlet":
        problem.inlet.x.array[:] = 0
    return femda.Snapshots(states), np.array(places)


def noisy(ideal: np.ndarray, places: np.ndarray, is_spoilt: bool, rng: np.random.Generator) -> np.ndarray:
    """Spoilt readings have noise that follows the signal and that neighbours share, gaps, and outliers."""
    size, errors = np.sqrt(np.mean(ideal**2)), rng.standard_normal(ideal.shape)
    if not is_spoilt:
        return ideal + NOISE * size * errors
    alike = 0.7 * np.exp(-np.linalg.norm(places - places[:, None], axis=2) / 0.1) + 0.3 * np.eye(len(places))
    readings = ideal + NOISE * np.hypot(0.5 * size, ideal) * (errors @ np.linalg.cholesky(alike).T)
    readings += (rng.random(ideal.shape) < 0.005) * size * rng.uniform(1, 3, ideal.shape)
    return np.where(rng.random(ideal.shape) < 0.1, np.nan, readings)


def scores(estimate: femda.Estimate, probes: femda.Sensors, true: np.ndarray) -> tuple[float, float]:
    """The frames' mean relative error, and the share in the 95 % bands."""
    misses = estimate.predict(probes) - true
    errors = np.linalg.norm(misses, axis=-1) / np.linalg.norm(true, axis=-1)
    return float(errors.mean()), float(np.mean(np.abs(misses) <= 1.96 * estimate.predict_std(probes)))


def place_of(estimate: femda.Estimate, k: int) -> list[float] | None:
    found = Sources(estimate.internal, k).largest(estimate.internal.pipeline.fitter.error.responses.loads[0])
    return found and found.position


def study(kind: type, wrong: str, shape: tuple[int, int], frames: int = 60) -> dict:
    """`smooth` and `load` have the scores of each component."""
    (problem, model), rng = trained(kind), np.random.default_rng([7, *shape])
    sensors, (states, places) = lattice(problem, shape), truths(problem, wrong, frames, rng)
    readings, points = noisy(sensors(states), sensors.positions, "spoilt" in wrong, rng), rng.random((400, 2))
    probes = [femda.sensors.points(problem.space, points * problem.sides, own) for own in along(problem.space)]
    found = {}
    for label, own in {"smooth": with_smooth_update(model), "load": model}.items():
        estimate = own.estimator(sensors)(readings)
        found[label] = [scores(estimate, probe, probe(states)) for probe in probes]
    marked = [(place, own) for k, place in enumerate(places) if (own := place_of(estimate, k))]
    offs = np.array([np.abs(own - place) * shape / problem.sides for place, own in marked]).reshape(-1, 2).max(axis=1)
    return found | {"significant": len(marked) / frames, "spacings off": offs}


def series(wrong: bool, runs: int = 12) -> dict:
    """The transient slab, by the smoother."""
    (problem, model), rng, found = trained(Slab), np.random.default_rng(7), {"smooth": [], "load": [], "marked": []}
    sensors, probes = lattice(problem, (6, 6)), femda.sensors.points(problem.space, rng.random((400, 2)))
    estimators = {"smooth": with_smooth_update(model).estimator(sensors), "load": model.estimator(sensors)}
    for _ in range(runs):
        states = problem.truths(24, rng, False, wrong)[0]
        readings = noisy(sensors(states), sensors.positions, False, rng)
        for label, estimator in estimators.items():
            estimate = estimator(readings, problem.time_step * np.arange(24))
            found[label].append(scores(estimate, probes, probes(states)))
        found["marked"] += [(problem.place.value.copy(), place_of(estimate, k)) for k in (5, 14, 23)]
    offs = np.array([6 * np.abs(own - place).max() for place, own in found["marked"] if own])
    means = {label: [np.mean(found[label], axis=0)] for label in estimators}
    return means | {"significant": len(offs) / len(found["marked"]), "spacings off": offs}


def vessel(frames: int = 6) -> Iterator[list[object]]:
    """The true vessel is meshed anew, and loses half of its diameter where the model's loses 30 %."""
    known, real, rng = Vessel(MPI.COMM_SELF), Vessel(MPI.COMM_SELF, narrowing=0.5), np.random.default_rng(7)
    model, states, gates = femda.train(known), femda.sample(real, frames, seed=1), real.sensors()
    pairs = np.nonzero(np.linalg.norm(gates.positions[:, None] - model.sensors.positions, axis=2) < 1e-9)
    seen, fitted = gates[pairs[0]], model.sensors[pairs[1]]
    readings, points = model.noise.sample(seen(states), seed=0), rng.uniform((0, -3, -3), (30, 7, 3), (1500, 3)) / 1e3
    points = points[inside(real.space, points) & inside(known.space, points)]
    for label, own in {"smooth update": with_smooth_update(model), "with loads": model}.items():
        estimate, cells = own.estimator(fitted, noise=model.noise)(readings), []
        for direction in along(known.space):
            probes, true = (femda.sensors.points(problem.space, points, direction) for problem in (known, real))
            cells.append(scores(estimate, probes, true(states)))
        drop = femda.sensors.forms(real.space, [real.quantities()["pressure drop [Pa]"]])
        cells.append(scores(estimate, model.quantities[1], drop(states)))
        yield [label, *(scored(*own) for own in cells)]
    print("The largest significant load:", [np.round(place_of(estimate, k) or np.nan, 4) for k in range(frames)])


def rows(label: str, sensors: str, found: dict, has_place: bool) -> Iterator[list[str]]:
    offs = found["spacings off"]
    marks = [percent(found["significant"], 0), percent(np.mean(offs <= 1), 0) if len(offs) and has_place else ""]
    for name, *both in zip("uvp", found["smooth"], found["load"], strict=False):
        yield [label, sensors, name * (len(found["load"]) > 1), *(scored(*own) for own in both), *marks]
        label, sensors, marks = "", "", ["", ""]


def all_rows() -> Iterator[list[str]]:
    for label, kind, wrong, shape in CASES:
        sensors = str(np.prod(shape)) + ", spoilt" * ("spoilt" in wrong)
        yield from rows(label, sensors, study(kind, wrong, shape), wrong.startswith("fault"))
    for label, wrong in {"a source in a transient slab, by the smoother": True, "nothing, in that slab": False}.items():
        yield from rows(label, "36", series(wrong), wrong)


if __name__ == "__main__":
    warnings.simplefilter("ignore", femda.FemdaWarning)
    if not sys.argv[1:]:
        record("loads", all_rows())
    record("loads_vessel", vessel())
