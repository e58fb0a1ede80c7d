"""Errors that last from one frame to the next. Each is Gauss–Markov, with a variance and a correlation time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model import StateSpace

_MOST_ERRORS = 32  # directions of the model error that a filter follows. A step costs the cube of their number


@dataclass(frozen=True)
class GaussMarkov:
    name: str  # of its variance among the hyperparameters
    columns: np.ndarray  # what the sensors read of it, over their floor


def model_error(model: StateSpace, kind: str) -> tuple[GaussMarkov, np.ndarray]:
    """The directions that the sensors see best, under the mean of a kind's lengths; and what each adds to b."""
    operator, sizes = model.operator, np.sqrt(model.kinds[kind])
    left, singular, right = np.linalg.svd(operator.triangle[:, operator.error] * sizes, full_matrices=False)
    # Directions of one size are kept or dropped together, lest rounding pick among them.
    first_dropped = singular[_MOST_ERRORS] * (1 + 1e-6) if len(singular) > _MOST_ERRORS else 0
    kept = singular > max(first_dropped, 1e-4 * singular[0])
    return GaussMarkov(kind, operator.basis @ (left * singular)[:, kept]), sizes[:, None] * right[kept].T


def offsets(model: StateSpace, errors: Sequence[GaussMarkov]) -> GaussMarkov:
    """Each sensor's own. Of many, the filter follows the part that could pass for a field, and the rest is noise."""
    operator = model.operator
    columns = np.hstack([operator.basis @ operator.triangle[:, operator.modes], *(error.columns for error in errors)])
    if len(model) <= operator.widths[0] + _MOST_ERRORS:
        return GaussMarkov("offsets", np.eye(len(model)))
    left, singular, _ = np.linalg.svd(columns / (np.linalg.norm(columns, axis=0) + 1e-300), full_matrices=False)
    return GaussMarkov("offsets", left[:, singular > 1e-3])


def groups(model: StateSpace) -> GaussMarkov:
    return GaussMarkov("groups", model.operator.basis @ model.operator.triangle[:, model.operator.groups])
