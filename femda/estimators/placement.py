"""Chooses where sensors should go."""

import numpy as np
import scipy.linalg

from ..algebra import spaces
from ..algebra.products import InnerProduct
from ..manifold.background import Background
from ..runtime import inputs
from ..runtime.errors import FemdaError
from ..sensors import Sensors
from ..sensors.observation import Representers
from .fitter import inverse_root

_SHORTLIST = 8  # candidates whose representers are solved for, at each step


def place(
    background: Background,
    candidates: Sensors,
    product: InnerProduct,
    m: int,
    *,
    rule: str = "beta",
    installed: Sensors | None = None,
    spacing: float = 0.0,
) -> Sensors:
    """Choose where sensors should go. Collective.

    Args:
        background: The modes that they have to tell apart.
        candidates: The sensors to choose from.
        product: The ambient product.
        m: How many sensors in all, the installed ones included.
        rule: "beta" takes next the sensor that best sees the background's least visible direction. "geim" takes the
            one that best sees what interpolation leaves of the next mode, and needs m ≤ n.
        installed: Sensors to keep. They come first in the result.
        spacing: The least distance between two sensors, in the mesh's unit.

    Examples:
        >>> femda.place(model.background, sensors, product, 8, spacing=0.2)
        <8 sensors>
    """
    if not all(
        map(
            isinstance,
            (background, candidates, product, installed),
            (Background, Sensors, InnerProduct, Sensors | None),
        )
    ):
        raise FemdaError(
            "place takes a background, candidate sensors, the ambient product, their number, and `installed` sensors."
        )
    pool = candidates if installed is None else installed + candidates
    return pool[choose(background, pool, product, m, rule, len(pool) - len(candidates), spacing)]


def choose(
    background: Background, pool: Sensors, product: InnerProduct, m: int, rule: str, installed: int, spacing: float
) -> list[int]:
    """The indices of m sensors of the pool, whose first `installed` are taken."""
    for other in (pool, product):
        spaces.require_same_space(background.space, other.space, "The background, the candidates and the product")
    if not installed <= inputs.count("m", m) <= len(pool):
        raise FemdaError(f"m = {m} counts all sensors: at least the {installed} installed, at most all {len(pool)}.")
    if rule not in ("beta", "geim") or inputs.broadcast("spacing", spacing, ()) < 0:
        raise FemdaError(f'`rule` is "beta" or "geim", and `spacing` is not negative; they are {rule!r} and {spacing}.')
    if rule == "geim" and m > len(background):
        raise FemdaError(f"GEIM places one sensor for each mode, and there are {len(background)}. Ask for no more.")
    greedy = _Pursuit(background, pool, product) if rule == "beta" else _Interpolation(background, pool, m)
    chosen: list[int] = []
    allowed = np.ones(len(pool), dtype=bool)
    while len(chosen) < m:
        best = len(chosen) if len(chosen) < installed else greedy.best(allowed)
        if best is None:
            raise FemdaError(
                f"Only {len(chosen)} of {m} sensors could be placed: the other candidates are too near to them, or "
                "see nothing new. Lower the spacing, or offer more candidates."
            )
        greedy.take(best)
        chosen.append(best)
        allowed &= ~(np.linalg.norm(pool.positions - pool.positions[best], axis=1) < spacing)
        allowed[best] = False
    return chosen


def _leading(scores: np.ndarray, count: int) -> np.ndarray:
    """The best few above zero. Among equals, as on a symmetric mesh, the order decides and rounding does not."""
    order = np.argsort(-(scores / (scores.max() or 1)).round(9), kind="stable")[:count]
    return order[scores[order] > 0]


class _Pursuit:
    """Gram–Schmidt on the chosen representers, seen only through the candidates' readings.

    A candidate's worth is its reading of the least visible direction, over the length of what is new in its
    representer. Random fields give all those lengths roughly, so only a shortlist needs solves.
    """

    def __init__(self, background: Background, pool: Sensors, product: InnerProduct) -> None:
        self._pool, self._product = pool, product
        self._modes = pool.internal.observe(background.internal.modes) @ inverse_root(
            product.internal.gram(background.internal.modes)
        )
        self._random = pool.internal.observe(product.internal.random_fields)
        self._lengths = np.linalg.norm(self._random, axis=1)
        self._taken = np.empty((len(pool), 0))  # readings of the orthonormal representers
        self._cosines = np.empty((0, len(background)))  # their products with the orthonormal modes
        self._columns: dict[int, np.ndarray] = {}

    def _solve(self, indices: np.ndarray) -> None:
        representers = Representers(self._pool[indices], self._product).representers
        self._columns = dict(zip(indices.tolist(), self._pool.internal.observe(representers).T, strict=True))

    def _new_length(self, index: int) -> float:
        whole = self._columns[index][index]
        new = whole - self._taken[index] @ self._taken[index]
        return float(np.sqrt(new)) if new > 1e-10 * whole else np.inf

    def best(self, allowed: np.ndarray) -> int | None:
        n = min(len(self._cosines) + 1, self._modes.shape[1])
        seen = self._cosines[:, :n]
        weakest = scipy.linalg.eigh(seen.T @ seen)[1][:, 0]
        lengths = np.linalg.norm(self._random, axis=1)
        usable = allowed & (lengths > 1e-4 * self._lengths) & (lengths > 1e-9 * self._lengths.max())
        shortlist = _leading(
            (np.abs(self._modes[:, :n] @ weakest) / np.where(usable, lengths, np.inf) + 1e-100 * usable), _SHORTLIST
        )
        if not len(shortlist):
            return None
        self._solve(shortlist)
        betas = [
            np.linalg.svd(np.vstack([seen, self._modes[j, :n] / self._new_length(j)]), compute_uv=False)[-1]
            for j in shortlist
        ]
        return int(shortlist[_leading(np.array(betas) + 1e-100, 1)[0]])

    def take(self, index: int) -> None:
        if index not in self._columns:
            self._solve(np.array([index]))
        length = self._new_length(index)
        readings = (self._columns[index] - self._taken @ self._taken[index]) / length
        self._cosines = np.vstack([self._cosines, self._modes[index] / length])
        self._taken = np.column_stack([self._taken, readings])
        for rest in (self._modes, self._random):
            rest -= np.outer(readings, rest[index] / length)


class _Interpolation:
    """Gaussian elimination on the candidates' readings of the modes."""

    def __init__(self, background: Background, pool: Sensors, m: int) -> None:
        self._rest = pool.internal.observe(background.internal.modes)[:, :m]
        self._floor = 1e-10 * np.abs(self._rest).max()

    def best(self, allowed: np.ndarray) -> int | None:
        sizes = np.abs(self._rest[:, 0])
        return next(iter(_leading(sizes * (allowed & (sizes > self._floor)), 1).tolist()), None)

    def take(self, index: int) -> None:
        row = self._rest[index]
        if len(seen := np.flatnonzero(np.abs(row) > self._floor)):  # an installed sensor may miss the next mode
            self._rest = np.delete(self._rest - np.outer(self._rest[:, seen[0]], row / row[seen[0]]), seen[0], axis=1)
