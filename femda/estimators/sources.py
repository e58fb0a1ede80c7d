"""One frame's posterior of the loads that the PDE lacks. All calls are collective."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ..algebra import spaces
from ..algebra.basis import Basis
from ..manifold.responses import Load
from ..runtime.errors import FemdaError, listing
from ..runtime.parallel import total
from .bayesian_errors import BayesianErrors
from .error_bars import BAND
from .fitted import Fitted

SURE = 0.95  # the chance of a load, from which it is called significant


@dataclass(frozen=True)
class Largest:
    """The place where a load is largest, among those where it is significant."""

    value: float  # of a vector, the largest component
    std: float
    position: list[float]


class Sources:
    def __init__(self, fitted: Fitted, k: int) -> None:
        self._frame, background = fitted.frame(k), fitted.pipeline.fitter.background
        if self._frame.solved[0]:
            raise FemdaError("With the solver in the loop there is no source. Declare it as a femda.RandomField.")
        if (responses := background.internal.responses) is None:
            raise FemdaError(
                "The model has no responses of its PDE, so its update is smooth and has no source. Train it from a "
                "problem whose `pde` is its femda.Solver."
            )
        if not isinstance(fitted.errors, BayesianErrors):
            raise FemdaError('A source needs a prior, which a fixed `regularization` does not have. Use "auto".')
        self._errors, self._responses, self._space, self._n = (
            fitted.errors,
            responses,
            background.space,
            len(background),
        )
        self.chance = float(self._frame.found["load"][0])  # that there is a load
        self.names = list(dict.fromkeys(load.name for load in responses.loads))

    def _named(self, name: str | None) -> Iterator[tuple[Load, slice]]:
        if name is not None and name not in self.names:
            raise FemdaError(f"The model has no load {name!r}. It has: {listing(self.names)}.")
        each = zip(self._responses.loads, self._responses.spans, strict=True)
        return ((load, span) for load, span in each if load.name == (name or self.names[0]))

    @cached_property
    def _covariance(self) -> np.ndarray:
        return self._errors.covariance(self._frame)[self._n :, self._n :]

    def _mean(self, load: Load, span: slice) -> np.ndarray:
        state = Basis(self._space, 1)
        load.functions.add_to(state, self._frame.update[:, span].T)
        return state.array[:, 0].copy()

    def _variance(self, load: Load, span: slice) -> np.ndarray:
        return load.functions.variance([], self._covariance[span, span])

    def mean(self, name: str | None) -> fem.Function:
        return spaces.function(self._space, np.sum([self._mean(*own) for own in self._named(name)], axis=0))

    def std(self, name: str | None) -> fem.Function:
        return spaces.function(self._space, np.sum([self._variance(*own) for own in self._named(name)], axis=0) ** 0.5)

    def largest(self, load: Load) -> Largest | None:
        """To be significant, a load has to beat all other causes of the misfit, and its band has to leave out zero."""
        if self.chance < SURE:
            return None
        comm, span = spaces.comm_of(self._space), self._responses.spans[self._responses.loads.index(load)]
        mean, std = self._mean(load, span), np.sqrt(self._variance(load, span))
        sizes = np.abs(mean) * (np.abs(mean) > BAND * std)
        if (top := total(comm, sizes.max(initial=0), MPI.MAX)) == 0:
            return None
        places, tied = spaces.positions(self._space), np.flatnonzero(sizes >= top * (1 - 1e-9))
        rows = sorted((places[row].round(12).tolist(), float(mean[row]), float(std[row])) for row in tied)
        position, value, deviation = min(row for own in comm.allgather(rows[:1]) for row in own)
        return Largest(value, deviation, position)
