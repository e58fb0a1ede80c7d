"""A training that chooses its own parameters, until snapshots that are left out are met well enough."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..algebra.basis import Basis
from ..algebra.products import InnerProduct
from ..files.states.runs import Outcome, Run
from ..inference.design.guidance import next_points
from ..inference.design.held_out import left_out_errors
from ..manifold import parameters
from ..manifold.streaming import Stream
from ..runtime import inputs
from ..runtime.errors import FemdaError, FemdaWarning
from ..runtime.parallel import on_root

MOST_SOLVES = 1024  # unless the user says otherwise
_CANDIDATES, _STATES = 8192, 16  # to choose from; of each run, that are looked at
_FINER = 0.1  # of the error that is asked for: smaller directions are ignored


class Guide:
    """Gives batches of parameters, and sees each outcome before it chooses the next. All calls are collective."""

    def __init__(self, ranges: Mapping[str, Any], product: InnerProduct, until: float, most: int, seed: int) -> None:
        if not 0 < inputs.broadcast("until", until, ()) < 1:
            raise FemdaError(f"`until` is a relative error, between 0 and 1; it is {until}.")
        if not ranges:
            raise FemdaError("`until` chooses parameters, and the problem has none.")
        self._ranges, self._product, self.until, self._most = ranges, product, until, most
        self._points = parameters.quantiles(ranges, max(_CANDIDATES, 2 * most), seed)
        self._stream, self._counts, self._tried = Stream(product, None, _FINER * until), list[int](), list[int]()
        self.size, self.worst = 0.0, np.inf

    def see(self, outcome: Outcome) -> None:
        states = []
        if isinstance(outcome, Run):
            wanted = set(np.linspace(0, outcome.count - 1, _STATES).round().astype(int).tolist())
            every = (column for block in outcome.blocks() for column in block.T)
            states = [np.array(column) for k, column in enumerate(every) if k in wanted]
            self._stream.take(Basis.of(self._product.space, np.column_stack(states)))
        self._counts.append(len(states))

    def __iter__(self) -> Iterator[list[dict[str, Any]]]:
        batch = list(range(min(self._most, 8 * self._points.shape[1])))
        while batch:
            self._tried += batch
            yield parameters.at(self._ranges, self._points[batch])
            batch, self.size, self.worst = on_root(self._stream.comm, self._next)
        if self.worst > self.until:
            message = (
                f"The training stopped at {len(self._tried)} solves, where a snapshot that is left out is still "
                f"missed by {self.worst:.2g}, not {self.until:g}. Allow more, with --snapshots."
            )
            warnings.warn(message, FemdaWarning, 1)

    def _next(self) -> tuple[list[int], float, float]:
        solved, room = np.flatnonzero(self._counts), self._most - len(self._tried)
        if len(solved) < 3 or self._stream.basis is None:
            return [], 0.0, np.inf
        rows = self._stream.coefficients()
        size = self.size or float(np.sqrt(rows.var(axis=0).sum()))  # of the first batch, which fills the ranges evenly
        runs = np.repeat(np.arange(len(self._counts)), self._counts)
        errors = left_out_errors(rows, runs, _FINER * self.until * size) / size if size else np.zeros(1)
        if errors.max() <= self.until or not room:
            return [], size, float(errors.max())
        # Beside a solve that diverged, the error counts as none.
        each = np.zeros(len(self._tried))
        each[solved] = errors
        free = np.setdiff1d(np.arange(len(self._points)), self._tried)
        count = min(room, max(4, len(self._tried) // 8))
        chosen = next_points(self._points[self._tried], each, self._points[free], count)
        return free[chosen].tolist(), size, float(errors.max())
