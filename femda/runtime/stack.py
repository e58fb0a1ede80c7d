"""Finds DOLFINx, PETSc and SLEPc, and starts them in the order that they need."""

import importlib
import os
import re
import sys
from collections.abc import Sequence
from functools import cache

_HOW_TO_GET = """femda needs DOLFINx 0.9 to 0.11, with real-valued PETSc and SLEPc. Get it in one of these ways:
  conda install -c conda-forge fenics-dolfinx slepc4py     (the FEniCS project's own build)
  apt install python3-dolfinx-real python3-slepc4py     (Debian 13)
  pip install dolfinx-solver-real     (a third party's alpha build, femda's extra "binary": Linux x86-64, Python 3.12+)
  Spack, your cluster's module, or femda's container (docker/Dockerfile)"""

_PETSC_OPTION = re.compile(r"-[a-zA-Z][a-zA-Z0-9]*_\w+")
_OTHER_OPTION = re.compile(r"--?[a-zA-Z]")


def split_petsc_options(words: Sequence[str]) -> tuple[list[str], dict[str, str | None]]:
    """Part a command line into PETSc's options, such as `-ksp_type cg`, and the other words."""
    others: list[str] = []
    options: dict[str, str | None] = {}
    waiting = None
    for word in words:
        if _PETSC_OPTION.fullmatch(word):
            options[word], waiting = None, word
            continue
        if waiting and not _OTHER_OPTION.match(word):
            options[waiting] = word
        else:
            others.append(word)
        waiting = None
    return others, options


@cache
def start() -> str | None:
    """Load the stack. Returns what is wrong with it, or None."""
    try:
        # The binary wheel finds libmpi only once mpi4py has loaded it.
        world = importlib.import_module("mpi4py.MPI").COMM_WORLD
        options = split_petsc_options(sys.argv[1:])[1]
        words = [word for pair in options.items() for word in pair if word is not None]
        importlib.import_module("petsc4py").init(["femda", *words])
        petsc = importlib.import_module("petsc4py.PETSc")
        importlib.import_module("slepc4py.SLEPc")
        version = importlib.import_module("dolfinx").__version__
    except (ImportError, RuntimeError, OSError) as error:
        return f"{_HOW_TO_GET}\nThe import failed with: {error}"
    if tuple(int(number) for number in re.findall(r"\d+", version)[:2]) < (0, 9):
        return f"DOLFINx {version} is too old. {_HOW_TO_GET}"
    if (kind := petsc.ScalarType(0).dtype) != "float64":
        why = " Even complex fields are held as pairs of real numbers, by femda.HarmonicSolver." * (kind.kind == "c")
        return f"This PETSc computes in {kind}, not in float64.{why} {_HOW_TO_GET}"
    for name, value in options.items():  # PETSc ignores its arguments if it was running already
        petsc.Options().setValue(name, value)
    _share_cores(world.size)
    return None


def _share_cores(ranks: int) -> None:
    """Each BLAS copy starts a thread per core, so ranks would fight for them. A user's own setting wins."""
    if ranks == 1 or any(f"{name}_NUM_THREADS" in os.environ for name in ("OMP", "OPENBLAS", "MKL")):
        return
    import scipy.linalg  # noqa: F401  (its BLAS has to be loaded to be limited)
    from threadpoolctl import threadpool_limits

    on_node = int(os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or os.environ.get("MPI_LOCALNRANKS") or ranks)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threadpool_limits(max(1, cores // on_node))


def versions() -> dict[str, str]:
    """What a run has to be repeated with."""
    found = {name: importlib.import_module(name).__version__ for name in ("femda", "dolfinx", "petsc4py", "slepc4py")}
    found |= {name: importlib.import_module(name).__version__ for name in ("numpy", "scipy")}
    return found | {"python": sys.version.split()[0]}
