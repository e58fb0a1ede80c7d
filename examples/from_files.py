"""python from_files.py RUNS READINGS: from another solver's results and a table of readings to a report.

RUNS is a folder of .vtu files with an array `temperature`. READINGS has the columns x, y and temperature.
"""

import femda

# isort: split
import sys

from mpi4py import MPI

snapshots = femda.read_snapshots(sys.argv[1], fields=["temperature"])
model = femda.train(snapshots, units={"length": "m", "temperature": "degC"})

readings = femda.read_readings(sys.argv[2], model, drop_outside=True)
summary = femda.write_report("results", model, readings, robust=True)

if MPI.COMM_WORLD.rank == 0:
    print(model)
    print(f"noise found: {summary['sigma']['rms']:.4f}")
    print("Open", summary["report"])
