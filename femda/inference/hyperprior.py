"""The prior on the hyperparameters: all that the model assumes before it has seen a reading.

Nothing here has a unit. Variances are relative to the square of the signal, which is the typical size of the field.
Lengths are relative to the domain's size, and rates to the model's time step. Each table of chances sums to 1.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import gammaln

# --- Sizes of noise, model error and offsets

USUAL = 0.02**2  # Validated simulations are commonly good to a few per cent.
USUAL_NOISE = 0.01**2  # An instrument's noise and its zero are better than that.
_LARGE = 0.1**2  # Past a tenth of the signal, few would use the sensor or the PDE.


def log_density(variances: np.ndarray, usual: float = USUAL) -> np.ndarray:
    """Of a variance's logarithm, up to a constant. A deviation ten times off the usual one is a third as likely."""
    logs = np.log(variances)
    return -np.abs(logs - np.log(usual)) / 4 - 1.25 * np.maximum(logs - np.log(_LARGE), 0)


# --- The observation-error covariance

# Shares of the variance that are the same everywhere, that follow the signal, and that follow the field's slope.
ADDITIVE, MULTIPLICATIVE, MISPLACED = (1.0, 0.0, 0.0), (0.05, 0.95, 0.0), (0.05, 0.0, 0.95)
PATTERNS = {ADDITIVE: 0.8, MULTIPLICATIVE: 0.12, MISPLACED: 0.08}  # Most data sheets state one accuracy.
MISPLACEMENT = 0.25  # A noise of 1 % is as likely as a sensor that is off its place by 0.25 % of the domain.
# Most noise is independent, and the rest mostly comes from an instrument's own resolution. A few sensors cannot rule a
# long length out, so it widens all their bands by its chance. What reaches farther is model error, or a group's.
# Each length has the share of the variance that correlates: a sensor has noise of its own too, unless it was smoothed.
CORRELATIONS = {(0.0, 0.0): 0.8, (0.012, 0.7): 0.1, (0.04, 0.7): 0.07, (0.2, 0.7): 0.01, (0.2, 0.96): 0.02}
_UNDERSTATED = 0.03  # A stated sigma is seldom far too small,
_AS_STATED = 200.0  # and is otherwise right to about 5 %. These are the degrees of freedom that say so.

# --- Groups of sensors

GROUP_SIZES = {0.01**2: 0.4, 0.03**2: 0.4, 0.1**2: 0.2}  # Gains of set-ups differ by a few per cent, rarely by ten.
GROUP_OFFSET = 0.3  # A zero is easier to check than a gain, so its error is smaller by this factor.

# --- The prior on the state

LOCAL = 0.5  # Where local backgrounds have helped on held-out snapshots, they are as likely as the single Gaussian.
# That the modes are all there is, as far as one frame shows. At even odds, a few sensors' noise goes into the model
# error often enough to double the error of a stress, where the PDE is right.
NO_MODEL_ERROR = 0.75
# That a model error is a load: a wrong source or coefficient is one, a wrong shape or boundary value is not.
LOAD = 0.5
LOCAL_LOAD = 0.5  # That a load is confined to one place. It then keeps this share of its variance outside it:
ELSEWHERE = 0.02
REMOTE = 0.05**2  # Where no sensor can check the PDE, its error has about the mean size that `log_density` gives.
# A wrong PDE mostly looks like other parameters. So beside a model error that the readings show, there is one along the
# modes that they cannot show, with this many times its variance. It harms the parameters, but not the field.
CONFOUNDED = 36.0
_DROWNED = 3.0  # What POD left out is there, unless the noise has this many times its variance.
# All variances share a factor with an inverse gamma prior, which makes Student's t of the Gaussian. Its degrees of
# freedom are high as a rule, and low for the one frame in a hundred that lies far outside the snapshots.
_STUDENT = {20.0: 0.99, 1.5: 0.01}

# --- Outliers


class Outliers(NamedTuple):
    """An outlier is off by about the signal's size, with Cauchy's tails. Their rate has a beta prior."""

    good_for_each: float  # good readings for each outlier, a priori
    most: float  # their largest share in a frame
    freedom: float  # of the other readings' noise, which is Student's t


RARE = Outliers(500.0, 0.05, np.inf)  # Any logger drops a wrong number now and then.
# With `robust`, the user expects them, and small ones too. The good readings must still be the majority. Four degrees
# of freedom are the usual choice of robust regression: they cost a few per cent of accuracy if the noise is Gaussian.
COMMON = Outliers(10.0, 0.45, 4.0)

# --- An unknown bias

GAIN, OFFSET = 0.1, 0.05  # Deviations of an error that is worth finding.
# Either may be ten times off, which is a third as likely.
_BIAS_SCALES = {1.0: 0.36, 0.3: 0.2, 3.0: 0.2, 0.1: 0.12, 10.0: 0.12}
# Its rivals. A model error that lasts, by its variance: each size is a third as likely as none.
_LASTING_ERRORS = {0.0: 0.3} | dict.fromkeys([1e-6, 1e-5, 1e-4, 4e-4, 3e-3, 2e-2, 0.1], 0.1)
# And a series that lies beyond the trained range, by so many of the snapshots' deviations in each mode.
_BEYOND = {0.0: 0.85, 2.0: 0.1, 10.0: 0.05}
BIAS_SIZES = (_BIAS_SCALES, _LASTING_ERRORS, _BEYOND)
LEAKS = {0.0: 0.5} | dict.fromkeys([1e-4, 1e-3, 1e-2, 0.1, 1.0], 0.1)  # And a load in a window, if the scan finds one.


def bias_odds(sensors: int, is_sized: bool) -> tuple[float, float, float, float]:
    """That a sensor is off, that a set of them is, that a sensor drifts, and that it takes part in a step. One sensor
    is off in every other series; a whole set, or a drift, in every twentieth; and a recalibration touches many. A user
    who has stated its size expects a bias more."""
    return 1 / (2 * sensors + 2), 0.2 if is_sized else 0.05, 1 / (20 * sensors + 20), 0.3


# --- Independent frames: a grid of the hyperparameters

ERROR_LENGTHS = 3  # From the domain's size to the shortest that the smooth functions resolve.
_RATIOS = np.array([2, 1, 0, -1, -2, -3, -4.3, -6, -9]) * np.log(10)  # log of noise over model error, at the sensors
ERROR_SHARES = 1 / (1 + np.exp(_RATIOS))
_TOTALS = np.r_[-30:-12:3, -12:-8, -8:1:0.5, 1, 2] * np.log(10)  # log of their sum, from rounding upwards
_INFLATIONS = np.log([0.5, 1, 2, 4, 10, 30, 100, 1e3, 1e4, 1e6])  # log of Student's factor, if the noise is stated


def least_load(truncation: float) -> float:
    """The variance of the smallest response that tells of a wrong PDE. What POD left out looks like a load too."""
    return max(10 * truncation, 1e-8)


def understated(stated: float, truncation: float) -> float:
    """The chance that the noise is larger than stated. Sensors that are more exact than the modes also read what POD
    left out, which scatters like noise."""
    odds = _UNDERSTATED + min(rough := truncation / _DROWNED / stated, rough**0.5)
    return odds / (1 + odds)


@dataclass(frozen=True)
class Scales:
    """Each candidate's sizes. With them, the readings have the covariance g (G P Gᵀ + t ((1 − f) R + f K)), where g
    has an inverse gamma prior about `inflations`. Arrays are of (candidates, sizes), or of (sizes,)."""

    totals: np.ndarray  # t
    noise: np.ndarray  # t (1 − f)
    error: np.ndarray  # the model error's variance over the domain
    log_prior: np.ndarray
    inflations: np.ndarray
    freedoms: np.ndarray
    is_stated: np.ndarray

    def of(self, rows: np.ndarray, log_chances: np.ndarray | float = 0.0) -> "Scales":
        """For other candidates, each like one of these."""
        prior = self.log_prior[rows] + np.reshape(log_chances, (-1, 1))
        own = self.inflations, self.freedoms, self.is_stated
        return Scales(self.totals[rows], self.noise[rows], self.error[rows], prior, *own)

    def at(self, sizes: np.ndarray) -> "Scales":
        return Scales(*(values[..., sizes] for values in vars(self).values()))

    def student(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For frames with so many readings, the log density is constants − powers · log(1 + squares / widths)."""
        powers, widths = (self.freedoms + counts[:, None]) / 2, self.freedoms * self.inflations
        constants = gammaln(powers) - gammaln(self.freedoms / 2) - counts[:, None] / 2 * np.log(np.pi * widths)
        return constants, powers, widths

    def log_likelihoods(self, squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Student's t, but for the determinant. `squares` are Mahalanobis distances of (candidates, frames, sizes)."""
        constants, powers, widths = self.student(counts)
        return constants - powers * np.log(1 + squares / widths)

    def mean_inflations(self, squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Of g, given the readings."""
        return (self.freedoms * self.inflations + squares) / np.maximum(self.freedoms + counts[:, None] - 2, 1)


def _by_row(values: np.ndarray) -> np.ndarray:
    """From (covariances, lengths) to (covariances, candidates, 1)."""
    return np.hstack([np.ones((len(values), 1)), np.repeat(values, len(ERROR_SHARES), axis=1)])[..., None]


def scales(
    seen: np.ndarray,
    distinct: np.ndarray,
    lengths: np.ndarray,
    chances: np.ndarray,
    truncation: float,
    stated: float | None,
) -> Scales:
    """For each observation-error covariance: first no model error, and then each of its lengths with each share.

    Args:
        seen: (covariances, lengths): the model error's variance at the sensors, over that in the domain.
        distinct: Likewise: 0 where the sensors read the model error as they read noise, and up to 1.
        lengths: The chance of each. A load counts as one more.
        chances: (covariances, 2): of each covariance if the noise is to be found, and if it is as stated.
        truncation: The variance that POD left out.
        stated: The noise's variance, if the user knows it.
    """
    (usual, often), (wide, seldom) = _STUDENT.items()
    shares, coarse = np.append(0, np.tile(ERROR_SHARES, seen.shape[1]))[:, None], _TOTALS[::2]
    totals = np.tile(np.exp(np.append(_TOTALS, coarse)), (len(shares), 1))
    freedoms, inflations = np.repeat([usual, wide], [len(_TOTALS), len(coarse)]), np.ones(totals.shape[1])
    widths = np.append(often * np.gradient(_TOTALS), seldom * np.gradient(coarse))
    prior, count = widths * np.exp(log_density(totals * (1 - shares), USUAL_NOISE)), totals.shape[1]
    if stated:
        prior *= (totals * (1 - shares) > stated) | (totals == totals.max())
        factors = np.exp(_INFLATIONS)
        parts = (np.gradient(_INFLATIONS) * np.exp(-nu / 2 * (_INFLATIONS + 1 / factors)) for nu in _STUDENT)
        as_stated = sum(chance * part / part.sum() for chance, part in zip(_STUDENT.values(), parts, strict=True))
        used = prior.any(axis=0)
        prior = np.hstack([prior[:, used], np.tile(as_stated, (len(shares), 1))])
        totals, count = np.hstack([totals[:, used], stated / (1 - shares) / factors]), np.count_nonzero(used)
        freedoms = np.append(freedoms[used], np.full(len(factors), _AS_STATED))
        inflations = np.append(inflations[used], factors)

    noise, error = totals * (1 - shares), totals * shares * inflations / _by_row(seen)
    prior = prior * np.minimum((error + noise * inflations / _DROWNED) / truncation, 1)
    prior[:, 1:] *= np.tile(-np.gradient(_RATIOS), seen.shape[1])[:, None] * np.exp(log_density(error[:, 1:]))
    # A model error that looks like noise says nothing of the field between the sensors, so that misfit counts as noise.
    prior *= np.maximum(_by_row(distinct), 0.1) ** 2
    prior *= _by_row(lengths[None])
    doubt = understated(stated, truncation) if stated else 1.0
    for columns, chance in ((np.s_[:count], doubt * chances[:, 0]), (np.s_[count:], (1 - doubt) * chances[:, 1])):
        for rows, share in ((np.s_[:1], NO_MODEL_ERROR), (np.s_[1:], 1 - NO_MODEL_ERROR)):
            branch = prior[:, rows, columns]
            branch *= (share * chance / np.maximum(branch.sum(axis=(1, 2)), 1e-300))[:, None, None]
    with np.errstate(divide="ignore"):
        tables = (np.broadcast_to(t, prior.shape).reshape(-1, len(freedoms)) for t in (totals, noise, error))
        each_total, each_noise, each_error = tables
        logs = np.log(prior).reshape(each_total.shape)
    return Scales(each_total, each_noise, each_error, logs, inflations, freedoms, np.arange(len(freedoms)) >= count)


# --- Spectral lines. Each has a strength g of its own, so the signal is that line's, and not the snapshots'

DETUNING = 0.03  # A validated model has its resonances within a few per cent of the real ones.
# A covariance from a few dozen snapshots understates its small variances, so this share goes by their roots instead.
FLATTENED = 0.03
# Noise is the same in all lines, or its logarithm walks along the frequency, by so much for each detuning: as a
# hammer's spectrum falls, or as accelerations are turned into displacements.
NOISE_WALKS = {0.0: 0.5, 0.1: 0.2, 0.25: 0.2, 0.6: 0.1}
# log g scatters about the simulation's, times a common factor, by so much: little for a frequency response, and much
# for a machine's tones.
STRENGTH_SPREADS = {0.7: 0.3, 1.4: 0.3, 2.8: 0.25, 5.6: 0.15}
NOISIER = (
    8.0 ** np.arange(1, 9),
    _UNDERSTATED,
)  # One line may have far more noise than the others, as at the mains' hum.
UNRESOLVED = 0.5  # Of a misfit that grows with the line, this share is the field's, and the rest the sensors'.
# A complex gain may be far off, since a cable's or a filter's phase is seldom calibrated. A delay turns the highest
# line by about this many radians, and one group in five has its own.
COMPLEX_GROUP_SIZES = {0.01**2: 0.3, 0.03**2: 0.3, 0.1**2: 0.25, 0.3**2: 0.1, 1.0: 0.05}
DELAY, GROUP_DELAY = 0.3, 0.2
_ALL_ERRORS = float(np.exp(log_density(np.exp(np.arange(-80, 20, 0.1)))).sum() * 0.1)


@dataclass(frozen=True, eq=False)
class Sizes:
    """Pairs of the noise's variance over g, and of g; with their prior."""

    ratios: np.ndarray
    strengths: np.ndarray
    log_prior: np.ndarray
    is_usual: np.ndarray  # whether the noise is that of the other lines
    is_stated: bool = False


Stated: TypeAlias = float | Sizes | None  # what is known of the sizes before a frame: its noise's variance, or more


def relative_noise_prior(variances: np.ndarray, is_stated: bool) -> np.ndarray:
    """Of noise in proportion to a line. The least stands for none, which a stated noise all but promises."""
    none, chances = 1 - _UNDERSTATED if is_stated else 0.5, np.exp(log_density(variances, USUAL_NOISE))
    return np.log((1 - none) * chances / chances.sum() + none * (variances == variances[0]))


def scales_of_lines(seen: np.ndarray, distinct: np.ndarray, lengths: np.ndarray, sizes: Sizes) -> Scales:
    """As `scales`, for white noise. A model error that is too small for any candidate counts as none."""
    shares = np.append(0, np.tile(ERROR_SHARES, seen.shape[1]))[:, None]
    totals = sizes.ratios / (1 - shares)
    error = totals * shares / _by_row(seen)[0]
    prior = np.tile(-np.gradient(_RATIOS), seen.shape[1])[:, None] * np.exp(log_density(error[1:])) / _ALL_ERRORS
    prior *= (1 - NO_MODEL_ERROR) * (np.maximum(_by_row(distinct), 0.1) ** 2 * _by_row(lengths[None]))[0, 1:]
    logs = np.log(np.vstack([1 - prior.sum(axis=0), prior]) + 1e-300) + sizes.log_prior
    freedoms = np.where(sizes.is_usual & sizes.is_stated, _AS_STATED, max(_STUDENT))
    return Scales(totals, totals * (1 - shares), error, logs, sizes.strengths, freedoms, sizes.is_usual)


# --- A series: one axis for each hyperparameter

_ZEROED = 0.25  # That the sensors were zeroed just before the series, and have no offsets.
_LARGEST = 0.5**2  # An error that lasts, and is over half the signal, leaves nothing to estimate.
INFLATION_ODDS = 1e-6  # That the state jumps at a frame: small, so that ordinary bad luck keeps the filter's past.


class Axis(NamedTuple):
    values: np.ndarray
    log_prior: np.ndarray
    is_ordered: bool = True

    @classmethod
    def of(cls, values: np.ndarray, logs: np.ndarray, is_ordered: bool = True) -> "Axis":
        return cls(values, logs - np.logaddexp.reduce(logs), is_ordered)


def _rates(values: np.ndarray, usual: float) -> Axis:
    return Axis.of(values, -np.abs(np.log(values / usual)) / 4)


def noise_axis(stated: float | None, truncation: float) -> Axis:
    """Steps of 1.4 in the deviation. The noise also holds what POD left out, of which the modes take up a part."""
    least = max(truncation / 16, 1e-12)
    if stated is None:
        values = USUAL_NOISE * 2.0 ** np.arange(-26, 12)
        values = values[values >= min(least, values[-1])]
        return Axis.of(values, log_density(values, USUAL_NOISE))
    values = (stated := max(stated, 1e-12)) * 2.0 ** np.arange(max(np.ceil(np.log2(0.5 / stated)), 8))
    doubt, logs = understated(stated, truncation), log_density(values[1:], USUAL_NOISE)
    return Axis(values, np.append(np.log1p(-doubt), np.log(doubt) + logs - np.logaddexp.reduce(logs)))


def dynamics_axes(laws: int, span: float, is_forced: bool) -> dict[str, Axis]:
    """`span` is a training run's length in steps."""
    slowest = 1e-3 / span
    # The forcing is never weaker than in training: a calm spell says nothing of slow forcing, nor of the law's error.
    forcings = 4.0 ** np.arange(6 if is_forced else 1)
    return {
        # The law of all runs is as likely as those of the smaller sets together.
        "law": Axis.of(np.arange(laws), -np.log(max(laws - 1, 1)) * (np.arange(laws) > 0), False),
        # A law that was learnt from runs of this length holds for a few times as long.
        "forgetting": _rates(slowest * 4.0 ** np.arange(np.ceil(np.log(10 / slowest) / np.log(4))), 0.25 / span),
        "forcing": Axis.of(forcings, -np.log(forcings)),
    }


def _term_axes(usual: float, lasting: float, largest: float) -> tuple[Axis, Axis]:
    """The variance of a Gauss–Markov term, and its rate: one over its correlation time. It may be anything from white
    to constant for `lasting` steps, and the longer is the likelier, as an error that is new in each frame is noise."""
    variances = USUAL * 8.0 ** np.arange(-6, 4)
    rates = np.unique(np.geomspace(1 / lasting, max(10, 1 / lasting), 8).round(15))
    variances = variances[variances <= largest]
    return Axis.of(variances, log_density(variances, usual)), _rates(rates, rates[0])


def error_axes(lasting: float, kinds: Iterable[str]) -> dict[str, Axis]:
    """A load may well be absent. If it were expected, it would take a sensor's offset for a leak beside it."""
    sizes, rates = _term_axes(USUAL, lasting, _LARGEST)
    axes = {name + end: axis for name in kinds for end, axis in (("", sizes), (" rate", rates))}
    return axes | ({"load": _perhaps_none(sizes, NO_MODEL_ERROR)} if "load" in axes else {})


def _perhaps_none(sizes: Axis, chance: float) -> Axis:
    """The least size stands for none."""
    return Axis(
        sizes.values, np.log((1 - chance) * np.exp(sizes.log_prior) + chance * (sizes.values == sizes.values[0]))
    )


def offset_axes(lasting: float, largest: float = _LARGEST) -> dict[str, Axis]:
    sizes, rates = _term_axes(USUAL_NOISE, lasting, largest)
    return {"offsets": _perhaps_none(sizes, _ZEROED), "offsets rate": rates}


def group_axes(lasting: float) -> dict[str, Axis]:
    """A group's errors are those of its set-up, and stay."""
    sizes = Axis(np.array(list(GROUP_SIZES)), np.log(list(GROUP_SIZES.values())))
    return {"groups": sizes, "groups rate": Axis(np.array([1 / lasting]), np.zeros(1))}


# --- The solver in the loop. Its signal comes from a few solves, and may be far off, so these axes are wider.

_NO_REMEDY = 0.75  # That an ensemble needs nothing beyond the inflation for its finite size.
_RELAXATIONS = np.arange(1, 8) / 10  # More than that, and a variance would grow without end where nothing is read.
ERROR_FREEDOM = 4  # A wrong PDE is wrong in only a few ways, so more sensors than this do not average its error out.


def wide_noise_axis(stated: float | None) -> Axis:
    if stated is None:
        return Axis.of(values := USUAL_NOISE * 2.0 ** np.arange(-20, 20, 0.5), log_density(values, USUAL_NOISE))
    logs = log_density((values := stated * 2.0 ** np.r_[0:4, 4:22:2])[1:], USUAL_NOISE)
    logs += np.log(_UNDERSTATED) - np.logaddexp.reduce(logs)
    return Axis(values, np.append(np.log1p(-_UNDERSTATED), logs))


def exact_axes(name: str, usual: float, frames: int) -> dict[str, Axis]:
    """Of a Gauss–Markov term beside the PDE itself. Since POD leaves nothing out there, it may well be absent."""
    sizes, rates = _term_axes(usual, 100 * frames, _LARGEST)
    logs = np.append(np.log(NO_MODEL_ERROR), np.log1p(-NO_MODEL_ERROR) + sizes.log_prior)
    # An offset that is new in each frame is noise.
    kept = rates.values <= (0.5 if name == "offsets" else np.inf) if frames > 1 else rates.values == rates.values[0]
    rates = Axis.of(rates.values[kept], rates.log_prior[kept])
    return {name: Axis(np.append(0, sizes.values), logs), f"{name} rate": rates}


def remedies() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For an ensemble that spreads too little: relaxations, variances of a model error, and the chance of each pair.
    It is one or the other: relaxation mends sampling error, but distorts the covariances that a wrong PDE needs."""
    errors, count = USUAL * 4.0 ** np.arange(-8, 7), len(_RELAXATIONS)
    chances = np.exp(log_density(errors, USUAL / 64))  # it builds up over many steps
    chances = np.r_[np.full(count, 1 / count), chances / chances.sum()] * (1 - _NO_REMEDY) / 2
    relaxations = np.r_[0, _RELAXATIONS, np.zeros(len(errors))]
    return relaxations, np.r_[np.zeros(1 + count), errors], np.r_[_NO_REMEDY, chances]
