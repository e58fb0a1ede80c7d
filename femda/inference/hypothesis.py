"""One shape of noise for one set of sensors, with the factors that its frames share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .averaging import Term
from .compression import Compression, Span
from .levels import Levels, Seen
from .likeliest import Likeliest
from .scatter import Channels, Shape
from .sizes import Nodes


@dataclass
class Table:
    """What the nodes' likelihoods share among frames."""

    nodes: Nodes
    inverses: np.ndarray  # 1 / (s² + t), as (levels, nodes, n)
    log_determinants: np.ndarray
    each_gap: np.ndarray | None = None  # what one adds to those, if there have been any


@dataclass
class Hypothesis:
    """One shape of noise. Its factors are made when they are first needed."""

    shape: Shape
    channels: Channels
    span: Span
    used: np.ndarray  # the columns that the span holds: the modes, and the update's that any sensor reads
    spectra: np.ndarray
    truncation: float

    def __post_init__(self) -> None:
        self._table: Table | None = None
        self._likeliest: dict[int, Likeliest] = {}

    @cached_property
    def compression(self) -> Compression:
        return Compression(self.span, self.shape, self.channels)

    @cached_property
    def levels(self) -> Levels:
        columns = np.zeros((len(self.compression.columns), len(self.used)))
        columns[:, self.used] = self.compression.columns
        design, update = np.split(columns, [len(self.used) - self.spectra.shape[1]], axis=1)
        return Levels(design, update, self.spectra, len(self.span.floor))

    def table(self, stated: float | None) -> Table:
        if self._table is None or self._table.nodes.stated != stated:
            levels = self.levels
            nodes = Nodes.of(levels.updates, self.truncation, stated, self.shape.is_white)
            variances = levels.singular[:, None] ** 2 + nodes.totals[..., None]
            determinants = np.log(variances).sum(axis=2) + (levels.m - levels.n) * np.log(nodes.totals)
            determinants += levels.log_determinant[:, None] + self.compression.log_determinant
            self._table = Table(nodes, 1 / variances, determinants)
        return self._table

    def at(self, level: int) -> Likeliest:
        if level not in self._likeliest:
            if len(self._likeliest) * len(self.span.floor) * self.levels.n > 10**7:
                self._likeliest.clear()
            self._likeliest[level] = Likeliest(self.span, self.compression, self.levels, level)
        return self._likeliest[level]

    def see(self, inside: np.ndarray, outside: np.ndarray) -> Seen:
        """From `Span.split`."""
        return self.seen(*self.compression.summed(inside, outside))

    def seen(self, coordinates: np.ndarray, squares: np.ndarray) -> Seen:
        return self.levels.see(coordinates, squares * (len(coordinates) < self.levels.m))

    def absent(self, stated: float | None, gaps: np.ndarray) -> np.ndarray:
        """About what each node's log determinant gains when scattered sensors are left out."""
        table = self.table(stated)
        if not len(gaps):
            return np.zeros((1, 1))
        if table.each_gap is None:
            table.each_gap = np.log1p(-self.levels.leverages(table.inverses)) - np.log(table.nodes.noise)
        return len(gaps) * table.each_gap + self.compression.gaps_determinant(gaps)

    def term(self, index: int, seen: Seen, stated: float | None, gaps: np.ndarray) -> Term:
        """With the logarithms of its weights, not yet normalised."""
        table = self.table(stated)
        squares = seen.along**2 @ table.inverses.swapaxes(1, 2)
        squares += seen.rest[..., None] / table.nodes.totals[:, None]
        scores, widening = table.nodes.score(squares, self.levels.m - len(gaps))
        scores += (np.log(self.shape.odds) - (table.log_determinants + self.absent(stated, gaps)) / 2)[:, None]
        return Term(index, self.levels, table.nodes, table.inverses, seen, scores, widening)
