"""Gaussian models of one frame on a grid of hyperparameters, factorised so that all frames share the work.

In the coordinates of a `Compression`, a candidate says

    z = G a + H b + e,      a ~ N(mean, g S Sᵀ),      H b + e ~ N(0, g t Σ),      Σ = (1 − f) I + f K

Here G a includes the groups' errors, f is the model error's share of the misfit, and K = H diag(spectrum) Hᵀ is its
covariance for one length. One eigendecomposition of K serves all shares f. Then one SVD, Σ^(-1/2) G S = P diag(s) Qᵀ,
serves all sizes t, and g has a closed form. Frames are columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .. import hyperprior
from ..hyperprior import ERROR_SHARES, Scales, Sizes, Stated
from ..model import StateSpace
from ..terms.loads import NOWHERE, Window
from .compression import Compression


@dataclass(frozen=True)
class Components:
    """Gaussian priors on some of the operator's columns. The last `local` ones go only with white noise and no model
    error: where the readings need more, the others win."""

    columns: np.ndarray
    means: np.ndarray  # (components, columns)
    spreads: np.ndarray  # S
    chances: np.ndarray
    local: int = 0


@dataclass(frozen=True)
class Projection:
    """Frames as each candidate sees them."""

    along: np.ndarray  # (candidates, frames, r): Pᵀ Σ^(-1/2) (z − G mean)
    rest: np.ndarray  # (candidates, frames): the squared norm of all else
    apart: np.ndarray  # (bases, ρ, frames): the part of z that is orthogonal to G, in K's eigenvectors
    apart_along: np.ndarray  # its share of `along`


class Grid:
    """A *basis* is K's eigenvectors for one covariance and one length, or the load. Arrays have the candidates first,
    sorted by their bases."""

    def __init__(
        self,
        model: StateSpace,
        compressions: list[Compression],
        components: Components,
        has_error: bool = True,
        window: Window = None,
        like: "Grid | None" = None,
    ) -> None:
        """A load is stationary, unless it has a `window`. A grid `like` this one differs only in that."""
        self.model, self.compressions, self.components, self.window = model, compressions, components, window
        triangle, m = model.operator.triangle, len(model)
        factors = np.array([compression.factor for compression in compressions])
        design, self._error = factors @ triangle[:, components.columns], factors @ triangle[:, model.operator.error]
        self._lengths = len(model.spectra) + bool(model.loads) if has_error else 1
        self._decompose(has_error, like)
        self._enumerate(has_error)

        shifted = 1 - self.shares[:, None] + self.shares[:, None] * self._values[self.basis]
        self.inverse, self.root = 1 / shifted, shifted[..., None] ** -0.5  # Σ⁻¹ and Σ^(-1/2), in the basis
        self._log_determinants = np.log(shifted).sum(axis=1) + (m - shifted.shape[1]) * np.log1p(-self.shares)
        rotated = _flipped(self.rotations) @ np.repeat(design, self._lengths, axis=0)
        # With fewer rows than directions, those that no sensor sees are the same for all candidates.
        seen, self.unseen = components.spreads, components.spreads[..., :0]
        if design.shape[1] < seen.shape[2]:
            turned = seen @ np.linalg.qr(_flipped(design[0] @ seen), mode="complete")[0]
            seen, self.unseen = np.split(turned, [design.shape[1]], axis=2)
        whitened, spreads = self.root * rotated[self.basis], seen[self.component]
        left, self.singular, right = np.linalg.svd(whitened @ spreads, full_matrices=False)
        # Σ^(-1/2) P, and S Q. The first lies flipped in memory, so that all candidates of a basis take one product.
        self.duals, self.directions = _flipped(_flipped(self.root * left).copy()), spreads @ _flipped(right)
        self.leverages = (1 - (1 - self.shares[:, None]) * self.inverse).sum(
            axis=1
        ) / m  # the model error's, on average
        self.means = components.means[self.component]
        self._expected = (_flipped(whitened @ self.means[..., None]) @ left)[:, 0]

        # What G cannot explain is split off first, so that nothing cancels when that is tiny.
        spans, sizes, _ = np.linalg.svd(design @ components.spreads[0], full_matrices=False)
        self._spans = spans * (sizes > 1e-11 * sizes[:, :1])[:, None]
        turned = _flipped(self.rotations) @ np.repeat(self._spans, self._lengths, axis=0)
        self._within = _flipped(self.duals) @ turned[self.basis]
        self._table: tuple[Stated, Scales, np.ndarray, np.ndarray] | None = None
        self._rough: np.ndarray | None = None
        self._lifts: dict[int, np.ndarray] = {}

    def _decompose(self, has_error: bool, like: "Grid | None") -> None:
        """K for each basis, scaled to a mean variance of 1 at the sensors."""
        (count, rows, width), model = self._error.shape, self.model
        spectra, self._chances = model.spectra[: self._lengths], np.full(self._lengths, 1 / len(model.spectra))
        self.factor, is_load = np.empty((width, 0)), np.arange(self._lengths) == len(model.spectra)
        if model.loads and has_error:
            variances, self.factor = model.load_in(self.window)
            chance = model.loads.windows[self.window[0]].chance if self.window else 1 - hyperprior.LOCAL_LOAD
            chance = 1e-100 if self.window == NOWHERE else chance  # zero would have no logarithm
            spectra, self._chances[-1] = (
                np.vstack([spectra, variances]),
                chance * hyperprior.LOAD / (1 - hyperprior.LOAD),
            )
        local = self._error @ self.factor
        squares = (self._error**2).sum(axis=1) @ spectra.T + np.outer((local**2).sum(axis=(1, 2)), is_load)
        self._seen = np.maximum(squares / len(model), 1e-30)
        # In each basis, b has the covariance diag(spectrum) + local · factor factorᵀ.
        self.spectra, self.local = (spectra / self._seen[..., None]).reshape(-1, width), (is_load / self._seen).ravel()
        if not has_error:
            self._values, self.rotations = np.zeros((count, rows)), np.tile(np.eye(rows), (count, 1, 1))
            return
        self._values = like._values.copy() if like else np.empty((len(self.spectra), rows))
        self.rotations = like.rotations.copy() if like else np.empty((len(self.spectra), rows, rows))
        read, new = self._error[0].any(axis=0), np.flatnonzero((self.local > 0) | (like is None))
        for basis in new:
            own, covariance = read & (self.spectra[basis] > 0), basis // self._lengths
            roots = self._error[covariance][:, own] * np.sqrt(self.spectra[basis, own])
            self.rotations[basis] = roots @ roots.T
            if self.window and self.local[basis]:
                self.rotations[basis] += self.local[basis] * local[covariance] @ local[covariance].T
        values, self.rotations[new] = np.linalg.eigh(self.rotations[new])
        self._values[new] = np.maximum(values, 0)

    def _enumerate(self, has_error: bool) -> None:
        """Each candidate's covariance, component, and row in the hyperprior's table of that covariance."""
        everyone, local, size = len(self.components.chances), self.components.local, len(ERROR_SHARES)
        rows = 1 + self._lengths * size * has_error
        table = np.indices((len(self.compressions), rows, everyone - local)).reshape(3, -1)
        if self.compressions[0].covariance.is_white:
            table = np.hstack([np.outer([0, 0, 1], np.arange(everyone - local, everyone)), table])
        self.covariance, self._row, self.component = table
        self.is_local, self.shares = self.component >= everyone - local, np.zeros(len(self._row))
        self.shares[self._row > 0] = ERROR_SHARES[(self._row[self._row > 0] - 1) % size]
        self.basis = self.covariance * self._lengths + np.maximum(self._row - 1, 0) // size
        self.is_load = self.local[self.basis] > 0

    def table(self, stated: Stated) -> tuple[Scales, np.ndarray, np.ndarray]:
        """The sizes; 1 / (s² + t) as (candidates, sizes, r); and the covariances' log determinants, but for R's."""
        if self._table is None or self._table[0] != stated:
            model, values = self.model, self._values
            evenness = values.sum(axis=1) ** 2 / np.maximum(len(model) * (values**2).sum(axis=1), 1e-300)
            chances = np.array([model.covariances[compression.covariance] for compression in self.compressions])
            distinct = 1 - evenness.reshape(self._seen.shape)
            if isinstance(stated, Sizes):
                own = hyperprior.scales_of_lines(self._seen, distinct, self._chances, stated)
            else:
                own = hyperprior.scales(self._seen, distinct, self._chances, chances, model.truncation, stated)
            rows = self.covariance * (len(own.totals) // len(chances)) + self._row
            sure = np.where(self.is_local, np.exp(own.log_prior[0]).sum(), 1)  # they have only the first row
            scales = own.of(rows, np.log(self.components.chances[self.component] / sure))
            variances = self.singular[:, None] ** 2 + scales.totals[..., None]
            determinants = np.log(variances).sum(axis=2) + (len(model) - variances.shape[2]) * np.log(scales.totals)
            self._table = stated, scales, 1 / variances, determinants + self._log_determinants[:, None]
            self._rough = None
        return self._table[1:]

    def rough_table(self, stated: Stated) -> np.ndarray:
        """In single precision, (candidates, sizes, r + 2): it takes (along², rest, 1) to 1 + squares / widths."""
        scales, inverses, _ = self.table(stated)
        if self._rough is None:
            both = np.dstack([inverses, 1 / scales.totals]) / (scales.freedoms * scales.inflations)[:, None]
            self._rough = np.dstack([both, np.ones(scales.totals.shape)]).astype(np.float32)
        return self._rough

    def squares(self, projection: Projection, stated: Stated) -> np.ndarray:
        """(candidates, frames, sizes): the frames' Mahalanobis distances, for g = 1."""
        scales, inverses, _ = self.table(stated)
        return projection.along**2 @ inverses.swapaxes(1, 2) + projection.rest[..., None] / scales.totals[:, None]

    def by_basis(self, candidates: np.ndarray) -> Iterator[tuple[int, slice]]:
        """Each basis that some of these sorted candidates have, and their places among them."""
        bases = self.basis[candidates]
        ends = (np.flatnonzero(np.diff(bases, append=-1)) + 1).tolist()
        return ((int(bases[start]), slice(start, end)) for start, end in zip([0, *ends], ends, strict=False))

    def compressed(self, inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From `Operator.split`: for each covariance the coordinates, and the squares that they leave."""
        coordinates, squares = zip(*(compression(inside, outside) for compression in self.compressions), strict=True)
        return np.array(coordinates), np.array(squares)

    def project(self, whole: np.ndarray, squares: np.ndarray, candidates: np.ndarray | None = None) -> Projection:
        """From `compressed`. For some `candidates`, the columns are changes of readings, so no mean is taken off."""
        within, (_, rows, frames), r = _flipped(self._spans) @ whole, whole.shape, self.duals.shape[2]
        unexplained, apart = whole - self._spans @ within, np.zeros((len(self.rotations), rows, frames))
        own = np.arange(len(self.duals)) if candidates is None else candidates
        (along, apart_along), rest = np.empty((2, len(own), r, frames)), np.empty((len(own), frames))
        for basis, some in self.by_basis(own):
            np.matmul(self.rotations[basis].T, unexplained[basis // self._lengths], out=apart[basis])
            its = some if candidates is None else own[some]
            part, both = apart_along[some].reshape(-1, frames), along[some].reshape(-1, frames)
            np.matmul(_flipped(self.duals)[its].reshape(len(part), rows), apart[basis], out=part)
            np.matmul(self._within[its].reshape(len(part), within.shape[1]), within[basis // self._lengths], out=both)
            both += part
            rest[some] = self.inverse[its] @ apart[basis] ** 2 - np.einsum("lrf,lrf->lf", *[apart_along[some]] * 2)
        if candidates is None and self.components.local:
            along -= self._expected[..., None]
        rest = np.maximum(rest, 0) + squares[self.covariance[own]] / (1 - self.shares[own, None])
        return Projection(_flipped(along), rest, apart, _flipped(apart_along))

    def lift(self, basis: int) -> np.ndarray:
        """(k, ρ): the covariance of b with H b, in this basis."""
        if basis not in self._lifts:
            crossed = self._error[basis // self._lengths].T @ self.rotations[basis]
            self._lifts[basis] = self.spectra[basis, :, None] * crossed
            self._lifts[basis] += self.local[basis] * self.factor @ (self.factor.T @ crossed)
        return self._lifts[basis]


def _flipped(stack: np.ndarray) -> np.ndarray:
    return stack.swapaxes(-1, -2)
