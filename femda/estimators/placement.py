"""Chooses where sensors should go."""

from functools import cache

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..algebra import spaces
from ..algebra.products import InnerProduct
from ..inference.design.optimal import Design, first_best
from ..manifold.background import Background
from ..runtime import inputs
from ..runtime.errors import FemdaError
from ..sensors import Sensors
from ..sensors.observation import Representers
from .criteria import design_of, for_field, for_quantity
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
    sigma: ArrayLike | None = None,
    quantity: Sensors | None = None,
) -> Sensors:
    """Choose where sensors should go. Collective.

    Args:
        background: The modes that they have to tell apart.
        candidates: The sensors to choose from.
        product: The ambient product.
        m: How many sensors in all, the installed ones included.
        rule: "error" minimises the expected error. "beta" takes next the sensor that best sees the background's least
            visible direction. "geim" takes the one that best sees what interpolation leaves of the next mode, and needs
            m ≤ n.
        installed: Sensors to keep. They come first in the result.
        spacing: The least distance between two sensors, in the mesh's unit.
        sigma: For the rule "error", the noise's standard deviation: one number, or one for each installed sensor and
            each candidate. By default it is 1 % of the readings' variation.
        quantity: For the rule "error", a sensor whose error counts instead of the whole field's.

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
    if rule != "error" and (sigma is not None or quantity is not None):
        raise FemdaError(f'The rule {rule!r} knows no `sigma` and no `quantity`. Use rule="error".')
    design = _design(background, pool, product, sigma, quantity) if rule == "error" else None
    return pool[choose(background, pool, product, m, rule, len(pool) - len(candidates), spacing, design)]


def expected_errors(
    background: Background,
    sensors: Sensors,
    product: InnerProduct,
    sigma: ArrayLike | None = None,
    quantity: Sensors | None = None,
) -> np.ndarray:
    """What error to expect of the default estimator, before anything is measured, if the PDE is right. Collective.

    Args:
        background: The modes.
        sensors: A layout, such as `femda.place` gives.
        product: The ambient product.
        sigma: As for `femda.place`.
        quantity: A sensor whose error is wanted instead of the whole field's.

    Returns:
        (m + 1,): the root mean square error with no sensor, with the first, with the first two, and so on. It is in the
        unit of the field or of the quantity.

    Examples:
        >>> errors = femda.expected_errors(model.background, sensors, product, sigma=0.001)
        >>> bool(errors[-1] < errors[0] / 10)
        True
    """
    design = _design(background, sensors, product, sigma, quantity)
    return np.array([design.error(list(range(count))) for count in range(len(sensors) + 1)])


def _design(
    background: Background, pool: Sensors, product: InnerProduct, sigma: ArrayLike | None, quantity: Sensors | None
) -> Design:
    _require_one_space(background, pool, product)
    criterion = for_field(background, product) if quantity is None else for_quantity(background, quantity)
    return design_of(background, pool, sigma, criterion)


def _require_one_space(background: Background, pool: Sensors, product: InnerProduct) -> None:
    for other in (pool, product):
        spaces.require_same_space(background.space, other.space, "The background, the candidates and the product")


def choose(
    background: Background,
    pool: Sensors,
    product: InnerProduct,
    m: int,
    rule: str,
    installed: int,
    spacing: float,
    design: Design | None,
) -> list[int]:
    """The indices of m sensors of the pool, whose first `installed` are taken. The rule "error" needs the design."""
    _require_one_space(background, pool, product)
    if not installed <= inputs.count("m", m) <= len(pool):
        raise FemdaError(f"m = {m} counts all sensors: at least the {installed} installed, at most all {len(pool)}.")
    if rule not in ("error", "beta", "geim") or inputs.broadcast("spacing", spacing, ()) < 0:
        raise FemdaError(
            f'`rule` is "error", "beta" or "geim", and `spacing` is not negative; they are {rule!r} and {spacing}.'
        )
    if rule == "geim" and m > len(background):
        raise FemdaError(f"GEIM places one sensor for each mode, and there are {len(background)}. Ask for no more.")
    greedy: _Pursuit | _Interpolation | _LeastError
    if rule == "error" and design:
        greedy = _LeastError(design)
    else:
        greedy = _Pursuit(background, pool, product) if rule == "beta" else _Interpolation(background, pool, m)

    @cache
    def barred(index: int) -> np.ndarray:
        return np.append(
            np.flatnonzero(np.linalg.norm(pool.positions - pool.positions[index], axis=1) < spacing), index
        )

    def allowed(taken: list[int]) -> np.ndarray:
        return np.bincount(np.concatenate([np.empty(0, int), *map(barred, taken)]), minlength=len(pool)) == 0

    chosen: list[int] = []
    while len(chosen) < m:
        best = len(chosen) if len(chosen) < installed else greedy.best(allowed(chosen))
        if best is None:
            raise FemdaError(
                f"Only {len(chosen)} of {m} sensors could be placed: the other candidates are too near to them, or "
                "see nothing new. Lower the spacing, or offer more candidates."
            )
        greedy.take(best)
        chosen.append(best)
    return design.improved(chosen, installed, allowed) if rule == "error" and design else chosen


class _LeastError:
    def __init__(self, design: Design) -> None:
        self._design, self._taken = design, list[int]()

    def best(self, allowed: np.ndarray) -> int | None:
        gains = self._design.gains(self._taken) * allowed
        return first_best(gains) if gains.any() else None

    def take(self, index: int) -> None:
        self._taken.append(index)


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
