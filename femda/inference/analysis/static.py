"""The analysis of frames that are independent. Each gets its own average over the hyperparameters."""

from collections.abc import Iterator
from functools import cache, cached_property, lru_cache

import numpy as np
import scipy.linalg
import scipy.sparse

from .. import hyperprior
from ..hyperprior import Stated
from ..model import StateSpace
from ..noise.covariance import Covariance
from ..terms.loads import Window
from .average import Average
from .candidate import Candidate
from .compression import Compression
from .grid import Components, Grid
from .scan import Scan

_BELIEVED = 0.95  # a stated noise that is this likely is not held against other patterns
_SAMPLE = 2048  # of many sensors, those by which a covariance is chosen
_LEAD = 3.0  # in log likelihood on those, that another covariance needs over white noise
_OFFSETS, _DECISIVE = np.array([0.003, 0.03, 0.3]), np.log(50.0)
_MOST_NUMBERS = 2 * 10**7  # in the grids of windows
WHITE = (Covariance(),)


class StaticAnalysis:
    """Frames are columns of readings, less those of the prior's mean. `stated` is the noise's variance over the floor's
    square, if the user knows it. Factors are made when they are first needed."""

    def __init__(self, model: StateSpace) -> None:
        self.model, self._grids = model, dict[tuple[tuple[Covariance, ...], Window], Grid]()
        self.block = 64 if len(model) < 48 else 128  # frames at a time, which stay in the processor's cache
        self._compression = cache(lambda own: Compression(model.operator.basis, own, model.channels))
        self._candidate = lru_cache(max(2, 10**7 // (len(model) * len(model.prior.mean))))(Candidate)

    @staticmethod
    def numbers(m: int, n: int, k: int) -> int:
        """About how many one holds, for m sensors, n modes and k functions."""
        rows = min(m, n + k)
        return m * rows + 8 * (rows * (4 * rows + 4 * k + 30 * n) + 60 * n * n + 1500 * min(m, n))

    @cached_property
    def group_sizes(self) -> np.ndarray:
        """The variance of the groups' errors under each of the prior's components."""
        sizes = np.array(list(hyperprior.GROUP_SIZES) if self.model.operator.widths[1] else [0.0])
        return np.append(sizes, np.full(len(self.model.local.means) if self.model.local else 0, np.median(sizes)))

    @cached_property
    def _components(self) -> Components:
        model, (n, groups, *_), local = self.model, self.model.operator.widths, self.model.local
        chances = np.array(list(hyperprior.GROUP_SIZES.values()) if groups else [1.0])
        means, spreads = np.zeros((len(chances), n)), np.tile(model.prior.spread, (len(chances), 1, 1))
        if local:
            chances = np.append((1 - hyperprior.LOCAL) * chances, hyperprior.LOCAL * local.chances)
            means = np.vstack([means, local.means @ model.prior.spread.T])
            spreads = np.concatenate([spreads, model.prior.spread @ local.spreads])
        both, means = np.pad(spreads, ((0, 0), (0, groups), (0, groups))), np.pad(means, ((0, 0), (0, groups)))
        both[:, n:, spreads.shape[2] :] = np.sqrt(self.group_sizes)[:, None, None] * np.eye(groups)
        return Components(np.arange(n + groups), means, both, chances, len(local.means) if local else 0)

    def grid(self, covariances: tuple[Covariance, ...], window: Window = None) -> Grid:
        """Of those with a window, only the most recent are kept."""
        if (grid := self._grids.pop((covariances, window), None)) is None:
            like = next((grid for (own, _), grid in self._grids.items() if own == covariances), None)
            compressions = list(map(self._compression, covariances))
            grid = Grid(self.model, compressions, self._components, window=window, like=like)
            room = max(1, _MOST_NUMBERS // (grid.rotations.size + grid.duals.size + 200 * grid.shares.size * 4))
            for key in [key for key in self._grids if key[1]][:-room]:
                del self._grids[key]
        self._grids[covariances, window] = grid
        return grid

    @cached_property
    def _scan(self) -> Scan | None:
        return Scan(self.model) if self.model.loads else None

    def candidate(self, covariance: Covariance, share: float = 0.0) -> Candidate:
        """That of the single Gaussian with the middle length, whose model error has about this share of the misfit."""
        grid = self.grid((covariance,))
        misses = np.abs(grid.shares - share) + 1e-3 * np.abs(grid.basis - len(self.model.spectra) // 2) + grid.is_local
        return self._candidate(grid, int(misses.argmin()))

    def __call__(
        self, readings: np.ndarray, stated: Stated, imputed: np.ndarray | None = None, only_white: bool = False
    ) -> Iterator[tuple[np.ndarray, Average, np.ndarray]]:
        """Frames that have been weighed on one grid, their posterior, and whether each seems to have an offset."""
        scaled = np.divide(readings, self.model.channels.floor[:, None], order="C")
        split, rivals = self.model.operator.split(scaled), np.full(readings.shape[1], -np.inf)
        if not only_white and not self.model.is_complex and self._with_offset:
            rivals = Average(self._with_offset, scaled, split, imputed, stated, self._candidate).log_evidence
        for frames, average in self.weighed(scaled, split, stated, imputed, only_white):
            yield frames, average, rivals[frames] > average.log_evidence + _DECISIVE

    def weighed(
        self,
        scaled: np.ndarray,
        split: tuple[np.ndarray, np.ndarray],
        stated: Stated,
        imputed: np.ndarray | None,
        only_white: bool,
    ) -> list[tuple[np.ndarray, Average]]:
        """From frames over their floor, and their split by the operator."""
        (inside, outside), everyone = split, np.arange(scaled.shape[1])
        windows = self._scan(inside, outside) if self._scan else [None] * len(everyone)

        def averaged(grid: Grid, frames: np.ndarray) -> Average:
            own = slice(None) if len(frames) == len(everyone) else frames
            gaps = None if imputed is None else imputed[:, own]
            return Average(grid, scaled[:, own], (inside[:, own], outside[:, own]), gaps, stated, self._candidate)

        def by_window(covariances: tuple[Covariance, ...], frames: np.ndarray) -> list[tuple[np.ndarray, Average]]:
            alike: dict[Window, list[int]] = {}
            for k in frames.tolist():
                alike.setdefault(windows[k], []).append(k)
            each = ((own, np.split(np.array(some), range(0, len(some), self.block)[1:])) for own, some in alike.items())
            return [(some, averaged(self.grid(covariances, own), some)) for own, parts in each for some in parts]

        covariances = tuple(self.model.covariances)
        if only_white or self.model.is_complex:
            return by_window(WHITE, everyone)
        if self.model.is_dense:
            chosen = self.likeliest_covariances(outside, imputed)
            return [part for k in np.unique(chosen) for part in by_window((covariances[k],), everyone[chosen == k])]
        if not stated:
            return by_window(covariances, everyone)
        additive = tuple(own for own in covariances if own.shares == hyperprior.ADDITIVE)
        parts = by_window(additive, everyone)
        doubted = np.concatenate([frames[average.chance_as_stated() < _BELIEVED] for frames, average in parts])
        if not len(doubted):
            return parts
        return by_window(additive, np.setdiff1d(everyone, doubted)) + by_window(covariances, np.sort(doubted))

    @cached_property
    def _with_offset(self) -> Grid | None:
        """The modes and white noise, with an offset that all sensors of a kind share."""
        model, (n, _, kinds, _) = self.model, self.model.operator.widths
        spreads = np.array([scipy.linalg.block_diag(model.prior.spread, size * np.eye(kinds)) for size in _OFFSETS])
        # A grid holds only its share of the hyperprior, whereas this one stands alone.
        chances = np.full(len(spreads), 1 / len(spreads) / hyperprior.NO_MODEL_ERROR / model.covariances[WHITE[0]][0])
        components = Components(np.r_[:n, model.operator.shared], np.zeros(spreads.shape[:2]), spreads, chances)
        return Grid(model, [self._compression(WHITE[0])], components, has_error=False) if kinds else None

    # --- Many sensors

    @cached_property
    def _samples(self) -> tuple[np.ndarray, scipy.sparse.csr_matrix, np.ndarray]:
        """Some sensors, their rows of each covariance's whitener, and each row's share of the restricted likelihood's
        determinants."""
        rows = np.sort(np.random.default_rng(0).permutation(len(self.model))[:_SAMPLE])
        whiteners = [covariance.rows(self.model.channels, rows) for covariance in self.model.covariances]
        diagonals = np.array([whitener[:, rows].diagonal() for whitener in whiteners])
        # The operator's columns take up the noise's longest waves, so without this, long lengths would be underrated.
        basis, taken = self.model.operator.basis, []
        for whitener in whiteners:
            seen = basis.combined(whitener)
            taken.append(
                np.linalg.slogdet(seen.T @ seen + 1e-3 * np.mean(seen**2) * len(rows) * np.eye(seen.shape[1]))[1]
            )
        return (
            rows,
            scipy.sparse.vstack(whiteners, "csr"),
            np.log(diagonals) - np.array(taken)[:, None] / 2 / len(basis),
        )

    def likeliest_covariances(self, outside: np.ndarray, imputed: np.ndarray | None = None) -> np.ndarray:
        """Among many sensors, one covariance is far likelier than all others. What the operator's columns leave of the
        readings shows which, at a small part of the cost of weighing them."""
        rows, whiteners, diagonals = self._samples
        used = np.ones((len(rows), 1), dtype=bool) if imputed is None else ~imputed[rows]
        whitened = (whiteners @ outside).reshape(len(diagonals), len(rows), -1)
        whitened *= 1 if imputed is None else used
        squares = np.einsum("cij,cij->cj", whitened, whitened) + 1e-300
        spare = 1 - self.model.operator.basis.width / len(self.model)
        logs = diagonals @ used - spare * used.sum(axis=0) / 2 * np.log(squares)
        logs[0] += _LEAD
        return logs.round(6).argmax(axis=0)
