"""The default's model for one set of sensors: each shape of noise, length and size, weighed by the readings."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.linalg

from .averaging import Average, Term
from .blending import Blend
from .compression import Span
from .hypothesis import Hypothesis
from .local_terms import Locals
from .neighbourhoods import Neighbourhoods
from .offsets import Offsets
from .scatter import Channels, shapes
from .screening import could_be_coloured, likely

DENSE = 1000  # sensors from which shapes of noise are screened, and gaps are filled
_PLAIN = 8.0  # in log likelihood: an update that gains less is not needed
_BELIEVED = 0.9  # a stated noise that is this likely is not held against other shapes


class Mixture:
    """y = G θ + H b + noise, with θ standard normal. Frames are columns."""

    def __init__(
        self,
        columns: np.ndarray,
        spectra: np.ndarray,
        channels: Channels,
        truncation: float,
        near: Neighbourhoods | None = None,
    ) -> None:
        """`columns` are [G H], and are used up. `spectra` are the variances of b for each length. `truncation` is the
        variance that POD left out, over the signal's square."""
        columns, n = np.asfortranarray(columns), columns.shape[1] - spectra.shape[1]
        self._used = used = np.append(np.ones(n, dtype=bool), columns[:, n:].any(axis=0))
        for place, column in enumerate(np.flatnonzero(used) if not used.all() else ()):
            columns[:, place] = columns[:, column]
        self._near, self.span = near, Span(columns[:, : np.count_nonzero(used)], channels.floor)
        self.is_dense = len(columns) >= max(DENSE, 1.5 * self.span.basis.shape[1])
        self.hypotheses = [
            Hypothesis(shape, channels, self.span, used, spectra, truncation) for shape in shapes(channels)
        ]
        self.offsets = Offsets(self.hypotheses[0], channels)

    def read(self, unknowns: np.ndarray) -> np.ndarray:
        """Rows of x [G H]ᵀ."""
        return unknowns[:, self._used] @ self.span.triangle.T @ self.span.basis.T * self.span.floor

    @staticmethod
    def numbers(m: int, n: int, k: int) -> int:
        """About how many one holds, for m sensors, n modes and k functions."""
        rows = min(m, n + k)
        return m * rows + 4 * (rows * (4 * rows + 5 * k + 100 * n) + 50 * n * n + 10_000)

    def weigh(self, readings: np.ndarray, stated: float | None, only_white: bool = False) -> Average:
        """`stated` is the noise's variance over the floor's square, if the user knows it."""
        scaled = np.array(readings, dtype=float, order="C")
        scaled /= self.span.floor[:, None]
        return self.weigh_scaled(scaled, self.span.basis.T @ scaled, stated, only_white, np.empty(0, dtype=int))

    def _screened(
        self, white: Term, scaled: np.ndarray, inside: np.ndarray, outside: np.ndarray, gaps: np.ndarray
    ) -> np.ndarray:
        """The frames whose noise could be other than white. Where that needs no update, others will need none."""
        each, n = [hypothesis.compression for hypothesis in self.hypotheses], white.levels.n
        tops = white.weights.max(axis=2)
        is_plain, found = tops[0] > tops.max(axis=0) - _PLAIN, np.empty(inside.shape[1], dtype=bool)
        if is_plain.any():
            found = could_be_coloured(each, self.span.rest(scaled, inside[:n]), n, gaps)
        if not is_plain.all():
            found[~is_plain] = could_be_coloured(each, outside[:, ~is_plain], len(inside), gaps)
        return found

    def _coloured(
        self, inside: np.ndarray, outside: np.ndarray, stated: float | None, gaps: np.ndarray
    ) -> Iterator[Term]:
        """Each shape but the white one that may matter. It has no weight in the frames for which it does not."""
        (m, frames), rank, each = outside.shape, len(inside), [h.compression for h in self.hypotheses]
        summed = [compression.summed(inside, outside) for compression in each]
        wanted = np.ones((len(each), frames), dtype=bool)
        if self.is_dense:
            wanted = likely(each, [squares for _, squares in summed], rank, gaps, m)
        for index, hypothesis in enumerate(self.hypotheses):
            if index and wanted[index].any():
                term = hypothesis.term(index, hypothesis.seen(*summed[index]), stated, gaps)
                term.weights[:, ~wanted[index]] = -np.inf
                yield term

    def weigh_scaled(
        self, scaled: np.ndarray, inside: np.ndarray, stated: float | None, only_white: bool, gaps: np.ndarray
    ) -> Average:
        """From readings over the floor, and their coordinates. The `gaps` are filled, and do not count."""
        white, outside = self.hypotheses[0], self.span.rest(scaled, inside)
        terms = [white.term(0, white.see(inside, outside), stated, gaps)]
        doubted = np.full(inside.shape[1], not only_white)
        if stated and not only_white:
            chances = np.exp(terms[0].weights - terms[0].weights.max(axis=(0, 2), keepdims=True)).sum(axis=0)
            doubted = chances[:, terms[0].nodes.found :].sum(axis=1) < _BELIEVED * chances.sum(axis=1)
        if self.is_dense and doubted.any():
            doubted &= self._screened(terms[0], scaled, inside, outside, gaps)
        if doubted.all():
            terms += self._coloured(inside, outside, stated, gaps)
        elif doubted.any():
            rival = terms[0].weights[:, doubted].max(axis=(0, 2))
            others = self._coloured(inside[:, doubted], outside[:, doubted], stated, gaps)
            terms += [term.among(doubted) for term in others if term.matters_beside(rival)]
        top = np.max([term.weights.max(axis=(0, 2)) for term in terms], axis=0)[:, None]
        terms = [term.exponentiated(top) for term in terms]
        whole = np.sum([term.weights.sum(axis=(0, 2)) for term in terms], axis=0)[:, None]
        for term in terms:
            term.weights /= whole
        evidence = (top + np.log(whole))[:, 0]
        if self._locals is None or only_white:
            return Average(terms, evidence)
        local = self._locals.term(
            terms[0].seen, white.table(stated).nodes.without_update(), len(gaps), white.absent(stated, gaps)[0]
        )
        theirs = local.normalise()
        both = np.logaddexp(evidence, theirs)
        return Blend(terms, both - np.log(2), local, np.exp(theirs - both))

    @cached_property
    def _locals(self) -> Locals | None:
        white = self.hypotheses[0]
        return Locals(self._near, white.levels, white.compression.log_determinant) if self._near else None

    def held(self, average: Average, columns: np.ndarray) -> np.ndarray:
        """The mean of (θ, b) for other columns of readings, under the weights of one frame. It is linear in them."""
        inside, outside = self.span.split(columns)
        means = []
        for term in average.terms:
            if term.weights.any():
                means.append(term.mean(self.hypotheses[term.shape].see(inside, outside)))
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
        compression, term = self.hypotheses[shape].compression, next(t for t in average.terms if t.shape == shape)
        coordinates = compression(*self.span.split(readings[:, None]))[0]
        columns = term.levels.padded(np.hstack([compression.columns[:, : term.levels.n], coordinates]))
        whitened = scipy.linalg.solve_triangular(np.linalg.cholesky(term.misfit_covariance()), columns, lower=True)
        triangle = np.linalg.qr(whitened, mode="r")
        return triangle[:, :-1], triangle[:, -1]
