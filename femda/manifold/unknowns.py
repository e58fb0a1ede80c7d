"""A problem's parameters as one vector θ with a standard normal prior. A number is its distribution's quantile at
Φ(θ), so it never leaves its range; a field is its expansion."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..runtime.errors import FemdaError, listing
from . import parameters
from .parameters import Listed, Uniform
from .random_field import Draw, Expansion, RandomField

Given = Sequence[tuple[str, float, float]]  # what is known in one frame: names, values and deviations
END = 2.5  # in θ. Only 0.6 % of a range lie beyond it


class Unknowns:
    """First come the `scalars`, and then each field's coefficients. The constructor is collective."""

    def __init__(
        self,
        declared: Mapping[str, Any],
        exact: Collection[str] = (),
        rough: Collection[str] = (),
        lenient: bool = False,
    ) -> None:
        """Those that are `exact` are given in every frame. So are the `rough` ones, with one error that all frames
        share. If it is `lenient`, one that has only some values takes the middle one, until it is given."""
        self._priors = {name: parameters.distribution(name, given) for name, given in declared.items()}
        self._fixed, self.scalars, self.rough = dict[str, Any](), list[str](), set(rough)
        self.exact, fields = [name for name in declared if name in exact], {}
        for name, prior in self._priors.items():
            if isinstance(prior, RandomField):
                fields[name] = prior.internal
            elif name in rough or (name not in exact and _is_continuous(prior)):
                self.scalars.append(name)
            elif name not in exact:
                self._fixed[name] = parameters.at({name: prior}, np.full((1, 1), 0.5))[0][name]
                _require_single(name, prior, lenient)
        ends = np.cumsum([len(self.scalars), *(len(own.modes) for own in fields.values())]).tolist()
        self.fields: dict[str, tuple[Expansion, slice]] = {
            name: (own, span) for (name, own), span in zip(fields.items(), map(slice, ends, ends[1:]), strict=True)
        }
        self._size = ends[-1]

    def __len__(self) -> int:
        return self._size

    def is_bounded(self, name: str) -> bool:
        return name not in self.rough and isinstance(self._priors[name], Uniform)

    def confine(self, thetas: np.ndarray) -> None:
        """Shifts an ensemble back from the very end of a range, where no reading could move it again."""
        for row, name in zip(thetas, self.scalars, strict=False):
            if self.is_bounded(name) and abs(mean := row.mean()) > END:
                row += np.sign(mean) * END - mean

    def scalar(self, name: str, theta: np.ndarray, given: Given) -> np.ndarray:
        """Its values for an array of its own entry."""
        for known, value, std in given:
            if known == name:
                return value + std * theta
        prior, theta = self._priors[name], np.clip(theta, -8, 8)
        if hasattr(prior, "isf"):  # a quantile near 1 has few digits
            return np.where(theta > 0, prior.isf(ndtr(-theta)), prior.ppf(ndtr(theta)))
        return np.asarray(prior.ppf(ndtr(theta)), dtype=float)

    def values(self, thetas: np.ndarray, given: Given = ()) -> list[dict[str, Any]]:
        """By name, for each column."""
        shared = self._fixed | {name: _as_listed(self._priors[name], value) for name, value, _ in given}
        columns: dict[str, Any] = {
            name: self.scalar(name, row, given).tolist() for name, row in zip(self.scalars, thetas, strict=False)
        }
        columns |= {name: [Draw(own, theta) for theta in thetas[span].T] for name, (own, span) in self.fields.items()}
        return [shared | {name: column[k] for name, column in columns.items()} for k in range(thetas.shape[1])]

    def drawn(self, count: int, seed: int, stream: int) -> np.ndarray:
        """Columns from the prior. The scalars fill their ranges evenly, and each field's mean is the prior's."""
        thetas = np.random.default_rng([seed, stream]).standard_normal((len(self), count))
        thetas -= thetas.mean(axis=1, keepdims=True)
        if self.scalars:
            quantiles = parameters.quantiles(dict.fromkeys(self.scalars), count, seed, stream)
            thetas[: len(self.scalars)] = ndtri((np.argsort(np.argsort(quantiles.T)) + 0.5) / count)
        return thetas

    def standard(self, name: str, values: np.ndarray) -> np.ndarray:
        """The reverse of `scalar`, for a parameter that is not given."""
        grid = np.linspace(-6, 6, 24_001)
        return np.interp(values, self.scalar(name, grid, ()), grid)


def require_known(declared: Mapping[str, Any], names: Collection[str]) -> None:
    numbers = [name for name, own in declared.items() if not isinstance(own, RandomField)]
    if others := [name for name in names if name not in numbers]:
        raise FemdaError(
            f"{listing(map(repr, others))} cannot be given. The problem's parameters that are numbers: "
            f"{listing(numbers, 20) or 'none'}."
        )


def _is_continuous(prior: Any) -> bool:
    return (
        prior.low < prior.high
        if isinstance(prior, Uniform)
        else not isinstance(prior, Listed) and not hasattr(prior, "pmf")
    )


def _require_single(name: str, prior: Any, lenient: bool) -> None:
    if not (lenient or isinstance(prior, Uniform) or (isinstance(prior, Listed) and len(prior.values) == 1)):
        raise FemdaError(
            f"The parameter '{name}' takes one of some values, and only one with a range can be found by solving. Give "
            "it for each frame, set it to one value, or declare a range (low, high)."
        )


def _as_listed(prior: Any, value: float) -> Any:
    """A whole number stays one."""
    return next((own for own in prior.values if own == value), value) if isinstance(prior, Listed) else value
