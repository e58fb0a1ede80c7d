"""The model in time. Its state s stacks the standardised modes θ, which follow the learnt dynamics, and the terms that
last:

    s_k = F_k s_(k−1) + B_k d_k + w_k,      w_k ~ N(0, Q_k)
    y_k = H s_k + e_k,                      e_k ~ N(0, σ² R)

Readings are over their floor. Hyperparameters are records with a field for each of the `axes`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .. import hyperprior
from ..hyperprior import Axis
from ..model import StateSpace
from ..noise.covariance import Channels, Covariance, Whitener
from ..terms import lasting
from ..terms.lasting import GaussMarkov
from .dynamics import Dynamics
from .transitions import TICKS


@dataclass(frozen=True)
class Readings:
    """One frame."""

    ticks: int  # since the frame before
    drive: np.ndarray
    values: np.ndarray  # less those of the prior's mean, and over the floor; NaN where there is none


class Whitened(NamedTuple):
    """One frame, for each of some covariances: values = rows · s + white noise. There are `spare` further readings of
    noise alone."""

    rows: np.ndarray
    values: np.ndarray
    spare: int
    squares: np.ndarray  # of the spare readings
    log_determinants: np.ndarray  # of R


class System:
    def __init__(
        self,
        dynamics: Dynamics,
        design: np.ndarray,
        terms: Sequence[GaussMarkov],
        axes: dict[str, Axis],
        channels: Channels,
        covariances: Sequence[Covariance] = (Covariance(),),
        terms_jump: bool = True,
    ) -> None:
        """`design` reads θ. `axes` are those of the noise, and of the terms. With `terms_jump`, those take part in a
        jump of the state."""
        self.terms_jump = terms_jump
        self.dynamics, self.terms, self.channels, self.covariances = dynamics, terms, channels, covariances
        own = np.pad(design, ((0, 0), (0, dynamics.size - dynamics.n)))
        self.rows = np.hstack([own, *(term.columns for term in terms)])
        self.size, self._widths = self.rows.shape[1], [dynamics.size, *(term.columns.shape[1] for term in terms)]
        white = {"covariance": Axis(np.zeros(1), np.zeros(1))}
        self.axes = white | hyperprior.dynamics_axes(len(dynamics.laws), dynamics.span, dynamics.order > 0) | axes
        self.dtype = np.dtype([(name, int if name in ("law", "covariance") else float) for name in self.axes])
        self.pattern = lru_cache(int(np.clip(10**7 // (self.rows.size + min(len(design), 999) ** 2), 2, 512)))(
            self._pattern
        )

    def span(self, name: str) -> slice:
        """A term's share of the state."""
        index, ends = [term.name for term in self.terms].index(name), np.cumsum(self._widths)
        return slice(*ends[index : index + 2])

    def by_term(self, own: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
        """(hyperparameters, size), from one value for the modes and one for each term."""
        return np.repeat(np.column_stack([own, *others]), self._widths, axis=1)

    def variances(self, hyper: np.ndarray) -> np.ndarray:
        """Of the state, before any reading."""
        return self.by_term(np.ones(len(hyper)), [hyper[term.name] for term in self.terms])

    def transition(self, hyper: np.ndarray, ticks: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """F, B and Q for each of the hyperparameters. By `forgetting`, θ falls back to the snapshots' statistics."""
        own, spans = self.dynamics.size, [self.dynamics.laws[law].over(ticks) for law in hyper["law"].tolist()]
        rates = self.by_term(hyper["forgetting"], [hyper[f"{term.name} rate"] for term in self.terms])
        kept, unit = np.exp(-rates * (ticks / TICKS)), np.eye(self.size)
        move = kept[:, None] * unit
        noise = (-np.expm1(-2 * rates * (ticks / TICKS)) * self.variances(hyper))[:, None] * unit
        push, kept = np.zeros((len(hyper), self.size, spans[0].push.shape[1])), kept[:, :1, None]
        move[:, :own, :own], push[:, :own] = kept * [span.move for span in spans], kept * [span.push for span in spans]
        noise[:, :own, :own] += kept**2 * hyper["forcing"][:, None, None] * [span.noise for span in spans]
        return move, push, noise

    def _pattern(
        self, key: bytes, covariance: int, compress: bool
    ) -> tuple[Whitener, np.ndarray | None, np.ndarray, float]:
        """For some sensors: their whitener, a basis of their whitened rows, those rows in it, and log det R."""
        used = np.frombuffer(key, dtype=bool)
        if not used.any():
            return np.empty((0, 0)), None, self.rows[used], 0.0
        whitener = self.covariances[covariance].whitener(self.channels if used.all() else self.channels[used])
        rows, determinant = whitener @ self.rows[used], -2 * float(np.log(whitener.diagonal()).sum())
        if not compress or len(rows) <= (read := self.rows.any(axis=0)).sum():
            return whitener, None, rows, determinant
        basis = np.linalg.qr(rows[:, read])[0]
        return whitener, basis, basis.T @ rows, determinant

    def _whitened(self, values: np.ndarray, used: np.ndarray, covariance: int, compress: bool) -> Whitened:
        whitener, basis, rows, determinant = self.pattern(used.tobytes(), covariance, compress)
        values, spare, squares = whitener @ values[used], 0, 0.0
        if basis is not None:
            rest = values - basis @ (values := basis.T @ values)
            spare, squares = len(rest) - len(values), rest @ rest
        return Whitened(rows[None], values[None, :, None], spare, np.array([squares]), np.array([determinant]))

    def whitened(self, values: np.ndarray, covariances: Sequence[int], compress: bool = True) -> Whitened:
        used = ~np.isnan(values)
        first, *others = each = [self._whitened(values, used, covariance, compress) for covariance in covariances]
        if not others:
            return first
        rows, values, squares, determinants = (np.concatenate([own[i] for own in each]) for i in (0, 1, 3, 4))
        return Whitened(rows, values, first.spare, squares, determinants)


def covariance_axis(model: StateSpace, stated: float | None, truncation: float) -> Axis:
    doubt = hyperprior.understated(stated, truncation) if stated else 1.0
    chances = np.array(list(model.covariances.values())) @ [doubt, 1 - doubt]
    return Axis(np.arange(len(chances)), np.log(chances), is_ordered=False)


def system_of(model: StateSpace, dynamics: Dynamics, stated: float | None) -> tuple[System, np.ndarray]:
    """With all the model's terms; and the matrix that takes the state to (a − the prior's mean, b)."""
    errors, lifts = zip(*(lasting.model_error(model, kind) for kind in model.kinds), strict=True)
    operator, n, lift = model.operator, dynamics.n, np.hstack(lifts)
    terms, longest = [*errors, lasting.offsets(model, errors)], 100 * dynamics.span
    axes = {
        "covariance": covariance_axis(model, stated, model.truncation),
        "noise": hyperprior.noise_axis(stated, model.truncation),
        **hyperprior.error_axes(longest, model.kinds),
        **hyperprior.offset_axes(longest),
    }
    if operator.widths[1]:
        terms, axes = [*terms, lasting.groups(model)], axes | hyperprior.group_axes(longest)
    system = System(dynamics, model.design, terms, axes, model.channels, list(model.covariances))
    onto = np.zeros((n + len(lift), system.size))
    onto[:n, :n], onto[n:, dynamics.size : dynamics.size + lift.shape[1]] = model.prior.spread, lift
    return system, onto
