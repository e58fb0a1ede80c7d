"""python validation/simulated.py: error bars, faulty sensors and the count of jumps, on simulated readings."""

import warnings

import numpy as np
from femda.problems.fin import Fin
from femda.problems.jumps import Jumps
from femda.problems.sine import Sine
from recording import covered, percent, record

import femda

# isort: split
from mpi4py import MPI

STATES = 256
warnings.simplefilter("ignore", femda.FemdaWarning)
rng = np.random.default_rng(0)


def faults(problem: femda.Problem) -> dict[str, str]:
    model, truths, mass = femda.train(problem), femda.sample(problem, STATES, seed=1), femda.l2(problem.space)
    ideal = model.sensors(truths)
    readings = model.noise.sample(ideal, rng) if model.noise else rng.normal(ideal, model.sigma)

    def misses(estimate: femda.Estimate):
        for state, truth in zip(estimate.fields(), truths, strict=True):
            state.x.array[:] -= truth.x.array
            yield state, truth

    def error(estimate: femda.Estimate) -> float:
        return np.mean([mass.norm(miss) / mass.norm(truth) for miss, truth in misses(estimate)])

    estimator, hit = model.estimator(), rng.random(readings.shape) < 0.1
    clean, quantities = estimator(readings), model.quantities
    errors = rng.choice([-1, 1], hit.shape) * rng.uniform(1, 3, hit.shape) * np.sqrt(np.mean(readings**2))
    robust = model.estimator(robust=True)(readings + hit * errors)
    inside = [np.abs(miss.x.array) <= 1.96 * clean.std(k).x.array for k, (miss, _) in enumerate(misses(clean))]
    within = np.abs(clean.predict(quantities) - quantities(truths)) <= 1.96 * clean.predict_std(quantities)
    holed, absurd = estimator(np.where(hit, np.nan, readings)), estimator(1000 * readings)
    named, warned = robust.outliers, [np.mean(estimate.doubts != "") for estimate in (absurd, clean)]
    return {
        "true field values within the 95 % band": covered(np.mean(inside), 1),
        "true quantities within the 95 % band": covered(np.mean(within), 1),
        "error with a tenth missing, over the clean one": f"{error(holed) / error(clean):.2f}",
        "error with a tenth outliers and `robust`, over the clean one": f"{error(robust) / error(clean):.2f}",
        "outliers named; good ones named": f"{percent(named[hit].mean(), 1)}; {percent(named[~hit].mean(), 1)}",
        "frames warned of: a thousand times too large; clean": "; ".join(percent(own, 1) for own in warned),
    }


def counted(strong: bool, voxels: int) -> str:
    problem = Jumps(MPI.COMM_SELF, strong, voxels)
    model, counts = femda.train(problem), np.arange(STATES) % 4
    ideal = model.sensors(femda.sample(problem, STATES, seed=1))
    for row, count in zip(ideal, counts, strict=True):
        for position in rng.uniform(*problem.slow_parameters["position"], count):
            row += rng.choice([-1, 1]) * rng.uniform(1, 2) * model.sensors(problem.solve_slow(position))
    estimate = model.estimator()(model.noise.sample(ideal, rng) if model.noise else rng.normal(ideal, model.sigma))
    return percent(np.mean([len(estimate.jumps(k)) == count for k, count in enumerate(counts)]), 1)


sine, fin = faults(Sine(MPI.COMM_SELF)), faults(Fin(MPI.COMM_SELF))
record("faults", ((name, sine[name], fin[name]) for name in sine))
ranges = {"the authors' ranges": False, "the strong variant": True}
record("jump_counts", ((label, counted(strong, 40), counted(strong, 80)) for label, strong in ranges.items()))
