"""Sensors written in UFL."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from ..algebra import spaces
from ..runtime.errors import FemdaError, listing
from ..runtime.parallel import together, total, users_code
from . import directions
from .collection import Sensors

Form: TypeAlias = ufl.Form | Callable[[Any], ufl.Form]


def forms(
    space: fem.FunctionSpace,
    forms: Form | Sequence[Form],
    direction: Any = None,
    *,
    part: int | None = None,
    names: Sequence[str] | None = None,
) -> Sensors:
    """Sensors that read any linear functional, such as a flux or a boundary integral. Collective.

    Args:
        space: The function space.
        forms: One or a list. Each is a UFL form in the space's test function, or a function that makes one from the
            field.
        direction: Such a function then gets this component alone; see `points`.
        part: Or this part of a mixed space.
        names: One for each form.

    Examples:
        >>> femda.sensors.forms(V, lambda u: u * ufl.dx, names=["heat"]).names
        ['heat']
    """
    spaces.require_whole(space)
    comm = spaces.comm_of(space)
    given = [forms] if isinstance(forms, ufl.Form) or callable(forms) else list(forms)
    if not given:
        raise FemdaError("There are no forms. Give at least one.")
    columns = []
    for index, (form, field) in enumerate(zip(given, _fields(space, len(given), direction, part), strict=True)):
        with users_code(comm, f"The form of sensor {index}"):
            if isinstance(form, ufl.Form) and (direction is not None or part is not None):
                raise FemdaError("`direction` and `part` cannot change a finished form. Pass `lambda u: ...` instead.")
            form = form(field) if callable(form) and not isinstance(form, ufl.Form) else form
            if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
                raise FemdaError(f"Sensor {index} is not a linear form. Write it in one test function, as in v * ds.")
            spaces.require_same_space(space, form.arguments()[0].ufl_function_space(), "The form and the sensors")
            assembled = fem.assemble_vector(fem.form(form))
        assembled.scatter_reverse(dolfinx.la.InsertMode.add)
        columns.append(scipy.sparse.csc_matrix(assembled.array[: spaces.sizes(space)[0], None]))
    matrix = scipy.sparse.hstack(columns)
    with together(comm):
        if not np.isfinite(matrix.data).all():
            raise FemdaError("A sensor's form gives NaN or infinity. Check it for a division by zero.")
    empty = np.flatnonzero(total(comm, [column.nnz for column in columns]) == 0)
    if len(empty):
        raise FemdaError(
            f"The form of sensor {listing(empty)} is zero for every state. Check that its tag marks anything."
        )
    return Sensors(space, matrix, np.full((len(given), space.mesh.geometry.dim), np.nan), names)


def _fields(space: fem.FunctionSpace, count: int, direction: Any, part: int | None) -> list[Any]:
    test = ufl.TestFunction(space)
    if direction is None:
        if part is not None:
            directions.resolve(space, count, None, part)
        return [test if part is None or not space.ufl_element().is_mixed else ufl.split(test)[part]] * count
    flat = ufl.as_vector([test[index] for index in np.ndindex(test.ufl_shape)] if test.ufl_shape else [test])
    weights = directions.resolve(space, count, direction, part)[1]
    return [ufl.dot(flat, fem.Constant(space.mesh, row)) for row in weights]
