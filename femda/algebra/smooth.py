"""The smoothest functions of a weighted-H1 product: about the lowest eigenfunctions of A φ = μ M φ."""

import copy
from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg
import scipy.sparse
from dolfinx import fem

from ..runtime.parallel import total
from . import random_fields, spaces
from .basis import Basis
from .hats import hats
from .numbering import Numbering
from .products import InnerProduct, h1, l2

_SOLVES = 3
_LARGE = 100_000  # unknowns
_MOST_ALIKE = 6  # functions with one eigenvalue, as on a cube
_COLUMNS = 32  # that are summed over the ranks at a time
_ROWS = 1024  # at a time, so that no copy of the basis is made
_KEPT: WeakKeyDictionary[InnerProduct, dict[int, "SmoothBasis"]] = WeakKeyDictionary()
_ORIGINS: WeakKeyDictionary[InnerProduct, InnerProduct] = WeakKeyDictionary()


class SmoothBasis:
    """For each component of the space, `count` functions that vanish on the product's Dirichlet unknowns.

    The components do not interact, so one block of columns holds them all: function j of component c is column j on
    that component's rows, and has the coefficient c · count + j. All calls are collective.
    """

    def __init__(self, product: InnerProduct, masses: np.ndarray, count: int) -> None:
        """`masses` is the diagonal of M."""
        self.space, self.count = product.space, count
        self.masks, self._comm = _independent_components(product), spaces.comm_of(product.space)
        self._mixes: list[np.ndarray] = []  # that the columns still await
        is_large = spaces.sizes(self.space)[1] > _LARGE and len(self.masks) == spaces.value_size(self.space)
        if is_large and (bumps := hats(self.space, count)) is not None:
            self._from_hats(product, masses, bumps)
        else:
            self._by_iteration(product, masses)

    def _from_hats(self, product: InnerProduct, masses: np.ndarray, bumps: scipy.sparse.csr_matrix) -> None:
        """One solve for each function, and no dense product of mesh size: A⁻¹ M of some bumps, and a Rayleigh–Ritz
        step for A⁻¹ on their span."""
        free = masses * ~product.internal.fixed
        self.functions, self.eigenvalues = product.internal.riesz.solve(scipy.sparse.diags(free) @ bumps), []
        for mask in self.masks:
            loads = scipy.sparse.diags(free * mask) @ bumps
            inverse, mass = total(self._comm, (_products(loads, self.functions.array), (loads.T @ bumps).toarray()))
            sizes, directions = np.linalg.eigh(mass)
            unit = directions[:, (kept := sizes > 1e-8 * sizes[-1])] / np.sqrt(sizes[kept])
            values, vectors = np.linalg.eigh(-unit.T @ (inverse + inverse.T) / 2 @ unit)
            self.eigenvalues.append(1 / np.maximum(-values, 1e-15 * -values[:1]))
            mix = unit @ vectors * self.eigenvalues[-1]
            mix *= np.sign(np.sqrt(np.arange(2, self.count + 2)) @ mix)
            self._mixes.append(np.pad(mix, ((0, 0), (0, self.count - mix.shape[1]))))
        self._ranks = np.array(list(map(len, self.eigenvalues)))

    def _by_iteration(self, product: InnerProduct, masses: np.ndarray) -> None:
        """Inverse iteration from a random start, and a Rayleigh–Ritz step."""
        count = self.count
        self._ranks = np.minimum(total(self._comm, (self.masks & ~product.internal.fixed).sum(axis=1)), count)
        self.functions, numbers = Basis(self.space, count), Numbering(self.space).numbers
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
        # μ of each component's functions, rising. They are orthonormal in M.
        self.eigenvalues = [1 / np.maximum(-values, 1e-15 * -values[:1]) for values, _ in pairs]
        self._mix([vectors * np.sqrt(mu) for (_, vectors), mu in zip(pairs, self.eigenvalues, strict=True)])
        probes = np.column_stack([random_fields.uniform(numbers, count + j) for j in range(_MOST_ALIKE)])
        probes *= np.sqrt(masses)[:, None]
        overlaps = total(self._comm, [self.functions.array.T @ (probes * mask[:, None]) for mask in self.masks])
        self._mix(list(map(_settled, self.eigenvalues, overlaps)))

    def __len__(self) -> int:
        return len(self.masks) * self.count

    def _pieces(self) -> Iterator[tuple[int, slice, np.ndarray | slice]]:
        """Each component in each block of rows, with its places in the block."""
        for start in range(0, self.masks.shape[1], _ROWS):
            rows = slice(start, start + _ROWS)
            for component, mask in enumerate(self.masks):
                yield component, rows, _evenly(np.flatnonzero(mask[rows]))

    def _span(self, component: int) -> slice:
        return slice(component * self.count, (component + 1) * self.count)

    def _of_columns(self, coefficients: np.ndarray) -> np.ndarray:
        """From the functions' coefficients to those of the columns that are kept."""
        if not self._mixes:
            return coefficients
        return np.vstack([mix @ coefficients[self._span(c)] for c, mix in enumerate(self._mixes)])

    def _grams(self, other: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        grams = np.zeros((len(self.masks), self.count, self.count))
        for component, rows, own in self._pieces():
            grams[component] += self.functions.array[rows][own].T @ (weights[rows, None][own] * other[rows][own])
        grams = total(self._comm, grams)
        return [(gram + gram.T)[:rank, :rank] / 2 for gram, rank in zip(grams, self._ranks, strict=True)]

    def _mix(self, mixes: list[np.ndarray]) -> None:
        """A component with fewer free unknowns than `count` keeps zeros in its last columns."""
        padded = [np.pad(mix, (0, self.count - len(mix))) for mix in mixes]
        for component, rows, own in self._pieces():
            self.functions.array[rows][own] = self.functions.array[rows][own] @ padded[component]

    def read(self, rows: np.ndarray, functionals: scipy.sparse.csr_matrix, out: np.ndarray | None = None) -> np.ndarray:
        """What sparse functionals of these owned unknowns read of each function: (functionals, coefficients)."""
        readings = np.empty((functionals.shape[0], len(self)), order="F") if out is None else out
        readings[:] = 0
        for component, mask in enumerate(self.masks):
            own, matrix = rows[mask[rows]], functionals[:, mask[rows]]
            for j, column in enumerate(self.functions.array.T if matrix.nnz else ()):
                readings[:, component * self.count + j] = matrix @ column[own]
        for start in range(0, len(self) if self._comm.size > 1 else 0, _COLUMNS):
            readings[:, start : start + _COLUMNS] = total(self._comm, readings[:, start : start + _COLUMNS].T).T
        for component, mix in enumerate(self._mixes):
            for start in range(0, len(readings), 8 * _ROWS):
                block = readings[start : start + 8 * _ROWS, self._span(component)]
                block[:] = block @ mix
        return readings

    def add_to(self, states: Basis, coefficients: np.ndarray) -> None:
        """states += Φ · coefficients."""
        coefficients = self._of_columns(coefficients)
        if len(self.masks) == 1:
            states.add(self.functions, coefficients)
            return
        for component, rows, own in self._pieces():
            states.array[rows][own] += self.functions.array[rows][own] @ coefficients[self._span(component)]

    def variance(self, others: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Of this rank's rows of [others, Φ] x, where x has this covariance."""
        variance, first = np.empty(len(others)), others.shape[1]
        entries = [np.r_[:first, first + np.arange(len(self))[self._span(c)]] for c in range(len(self.masks))]
        blocks = [covariance[np.ix_(own, own)] for own in entries]
        for component, mix in enumerate(self._mixes):
            both = scipy.linalg.block_diag(np.eye(first), mix)
            blocks[component] = both @ blocks[component] @ both.T
        for component, rows, own in self._pieces():
            values = np.hstack([others[rows][own], self.functions.array[rows][own]])
            variance[rows][own] = np.einsum("ij,ij->i", values @ blocks[component], values)
        return np.maximum(variance, 0)


def _products(loads: scipy.sparse.csr_matrix, columns: np.ndarray) -> np.ndarray:
    """loadsᵀ columns. Rows that are numbered together lie together, so they meet few loads, which are taken densely."""
    products = np.zeros((loads.shape[1], columns.shape[1]))
    for start in range(0, len(columns), _ROWS):
        own = loads[start : start + _ROWS]
        used = np.unique(own.indices)
        products[used] += own[:, used].toarray().T @ columns[start : start + _ROWS]
    return products


def _evenly(indices: np.ndarray) -> np.ndarray | slice:
    """As a slice, where they go in even steps, as a vector's components do. That is several times faster."""
    steps = np.diff(indices)
    return slice(indices[0], indices[-1] + 1, steps[0]) if len(steps) and (steps == steps[0]).all() else indices


def _settled(eigenvalues: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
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


def smooth_basis(product: InnerProduct, count: int) -> SmoothBasis:
    """The product's own, made once. A product that cannot tell smooth from rough, such as L2, lends only its
    Dirichlet unknowns to a plain H1 product. Collective."""
    kept = _KEPT.setdefault(product, {})
    if count not in kept and product in _ORIGINS:
        kept[count] = copy.copy(smooth_basis(_ORIGINS[product], count))
        kept[count].space = product.space
    if count not in kept:
        masses = _lumped_masses(product)
        basis = None if masses is None else SmoothBasis(product, masses, count)
        if basis is None or not all(map(_is_graded, basis.eigenvalues)):
            space = product.space
            broken = any(component.ufl_element().discontinuous for component in spaces.components(space))
            plain = h1(space, spaces.extent(space) / 4, jumps=broken)
            plain.internal.fixed = product.internal.fixed
            basis = SmoothBasis(plain, _plain_masses(space), count)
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
