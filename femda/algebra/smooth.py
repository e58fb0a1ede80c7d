"""The smoothest functions of a weighted-H1 product: about the lowest eigenfunctions of A φ = μ M φ."""

import copy
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg
import scipy.sparse
from dolfinx import fem

from ..runtime.parallel import total
from . import random_fields, spaces
from .basis import Basis
from .by_component import ROWS, ByComponent
from .complex_spaces import is_complex
from .hats import hats
from .numbering import Numbering
from .products import InnerProduct, h1, l2

USUAL = 256  # functions for each component
_SOLVES = 3
_LARGE = 100_000  # unknowns
_MOST_ALIKE = 6  # functions with one eigenvalue, as on a cube
_KEPT: WeakKeyDictionary[InnerProduct, dict[int, "SmoothBasis"]] = WeakKeyDictionary()
_ORIGINS: WeakKeyDictionary[InnerProduct, InnerProduct] = WeakKeyDictionary()


class SmoothBasis(ByComponent):
    """For each component of the space, `count` functions that vanish on the product's Dirichlet unknowns."""

    def __init__(self, functions: Basis, masks: np.ndarray) -> None:
        super().__init__(functions, masks)
        self.space = functions.space
        self.eigenvalues: list[np.ndarray] = []  # μ of each component's functions, rising. They are orthonormal in M.

    @classmethod
    def of(cls, product: InnerProduct, masses: np.ndarray, count: int) -> "SmoothBasis":
        """`masses` is the diagonal of M."""
        space, masks = product.space, _independent_components(product)
        is_large = spaces.sizes(space)[1] > _LARGE and len(masks) == spaces.value_size(space)
        if is_large and (bumps := hats(space, count)) is not None:
            free = masses * ~product.internal.fixed
            basis = cls(product.internal.riesz.solve(scipy.sparse.diags(free) @ bumps), masks)
            basis._from_hats(free, bumps)
        else:
            basis = cls(Basis(space, count), masks)
            basis._by_iteration(product, masses)
        return basis

    def _from_hats(self, free: np.ndarray, bumps: scipy.sparse.csr_matrix) -> None:
        """One solve for each function, and no dense product of mesh size: A⁻¹ M of some bumps, and a Rayleigh–Ritz
        step for A⁻¹ on their span."""
        for mask in self.masks:
            loads = scipy.sparse.diags(free * mask) @ bumps
            inverse, mass = total(self.comm, (_products(loads, self.functions.array), (loads.T @ bumps).toarray()))
            sizes, directions = np.linalg.eigh(mass)
            unit = directions[:, (kept := sizes > 1e-8 * sizes[-1])] / np.sqrt(sizes[kept])
            values, vectors = np.linalg.eigh(-unit.T @ (inverse + inverse.T) / 2 @ unit)
            self.eigenvalues.append(1 / np.maximum(-values, 1e-15 * -values[:1]))
            mix = unit @ vectors * self.eigenvalues[-1]
            mix *= np.sign(np.sqrt(np.arange(2, self.count + 2)) @ mix)
            self.mixes.append(np.pad(mix, ((0, 0), (0, self.count - mix.shape[1]))))

    def _by_iteration(self, product: InnerProduct, masses: np.ndarray) -> None:
        """Inverse iteration from a random start, and a Rayleigh–Ritz step."""
        count = self.count
        self._ranks = np.minimum(total(self.comm, (self.masks & ~product.internal.fixed).sum(axis=1)), count)
        numbers = Numbering(self.space).numbers
        if is_complex(self.space):  # both parts get the same functions, so that nothing depends on a phase
            numbers = np.repeat(numbers[::2], 2)
        for j, column in enumerate(self.functions.array.T):
            column[:] = random_fields.uniform(numbers, j) / np.sqrt(masses)
        for _ in range(_SOLVES):
            loads = self.functions
            loads.array *= masses[:, None]
            self.functions = product.internal.riesz.solve(loads.array)
            factors = list(map(_leading_factor, self._grams(loads.array, np.ones(len(masses)))))
            self._ranks = np.array([len(factor) for factor in factors])
            self._mix([scipy.linalg.solve_triangular(factor, np.eye(len(factor))) for factor in factors])
        pairs = [np.linalg.eigh(-gram) for gram in self._grams(self.functions.array, masses)]
        self.eigenvalues = [1 / np.maximum(-values, 1e-15 * -values[:1]) for values, _ in pairs]
        self._mix([vectors * np.sqrt(mu) for (_, vectors), mu in zip(pairs, self.eigenvalues, strict=True)])
        probes = np.column_stack([random_fields.uniform(numbers, count + j) for j in range(_MOST_ALIKE)])
        probes *= np.sqrt(masses)[:, None]
        overlaps = total(self.comm, [self.functions.array.T @ (probes * mask[:, None]) for mask in self.masks])
        self._mix(list(map(settling, self.eigenvalues, overlaps)))

    def _grams(self, other: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        grams = np.zeros((len(self.masks), self.count, self.count))
        for component, rows, own in self.pieces():
            grams[component] += self.functions.array[rows][own].T @ (weights[rows, None][own] * other[rows][own])
        grams = total(self.comm, grams)
        return [(gram + gram.T)[:rank, :rank] / 2 for gram, rank in zip(grams, self._ranks, strict=True)]

    def _mix(self, mixes: list[np.ndarray]) -> None:
        """A component with fewer free unknowns than `count` keeps zeros in its last columns."""
        padded = [np.pad(mix, (0, self.count - len(mix))) for mix in mixes]
        for component, rows, own in self.pieces():
            self.functions.array[rows][own] = self.functions.array[rows][own] @ padded[component]


def _products(loads: scipy.sparse.csr_matrix, columns: np.ndarray) -> np.ndarray:
    """loadsᵀ columns. Rows that are numbered together lie together, so they meet few loads, which are taken densely."""
    products = np.zeros((loads.shape[1], columns.shape[1]))
    for start in range(0, len(columns), ROWS):
        own = loads[start : start + ROWS]
        used = np.unique(own.indices)
        products[used] += own[:, used].toarray().T @ columns[start : start + ROWS]
    return products


def settling(eigenvalues: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """Rounding picks each function's sign, and turns those with one eigenvalue among each other. This rotation undoes
    both, by their overlaps with some fixed probes, so that they are the same on any number of ranks."""
    rotation = np.eye(len(eigenvalues))
    steps = np.flatnonzero(np.diff(eigenvalues) > 1e-7 * eigenvalues[1:]) + 1
    for alike in np.split(np.arange(len(eigenvalues)), steps):
        if 0 < len(alike) <= _MOST_ALIKE:
            rotation[np.ix_(alike, alike)] = scipy.linalg.polar(overlaps[alike, : len(alike)])[0]
    return rotation


def _leading_factor(gram: np.ndarray) -> np.ndarray:
    """Cholesky's factor, up to the first column that rounding has all but lost. In a thin plate, say, the functions
    that vary through the thickness are that much rougher than the others."""
    if not len(gram):
        return gram
    factor, failed = scipy.linalg.lapack.dpotrf(gram)
    sound = (factor.diagonal() ** 2 > 1e-8 * gram.diagonal())[: failed - 1 if failed else None]
    rank = int(np.argmin(np.append(sound, False)))
    return factor[:rank, :rank]


def share(origin: InnerProduct, product: InnerProduct) -> None:
    """`product` has the same matrix on a mesh that has moved, so the same functions serve it."""
    _ORIGINS[product] = origin


def keep(product: InnerProduct, basis: SmoothBasis) -> None:
    """As its own, from a file."""
    _KEPT.setdefault(product, {})[basis.count] = basis


def usual_count(space: fem.FunctionSpace) -> int:
    """Of functions for each component."""
    return int(np.clip(2 * USUAL // spaces.value_size(space), USUAL // 4, USUAL))


def smooth_basis(product: InnerProduct, count: int) -> SmoothBasis:
    """The product's own, made once. A product that cannot tell smooth from rough, such as L2, lends only its
    Dirichlet unknowns to a plain H1 product. Collective."""
    kept = _KEPT.setdefault(product, {})
    if count not in kept and product in _ORIGINS:
        kept[count] = copy.copy(smooth_basis(_ORIGINS[product], count))
        kept[count].space = product.space
    if count not in kept:
        masses = _lumped_masses(product)
        basis = None if masses is None else SmoothBasis.of(product, masses, count)
        if basis is None or not all(map(_is_graded, basis.eigenvalues)):
            space = product.space
            broken = spaces.is_discontinuous(space)
            plain = h1(space, spaces.extent(space) / 4, jumps=broken)
            plain.internal.fixed = product.internal.fixed
            basis = SmoothBasis.of(plain, _plain_masses(space), count)
        kept[count] = basis
    return kept[count]


def masses_of(product: InnerProduct) -> np.ndarray:
    """Weights for a mean over the domain, one for each of this rank's unknowns. Collective."""
    masses = _lumped_masses(product)
    return _plain_masses(product.space) if masses is None else masses


def _plain_masses(space: fem.FunctionSpace) -> np.ndarray:
    return l2(space).matrix.getDiagonal().array_r.copy()


def _is_graded(eigenvalues: np.ndarray) -> bool:
    """Under a gradient term that matters, μ starts from 1 and grows."""
    return not len(eigenvalues) or bool(eigenvalues[0] > 0.9 and eigenvalues[-1] > 3 * eigenvalues[0])


def _lumped_masses(product: InnerProduct) -> np.ndarray | None:
    """A constant has no gradient, so A's row sums are those of its weighted mass term; None if it has none.

    A model file holds only A. Quadratic elements have sums that are zero or negative, which are raised a little.
    """
    space, comm = product.space, spaces.comm_of(product.space)
    ones = spaces.vector(space, np.ones(len(product.internal.fixed)))
    sums, diagonal = (product.matrix @ ones).array_r.copy(), product.matrix.getDiagonal().array_r.copy()
    masses = np.empty(len(sums))
    for mask in spaces.component_masks(space):
        clear = mask & (sums > 1e-13 * diagonal)
        count, positive, whole, gross, stiff = total(
            comm, [mask.sum(), clear.sum(), sums[mask].sum(), sums[clear].sum(), diagonal[mask].sum()]
        )
        if positive < 0.3 * count or whole < 0.3 * gross:
            return None
        masses[mask] = whole * (np.maximum(sums[mask], 0) / gross + 1e-3 * diagonal[mask] / stiff)
    return masses


def _independent_components(product: InnerProduct) -> np.ndarray:
    """The components' masks; or one for all, if the product couples them."""
    space = product.space
    masks = spaces.component_masks(space)
    for mask in masks if len(masks) > 1 else ():
        image = product.matrix @ spaces.vector(space, mask * np.random.default_rng(0).random(len(mask)))
        if total(spaces.comm_of(space), np.count_nonzero(image.array_r[~mask])):
            return masks.any(axis=0, keepdims=True)
    return masks
