"""Finds the hyperparameters that are likeliest for a series, by a pattern search on their axes."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..forecast.system import Readings, System, Whitened
from .kalman import Kalman

_ROUNDS = 6
_WORK = 2e7  # frames times the cube of the state's size, for one trial
_FEWEST, _STRETCHES = 48, 4
_GAIN = 0.5  # in log probability, below which another round is not worth it

Place = tuple[int, ...]  # on each axis


def _usual_place(system: System, name: str) -> int:
    """A term's least size stands for none, which the readings have to show first."""
    first = int(name in (term.name for term in system.terms))
    return first + int(system.axes[name].log_prior[first:].round(9).argmax())


def usual(system: System) -> np.ndarray:
    """Before there are any frames."""
    return np.array(
        [tuple(axis.values[_usual_place(system, name)] for name, axis in system.axes.items())], system.dtype
    )


def stretches(count: int, most: int) -> np.ndarray:
    """Which of so many frames make a few stretches, spread over the series."""
    kept, length = np.full(count, count <= most), most // _STRETCHES
    if count > most:
        kept[np.linspace(0, count - length, _STRETCHES).astype(int)[:, None] + np.arange(length)] = True
    return kept


def _sample(frames: Sequence[Readings], most: int) -> list[Readings]:
    """The frames between the stretches become gaps, which the filter takes at once."""
    sample, was_kept = list[Readings](), True
    for frame, is_kept in zip(frames, stretches(len(frames), most), strict=True):
        if not is_kept and not was_kept and np.array_equal(frame.drive, sample[-1].drive):
            sample[-1] = replace(sample[-1], ticks=sample[-1].ticks + frame.ticks)
        else:
            sample.append(frame if is_kept else replace(frame, values=np.full(len(frame.values), np.nan)))
        was_kept = is_kept
    return sample


def stacked(frame: Whitened, covariances: Sequence[int], hyper: np.ndarray) -> Whitened:
    """From one row for each of the `covariances` to one for each of the hyperparameters; or one for all."""
    own = np.searchsorted(covariances, hyper["covariance"])
    own = own[:1] if (own == own[0]).all() else own
    return Whitened(frame.rows[own], frame.values[own], frame.spare, frame.squares[own], frame.log_determinants[own])


def likeliest(
    system: System, frames: Sequence[Readings], covariances: Sequence[int], start: np.ndarray | None = None
) -> np.ndarray:
    """For a series. Hyperparameters that are tried together run through one batched filter."""
    sample = _sample(frames, max(_FEWEST, int(_WORK / max(system.size, 27) ** 3)))
    whitened = [system.whitened(frame.values, covariances) for frame in sample]

    def log_evidence(hyper: np.ndarray) -> np.ndarray:
        state, scores = (kalman := Kalman(system, hyper)).start, np.zeros(len(hyper))
        for k, (frame, each) in enumerate(zip(sample, whitened, strict=True)):
            state = kalman.forecast(state, frame.ticks, frame.drive) if k else state
            if each.values.size:
                seen = stacked(each, covariances, hyper)
                step, logs = kalman.analysis(state, seen, frame.ticks, system.dynamics.order > 0, scored=True)
                state, scores = step.posterior, scores + logs
        return scores

    return pattern_search(system, log_evidence, covariances, start)


class _Trials:
    """The log posterior of places on the axes."""

    def __init__(self, system: System, log_evidence: Callable[[np.ndarray], np.ndarray]) -> None:
        self._system, self._log_evidence, self.known = system, log_evidence, dict[Place, float]()

    def hyperparameters(self, places: Sequence[Place]) -> np.ndarray:
        axes = self._system.axes.values()
        return np.array([tuple(a.values[i] for a, i in zip(axes, p, strict=True)) for p in places], self._system.dtype)

    def best(self, places: Sequence[Place]) -> Place:
        if new := [place for place in dict.fromkeys(places) if place not in self.known]:
            priors = [a.log_prior[i] for a, i in zip(self._system.axes.values(), np.transpose(new), strict=True)]
            scores = np.sum(priors, axis=0) + self._log_evidence(self.hyperparameters(new))
            self.known.update(zip(new, np.nan_to_num(scores, nan=-np.inf).round(5), strict=True))
        return max(places, key=self.known.__getitem__)


def pattern_search(
    system: System,
    log_evidence: Callable[[np.ndarray], np.ndarray],
    covariances: Sequence[int],
    start: np.ndarray | None = None,
) -> np.ndarray:
    """From a `start`, or else from the best of a coarse grid. Each round steps along all axes at once, and then tries
    the best steps together. `covariances` are the sorted ones that come into question."""
    trials, names, axes = _Trials(system, log_evidence), list(system.axes), list(system.axes.values())
    first = (usual(system) if start is None else start)[0]
    best = tuple(int(np.abs(system.axes[name].values - first[name]).argmin()) for name in names)

    def moved(place: Place, steps: dict[int, int]) -> Place:
        return tuple(int(np.clip(steps.get(a, i), 0, len(axes[a].values) - 1)) for a, i in enumerate(place))

    def line(axis: int, strides: Sequence[int]) -> list[Place]:
        if axes[axis].is_ordered:
            wide = 2 if names[axis] == "noise" and len(strides) > 2 else 1
            others: Sequence[int] = [best[axis] + stride * (wide if abs(stride) > 1 else 1) for stride in strides]
            if axis in sizes:  # the evidence is flat among small sizes, so steps would not get across
                others = [*others, 0, _usual_place(system, names[axis])]
        else:
            others = covariances if names[axis] == "covariance" else range(len(axes[axis].values))
        return [best, *(moved(best, {axis: other}) for other in others)]

    sizes = [names.index(term.name) for term in system.terms]
    rivals = [axis for axis in sizes if names[axis] != "groups"]
    best = moved(best, {0: best[0] * (best[0] in covariances)})
    if start is None:
        noise, forgetting = names.index("noise"), names.index("forgetting")
        grid = itertools.product(
            range(0, len(axes[noise].values), 5), range(1, max(len(axes[forgetting].values), 2), 4)
        )
        best = trials.best([best, *(moved(best, {noise: i, forgetting: j}) for i, j in grid)])
    for turn in range(_ROUNDS):
        lines = [line(axis, (-3, -1, 1, 3) if turn < 2 + (start is None) else (-1, 1)) for axis in range(len(axes))]
        # One term can stand in for another, so none would shrink, or take over, alone.
        both = [moved(best, {axis: best[axis] - stride for axis in sizes}) for stride in (1, 2, 4)]
        both += [moved(best, {a: best[b], b: i}) for a, b in itertools.permutations(rivals, 2) for i in (best[a], 1)]
        # A model error can also stand in for the forcing that a law lacks, and then keeps better laws from winning.
        errors, law, forcing = [a for a in rivals if names[a] != "offsets"], names.index("law"), names.index("forcing")
        if len(axes[forcing].values) > 1 and any(best[axis] > 1 for axis in errors):
            without = dict.fromkeys(errors, 0) | {forcing: best[forcing] + 1}
            both += [moved(best, without | {law: other}) for other in range(len(axes[law].values))]
        trials.best([*both, *(place for places in lines for place in places)])
        winners = sorted(enumerate(map(trials.best, lines)), key=lambda pair: -trials.known[pair[1]])
        together = (moved(best, {a: place[a] for a, place in winners[:count]}) for count in range(1, len(axes) + 1))
        before, best = best, trials.best([best, *both, *together])
        if trials.known[best] < trials.known[before] + _GAIN:
            break
    return trials.hyperparameters([best])
