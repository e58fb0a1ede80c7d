"""Sensors written in UFL."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants

from ..algebra import spaces
from ..algebra.complex_spaces import is_complex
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
    return of_forms(space, forms, direction, part, names)


class Assembled:
    """A linear form. `others` are the Constants and Functions that it holds."""

    def __init__(self, space: fem.FunctionSpace, form: ufl.Form, own: Sequence[Any]) -> None:
        """Its `own` Constants are femda's, and never change."""
        self._form, self._size = fem.form(form), spaces.sizes(space)[0]
        self.others = [other for other in (*form.constants(), *form.coefficients()) if not any(other is c for c in own)]
        self.first = scipy.sparse.csc_matrix((0, 1))  # the vector that is in the sensors' columns

    def vector(self) -> np.ndarray:
        """This rank's part. Collective."""
        assembled = fem.assemble_vector(self._form)
        assembled.scatter_reverse(dolfinx.la.InsertMode.add)
        return assembled.array[: self._size].copy()


def of_forms(
    space: fem.FunctionSpace,
    forms: Form | Sequence[Form],
    direction: Any = None,
    part: int | None = None,
    names: Sequence[str] | None = None,
    is_early: bool = False,
) -> Sensors:
    """If it `is_early`, their Constants may still be zero. Collective."""
    spaces.require_whole(space)
    given = [forms] if isinstance(forms, ufl.Form) or callable(forms) else list(forms)
    if not given:
        raise FemdaError("There are no forms. Give at least one.")
    columns, shares = [], {}
    for index, (form, field) in enumerate(zip(given, _fields(space, len(given), direction, part), strict=True)):
        with users_code(spaces.comm_of(space), f"The form of sensor {index}"):
            if isinstance(form, ufl.Form) and (direction is not None or part is not None):
                raise FemdaError("`direction` and `part` cannot change a finished form. Pass `lambda u: ...` instead.")
            form = form(field) if callable(form) and not isinstance(form, ufl.Form) else form
            if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
                raise FemdaError(f"Sensor {index} is not a linear form. Write it in one test function, as in v * ds.")
            if is_complex(space) and (test := form.arguments()[0]).ufl_function_space() == space.real:
                form = ufl.replace(form, {test: _real_part(space)})
            spaces.require_same_space(space, form.arguments()[0].ufl_function_space(), "The form and the sensors")
            assembled = Assembled(space, form, extract_constants(field))
        vector = assembled.vector()
        if assembled.others:
            vector = np.nan_to_num(vector, posinf=0, neginf=0) if is_early else vector
            shares[assembled] = np.eye(1, len(given), index)[0]
        assembled.first = scipy.sparse.csc_matrix(vector[:, None])
        columns.append(assembled.first)
    sensors = Sensors(
        space, scipy.sparse.hstack(columns), np.full((len(given), space.mesh.geometry.dim), np.nan), names
    )
    sensors.internal.shares = shares
    if not (is_early and shares):
        require_readings(sensors)
    return sensors


def require_readings(sensors: Sensors, what: str = "") -> None:
    """Collective."""
    comm, columns = sensors.internal.comm, sensors.internal.columns
    with together(comm):
        if not np.isfinite(columns.data).all():
            raise FemdaError(
                f"The form of {what or 'a sensor'} gives NaN or infinity. Check it for a division by zero."
            )
    if len(empty := np.flatnonzero(total(comm, np.asarray(abs(columns).sum(axis=0))[0]) == 0)):
        what = what or f"sensor {listing(empty)}"
        raise FemdaError(f"The form of {what} is zero for every state. Check that its tag marks anything.")


def _real_part(space: fem.FunctionSpace) -> Any:
    test = ufl.TestFunction(space)
    return test[:, 0] if space.real.value_shape else test[0]


def _fields(space: fem.FunctionSpace, count: int, direction: Any, part: int | None) -> list[Any]:
    test, space = (_real_part(space), space.real) if is_complex(space) else (ufl.TestFunction(space), space)
    if direction is None:
        if part is not None:
            directions.resolve(space, count, None, part)
        return [test if part is None or not space.ufl_element().is_mixed else ufl.split(test)[part]] * count
    flat = ufl.as_vector([test[index] for index in np.ndindex(test.ufl_shape)] if test.ufl_shape else [test])
    weights = directions.resolve(space, count, direction, part)[1]
    return [ufl.dot(flat, fem.Constant(space.mesh, row)) for row in weights]
