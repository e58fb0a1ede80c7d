"""Makes the loads that a PDE may lack from smooth functions, and solves for its responses. All calls are collective."""

from collections.abc import Iterator

import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from ..algebra import random_fields, spaces
from ..algebra.basis import Basis
from ..algebra.by_component import ROWS
from ..algebra.numbering import Numbering
from ..algebra.smooth import SmoothBasis, settling
from ..runtime.errors import FemdaError
from ..runtime.parallel import total, users_code
from ..runtime.units import split_unit
from .equation import Equation, Jacobian, assembled
from .responses import Load, Responses

_ROUGHEST = 10.0  # times the smooth functions' own range. On a boundary, those beyond it hardly differ from zero.
_COLUMNS = 32  # at a time
_SAMPLE = 8  # unknowns for each centre, among which those are chosen


def responses_of(equation: Equation, jacobian: Jacobian, smooth: SmoothBasis, masses: np.ndarray) -> Responses:
    """`masses` are the weights of a mean over the domain."""
    space, each = equation.space, list[tuple[Load, PETSc.Mat]]()
    for label, form in (equation.loads or {"source": _usual_form(jacobian)}).items():
        with users_code(spaces.comm_of(space), f"Compiling the load '{label}'"):
            matrix = assembled(form)
        each += [(load, matrix) for load in _loads(str(label), matrix, smooth, jacobian.fixed)]
    states, start = Basis(space, sum(len(load.functions) for load, _ in each)), 0
    for load, matrix in each:
        for mask in load.functions.masks:
            for first in range(0, load.functions.count, _COLUMNS):
                some = Basis.of(space, load.functions.functions.array[:, first : first + _COLUMNS] * mask[:, None])
                loads = some.times(matrix)
                jacobian.solve(loads.array, states.array[:, start : start + len(some)])
                start += len(some)
    return Responses([load for load, _ in each], states, _grams(states, spaces.part_masks(space) * masses))


def _grams(states: Basis, weights: np.ndarray) -> np.ndarray:
    grams = np.zeros((len(weights), len(states), len(states)))
    for gram, own in zip(grams, weights / total(states.comm, weights.sum(axis=1, keepdims=True)), strict=True):
        for rows in np.array_split(used := np.flatnonzero(own), len(used) // ROWS + 1):
            scaled = states.array[rows] * np.sqrt(own[rows, None])
            gram += scaled.T @ scaled
    return total(states.comm, grams)


def _loads(label: str, matrix: PETSc.Mat, smooth: SmoothBasis, fixed: np.ndarray) -> Iterator[Load]:
    """One for each part that the form acts on."""
    space, comm, diagonal = smooth.space, smooth.functions.comm, matrix.getDiagonal().array_r.copy()
    rough = spaces.vector(space, np.random.default_rng(comm.rank).random(len(fixed)) - 0.5)
    there, back = matrix @ rough, rough.duplicate()
    matrix.multTranspose(rough, back)
    largest = total(comm, np.abs(diagonal).max(initial=0), MPI.MAX)
    if (there - back).norm() > 1e-9 * there.norm() or total(comm, np.sum(diagonal < -1e-12 * largest)):
        raise FemdaError(f"The form of the load '{label}' must be symmetric and positive, as f * v * ufl.dx is.")
    has_effect, places = False, spaces.positions(space)
    # The lowest lots are a sample of the unknowns, each with a chance that follows its share of the region.
    lots = -np.log(np.abs(random_fields.uniform(Numbering(space).numbers, 0)).clip(1e-300, None)) / np.maximum(
        diagonal, 1e-300
    )
    for part, mask in enumerate(spaces.part_masks(space)):
        support = mask & (diagonal > 1e-12 * total(comm, diagonal[mask].max(initial=0), MPI.MAX))
        components = np.flatnonzero(total(comm, (smooth.masks & support & ~fixed).sum(axis=1))).tolist()
        if not components:
            continue
        found = {c: _rayleigh_ritz(smooth.gram(c, matrix), smooth.eigenvalues[c]) for c in components}
        functions = smooth.mixed({c: mix for c, (_, mix) in found.items()}, support)
        roughness = np.array([np.pad(own, (0, functions.count - len(own))) for own, _ in found.values()])
        has_effect = True
        centres = [_centres(functions.functions, own, places, lots) for own in functions.masks]
        yield Load(*split_unit(label), part, functions, roughness, *map(np.array, zip(*centres, strict=True)))
    if not has_effect:
        raise FemdaError(
            f"The load '{label}' has no effect: its form is zero wherever the field is not prescribed. "
            "Check its region, or leave it out."
        )


def _centres(functions: Basis, mask: np.ndarray, places: np.ndarray, lots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As many places as there are functions, each the farthest from those before it; and the functions there."""
    comm, count, rows = functions.comm, len(functions), np.flatnonzero(mask)
    rows = rows[np.argsort(lots[rows])[: _SAMPLE * count]]
    drawn, points = map(np.concatenate, zip(*comm.allgather((lots[rows], places[rows])), strict=True))
    order = np.argsort(drawn)[: _SAMPLE * count]
    distances, chosen = np.full(len(order), np.inf), [0]
    for _ in range(count - 1):
        distances = np.minimum(distances, np.linalg.norm(points[order] - points[order[chosen[-1]]], axis=1))
        chosen.append(int(np.argmax(distances >= distances.max() * (1 - 1e-9))))
    own, values = order[chosen] - (comm.exscan(len(rows)) or 0), np.zeros((count, count))
    is_mine = (own >= 0) & (own < len(rows))
    values[is_mine] = functions.array[rows[own[is_mine]]]
    return points[order[chosen]], total(comm, values)


def _rayleigh_ritz(gram: np.ndarray, eigenvalues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The smoothest sums of the functions that are orthonormal where the load acts, and how rough each is."""
    count, scales = len(eigenvalues), eigenvalues**-0.5
    sizes, vectors = np.linalg.eigh(-gram[:count, :count] * scales * scales[:, None])
    kept = -sizes > -sizes[0] * eigenvalues[0] / eigenvalues[-1] / _ROUGHEST
    roughness, probes = -1 / sizes[kept], np.random.default_rng(0).standard_normal((count, count))
    vectors = vectors[:, kept] @ settling(roughness, vectors[:, kept].T @ probes)
    return roughness, np.pad(scales[:, None] * vectors * np.sqrt(roughness), ((0, len(gram) - count), (0, 0)))


def _usual_form(jacobian: Jacobian) -> ufl.Form:
    space = jacobian.space
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    if not space.ufl_element().is_mixed:
        return ufl.inner(trial, test) * ufl.dx(space.mesh)
    pairs = zip(ufl.split(trial), ufl.split(test), constraints(jacobian), strict=True)
    if not (terms := [ufl.inner(f, v) for f, v, is_constraint in pairs if not is_constraint]):
        raise FemdaError("All equations of `pde` look like constraints. Name its loads: femda.Solver(..., loads=...).")
    return sum(terms[1:], terms[0]) * ufl.dx(space.mesh)


def constraints(jacobian: Jacobian) -> list[bool]:
    """Whether each part is a Lagrange multiplier, as a pressure is. Its equation then lacks the part itself. Or, if the
    elements are stabilised, it is the transpose of the gradient by which the part acts on the others."""
    space, matrix, free, found = jacobian.space, jacobian.matrix, ~jacobian.fixed, []
    comm, diagonal = spaces.comm_of(space), matrix.getDiagonal().array_r.copy()
    signs = np.sign(random_fields.uniform(Numbering(space).numbers, 0))

    def on_others(values: np.ndarray, mask: np.ndarray, transposed: bool = False) -> np.ndarray:
        given, image = spaces.vector(space, values * (mask & free)), matrix.createVecLeft()
        (matrix.multTranspose if transposed else matrix.mult)(given, image)
        return image.array_r * ~mask

    widths = list(map(spaces.value_size, spaces.parts(space)))
    for mask, width in zip(spaces.part_masks(space), widths, strict=True):
        there, back, level = on_others(signs, mask), on_others(signs, mask, True), on_others(np.ones(len(mask)), mask)
        own, rough, rough_back, both, even = total(
            comm, [np.abs(diagonal[mask & free]).sum(), there @ there, back @ back, there @ back, level @ level]
        )
        found.append(bool(own == 0 or (width < max(widths) and even < rough and both**2 > rough * rough_back / 4)))
    return found
