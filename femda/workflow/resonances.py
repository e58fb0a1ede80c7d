"""The peaks of a spectrum, and the gains that were learnt from it. All calls are collective."""

from typing import Any

import numpy as np

from ..estimators.estimate import Estimate
from ..inference.terms.gains import Gains

_MOST = 12
_PROMINENCE = np.log(1.5)
_LINES = 31  # over which the noise is taken, since one noisy line is no peak
_NOISE = 3.0  # deviations, below which a peak drowns


def peaks_of(estimate: Estimate) -> list[int]:
    """The lines at which the whole field is largest, in the order of their frequencies."""
    from scipy.ndimage import median_filter  # these are slow to import
    from scipy.signal import find_peaks

    fitted = estimate.internal
    order, found = np.argsort(fitted.solution.moment, kind="stable"), fitted.solution.found
    order = order[~np.isnan(fitted.solution.readings[order]).all(axis=1)]
    noise = median_filter(found["noise"][order, 0], _LINES, mode="mirror") if len(order) > _LINES else 0
    sizes = np.log(np.sum(fitted.solution.coefficients[order] ** 2, axis=1) + _NOISE**2 * noise + 1e-300) / 2
    places, facts = find_peaks(sizes.round(9), prominence=_PROMINENCE)
    return order[np.sort(places[np.argsort(-facts["prominences"], kind="stable")[:_MOST]])].tolist()


def summary_of(gains: Gains, names: list[str]) -> dict[str, Any]:
    """As a real bias has it."""
    members = [[names[i] for i in np.flatnonzero(own)[:50]] for own in gains.members.T]
    return {
        "findings": [{"sensors": members[owner], "kind": "gain", "words": words} for owner, words in gains.findings()]
    }


def table_of(gains: Gains, names: list[str]) -> dict[str, Any]:
    values, deviations = gains.at(0.0)
    return {
        "name": names,
        "gain": np.abs(values),
        "phase [deg]": np.angle(values, deg=True),
        "std of the complex gain": deviations,
        "delay [s]": 0.0 - gains.members @ gains.mean[2] / (2 * np.pi * gains.highest),
    }
