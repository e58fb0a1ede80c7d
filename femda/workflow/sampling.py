"""Solves a problem for many parameters."""

import hashlib
import itertools
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..algebra import spaces
from ..files.states.checkpoint import Checkpoint
from ..files.states.runs import Outcome
from ..manifold import parameters
from ..manifold.problem import Problem, input_units, member
from ..manifold.snapshots import Snapshots, Store, snapshots_of
from ..manifold.streaming import MOST_EXACT
from ..runtime import inputs, limits
from ..runtime.errors import DivergedError, FemdaError, FemdaWarning
from ..runtime.progress import progress
from .groups import Groups
from .guided import Guide

TRAINING, UNSEEN, ATOMS, UNSEEN_SLOW, WHOLE, MEMBERS = range(6)  # streams of a seed


class Sampler:
    """A problem, and how its solves are run. All calls are collective."""

    def __init__(
        self,
        problem: Problem,
        seed: int = 0,
        groups: int | None = None,
        memory: float | None = None,
        skip_diverged: bool = False,
    ) -> None:
        if not isinstance(problem, Problem):
            raise FemdaError("Expected an instance of a subclass of femda.Problem, such as Plate(MPI.COMM_WORLD).")
        spaces.require_whole(getattr(problem, "space", None))
        self.problem, self.seed = problem, inputs.count("seed", seed, least=0)
        self.memory, self._skip_diverged = memory, skip_diverged
        self.checkpoint: Checkpoint | None = None
        self.skipped: list[str] = []
        if groups is None:
            ranks, each = spaces.comm_of(problem.space).size, member(problem, "ranks_per_solve", numbers.Integral)
            groups = max(1, ranks // inputs.count("ranks_per_solve", each or ranks))
        self.groups = Groups(problem, groups)

    def snapshots(self, count: int | None, store: Store | None = None, guide: Guide | None = None) -> Snapshots:
        if guide:
            return self._gathered(self._guided(guide), store)
        count = inputs.count(
            "snapshots", member(self.problem, "snapshot_count", numbers.Integral) if count is None else count
        )
        samples = parameters.sample(self.problem.parameters, count, self.seed, TRAINING)
        return self.solved("solve", samples, "snapshots", store)

    def _guided(self, guide: Guide) -> Iterator[tuple[Outcome, Mapping[str, Any]]]:
        """A batch is kept under its own parameters, so that it is found again only if it is chosen again."""
        for samples in guide:
            digest = hashlib.sha256(repr(samples).encode()).hexdigest()[:16]
            outcomes = self.outcomes("solve", samples, f"snapshots-guided-{digest}")
            for outcome, values in zip(outcomes, progress(samples, "snapshots"), strict=True):
                guide.see(outcome)
                yield outcome, values

    def atoms(self) -> Snapshots:
        count = inputs.count("atom_count", member(self.problem, "atom_count", numbers.Integral))
        return self.solved(
            "solve_slow", parameters.even_sample(self.problem.slow_parameters, count, self.seed, ATOMS), "atoms"
        )

    def solved(
        self, method: str, samples: Sequence[Mapping[str, Any]], label: str, store: Store | None = None
    ) -> Snapshots:
        """The states that the problem's `method` gives for these parameters, in a new store or in this empty one."""
        if self.memory is None:
            share = spaces.sizes(self.problem.space)[1] / spaces.comm_of(self.problem.space).size
            limits.require_memory(
                (len(samples) if store is None else min(len(samples), MOST_EXACT)) * share,
                f"{len(samples)} {label}",
                "Take fewer, more machines, or --memory.",
            )
        return self._gathered(zip(self.outcomes(method, samples, label), progress(samples, label), strict=True), store)

    def _gathered(self, solves: Iterable[tuple[Outcome, Mapping[str, Any]]], store: Store | None) -> Snapshots:
        runs: list[tuple[Mapping[str, Any], int]] = []
        inputs: list[np.ndarray] = []

        def columns() -> Iterator[np.ndarray]:
            for outcome, values in solves:
                if not isinstance(outcome, DivergedError):
                    runs.append((values, outcome.count))
                    inputs.append(np.array(outcome.inputs))
                    yield from (column for block in outcome.blocks() for column in block.T)
                elif self._skip_diverged:
                    self.skipped.append(parameters.describe(values))
                    warnings.warn(f"Skipped the solve for {self.skipped[-1]}, which diverged.", FemdaWarning, 1)
                else:
                    raise DivergedError(f"{outcome} To go on without it, use --skip-diverged.")

        store = Store(self.problem.space, (), self.memory) if store is None else store
        for column in columns():
            store.append(column)
        snapshots = snapshots_of(store.finished())
        if not runs:
            raise DivergedError(
                f"All {len(self.skipped)} solves diverged. Check the problem and its parameters' ranges."
            )
        table, counts = parameters.numeric_table([values for values, _ in runs]), [count for _, count in runs]
        snapshots.parameters = {name: np.repeat(values, counts) for name, values in table.items()}
        store.runs, store.inputs = runs, dict(zip(input_units(self.problem), np.vstack(inputs).T, strict=False))
        return snapshots

    def outcomes(self, method: str, samples: Sequence[Mapping[str, Any]], label: str) -> Iterator[Outcome]:
        if self.checkpoint is None:
            yield from self.groups.outcomes(method, samples)
            return
        done = 0
        for outcome in itertools.islice(self.checkpoint.finished(label), len(samples)):
            done, self.checkpoint.resumed = done + 1, self.checkpoint.resumed + 1
            yield outcome
        yield from self.checkpoint.keeping(label, done, self.groups.outcomes(method, samples[done:]))


def sample(
    problem: Problem,
    count: int | None = None,
    *,
    seed: int = 0,
    groups: int | None = None,
    memory: float | None = None,
    skip_diverged: bool = False,
) -> Snapshots:
    """Solve a problem for space-filling values of its parameters. Collective.

    Args:
        problem: The parametrised PDE.
        count: How many values; by default the problem's `snapshot_count`.
        seed: Another seed gives other values, such as unseen states for a test.
        groups: Split the ranks into so many groups, which solve side by side. Each builds the problem anew.
        memory: As for `Snapshots`.
        skip_diverged: Leave out a solve that diverges, with a warning, instead of raising.

    Examples:
        >>> sorted(femda.sample(problem, 4, seed=1).parameters)
        ['power', 'x']
    """
    return Sampler(problem, seed, groups, memory, skip_diverged).snapshots(count)
