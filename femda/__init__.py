"""Reconstruct a whole field from a few noisy, biased sensors and a parametrised PDE."""

import sys as _sys
from pathlib import Path as _Path

from .runtime import stack as _stack
from .runtime.errors import DivergedError, FemdaError, FemdaWarning, OutsideMeshError

__version__ = "0.1.0"

_trouble = _stack.start()
if _trouble is None:
    from . import noise, plots, sensors
    from .algebra.products import InnerProduct, h1, l2
    from .estimators.bpbdw import BPBDW
    from .estimators.estimate import Estimate
    from .estimators.model import Model
    from .estimators.pbdw import PBDW
    from .estimators.placement import place
    from .estimators.spbdw import SPBDW
    from .files.meshes.domain import Domain, read_mesh
    from .files.models.model_file import load, save
    from .files.states.fields import write_fields
    from .manifold.background import Background
    from .manifold.decomposition import pod
    from .manifold.forward import Solver
    from .manifold.parameters import Listed, LogUniform, Uniform
    from .manifold.problem import Problem
    from .manifold.snapshots import Snapshots
    from .sensors import Sensors
    from .sensors.observation import ObservationSpace
    from .workflow.sampling import sample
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
    "Estimate",
    "FemdaError",
    "FemdaWarning",
    "InnerProduct",
    "Listed",
    "LogUniform",
    "Model",
    "ObservationSpace",
    "OutsideMeshError",
    "Problem",
    "Sensors",
    "Snapshots",
    "Solver",
    "Uniform",
    "h1",
    "l2",
    "load",
    "noise",
    "place",
    "plots",
    "pod",
    "read_mesh",
    "sample",
    "save",
    "sensors",
    "train",
    "write_fields",
]
