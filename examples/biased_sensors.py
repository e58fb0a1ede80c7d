"""mpirun -n 2 python biased_sensors.py: learn a sensor's saturation from calibration pairs, and undo it."""

import femda

# isort: split
import numpy as np
from femda.problems.sine import Sine
from mpi4py import MPI

problem, rng = Sine(MPI.COMM_WORLD), np.random.default_rng(0)
model = femda.train(problem)
observation = femda.ObservationSpace(model.sensors, model.product)


def instrument(true):
    """A simulated sensor that flattens large values."""
    return true - 0.05 * true**3 + rng.normal(0, 0.01, np.shape(true))


bench = np.linspace(-2.2, 2.2, 80)
noise = femda.noise.Calibrated(bench, instrument(bench))

truth, mass = problem.solve(amplitude=1.9, period=4.0), femda.l2(model.space)
readings = instrument(model.sensors(truth))
for estimator in femda.PBDW(model.background, observation), femda.BPBDW(model.background, observation, noise):
    miss = estimator(readings).field()
    miss.x.array[:] -= truth.x.array
    error = mass.norm(miss) / mass.norm(truth)  # collective, so outside the `if`
    if MPI.COMM_WORLD.rank == 0:
        print(f"{type(estimator).__name__} error: {error:.4f}")
