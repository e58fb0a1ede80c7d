"""Inner products on a function space."""

import numbers
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..runtime.errors import FemdaError
from ..runtime.parallel import total, users_code
from . import random_fields, spaces, sparse
from .basis import Basis
from .complex_spaces import is_complex
from .riesz import RieszSolver


class Operator:
    """An inner product as femda works with it: a matrix, and the unknowns that are fixed. All calls are collective."""

    def __init__(self, space: fem.FunctionSpace, rows: scipy.sparse.csr_matrix, fixed: np.ndarray) -> None:
        comm = spaces.comm_of(space)
        self.space, self.fixed = space, fixed
        self.matrix: PETSc.Mat = sparse.to_petsc(comm, rows, rows.shape[0])
        left, right = (spaces.vector(space, v) for v in np.random.default_rng(comm.rank).random((2, len(fixed))) - 0.5)
        diagonal = self.matrix.getDiagonal()
        there, back = left.dot(self.matrix @ right), right.dot(self.matrix @ left)
        if abs(there - back) > 1e-9 * diagonal.norm():
            raise FemdaError("The inner product's form is not symmetric. Remove terms such as advection from it.")
        if not np.isfinite(there) or diagonal.min()[1] < 0 or diagonal.max()[1] <= 0:
            raise FemdaError("The inner product is not positive and finite. Check the signs and values of its weights.")

    def gram(self, basis: Basis) -> np.ndarray:
        return basis.gram(self.matrix)

    def squared_norms(self, basis: Basis) -> np.ndarray:
        weighted = basis.times(self.matrix)
        return total(basis.comm, np.einsum("ij,ij->j", basis.array, weighted.array))

    @cached_property
    def riesz(self) -> RieszSolver:
        return RieszSolver(self.space, self.matrix, self.fixed)

    @cached_property
    def random_fields(self) -> Basis:
        return random_fields.draw(self.riesz)


class InnerProduct:
    """Any inner product on a function space. All calls are collective.

    Args:
        form: A symmetric, positive bilinear UFL form.
        bcs: Dirichlet conditions that hold for all states. An estimator's update leaves those values alone.

    Attributes:
        space: The function space.
        matrix: The distributed PETSc matrix, without the Dirichlet conditions.

    Examples:
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> mass = femda.InnerProduct(u * v * ufl.dx)
        >>> bool(np.isclose(mass(state, state), mass.norm(state) ** 2))
        True
    """

    def __init__(self, form: ufl.Form, bcs: Sequence[fem.DirichletBC] = ()) -> None:
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
            raise FemdaError("An inner product needs a bilinear UFL form, such as inner(trial, test) * dx.")
        space, other = (argument.ufl_function_space() for argument in form.arguments())
        spaces.require_whole(space)
        spaces.require_same_space(space, other, "The form's test and trial functions")
        with users_code(spaces.comm_of(space), "Compiling the inner product"):
            compiled = fem.form(form)
        assembled = dolfinx.fem.petsc.assemble_matrix(compiled)
        assembled.assemble()
        rows = sparse.owned_rows(assembled)
        assembled.destroy()
        rows.eliminate_zeros()  # DOLFINx stores the couplings between all components
        self._adopt(Operator(space, rows, fixed_unknowns(space, bcs)))

    def _adopt(self, operator: Operator) -> None:
        self.internal, self.space, self.matrix = operator, operator.space, operator.matrix

    def __call__(self, u: fem.Function, v: fem.Function) -> float:
        """The product of two Functions, `u` and `v`."""
        left, right = (spaces.vector(self.space, spaces.owned_values(self.space, w)) for w in (u, v))
        return float(left.dot(self.matrix @ right))

    def norm(self, u: fem.Function) -> float:
        """The norm of the Function `u`."""
        return float(np.sqrt(max(self(u, u), 0.0)))


def product_of(operator: Operator) -> InnerProduct:
    product = InnerProduct.__new__(InnerProduct)
    product._adopt(operator)
    return product


def fixed_unknowns(space: fem.FunctionSpace, bcs: Any) -> np.ndarray:
    bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
    if is_complex(space):  # they are the solver's, on the forms' space
        return np.repeat(fixed_unknowns(space.real, bcs), 2)
    marks = fem.Function(space)
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise FemdaError(f"`bcs` must be Dirichlet conditions from fem.dirichletbc, not {type(bc).__name__}.")
        if not space._cpp_object.contains(bc._cpp_object.function_space):
            raise FemdaError("A Dirichlet condition lives on another space than the product. Build both on one.")
        marks.x.array[bc.dof_indices()[0]] = 1
    marks.x.scatter_reverse(dolfinx.la.InsertMode.add)
    return marks.x.array[: spaces.sizes(space)[0]] > 0


def l2(space: fem.FunctionSpace, *, weight: Any = 1.0, bcs: Sequence[fem.DirichletBC] = ()) -> InnerProduct:
    """The product ∫ weight u·v: the usual one for POD and for errors. Collective.

    Args:
        space: The function space.
        weight: A number or a UFL expression. On a mixed space, a list gives one to each part.
        bcs: Dirichlet conditions that hold for all states.

    Examples:
        >>> one = fem.Function(V)
        >>> one.x.array[:] = 1
        >>> round(femda.l2(V, weight=4.0).norm(one), 9)
        2.0
    """
    return h1(space, 0.0, weight=weight, bcs=bcs)


def h1(
    space: fem.FunctionSpace,
    length: Any,
    *,
    weight: Any = 1.0,
    gradient_weight: Any = None,
    bcs: Sequence[fem.DirichletBC] = (),
    jumps: bool = False,
) -> InnerProduct:
    """The product ∫ weight u·v + length² gradient_weight ∇u:∇v: the usual one for the update. Collective.

    `length` and the weights are numbers or UFL expressions. On a mixed space, a list gives one to each part.

    Args:
        space: The function space.
        length: How far a reading's representer reaches, in the mesh's unit.
        weight: Of both terms, such as the radius in an axisymmetric problem.
        gradient_weight: Of the gradient term, if it differs from `weight`.
        bcs: Dirichlet conditions that hold for all states. An estimator's update leaves those values alone.
        jumps: On a discontinuous space, add length²/h ∫ [u]·[v] over inner facets, so that a reading reaches beyond
            its own cell.

    Examples:
        >>> femda.h1(V, length=0.2).norm(state) > femda.l2(V).norm(state)
        True
    """
    spaces.require_whole(space)
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    mixed = space.ufl_element().is_mixed
    pairs = list(zip(ufl.split(trial), ufl.split(test), strict=True)) if mixed else [(trial, test)]
    lengths = _per_part(space, "length", length, len(pairs))
    weights = _per_part(space, "weight", weight, len(pairs))
    slopes = _per_part(space, "gradient_weight", weight if gradient_weight is None else gradient_weight, len(pairs))
    if all(w is None for w in weights):
        raise FemdaError("`weight` must be above zero.")
    terms = []
    for (u, v), reach, w0, w1 in zip(pairs, lengths, weights, slopes, strict=True):
        if w0 is not None:
            terms.append(w0 * ufl.inner(u, v) * ufl.dx(space.mesh))
        if reach is not None and w1 is not None:
            terms.append(reach**2 * w1 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(space.mesh))
            if jumps:
                stiffness = ufl.avg(reach**2 * w1) / ufl.avg(ufl.CellDiameter(space.mesh))
                terms.append(stiffness * ufl.inner(ufl.jump(u), ufl.jump(v)) * ufl.dS(space.mesh))
    return InnerProduct(sum(terms[1:], terms[0]), bcs)


def _per_part(space: fem.FunctionSpace, name: str, given: Any, count: int) -> list[Any]:
    """One UFL factor for each part, or None for zero. Numbers become Constants, so a new value compiles nothing."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    values = list(given) if isinstance(given, list | tuple) else [given] * count
    if len(values) != count:
        raise FemdaError(f"`{name}` has {len(values)} entries, but the space has {count} part(s). Give one to each.")
    factors = []
    for value in values:
        if isinstance(value, ufl.core.expr.Expr):
            factors.append(value)
        elif isinstance(value, numbers.Real) and 0 <= float(value) < np.inf:
            factors.append(fem.Constant(space.mesh, np.float64(value)) if value else None)
        else:
            raise FemdaError(f"`{name}` must be a finite number that is not negative, or UFL; it is {value!r}.")
    return factors
