"""Proper orthogonal decomposition, on SLEPc."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..algebra import spaces
from ..algebra.basis import Basis
from ..algebra.complex_spaces import as_real_part, is_complex
from ..algebra.products import InnerProduct
from ..runtime import inputs
from ..runtime.errors import FemdaError
from ..runtime.parallel import on_root
from .background import Background, Modes
from .eigenpairs import REACH, ROUND_OFF, orthonormal, singular_pairs
from .snapshots import Snapshots, Store, snapshots_of
from .streaming import MOST_EXACT, Stream

_SHALLOW = 1e-2  # of the largest singular value: above it one Gram matrix gives modes orthonormal to 1e-12
_FEWEST_SKETCHED = 50_000  # unknowns
_SKETCH = 4  # rows for each snapshot
_MARGIN = 5e-4  # of the last singular value wanted: what is dropped changes it by about the square of this, or less
_PROBES = 2
_DEFAULT_TOLERANCE = 1e-4


class TooFewModesError(FemdaError):
    """The snapshots hold fewer modes than were asked for."""


def pod(
    snapshots: Snapshots,
    product: InnerProduct,
    n: int | None = None,
    *,
    tolerance: float | None = None,
    centre: bool = False,
) -> Background:
    """Reduce snapshots to their leading left singular vectors. Collective.

    Singular values below 1e-13 of the first are round-off, and their modes are never returned. Past 512
    snapshots the cost is linear in them; `background.error` is then a bound.

    Args:
        snapshots: The states.
        product: The modes are orthonormal in it; usually `femda.l2(V)`.
        n: How many modes to keep. Beside a `tolerance`, it is the most.
        tolerance: Keep the fewest modes that leave at most this relative error, sqrt(Σ_{i>n} s_i² / Σ s_i²).
            Without `n`, it is 1e-4.
        centre: Take the snapshots' mean out first. Do so for a field that varies little about a large value.
            Complex snapshots are never centred, and each is scaled to a norm of 1.

    Examples:
        >>> femda.pod(snapshots, femda.l2(V), n=4, centre=True)
        <Background of 4 modes from 24 snapshots>
    """
    n, tolerance = _checked(snapshots, product, n, tolerance)
    if is_complex(snapshots.space):
        return _of_complex(snapshots, product, n, tolerance)
    return _of_real(snapshots, product, n, tolerance, centre)


def _of_complex(snapshots: Snapshots, product: InnerProduct, n: int | None, tolerance: float | None) -> Background:
    """Real modes for both parts, so that their span does not depend on any phase. Each snapshot counts alike, since a
    resonance would drown the others."""
    store = snapshots.internal
    sizes = np.sqrt(np.concatenate([product.internal.squared_norms(block) for _, block in store.walk()]))

    def parts() -> Iterator[np.ndarray]:
        for states, block in store.walk():
            shapes = block.array / np.where(sizes[states] > 0, sizes[states], 1)
            yield from as_real_part(np.stack([shapes[::2], shapes[1::2]], 2).reshape(-1, 2 * len(block))).T

    found = _of_real(snapshots_of(Store(store.space, parts(), store.memory)), product, n, tolerance, False)
    unkept = found.internal.learnt[Unkept].coordinates
    found.internal.learnt[Unkept] = Unkept(unkept[::2] + 1j * unkept[1::2])
    coefficients = (found.coefficients[::2] + 1j * found.coefficients[1::2]) * sizes[:, None]
    return Background(found.internal, found.spectrum, coefficients, dict(snapshots.parameters))


def _of_real(
    snapshots: Snapshots, product: InnerProduct, n: int | None, tolerance: float | None, centre: bool
) -> Background:
    mean, floor, rest = None, 0.0, snapshots.internal
    if len(rest) > MOST_EXACT:
        mean, floor, factors = _by_stream(rest, product, n, tolerance, centre)
    else:
        if centre:
            mean = snapshots.internal.mean()
            floor = ROUND_OFF * np.sqrt(len(snapshots) * product.internal.squared_norms(mean)[0])
            rest = snapshots.internal.without(mean, np.ones((1, len(snapshots))))
        factors = _by_sketch(rest, product, n, tolerance, floor) or _by_passes(rest, product, n, tolerance, floor)
    if factors is None:
        raise TooFewModesError(
            f"The snapshots are all {'the same' if centre else 'zero'}, so they hold no modes. Check the solver."
        )
    rotation, values = on_root(snapshots.internal.comm, lambda: _rotation(factors.coefficients))
    values = values[values > max(floor, ROUND_OFF * values[0])]
    spectrum = np.append(values, factors.beyond)
    count = min(_count(spectrum, n, tolerance), len(values))
    if tolerance is None and count != n:
        raise TooFewModesError(
            f"{n} modes were asked for, but the {len(snapshots)} {'centred ' * centre}snapshots hold only {count} "
            f"above round-off. Ask for at most {count}, give a tolerance instead, or sample more varied snapshots."
        )
    modes = factors.combine(factors.mixing @ rotation[:, :count])
    coordinates = factors.coefficients.T @ rotation
    unkept = Unkept(np.hstack([coordinates[:, count:], *([] if factors.rest is None else [factors.rest])]))
    kept = coordinates[:, :count].copy()
    return Background(Modes(modes, mean, {Unkept: unkept}), spectrum, kept, dict(snapshots.parameters))


class Unkept(NamedTuple):
    """The snapshots' coordinates along the directions that follow the modes. No file holds them. Those of complex
    snapshots are for a norm of 1."""

    coordinates: np.ndarray


class _Factors(NamedTuple):
    """The snapshots are columns · mixing · coefficients, but for the singular values `beyond`.
    The first two factors together are orthonormal."""

    combine: Callable[[np.ndarray], Basis]  # columns times an array
    mixing: np.ndarray
    coefficients: np.ndarray
    beyond: np.ndarray
    rest: np.ndarray | None = None  # the snapshots along the directions beyond, where those are known


def stream_for(product: InnerProduct, n: int | None, tolerance: float | None, memory: float | None) -> Stream:
    """A store that keeps of many states only what this POD needs."""
    return Stream(product, n, _DEFAULT_TOLERANCE if n is None and tolerance is None else tolerance, memory)


def _by_stream(
    states: Store, product: InnerProduct, n: int | None, tolerance: float | None, centre: bool
) -> tuple[Basis | None, float, _Factors | None]:
    """The mean, the size of round-off, and the factors."""
    if isinstance(states, Stream) and states.product is product:
        stream = states
    else:
        stream = Stream(product, n, tolerance)
        for _, block in states.walk():
            stream.take(Basis.of(states.space, block.array))
    if stream.basis is None:
        return None, 0.0, None
    coefficients = stream.coefficients().T
    middle = coefficients.mean(axis=1, keepdims=True) * centre
    floor, coefficients = ROUND_OFF * np.sqrt(len(states)) * float(np.linalg.norm(middle)), coefficients - middle
    if not np.linalg.norm(coefficients) > 2 * floor:
        return None, 0.0, None
    # What was dropped joins the spectrum in pieces that are no larger than its last value.
    last = max(np.linalg.svd(np.linalg.qr(coefficients.T, mode="r"), compute_uv=False)[-1], floor, 1e-300)
    pieces = int(min(stream.dropped**0.5 / last + 1, 100) ** 2) * (
        stream.dropped > max(floor, ROUND_OFF * np.linalg.norm(coefficients)) ** 2
    )
    beyond = np.full(pieces, np.sqrt(stream.dropped / max(pieces, 1)))
    factors = _Factors(stream.basis.combined, np.eye(len(coefficients)), coefficients, beyond)
    return stream.basis.combined(middle) if centre else None, floor, factors


def _by_sketch(
    snapshots: Store, product: InnerProduct, n: int | None, tolerance: float | None, floor: float
) -> _Factors | None:
    """A few rows of the snapshots show which combinations matter, and make those nearly orthonormal. Then one small
    Gram matrix is accurate. Random combinations of the rest prove that nothing was missed, or else this gives None."""
    comm, count, (owned, size) = snapshots.comm, len(snapshots), spaces.sizes(snapshots.space)
    if size < max(_FEWEST_SKETCHED, 4 * _SKETCH * count) or count < 4 * _PROBES or snapshots.memory is not None:
        return None
    share = _SKETCH * count / size
    rows = np.sort(np.random.default_rng(comm.rank).choice(owned, int(share * owned), replace=False))
    weights = np.sqrt(product.matrix.getDiagonal().array_r[rows] / share)
    sketch = np.vstack([block.array.T.take(rows, axis=1) * weights for _, block in snapshots.walk()]).T
    triangles = comm.gather(np.linalg.qr(sketch, mode="r"))
    values, right = on_root(comm, lambda: np.linalg.svd(np.vstack(triangles), full_matrices=False)[1:])
    if not values[0] > 10 * floor:
        return None
    last = values[min(_count(values, n, tolerance), count) - 1]
    negligible = max(_MARGIN * last, floor / 10, ROUND_OFF / 10 * values[0])
    rank = int(np.count_nonzero(values > negligible))
    if rank > 0.4 * count and last > REACH * values[0]:  # one plain pass is cheaper
        return None
    probes = right[rank:].T @ np.random.default_rng(0).standard_normal((count - rank, _PROBES))
    columns = snapshots.combined(np.hstack([right[:rank].T / values[:rank], probes]))
    gram = product.internal.gram(columns)
    sizes = np.linalg.eigvalsh(gram[:rank, :rank])
    if np.sqrt(np.mean(gram.diagonal()[rank:])) > 10 * negligible or sizes[0] < 1e-3 * sizes[-1]:
        return None
    factor = scipy.linalg.cholesky(gram[:rank, :rank])
    mixing = np.vstack([scipy.linalg.solve_triangular(factor, np.eye(rank)), np.zeros((_PROBES, rank))])
    return _Factors(columns.combined, mixing, factor * values[:rank] @ right[:rank], np.empty(0))


def _by_passes(
    rest: Store, product: InnerProduct, n: int | None, tolerance: float | None, floor: float
) -> _Factors | None:
    """A Gram matrix loses singular values below 1e-8 of its largest. So each pass takes only the upper five decades
    from it, and the next pass works on what they leave of the snapshots."""
    found: Basis | None = None
    coefficients, spectrum = np.empty((0, len(rest))), np.empty(0)
    while True:
        values, vectors = singular_pairs(rest.gram(product), rest.comm)
        floor = max(floor, ROUND_OFF * values[0])
        resolved = int(np.count_nonzero(values > max(floor, REACH * values[0])))
        visible = values[values > max(floor, 1e-7 * values[0])]
        wanted = _count(np.concatenate([spectrum, visible]), n, tolerance) - len(spectrum)
        # The count is sure if the modes are resolved and what this pass cannot see is far below the tolerance.
        sure = tolerance is None or tolerance * np.append(spectrum, values)[0] > max(floor, REACH * values[0])
        done = (wanted <= resolved and (sure or wanted + len(spectrum) == n)) or REACH * values[0] <= floor
        take = min(wanted, resolved) if done else resolved
        beyond = visible[max(take, 0) :], (vectors * values)[:, max(take, 0) : len(visible)]
        if take <= 0:
            return None if found is None else _Factors(found.combined, np.eye(len(found)), coefficients, *beyond)
        mixing = vectors[:, :take] / values[:take]
        if done and found is None and values[take - 1] > _SHALLOW * values[0]:
            return _Factors(rest.combined, mixing, (vectors[:, :take] * values[:take]).T, *beyond)
        new = orthonormal(rest.combined(mixing), found, product)
        weighted = new.times(product.matrix)
        overlap = np.hstack([weighted.dot(block) for _, block in rest.walk()])
        found = new if found is None else Basis.of(rest.space, np.hstack([found.array, new.array]))
        coefficients, spectrum = np.vstack([coefficients, overlap]), np.concatenate([spectrum, values[:take]])
        if done:
            return _Factors(found.combined, np.eye(len(found)), coefficients, *beyond)
        rest = rest.without(new, overlap)


def _checked(
    snapshots: Snapshots, product: InnerProduct, n: int | None, tolerance: float | None
) -> tuple[int | None, float | None]:
    if not isinstance(snapshots, Snapshots) or not isinstance(product, InnerProduct):
        raise FemdaError("pod takes snapshots and a product, as in pod(femda.Snapshots(states), femda.l2(V), n=10).")
    spaces.require_same_space(snapshots.space, product.space, "The snapshots and the product")
    if tolerance is not None and not 0 <= inputs.broadcast("tolerance", tolerance, ()) < 1:
        raise FemdaError(f"`tolerance` is a relative error, from 0 to below 1; it is {tolerance}.")
    if n is None:
        return None, _DEFAULT_TOLERANCE if tolerance is None else tolerance
    return inputs.count("n", n), tolerance


def _count(values: np.ndarray, n: int | None, tolerance: float | None) -> int:
    if tolerance is None:
        return n or 0
    left_out = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
    enough = int(np.count_nonzero(left_out > tolerance * left_out[:1]))
    return min(enough, n or enough)


def _rotation(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    left, values, right = scipy.linalg.svd(coefficients, full_matrices=False, lapack_driver="gesvd")
    # A fixed, irregular mix of the snapshots sets each mode's sign, alike on any number of ranks.
    return left * np.copysign(1, right @ np.sqrt(np.arange(2, right.shape[1] + 2))), values
