"""Reconstruct a whole field from a few noisy, biased sensors and a parametrised PDE."""

import sys as _sys
from pathlib import Path as _Path

from . import stack as _stack
from .errors import DivergedError, FemdaError, FemdaWarning, OutsideMeshError

__version__ = "0.1.0"

_trouble = _stack.start()
if _trouble is None:
    from . import noise, plots, sensors
    from .background import Background
    from .decomposition import pod
    from .estimators.bpbdw import BPBDW
    from .estimators.estimate import Estimate
    from .estimators.pbdw import PBDW
    from .estimators.spbdw import SPBDW
    from .files.fields import write_fields
    from .files.meshes import Domain, read_mesh
    from .files.models import load, save
    from .model import Model
    from .observation import ObservationSpace
    from .parameters import Listed, LogUniform, Uniform
    from .placement import place
    from .problem import Problem
    from .products import InnerProduct, h1, l2
    from .sensors import Sensors
    from .snapshots import Snapshots
    from .solver import Solver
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
