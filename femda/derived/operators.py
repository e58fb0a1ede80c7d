"""The linear fields that every model offers: each part of the state, and its first derivatives."""

import numpy as np

from ..algebra import spaces
from ..algebra.complex_spaces import is_complex
from ..runtime.errors import FemdaError
from ..sensors.cells import Cells
from .linear import Linear
from .sites import Sites

OPERATORS = ("gradient", "strain", "divergence", "vorticity")


def degree_of(geometry: Cells, terms: np.ndarray) -> int:
    """The degree that holds these terms whole, if their weights are constant in each cell."""
    degrees = [part.ufl_element().embedded_superdegree for part in spaces.components(geometry.space)]
    components, orders = np.divmod(terms[terms[:, 1] > 0, 1] - 1, 1 + geometry.gdim)
    lowered = (orders > 0) & geometry.is_simplex & (not geometry.is_curved)
    return int((np.array(degrees)[components] - lowered).max(initial=0))


def of_part(geometry: Cells, part: int, operator: str = "") -> Linear:
    """Collective."""
    space = geometry.space
    shape, own = tuple(spaces.parts(space)[part].value_shape), spaces.component_ranges(space)[part]
    if is_complex(space):
        table = np.stack([_table(geometry, shape[:-1], own[k::2], operator) for k in (0, 1)], axis=-2)
    else:
        table = _table(geometry, shape, own, operator)
    flat = table.reshape(-1, table.shape[-1])
    terms = np.argwhere(flat)
    return Linear(Sites(geometry, degree_of(geometry, terms)), table.shape[:-1], terms, flat[flat != 0])


def _table(geometry: Cells, shape: tuple[int, ...], own: range, operator: str) -> np.ndarray:
    """The weights of the state's values and slopes, along the last axis."""
    space, gdim = geometry.space, geometry.gdim
    count = 1 + spaces.value_size(space) * (1 + gdim)
    jets = np.eye(count)[1:].reshape(-1, 1 + gdim, count)
    slopes = jets[own, 1:]
    if operator not in ("", "gradient") and shape != (gdim,):
        raise FemdaError(f"{operator}() takes a vector with a component for each axis. gradient() takes any field.")
    if operator == "vorticity" and gdim == 1:
        raise FemdaError("There is no vorticity in one dimension.")
    turns = slopes.swapaxes(0, 1) - slopes if operator == "vorticity" else slopes
    return {
        "": lambda: jets[own, 0].reshape(*shape, -1),
        "gradient": lambda: slopes.reshape(*shape, gdim, -1),
        "strain": lambda: (slopes + slopes.swapaxes(0, 1)) / 2,
        "divergence": lambda: np.trace(slopes),
        "vorticity": lambda: turns[0, 1] if gdim == 2 else turns[[1, 2, 0], [2, 0, 1]],
    }[operator]()
