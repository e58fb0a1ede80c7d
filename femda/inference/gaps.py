"""Frames of many sensors with scattered gaps, by the factors of a frame without them.

At one node, a gap that holds its expected value given all other readings says nothing new, so the posterior's mean is
that of the readings which are present. The gaps are filled at the frame's likeliest node. That costs a downdate of
their number, where a pattern's own factors would cost one of the sensors'.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from .averaging import Average
from .hypothesis import Hypothesis
from .mixture import Mixture
from .roots import root
from .sizes import SHARES, USUAL

_ROUNDS = 6
_GAIN = 1.0  # in log evidence, below which another round is not worth it
_HOLE = 3.0  # directions of the model that the gaps all but hide


@dataclass(frozen=True)
class Node:
    shape: int
    level: int
    total: float


class Downdate:
    """The gaps' block of the readings' precision at a node is (S − U Uᵀ) / (t (1 − f)), over the floor's square."""

    def __init__(self, hypothesis: Hypothesis, node: Node, gaps: np.ndarray) -> None:
        levels, self._hypothesis, self._gaps = hypothesis.levels, hypothesis, gaps
        noise, singular = 1 - levels.shares[node.level], levels.singular[node.level]
        self._rotation = levels.rotations[levels.length[node.level]]
        self._lessened = np.sqrt(np.maximum(1 - noise * levels.inverse[node.level], 0))
        self._duals = levels.dual[node.level] * np.sqrt(noise * singular**2 / (singular**2 + node.total))
        self._precision, self.rows = hypothesis.compression.rows_of(gaps)
        self._low, self.variance = self._weighted(self.rows.T).T, node.total * noise
        self._solve = _solver(self._precision[:, gaps], self._low)

    def _weighted(self, coordinates: np.ndarray) -> np.ndarray:
        rotated = self._rotation.T @ coordinates
        return np.vstack([self._lessened[:, None] * rotated, self._duals.T @ rotated])

    def steps(self, scaled: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """What to add at the gaps of columns of readings over the floor, which have these whitened coordinates."""
        return self._solve(self._low @ self._weighted(coordinates) - self._precision @ scaled)

    def covariance(self) -> np.ndarray:
        """Of the whitened coordinates, from not knowing the gaps; at a widening of 1."""
        return self.variance * self.rows.T @ self._solve(self.rows)


def _solver(sparse: scipy.sparse.csr_matrix, low: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """With sparse − low lowᵀ; by Woodbury's identity, if that is the smaller system."""
    if len(low) <= low.shape[1]:
        return partial(scipy.linalg.cho_solve, scipy.linalg.cho_factor(sparse.toarray() - low @ low.T))
    is_diagonal, diagonal = sparse.nnz == len(low), sparse.diagonal()[:, None]
    first = (lambda columns: columns / diagonal) if is_diagonal else scipy.sparse.linalg.splu(sparse.tocsc()).solve
    spread = first(low)
    inner = scipy.linalg.cho_factor(np.eye(low.shape[1]) - low.T @ spread)
    return lambda columns: first(columns) + spread @ scipy.linalg.cho_solve(inner, spread.T @ columns)


def are_scattered(whole: Mixture, present: np.ndarray) -> bool:
    """Whether the gaps leave no hole: in one, the filling would bear out whichever update it was made with."""
    if (count := np.count_nonzero(~present)) > len(present) / 2:
        return False
    rows = whole.span.basis[~present]
    if np.sum(rows**2) <= _HOLE:
        return True
    hidden = rows @ rows.T if count < rows.shape[1] else rows.T @ rows
    square = hidden @ hidden
    return bool(np.sum(square**2) <= _HOLE or np.sum((square @ square) ** 2) <= _HOLE)


@dataclass(frozen=True)
class Filling:
    node: Node
    values: np.ndarray


class Gapped:
    """Stands in for the `Mixture` of the sensors that are present, for one frame."""

    def __init__(self, whole: Mixture, present: np.ndarray, filling: Filling | None = None) -> None:
        self._whole, self._present, self._gaps, self.filling = whole, present, np.flatnonzero(~present), filling

    def _scaled(self, columns: np.ndarray) -> np.ndarray:
        scaled = np.zeros((len(self._present), columns.shape[1]))
        scaled[self._present] = columns
        return scaled / self._whole.span.floor[:, None]

    def _fill(self, downdate: Downdate, node: Node, scaled: np.ndarray, inside: np.ndarray) -> None:
        """In place."""
        compression, basis = self._whole.hypotheses[node.shape].compression, self._whole.span.basis
        steps = downdate.steps(scaled, compression.coordinates(scaled, inside))
        scaled[self._gaps] += steps
        inside += basis[self._gaps].T @ steps

    def weigh(self, readings: np.ndarray, stated: float | None, only_white: bool = False) -> Average:
        span, scaled = self._whole.span, self._scaled(readings)
        if self.filling:
            scaled[self._gaps, 0] = self.filling.values / span.floor[self._gaps]
        inside, evidence = span.basis.T @ scaled, -np.inf

        def weighed() -> Average:
            return self._whole.weigh_scaled(scaled, inside, stated, only_white, self._gaps)

        if self.filling:
            return self._completed(weighed())
        # The first filling is by an update of middle size and length, and white noise.
        level = len(SHARES) + len(SHARES) // 2
        node = Node(0, level, (stated or USUAL) / (1 - SHARES[len(SHARES) // 2 - 1]))
        for turn in range(_ROUNDS):
            self._fill(Downdate(self._whole.hypotheses[node.shape], node, self._gaps), node, scaled, inside)
            average, self.filling = weighed(), Filling(node, scaled[self._gaps, 0] * span.floor[self._gaps])
            (shape,), (level,), (total,), _ = average.likeliest
            is_same = (shape, level) == (node.shape, node.level) and abs(np.log(total / node.total)) < 0.5
            if turn and (is_same or average.log_evidence[0] < evidence + _GAIN):
                break
            node, evidence = Node(int(shape), int(level), float(total)), average.log_evidence[0]
        return self._completed(average)

    def _completed(self, average: Average) -> Average:
        average.unread = partial(self._unread, Average(average.terms, average.log_evidence))
        return average

    @cached_property
    def _downdate(self) -> Downdate:
        assert self.filling is not None
        return Downdate(self._whole.hypotheses[self.filling.node.shape], self.filling.node, self._gaps)

    def _unread(self, average: Average) -> np.ndarray:
        """Independent errors of x, as columns, that come from the gaps."""
        (shape,), (level,), (total,), (widening,) = average.likeliest
        hypothesis, term = self._whole.hypotheses[shape], next(t for t in average.terms if t.shape == shape)
        columns = root(widening * Downdate(hypothesis, Node(shape, level, total), self._gaps).covariance())
        return term.mean(hypothesis.levels.see(columns, np.zeros(columns.shape[1]))) / term.weights.sum()

    def _filled(self, columns: np.ndarray) -> np.ndarray:
        assert self.filling is not None
        scaled = self._scaled(columns)
        self._fill(self._downdate, self.filling.node, scaled, self._whole.span.basis.T @ scaled)
        return scaled * self._whole.span.floor[:, None]

    def held(self, average: Average, columns: np.ndarray) -> np.ndarray:
        return self._whole.held(average, self._filled(columns))

    def likelihood(self, average: Average, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        triangle, target = self._whole.likelihood(average, self._filled(readings[:, None])[:, 0])
        return triangle * np.sqrt(self._present.mean()), target * np.sqrt(self._present.mean())
