"""Asks whether one offset on many sensors explains readings better than the whole mixture does."""

import numpy as np
import scipy.special

from .mixture import Hypothesis

_SIZES = np.array([0.003, 0.03, 0.3])[:, None, None] ** 2  # the offset's prior variances, over the signal's square
_DECISIVE = np.log(50.0)


def shared_offset(
    white: Hypothesis, readings: np.ndarray, pattern: np.ndarray, stated: float | None, log_evidence: np.ndarray
) -> np.ndarray:
    """For each column of readings, whether it holds a multiple of `pattern`. With one, the modes and white noise must
    be decisively likelier than the whole mixture, whose evidence is given."""
    table, model, m = white.table(stated), white.at(0), len(pattern)
    parts, nodes, n = (
        model.parts(np.column_stack([pattern, readings])),
        table.nodes.without_update(),
        len(model.singular),
    )

    def weighted(products: np.ndarray) -> np.ndarray:
        return products[:n].T @ table.inverses[0].T + products[n:].sum(axis=0)[:, None] / nodes.totals

    (own, crossed), squares = np.split(weighted(parts * parts[:, :1]), [1]), weighted(parts[:, 1:] ** 2)
    left = np.maximum(squares - _SIZES * crossed**2 / (1 + _SIZES * own), 1e-12 * squares)
    scores = nodes.score(left, m)[0] - (table.log_determinants[0] + np.log1p(_SIZES * own)) / 2
    return scipy.special.logsumexp(scores, axis=(0, 2)) - np.log(len(_SIZES)) > log_evidence + _DECISIVE
