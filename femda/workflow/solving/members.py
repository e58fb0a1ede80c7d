"""An ensemble's states and parameters, and how they move on. All calls are collective."""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from ...algebra.basis import Basis
from ...files.states.checkpoint import Checkpoint
from ...files.states.runs import Run
from ...manifold.snapshots import Snapshots
from ...manifold.unknowns import Unknowns
from ...runtime.errors import DivergedError, FemdaWarning
from ...runtime.parallel import total
from ...runtime.progress import progress
from ..groups import Groups
from ..sampling import MEMBERS, Sampler

_BLOWN_UP = 100.0  # times the other members' usual size, about the state before the step


def given_members(initial: Snapshots, unknowns: Unknowns, thetas: np.ndarray) -> Basis:
    """Spread evenly over the snapshots. Where those know their parameters, these replace the `thetas`."""
    count = thetas.shape[1]
    chosen = np.arange(count) * len(initial) // count
    for row, name in zip(thetas, unknowns.scalars, strict=False):
        if name in initial.parameters and np.ptp(initial.parameters[name][chosen]):
            row[:] = unknowns.standard(name, initial.parameters[name][chosen])
    members = Basis(initial.space, count)
    for states, block in initial.internal.walk():
        own = (states.start <= chosen) & (chosen < states.stop)
        members.array[:, own] = block.array[:, chosen[own] - states.start]
    return members


def solved_members(sampler: Sampler, unknowns: Unknowns, thetas: np.ndarray) -> Basis:
    """Each is one state of a run with its parameters. Their times are spread evenly over a run."""
    count, generator = thetas.shape[1], np.random.default_rng([sampler.seed, MEMBERS])
    members, shares = Basis(sampler.problem.space, count), (generator.permutation(count) + 0.5) / count
    samples = unknowns.values(thetas)
    runs = sampler.outcomes("solve", samples if len(unknowns) else samples[:1], f"snapshots-members-{count}")
    each = zip(runs if len(unknowns) else list(runs) * count, progress(shares, "members"), members.array.T, strict=True)
    for run, share, member in each:
        if isinstance(run, DivergedError):
            member[:] = np.nan
        else:
            columns = (column for block in run.blocks() for column in block.T)
            member[:] = next(itertools.islice(columns, int(share * run.count), None))
    if lost := redraw(members.array, thetas, diverged(members.comm, members.array), generator, "in their first solve"):
        warnings.warn(f"{lost} members diverged in their first solve, and were drawn anew.", FemdaWarning, 1)
    return members


def diverged(comm: MPI.Comm, states: np.ndarray, before: np.ndarray | None = None, scale: float = 0.0) -> np.ndarray:
    """Which hold no numbers; or have left the mean `before` the step by far more than the others and the `scale`."""
    with np.errstate(all="ignore"):
        moves = np.abs(states - (0 if before is None else before[:, None])).max(axis=0, initial=0)
    moves = total(comm, np.where(moves < 1e150, moves, np.inf), MPI.MAX)
    return np.isinf(moves) | (before is not None and moves > _BLOWN_UP * (np.sort(moves)[len(moves) // 2 - 1] + scale))


def redraw(states: np.ndarray, thetas: np.ndarray, lost: np.ndarray, generator: np.random.Generator, when: str) -> int:
    """From a Gaussian like the others. Returns how many."""
    if not (count := int(lost.sum())):
        return 0
    if count > len(lost) / 2 or count > len(lost) - 2:
        raise DivergedError(
            f"{count} of the {len(lost)} members diverged {when}. Narrow the parameters' ranges, shorten the problem's "
            "`time_step`, or check the readings' units."
        )
    weights = generator.standard_normal((len(lost) - count, count)) / np.sqrt(len(lost) - count - 1)
    weights += 1 / len(weights) - weights.mean(axis=0)
    for rows in (states, thetas):
        rows[:, lost] = rows[:, ~lost] @ weights
    return count


class Forecasts:
    """Takes members on in time. With a checkpoint it keeps them, and after a kill gives those back in their order."""

    def __init__(self, groups: Groups, checkpoint: Checkpoint | None = None, task: str = "") -> None:
        self._groups, self._checkpoint, self._label, self._done = groups, checkpoint, f"snapshots-forecasts-{task}", 0
        self._kept: Iterator[Any] = checkpoint.finished(self._label) if checkpoint else iter(())
        self._waiting: list[Run] = []
        self._keeping: Iterator[Any] | None = None

    def __call__(self, states: np.ndarray, time: float, span: float, samples: Sequence[Mapping[str, Any]]) -> None:
        if run := next(self._kept, None):
            states[:], self._done = (
                np.where(np.ravel(run.inputs), np.nan, np.hstack(list(run.blocks()))),
                self._done + 1,
            )
            return
        self._groups.advanced(states, time, span, samples)
        if checkpoint := self._checkpoint:
            self._keeping = self._keeping or checkpoint.keeping(self._label, self._done, iter(self._waiting.pop, 0))
            lost = diverged(self._groups.comm, states)
            self._waiting.append(Run([np.where(lost, 0, states)], lost[:, None].astype(float).tolist()))
            next(self._keeping)
