"""A set of sensors: linear functionals, as the rows of one distributed sparse matrix; or functions of those."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import scipy.sparse
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from ..algebra import spaces, sparse
from ..algebra.basis import Basis
from ..algebra.complex_spaces import as_real_part, is_complex, with_quadrature
from ..manifold.snapshots import Snapshots
from ..runtime import inputs
from ..runtime.errors import FemdaError
from ..runtime.pairs import as_complex
from ..runtime.parallel import require_same, total, users_code
from ..runtime.tall import blocks
from . import recipes
from .transfer import Piece, Transfer

Maker = TypeVar("Maker", bound=Callable[..., Any])

STRAIN, MICROSTRAIN, HEAT_FLUX = "strain", "microstrain", "heat flux"  # kinds of sensor that read no value of the field
NONLINEAR = "nonlinear"  # a unit may follow, in brackets


class Added(NamedTuple):
    """What the parameters add to the readings: slope · the modes' coefficients + intercept, with so much variance."""

    slope: np.ndarray
    intercept: np.ndarray
    variance: np.ndarray


class Nonlinear(NamedTuple):
    """Linear sensors, and the function of their readings. All calls are collective."""

    sensors: "Sensors"
    transfer: Transfer

    def read(self, ideal: np.ndarray) -> np.ndarray:
        """From rows of the linear readings."""
        with users_code(self.sensors.internal.comm, "The sensors' function"):
            return np.array([self.transfer(row) for row in ideal])

    def jacobian(self, ideal: np.ndarray) -> scipy.sparse.csr_matrix:
        with users_code(self.sensors.internal.comm, "The sensors' function"):
            return self.transfer.jacobian(ideal)


class Functionals:
    """Sensors as femda works with them. All calls are collective."""

    def __init__(
        self,
        space: fem.FunctionSpace,
        columns: scipy.sparse.csr_matrix,
        positions: np.ndarray,
        names: list[str],
        kinds: list[str],
    ) -> None:
        self.kinds = kinds  # empty for most
        self.recipes: Callable[[], np.ndarray] = partial(recipes.blank, space, len(positions))  # seldom asked for
        self.comm, self._positions, self.names = spaces.comm_of(space), positions, names  # a name may be empty
        # Each sensor's weight on what may change with the parameters: a form, or a column of a model's `Rests`.
        self.shares: dict[Any, np.ndarray] = {}
        self.added: Added | None = None
        # Lᵀ, shared out like the unknowns: a row of L can span the mesh, and no rank should hold that.
        self.weights = scipy.sparse.csr_matrix(columns)
        self.nonlinear: Nonlinear | None = None  # then the weights only say which unknowns each hangs on
        self.origin: Sensors | None = None  # nonlinear sensors that these are a linearisation of
        self.intercept: np.ndarray | float = 0.0  # what those add to the readings
        self.is_complex, self._space = is_complex(space), space  # then the weights read the real part

    @cached_property
    def pairs(self) -> "Sensors":
        """Real sensors for complex ones: the real part of each, and then its imaginary part."""
        names = [f"{name or f's{i}'} {part}" for i, name in enumerate(self.names) for part in ("re", "im")]
        positions, kinds = np.repeat(self._positions, 2, axis=0), np.repeat(self.kinds, 2).tolist()
        pairs = Sensors(self._space, with_quadrature(self.weights), positions, names, kinds)
        pairs.internal.is_complex = False
        return pairs

    @property
    def columns(self) -> scipy.sparse.csr_matrix:
        if self.nonlinear:
            raise FemdaError("This needs linear sensors, and these are nonlinear. Use those that they were made from.")
        return self.weights

    @cached_property
    def support(self) -> tuple[np.ndarray, scipy.sparse.csr_matrix]:
        """The owned unknowns that any sensor reads, and L on them alone."""
        rows = np.flatnonzero(np.diff(self.columns.indptr))
        return rows, self.columns[rows].T.tocsr()

    def observe(self, basis: Basis) -> np.ndarray:
        """L · basis, on every rank."""
        rows, matrix = self.support
        readings = np.empty((matrix.shape[0], len(basis)))
        for j, column in enumerate(basis.array.T):
            readings[:, j] = matrix @ column[rows]
        if self.comm.size > 1:
            for some in blocks(len(readings), 2**16):
                self.comm.Allreduce(MPI.IN_PLACE, readings[some])
        return readings

    def read(self, states: np.ndarray) -> np.ndarray:
        """(sensors, states), from this rank's rows of a few states. The sensors may be nonlinear."""
        if self.nonlinear:
            return self.nonlinear.read(self.nonlinear.sensors.internal.read(states).T).T
        rows, matrix = self.support
        return total(self.comm, matrix @ states[rows])

    def shares_of_rests(self) -> np.ndarray | None:
        """(the leading columns of a model's `Rests`, sensors), if they have any."""
        numbers = [key for key in self.shares if isinstance(key, int)]
        rows = [self.shares.get(k, np.zeros(len(self.names))) for k in range(max(numbers, default=-1) + 1)]
        return np.array(rows) if rows else None

    def weights_on(self, masks: np.ndarray) -> np.ndarray:
        """(sensors, masks): the size of each sensor's weights on each set of owned unknowns."""
        return total(self.comm, abs(self.weights).T @ masks.T.astype(float))

    def describe(self, index: Any) -> str:
        """A sensor as a message names it."""
        name = f" '{self.names[index]}'" if self.names[index] else ""
        place = self._positions[index]
        return f"{index}{name}" + ("" if np.isnan(place).any() else f" at {format_point(place)}")


class Sensors:
    """A set of m sensors, made by the functions of `femda.sensors`. All calls are collective.

    Join sets with `+`, and pick from one with `[]`.

    Attributes:
        space: The function space that they read.
        positions: (m, gdim), in the mesh's unit; NaN for a sensor that has no place.

    Examples:
        >>> both = sensors[:2] + femda.sensors.points(V, [(0.5, 0.5)], names=["middle"])
        >>> both.names, both(state).shape
        (['T0', 'T1', 'middle'], (3,))
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        columns: scipy.sparse.csr_matrix,
        positions: np.ndarray,
        names: Sequence[str] | None = None,
        _kinds: list[str] | None = None,
    ) -> None:
        if names is not None and (isinstance(names, str) or len(names) != len(positions)):
            raise FemdaError(f"`names` must be a list with one name for each of the {len(positions)} sensors.")
        self.space, self.positions = space, positions
        given = [""] * len(positions) if names is None else [str(name) for name in names]
        self.internal = Functionals(space, columns, positions, given, _kinds or [""] * len(positions))

    @property
    def names(self) -> list[str]:
        """The names given, or else s0, s1 and so on."""
        return [name or f"s{i}" for i, name in enumerate(self.internal.names)]

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """L, a distributed m × N matrix."""
        return PETSc.Mat().createTranspose(sparse.to_petsc(self.internal.comm, self.internal.columns))

    def __len__(self) -> int:
        return len(self.positions)

    def __repr__(self) -> str:
        return f"<{len(self)} sensors>"

    def __call__(self, state: fem.Function | PETSc.Vec | Snapshots) -> np.ndarray:
        """Read a state without noise.

        Args:
            state: A Function on the sensors' space, its PETSc vector, or `Snapshots`.

        Returns:
            The ideal readings, the same on every rank: (m,) for one state, and (states, m) for `Snapshots`. They are
            complex on a `HarmonicSolver`'s space.
        """
        if self.internal.is_complex:
            return as_complex(self.internal.pairs(state))
        if own := self.internal.nonlinear:
            ideal = own.sensors(state)
            return own.read(ideal) if ideal.ndim == 2 else own.read(ideal[None])[0]
        if isinstance(state, Snapshots):
            spaces.require_same_space(self.space, state.space, "The sensors and the snapshots")
            return np.vstack([self.internal.observe(block).T for _, block in state.internal.walk()])
        unknowns = spaces.vector(self.space, spaces.owned_values(self.space, state))
        shares = self.matrix.createVecLeft()
        self.matrix.mult(unknowns, shares)
        readings = np.concatenate(self.internal.comm.allgather(shares.array_r.copy()))
        unknowns.destroy()
        shares.destroy()
        return readings

    def __add__(self, other: "Sensors") -> "Sensors":
        if not isinstance(other, Sensors):
            return NotImplemented
        spaces.require_same_space(self.space, other.space, "The two sets of sensors")
        columns = scipy.sparse.hstack([self.internal.weights, other.internal.weights])
        first, second = self.internal.recipes, other.internal.recipes
        both = Sensors(
            self.space,
            columns,
            np.vstack([self.positions, other.positions]),
            self.internal.names + other.internal.names,
            self.internal.kinds + other.internal.kinds,
        )
        if self.internal.nonlinear or other.internal.nonlinear:
            left, right = as_nonlinear(self), as_nonlinear(other)
            both.internal.nonlinear = Nonlinear(left.sensors + right.sensors, left.transfer + right.transfer)
        ours, theirs = self.internal.shares, other.internal.shares
        both.internal.shares = {
            key: np.append(ours.get(key, np.zeros(len(self))), theirs.get(key, np.zeros(len(other))))
            for key in ours | theirs
        }
        return with_recipes(both, _Joined([*_pieces(first), *_pieces(second)]))

    def __radd__(self, other: Any) -> "Sensors":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __getitem__(self, indices: Any) -> "Sensors":
        try:
            chosen = np.arange(len(self))[indices].ravel()
        except IndexError as error:
            raise _NoSuchSensor(f"These indices do not pick from {len(self)} sensors: {error}.") from None
        require_same(self.internal.comm, "sensors' indices", chosen.astype(float))
        if not len(chosen):
            raise FemdaError("These indices pick no sensor at all.")
        whole = self.internal.recipes
        some = Sensors(
            self.space,
            self.internal.weights[:, chosen],
            self.positions[chosen],
            [self.internal.names[i] for i in chosen],
            [self.internal.kinds[i] for i in chosen],
        )
        if (own := self.internal.nonlinear) and any(kind.startswith(NONLINEAR) for kind in some.internal.kinds):
            some.internal.nonlinear = Nonlinear(own.sensors, own.transfer[chosen])
        some.internal.is_complex = self.internal.is_complex
        some.internal.shares = {key: row[chosen] for key, row in self.internal.shares.items() if row[chosen].any()}
        return with_recipes(some, lambda: whole()[chosen])

    def combined(self, weights: Any, name: str = "") -> "Sensors":
        """One sensor that reads a weighted sum of these, such as a difference of two pressures.

        Args:
            weights: One number, or (m,).
            name: The new sensor's.
        """
        require_same(self.internal.comm, "weights", weights := inputs.broadcast("weights", weights, (len(self),)))
        column = scipy.sparse.csr_matrix(weights[:, None])
        one = Sensors(self.space, self.internal.columns @ column, np.full_like(self.positions[:1], np.nan), [name])
        one.internal.shares = {key: own[None] @ weights for key, own in self.internal.shares.items()}
        return one


def also_complex(make: Maker) -> Maker:
    """Lets a function that makes sensors on a real space take a complex one."""

    @wraps(make)
    def made(space: fem.FunctionSpace, *arguments: Any, **keywords: Any) -> Sensors:
        if not is_complex(space):
            return make(space, *arguments, **keywords)
        real = make(space.real, *arguments, **keywords)
        own = real.internal
        return Sensors(space, as_real_part(own.columns), real.positions, own.names, own.kinds)

    return cast(Maker, made)


def as_nonlinear(sensors: Sensors) -> Nonlinear:
    return sensors.internal.nonlinear or Nonlinear(sensors, Transfer.of(Piece(len(sensors), len(sensors))))


def same_sensors(one: Sensors, other: Sensors | None) -> bool:
    """Whether both read the same, in the same order. Collective."""
    if other is None or one is other or len(one) != len(other) or one.internal.nonlinear or other.internal.nonlinear:
        return one is other
    own, theirs = one.internal.columns, other.internal.columns
    is_same = own.shape == theirs.shape and abs(own - theirs).sum() <= 1e-12 * abs(own).sum()
    return bool(total(one.internal.comm, int(not is_same)) == 0)


def with_recipes(sensors: Sensors, table: Callable[[], np.ndarray]) -> Sensors:
    sensors.internal.recipes = table
    return sensors


class _Joined(list[Callable[[], np.ndarray]]):
    """Flat, so that a sum of thousands of sensors does not nest as deep."""

    def __call__(self) -> np.ndarray:
        return np.vstack([piece() for piece in self])


def _pieces(table: Callable[[], np.ndarray]) -> list[Callable[[], np.ndarray]]:
    return table if isinstance(table, _Joined) else [table]


class _NoSuchSensor(FemdaError, IndexError):
    """An IndexError too, which ends iteration."""


def format_point(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"
