"""Chooses the atoms that explain one frame best, in a metric P that has the smooth part projected out."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .atoms import Atoms

_SHIFT = 0.3  # a jump lies between its atom and the next: this is its deviation, in steps from atom to atom
_FLOOR = 1e-11  # of the first misfit: what is left below it is rounding
_EVIDENCE = 12.0  # in −2 log likelihood, which a jump must bring on top of the luck of picking among many
_PATIENCE = 2  # useless atoms to try past the best count; the first of several jumps can look useless
_PAIRED = 128  # atoms among which all pairs are tried
_TIED = 3.84  # χ² at 95 %


@dataclass(frozen=True)
class Metric:
    """The atoms' products AᵀPA = left · right, their products AᵀPr with the readings, and rᵀPr."""

    left: np.ndarray
    right: np.ndarray
    products: np.ndarray
    misfit: float
    freedom: float  # the readings that the smooth part does not use up
    precision: np.ndarray  # of each amplitude's prior, which rules out huge atoms that cancel


@dataclass(frozen=True)
class _Remainder:
    """What is left once some atoms are fitted: `taken` holds the other atoms' coordinates in their span."""

    misfit: float
    products: np.ndarray
    norms: np.ndarray
    taken: np.ndarray
    amplitudes: np.ndarray

    @cached_property
    def gains(self) -> np.ndarray:
        return self.products**2 / self.norms


class Pursuit:
    def __init__(self, atoms: Atoms, metric: Metric) -> None:
        self._atoms, self._metric = atoms, metric
        self._norms = np.einsum("ji,ij->j", metric.left, metric.right) + metric.precision
        self._usable = np.where(atoms.visible, 1e-11 * self._norms, np.inf)
        self._rows: dict[int, np.ndarray] = {}
        self._seen: dict[tuple[int, ...], _Remainder] = {}

    def _gram_rows(self, indices: Sequence[int]) -> np.ndarray:
        for j in indices:
            if j not in self._rows:
                self._rows[j] = self._metric.left[j] @ self._metric.right
        return np.array([self._rows[j] for j in indices])

    def columns(self, chosen: Sequence[int]) -> tuple[list[int], np.ndarray]:
        """Atoms, the chosen ones first, and combinations of them: each chosen one, then each one's small shifts."""
        chosen = list(chosen)
        gram = self._gram_rows(chosen)[:, chosen]
        np.fill_diagonal(gram, self._norms[chosen] * (1 + 1e-12))
        amplitudes = np.linalg.solve(gram, self._metric.products[chosen])
        shifts = [(i, *shift) for i, atom in enumerate(chosen) for shift in zip(*self._atoms.shifts(atom), strict=True)]
        mix = np.eye(len(chosen) + len(shifts))
        for column, (i, _, factor) in enumerate(shifts, len(chosen)):
            mix[i, column], mix[column, column] = -_SHIFT * amplitudes[i], _SHIFT * amplitudes[i] * factor
        return [*chosen, *(near for _, near, _ in shifts)], mix

    def after(self, chosen: Sequence[int]) -> _Remainder:
        """The amplitudes are those of `columns(sorted(chosen))`."""
        key, metric = tuple(sorted(chosen)), self._metric
        if key not in self._seen:
            taken, along, basis = np.empty((0, len(self._norms))), np.empty(0), np.empty((0, 0))
            if key:
                indices, mix = self.columns(key)
                rows = self._gram_rows(indices)
                gram = mix.T @ rows[:, indices] @ mix
                diagonal = np.abs(gram.diagonal()) + np.append(
                    metric.precision[list(key)], np.ones(len(gram) - len(key))
                )
                np.fill_diagonal(gram, diagonal)
                values, vectors = np.linalg.eigh(gram / np.sqrt(diagonal) / np.sqrt(diagonal)[:, None])
                basis = mix / np.sqrt(diagonal) @ (vectors / np.sqrt(np.maximum(values, 1e-12)))
                taken, along = basis.T @ rows, basis.T @ metric.products[indices]
            norms = self._norms - np.einsum("ij,ij->j", taken, taken)
            norms[norms <= self._usable] = np.inf
            misfit = max(float(metric.misfit - along @ along), _FLOOR * metric.misfit, 1e-300)
            self._seen[key] = _Remainder(misfit, metric.products - along @ taken, norms, taken, basis @ along)
        return self._seen[key]

    def _best(self, others: Sequence[int]) -> int:
        gains = self.after(others).gains
        return int(np.argmax(gains >= gains.max() * (1 - 1e-10)))

    @cached_property
    def _paired(self) -> tuple[np.ndarray, np.ndarray]:
        some = np.flatnonzero(self._atoms.visible)
        some = some[:: -(-len(some) // _PAIRED)]
        return some, self._metric.left[some] @ self._metric.right[:, some]

    def _best_pair(self, others: Sequence[int]) -> list[int]:
        (some, gram), rest = self._paired, self.after(others)
        lengths = np.sqrt(rest.norms[some])
        along, taken = rest.products[some] / lengths, rest.taken[:, some]
        cosines = (gram - taken.T @ taken) / lengths / lengths[:, None]
        np.fill_diagonal(cosines, 1)
        sines = 1 - cosines**2
        gains = along[:, None] ** 2 + (along - cosines * along[:, None]) ** 2 / np.where(sines > 1e-9, sines, np.inf)
        return some[list(np.unravel_index(np.argmax(gains >= gains.max() * (1 - 1e-10)), gains.shape))].tolist()

    def _cost(self, chosen: Sequence[int]) -> float:
        freedom = self._metric.freedom
        luck = 2 * np.log(min(len(self._norms), max(freedom, 1)))
        return round(freedom * np.log(self.after(chosen).misfit) + len(chosen) * (_EVIDENCE + luck), 6)

    def _settle(self, chosen: Sequence[int]) -> list[int]:
        """Choose each atom again with the others fixed, until nothing changes."""
        chosen, visited = list(chosen), set()
        while tuple(chosen) not in visited:
            visited.add(tuple(chosen))
            for i in range(len(chosen)):
                chosen[i] = self._best(chosen[:i] + chosen[i + 1 :])
        return chosen

    def _polish(self, chosen: list[int]) -> list[int]:
        """Two jumps that lie close hold each other's atoms in a wrong place, so choose pairs again too."""
        likeness = self._atoms.likeness
        pairs = sorted(
            itertools.combinations(range(len(chosen)), 2), key=lambda p: -likeness[chosen[p[0]], chosen[p[1]]].round(9)
        )
        for pair in pairs[: len(chosen)]:
            others = [atom for i, atom in enumerate(chosen) if i not in pair]
            other = self._settle([*others, *self._best_pair(others)])
            if self._cost(other) < self._cost(chosen) - 1:
                return self._polish(other)
        return chosen

    def choose(self, count: int | None, most: int) -> list[int]:
        """`count` atoms, or as many as the readings support."""
        path: list[list[int]] = [[]]
        while len(path[-1]) < (most if count is None else count) and self.after(path[-1]).gains.any():
            if count is None and self._exhausted(path[-1]):
                break
            grown = self._settle([*path[-1], self._best(path[-1])])
            beyond = len(grown) - len(min(path, key=self._cost))
            path.append(self._polish(grown) if count or beyond < _PATIENCE or len(grown) == 2 else grown)
            gain = self._metric.freedom * np.log(self.after(path[-2]).misfit / self.after(path[-1]).misfit)
            if count is None and beyond >= _PATIENCE and gain < _EVIDENCE and len(grown) > 2:
                break
        if count is not None:
            return path[-1]
        best = min(path, key=self._cost)
        while len(best) > 1:  # an early atom can turn out to be needless
            fewer = self._polish(
                self._settle(min((best[:i] + best[i + 1 :] for i in range(len(best))), key=self._cost))
            )
            if self._cost(fewer) >= self._cost(best):
                break
            best = fewer
        return best

    def _exhausted(self, chosen: list[int]) -> bool:
        """Whether these atoms leave only noise, of which no further atom takes much."""
        rest, freedom = self.after(chosen), self._metric.freedom
        return bool(rest.misfit < 2 * freedom and freedom * rest.gains.max() < _EVIDENCE * rest.misfit)

    def ties(self, chosen: Sequence[int]) -> dict[int, np.ndarray]:
        """For each atom the middle of those that fit about as well, and all of those; in the family's order."""
        chosen, tied = list(chosen), []
        noise = self.after(chosen).misfit / max(self._metric.freedom - len(chosen), 1)
        for i in range(len(chosen)):
            gains = self.after(chosen[:i] + chosen[i + 1 :]).gains
            worse = (gains.max() - gains) / noise
            tied.append(np.flatnonzero((worse <= _TIED) & (gains > 0) | (np.arange(len(gains)) == gains.argmax())))
            chosen[i] = self._atoms.middle(tied[-1], np.exp(-worse[tied[-1]] / 2))
        return dict(sorted(zip(chosen, tied, strict=True), key=lambda entry: entry[0]))
