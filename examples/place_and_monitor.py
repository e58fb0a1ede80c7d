"""mpirun -n 2 python place_and_monitor.py: place thermometers on a heat sink, and follow it while some fail."""

import femda

# isort: split
import numpy as np
from femda.problems.fin import Fin
from mpi4py import MPI

problem, rng = Fin(MPI.COMM_WORLD), np.random.default_rng(0)
model = femda.train(problem)
candidates = femda.sensors.points(model.space, model.boundaries["surface"])
sensors = femda.place(model.background, candidates, model.product, 24, spacing=0.003)

# A simulated rise of the load, in which one thermometer dies and another gives outliers.
states = femda.Snapshots(problem.solve(k1=200, k2=150, k3=100, k4=250, biot=0.03, load=q) for q in (1.5e5, 2e5, 2.5e5))
readings = sensors(states) + rng.normal(0, 0.05, (3, 24))
readings[1:, 3], readings[2, 7] = np.nan, 85.0

estimate = model.estimator(sensors, sigma=0.05, robust=True)(readings)
root = model.quantities[0]
value, deviation, true = estimate.predict(root)[-1, 0], estimate.predict_std(root)[-1, 0], root(states)[-1, 0]
femda.write_fields("monitor", estimate.fields(), model.fields)
figure = femda.plots.fields(estimate.field(2), sensors, std=estimate.std(2), units=model.fields, length_unit="m")
if MPI.COMM_WORLD.rank == 0:
    figure.savefig("monitor/last.png")
    print(f"root temperature: {value:.3f}\ndeviation: {deviation:.3f}\ntrue: {true:.3f}")
    print(f"sensor with outliers: {np.flatnonzero(estimate.outliers[-1])[0]}")
