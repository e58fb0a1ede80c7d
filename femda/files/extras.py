"""Libraries that only some formats need."""

import importlib
from pathlib import Path
from typing import Any

from ..runtime.errors import FemdaError

_PACKAGES = {"vtkmodules": "vtk", "python_calamine": "python-calamine"}


def library(module: str, extra: str, path: Path, doing: str = "Reading") -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = _PACKAGES.get(name := module.partition(".")[0], name)
        raise FemdaError(
            f"{doing} {path} needs the library {package}, of femda's extra '{extra}'. Install it: pip install {package}"
        ) from None
