"""Writes figures into the docs' tables. Run by itself, each script here rewrites its own."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from mpi4py import MPI

sys.path.append(str(Path(__file__).parents[1] / "tools"))
import figures

POOR_COVERAGE = 0.85


def record(key: str, rows: Iterable[Sequence[object]]) -> None:
    rows = list(rows)
    if MPI.COMM_WORLD.rank == 0:
        print(f"\n{key}")
        figures.record(key, rows)


def headline(key: str, case: str, readings: str, result: str, beside: str, coverage: str = "") -> None:
    """A row of the README's table."""
    record(f"headline_{key}", [(case, readings, result, beside, coverage)])


def short(value: float) -> str:
    """Two digits, and all of those before the point."""
    return f"{value:.0f}" if abs(value) >= 9.95 else f"{value:#.2g}" if value else "0"


def percent(share: float, decimals: int | None = None) -> str:
    return f"{short(100 * share)} %" if decimals is None else f"{100 * share:.{decimals}f} %"


def covered(share: float, decimals: int = 0) -> str:
    """The share of true values in a 95 % band. A poor one is bold."""
    return f"**{percent(share, decimals)}**" if share < POOR_COVERAGE else percent(share, decimals)


def scored(error: float, share: float) -> str:
    return f"{percent(error)} ({covered(share)})"
