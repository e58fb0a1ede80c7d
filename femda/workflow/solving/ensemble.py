"""An ensemble on its way from one frame to the next. All calls are collective."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...algebra.basis import Basis
from ...estimators.conditioning import Known
from ...estimators.solved import SolvedFitter
from ...inference.analysis.square_root import anomalies, draws_apart
from ...manifold.unknowns import Unknowns
from ...runtime.errors import FemdaError, listing
from ...runtime.parallel import total
from .members import Forecasts, diverged, redraw
from .shadows import Shadows


class Start(NamedTuple):
    """The initial ensemble."""

    states: Basis
    unknowns: Unknowns
    thetas: np.ndarray


class Ensemble:
    """Members are columns: of `states`, and of `thetas`."""

    def __init__(self, start: Start, unknowns: Unknowns, fitter: SolvedFitter, seed: int) -> None:
        """The `unknowns` are what is left of the start's, once some are given."""
        self.unknowns, self._fitter = unknowns, fitter
        self.states, self.thetas = (
            Basis.of(start.states.space, start.states.array),
            unknowns.drawn(len(start.states), seed, 0),
        )
        for row, name in zip(self.thetas, unknowns.scalars, strict=False):
            if name in start.unknowns.scalars and name not in unknowns.rough:
                row[:] = start.thetas[start.unknowns.scalars.index(name)]
        self.thetas[len(unknowns.scalars) :] = start.thetas[len(start.unknowns.scalars) :]
        self.shadows = Shadows(self.states, len(unknowns.scalars))

    def copy(self) -> "Ensemble":
        other = copy.copy(self)
        other.states, other.thetas = Basis.of(self.states.space, self.states.array), self.thetas.copy()
        other.shadows = copy.deepcopy(self.shadows)
        return other

    def advance(
        self,
        forecasts: Forecasts,
        times: tuple[float, float],
        known: Known,
        inputs: Mapping[str, np.ndarray],
        generator: np.random.Generator,
    ) -> bool:
        """Each member draws each input from its values. Returns whether members diverged, and were drawn anew."""
        members, shadows, count = self.states.array, self.shadows, len(self.states)
        # On a copy, so that a tracker stays where it is if anything fails.
        states, before = np.concatenate([members.T, shadows.states.T]).T, members.sum(axis=1) / count
        thetas = np.hstack([self.thetas, shadows.thetas(self.thetas)]) if shadows.states.shape[1] else self.thetas
        samples: list[dict[str, Any]] = self.unknowns.values(thetas, known)
        for name, values in inputs.items():
            if np.isnan(values).any():
                raise FemdaError(f"The problem is driven by {listing(inputs)}. Give them in `inputs`, from the start.")
            drawn = generator.choice(values, count).tolist() + [float(values.mean())] * (len(samples) - count)
            samples = [own | {name: value} for own, value in zip(samples, drawn, strict=True)]
        forecasts(states, times[0], times[1] - times[0], samples)
        lost = diverged(self.states.comm, states, before, self._fitter.signal.sizes.max())
        redrawn = redraw(states[:, :count], self.thetas, lost[:count], generator, f"on the way to {times[1]:.15g} s")
        members[:], shadows.states[:] = states[:, :count], states[:, count:]
        if lost[count:].any():
            shadows.restart(self.states)
        return bool(redrawn)

    def perturb(self, variance: float, generator: np.random.Generator) -> None:
        """By a smooth model error."""
        fitter, arms, others = self._fitter, anomalies(self.states.array), anomalies(self.thetas)
        grams, variances = (
            (total(fitter.comm, arms.T @ arms), others.T @ others),
            variance * fitter.model.kinds["error"],
        )
        draws = draws_apart(np.sum([gram / (np.trace(gram) or 1) for gram in grams], axis=0), variances, generator)
        fitter.error.add_to(self.states, np.sqrt(variances)[:, None] * draws)

    def keep(self, room: np.ndarray) -> None:
        """As rows: the members, the state's slopes by the scalars, and the rest level."""
        room[: len(self.states)], room[-1] = self.states.array.T, self._fitter.signal.rest
        if len(room) > len(self.states) + 1:
            room[len(self.states) : -1] = self.shadows.slopes()
