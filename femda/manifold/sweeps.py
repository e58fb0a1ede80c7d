"""Frequency sweeps of a harmonic problem, from its Galerkin projection on the modes.

A few snapshots span a band, but say little of how large each mode is at a frequency between them. The projected K, C
and M do, for the cost of a dense solve.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ..algebra import spaces, sparse
from ..algebra.basis import Basis
from ..algebra.complex_spaces import ComplexSpace, as_real_part
from ..algebra.products import InnerProduct
from ..runtime.parallel import total
from .harmonic import FREQUENCY, Assembly
from .problem import states

_MOST_SWEPT = 256  # snapshots
_NODES = 9  # frequencies at which forms that follow the frequency are assembled
_GOLDEN = (5**0.5 - 1) / 2
_FAITHFUL = 0.2  # the most by which the projected solutions may miss half of the snapshots' shapes


@dataclass(frozen=True, eq=False)
class Sweeps:
    """Rows are solutions. Each has the parameters of a snapshot, but for its frequency."""

    band: tuple[float, float]
    frequencies: np.ndarray
    snapshots: np.ndarray
    coefficients: np.ndarray  # complex

    def leading(self, n: int) -> "Sweeps":
        return replace(self, coefficients=self.coefficients[:, :n])


class Projection:
    """On the modes without their Dirichlet values, and last on those values themselves. All calls are collective."""

    def __init__(self, modes: Basis, product: InnerProduct, first: Assembly) -> None:
        self._space: ComplexSpace = modes.space
        self._duals, free = modes.times(product.matrix), modes.array[::2] * ~first.fixed[:, None]
        sizes, vectors = np.linalg.eigh(product.internal.gram(Basis.of(self._space, as_real_part(free))))
        kept = sizes > 1e-10 * sizes[-1]
        self._basis = Basis.of(self._space.real, np.c_[free @ (vectors[:, kept] / sizes[kept] ** 0.5), first.values])
        self._last, self._matrices = first, list(map(self._projected, first.matrices))

    def _projected(self, rows: Any) -> np.ndarray:
        return self._basis.dot(self._basis.times(sparse.to_petsc(self._basis.comm, rows, rows.shape[0])))[:-1]

    def _differ(self, one: Any, other: Any) -> bool:
        return bool(self._basis.comm.allreduce(one is not other and bool((one != other).sum()), MPI.LOR))

    def is_same(self, one: Assembly, other: Assembly) -> bool:
        pairs = zip((*one.matrices, one.load, one.values), (*other.matrices, other.load, other.values), strict=True)
        return not any(self._differ(*pair) for pair in pairs)

    def __call__(self, assembly: Assembly) -> list[np.ndarray]:
        """K, ωC, M and f; and the matrix from the solution to the modes' coefficients. With ωC, both viscous and
        hysteretic damping are linear in the frequency."""
        basis, has_moved = self._basis, self._differ(assembly.values, self._last.values)
        basis.array[:, -1] = assembly.values
        for index, rows in enumerate(assembly.matrices):
            if has_moved or self._differ(rows, self._last.matrices[index]):
                self._matrices[index] = self._projected(rows)
        self._last, (stiffness, damping, mass) = assembly, self._matrices
        load = total(basis.comm, [part @ basis.array[:, :-1] for part in (assembly.load.real, assembly.load.imag)])
        back = total(basis.comm, self._duals.array[::2].T @ basis.array)
        return [stiffness, 2 * np.pi * assembly.frequency * damping, mass, load[0] + 1j * load[1], back]


def _solution(frequency: float, nodes: np.ndarray, terms: Sequence[list[np.ndarray]]) -> np.ndarray:
    """The terms are interpolated between their frequencies."""
    right = int(np.clip(np.searchsorted(nodes, frequency), 1, len(nodes) - 1))
    share = (frequency - nodes[right - 1]) / (nodes[right] - nodes[right - 1])
    pairs = zip(terms[right - 1], terms[right], strict=True)
    stiffness, damping, mass, load, back = (
        one if one is other else one + share * (other - one) for one, other in pairs
    )
    matrix = stiffness + 1j * damping - (2 * np.pi * frequency) ** 2 * mass
    return back @ np.append(np.linalg.solve(matrix[:, :-1], load - matrix[:, -1]), 1)


def _assemblies(space: ComplexSpace, solve: Callable[..., Any], values: Mapping[str, Any]) -> list[Assembly]:
    """What the problem hands its solver, which solves nothing meanwhile."""
    space.handlers.append((seen := list[Assembly]()).append)
    try:
        list(states(space, solve, values))
    finally:
        space.handlers.pop()
    return seen


def swept(
    solve: Callable[..., Any],
    runs: Sequence[Mapping[str, Any]],
    modes: Basis,
    coefficients: np.ndarray,
    product: InnerProduct,
    band: tuple[float, float],
    frequencies: np.ndarray,
) -> Sweeps | None:
    """The snapshots, with the parameters of these `runs`, take turns at the `frequencies`. None if `solve` does more to
    the state than call the solver once. Collective."""
    space, count, comm = modes.space, min(len(runs), _MOST_SWEPT), spaces.comm_of(modes.space)
    turns = np.argsort(np.arange(count) * _GOLDEN % 1)[np.arange(len(frequencies)) % count]
    rows, misses, projection = np.zeros((len(turns), len(modes)), complex), [], None
    nodes = np.geomspace(max(band[0], band[1] / 1000), band[1], _NODES)
    for k, values in enumerate(runs[:count]):
        ends = [_assemblies(space, solve, {**values, FREQUENCY: float(node)}) for node in nodes[[0, -1]]]
        if any([own.frequency for own in seen] != [node] for seen, node in zip(ends, nodes[[0, -1]], strict=True)):
            return None
        (low,), (high,) = ends
        projection = projection or Projection(modes, product, low)
        between = [] if projection.is_same(low, high) else nodes[1:-1].tolist()
        each = [low, *(_assemblies(space, solve, {**values, FREQUENCY: node})[0] for node in between), high]
        terms = np.array([own.frequency for own in each]), list(map(projection, each))
        for row in np.flatnonzero(turns == k)[(comm.rank + k) % comm.size :: comm.size]:
            rows[row] = _solution(frequencies[row], *terms)
        again, known = _solution(values[FREQUENCY], *terms), coefficients[k]
        misses.append(1 - abs(np.vdot(again, known)) ** 2 / (np.vdot(again, again) * np.vdot(known, known) or 1).real)
    if comm.bcast(np.median(misses) > _FAITHFUL**2):
        return None
    return Sweeps(band, frequencies, turns, total(comm, rows.view(float)).view(complex))
