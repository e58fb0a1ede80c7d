"""Finds the filter's setting under which some frames are likeliest."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .dynamics import Dynamics
from .kalman import SETTING, Filters, Seen
from .sizes import USUAL, log_density

_UNDERSTATED = 0.01  # the chance that the noise is larger than stated
_ROUNDS = 3


@dataclass(frozen=True)
class Tuner:
    """Noise and misfit are relative to the signal's square; but a stated noise is 1."""

    dynamics: Dynamics
    persistent: int
    is_stated: bool
    least_noise: float
    wander: float = 0.0  # if given, the misfit is small and lasts at most so many steps: the rest is a bias

    @property
    def _slowest(self) -> float:
        return 1e-3 / self.dynamics.span

    @property
    def _lasting(self) -> float:
        return 1 / (self.wander or 100 * self.dynamics.span)

    def _choices(self) -> dict[str, np.ndarray]:
        span = self.dynamics.span
        noises = 4.0 ** np.arange(12) if self.is_stated else USUAL * 4.0 ** np.arange(-14, 5)
        return {
            "law": np.arange(len(self.dynamics.laws)),
            "forgetting": self._slowest * 4.0 ** np.arange(np.ceil(np.log(10 / self._slowest) / np.log(4))),
            # Never less than in training: a calm spell says nothing of slow forcing, nor of the law's error.
            "forcing": 4.0 ** np.arange(6 if self.dynamics.order else 1),
            "noise": noises[noises >= min(self.least_noise, noises[-1])],
            "misfit": USUAL * 8.0 ** (np.arange(-5, 1 if self.wander else 4) if self.persistent else np.zeros(1)),
            "fading": np.geomspace(self._lasting, max(0.1, 1 / span, self._lasting), 5 if self.persistent else 1),
        }

    def usual(self) -> np.ndarray:
        """Before there are any frames."""
        noise = 1.0 if self.is_stated else max(USUAL, self.least_noise)
        return np.array([(0, self._slowest * 4**4, 1.0, noise, USUAL, self._lasting)], SETTING)

    def _log_prior(self, settings: np.ndarray) -> np.ndarray:
        noise = np.log(_UNDERSTATED) * (settings["noise"] > 1) if self.is_stated else log_density(settings["noise"])
        laws = -np.log(len(self.dynamics.laws)) * (settings["law"] > 0)
        rates = (
            np.log(settings["forgetting"] / self.usual()["forgetting"]),
            np.log(settings["fading"] / self.usual()["fading"]),
        )
        wide = np.abs(np.log(settings["forcing"])) + np.abs(rates).sum(axis=0) / 4
        return noise + log_density(settings["misfit"]) + laws - wide

    def _scores(self, settings: np.ndarray, frames: Sequence[Seen]) -> np.ndarray:
        filters = Filters(self.dynamics, self.persistent, settings)
        belief, scores = filters.start(), self._log_prior(settings)
        for index, seen in enumerate(frames):
            expected = filters.predict(belief, seen.ticks, seen.drive) if index else belief
            step, score = filters.update(expected, seen, shocks=self.dynamics.order > 0)
            belief, scores = step.belief, scores + score
        return np.nan_to_num(scores, nan=-np.inf)

    def __call__(self, frames: Sequence[Seen]) -> np.ndarray:
        """A coarse grid of the noise and the forgetting, and then steps along each axis, all tried at once."""
        choices = self._choices()
        names, lengths = list(choices), np.array(list(map(len, choices.values())))
        known: dict[tuple[int, ...], float] = {}

        def settings_at(places: list[tuple[int, ...]]) -> np.ndarray:
            return np.array(
                [tuple(choices[n][i] for n, i in zip(names, place, strict=True)) for place in places], SETTING
            )

        def tried(places: list[tuple[int, ...]]) -> tuple[int, ...]:
            if new := [place for place in dict.fromkeys(places) if place not in known]:
                known.update(zip(new, self._scores(settings_at(new), frames).round(6), strict=True))
            return max(places, key=known.__getitem__)

        def moved(place: tuple[int, ...], **indices: int) -> tuple[int, ...]:
            return tuple(
                np.clip([indices.get(n, i) for n, i in zip(names, place, strict=True)], 0, lengths - 1).tolist()
            )

        usual = self.usual()[0]
        best = tuple(int(np.abs(choices[name] - usual[name]).argmin()) for name in names)
        grid = itertools.product(range(1, len(choices["forgetting"]), 4), range(0, len(choices["noise"]), 3))
        best = tried([best, *(moved(best, forgetting=i, noise=j) for i, j in grid)])
        for turn in range(_ROUNDS):
            steps = (-1, 1) if turn == _ROUNDS - 1 else (-2, -1, 1, 2)
            lines = [
                [moved(best, **{name: i + step}) for step in (0, *steps)] for name, i in zip(names, best, strict=True)
            ]
            lines[0] += [moved(best, law=law) for law in choices["law"].tolist()] * (turn < 2)
            alone = tried([place for line in lines for place in line])
            if alone == best:
                break
            # Each axis's own best, taken together: those that gain most first.
            winners = sorted(enumerate(map(tried, lines)), key=lambda pair: -known[pair[1]])
            best = tried(
                [moved(best, **{names[axis]: w[axis] for axis, w in winners[:count]}) for count in range(1, 7)]
            )
        return settings_at([best])
