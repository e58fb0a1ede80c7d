"""Which of many possible terms are there: each block of them is either absent, or has a Gaussian prior."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.special

SURE = np.log(20.0)  # log odds


@dataclass(frozen=True, eq=False)
class Choice:
    """The terms p have the log likelihood score · p − p · information · p / 2."""

    information: np.ndarray
    score: np.ndarray
    sizes: np.ndarray  # their deviations, if they are there
    blocks: np.ndarray  # the block of each; −1 for those that are always there
    families: np.ndarray  # of each block. The more of a family are there, the likelier is another
    odds: np.ndarray  # for each family, that any one of its blocks is there
    present: np.ndarray  # for each block

    def toggled(self, block: int) -> "Choice":
        return replace(self, present=self.present ^ (np.arange(len(self.present)) == block))

    def _log_prior(self, counts: np.ndarray) -> np.ndarray:
        """For each family: a beta-binomial. Or else all are there, as with sensors that were never calibrated."""
        members = np.bincount(self.families, minlength=len(self.odds))
        some = scipy.special.betaln(counts + 1, members - counts + 1 / self.odds) + np.log(1 / self.odds)
        return np.where((counts == members) & (members > 2), np.logaddexp(some, np.log(self.odds)), some)

    @cached_property
    def _counts(self) -> np.ndarray:
        return np.bincount(self.families, self.present, minlength=len(self.odds))

    @cached_property
    def posterior(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The mean, a root of the covariance, and the log evidence."""
        used = np.flatnonzero(np.append(self.present, True)[self.blocks] & (self.sizes > 0))
        values, vectors = np.linalg.eigh(
            self.information[np.ix_(used, used)] * np.outer(self.sizes[used], self.sizes[used])
        )
        root = np.zeros((len(self.score), len(used)))
        root[used] = self.sizes[used, None] * vectors / np.sqrt(1 + np.maximum(values, 0))
        along = root.T @ self.score
        evidence = (along @ along - np.log1p(np.maximum(values, 0)).sum()) / 2 + self._log_prior(self._counts).sum()
        return root @ along, root, float(evidence)

    @property
    def evidence(self) -> float:
        return self.posterior[2]

    @cached_property
    def gains(self) -> np.ndarray:
        """For each block, what toggling it adds to the evidence."""
        mean, root, _ = self.posterior
        order = np.argsort(self.blocks, kind="stable")[np.count_nonzero(self.blocks < 0) :]
        widths = np.bincount(self.blocks[order], minlength=len(self.present))
        real = np.arange(widths.max(initial=1)) < widths[:, None]
        terms = np.zeros(real.shape, dtype=int)
        terms[real] = order
        sizes, unit = self.sizes[terms] * real, np.eye(real.shape[1])

        # An absent block has what the others leave of its information. A present one is taken out of the posterior.
        seen = (self.information @ root)[terms] * sizes[..., None]
        left = self.information[terms[:, :, None], terms[:, None]] * sizes[:, :, None] * sizes[:, None]
        scaled = root[terms] / np.where(sizes > 0, sizes, np.inf)[..., None]
        inside = scaled @ scaled.swapaxes(1, 2) + unit * (sizes == 0)[:, None]
        matrices = np.where(self.present[:, None, None], inside, left - seen @ seen.swapaxes(1, 2) + unit)
        pulls = np.where(
            self.present[:, None],
            mean[terms] / np.where(sizes > 0, sizes, np.inf),
            (self.score - self.information @ mean)[terms] * sizes,
        )
        values, vectors = np.linalg.eigh(matrices)
        values = np.maximum(values, np.where(self.present, 1e-16, 1)[:, None])
        squares = ((pulls[:, None] @ vectors)[:, 0] ** 2 / values).sum(axis=1)
        signs, now = np.where(self.present, -1, 1), self._log_prior(self._counts)
        more, fewer = (
            self._log_prior(np.clip(self._counts + step, 0, np.bincount(self.families, minlength=len(now)))) - now
            for step in (1, -1)
        )
        return (signs * squares - np.log(values).sum(axis=1)) / 2 + np.where(
            self.present, fewer[self.families], more[self.families]
        )

    def improved(self) -> "Choice":
        """By the best single change, for as long as there is one; else by a swap."""
        choice = self
        for _ in range(4 * len(self.present)):
            gains = choice.gains
            trials = [choice.toggled(int(gains.argmax()))]
            if gains.max() <= 0 and choice.present.any():
                weakest = np.argsort(np.where(choice.present, -gains, np.inf))[: min(3, choice.present.sum())]
                trials = [(without := choice.toggled(block)).toggled(int(without.gains.argmax())) for block in weakest]
            if (best := max(trials, key=lambda trial: trial.evidence)).evidence <= choice.evidence + 1e-6:
                break
            choice = best
        return choice

    def covariance(self) -> np.ndarray:
        """About the mean. Each block that could as well be toggled adds what that would change."""
        mean, root, _ = self.posterior
        own, chances = root @ root.T, scipy.special.expit(self.gains)
        covariance = own.copy()
        for block in np.argsort(-chances, kind="stable")[: min(24, np.count_nonzero(chances > 1e-3))]:
            other, spread, _ = self.toggled(block).posterior
            more = 0 if self.present[block] else spread @ spread.T - own
            covariance += chances[block] * (more + np.outer(other - mean, other - mean))
        return covariance
