"""PETSc's solvers with femda's defaults, which the command line overrides."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ..runtime.errors import DivergedError, FemdaError

DIRECT = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 60}
_FACTORS = ("lu", "cholesky", "qr", "svd")
_MORE_ROOM = (400, 3000, 20_000)  # per cent above MUMPS's own estimate of its workspace


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, Any], room: int | None = None) -> Iterator[None]:
    """Within the block, PETSc's options hold these values wherever the user has given none. `room` overrides theirs."""
    options = PETSc.Options(prefix)
    values = {name: value for name, value in defaults.items() if not options.hasName(name)}
    if room is not None:
        values["mat_mumps_icntl_14"] = room
    before = {name: options[name] for name in values if options.hasName(name)}
    for name, value in values.items():
        options[name] = value
    try:
        yield
    finally:
        for name in values:
            del options[name]
        for name, value in before.items():
            options[name] = value


def iterating(prefix: str, defaults: Mapping[str, Any], given: Mapping[str, Any], method: str) -> dict[str, Any]:
    """The defaults under the `given` options. A preconditioner that is no factorisation solves nothing when it is
    applied once, so it gets this Krylov `method`."""
    preconditioner = PETSc.Options(prefix).getString("pc_type", str({**defaults, **given}["pc_type"]))
    return {**defaults, **({} if preconditioner in _FACTORS else {"ksp_type": method}), **given}


def rooms(last: int | None = None) -> Iterator[int | None]:
    """The workspaces to try in turn, from the one that served last. None is the options' own."""
    yield last
    yield from (room for room in _MORE_ROOM if room > (last or 0))
    raise FemdaError("MUMPS has too little memory to factorise. Use more machines, or an iterative solver.")


def lacks_room(solver: PETSc.KSP) -> bool:
    return bool(solver.getPC().getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY)


def set_up(matrix: PETSc.Mat, prefix: str, defaults: Mapping[str, Any]) -> PETSc.KSP:
    """A solver that is ready for use. Where MUMPS runs short of workspace, it gets more. Collective."""
    for room in rooms():
        solver = PETSc.KSP().create(matrix.comm)
        solver.setOptionsPrefix(prefix)
        solver.setOperators(matrix)
        with default_options(prefix, defaults, room):
            solver.setFromOptions()
            solver.setUp()
        if not lacks_room(solver):
            break
        solver.destroy()
    return solver


def is_solution(solver: PETSc.KSP, matrix: PETSc.Mat, load: PETSc.Vec, solution: PETSc.Vec) -> bool:
    """PETSc trusts a single application, be it of a singular factor or of one multigrid cycle. A residual above the
    tolerance does no harm only if solving for it hardly changes the solution. Collective."""
    residual = matrix @ solution
    residual.axpy(-1.0, load)
    if residual.norm() <= max(1e-8, 100 * solver.getTolerances()[0]) * load.norm():
        return True
    # Rounding can make a singular matrix regular. The load is then lost in the rounding of its own equations.
    if (matrix.getDiagonal() * solution).norm() > 1e13 * load.norm():
        return False
    correction = residual.duplicate()
    solver.solve(residual, correction)
    return bool(correction.norm() <= 1e-2 * solution.norm())


def require_converged(solver: PETSc.KSP | PETSc.SNES, what: str, mend: str) -> None:
    reason = solver.getConvergedReason()
    if reason < 0:
        names = [name for name, code in vars(solver.ConvergedReason).items() if code == reason]
        raise DivergedError(
            f"{what} diverged: PETSc reports {names[0] if names else reason} "
            f"after {solver.getIterationNumber()} iteration(s). {mend}"
        )
