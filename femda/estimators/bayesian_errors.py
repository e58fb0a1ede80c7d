"""The default's error bars. They ask each frame's `Posterior`, and add the errors that lie outside the model's state:
what POD left out, the model error far from all sensors, the atoms' amplitudes, the doubt about a learnt bias, and the
spread of states that were solved for."""

from collections.abc import Callable, Iterable, Iterator
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg
import scipy.special

from ..algebra.basis import Basis
from ..inference import hyperprior
from ..inference.model import StateSpace
from ..inference.parameters.inversion import Inversion, Inverted
from ..inference.posterior import Certain, Posterior
from ..inference.roots import root
from ..inference.terms.bias import Bias
from ..inference.terms.groups import group_variance
from ..inference.terms.local import local_parameters
from ..sensors import Sensors
from .bayesian import BayesianFitter
from .error_bars import ErrorBars, ErrorFields
from .signal import left_out
from .solution import Solution

_MOST_STORED = 500  # sensors whose response to a bias is kept as a matrix
_COLUMNS = 64  # fields at a time

ByPrior = Callable[[Solution], Iterable[tuple[BayesianFitter, np.ndarray]]]


class BayesianErrors(ErrorBars):
    fitter: BayesianFitter

    def __init__(self, fitter: BayesianFitter, by_prior: ByPrior) -> None:
        """`by_prior` gives the fitter that each frame has had, with what is known of its parameters."""
        super().__init__(fitter)
        self._by_prior, self._dropped = by_prior, left_out(fitter.background)
        # Changes of the coefficients that vary as the snapshots do, but are as large as the signal.
        self._like_the_signal = fitter.prior.spread / np.sqrt(max(fitter.signal.variation, 1e-30))
        self._responses = WeakKeyDictionary[Bias, Callable[[np.ndarray], np.ndarray]]()

    def _posteriors(
        self, solution: Solution
    ) -> Iterator[tuple[np.ndarray, np.ndarray, BayesianFitter, StateSpace, Posterior]]:
        """Some frames, their sensors, and what they share."""
        if first := solution.serial[0]:
            fitter, series = first.series.fitter, first.series
            yield np.arange(len(solution)), fitter.everyone, fitter, series.model, series.posterior(solution)
            return
        if solution.solved[0]:
            fitter, checks = self.fitter, np.stack([own.check for own in solution.solved], axis=1)
            known = Certain(fitter.prior, len(fitter.error), len(solution), checks)
            yield np.arange(len(solution)), fitter.everyone, fitter, fitter.model, known
            return
        for fitter, own in self._by_prior(solution):
            some = solution if len(own) == len(solution) else solution[own]
            for frames, present, model, posterior in fitter.posteriors(some):
                yield own[frames], present, fitter, model, posterior

    def _bias_errors(self, fitter: BayesianFitter, frame: Solution) -> np.ndarray:
        """A wrong bias shifts every frame alike, so it passes through a filter about as through one usual frame, under
        the prior of all."""
        fitter, bias = self.fitter, frame.bias[0]
        if bias is None or not bias.spread.size or np.isnan(bias.frame).all():
            return np.empty((len(fitter.background) + len(fitter.error), 0))
        if bias not in self._responses:
            average, present = (
                fitter.posterior(Solution.blank(bias.frame[None], 0, 0, np.inf, 1.0)),
                ~np.isnan(bias.frame),
            )
            self._responses[bias] = lambda columns: average.response(columns[present]).T
            if len(present) <= _MOST_STORED:
                self._responses[bias] = self._responses[bias](np.eye(len(present))).__matmul__
        ideal = np.where(np.isnan(frame.readings[0]), fitter.expected, frame.readings[0])
        return self._responses[bias](bias.errors(ideal, frame.moment[0]))

    def _beside(self, fitter: BayesianFitter, frame: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Independent errors from the bias and the frame's own states, as columns of x and of those' amplitudes."""
        (own, amplitudes), more = fitter.own_errors(frame), self._bias_errors(fitter, frame)
        return np.hstack([own, more]), np.pad(
            amplitudes, ((0, 0), (0, own.shape[1] + more.shape[1] - amplitudes.shape[1]))
        )

    def variance_from_state(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        readout, update, n = self.fitter.readout(sensors), self.fitter.update_at(sensors), len(self.fitter.background)
        variance = np.outer(solution.found["unresolved"], ((readout.modes @ self._dropped) ** 2).sum(axis=1))
        for frames, _, fitter, model, posterior in self._posteriors(solution):
            remote = np.outer(fitter.strengths(solution)[frames], ((update @ model.remote) ** 2).sum(axis=1))
            variance[frames] += posterior.variance(readout.modes, update) + remote
            beside = np.any(
                [own[frames].astype(bool) for own in (solution.slow, solution.bias, solution.solved)], axis=0
            )
            for k in frames[beside]:
                columns, amplitudes = self._beside(fitter, frame := solution[[k]])
                errors = readout.modes @ columns[:n] + update @ columns[n:]
                if len(amplitudes):
                    errors += self.fitter.read_own(frame, sensors, amplitudes)
                variance[k] += (errors**2).sum(axis=1)
        return variance

    def chance_above(self, solution: Solution, sensors: Sensors, limits: np.ndarray) -> np.ndarray:
        chances = super().chance_above(solution, sensors, limits)
        for frames, _, _, model, posterior in self._posteriors(solution):
            if model.local:
                rows = np.hstack([self.fitter.readout(sensors).modes, self.fitter.update_at(sensors)])
                variances, margins = (
                    self.variance(solution[frames], sensors),
                    limits - self.fitter.predict(solution[frames], sensors),
                )
                chances[frames] = [
                    posterior.frame(k).chance_above(rows, variances[k], margins[k]) for k in range(len(frames))
                ]
        return chances

    def _states(self, frame: Solution, columns: np.ndarray, amplitudes: np.ndarray) -> Basis:
        fitter, n = self.fitter, len(self.fitter.background)
        states = fitter.background.internal.modes.combined(columns[:n])
        fitter.error.add_to(states, columns[n:])
        if len(amplitudes):
            fitter.add_own(states, frame, amplitudes)
        return states

    def outside(self, frame: Solution, model: StateSpace) -> np.ndarray:
        """Independent errors of x from what POD left out, and from the model error far from the sensors."""
        remote = np.sqrt(self.fitter.strengths(frame)[0]) * model.remote
        return scipy.linalg.block_diag(np.sqrt(frame.found["unresolved"][0]) * self._dropped, remote)

    def covariance(self, frame: Solution) -> np.ndarray:
        """Of one frame's x, but for what lies outside the model."""
        ((_, _, fitter, _, posterior),) = self._posteriors(frame)
        columns = self._beside(fitter, frame)[0]
        return posterior.frame(0).covariance + columns @ columns.T

    def field_variance(self, frame: Solution) -> np.ndarray:
        ((_, _, fitter, model, posterior),) = self._posteriors(frame)
        (columns, amplitudes), outside = self._beside(fitter, frame), self.outside(frame, model)
        covariance, variance = posterior.frame(0).covariance + outside @ outside.T, np.zeros(1)
        if len(amplitudes):
            for some in (np.s_[:, start : start + _COLUMNS] for start in range(0, columns.shape[1], _COLUMNS)):
                variance = variance + (self._states(frame, columns[some], amplitudes[some]).array ** 2).sum(axis=1)
        else:
            covariance += columns @ columns.T
        modes = self.fitter.background.internal.modes.array
        return variance + self.fitter.error.variance(modes, covariance) if covariance.any() else variance

    def fields(self, frame: Solution) -> ErrorFields:
        ((_, _, fitter, model, posterior),), n = self._posteriors(frame), len(self.fitter.background)
        own, (beside, amplitudes), outside = (
            posterior.frame(0),
            self._beside(fitter, frame),
            self.outside(frame, model),
        )
        columns = np.hstack([root(own.covariance), outside, beside])
        amplitudes = np.pad(amplitudes, ((0, 0), (columns.shape[1] - beside.shape[1], 0)))
        modes = columns[:n].copy()
        modes[:, len(columns) : len(columns) + outside.shape[1]] = 0  # what POD left out is no error of coefficients
        if frame.solved[0]:
            columns, amplitudes, modes = (own[:, -beside.shape[1] :] for own in (columns, amplitudes, modes))

        def reshape(normal: np.ndarray) -> np.ndarray:
            assert own.mixture is not None
            drawn = own.mixture.draws(normal[:n], scipy.special.ndtr(normal[-1])) - own.mean[:n, None]
            return np.vstack([np.linalg.solve(columns[:n, :n], drawn), normal[n:-1]])

        def states(weights: np.ndarray) -> Basis:
            return self._states(frame, columns @ weights, amplitudes @ weights)

        return ErrorFields(modes, states, reshape if own.mixture else None)

    def leave_one_out(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """With the atoms held. Imputed readings count as read in a prediction's variance, which makes the residuals
        beside them a little too small."""
        misses, deviations = np.full((2, *solution.readings.shape), np.nan)
        for frames, present, _, _, posterior in self._posteriors(solution):
            misses[np.ix_(frames, present)], deviations[np.ix_(frames, present)] = posterior.leave_one_out()
        misses[np.isnan(solution.readings)] = np.nan
        return misses, misses / deviations

    def parameters(self, solution: Solution, inversion: Inversion) -> Inverted:
        n, local = len(self.fitter.background), []
        triangles, targets = np.empty((len(solution), n, n)), np.empty((len(solution), n))
        for frames, _, fitter, model, posterior in self._posteriors(solution):
            known, table = fitter.background.coefficients, fitter.background.parameters
            for index, k in enumerate(frames):
                triangles[k], targets[k] = (frame := posterior.modes(index)).likelihood()
                shown = max(solution.found["error"][k] - model.truncation, 0)
                errors = np.sqrt(hyperprior.CONFOUNDED * shown) * self._like_the_signal
                if solution.slow[k] or solution.bias[k]:
                    errors = np.hstack([errors, self._beside(fitter, solution[[k]])[0][:n]])
                left, singular, _ = np.linalg.svd(triangles[k] @ errors, full_matrices=False)
                whiten = left.T / np.hypot(1, singular)[:, None]
                triangles[k], targets[k] = whiten @ triangles[k], whiten @ targets[k]
                if model.local and frame.mixture and len(frame.mixture.weights) > 1:
                    values = np.column_stack([table[name] for name in inversion.names])
                    local.append((k, *local_parameters(model.local, model.prior, known, values, frame.mixture)))
        found = inversion(triangles, targets)
        if local:
            frames, chances, means, variances = map(np.array, zip(*local, strict=True))
            found.mix_in(frames, chances[:, None], means, variances)
        return found

    def found_noise(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        noise, floors = solution.found["noise"], np.empty(solution.readings.shape)
        only = first.series.fitter if (first := solution.serial[0]) else solution.solved[0] and self.fitter
        for fitter, frames in [(only, slice(None))] if only else self._by_prior(solution):
            floors[frames] = np.outer(noise[frames, 0], fitter.model.channels.floor**2)
        return floors, noise[:, 1:]

    def reading_variance(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        """New sensors have offsets of their own, and count as a new group."""
        channels, found = self.fitter.channels(sensors), solution.found
        variance = self.noise_variance(solution, sensors) + np.outer(found["offsets"], channels.floor**2)
        if found["groups"].any():
            ideal = self.fitter.predict(solution, self.fitter.linear(sensors)) - channels.rest
            variance += found["groups"][:, None] * group_variance(ideal, channels.floor)
        return variance
