"""Parameters' ranges, and space-filling samples of them."""

import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime import limits
from ..runtime.errors import FemdaError


@dataclass(frozen=True)
class Uniform:
    """A parameter that takes any value in a range. The tuple `(low, high)` says the same.

    Args:
        low: The range's lower end.
        high: Its upper end.

    Examples:
        >>> femda.Uniform(1.0, 3.0).ppf(np.array([0.5]))
        array([2.])
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        if not all(isinstance(end, numbers.Real) and np.isfinite(end) for end in (self.low, self.high)):
            raise FemdaError(f"A range needs two finite numbers, not {self.low!r} and {self.high!r}.")
        if self.low > self.high:
            raise FemdaError(f"The range from {self.low} to {self.high} runs backwards. Put the lower end first.")

    def ppf(self, quantiles: np.ndarray) -> np.ndarray:
        """The values at these `quantiles`, which run from 0 to 1."""
        return self.low + quantiles * (self.high - self.low)


class LogUniform(Uniform):
    """A parameter for which each decade is equally likely.

    Args:
        low: The range's lower end, above zero.
        high: Its upper end.

    Examples:
        >>> femda.LogUniform(1.0, 100.0).ppf(np.array([0.5]))
        array([10.])
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low <= 0:
            raise FemdaError(f"A log-uniform range must lie above zero, but starts at {self.low}.")

    def ppf(self, quantiles: np.ndarray) -> np.ndarray:
        """The values at these `quantiles`, which run from 0 to 1."""
        return self.low * (self.high / self.low) ** quantiles


@dataclass(frozen=True)
class Listed:
    """A parameter that takes one of some values. A list says the same.

    Args:
        values: They need not be numbers.

    Examples:
        >>> femda.Listed(["steel", "copper"]).ppf(np.array([0.9]))
        ['copper']
    """

    values: Sequence[Any]

    def __post_init__(self) -> None:
        if not len(self.values):
            raise FemdaError("A list of a parameter's values is empty.")

    def ppf(self, quantiles: np.ndarray) -> list[Any]:
        """The values at these `quantiles`, which run from 0 to 1."""
        return [self.values[int(q * len(self.values))] for q in quantiles]


def distribution(name: str, given: Any) -> Any:
    """What was declared for a parameter, as an object with SciPy's `ppf`."""
    if hasattr(given, "ppf"):
        return given
    if isinstance(given, tuple) and len(given) == 2:
        try:
            return Uniform(*given)
        except FemdaError as error:
            raise FemdaError(f"Parameter '{name}': {error}") from None
    if isinstance(given, list | range | np.ndarray):
        if len(given) == 2 and all(isinstance(value, float) for value in given):
            raise FemdaError(
                f"Parameter '{name}' is {given}, which could be a range or two values. "
                "Write the range as a tuple (low, high), or the values as femda.Listed([a, b])."
            )
        return Listed(list(given))
    if isinstance(given, numbers.Real | str):
        return Listed([given])
    raise FemdaError(
        f"Parameter '{name}' is {given!r}. Give a range (low, high), femda.LogUniform(low, high), "
        "a list of values, a distribution from scipy.stats, or a femda.RandomField."
    )


def sample(parameters: Mapping[str, Any], count: int, seed: int, stream: int = 0) -> list[dict[str, Any]]:
    """The first `count` points of a scrambled Sobol' sequence. Each `stream` of a seed is independent of the others."""
    return at(parameters, quantiles(parameters, count, seed, stream)) if parameters != {} else [{}]


def quantiles(parameters: Mapping[str, Any], count: int, seed: int, stream: int = 0) -> np.ndarray:
    from scipy.stats import qmc  # slow to import

    if not isinstance(parameters, Mapping):
        raise FemdaError('A problem\'s `parameters` must be a dict, such as {"load": (0.0, 1.0)}.')
    limits.require(
        count, limits.SNAPSHOTS, "The parameter values to solve for", "Take fewer: POD seldom needs a thousand."
    )
    engine = qmc.Sobol(len(parameters), seed=np.random.default_rng([seed, stream]))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return engine.random(count)


def even_sample(parameters: Mapping[str, Any], count: int, seed: int, stream: int) -> list[dict[str, Any]]:
    """Like `sample`, but a single parameter goes in even steps, and in order."""
    if not isinstance(parameters, Mapping) or len(parameters) != 1:
        return sample(parameters, count, seed, stream)
    only = distribution(*next(iter(parameters.items())))
    if isinstance(only, Uniform):
        return at(parameters, np.linspace(0, 1, count)[:, None])
    count = len(only.values) if isinstance(only, Listed) else count
    return at(parameters, (np.arange(count)[:, None] + 0.5) / count)


def at(parameters: Mapping[str, Any], quantiles: np.ndarray) -> list[dict[str, Any]]:
    columns = [distribution(*entry).ppf(column) for entry, column in zip(parameters.items(), quantiles.T, strict=True)]
    rows = (
        [value.item() if isinstance(value, np.generic) else value for value in row]
        for row in zip(*columns, strict=True)
    )
    return [dict(zip(parameters, row, strict=True)) for row in rows]


def numeric_table(samples: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    """The parameters that are numbers, by name."""
    names = [name for name in samples[0] if all(isinstance(row[name], numbers.Real) for row in samples)]
    return {name: np.array([row[name] for row in samples], dtype=float) for name in names}


def describe(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={v:.6g}" if isinstance(v, float) else f"{name}={v!r}" for name, v in values.items())
