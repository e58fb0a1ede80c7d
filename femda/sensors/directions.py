"""Turns `direction=` and `part=` into weights on the components of a field."""

import numbers
from typing import Any

import numpy as np
from dolfinx import fem

from ..algebra import spaces
from ..runtime import inputs
from ..runtime.errors import FemdaError


def resolve(space: fem.FunctionSpace, count: int, direction: Any, part: int | None) -> tuple[np.ndarray, np.ndarray]:
    """For each sensor, which of the `count` places it stands at, and its weight on each component."""
    widths = [spaces.value_size(piece) for piece in spaces.parts(space)]
    is_index = isinstance(direction, numbers.Integral)
    vectors = None if direction is None or is_index else np.atleast_1d(inputs.real_array("direction", direction))
    if part is None and vectors is not None and vectors.shape[-1] in widths:
        part = widths.index(vectors.shape[-1])
    if part is None and direction is None and len(widths) > 1:
        raise FemdaError(
            f"The space is mixed: say which of its {len(widths)} parts to read, with `part=` or `direction=`."
        )
    if part is not None and inputs.count("part", part, least=0) >= len(widths):
        raise FemdaError(f"`part` is {part}, but the space has only the parts 0 to {len(widths) - 1}.")
    first, width = (0, sum(widths)) if part is None else (sum(widths[:part]), widths[part])

    places = np.arange(count)
    if direction is None:
        places, vectors = np.repeat(places, width), np.tile(np.eye(width), (count, 1))
    elif vectors is None:
        if not 0 <= direction < width:
            raise FemdaError(
                f"`direction` is component {direction}, but the field has only components 0 to {width - 1}."
            )
        vectors = np.eye(width)[direction]
    if vectors.shape not in ((width,), (1, width), (len(places), width)):
        raise FemdaError(
            f"`direction` has shape {vectors.shape}, but the field has {width} component(s). "
            f"Give a component's number, one vector of that length, or an array of shape ({count}, {width})."
        )
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    if not lengths.all():
        raise FemdaError("`direction` holds a zero vector, which points nowhere.")
    weights = np.zeros((len(places), sum(widths)))
    weights[:, first : first + width] = vectors / lengths
    return places, weights
