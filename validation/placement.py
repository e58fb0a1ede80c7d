"""python validation/placement.py: layouts of thermometers on the fin, with simulated readings. Needs python-sensors."""

import warnings
from collections import defaultdict

import numpy as np
from femda.problems.fin import Fin
from recording import percent, record

import femda

# isort: split
import pysensors
from mpi4py import MPI

DRAWS = 32  # of the noise, for each state: one draw moves a mean error by more than the layouts differ
warnings.simplefilter("ignore", femda.FemdaWarning)  # bad layouts draw them
problem = Fin(MPI.COMM_SELF)
snapshots, truths = femda.sample(problem), femda.sample(problem, 64, seed=1)
model, mass, rng = femda.train(problem, snapshots), femda.l2(problem.space), np.random.default_rng(0)
candidates = femda.sensors.points(model.space, model.space.tabulate_dof_coordinates()[:, :2])


def mean_error(states) -> float:
    misses = []
    for k, state in enumerate(states):
        truth = truths[k % len(truths)]
        state.x.array[:] -= truth.x.array
        misses.append(mass.norm(state) / mass.norm(truth))
    return float(np.mean(misses))


def from_values(values: np.ndarray):
    state = truths[0]
    state.x.array[:] = values
    return state


COUNTS, cells = (8, 13, 16), defaultdict(dict)
for m in COUNTS:
    n = min(m, len(model.background))
    background, noise = model.background[:n], problem.sigma * rng.standard_normal((DRAWS, len(truths), m))

    def judged(sensors: femda.Sensors, background=background, noise=noise, draws=DRAWS) -> tuple[float, float]:
        estimator = femda.PBDW(background, femda.ObservationSpace(sensors, model.product), sigma=problem.sigma)
        return estimator.beta, mean_error(estimator(np.vstack(sensors(truths) + noise[:draws])).fields())

    rival = pysensors.SSPOR(basis=pysensors.basis.SVD(n, random_state=0), n_sensors=m).fit(
        candidates(snapshots), seed=0, quiet=True
    )
    theirs = candidates[rival.get_selected_sensors()]
    random = np.array([judged(candidates[rng.choice(len(candidates), m, replace=False)], draws=1) for _ in range(100)])
    rows = {"femda, `beta`": judged(femda.place(background, candidates, model.product, m))}
    least = femda.place(model.background, candidates, model.product, m, rule="error", sigma=problem.sigma)
    rows["femda, `error`"] = judged(least, model.background)
    if m == n:
        rows["femda, `geim`"] = judged(femda.place(background, candidates, model.product, m, rule="geim"))
    rows["PySensors' layout, femda's estimate"] = judged(theirs)
    own = rival.predict(np.vstack(theirs(truths) + noise), method="unregularized")
    rows["PySensors' layout and least squares"] = judged(theirs)[0], mean_error(map(from_values, own))
    rows["100 random: the median error, and the best β"] = random[:, 0].max(), np.median(random[:, 1])
    for name, (beta, error) in rows.items():
        cells[name][m] = f"{percent(error)} ({beta:.2f})"
record("placement", ([name, *(own.get(m, "") for m in COUNTS)] for name, own in cells.items()))
