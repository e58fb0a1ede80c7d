"""Whether a training has had enough snapshots."""

import warnings
from typing import Any

import numpy as np

from ..algebra import spaces
from ..algebra.complex_spaces import is_complex
from ..estimators.lines import shapes_of
from ..inference.design.held_out import held_out
from ..inference.forecast.dynamics import Transients
from ..manifold.background import Background
from ..manifold.decomposition import Unkept
from ..runtime.errors import FemdaWarning
from ..runtime.pairs import as_pairs
from ..runtime.parallel import on_root
from .guided import Guide

# The error from which more snapshots are advised. No few of them hold the near field of a source that may be anywhere,
# nor could sensors see it.
_MATTERS, _MATTERS_IN_A_BAND = 0.01, 0.1


def sufficiency(background: Background, guide: Guide | None) -> dict[str, Any]:
    """For the training's record. It warns if more are needed. Collective."""
    unkept = background.internal.learnt.pop(Unkept).coordinates
    if guide:
        return _of_guided(guide, unkept)
    count, n = background.coefficients.shape
    transients = background.internal.get(Transients)
    lengths = transients.lengths if transients and len(transients.lengths) > 1 else np.ones(count, dtype=int)
    runs, centre = np.repeat(np.arange(len(lengths)), lengths), background.internal.mean is not None
    coordinates = np.hstack(
        [shapes_of(background) if is_complex(background.space) else background.coefficients, unkept]
    )
    if is_complex(background.space):
        coordinates, runs = as_pairs(coordinates.T).T, np.repeat(runs, 2)
    if (found := on_root(spaces.comm_of(background.space), lambda: held_out(coordinates, runs, n, centre))) is None:
        return {}
    if wants_more := found.wants_more(_MATTERS_IN_A_BAND if is_complex(background.space) else _MATTERS):
        message = (
            f"More snapshots are needed: those that were held out are missed by {found.rms:.1%}, where the others are "
            f"by {found.trained:.1%}. Try twice as many; --keep saves the solves for that, and --until goes on by "
            "itself."
        )
        warnings.warn(message, FemdaWarning, 1)
    return {"held_out_error": {"rms": found.rms, "worst": found.worst}, "enough_snapshots": not wants_more}


def with_enough_modes(background: Background, guide: Guide) -> Background:
    """The fewest that miss no snapshot by over a quarter of what is asked: unseen states fare worse. Collective."""
    whole = np.hstack([background.coefficients, background.internal.learnt[Unkept].coordinates])
    worst = np.sqrt(np.cumsum(whole[:, ::-1] ** 2, axis=1).max(axis=0))[::-1]
    n = int(np.clip(np.count_nonzero(worst > guide.until * guide.size / 4), 1, len(background)))
    background.internal.learnt[Unkept] = Unkept(whole[:, n:])
    return background[: spaces.comm_of(background.space).bcast(n)]


def _of_guided(guide: Guide, unkept: np.ndarray) -> dict[str, Any]:
    if not guide.size:
        return {}
    left = float(np.linalg.norm(unkept, axis=1).max()) / guide.size
    if left > guide.until:
        message = (
            f"The modes miss a snapshot by {left:.2g}, which is more than the {guide.until:g} asked for. Keep more."
        )
        warnings.warn(message, FemdaWarning, 1)
    return {"held_out_error": {"worst": max(guide.worst, left)}, "enough_snapshots": guide.worst <= guide.until}
