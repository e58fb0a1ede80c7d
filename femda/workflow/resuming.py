"""What a training's kept solves depend on."""

import re
import sys
from pathlib import Path

from ..algebra import spaces
from ..files.states.checkpoint import Checkpoint
from ..manifold.problem import recipe_of
from ..runtime import stack
from ..runtime.parallel import on_root
from .loading import source_digest
from .sampling import Sampler


def checkpoint_beside(output: Path, sampler: Sampler, restart: bool) -> Checkpoint:
    """Collective."""
    problem, recipe = sampler.problem, recipe_of(sampler.problem)
    spelt = [*map(repr, recipe.arguments), *(f"{name}={value!r}" for name, value in recipe.settings.items())]
    petsc = stack.split_petsc_options(sys.argv[1:])[1]
    identity = {
        "problem's code": on_root(spaces.comm_of(problem.space), lambda: source_digest(type(problem))),
        "problem's name": type(problem).__name__,
        "settings": sorted(recipe.words or spelt),
        "seed": sampler.seed,
        "PETSc options": {
            name: value for name, value in petsc.items() if not re.search("monitor|view|reason|femda_", name)
        },
        "version of DOLFINx or SciPy": [stack.versions()[name] for name in ("dolfinx", "scipy")],
    }
    return Checkpoint(output.with_name(f"{output.name}.snapshots"), problem.space, identity, restart)
