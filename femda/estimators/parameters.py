"""The posterior of parameters that were found with the solver in the loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem

from ..inference.analysis.laplace import Confounded
from ..inference.parameters.inversion import Inverted, are_vague, gathered
from ..manifold.random_field import Draw
from ..manifold.unknowns import END, Unknowns
from ..runtime.errors import listing
from .conditioning import Known

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


@dataclass(frozen=True, eq=False)
class Parameters:
    """θ = mean + spread · ξ, where ξ is standard normal."""

    unknowns: Unknowns
    mean: np.ndarray
    spread: np.ndarray
    given: Known
    confounded: Confounded | None = None  # of the scalars, if the readings show a model error

    @cached_property
    def scalars(self) -> Inverted:
        """Of one frame. A deviation is the root mean square distance from the value."""
        names, spread = self.unknowns.scalars, self.spread[: len(self.unknowns.scalars)]
        spread = np.hstack([spread, self.confounded.spread]) if self.confounded else spread
        covariance, found = spread @ spread.T, Inverted.blank(names, 1)
        for k, name in enumerate(names):
            offsets = np.r_[0, -1e-4, 1e-4, np.sqrt(covariance[k, k]) * _NODES]
            value, below, above, *around = self.unknowns.scalar(name, self.mean[k] + offsets, self.given)
            found.values[0, k], found.spreads[0, k] = value, max((above - below) / 2e-4, 1e-300)
            found.deviations[0, k] = np.sqrt(np.average(np.square(around - value), weights=_WEIGHTS))
        prior = np.diag([float(name not in self.unknowns.rough) for name in names])  # what is given counts as read
        found.information[0] = np.linalg.inv(covariance + 1e-14 * np.eye(len(names))) - prior
        # Where the readings press a parameter against the end of its range, θ has a wide spread, but the value has not.
        is_inside = [
            abs(theta) < 0.98 * END or not self.unknowns.is_bounded(n)
            for n, theta in zip(names, self.mean, strict=False)
        ]
        found.vague[:] = are_vague(found.information) & np.array(is_inside, dtype=bool)
        found.vague[:] |= self.confounded.are_alike if self.confounded else False
        return found

    def fields(self) -> dict[str, tuple[fem.Function, fem.Function]]:
        """Each with its deviation. Collective."""
        each = self.unknowns.fields.items()
        return {n: (Draw(own, self.mean[span]).function(), own.deviation(self.spread[span])) for n, (own, span) in each}

    def concerns(self) -> list[str]:
        unknowns, found = self.unknowns, self.scalars
        alike = np.array(found.names)[self.confounded.are_alike].tolist() if self.confounded else []
        messages = [
            f"{name} = {value:.6g} lies at the end of its range, so the true value may lie beyond it. Widen the range."
            for name, value, theta in zip(found.names, found.values[0], self.mean, strict=False)
            if abs(theta) > 0.98 * END and unknowns.is_bounded(name) and name not in alike
        ]
        if alike:
            messages.append(
                f"The parameters {listing(alike)} change the readings almost alike, and the PDE does not fit those "
                "exactly. So their values, and the field far from the sensors, may be far off. Give one of them."
            )
        for name, (_, span) in unknowns.fields.items():
            if self.spread.shape[1] >= len(self.mean) and np.linalg.svd(self.spread[span], compute_uv=False)[-1] > 0.9:
                messages.append(f"The sensors say next to nothing of the field {name}, so it is still the prior's.")
        return messages


def inverted(frames: Sequence[Parameters]) -> Inverted:
    """With those that were given exactly."""
    unknowns, alike = frames[0].unknowns, dict[Parameters, list[int]]()
    for k, own in enumerate(frames):
        alike.setdefault(own, []).append(k)
    parts = [(np.array(some), own.scalars) for own, some in alike.items()]
    given = [[entry for entry in own.given if entry[0] in unknowns.scalars + unknowns.exact] for own in frames]
    return gathered(unknowns.scalars + unknowns.exact, parts, given)
