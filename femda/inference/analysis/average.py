"""The static posterior: the average over a grid's candidates and sizes, each weighted by its evidence."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..hyperprior import ADDITIVE, Stated
from ..posterior import Frame, Mixture
from .candidate import Candidate
from .grid import Grid, Projection
from .likelihoods import LEAST, NEGLIGIBLE, Likelihoods

_MINOR = 0.05  # of the largest weight: leave-one-out passes over candidates with less, but for local priors
_MOST_NUMBERS = 4 * 10**6  # in a scratch array


class Average:
    """A `Posterior`. Within a candidate, the sizes are averaged by their moments. Arrays have the candidates that
    matter first, and then the frames."""

    def __init__(
        self,
        grid: Grid,
        readings: np.ndarray,
        split: tuple[np.ndarray, np.ndarray],
        imputed: np.ndarray | None,
        stated: Stated,
        candidate: Callable[[Grid, int], Candidate],
    ) -> None:
        """The `readings` are columns over their floor, and `split` is theirs by the operator. Those that are `imputed`
        do not count; only for such a frame alone do the covariances allow for that."""
        self._imputed = imputed
        self.grid, self._readings, self._outside, self._candidate = grid, readings, split[1], candidate
        found, (scales, inverses, _) = Likelihoods(grid, split, imputed, stated), grid.table(stated)
        (kept, sizes), self._counts = found.plausible(), found.counts
        (squares, logs), scales, is_local = found(kept, sizes), scales.at(sizes), grid.is_local[kept]
        logs += scales.log_prior[kept, None]
        tops = logs.max(axis=2)
        logs -= tops[..., None]
        within = np.exp(logs, out=np.zeros(logs.shape), where=logs > LEAST)
        sums = within.sum(axis=2)
        logs = tops + np.log(sums) - found.of_noise[kept] / 2

        weights = np.exp(logs - logs.max(axis=0))
        whole = np.where(is_local[:, None], -np.inf, logs)
        best = np.argmax(whole >= whole.max(axis=0) - 1e-6, axis=0)
        weights[~is_local] = np.maximum(weights[~is_local] - NEGLIGIBLE, 0)
        weights[best, np.arange(len(best))] += 1e-300
        self.log_evidence = logs.max(axis=0) + np.log(weights.sum(axis=0))
        own = np.flatnonzero(weights.any(axis=1) | is_local)
        self._active, self._logs = (active := kept[own]), logs[own]
        self.weights, self._best = weights[own] / weights.sum(axis=0), np.searchsorted(own, best)
        self._within, self._scales = within[own] / sums[own, :, None], scales.of(active)
        self._inflations = scales.mean_inflations(squares[own], self._counts)
        self._inverses, seen = inverses[np.ix_(active, sizes)], found.projection
        self._projection = Projection(seen.along[active], seen.rest[active], seen.apart, seen.apart_along[active])

    # --- The hyperparameters

    def _expected(self, values: np.ndarray) -> np.ndarray:
        """(candidates, frames): the mean over each one's sizes, of values that have no axis of frames."""
        return (self._within @ values[..., None])[..., 0]

    @cached_property
    def _inflated(self) -> np.ndarray:
        return self._within * self._inflations

    def noise(self) -> np.ndarray:
        """(frames, 3): the noise's variance, as multiples of `Channels.patterns`."""
        shares = np.array([own.covariance.shares for own in self.grid.compressions])[self.grid.covariance[self._active]]
        return (self.weights * (self._inflated @ self._scales.noise[..., None])[..., 0]).T @ shares

    def chance_as_stated(self) -> np.ndarray:
        return (self.weights * (self._within @ self._scales.is_stated)).sum(axis=0)

    def error(self) -> np.ndarray:
        """The model error's variance. It is the square of the mean deviation, which the prior's tail sways less."""
        return (self.weights * self._expected(np.sqrt(self._scales.error))).sum(axis=0) ** 2

    def error_below(self, variance: float) -> np.ndarray:
        """About the chance that the model error is absent, or smaller than this."""
        return (self.weights * self._expected(1 / (1 + self._scales.error / variance))).sum(axis=0)

    def chance_of_load(self, least: float) -> np.ndarray:
        """That the model error is a load, whose response has at least this variance."""
        return self.grid.is_load[self._active] @ (self.weights * self._expected(1.0 * (self._scales.error > least)))

    def error_over_noise(self) -> np.ndarray:
        """The ratio of their mean shares in the misfit."""
        shares = self.grid.shares[self._active]
        return shares @ self.weights / ((1 - shares) @ self.weights)

    def inflation(self) -> np.ndarray:
        """The mean of g."""
        return (self.weights * self._inflated.sum(axis=2)).sum(axis=0)

    def of_components(self, values: np.ndarray) -> np.ndarray:
        """The mean of values that go with the prior's components."""
        return values[self.grid.component[self._active]] @ self.weights

    @cached_property
    def _typical(self) -> np.ndarray:
        """t and g, for each frame under its likeliest candidate."""
        own = self._best, np.arange(len(self._best))
        values = np.log([self._scales.totals[self._best], self._inflations[own]])
        return np.exp((self._within[own] * values).sum(axis=2))

    def likeliest(self, k: int) -> tuple[Candidate, float, float]:
        """One frame's likeliest candidate under the single Gaussian, and its t and g."""
        total, inflation = self._typical[:, k].tolist()
        return self._candidate(self.grid, int(self._active[self._best[k]])), total, inflation

    # --- The mean

    @cached_property
    def _filters(self) -> tuple[np.ndarray, np.ndarray]:
        """The means of s / (s² + t), and of t / (s² + t). They lie in memory as the projection does."""
        factors = self.grid.singular[self._active, None], self._scales.totals[..., None]
        gains, left = ((self._inverses * own).swapaxes(1, 2) @ self._within.swapaxes(1, 2) for own in factors)
        return gains.swapaxes(1, 2), left.swapaxes(1, 2)

    def _modes(self, projection: Projection) -> np.ndarray:
        """(candidates, frames, columns): what the readings add to each one's mean of a."""
        steps = self._filters[0] * projection.along
        return steps @ self.grid.directions[self._active].swapaxes(1, 2)

    def _misfits(self, projection: Projection) -> Iterator[tuple[int, slice, np.ndarray]]:
        """For each basis and its candidates: f Σ⁻¹ (z − G a) as (candidates, ρ, frames). Its lift is the mean of b."""
        grid = self.grid
        left = (self._filters[1] * projection.along - projection.apart_along).swapaxes(1, 2)
        for basis, some in grid.by_basis(self._active):
            own = self._active[some]
            misfits = grid.inverse[own, :, None] * projection.apart[basis] + grid.duals[own] @ left[some]
            yield basis, some, grid.shares[own, None, None] * misfits

    def _linear(self, projection: Projection) -> np.ndarray:
        grid, weights, n = self.grid, self.weights, len(self.grid.model.prior.mean)
        (gains, kept), (_, columns, r) = self._filters, projection.along.shape
        steps = (gains * projection.along).swapaxes(1, 2) * weights[:, None]
        modes = steps.reshape(-1, columns).T @ grid.directions[self._active, :n].swapaxes(1, 2).reshape(-1, n)
        # As `_misfits`, but the candidates are summed before they have an axis of size ρ.
        shares, error = grid.shares[self._active, None] * weights, np.zeros((columns, grid.spectra.shape[1]))
        for basis, some in grid.by_basis(self._active):
            if not (has := shares[some].any(axis=0)).any():
                continue
            own, its = self._active[some], slice(None) if has.all() else np.flatnonzero(has)
            left = kept[some, its] * projection.along[some, its] - projection.apart_along[some, its]
            left = (left * shares[some, its, None]).swapaxes(0, 1).reshape(-1, len(own) * r)
            misfit = left @ grid.duals.swapaxes(1, 2)[own].reshape(len(own) * r, -1)
            misfit += shares[some, its].T @ grid.inverse[own] * projection.apart[basis][:, its].T
            error[its] += misfit @ grid.lift(basis).T
        return np.hstack([modes, error])

    @cached_property
    def mean(self) -> np.ndarray:
        """(frames, x)."""
        mean, prior = self._linear(self._projection), self.grid.model.prior
        mean[:, : len(prior.mean)] += prior.mean + self.weights.T @ self.grid.means[self._active, : len(prior.mean)]
        return mean

    def response(self, changes: np.ndarray) -> np.ndarray:
        """(columns, x): what columns of changes in the readings do to the mean, while one frame's weights stay."""
        model = self.grid.model
        split = model.operator.split(changes / model.channels.floor[:, None])
        return self._linear(self.grid.project(*self.grid.compressed(*split), self._active))

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """Under one frame's likeliest candidate."""
        candidate, total, inflation = self.likeliest(0)
        parts = candidate.parts(columns)
        return parts / np.sqrt(inflation * candidate.variances(total, len(parts)))[:, None]

    @cached_property
    def centres(self) -> np.ndarray:
        """(candidates, frames, n): each one's mean of a."""
        prior = self.grid.model.prior
        return (
            prior.mean + (self.grid.means[self._active, None] + self._modes(self._projection))[..., : len(prior.mean)]
        )

    @property
    def is_local(self) -> np.ndarray:
        return self.grid.is_local[self._active]

    # --- The covariance

    @cached_property
    def _variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a along each candidate's directions, and the mean of g t."""
        grid, totals, (gains, left) = self.grid, self._scales.totals[:, None], self._filters
        squares, scaled = grid.singular[self._active, None] ** 2, self._inflated * totals
        # The gains vary with t. Of the two ways to say how much, rounding spoils at most one.
        one = self._within @ self._inverses**2 * squares - gains**2
        other = (self._within * totals**2 @ self._inverses**2 - left**2) / np.maximum(squares, 1e-300)
        along = self._projection.along**2
        if grid.model.is_complex:  # the directions come in pairs, within which rounding turns them
            along = np.repeat(along[..., ::2] + along[..., 1::2], 2, axis=2) / 2
        seen = scaled @ self._inverses + np.maximum(np.minimum(one, other), 0) * along
        return seen, scaled.sum(axis=2)

    @cached_property
    def _of_unseen(self) -> np.ndarray:
        """(components, frames): the multiple of each one's prior covariance that the directions keep that no sensor
        sees."""
        each = np.arange(len(self.grid.unseen))[:, None] == self.grid.component[self._active]
        return each @ (self.weights * self._inflated.sum(axis=2))

    @cached_property
    def _unread(self) -> np.ndarray:
        """Independent errors of x, as columns, from taking imputed readings as read."""
        if self._imputed is None:
            return np.empty((self.mean.shape[1], 0))
        candidate, total, inflation = self.likeliest(0)
        gaps, floor = np.flatnonzero(self._imputed), self.grid.model.channels.floor
        if self.grid.model.is_dense:  # then the grid has one covariance, and so one set of coordinates
            spread = inflation**0.5 * candidate.unread_coordinates(gaps, total)
            return self._linear(self.grid.project(spread[None], np.zeros((1, spread.shape[1])), self._active)).T
        changes = np.zeros((len(floor), len(gaps)))
        changes[gaps] = inflation**0.5 * floor[gaps, None] * candidate.unread(gaps, total)
        return self.response(changes).T

    def _parts(self, modes: np.ndarray, lifted: Callable[[int], np.ndarray]) -> Iterator[tuple[np.ndarray, ...]]:
        """For the functionals modes · a + X b, where `lifted` gives X · lift. For each basis: its candidates' weights;
        their means of the functionals; and slopes and variances, whose products add up to the variance within them,
        but for b's prior."""
        grid, (variances, sizes), n = self.grid, self._variances, modes.shape[1]
        for basis, some, misfits in self._misfits(self._projection):
            own, weights, reach = self._active[some], self.weights[some], lifted(basis)
            shares, slopes = grid.shares[own, None], modes @ grid.directions[own, :n]
            slopes -= reach @ (grid.duals[own] * (shares * grid.singular[own])[:, None])
            taken = (weights * sizes[some] * shares**2).T @ grid.inverse[own]
            means = self.centres[some] @ modes.T + (reach @ misfits).swapaxes(1, 2)
            spreads = np.hstack([*(weights[..., None] * variances[some]), -taken])
            yield weights, means, np.hstack([*slopes, reach]), spreads

    @cached_property
    def _error_prior(self) -> tuple[np.ndarray, np.ndarray]:
        """b's covariance before the readings have taken their part: (frames, k) variances, and the multiple of the
        grid's local factor."""
        grid = self.grid
        sizes = self.weights * self._variances[1] * grid.shares[self._active, None]
        return sizes.T @ grid.spectra[grid.basis[self._active]], grid.local[grid.basis[self._active]] @ sizes

    def variance(self, modes: np.ndarray, error: np.ndarray) -> np.ndarray:
        n, found = modes.shape[1], np.empty((len(self.mean), len(modes)))
        variances, local = self._error_prior
        step = max(1, _MOST_NUMBERS // max(32 * max(len(found), n), error.shape[1]))
        for rows in (slice(start, start + step) for start in range(0, len(modes), step)):
            mean, own = self.mean[:, :n] @ modes[rows].T + self.mean[:, n:] @ error[rows].T, error[rows]
            found[:, rows] = variances @ own.T**2 + np.outer(local, ((own @ self.grid.factor) ** 2).sum(axis=1))
            found[:, rows] += ((modes[rows] @ self._unread[:n] + own @ self._unread[n:]) ** 2).sum(axis=1)
            found[:, rows] += self._of_unseen.T @ ((modes[rows] @ self.grid.unseen[:, :n]) ** 2).sum(axis=2)
            for weights, means, slopes, spreads in self._parts(modes[rows], lambda b, own=own: own @ self.grid.lift(b)):  # type: ignore[misc]
                found[:, rows] += spreads @ slopes.T**2 + np.einsum("lf,lfq->fq", weights, (means - mean) ** 2)
        return np.maximum(found, 0)

    def frame(self, k: int) -> Frame:
        n, mean = len(self.grid.model.prior.mean), self.mean[k]
        (variances, local), covariance = self._error_prior, self._unread @ self._unread.T
        covariance[n:, n:] += np.diag(variances[k]) + local[k] * self.grid.factor @ self.grid.factor.T
        unseen = np.hstack(self.grid.unseen[:, :n] * np.sqrt(self._of_unseen[:, k, None, None]))
        covariance[:n, :n] += unseen @ unseen.T
        parts = self._parts(np.eye(len(mean), n), lambda basis: np.pad(self.grid.lift(basis), ((n, 0), (0, 0))))
        for weights, means, slopes, spreads in parts:
            factors = np.hstack([slopes, (means[:, k] - mean).T])
            covariance += factors * np.append(spreads[k], weights[:, k]) @ factors.T
        return replace(self.modes(k), mean=mean, covariance=covariance)

    def modes(self, k: int) -> Frame:
        """The single Gaussian's candidates are taken together."""
        grid, local, weights, means = self.grid, self.is_local, self.weights[:, k], self.centres[:, k]
        single, kept = np.flatnonzero(~local & (weights > 0)), np.flatnonzero(local & (weights > 1e-7))

        def roots(own: np.ndarray) -> np.ndarray:
            seen = grid.directions[self._active[own]] * np.sqrt(self._variances[0][own, k, None])
            unseen = grid.unseen[grid.component[self._active[own]]]
            unseen = unseen * np.sqrt(self._inflated[own, k].sum(axis=1))[:, None, None]
            return np.concatenate([seen, unseen], axis=2)[:, : means.shape[1]]

        shares = weights[single] / weights[single].sum()
        arms = means[single] - (middle := shares @ means[single])
        columns = np.hstack(np.sqrt(shares)[:, None, None] * np.concatenate([roots(single), arms[..., None]], axis=2))
        columns = np.hstack([columns, self._unread[: len(columns)]])
        inflation = shares @ self._inflated[single, k].sum(axis=1)
        frame = Frame(
            middle, columns @ columns.T, replace(grid.model.prior, spread=grid.model.prior.spread * inflation**0.5)
        )
        if not len(kept):
            return frame
        mixture = Mixture(
            np.append(weights[single].sum(), weights[kept]),
            np.vstack([middle, means[kept]]),
            np.concatenate([frame.covariance[None], roots(kept) @ roots(kept).swapaxes(1, 2)]),
            np.append(-1, grid.component[self._active[kept]] - (len(grid.components.chances) - grid.components.local)),
        )
        return Frame(*mixture.moments(), frame.prior, mixture)

    # --- Leave-one-out

    def leave_one_out(self, quick: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Without a reading, a candidate's weight is divided by the density that it gave to that reading. Each has
        its likeliest size. `quick` asks only the likeliest candidate."""
        used = np.arange(len(self._active))[:, None] == self._best
        if not quick and not self.grid.model.is_dense:
            used |= (self.weights > _MINOR * self.weights.max(axis=0)) | self.is_local[:, None]
        gaps, floor = None, self.grid.model.channels.floor[:, None]
        if self._imputed is not None and len(self._best) == 1 and not self.grid.model.is_dense:
            gaps = np.flatnonzero(self._imputed)
        tops, sums = np.full(self._readings.shape, -np.inf), np.zeros((3, *self._readings.shape))
        for index in np.flatnonzero(used.any(axis=1)):
            frames, candidate = np.flatnonzero(used[index]), self._candidate(self.grid, int(self._active[index]))
            sizes = self._within[index, frames].argmax(axis=1)
            totals, inflations = self._scales.totals[index, sizes], self._inflations[index, frames, sizes]
            misses, variances = candidate.leave_one_out(floor * self._readings[:, frames], totals, gaps)
            variances *= inflations
            logs = (np.log(variances) + misses**2 / variances) / 2
            logs = np.repeat(logs[::2] + logs[1::2], 2, axis=0) if self.grid.model.is_complex else logs
            logs += self._logs[index, frames]
            top = np.maximum(tops[:, frames], logs)
            terms = np.exp(logs - top) * [np.ones(misses.shape), misses, variances + misses**2]
            sums[..., frames], tops[:, frames] = sums[..., frames] * np.exp(tops[:, frames] - top) + terms, top
        misses, squares = sums[1:] / sums[0]
        return misses.T, np.sqrt(np.maximum(squares - misses**2, 1e-14 * squares)).T

    def surprise(self) -> np.ndarray:
        """Each frame's largest miss, in deviations. Among many sensors, the plain residuals show it."""
        if not self.grid.model.is_dense:
            misses, deviations = self.leave_one_out(quick=True)
            return self.grid.model.magnitudes(misses / deviations).max(axis=1)
        covariance, outside = self.grid.compressions[0].covariance, self._outside
        if covariance.shares != ADDITIVE:
            outside = outside / np.sqrt(covariance.variances(self.grid.model.channels))[:, None]
        signed = self.grid.model.magnitudes(outside.T).T if self.grid.model.is_complex else outside
        largest = np.maximum(signed.max(axis=0), -signed.min(axis=0))
        return largest / np.sqrt(np.einsum("ij,ij->j", outside, outside) / self._counts + 1e-26)
