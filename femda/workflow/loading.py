"""Finds a problem module, and builds its problem."""

import ast
import hashlib
import importlib
import importlib.util
import inspect
import pkgutil
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from mpi4py import MPI

from ..algebra import spaces
from ..manifold.problem import Problem, Recipe, keep_recipe
from ..runtime.errors import FemdaError, listing
from ..runtime.parallel import users_code


def built_in() -> dict[str, str]:
    """Each built-in problem's name and summary."""
    return {name: inspect.cleandoc(_built_in(name).__doc__ or "").splitlines()[0] for name in _names()}


def is_built_in(name: str) -> bool:
    return name in _names()


def _names() -> list[str]:
    entries = pkgutil.iter_modules(importlib.import_module("femda.problems").__path__)
    return sorted(entry.name for entry in entries if not entry.ispkg)


def _built_in(name: str) -> ModuleType:
    return importlib.import_module(f"femda.problems.{name}")


def problem_class(name: str, comm: MPI.Comm) -> type[Problem]:
    """The one subclass of Problem in a built-in module, or in the file `name`. Collective."""
    with users_code(comm, f"Importing {name}"):
        module = _module(name)
        classes = [
            c for c in vars(module).values() if inspect.isclass(c) and issubclass(c, Problem) and c is not Problem
        ]
        classes = [c for c in classes if c.__module__ == module.__name__] or classes
        leaves = {c for c in classes if not any(other is not c and issubclass(other, c) for other in classes)}
        if len(leaves) != 1:
            found = listing(sorted(c.__name__ for c in leaves)) or "none"
            raise FemdaError(f"{name} must define exactly one subclass of femda.Problem. It has: {found}.")
        return leaves.pop()


def _module(name: str) -> ModuleType:
    path = Path(name)
    if not path.is_file():
        if is_built_in(name):
            return _built_in(name)
        raise FemdaError(
            f"'{name}' is neither a file nor a built-in problem. The built-in ones: {listing(_names(), 20)}."
        )
    spec = importlib.util.spec_from_file_location(f"femda_problem_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise FemdaError(f"{name} is not a problem module: that is a Python file, ending in .py.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))  # for the modules beside it
    spec.loader.exec_module(module)
    return module


def build(kind: type[Problem], comm: MPI.Comm, settings: Mapping[str, Any], words: tuple[str, ...] = ()) -> Problem:
    """A setting is a keyword of `__init__`, a parameter's range or value, or a plain class attribute. Collective."""
    keywords = list(inspect.signature(kind.__init__).parameters.values())[2:]
    arguments = [p.name for p in keywords if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    attributes = [n for n in dir(kind) if n[0] != "_" and isinstance(getattr(kind, n), bool | int | float | str)]
    with users_code(comm, f"Building {kind.__name__}"):
        problem = kind.__new__(kind)
        keep_recipe(problem, Recipe(partial(build, kind), settings, words=words))
        for name in (settings.keys() & attributes) - set(arguments):
            setattr(problem, name, settings[name])
        problem.__init__(comm, **{name: settings[name] for name in arguments if name in settings})  # type: ignore[misc]
        if not hasattr(problem, "space"):
            raise FemdaError(f"{kind.__name__}.__init__ must set self.space to a DOLFINx function space.")
        spaces.require_whole(problem.space)
        if problem.space.mesh.comm.size != comm.size:
            raise FemdaError(f"{kind.__name__} must build its mesh on the communicator that __init__ is given.")
    known = [*arguments, *problem.parameters, *problem.slow_parameters, *attributes]
    if unknown := [name for name in settings if name not in known]:
        raise FemdaError(f"{kind.__name__} has no setting {listing(unknown)}. It has: {listing(known, 40)}.")
    for family in ("parameters", "slow_parameters"):
        ranges = {name: settings[name] for name in getattr(problem, family) if name in settings.keys() - arguments}
        setattr(problem, family, {**getattr(problem, family), **ranges})
    return problem


def parse_setting(text: str) -> tuple[str, Any]:
    """NAME=VALUE, where the value is a Python literal, or else text."""
    name, equals, value = (piece.strip() for piece in text.partition("="))
    if not equals or not name:
        raise FemdaError(f"A setting is written NAME=VALUE, not '{text}'.")
    try:
        return name, ast.literal_eval(value.capitalize() if value.lower() in ("true", "false", "none") else value)
    except (ValueError, SyntaxError):
        return name, value


def source_digest(kind: type[Problem]) -> str:
    """Of the problem's module, and of the loaded modules in and below its folder."""
    if not getattr(sys.modules.get(kind.__module__), "__file__", None):
        raise FemdaError(f"{kind.__name__} is not in a file, so a change to it would go unseen. Put it into a module.")
    folder = Path(inspect.getfile(kind)).resolve().parent
    files = {
        Path(name).resolve()
        for module in list(sys.modules.values())
        if isinstance(name := getattr(module, "__dict__", {}).get("__file__"), str)
    }
    own = [
        file for file in sorted(files) if file.is_relative_to(folder) and not _is_installed(file.relative_to(folder))
    ]
    own = [file for file in own if file.is_file() and not file.is_relative_to(Path(__file__).resolve().parents[1])]
    own = own or [Path(inspect.getfile(kind))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in own)).hexdigest()


def _is_installed(path: Path) -> bool:
    return any(part in ("lib", "site-packages", "dist-packages", "bin") or part.startswith(".") for part in path.parts)
