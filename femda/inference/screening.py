"""Among many sensors, most shapes of noise are far too unlikely to matter. What the model's columns leave of
the readings shows which, at a small part of the cost of weighing them."""

from collections.abc import Sequence

import numpy as np

from .compression import Compression

_ROWS = 2048  # that the first look takes
_MARGIN = 25.0  # in log likelihood. The columns that are set aside add to it.
_SURE = 4.0  # standard errors


def could_be_coloured(shapes: Sequence[Compression], rest: np.ndarray, rank: int, gaps: np.ndarray) -> np.ndarray:
    """For each frame, whether another shape comes near the first, which is white. `rest` is what the span's first
    `rank` columns leave of the readings, over the floor."""
    m, (white, *others) = len(rest), shapes
    rows, found = np.arange(0, m, -(-m // _ROWS)), np.zeros(rest.shape[1], dtype=bool)
    some, spare = rest[:: -(-m // _ROWS)], m - rank - len(gaps)
    plain = np.einsum("ij,ij->j", some, some) + 1e-300
    for other in others:
        sample, surplus = other.sample(rows)
        whitened = sample @ rest
        lead = spare * (np.log((np.einsum("ij,ij->j", whitened, whitened) + 1e-300) / plain) / 2 - surplus)
        lead += (other.restricted_determinant(rank, gaps) - white.restricted_determinant(rank, gaps)) / 2
        # On a sample of the rows, the lead has an error that grows with its root.
        found |= lead < _MARGIN + 0.1 * rank + _SURE * np.sqrt(2 * np.abs(lead) * (m / len(rows) - 1))
    return found


def likely(
    shapes: Sequence[Compression], rests: Sequence[np.ndarray], rank: int, gaps: np.ndarray, m: int
) -> np.ndarray:
    """(shapes, frames): by the restricted likelihood, from each shape's sum of squares that the columns leave."""
    constants = np.array([shape.restricted_determinant(rank, gaps) for shape in shapes])
    scores = -((m - rank - len(gaps)) * np.log(np.array(rests) + 1e-300) + constants[:, None]) / 2
    return scores >= scores.max(axis=0) - _MARGIN - 0.2 * rank
