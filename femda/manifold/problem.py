"""A parametrised PDE, as a user declares it."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ..algebra import spaces
from ..runtime.errors import DivergedError, FemdaError, FemdaWarning
from ..runtime.parallel import together, users_code
from .parameters import describe
from .random_field import resolved


class Problem:
    """A parametrised PDE. Subclass it: declare `parameters`, set `space` in `__init__`, and write `solve`.

    Further keyword arguments of `__init__` are settings, which `--set NAME=VALUE` reaches. All other members are
    optional. Each is a value, or a method without arguments that returns it; the page "Problems" lists them.

    Args:
        comm: The ranks to build the mesh on.

    Examples:
        >>> class Wave(femda.Problem):
        ...     parameters = {"k": (1.0, 3.0)}
        ...
        ...     def __init__(self, comm):
        ...         self.space = fem.functionspace(mesh.create_unit_interval(comm, 50), ("Lagrange", 1))
        ...
        ...     def solve(self, k):
        ...         state = fem.Function(self.space)
        ...         state.interpolate(lambda x: np.sin(k * x[0]))
        ...         return state
        >>> len(femda.train(Wave(MPI.COMM_WORLD), modes=3).background)
        3
    """

    parameters: Mapping[str, Any] = {}
    space: fem.FunctionSpace
    _recipe: "Recipe"

    fields: Any = None  # {name: unit}, one for each part of the space
    length_unit: Any = None
    snapshot_count: Any = 64
    ranks_per_solve: Any = None  # by default all; fewer make groups that solve side by side
    mode_count: Any = None  # by default, POD's tolerance decides
    centred: Any = None  # by default, POD takes the snapshots' mean out first
    pod_product: Any = None  # by default L2
    ambient_product: Any = None  # by default H1, with a tenth of the mesh's extent as length
    pde: Any = None  # the `femda.Solver` that `solve` calls: then the model error may be a load that the PDE lacks
    sensors: Any = None
    sigma: Any = None
    noise: Any = None
    bounded: Any = False
    parameter_units: Any = None  # {name: unit}
    quantities: Any = None  # {name: a linear form, one sensor, or a peak's formula}; "name [unit]" gives a unit
    derived: Any = None  # {name: a UFL expression of the state, that with its boundary, or a formula}
    regions: Any = None  # {name: a function of x that marks it}
    domain: Any = None  # from `femda.read_mesh`: its groups of facets become places for sensors

    # A transient's dynamics are learnt if it has a time step.
    time_step: Any = None  # the seconds between the states that `solve` yields
    inputs: Any = None  # {name: unit} of what is known to drive it; `solve` then yields (state, {name: value})

    # A method (x, some parameters by name) → new coordinates. femda moves the mesh there before each solve.
    moved_nodes: Any = None

    # A slow family, with `solve_slow`. The state is `solve`'s plus an amplitude times `solve_slow`'s.
    slow_parameters: Mapping[str, Any] = {}
    atom_count: Any = 256
    amplitudes: Any = (0.5, 1.5)  # of the unseen states' jumps

    # For `femda run` alone
    trial_count: Any = 64  # unseen parameters to try
    trials: Any = None  # or pairs of parameters and the readings that belong to them
    trial_origin: Any = "given by the problem"  # where those readings come from
    variants: Any = None  # {label: an estimator's options}, to show beside the defaults
    sweeps: Any = None  # {setting: values}, to plot the error against

    def __new__(cls, *arguments: Any, **settings: Any) -> "Problem":
        problem = super().__new__(cls)
        others = {name: value for name, value in settings.items() if name != "comm"}
        problem._recipe = Recipe(lambda comm, given: cls(comm, *arguments[1:], **given), others, arguments[1:])
        return problem

    def __init__(self, comm: MPI.Comm) -> None:
        """Build the mesh on `comm`, and set `self.space`."""

    def solve(self, *arguments: Any, **parameters: Any) -> fem.Function | Iterable[fem.Function]:
        """The state for one value of each parameter. A transient problem yields one for each time."""
        raise FemdaError(f"{type(self).__name__} needs a method solve(self, {', '.join(self.parameters)}).")

    def advance(self, *arguments: Any, **parameters: Any) -> fem.Function:
        """`advance(state, time, step, **parameters)`: the state `step` seconds after `time`. It also gets the `inputs`
        by name. It may change `state`, and must remember nothing of earlier calls."""
        names = ", ".join(["state, time, step", *self.parameters])
        raise FemdaError(f"{type(self).__name__} needs a method advance(self, {names}) that returns the later state.")

    def solve_slow(self, *arguments: Any, **parameters: Any) -> fem.Function:
        """The atom for one value of each slow parameter, such as a unit step at a position."""
        raise FemdaError(f"{type(self).__name__} needs a method solve_slow(self, {', '.join(self.slow_parameters)}).")


@dataclass(frozen=True)
class Recipe:
    """How a problem was built, so that it can be built again."""

    build: Callable[[MPI.Comm, Mapping[str, Any]], Problem]
    settings: Mapping[str, Any]
    arguments: tuple[Any, ...] = ()  # those given by place, which `build` knows
    words: tuple[str, ...] = ()  # the settings as the command line spelt them

    def __call__(self, comm: MPI.Comm, changes: Mapping[str, Any] | None = None) -> Problem:
        return self.build(comm, {**self.settings, **(changes or {})})


def recipe_of(problem: Problem) -> Recipe:
    return problem._recipe


def keep_recipe(problem: Problem, recipe: Recipe) -> None:
    problem._recipe = recipe


def member(problem: Problem, name: str, kind: Any) -> Any:
    """An optional member's value, or None. Collective."""
    with users_code(spaces.comm_of(problem.space), f"{type(problem).__name__}.{name}"):
        value = getattr(problem, name)
        value = value() if inspect.ismethod(value) else value
        if value is not None and not isinstance(value, kind):
            wanted = getattr(kind, "__name__", str(kind))
            raise FemdaError(
                f"{type(problem).__name__}.{name} is {type(value).__name__}, but femda reads this member as {wanted}. "
                "Correct it, or rename it if it means something else."
            )
    return value


def optional_member(problem: Problem, name: str, suits: Callable[[Any], bool]) -> Any:
    """As `member`, for a name that an older problem may use for something else: then it is left out. Collective."""
    value = getattr(problem, name)
    if inspect.ismethod(value) and not inspect.signature(value).parameters:
        value = member(problem, name, object)
    if value is None or suits(value):
        return value
    message = f"{type(problem).__name__}.{name} is left out: it is not what femda reads this member as."
    warnings.warn(f'{message} See the page "Problems"; or rename it, if it means something else.', FemdaWarning, 1)
    return None


def input_units(problem: Problem) -> dict[str, str]:
    """Of the known inputs, which only a problem with a time step has. Collective."""

    def suits(value: Any) -> bool:
        return isinstance(value, Mapping) and all(isinstance(unit, str) for unit in value.values())

    return dict(optional_member(problem, "inputs", suits) or {}) if problem.time_step is not None else {}


def _inputs_of(given: Any, names: Sequence[str]) -> list[float]:
    if given and not names:
        raise FemdaError('it yields inputs. Declare them, as in inputs = {"power": "W"}, and a `time_step`.')
    if set(given) != set(names) or not np.isfinite([*map(float, given.values())]).all():
        example = ", ".join(f'"{name}": ...' for name in names)
        raise FemdaError(f"each state needs a finite number for each of the `inputs`: yield state, {{{example}}}.")
    return [float(given[name]) for name in names]


def states(
    space: fem.FunctionSpace,
    solve: Callable[..., Any],
    values: Mapping[str, Any],
    names: Sequence[str] = (),
    inputs: list[list[float]] | None = None,
) -> Iterator[fem.Function]:
    """The checked states of one solve. Errors name the parameters, and reach all ranks.

    `inputs` gets the values that come with each state, under these `names`.
    """
    comm, doing = spaces.comm_of(space), f"The solve for {describe(values) or 'the problem'}"
    results: Iterator[Any] | None = None
    count, end = 0, object()
    while True:
        try:
            with users_code(comm, "it"):
                if results is None:
                    result = solve(**resolved(values))
                    several = isinstance(result, Iterable) and not isinstance(result, fem.Function | np.ndarray)
                    results = iter(result if several else [result])
                state: Any = next(results, end)
                paired = isinstance(state, tuple) and len(state) == 2 and isinstance(state[1], Mapping)
                state, given = state if paired else (state, {})
                if inputs is not None and isinstance(state, fem.Function):
                    inputs.append(_inputs_of(given, names))
                if not isinstance(state, fem.Function) and (state is not end or count == 0):
                    gave = "nothing" if state is end or state is None else type(state).__name__
                    raise FemdaError(f"it gave {gave}. Return a Function on the problem's space, or yield several.")
            if comm.allreduce(state is end, MPI.LOR):
                if not comm.allreduce(state is end, MPI.LAND):
                    raise FemdaError("it yields more states on some ranks than on others.")
                return
            owned = spaces.owned_values(space, state)
            with together(comm):
                if not np.isfinite(owned).all():
                    raise DivergedError("it diverged: the state holds NaN or infinity. Narrow the parameters' ranges.")
        except FemdaError as error:
            error.args = (f"{doing}: {error}",)
            raise
        count += 1
        yield state
