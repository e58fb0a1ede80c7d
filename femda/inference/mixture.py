"""The default's model for one set of sensors: each shape of noise, length and size, weighed by the readings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from .averaging import Average, Term
from .blending import Blend
from .compression import Compression, Span
from .levels import Levels, Seen
from .likeliest import Likeliest
from .local_terms import Locals
from .neighbourhoods import Neighbourhoods
from .scatter import Channels, Shape, shapes
from .sizes import Nodes

_BELIEVED = 0.9  # a stated noise that is this likely is not held against other shapes


@dataclass(frozen=True)
class Table:
    """What the nodes' likelihoods share among frames."""

    nodes: Nodes
    inverses: np.ndarray  # 1 / (s² + t), as (levels, nodes, n)
    log_determinants: np.ndarray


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
        coordinates, rest = self.compression(inside, outside)
        return self.levels.see(coordinates, (rest**2).sum(axis=0) * (len(coordinates) < self.levels.m))

    def term(self, seen: Seen, stated: float | None) -> Term:
        """With the logarithms of its weights, not yet normalised."""
        table = self.table(stated)
        squares = seen.along**2 @ table.inverses.swapaxes(1, 2)
        squares += seen.rest[..., None] / table.nodes.totals[:, None]
        scores, widening = table.nodes.score(squares, self.levels.m)
        scores += np.log(self.shape.odds) - table.log_determinants[:, None] / 2
        return Term(self.levels, table.nodes, table.inverses, seen, scores, widening)


class Mixture:
    """y = G θ + H b + noise, with θ standard normal. Frames are columns."""

    def __init__(
        self,
        design: np.ndarray,
        update: np.ndarray,
        spectra: np.ndarray,
        channels: Channels,
        truncation: float,
        near: Neighbourhoods | None = None,
    ) -> None:
        """`design` is G, `update` is H, and `spectra` are the variances of b for each length. `truncation` is the
        variance that POD left out, over the signal's square."""
        used, n = np.append(np.ones(design.shape[1], dtype=bool), update.any(axis=0)), design.shape[1]
        columns = np.empty((len(design), np.count_nonzero(used)), order="F")
        columns[:, :n] = design
        for place, column in enumerate(np.flatnonzero(used[n:]), n):
            columns[:, place] = update[:, column]
        self._near, self._span = near, Span(columns, channels.floor)
        self.hypotheses = [
            Hypothesis(shape, channels, self._span, used, spectra, truncation) for shape in shapes(channels)
        ]

    @staticmethod
    def numbers(m: int, n: int, k: int) -> int:
        """About how many one holds, for m sensors, n modes and k functions."""
        rows = min(m, n + k)
        return m * rows + 4 * (rows * (4 * rows + 5 * k + 50 * n) + 50 * n * n + 10_000)

    def weigh(self, readings: np.ndarray, stated: float | None, only_white: bool = False) -> Average:
        """`stated` is the noise's variance over the floor's square, if the user knows it."""
        inside, outside = self._span.split(readings)
        white, *others = self.hypotheses
        terms = [white.term(white.see(inside, outside), stated)]
        doubted = np.full(readings.shape[1], not only_white)
        if stated and not only_white:
            chances = np.exp(terms[0].weights - terms[0].weights.max(axis=(0, 2), keepdims=True)).sum(axis=0)
            doubted = chances[:, terms[0].nodes.found :].sum(axis=1) < _BELIEVED * chances.sum(axis=1)
        for hypothesis in others if doubted.any() else ():
            terms.append(hypothesis.term(hypothesis.see(inside, outside), stated))
            terms[-1].weights[:, ~doubted] = -np.inf
        top = np.max([term.weights.max(axis=(0, 2)) for term in terms], axis=0)[:, None]
        terms = [term.exponentiated(top) for term in terms]
        whole = np.sum([term.weights.sum(axis=(0, 2)) for term in terms], axis=0)[:, None]
        for term in terms:
            term.weights /= whole
        evidence = (top + np.log(whole))[:, 0]
        if self._locals is None or only_white:
            return Average(terms, evidence)
        local = self._locals.term(terms[0].seen, white.table(stated).nodes.without_update())
        theirs = local.normalise()
        both = np.logaddexp(evidence, theirs)
        return Blend(terms, both - np.log(2), local, np.exp(theirs - both))

    @cached_property
    def _locals(self) -> Locals | None:
        white = self.hypotheses[0]
        return Locals(self._near, white.levels, white.compression.log_determinant) if self._near else None

    def held(self, average: Average, columns: np.ndarray) -> np.ndarray:
        """The mean of (θ, b) for other columns of readings, under the weights of one frame. It is linear in them."""
        inside, outside = self._span.split(columns)
        means = []
        for hypothesis, term in zip(self.hypotheses, average.terms, strict=False):
            if term.weights.any():
                means.append(term.mean(hypothesis.see(inside, outside)))
        mean = np.sum(means, axis=0)
        if isinstance(average, Blend):
            mean *= 1 - average.chance
            mean[: len(average.local.mean)] += average.chance * average.local.response(
                self.hypotheses[0].see(inside, outside)
            )
        return mean

    def likelihood(self, average: Average, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """T and c such that one frame's −2 log likelihood is about |T θ − c|². The misfit has the likeliest shape, and
        the mean of the covariances of that shape's nodes."""
        shape = average.likeliest[0][0]
        compression, term = self.hypotheses[shape].compression, average.terms[shape]
        coordinates = compression(*self._span.split(readings[:, None]))[0]
        columns = term.levels.padded(np.hstack([compression.columns[:, : term.levels.n], coordinates]))
        whitened = scipy.linalg.solve_triangular(np.linalg.cholesky(term.misfit_covariance()), columns, lower=True)
        triangle = np.linalg.qr(whitened, mode="r")
        return triangle[:, :-1], triangle[:, -1]
