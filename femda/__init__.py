"""Reconstruct a whole field from a few noisy, biased sensors and a parametrised PDE.

Import femda before DOLFINx. An object's `internal` is femda's own, and may change in any release.

The examples of all other names build on this one, a bump of heat that moves:

Examples:
    >>> import femda
    >>> import numpy as np, ufl
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> from pathlib import Path
    >>> class Heater(femda.Problem):
    ...     parameters = {"x": (0.3, 0.7), "power": (0.5, 1.5)}
    ...     fields, length_unit, snapshot_count, mode_count = {"temperature": "K"}, "m", 24, 6
    ...
    ...     def __init__(self, comm):
    ...         self.space = fem.functionspace(mesh.create_unit_square(comm, 16, 16), ("Lagrange", 1))
    ...         places = [(x, y) for x in np.linspace(0.1, 0.9, 5) for y in np.linspace(0.1, 0.9, 5)]
    ...         self.sensors = femda.sensors.points(self.space, places, names=[f"T{i}" for i in range(25)])
    ...
    ...     def solve(self, x, power):
    ...         state = fem.Function(self.space)
    ...         state.interpolate(lambda p: power * np.exp(-8 * ((p[0] - x) ** 2 + (p[1] - 0.5) ** 2)))
    ...         return state
    >>> problem = Heater(MPI.COMM_WORLD)
    >>> snapshots = femda.sample(problem)
    >>> model = femda.train(problem, snapshots)
    >>> V, sensors, product = model.space, model.sensors, model.product
    >>> state = problem.solve(x=0.45, power=1.1)
    >>> readings = np.random.default_rng(0).normal(sensors(state), 0.001)  # simulated
    >>> estimate = model.estimator()(readings)
    >>> np.savetxt("log.csv", [readings, readings], delimiter=",", header=",".join(sensors.names), comments="")
"""

import sys as _sys
from pathlib import Path as _Path

from .runtime import stack as _stack
from .runtime.errors import DivergedError, FemdaError, FemdaWarning, OutsideMeshError

__version__ = "0.1.0"

_trouble = _stack.start()
if _trouble is None:
    from . import noise, plots, sensors
    from .algebra.products import InnerProduct, h1, l2
    from .estimators.drawing import Peak
    from .estimators.estimate import Estimate
    from .estimators.model import Model
    from .estimators.pbdw import BPBDW, PBDW, SPBDW
    from .estimators.placement import expected_errors, place
    from .estimators.tracking import Tracker
    from .files.meshes.domain import Domain, read_mesh
    from .files.models.model_file import load, save
    from .files.models.twin_file import export
    from .files.states.fields import write_fields
    from .manifold.background import Background
    from .manifold.decomposition import pod
    from .manifold.forward import Solver
    from .manifold.harmonic import HarmonicSolver
    from .manifold.parameters import Listed, LogUniform, Uniform
    from .manifold.problem import Problem
    from .manifold.random_field import RandomField
    from .manifold.snapshots import Snapshots
    from .report.notebook import show
    from .report.outputs import run, write_report
    from .sensors import Sensors
    from .sensors.observation import ObservationSpace
    from .workflow.imported import read_snapshots
    from .workflow.sampling import sample
    from .workflow.solving.ensemble_filter import EnsembleFilter
    from .workflow.solving.identification import identify
    from .workflow.tabled import Readings, read_readings
    from .workflow.training import train
elif _Path(_sys.argv[0]).name != "femda" and "-mfemda" not in "".join(_sys.orig_argv[:3]):
    raise ImportError(_trouble)  # the command tells of it in its own way, without a traceback

__all__ = [
    "BPBDW",
    "PBDW",
    "SPBDW",
    "Background",
    "DivergedError",
    "Domain",
    "EnsembleFilter",
    "Estimate",
    "FemdaError",
    "FemdaWarning",
    "HarmonicSolver",
    "InnerProduct",
    "Listed",
    "LogUniform",
    "Model",
    "ObservationSpace",
    "OutsideMeshError",
    "Peak",
    "Problem",
    "RandomField",
    "Readings",
    "Sensors",
    "Snapshots",
    "Solver",
    "Tracker",
    "Uniform",
    "expected_errors",
    "export",
    "h1",
    "identify",
    "l2",
    "load",
    "noise",
    "place",
    "plots",
    "pod",
    "read_mesh",
    "read_readings",
    "read_snapshots",
    "run",
    "sample",
    "save",
    "sensors",
    "show",
    "train",
    "write_fields",
    "write_report",
]
