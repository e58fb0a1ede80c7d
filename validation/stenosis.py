"""python validation/stenosis.py: one model for many shapes against a model of the middle shape. Simulated readings."""

import warnings

import numpy as np
from recording import covered, percent, record

import femda

# isort: split
from dolfinx import fem
from femda.problems.stenosis import HEIGHT, LENGTH, Stenosis
from mpi4py import MPI


class Middle(Stenosis):
    parameters = {**Stenosis.parameters, "depth": 0.4, "place": 0.014}
    snapshot_count, mode_count = 24, 12


def probes(space: fem.FunctionSpace, places: np.ndarray) -> femda.Sensors:
    return femda.sensors.points(space, places, part=0, snap=0)


def in_both(places: np.ndarray, *spaces: fem.FunctionSpace) -> np.ndarray:
    for space in spaces:
        try:
            femda.sensors.points(space, places, part=1, snap=0)
        except femda.OutsideMeshError as error:
            places = np.delete(places, error.indices, axis=0)
    return places


def compare(family: femda.Model, middle: femda.Model, truths: femda.Snapshots) -> dict[str, np.ndarray]:
    """For each shape. The middle one's model gets the gates that lie in both, and is judged where both have fluid."""
    generator, rows = np.random.default_rng(0), []
    grid = np.mgrid[1e-4:LENGTH:2.5e-4, 1e-4 - HEIGHT / 2 : HEIGHT / 2 : 2.5e-4].reshape(2, -1).T
    for k in range(len(truths)):
        model = family.shaped(**{name: truths.parameters[name][k] for name in family.shapes})
        truth = fem.Function(model.space)
        truth.x.array[:] = truths[k].x.array
        readings = model.noise.sample(model.sensors(truth), generator)
        by_name = dict(zip(model.sensors.names, readings, strict=True))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", femda.FemdaWarning)  # that the readings do not suit the middle shape
            other = middle.estimator()([by_name.get(name, np.nan) for name in middle.sensors.names])
        estimate, drop = model.estimator()(readings), model.quantities(truth)[1]
        told = model.estimator()(readings, given={"viscosity": truths.parameters["viscosity"][k]})
        own, common = probes(model.space, in_both(grid, model.space)), in_both(grid, model.space, middle.space)
        true = probes(model.space, common)(truth)
        miss = abs(estimate.predict(model.quantities)[1] - drop)
        rows.append(
            {
                "velocity": np.linalg.norm(estimate.predict(own) - own(truth)) / np.linalg.norm(own(truth)),
                "velocity, middle shape": np.linalg.norm(other.predict(probes(middle.space, common)) - true)
                / np.linalg.norm(true),
                "pressure drop": miss / drop,
                "pressure drop, viscosity given": abs(told.predict(model.quantities)[1] / drop - 1),
                "pressure drop, middle shape": abs(other.predict(middle.quantities)[1] / drop - 1),
                "pressure drop in its band": miss <= 1.96 * estimate.predict_std(model.quantities)[1],
            }
        )
    return {name: np.array([row[name] for row in rows], dtype=float) for name in rows[0]}


def study() -> dict[str, np.ndarray]:
    problem = Stenosis(MPI.COMM_WORLD)
    middle = femda.train(Middle(MPI.COMM_WORLD)).shaped()
    return compare(femda.train(problem), middle, femda.sample(problem, 16, seed=1))


if __name__ == "__main__":
    found = study()
    share, ways = covered(found["pressure drop in its band"].mean()), ("", ", viscosity given", ", middle shape")
    cells = {name: f"{percent(own.mean())} ({percent(own.max())})" for name, own in found.items()}
    rows = [[name, *(cells.get(name + way, "") for way in ways)] for name in ("velocity", "pressure drop")]
    record("stenosis", [*rows, ["pressure drops in their band", share, "", ""]])
