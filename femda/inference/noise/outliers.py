"""The one likelihood for outliers, and the search for the readings to leave out.

A reading is either good, and then Student's t about what the other readings predict; or it is an outlier, and then
Cauchy with the signal's size. Outliers hide each other by inflating the noise. So first all suspects are `trimmed`, the
worst first, and then those are `readmitted` that are likelier good. Masks are (frames, m).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, gammaln

from ..hyperprior import Outliers

FEW = 50  # readings, among which outliers spoil their neighbours' scores
_FREEDOM = 20.0  # at most: measured noise has heavier tails than a Gaussian
_SUSPECT = 2.5  # robust deviations
_FALSE_ALARM = 0.05  # however common outliers are, a good reading is named more seldom than this
_MAD = 1.4826  # from a Gaussian's median absolute deviation to its standard one
_SPIKE = 6.0  # times a reading's usual step


class Check(NamedTuple):
    """Each reading less its prediction from the other readings that are used, and that miss's deviation."""

    misses: np.ndarray
    deviations: np.ndarray
    is_poor: bool = False  # whether the fit is so bad that the worst reading is suspect, however ordinary its score

    def scores(self, used: np.ndarray) -> np.ndarray:
        return np.where(used, np.nan_to_num(np.abs(self.misses) / np.maximum(self.deviations, 1e-300)), 0)

    def robust_scale(self, used: np.ndarray) -> float:
        """Of the scores, which should be 1."""
        return _MAD * float(np.median(self.scores(used)[used])) if used.any() else 1.0


def room(counts: Any, prior: Outliers, fewest: int) -> Any:
    """How many of so many readings may be outliers. Among ten or more, the rate may well bring a second."""
    most = np.minimum(np.ceil(prior.most * counts) + (counts >= 10), 0.45 * counts + 0.5)
    return np.maximum(np.minimum(most, counts - fewest), 0).astype(int)


def _log_student(misses: np.ndarray, sizes: np.ndarray, nu: float, parts: int) -> np.ndarray:
    """The density of misses of these magnitudes, which have so many real `parts`. For ν = 1, it is Cauchy's."""
    constant = gammaln((nu + parts) / 2) - gammaln(nu / 2) - parts * np.log(np.sqrt(np.pi * nu) * sizes)
    return constant - (nu + parts) * np.log(np.hypot(1, misses / sizes / np.sqrt(nu)))


def log_density(misses: np.ndarray, sizes: np.ndarray, good: int, prior: Outliers, parts: int = 1) -> float:
    """Of one frame's outliers, with these misses, and of their number beside so many good readings."""
    return float(betaln(len(misses) + 1, good + prior.good_for_each) + _log_student(misses, sizes, 1, parts).sum())


def limit(deviation: float, count: int, prior: Outliers) -> float:
    """The score from which one of so many readings is likelier an outlier. Its miss has this deviation, over the
    signal."""
    scores, one = np.sqrt(2 * np.log(count / _FALSE_ALARM)) + np.arange(400) / 20, np.ones(1)
    good = _log_student(scores * deviation, deviation * one, _FREEDOM, 1) + np.log(count + prior.good_for_each)
    return float(scores[np.argmax(good < _log_student(scores * deviation, one, 1, 1))])


def worst_first(used: np.ndarray, spare: int, check: Callable[[np.ndarray], Check], beyond: float) -> np.ndarray:
    """One frame's, without at most `spare` outliers. If the noise is known, they cannot hide each other."""
    used = used.copy()
    for _ in range(spare):
        if (scores := check(used).scores(used)).max() <= beyond:
            break
        used[scores.argmax()] = False
    return used


def trimmed(used: np.ndarray, spare: int, check: Callable[[np.ndarray], Check], share: float) -> np.ndarray:
    """One frame's, without at most `spare` suspects. Each round takes those with this `share` of the worst score."""
    limit = max(_SUSPECT, np.sqrt(2 * np.log(max(used.sum(), 1))))
    while spare > 0:
        found = check(used)
        scores = found.scores(used).ravel() / min(1.0, found.robust_scale(used) + 1e-12)
        worst = np.flatnonzero(scores > max(0 if found.is_poor else limit, share * scores.max()))
        worst = worst[np.argsort(-scores[worst].round(9), kind="stable")][: 1 if used.sum() <= FEW else spare]
        if not len(worst):
            break
        used, spare = used.copy(), spare - len(worst)
        used.flat[worst] = False
    return used


def readmitted(
    given: np.ndarray,
    used: np.ndarray,
    check: Callable[[np.ndarray], Check],
    sizes: np.ndarray,
    prior: Outliers,
    freedom: float = _FREEDOM,
    parts: int = 1,
) -> np.ndarray:
    """With those readings again that are likelier good, until there are none."""
    nu = min(freedom, _FREEDOM)
    while (out := given & ~used).any():
        found = check(used)
        misses, deviations = found.misses[out], np.maximum(found.deviations[out], 1e-300)
        good = _log_student(misses, deviations, nu, parts)
        odds = np.log(out.sum() / (used.sum() + prior.good_for_each))
        back = good >= odds + _log_student(misses, np.broadcast_to(sizes, out.shape)[out], 1, parts)
        back |= np.abs(misses) < np.sqrt(2 * np.log(given.sum() / _FALSE_ALARM)) * deviations
        if not back.any():
            break
        used = used.copy()
        used[out] = back
    return used


def excess(found: Check, noise: np.ndarray, prior: Outliers) -> np.ndarray:
    """What share of its miss to take off each reading, so that it counts as little as Student's t would let it. That is
    one step of reweighted least squares, without the new factors that new weights would need. `noise` are variances."""
    shares = np.minimum(noise / np.maximum(found.deviations**2, 1e-300), 1)  # of the noise in a miss's variance
    squares = shares**2 * found.misses**2 / np.maximum(noise, 1e-300) + 1 - shares
    more = shares * np.maximum(squares - 1, 0) / (prior.freedom + 1)
    return np.nan_to_num(more / (1 + more))


def spikes(values: np.ndarray) -> np.ndarray:
    """The suspects of a series: values that lie far from the median of their neighbours in time."""
    from scipy.ndimage import median_filter  # slow to import

    found = np.zeros(values.shape, dtype=bool)
    known = ~np.isnan(values)
    for columns in _alike(known) if len(values) > 4 else ():
        if len(rows := np.flatnonzero(known[:, columns[0]])) > 4:
            own = values[np.ix_(rows, columns)]
            steps = np.abs(np.diff(own, axis=0, prepend=own[1:2]))
            nearby = median_filter(steps, (min(15, 2 * len(rows) - 1), 1), mode="mirror")
            usual = np.maximum(nearby, np.quantile(steps, 0.6, axis=0)) + np.finfo(float).tiny
            found[np.ix_(rows, columns)] = np.abs(own - median_filter(own, (5, 1), mode="mirror")) > _SPIKE * usual
    return found


def _alike(known: np.ndarray) -> list[list[int]]:
    """Sensors that have the same gaps."""
    sets: dict[bytes, list[int]] = {}
    for column, key in enumerate(np.packbits(known, axis=0).T):
        sets.setdefault(key.tobytes(), []).append(column)
    return list(sets.values())
