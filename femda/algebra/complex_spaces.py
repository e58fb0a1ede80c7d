"""Complex fields on a real PETSc. The last axis of the value holds the real and the imaginary part, so a Function's
array is a complex one as NumPy lays it out."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import scipy.sparse
from dolfinx import fem
from mpi4py import MPI

from ..runtime.errors import FemdaError
from . import spaces


class ComplexSpace(fem.FunctionSpace):
    real: fem.FunctionSpace  # that of either part, whose unknown j is 2j and 2j + 1 here
    handlers: list[Callable[..., None]]  # the last one takes the calls of the space's solver


def is_complex(space: Any) -> bool:
    return isinstance(space, ComplexSpace)


def complex_space(real: fem.FunctionSpace) -> ComplexSpace:
    """Collective."""
    spaces.require_whole(real)
    element = real.ufl_element()
    scalar = element.sub_elements[0] if element.sub_elements else element
    if is_complex(real) or element.is_mixed or len(real.value_shape) > 1 or scalar.reference_value_shape:
        raise FemdaError(f"A complex field is a scalar or a vector in Lagrange elements, and cannot have {element}.")
    space = fem.functionspace(real.mesh, basix.ufl.blocked_element(scalar, shape=(*real.value_shape, 2)))
    alike = np.array_equal(space.dofmap.list, real.dofmap.list)
    if not spaces.comm_of(real).allreduce(alike, MPI.LAND):
        raise FemdaError("This space has a numbering of its own, as a collapsed one has. Make it by fem.functionspace.")
    space.__class__ = ComplexSpace
    space.real, space.handlers = real, []
    return space


def require_real(space: fem.FunctionSpace, what: str, mend: str = "") -> None:
    if is_complex(space):
        raise FemdaError(f"{what} cannot go with complex fields. {mend}".strip())


def as_real_part(rows: Any) -> Any:
    """From rows for the real space's unknowns, dense or sparse, to rows for the complex one's."""
    return scipy.sparse.kron(scipy.sparse.identity(rows.shape[0]), [[1.0], [0.0]], "csr") @ rows


def with_quadrature(columns: Any) -> Any:
    """Each column, and after it the same times i. Of a real part's functional, that makes the imaginary part's."""
    count = columns.shape[1]
    turned = scipy.sparse.kron(scipy.sparse.identity(columns.shape[0] // 2), [[0.0, -1.0], [1.0, 0.0]], "csr") @ columns
    both = scipy.sparse.hstack([columns, turned], "csr") if scipy.sparse.issparse(turned) else np.c_[columns, turned]
    return both[:, np.arange(2 * count).reshape(2, count).T.ravel()]


def real_function(state: fem.Function, of: Callable[[np.ndarray], np.ndarray]) -> fem.Function:
    """Some real function of each complex unknown, such as its magnitude. Collective."""
    space = state.function_space
    return spaces.function(space.real, of(spaces.owned_values(space, state).view(complex)))
