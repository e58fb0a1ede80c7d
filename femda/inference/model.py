"""The one model of the readings. In frame k, the sensors read

    y_k = L u_0 + G a_k + H b_k + C c + o_k + e_k,        e_k ~ N(0, σ² R)

where u_0 is the background's mean. The state stacks independent terms:

    a   the modes' coefficients, with G = L Z               terms/modes.py, terms/local.py
    b   the model error, with H = L [Ψ Φ]                   terms/loads.py, terms/model_error.py
    c   the gains and offsets of groups of sensors          terms/groups.py
    o   each sensor's own offset                            terms/lasting.py; in one frame it is part of the noise

The hyperparameters are σ, R, the terms' variances and, in a series, their correlation times and the law that moves a.
`hyperprior.py` has their prior. `analysis/static.py` averages over them for each frame by itself, and
`analysis/serial.py` takes the likeliest for a series. Either gives a `Posterior` of the field's coefficients (a, b).
A gap leaves a row out, and so does an outlier. A bias is taken out of y first.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..runtime.pairs import as_complex
from ..runtime.tall import TallMatrix, blocks
from . import hyperprior
from .noise.covariance import DENSE, Channels, Covariance, covariances
from .terms.loads import NOWHERE, LoadPrior, Window
from .terms.local import LocalPriors
from .terms.model_error import remote
from .terms.modes import Prior

_TRACE = 3e-4  # of a load's response: a direction with less of it counts as noise


class Operator:
    """The observation operator [G C 1 H] over each sensor's floor, as `basis` · `triangle`. The basis is orthonormal,
    so that any number of readings come down to as many coordinates as there are columns. 1 is an offset that all
    sensors of a kind share, which is no part of the state, but is checked for. A large basis is spread over the ranks,
    which must then all analyse the same frames."""

    def __init__(self, columns: TallMatrix, widths: tuple[int, int, int, int], loads: LoadPrior | None = None) -> None:
        """The columns are used up, since a million sensors leave no room for a copy."""
        self.widths, self._loads, ends = widths, loads, np.cumsum(widths)
        self.modes, self.groups, self.shared, self.error = map(slice, [0, *ends[:-1]], ends)
        own = columns.own
        read = np.flatnonzero(columns.total(own.any(axis=0) * 1) | (np.arange(ends[-1]) < widths[0]))
        if len(columns) <= len(read):
            self.basis, self.triangle = TallMatrix(np.eye(len(columns))), columns.joined(own)
            return
        for some in blocks(len(own) * (len(read) < ends[-1])):
            own[some, : len(read)] = own[some, read]
        self.basis, self.triangle = TallMatrix(own[:, : len(read)], columns.comm), np.zeros((len(read), ends[-1]))
        self.triangle[:, read] = self.basis.orthonormalize()
        if loads:
            self._truncate(self.error.start + np.arange(len(loads.spectrum)), np.sqrt(loads.spectrum))

    def _truncate(self, responses: np.ndarray, sizes: np.ndarray) -> None:
        """The responses are nearly sums of the smooth functions, so they need few coordinates of their own."""
        others = np.delete(self.triangle, responses, axis=1)
        span, weighted = np.linalg.qr(others[:, others.any(axis=0)])[0], self.triangle[:, responses] * sizes
        left, singular, _ = np.linalg.svd(weighted - span @ (span.T @ weighted), full_matrices=False)
        kept = np.hstack([span, left[:, singular > _TRACE * np.linalg.norm(weighted)]])
        self.basis.multiply(kept)
        self.triangle = kept.T @ self.triangle

    def subset(self, present: np.ndarray) -> "Operator":
        return Operator(self.basis.subset(present, self.triangle), self.widths, self._loads)

    def split(self, scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Columns of readings over the floor: their coordinates, and what lies outside the basis."""
        inside = self.basis.project(scaled)
        return inside, self.rest(scaled, inside)

    def rest(self, scaled: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """What these coordinates leave."""
        fitted = self.basis @ inside
        return np.subtract(scaled, fitted, out=fitted)


@dataclass(frozen=True, eq=False)
class StateSpace:
    """For one set of sensors. Readings are taken less those of the prior's mean."""

    operator: Operator
    prior: Prior  # of a
    local: LocalPriors | None  # which compete with it
    spectra: np.ndarray  # (lengths, k): the variances of b, for a smooth model error as large as the signal
    components: int  # of the field, each with its own share of the smooth functions
    truncation: float  # the variance that POD left out, over the signal's square
    channels: Channels  # with a stated noise, the floor has its pattern
    loads: LoadPrior | None = None  # if the model has the PDE's responses
    spare: float | None = None  # the share of the sensors that can show a model error; by default all beyond the modes
    is_complex: bool = False  # then two rows make a reading, and nothing in the model depends on its phase

    def __len__(self) -> int:
        return len(self.channels.floor)

    def subset(self, present: np.ndarray) -> "StateSpace":
        return replace(self, operator=self.operator.subset(present), channels=self.channels[present])

    def magnitudes(self, rows: np.ndarray) -> np.ndarray:
        """One for each reading, from values along the last axis."""
        return np.abs(as_complex(rows) if self.is_complex else rows)

    @property
    def loaded(self) -> int:
        """How many of b belong to loads. They come first."""
        return len(self.loads.spectrum) if self.loads else 0

    @cached_property
    def kinds(self) -> dict[str, np.ndarray]:
        """The variances of b for each kind of model error, under the mean of its lengths."""
        kinds = {"error": self.spectra.mean(axis=0)}
        if self.loads:
            kinds["load"] = np.pad(self.loads.spectrum, (0, self.spectra.shape[1] - self.loaded))
        return kinds

    def load_in(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """b's covariance for a load, as diag(variances) + factor factorᵀ."""
        variances = self.kinds["load"]
        if window is None or window == NOWHERE or self.loads is None:
            return variances, np.empty((len(variances), 0))
        return hyperprior.ELSEWHERE * variances, np.pad(
            self.loads.factor(*window), ((0, len(variances) - self.loaded), (0, 0))
        )

    @cached_property
    def covariances(self) -> dict[Covariance, np.ndarray]:
        return {Covariance(): np.ones(2)} if self.is_complex else covariances(self.channels)

    @property
    def design(self) -> np.ndarray:
        """What the sensors read of the standardised modes, over their floor."""
        return self.operator.basis @ (self.operator.triangle[:, self.operator.modes] @ self.prior.spread)

    @cached_property
    def remote(self) -> np.ndarray:
        """Sensors that are no more than the modes tell nothing of the model error's size, so they hide none either."""
        spare = max(1 - len(self.prior.mean) / len(self), 0) if self.spare is None else self.spare
        smooth = self.operator.triangle[:, self.operator.error][:, self.loaded :]
        columns = remote(smooth, self.spectra[0, self.loaded :], self.components)
        return spare**0.5 * np.pad(columns, ((self.loaded, 0), (0, 0)))

    @property
    def is_dense(self) -> bool:
        """Whether the sensors are so many that no single reading has much say."""
        return len(self) >= max(DENSE, 1.5 * self.operator.basis.width)
