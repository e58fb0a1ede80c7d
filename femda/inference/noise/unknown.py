"""A bias that nobody knows, and that a series of frames is to tell."""

import numbers
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from ...runtime import inputs
from ...runtime.errors import FemdaError, listing
from .bias import Aliased, NoiseModel


class Unknown(NoiseModel):
    """Sensors whose gains, offsets and noise are learnt from a series, and then removed. An offset may drift or step,
    and a sensor may be stuck. femda expects few sensors to be off, until the readings show otherwise.

    Sensors are picked by number, by name, or by a pattern such as "cam1*".

    Args:
        gain: How large the error of a gain may be, as a standard deviation; 0 for none. By default about 0.1.
        offset: The same for offsets and steps, in the readings' unit. By default about 5 % of the signal.
        drift: The same for a slow change of the offset over the series; by default as for `offset`.
        trusted: Sensors without bias. They tell a bias that all others share from a change of state.
        groups: Sets of sensors that have one bias between them, such as a camera's pixels: a list, or a dict by name.
        sigma: The scatter's standard deviation, if it is known: one number, or (m,).

    Examples:
        >>> series = np.random.default_rng(0).normal(sensors(femda.sample(problem, 64, seed=1)), 0.001)
        >>> series[:, 7] += 0.1
        >>> estimate = model.estimator(noise=femda.noise.Unknown(trusted=["T0"]))(series)
        >>> offsets, deviations = estimate.bias()["offset"]
        >>> float(offsets[7].round(1))
        0.1
    """

    def __init__(
        self,
        gain: float | None = None,
        offset: float | None = None,
        drift: float | None = None,
        *,
        trusted: Sequence[int | str] = (),
        groups: Sequence[Sequence[int | str]] | Mapping[str, Sequence[int | str]] = (),
        sigma: Any = None,
    ) -> None:
        self.gain, self.offset, self.drift = map(_size, ("gain", "offset", "drift"), (gain, offset, drift))
        named = (
            groups if isinstance(groups, Mapping) else {listing(_picks(group), 2): group for group in _listed(groups)}
        )
        self.trusted, self.groups = _picks(trusted), {str(name): _picks(group) for name, group in named.items()}
        self.sigma = None if sigma is None else np.atleast_1d(inputs.real_array("sigma", sigma))

    def expected(self, ideal: Any) -> np.ndarray:
        """`ideal`, since the bias could have either sign."""
        return inputs.real_array("ideal readings", ideal, missing=True)

    def _for(self, chosen: np.ndarray) -> NoiseModel:
        places = {int(old): new for new, old in enumerate(chosen)}

        def moved(picks: list[int | str]) -> list[int | str]:
            return [
                pick if isinstance(pick, str) else places[pick]
                for pick in picks
                if isinstance(pick, str) or pick in places
            ]

        sigma = self.sigma if self.sigma is None or len(self.sigma) == 1 else self.sigma[chosen]
        groups = {name: moved(picks) for name, picks in self.groups.items()}
        return Unknown(self.gain, self.offset, self.drift, trusted=moved(self.trusted), groups=groups, sigma=sigma)


class _OnTop(Unknown):
    """What remains to be learnt once a known bias is removed."""

    def __init__(self, unknown: Unknown, known: NoiseModel) -> None:
        vars(self).update(vars(unknown), known=known, sigma=known.sigma if unknown.sigma is None else unknown.sigma)

    def expected(self, ideal: Any) -> np.ndarray:
        return vars(self)["known"].expected(ideal)


def on_top(noise: NoiseModel | None, known: NoiseModel | None) -> NoiseModel | None:
    """An `Unknown` adds to the bias that is known. Any other noise model replaces it."""
    known = known and split(known)[0]
    return _OnTop(noise, known) if type(noise) is Unknown and known else noise


def split(noise: NoiseModel | None) -> tuple[NoiseModel | None, Unknown | None]:
    """What is known of the bias, and what is to be learnt."""
    if isinstance(noise, Aliased) and isinstance(noise.inner, Unknown):
        return Aliased(noise.nyquist, split(noise.inner)[0]), noise.inner
    return (vars(noise).get("known"), noise) if isinstance(noise, Unknown) else (noise, None)


def arguments_of(noise: Unknown) -> dict[str, Any]:
    """As plain data."""
    return vars(noise) | {"sigma": None if noise.sigma is None else noise.sigma.tolist()}


def _size(name: str, given: float | None) -> float | None:
    if given is not None and inputs.broadcast(name, given, ()) < 0:
        raise FemdaError(f"`{name}` is a standard deviation, and cannot be {given}.")
    return None if given is None else float(given)


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | numbers.Integral) else list(given)


def _picks(given: Any) -> list[int | str]:
    picks = _listed(given)
    if picks and all(isinstance(pick, bool | np.bool_) for pick in picks):
        return [*np.flatnonzero(picks).tolist()]
    if not all(isinstance(pick, str | numbers.Integral) for pick in picks):
        raise FemdaError(
            'Sensors are picked by numbers, names or patterns, as in trusted=["T1"] or groups=[[0, 1, 2]].'
        )
    return [pick if isinstance(pick, str) else int(pick) for pick in picks]


def _picked(picks: list[int | str], names: list[str]) -> np.ndarray:
    chosen = np.zeros(len(names), dtype=bool)
    for pick in picks:
        own = np.arange(len(names)) == pick if isinstance(pick, int) else np.array(names) == pick
        own = own if own.any() or isinstance(pick, int) else np.array([fnmatchcase(name, pick) for name in names])
        if not own.any():
            raise FemdaError(f"There is no sensor {pick!r} to trust or to group. The sensors are {listing(names, 12)}.")
        chosen |= own
    return chosen


def owners_of(noise: Unknown, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """For each sensor the number of the group, or lone sensor, whose bias it has, or −1 if it is trusted; and what
    messages call each of those."""
    owners, labels, taken = np.full(len(names), -1), list[str](), _picked(noise.trusted, names)
    for label, picks in noise.groups.items():
        own = _picked(picks, names)
        if len(twice := np.flatnonzero(own & (owners >= 0))):
            raise FemdaError(f"The sensor {listing(names[i] for i in twice)} is in two groups. Keep it in one.")
        if (own & ~taken).any():
            owners[own & ~taken] = len(labels)
            labels.append(f"the group '{label}'")
    lone = np.flatnonzero(~taken & (owners < 0))
    owners[lone] = len(labels) + np.arange(len(lone))
    return owners, labels + [f"sensor '{names[i]}'" for i in lone]
