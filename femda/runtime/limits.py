"""Sizes past which femda refuses before it takes the memory. `docs/files.md` lists them."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from .errors import FemdaError

SENSORS = 2_000_000
SNAPSHOTS = 5_000_000  # every rank holds their coefficients
CELLS_AT_ONCE = 50_000_000  # of a table that is read whole; a text table with a row for each time streams
LINE = 20_000_000  # characters


def require(count: float, most: float, what: str, mend: str) -> None:
    if count > most:
        raise FemdaError(f"{what}: {count:,.0f} is more than the limit of {most:,.0f}. {mend}")


def require_memory(numbers: float, what: str, mend: str) -> None:
    """Refuse a dense array that one rank could not hold even with the whole machine to itself."""
    if 8 * numbers > _memory():
        raise FemdaError(
            f"{what} would take {8e-9 * numbers:,.1f} GB on each rank, of {_memory() / 1e9:,.1f} GB. {mend}"
        )


@cache
def _memory() -> int:
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):  # a container's share
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return physical
