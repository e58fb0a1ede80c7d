"""The default's error bars: the mixture's own, the atoms', and what neither modes nor update resolve."""

import numpy as np
import scipy.special

from ..algebra.basis import Basis
from ..inference.blending import Blend
from ..inference.inversion import Inversion, Inverted
from ..inference.roots import root
from ..sensors import Sensors
from .averaged import AveragedFitter
from .error_bars import ErrorBars, ErrorFields
from .signal import left_out
from .solution import Solution, patterns


class AveragedErrors(ErrorBars):
    fitter: AveragedFitter

    def _excess(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Misfit beyond a stated noise counts as detail of the field that is too fine for the update: its floor, and
        its share."""
        stated = np.array([self.fitter.stated(gain) or np.inf for gain in solution.gain])
        return np.maximum(solution.found["floor"] - stated, 0), np.where(stated < np.inf, solution.found["share"], 0)

    def variance(self, solution: Solution, sensors: Sensors) -> np.ndarray:
        fitter = self.fitter
        readout, update = fitter.readout(sensors), fitter.update_at(sensors)
        modes, n = readout.modes @ fitter.prior.spread, len(fitter.background)
        dropped = ((readout.modes @ left_out(fitter.background)) ** 2).sum(axis=1)
        variance = np.outer(solution.found["unresolved"], dropped)
        for _, chosen, average in fitter.averages(solution):
            variance[chosen] += (modes**2).sum(axis=1) if average is None else average.variance(modes, update)
        for k in np.flatnonzero(solution.slow):
            smooth, amplitudes = fitter.atom_errors(solution[[k]])
            if amplitudes.size:
                errors = (
                    modes @ smooth[:n] + update @ smooth[n:] + readout.atoms[:, solution.slow[k].indices] @ amplitudes
                )
                variance[k] += (errors**2).sum(axis=1)
        if fitter.noise is not None:
            (floors, shares), channels = self._excess(solution), fitter.channels(sensors)
            local = (channels.kinds >= 0) * np.minimum(update**2 @ fitter.smooth.detail**2, 1)
            variance += local * (np.outer(floors, channels.floor**2) + np.outer(shares, channels.signal**2))
        return variance

    def field_variance(self, frame: Solution) -> np.ndarray:
        fitter = self.fitter
        modes, n, ((_, _, average),) = (
            fitter.background.internal.modes.array,
            len(fitter.background),
            fitter.averages(frame),
        )
        variance = frame.found["unresolved"] * ((modes @ left_out(fitter.background)) ** 2).sum(axis=1)
        if average is None:
            return variance + ((modes @ fitter.prior.spread) ** 2).sum(axis=1)
        variance += fitter.smooth.variance(modes @ fitter.prior.spread, average.covariance())
        smooth, amplitudes = fitter.atom_errors(frame)
        if amplitudes.size:
            errors = Basis.of(fitter.background.space, modes @ (fitter.prior.spread @ smooth[:n]))
            fitter.smooth.add_to(errors, smooth[n:])
            fitter.add_atoms(errors, frame.slow[0].with_each(amplitudes))
            variance += (errors.array**2).sum(axis=1)
        if fitter.noise is not None:
            variance += self._detail_sizes(frame) ** 2 * fitter.smooth.detail_variance
        return variance

    def _detail_sizes(self, frame: Solution) -> np.ndarray:
        """At this rank's unknowns, what makes the excess of the smooth basis's `detail`. It fades where they all do."""
        (floor,), (share,) = self._excess(frame)
        return np.sqrt(self.fitter.signal.at_unknowns(floor, share) / np.maximum(self.fitter.smooth.detail_variance, 1))

    def fields(self, frame: Solution) -> ErrorFields:
        fitter, ((_, _, average),) = self.fitter, self.fitter.averages(frame)
        background, smooth, n = fitter.background, fitter.smooth, len(fitter.background)
        own = np.eye(n + len(smooth), n) if average is None else root(average.covariance())
        moved, amplitudes = fitter.atom_errors(frame)
        dropped = np.sqrt(frame.found["unresolved"][0]) * left_out(background)
        detail = np.diag(smooth.detail)[:, (smooth.detail > 0) & (fitter.noise is not None)]
        columns, sizes = np.hstack([own, moved]), self._detail_sizes(frame) if detail.size else None
        ends = np.cumsum([columns.shape[1], dropped.shape[1]])

        def states(weights: np.ndarray) -> Basis:
            main, rest, fine = np.split(weights, ends)
            errors, unknowns = Basis(background.space, weights.shape[1]), columns @ main
            if sizes is not None and fine.any():
                smooth.add_to(errors, detail @ fine)
                errors.array *= sizes[:, None]
            errors.add(background.internal.modes, fitter.prior.spread @ unknowns[:n] + dropped @ rest)
            smooth.add_to(errors, unknowns[n:])
            if amplitudes.size:
                fitter.add_atoms(errors, frame.slow[0].with_each(amplitudes @ main[own.shape[1] :]))
            return errors

        def reshape(normal: np.ndarray) -> np.ndarray:
            assert isinstance(average, Blend)
            drawn = average.draws(normal[:n], scipy.special.ndtr(normal[-1])) - average.mean[:n]
            return np.vstack([np.linalg.solve(own[:n, :n], drawn), normal[n:-1]])

        modes = fitter.prior.spread @ columns[:n]
        return ErrorFields(
            np.pad(modes, ((0, 0), (0, dropped.shape[1] + detail.shape[1]))),
            states,
            reshape if isinstance(average, Blend) else None,
        )

    def parameters(self, solution: Solution, inversion: Inversion) -> Inverted:
        """Under local backgrounds, theirs are mixed in."""
        found, fitter = super().parameters(solution, inversion), self.fitter
        table = {name: fitter.background.parameters[name] for name in found.names}
        for _, chosen, average in fitter.averages(solution) if fitter.near else ():
            if isinstance(average, Blend):
                standard = np.linalg.solve(
                    fitter.prior.spread, (fitter.background.coefficients - fitter.prior.mean).T
                ).T
                found.mix_in(chosen, average.chance[:, None], *average.parameters(table, standard))
        return found

    def found_noise(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        floor, share = (solution.found[name] * (1 + solution.found["tails"]) for name in ("floor", "share"))
        return np.outer(floor, self.fitter.own.floor**2), share

    def _smooth_part(self, solution: Solution) -> np.ndarray:
        """The readings, less the atoms and the prior's mean."""
        readings = solution.readings - self.fitter.expected
        for k in np.flatnonzero(solution.slow):
            readings[k] -= solution.slow[k].readings
        return readings

    def leave_one_out(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """At each frame's likeliest level, and with its atoms held. Gaps that were filled count as read in a
        prediction's variance, which makes the residuals beside them a little too small."""
        readings, (residuals, scores) = self._smooth_part(solution), np.full((2, *solution.readings.shape), np.nan)
        for k in np.flatnonzero(solution.filled):
            readings[k, np.isnan(readings[k]) & solution.filled[k].base] = solution.filled[k].filling.values
        for present, frames in patterns(readings, np.arange(len(solution))):
            levels = solution.found[frames][["shape", "level"]]
            for level in np.unique(levels) if present.any() else ():
                chosen = frames[levels == level]
                block, found = np.ix_(chosen, present), solution.found[chosen]
                misses, variances = self.fitter.likeliest(present, level).leave_one_out(
                    readings[block].T, found["total"]
                )
                residuals[block], scores[block] = misses.T, (misses / np.sqrt(found["widening"] * variances)).T
        residuals[np.isnan(solution.readings)] = scores[np.isnan(solution.readings)] = np.nan
        return residuals, scores

    def coefficient_likelihood(self, frame: Solution) -> tuple[np.ndarray, np.ndarray]:
        fitter = self.fitter
        ((present, _, average),) = fitter.averages(frame)
        if average is None:
            return np.zeros((1, len(fitter.background))), np.zeros(1)
        triangle, target = average.source.likelihood(average, self._smooth_part(frame)[0, present])
        triangle = np.linalg.solve(fitter.prior.spread.T, triangle.T).T
        return triangle, target + triangle @ fitter.prior.mean
