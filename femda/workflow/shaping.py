"""Learns a problem's family of shapes as data: its nodes, forms and derived fields, at many shapes and without a solve.

All calls are collective.
"""

import inspect
import itertools
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from ..algebra import spaces
from ..algebra.spanning import spanned
from ..estimators.families import Varying
from ..inference.parameters.surrogate import Surrogate
from ..manifold import parameters
from ..manifold.background import Background
from ..manifold.motion import Motion
from ..manifold.problem import Problem
from ..runtime.errors import FemdaError, FemdaWarning, listing
from ..runtime.parallel import total
from ..sensors import Sensors, recipes
from ..sensors.collection import with_recipes

_SHAPES = (1, 32, 128, 448, 768)  # by the count of parameters, enough for the highest degree
_TAIL = 1e-3  # of a distribution without ends
_ROUGH = 0.01  # a polynomial's relative error that is warned of


class Shaping:
    """The constructor tries every shape, so that one which folds the mesh is found before the solves."""

    def __init__(self, problem: Problem, motion: Motion) -> None:
        self._problem, self._motion, self._comm = problem, motion, spaces.comm_of(problem.space)
        ends = {name: _ends(name, problem.parameters[name]) for name in motion.names}
        free = [name for name, (low, high) in ends.items() if low < high]
        corners = [dict(zip(ends, corner, strict=True)) for corner in itertools.product(*map(np.unique, ends.values()))]
        spread = parameters.sample(ends, _SHAPES[min(len(free), len(_SHAPES) - 1)], seed=0)
        self.samples: list[dict[str, Any]] = spread + corners[:: -(-len(corners) // 64)] + corners[-1:]
        self.shapes = {name: np.array([float(values[name]) for values in self.samples]) for name in free}
        geometry = problem.space.mesh.geometry
        rest = geometry.x[:, : geometry.dim].copy()
        self.motion = self.varying("The mesh's motion", lambda: geometry.x[:, : geometry.dim] - rest)

    def _each(self, work: Callable[[], Any], count: int | None = None) -> Iterator[Any]:
        for values in self.samples[:count]:
            with self._motion.moved(values):
                result = work()
            yield result

    def first(self, work: Callable[[], Any]) -> Any:
        return next(self._each(work))

    def varies(self, work: Callable[[], np.ndarray]) -> bool:
        first, *others = self._each(work, 3)
        return bool(total(self._comm, sum(np.count_nonzero(~np.isclose(first, other, 1e-10, 0)) for other in others)))

    def varying(self, what: str, work: Callable[[], np.ndarray]) -> Varying:
        """Of the array that `work` gives while the mesh has each shape."""
        rows, coefficients = spanned(self._comm, (scipy.sparse.csr_matrix(a.reshape(1, -1)) for a in self._each(work)))
        modes = rows.toarray().T.reshape(*self.first(work).shape, rows.shape[0])
        return Varying(modes, coefficients, self._degree(what, coefficients))

    def _degree(self, what: str, known: np.ndarray) -> int:
        if not self.shapes:
            return 0
        fit = Surrogate(self.shapes, known)
        if (error := np.linalg.norm(fit.misses) / (np.linalg.norm(known) or 1)) > _ROUGH:
            message = (
                f"{what} can be kept only to {error:.1%}, as a polynomial in {listing(self.shapes)}. "
                "Narrow their ranges, or make `moved_nodes` smoother in them."
            )
            warnings.warn(message, FemdaWarning, 1)
        return fit.degree

    def number_forms(self, makers: Mapping[str, Callable[[], Any]], made: Mapping[str, Sensors | None]) -> None:
        """The sensors that have no recipe get a number. `makers` make the problem's members anew, by name."""
        self._forms: list[tuple[str, Callable[[], Any], int, np.ndarray]] = []
        first = 0
        for name, sensors in made.items():
            table = sensors.internal.recipes().copy() if sensors else np.empty((0, 1))
            if sensors and len(rows := np.flatnonzero(np.isin(table[:, 0], (recipes.UNKNOWN, recipes.FORM)))):
                _require_made_anew(self._problem, name)
                table[rows, 0], table[rows, 1], first = recipes.FORM, first + np.arange(len(rows)), first + len(rows)
                with_recipes(sensors, table.copy)
                self._forms.append((name, makers[name], len(sensors), rows))

    def _columns(self) -> scipy.sparse.csr_matrix:
        blocks = []
        for name, make, count, rows in self._forms:
            if len(sensors := make()) != count:
                raise FemdaError(
                    f"The problem's `{name}` hold forms or gauges, and their count changes with the shape. Keep it."
                )
            blocks.append(sensors.internal.columns[:, rows])
        return scipy.sparse.hstack(blocks, "csr")

    def forms(self, background: Background) -> Varying | None:
        """The degree is that which suits their readings of the snapshots."""
        if not self._forms:
            return None
        first, readings = self.first(self._columns), []
        sizes = np.sqrt(total(self._comm, np.asarray(first.multiply(first).sum(axis=0))[0]))
        scales, (owned, count) = scipy.sparse.diags(1 / np.where(sizes > 0, sizes, 1)), first.shape
        states = np.column_stack([background.internal.state(row) for row in background.coefficients[:8]])

        def rows() -> Iterator[scipy.sparse.csr_matrix]:
            for columns in self._each(self._columns):
                readings.append(total(self._comm, columns.T @ states))
                entries = (columns @ scales).tocoo()
                at = np.zeros(entries.nnz, dtype=int), entries.row.astype(np.int64) * count + entries.col
                yield scipy.sparse.csr_matrix((entries.data, at), (1, owned * count))

        basis, coefficients = spanned(self._comm, rows())
        entries, rank = basis.tocoo(), basis.shape[0]
        unknowns, sensors = np.divmod(entries.col, count)
        modes = scipy.sparse.csr_matrix(
            (entries.data * sizes[sensors], (unknowns, sensors * rank + entries.row)), (owned, count * rank)
        )
        known = np.array(readings) / np.maximum(np.linalg.norm(readings, axis=(0, 2)), 1e-300)[:, None]
        return Varying(modes, coefficients, self._degree("The quantities' forms", known.reshape(len(known), -1)))


def _ends(name: str, given: Any) -> tuple[float, float]:
    spread = parameters.distribution(name, given)
    values = spread.values if isinstance(spread, parameters.Listed) else spread.ppf(np.array([0, _TAIL, 1 - _TAIL, 1]))
    if not all(isinstance(value, numbers.Real) for value in values):
        raise FemdaError(f"The parameter '{name}' moves the mesh, so its values must be numbers.")
    finite = np.array(values, dtype=float)[np.isfinite(values)]
    return float(finite.min()), float(finite.max())


def _require_made_anew(problem: Problem, name: str) -> None:
    given = getattr(problem, name)
    entries = given.values() if isinstance(given, Mapping) else [given]
    stale = (
        isinstance(e, Sensors) and np.isin(e.internal.recipes()[:, 0], (recipes.UNKNOWN, recipes.FORM)).any()
        for e in entries
    )
    if not inspect.ismethod(given) and any(stale):
        raise FemdaError(
            f"{type(problem).__name__}.{name} holds sensors that were assembled once, but the mesh moves. "
            "Make it a method, which femda can call for each shape."
        )
