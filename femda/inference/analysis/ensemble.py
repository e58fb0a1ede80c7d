"""The ensemble filter's analysis of one frame, and the smoother's pass backwards. Members are columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from .. import hyperprior
from ..noise import outliers
from ..noise.outliers import Check
from ..roots import root
from . import localization, square_root
from .localization import Tapers
from .recursive import Hyperparameters, RecursiveSearch
from .square_root import Gain, Innovations, anomalies

_LAG = 8  # later frames that a localised smoother takes in
_GROSS = 4.5  # deviations, from which a miss is looked into
_PATIENCE = 5  # frames in a row in which a sensor's readings may be left out
_RECENT = 16  # scores that tell how large they usually are


def _squares(arms: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", arms, arms)


@dataclass(frozen=True)
class Update:
    """What an analysis does to any rows of the members, in place. It inflates their covariance, corrects them, relaxes
    their deviations towards those before (Whitaker and Hamill, 2012), and mixes them."""

    gains: Sequence[Gain] = ()
    inflation: float = 1.0
    relaxation: float = 0.0
    rotation: np.ndarray | None = None

    def correct(self, members: np.ndarray, tapers: Tapers, share: float = 1.0) -> None:
        for gain in self.gains:
            gain.apply(members, tapers, share)

    def rotate(self, members: np.ndarray) -> None:
        if self.rotation is not None:
            members[:] = members @ self.rotation

    def factors(self, forecast: np.ndarray, analysed: np.ndarray) -> np.ndarray:
        """Of the corrected anomalies. None ends wider than its forecast, lest a row that nothing reads grow."""
        shares = np.sqrt((forecast + 1e-300) / (analysed + 1e-300))
        return np.minimum(1 - self.relaxation + self.relaxation * self.inflation**0.5 * shares, shares)

    def __call__(self, members: np.ndarray, tapers: Tapers) -> None:
        if not self.gains or not members.size:
            return
        forecast = _squares(arms := anomalies(members))
        members += (self.inflation**0.5 - 1) * arms
        self.correct(members, tapers)
        members += (arms := anomalies(members)) * (self.factors(forecast, _squares(arms)) - 1)[:, None]
        self.rotate(members)


@dataclass(frozen=True)
class Analysed:
    update: Update
    used: np.ndarray
    check: Check  # of the readings that were used
    hyper: Hyperparameters
    score: float  # the innovations' mean square, over the expected one
    growth: tuple[float, float]  # of the readings' variance, by what stands for noise: before the correction, and after


class EnsembleAnalysis:
    """Readings are over their floor. What it says of a frame hangs on that frame and those before it alone."""

    def __init__(
        self,
        places: np.ndarray,
        length: float | None,
        errors: np.ndarray,
        stated: float | None,
        members: int,
        seed: int,
    ) -> None:
        """`places` and `errors` are the sensors'; the latter as for `RecursiveSearch`."""
        self._batches, self._tapers = localization.batches(places, length), Tapers(places)
        self.search, self._root = RecursiveSearch(errors, stated, members), np.sqrt(members - 1)
        self._rotation = _rotation(members, np.random.default_rng(seed))
        self._out_for, self._scores = np.zeros(len(places), dtype=int), np.empty(0)

    def forecast(self, readings: np.ndarray, span: float) -> None:
        """The members have moved on by so many usual spans of time, and read this."""
        self.search.forecast(anomalies(readings[self.search.some]) / self._root, span)

    def _sifted(self, readings: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The forecast alone may speak against a reading, until its sensor insists."""
        given, noise = ~np.isnan(values), self.search.found.noise**0.5
        spreads = np.sqrt(_squares(anomalies(readings))) / self._root

        @cache
        def checked(key: bytes) -> Check:
            found = square_root.check(self._batches, readings / noise, values / noise, np.frombuffer(key, dtype=bool))
            return Check(noise * found.misses, noise * found.deviations)

        # Members that spread widely let a wrong reading pass, where its neighbours would not.
        plain = Check(values - readings.sum(axis=1) / readings.shape[1], np.hypot(spreads, noise))
        misses, deviations, _ = checked(given.tobytes()) if spreads.max() > 3 * noise else plain
        scores = (np.abs(misses) / deviations)[given]
        self._scores, used = np.concatenate([self._scores, scores])[-max(_RECENT, len(scores)) :], given
        if scores.max() > _GROSS:
            usual, prior = max(1.5 * float(np.median(self._scores)), 1), hyperprior.RARE
            spare = max(outliers.room(len(scores), prior, 0), 1)

            def widened(used: np.ndarray) -> Check:  # the noise may be larger than was found so far
                return Check((found := checked(used.tobytes())).misses, usual * found.deviations)

            used = outliers.trimmed(given, spare, lambda used: checked(used.tobytes()), 0.5)
            used = outliers.readmitted(given, used, widened, np.maximum(usual * plain.deviations, 1), prior)
        self._out_for = np.where(given, (self._out_for + 1) * ~used, self._out_for)
        return used | (given & (self._out_for > _PATIENCE))

    def __call__(
        self,
        readings: np.ndarray,
        values: np.ndarray,
        perturbed: Callable[[float], np.ndarray],
        generator: np.random.Generator,
    ) -> Analysed:
        """After a `forecast`. `perturbed` adds a model error of some variance to the members, and reads them again."""
        search, some, count, used = self.search, self.search.some, readings.shape[1], ~np.isnan(values)
        if has_any := used.any():
            values = np.where(used := self._sifted(readings, values), values, np.nan)
        misses, carried = values - readings.sum(axis=1) / count, _squares(anomalies(readings)) / (count - 1)
        if has_any := has_any and used.any():
            search.see(misses[some])
        hyper, noise, update, score = search.found, search.found.noise**0.5, Update(), 0.0
        readings, values = (perturbed(hyper.error) if hyper.error else readings) / noise, values / noise
        forecast = _squares(anomalies(readings)) / (count - 1) if hyper.error else carried / hyper.noise
        if has_any:
            score = float((misses**2 / (1 + forecast))[used].sum() / hyper.noise / used.sum())
            update, logs = self._update(readings, values, hyper.relaxation, generator)
            search.see_jointly(logs, misses[some], hyper.noise * forecast[some])
        analysed = _squares(arms := anomalies(readings)) / (count - 1)
        factors = update.factors(forecast, analysed)
        update.rotate(seen := arms[some] * (factors[some, None] * noise / self._root))
        search.analysis(misses[some], hyper.noise * forecast[some], hyper.noise * analysed[some], seen)
        left = np.maximum(1 - analysed, 1 / (1 + update.inflation * forecast))
        check = Check(noise * (values - readings.sum(axis=1) / count) / left, noise / np.sqrt(left))
        before = update.inflation * (forecast.sum() + 1e-300) / (carried.sum() / hyper.noise + 1e-300)
        after = (analysed @ factors**2 + 1e-300) / (analysed.sum() + 1e-300)
        return Analysed(update, used, check, hyper, score, (max(before, 1), max(after, 1)))

    def _update(
        self, readings: np.ndarray, values: np.ndarray, relaxation: float, generator: np.random.Generator
    ) -> tuple[Update, np.ndarray]:
        """And the first batch's log likelihood under each noise. The readings are inflated and corrected in place."""
        gains, inflation, logs = list[Gain](), 1.0, np.empty(0)
        for batch in self._batches:
            if np.isnan(own := values[batch.sensors]).all():
                continue
            innovations = Innovations(batch, readings[batch.sensors], own)
            if not gains:
                inflation = innovations.finite_size_inflation()
                logs = innovations.log_likelihoods(self.search.noises / self.search.found.noise)
                readings += (inflation**0.5 - 1) * anomalies(readings)
            gains.append(innovations.gain(1.0 if gains else inflation))
            gains[-1].apply(readings, self._tapers)
        return Update(gains, inflation, relaxation, self._rotation[generator.permutation(readings.shape[1])]), logs

    def state(self) -> dict[str, np.ndarray]:
        """All that `resume` needs."""
        own = {name: getattr(self.search, name) for name in ("evidence", "variances", "shifts", "before")}
        return own | {"out_for": self._out_for, "scores": self._scores}

    def resume(self, state: dict[str, np.ndarray]) -> None:
        for name in ("evidence", "variances", "shifts", "before"):
            setattr(self.search, name, state[name].copy())
        self._out_for, self._scores = state["out_for"], state["scores"]
        self.search.resume()


def _rotation(count: int, generator: np.random.Generator) -> np.ndarray:
    """A random one that keeps the mean. Without it, one member comes to carry the spread (Sakov and Oke, 2008)."""
    one, other = (
        np.linalg.qr(np.column_stack([np.ones(count), generator.standard_normal((count, count - 1))]))[0]
        for _ in range(2)
    )
    return one @ other.T


class Smoother:
    """Goes backwards through the frames. Inflation stands for noise, so what later frames say fades by as much."""

    def __init__(self, count: int, is_localised: bool) -> None:
        self._is_localised, self._later, self._unit = is_localised, list[Analysed](), np.eye(count)
        self._mean, self._covariance = np.zeros(count), self._unit  # of the weights of the anomalies

    def weights(self) -> np.ndarray:
        """Of the members of the frame that it has come to: for their mean, and then for independent errors."""
        count = len(self._unit)
        weights = anomalies(np.vstack([self._mean, root(self._covariance).T / np.sqrt(count - 1)])).T
        weights[:, 0] += 1 / count
        return weights

    def correct(self, members: np.ndarray, tapers: Tapers) -> None:
        """A localised analysis has other weights in each row, so it changes that frame's members themselves."""
        share = 1.0
        for later in self._later:
            later.update.correct(members, tapers, share := share / later.growth[0] ** 0.5)
            later.update.rotate(members)
            share /= later.growth[1] ** 0.5

    def back(self, analysed: Analysed) -> None:
        """To the frame before the one that had this analysis."""
        if self._is_localised:
            self._later = [analysed, *self._later[: _LAG - 1]]
            return
        (before, after), unit = analysed.growth, self._unit
        analysed.update.correct(moved := unit.copy(), Tapers(unit[:0]))
        analysed.update.rotate(moved)
        transform, covariance = anomalies(moved), unit + (self._covariance - unit) / after
        self._mean = (moved.mean(axis=1) - 1 / len(unit) + transform @ self._mean / after**0.5) / before**0.5
        self._covariance = unit + (transform @ covariance @ transform.T + 1 / len(unit) - unit) / before
