"""PETSc's solvers with femda's defaults, which the command line overrides."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from .errors import DivergedError

DIRECT = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 60}


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, Any]) -> Iterator[None]:
    """Within the block, PETSc's options hold these values wherever the user has given none."""
    options = PETSc.Options(prefix)
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            del options[name]


def require_converged(solver: PETSc.KSP | PETSc.SNES, what: str, mend: str) -> None:
    reason = solver.getConvergedReason()
    if reason < 0:
        names = [name for name, code in vars(solver.ConvergedReason).items() if code == reason]
        raise DivergedError(
            f"{what} diverged: PETSc reports {names[0] if names else reason} "
            f"after {solver.getIterationNumber()} iteration(s). {mend}"
        )
