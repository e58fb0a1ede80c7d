"""From a problem's `pde` to its responses to the loads that it may lack. All calls are collective."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..algebra import spaces
from ..algebra.products import InnerProduct
from ..algebra.smooth import masses_of, smooth_basis, usual_count
from ..manifold import parameters
from ..manifold.background import Background
from ..manifold.equation import Equation, History, Jacobian
from ..manifold.forward import Solver
from ..manifold.loads import responses_of
from ..manifold.motion import Motion
from ..manifold.problem import Problem, states
from ..manifold.responses import Responses
from ..manifold.snapshots import Snapshots
from ..runtime.errors import DivergedError, FemdaError, FemdaWarning

_LARGE = 300_000  # unknowns, past which half as many loads have to do


def equation_of(problem: Problem) -> Equation | None:
    """An older problem may use the name `pde` for something else."""
    if not isinstance(problem.pde, Solver):
        return None
    try:
        spaces.require_same_space(problem.space, problem.pde.internal.space, "its solution and the problem's space")
    except FemdaError as error:
        raise FemdaError(
            f"{type(problem).__name__}.pde does not fit the problem: {str(error).partition('. ')[0]}. Let it solve for "
            "a Function on `space`; or give it another name, and the update will be a smooth one."
        ) from None
    return problem.pde.internal


def responses_for(
    problem: Problem, equation: Equation, snapshots: Snapshots, background: Background, product: InnerProduct
) -> Responses | None:
    smooth = smooth_basis(product, usual_count(problem.space) // (1 + (spaces.sizes(problem.space)[1] > _LARGE)))
    try:
        with _in_the_middle(problem, equation, snapshots) as history:
            return responses_of(equation, _jacobian(equation, history, background), smooth, masses_of(product))
    except DivergedError as error:
        warnings.warn(
            f"{type(problem).__name__}.pde is left out, so the update is a smooth one. {error}", FemdaWarning, 1
        )
        return None


@contextmanager
def _in_the_middle(problem: Problem, equation: Equation, snapshots: Snapshots) -> Iterator[History]:
    """A context in which the problem has just been solved for its parameters' medians; or, if that diverges, for those
    of the first snapshot."""
    middle = (
        parameters.at(problem.parameters, np.full((1, len(problem.parameters)), 0.5))[0] if problem.parameters else {}
    )
    motion, trials = Motion(problem), [middle, *(values for values, _ in snapshots.internal.runs[:1])]
    for values in trials:
        with motion.moved(values), equation.watched() as history:
            try:
                for _ in (
                    states(problem.space, problem.solve, values) if type(problem).solve is not Problem.solve else ()
                ):
                    pass
            except DivergedError:
                if values is trials[-1]:
                    raise
                continue
            yield history
            return


def _jacobian(equation: Equation, history: History, background: Background) -> Jacobian:
    """Of a time step, it is that for a load which has grown for about as long as the run took. So a leak's plume is as
    long as in the run, and a body that is insulated all round has a response too."""
    past, before = history.past, equation.solution.x.array.copy()
    if past or not history.solves:
        mean = history.mean if past else background.internal.state(background.coefficients.mean(axis=0))
        for function in (equation.solution, *past):
            function.x.array[: len(mean)] = mean
            function.x.scatter_forward()
    jacobian = equation.jacobian(past, history.solves / (history.solves + 1))
    equation.solution.x.array[:] = before
    return jacobian
