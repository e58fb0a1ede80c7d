"""What kept solves depend on."""

import hashlib
import inspect
import numbers
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from ..algebra import spaces
from ..files.states.checkpoint import NOTED, Checkpoint
from ..manifold import parameters
from ..manifold.problem import Problem, recipe_of
from ..runtime import stack
from ..runtime.parallel import on_root
from .loading import source_digest
from .sampling import Sampler


def _ranges(problem: Problem) -> list[list[str]]:
    """By what is drawn from them, since a distribution does not spell itself alike in each run."""
    families = problem.parameters, problem.slow_parameters
    return [[re.sub(r" at 0x\w+", "", repr(values)) for values in parameters.sample(own, 16, 0)] for own in families]


def _attributes(problem: Problem, whole: bool) -> dict[str, str]:
    """The plain ones that the class declares, or that are named like its settings. A script may have set them.
    Either the `whole` numbers, or the others."""
    names = {*dir(type(problem)), *inspect.signature(type(problem).__init__).parameters} - {*dir(Problem), "comm"}
    values = {name: inspect.getattr_static(problem, name, None) for name in sorted({*names, "time_step"})}
    return {
        name: repr(own)
        for name, own in values.items()
        if name[0] != "_" and _is_plain(own) and isinstance(own, numbers.Integral) == whole
    }


def _is_plain(value: object) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, tuple) else isinstance(value, numbers.Real | str)


def checkpoint_beside(output: Path, sampler: Sampler, restart: bool) -> Checkpoint:
    """Collective."""
    return Checkpoint(
        output.with_name(f"{output.name}.snapshots"), sampler.problem.space, identity_of(sampler), restart
    )


def digest_of(paths: Iterable[Path], words: str) -> str:
    """Of some files or folders, and of anything else."""
    digest = hashlib.sha256(words.encode())
    for file in (file for path in paths for file in (sorted(path.rglob("*")) if path.is_dir() else [path])):
        with suppress(OSError), file.open("rb") as stream:  # its reader will say what is wrong with it
            for chunk in iter(partial(stream.read, 2**20), b""):
                digest.update(chunk)
    return digest.hexdigest()[:16]


def identity_of(sampler: Sampler) -> dict[str, Any]:
    """Collective."""
    problem, recipe = sampler.problem, recipe_of(sampler.problem)
    spelt = [*map(repr, recipe.arguments), *(f"{name}={value!r}" for name, value in recipe.settings.items())]
    petsc = stack.split_petsc_options(sys.argv[1:])[1]
    identity = {
        "problem's code": on_root(spaces.comm_of(problem.space), lambda: source_digest(type(problem))),
        "problem's name": type(problem).__name__,
        "parameters' ranges": _ranges(problem),
        "problem's attributes": _attributes(problem, whole=False),
        NOTED: _attributes(problem, whole=True),
        "settings": sorted(recipe.words or spelt),
        "seed": sampler.seed,
        "PETSc options": {
            name: value for name, value in petsc.items() if not re.search("monitor|view|reason|femda_", name)
        },
        "version of DOLFINx or SciPy": [stack.versions()[name] for name in ("dolfinx", "scipy")],
    }
    return spaces.comm_of(problem.space).bcast(identity)
