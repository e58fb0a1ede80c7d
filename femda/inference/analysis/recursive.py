"""Finds an ensemble filter's hyperparameters as the frames come: the noise, and an inflation or a model error.

Running the ensemble again for each candidate would cost too much. So each candidate has a scalar Kalman filter at each
of some sensors, which says how the ensemble would differ there. It borrows from the ensemble how errors grow, how they
persist, and how much the other sensors remove. For the candidate in use it is the ensemble itself.
"""

from typing import NamedTuple

import numpy as np

from .. import hyperprior

_SENSORS = 16
_MEMORY = 1000  # frames
_HOPELESS = 50.0  # in log evidence. No candidate falls farther behind, so that a change is soon noticed
_GROWTH = 2.0  # of a variance in one frame. What the ensemble gains beyond it comes from elsewhere
_FREEDOM = 20.0  # of the innovations, so that one reading decides nothing
_CAUTION = 0.75  # the quantile of the noise that is taken: too small a one makes the ensemble collapse


class Hyperparameters(NamedTuple):
    noise: float
    relaxation: float  # the share of the deviation that an analysis has removed, and that is given back
    error: float  # the variance of the model error that is added in one usual span of time


class RecursiveSearch:
    """Readings are over their floor. Arrays are of (noises, remedies, sensors)."""

    def __init__(self, errors: np.ndarray, stated: float | None, members: int) -> None:
        """`errors` are each sensor's variance under a model error of unit size."""
        self.some = np.unique(np.linspace(0, len(errors) - 1, _SENSORS).astype(int))
        self.noises, of_noises, _ = hyperprior.wide_noise_axis(stated)
        self._relaxations, self._errors, chances = hyperprior.remedies()
        self._log_prior, self._unit = of_noises[:, None] + np.log(chances), errors[self.some]
        self.evidence = np.zeros(self._log_prior.shape)
        self.variances, self.shifts = np.zeros((2, *self.evidence.shape, len(self.some)))
        self.before = np.zeros((len(self.some), members))  # the anomalies of the last analysis
        self.found = self._likeliest()

    def _likeliest(self) -> Hyperparameters:
        logs = (self._log_prior + self.evidence).round(6)
        remedy = int(logs.argmax()) % logs.shape[1]
        chances = np.cumsum(np.exp(logs[:, remedy] - logs.max()))
        noise = self.noises[np.searchsorted(chances, _CAUTION * chances[-1])]
        return Hyperparameters(float(noise), float(self._relaxations[remedy]), float(self._errors[remedy]))

    def resume(self) -> None:
        self.found = self._likeliest()

    def forecast(self, anomalies: np.ndarray, span: float) -> None:
        """The members have moved on by so many usual spans, to these anomalies over √(N − 1). Nothing is added yet."""
        before, now = (self.before**2).sum(axis=1) + 1e-300, (anomalies**2).sum(axis=1)
        growth = np.minimum(now, _GROWTH * before) / before
        self.shifts *= np.clip((anomalies * self.before).sum(axis=1) / before, -1, 1)
        self.variances *= growth
        self.variances += now - growth * before + span * self._errors[:, None] * self._unit

    def see(self, misses: np.ndarray) -> None:
        """The readings less the members' mean, with NaN for none."""
        self.evidence *= 1 - 1 / _MEMORY
        self.evidence += _log_likelihoods(misses - self.shifts, self.variances + self.noises[:, None, None])
        np.maximum(self.evidence, self.evidence.max() - _HOPELESS, out=self.evidence)
        self.found = self._likeliest()

    def see_jointly(self, logs: np.ndarray, misses: np.ndarray, forecast: np.ndarray) -> None:
        """All readings together tell more of the noise than some do, each by itself. `logs` are their likelihoods."""
        self.evidence += (logs - _log_likelihoods(misses, forecast + self.noises[:, None]))[:, None]

    def analysis(self, misses: np.ndarray, forecast: np.ndarray, analysed: np.ndarray, anomalies: np.ndarray) -> None:
        """It took the members from the variances `forecast` to the `analysed`, and relaxed them to these anomalies."""
        present, self.before = ~np.isnan(misses), anomalies
        gain = present * forecast / (forecast + self.found.noise)
        gains = present * self.variances / (self.variances + self.noises[:, None, None])
        left = np.minimum((analysed + 1e-300) / (forecast * (1 - gain) + 1e-300), 1) * (1 - gains)
        self.shifts *= left
        self.shifts += (gains - gain) * np.where(present, misses, 0)
        self.variances *= (np.sqrt(left) * (1 - self._relaxations[:, None]) + self._relaxations[:, None]) ** 2


def _log_likelihoods(misses: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Student's t, summed over the sensors that have a reading."""
    logs = _FREEDOM * np.log(variances) - (_FREEDOM + 1) * np.log(variances + misses**2 / _FREEDOM)
    return (np.nansum(logs, axis=-1) if np.isnan(misses.flat[: misses.shape[-1]]).any() else logs.sum(axis=-1)) / 2
